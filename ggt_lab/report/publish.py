"""Bring a run folder's files up to date with its journal."""

import logging
from collections.abc import Iterator
from pathlib import Path

from ggt_lab.base.errors import HeldError
from ggt_lab.base.files import write_whole
from ggt_lab.campaign.journal import Journal
from ggt_lab.campaign.outputs import outputs, round_folder
from ggt_lab.campaign.record import Record
from ggt_lab.report.bench_sheet import bench_sheet
from ggt_lab.report.campaign import campaign_report

log = logging.getLogger("ggt_lab")


def publish(journal: Journal, folder: Path) -> bool:
    """Returns whether every file was written. One that another program holds is left, since the journal has it all.

    Holds the journal meanwhile, so that a slower process cannot put older files over newer ones.
    """
    held = []
    with journal.writing() as record:
        for path, content in _files(folder, record):
            try:
                write_whole(path, content)
            except HeldError:
                held.append(str(path))
    if held:
        log.warning(
            "Warning: OUT OF DATE, since it is open in another program or read-only: %s. Nothing is lost. Close it, "
            "and `ggt-lab report` or a waiting `run` writes it again.",
            ", ".join(held),
        )
    return not held


def _files(folder: Path, record: Record) -> Iterator[tuple[Path, str | bytes]]:
    for number in record.layouts:
        if not (path := round_folder(folder, number) / "bench.html").exists():
            yield path, bench_sheet(record, record.rounds[number - 1])
    yield from outputs(folder, record)
    yield folder / "report.html", campaign_report(record)
