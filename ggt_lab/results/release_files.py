"""Each release's file in the run folder."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ggt_lab.journal.record import Record
from ggt_lab.results.call_tables import release_table


def release_file(folder: Path, number: int) -> Path:
    return folder / "releases" / f"{number:03}.csv"


def release_files(folder: Path, record: Record, restoring: bool) -> Iterator[tuple[Path, str]]:
    """A LIMS may take a file away as it imports it, so each is written once, unless the user asks for it again."""
    releases, mark, written = record.ledger.releases, folder / "releases" / ".written", 0
    with suppress(OSError, ValueError):
        written = int(mark.read_text())
    for release in releases[0 if restoring else written :] if record.setup.releases_results else ():
        if not (path := release_file(folder, release.number)).exists():
            yield path, release_table(record, release)
        if release.number > written and path.exists():
            yield mark, str(written := release.number)
