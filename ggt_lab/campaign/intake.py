"""Readouts handed in as files: matched to pools, and journalled whole or not at all."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ggt_lab.base.arrays import AWAITED, FAILED, OUTCOME_NAMES
from ggt_lab.base.errors import GgtLabError, refuse
from ggt_lab.base.files import read_bytes
from ggt_lab.bench.judge import NO_AMPLIFICATION
from ggt_lab.bench.readouts import Entry, as_evidence
from ggt_lab.campaign import events
from ggt_lab.campaign.changes import edited_cut_off
from ggt_lab.campaign.journal import Journal
from ggt_lab.campaign.places import Places
from ggt_lab.campaign.record import Record, applied
from ggt_lab.campaign.submission import RejectedError, Request, Submission
from ggt_lab.pools.readings import Readings
from ggt_lab.pools.rounds import Round

SAME_CT = 0.051


@dataclass
class Receipt:
    """What one file said."""

    name: str
    rows: list[Entry] = field(default_factory=list)  # each with its pool, plate and well filled in
    new: int = 0
    replaced: int = 0
    warnings: list[str] = field(default_factory=list)


def submit(journal: Journal, folder: Path, paths: Sequence[Path], request: Request) -> list[Receipt]:
    if (request.replace or request.anyway) and not (request.reason or "").strip():
        raise GgtLabError(
            f"{'--replace' if request.replace else '--anyway'} needs --reason, which goes into the record"
        )
    files = [(str(path), read_bytes(path)) for path in paths]
    with journal.writing() as record:
        if record.setup.files_lab is None:
            raise GgtLabError(f"this run has a {record.setup.lab_kind} lab, which takes no files; see `ggt-lab status`")
        edit = edited_cut_off(record, folder, correcting=request.replace) if files else None
        receipts, additions, rejection = _weigh(
            applied(record, edit, "", "") if edit else record, folder, files, request
        )
        for event in [] if request.dry_run else filter(None, [edit, *additions]):
            journal.append(event)
    if rejection:
        raise rejection
    return receipts


def _weigh(
    record: Record, folder: Path, files: list[tuple[str, bytes]], request: Request
) -> tuple[list[Receipt], list[events.Event], RejectedError | None]:
    """Each file is judged against the record as the files before it leave it."""
    receipts, additions, lab = [], [], record.setup.files_lab
    assert lab is not None
    for name, content in files:
        file = Submission(name, content, Places(record), request, folder)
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
    by_ct = record.setup.covers_ct is not None
    given: dict[Round, dict[int, Entry]] = {}
    for written in entries:
        try:
            round_, pool = places.pool(written, request.plate)
        except GgtLabError as error:
            problems.append(str(error))
            continue
        entry = as_evidence(written, len(round_.pools.listed()[pool])) if by_ct else written
        pool_id, before = round_.pool_id(pool), _recorded(round_, pool)
        twice = given.setdefault(round_, {}).setdefault(pool, entry)
        if _differ(twice, entry, by_ct):
            problems.append(f"{entry.where}: pool {pool_id} is {_said(entry)} here and {_said(twice)} above; keep one")
        elif before.outcome != AWAITED and _differ(before, entry, by_ct) and not request.replace:
            problems.append(
                f"{entry.where}: pool {pool_id} is {_said(entry)}, at odds with the earlier {_said(before)}; "
                "to correct the record, submit with --replace and --reason"
            )
        plate, well = record.layouts[round_.number].place(pool)
        receipt.rows.append(entry._replace(pool=pool_id, plate=plate, well=well))
    refuse(problems and [*problems[:19], f"{name} was refused whole; nothing was recorded."])

    readouts, receipt.warnings = [], _warnings(record, receipt, about)
    for round_, own in sorted(given.items(), key=lambda pair: pair[0].number):
        changed = [pool for pool in sorted(own) if _differ(_recorded(round_, pool), own[pool], by_ct)]
        replaced = [round_.pool_id(pool) for pool in changed if round_.outcomes[pool] != AWAITED]
        receipt.new += len(changed) - len(replaced)
        receipt.replaced += len(replaced)
        if changed:
            details = {round_.pool_id(pool): entry.detail for pool, entry in own.items() if entry.detail}
            extra = {"replaced": replaced, "reason": request.reason, "details": details, "warnings": receipt.warnings}
            readouts.append(events.readout_event(round_.number, _readings(round_, own), **about | extra))
    return receipt, readouts


def _recorded(round_: Round, pool: int) -> Entry:
    return Entry("", int(round_.outcomes[pool]), ct=float(round_.readings.all_cts[0, pool]))


def _differ(before: Entry, now: Entry, by_ct: bool) -> bool:
    """Where Cts are the evidence, another Ct is another reading, though not one that was only rounded."""
    other_ct = not math.isnan(now.ct) and not abs(now.ct - before.ct) < SAME_CT
    now_flat = now.detail == NO_AMPLIFICATION and not math.isnan(before.ct)
    return before.outcome != now.outcome or (by_ct and (other_ct or now_flat))


def _said(entry: Entry) -> str:
    return OUTCOME_NAMES[entry.outcome] + ("" if math.isnan(entry.ct) else f" (Ct {entry.ct:.6g})")


def _readings(round_: Round, entries: dict[int, Entry]) -> Readings:
    """A bare outcome that agrees with the record leaves its Ct there."""
    states, cts = np.full(len(round_.pools), AWAITED, np.int8), np.full(len(round_.pools), np.nan)
    for pool, entry in entries.items():
        before = _recorded(round_, pool)
        keeps_ct = before.outcome == entry.outcome and not entry.detail
        states[pool], cts[pool] = entry.outcome, before.ct if keeps_ct else entry.ct
    return Readings.of(states, cts)
