"""Which run folder a protocol belongs in."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ggt_lab.api.preparing import named
from ggt_lab.base.errors import GgtLabError, listed
from ggt_lab.base.shell import command
from ggt_lab.campaign import earlier
from ggt_lab.cli.options import folder_for
from ggt_lab.cli.terminal import note
from ggt_lab.journal.store import FILE_NAME
from ggt_lab.preparation.protocol_checks import load_setup
from ggt_lab.preparation.setup import Setup
from ggt_lab.protocol.document import read_document
from ggt_lab.protocol.models import Protocol
from ggt_lab.protocol.validation import validate


def setup_and_folder(source: Path, out: Path | None, flags: Sequence[str]) -> tuple[Setup, Path]:
    """With no `out`, a real lab's unfinished campaign of the same samples is resumed, or else asked about."""
    document = read_document(source)
    name = validate(Protocol, document).name or source.stem
    folder = out or folder_for("runs", name)
    setup = named(load_setup(document, under_way=earlier.under_way(folder)), source)
    if not setup.files_lab:
        return setup, folder
    found = {} if (folder / FILE_NAME).exists() else earlier.unfinished(setup, source)
    own = [
        at for at, record in found.items() if earlier.is_from(record, at, source) and record.setup.protocol.name == name
    ]
    if found and out:
        note(f"Warning: these samples also have an unfinished campaign in {listed([*map(_short, found)])}.", "yellow")
    elif len(own) == 1:
        folder = _short(own[0])
        note(f"Found this protocol's unfinished campaign, in {folder}")
    elif found:
        resume = (f"  To go on with it:  {command('run', source, '--out', _short(at), *flags)}\n" for at in found)
        raise GgtLabError(
            f"{source}: these samples have an unfinished campaign, and a second would put other pools under the same "
            f"plate names.\n{''.join(resume)}  To start another:  {command('run', source, '--out', folder, *flags)}"
        )
    earlier.remember(source, folder)
    return setup, folder


def _short(folder: Path) -> Path:
    with suppress(ValueError):  # on another drive
        return min(folder, Path(os.path.relpath(folder)), key=lambda path: len(str(path)))
    return folder
