"""Readouts handed in as files: matched to pools, and journalled whole or not at all."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ggt_lab.base.arrays import AWAITED, FAILED, OUTCOME_NAMES, Array
from ggt_lab.base.errors import GgtLabError, refuse
from ggt_lab.base.files import read_bytes
from ggt_lab.bench.readouts import Entry
from ggt_lab.campaign import events
from ggt_lab.campaign.changes import edited_cut_off
from ggt_lab.campaign.journal import Journal
from ggt_lab.campaign.places import Places
from ggt_lab.campaign.record import Record, applied
from ggt_lab.campaign.submission import RejectedError, Request, Submission
from ggt_lab.pools.readings import Readings


@dataclass
class Receipt:
    """What one file said."""

    name: str
    rows: list[Entry] = field(default_factory=list)  # each with its pool, plate and well filled in
    new: int = 0
    replaced: int = 0
    warnings: list[str] = field(default_factory=list)


def submit(journal: Journal, folder: Path, paths: Sequence[Path], request: Request) -> list[Receipt]:
    if request.replace and not (request.reason or "").strip():
        raise GgtLabError("--replace needs --reason, which goes into the record")
    files = [(str(path), read_bytes(path)) for path in paths]
    with journal.writing() as record:
        if record.setup.files_lab is None:
            raise GgtLabError(f"this run has a {record.setup.lab_kind} lab, which takes no files; see `ggt-lab status`")
        edit = edited_cut_off(record, folder, correcting=request.replace) if files else None
        receipts, additions, rejection = _weigh(applied(record, edit, "", "") if edit else record, files, request)
        for event in [] if request.dry_run else filter(None, [edit, *additions]):
            journal.append(event)
    if rejection:
        raise rejection
    return receipts


def _weigh(
    record: Record, files: list[tuple[str, bytes]], request: Request
) -> tuple[list[Receipt], list[events.Event], RejectedError | None]:
    """Each file is judged against the record as the files before it leave it."""
    receipts, additions, lab = [], [], record.setup.files_lab
    assert lab is not None
    for name, content in files:
        file = Submission(name, content, Places(record), request)
        is_kept = any(body["sha256"] == file.sha256 for body in record.bodies("file"))
        kept = [] if is_kept else [events.file_event(Path(name).name, file.sha256, content)]
        try:
            entries = file.read(lab)
        except RejectedError as rejection:
            about = rejection.about | {"sha256": file.sha256}
            return (
                [],
                [] if about in record.bodies("rejection") else [*kept, events.Event("rejection", about)],
                rejection,
            )
        receipt, readouts = _match(record, name, entries, request, file.about)
        receipts.append(receipt)
        for event in [*kept, *readouts] if readouts else []:
            additions.append(event)
            record = applied(record, event, "", "")
    if request.void:
        plate, entries = _given_up(record, request.void, request.replace)
        receipt, readouts = _match(record, plate, entries, request, {"voided": plate})
        receipts.append(receipt)
        additions += readouts
    return receipts, additions, None


def _given_up(record: Record, name: str, whole: bool) -> tuple[str, list[Entry]]:
    round_, plate = Places(record).plate(name, "--void")
    pools = [
        pool for pool in record.layouts[round_.number].pools_on(plate) if whole or round_.outcomes[pool] == AWAITED
    ]
    if not pools and all(body.get("voided") != plate for body in record.bodies("readout")):
        raise GgtLabError(
            f"--void: every pool of {plate} is read; to withdraw those readings, add --replace and --reason"
        )
    return plate, [Entry("--void", FAILED, round_.pool_id(pool), detail="plate given up") for pool in pools]


def _warnings(record: Record, receipt: Receipt, about: events.Body) -> list[str]:
    """An export passed its own controls to get here. A plain list may have none."""
    plates = {row.plate for row in receipt.rows} if "file" in about and not about.get("judged") else set()
    rejected = sorted(plates & {body["plate"] for body in record.bodies("rejection")})
    doubts = [
        f"{plate} was rejected for its controls, and then read from the plain list {about['file']}."
        for plate in rejected
    ]
    return [*about.get("warnings", []), *doubts]


def _match(
    record: Record, name: str, entries: list[Entry], request: Request, about: events.Body
) -> tuple[Receipt, list[events.Event]]:
    places, receipt, problems = Places(record), Receipt(name), []
    given: dict[int, Array] = {}
    cts: dict[int, Array] = {}
    details: dict[int, dict[str, str]] = {}
    for entry in entries:
        try:
            round_, pool = places.pool(entry, request.plate)
        except GgtLabError as error:
            problems.append(str(error))
            continue
        if round_.number not in given:
            given[round_.number], details[round_.number] = np.full(len(round_.pools), AWAITED, np.int8), {}
            cts[round_.number] = np.full(len(round_.pools), np.nan)
        pool_id, now = round_.pool_id(pool), OUTCOME_NAMES[entry.outcome]
        twice, before = int(given[round_.number][pool]), int(round_.outcomes[pool])
        if twice not in (AWAITED, entry.outcome):
            problems.append(f"{entry.where}: pool {pool_id} is {now} here and {OUTCOME_NAMES[twice]} above; keep one")
        elif before not in (AWAITED, entry.outcome) and not request.replace:
            problems.append(
                f"{entry.where}: pool {pool_id} is {now}, at odds with the earlier {OUTCOME_NAMES[before]}; "
                "to correct the record, submit with --replace and --reason"
            )
        given[round_.number][pool], cts[round_.number][pool] = entry.outcome, entry.ct
        details[round_.number] |= {pool_id: entry.detail} if entry.detail else {}
        plate, well = record.layouts[round_.number].place(pool)
        receipt.rows.append(entry._replace(pool=pool_id, plate=plate, well=well))
    refuse(problems and [*problems[:19], f"{name} was refused whole; nothing was recorded."])

    readouts, receipt.warnings = [], _warnings(record, receipt, about)
    for number, outcomes in sorted(given.items()):
        round_ = record.rounds[number - 1]
        differs = (outcomes != AWAITED) & (outcomes != round_.outcomes)
        replaced = [round_.pool_id(int(pool)) for pool in np.flatnonzero(differs & (round_.outcomes != AWAITED))]
        receipt.new += int(differs.sum()) - len(replaced)
        receipt.replaced += len(replaced)
        if differs.any():
            extra = {"replaced": replaced, "reason": request.reason, "details": details[number]}
            readings = Readings.of(outcomes, cts[number])
            readouts.append(events.readout_event(number, readings, **about | extra | {"warnings": receipt.warnings}))
    return receipt, readouts
