"""The rows of a plain readout with a `target` column, as the reads of a panel."""

import math

from ggt_lab.base.arrays import FAILED, POSITIVE
from ggt_lab.base.errors import GgtLabError, listed, refuse
from ggt_lab.bench.judge import BELIEVABLE_CONTROL
from ggt_lab.bench.readouts import Entry
from ggt_lab.pools.panel import Panel
from ggt_lab.protocol.labs import PositiveIf


def by_read(entries: list[Entry], panel: Panel, rule: PositiveIf | None) -> tuple[list[Entry], list[str]]:
    """An entry for each read that a row stands for; and the other targets that were positive.

    Rows of the internal control, where the list has any, decide which wells count.
    """
    if not panel.is_named:
        return entries, []
    if len(panel.target_of) > 1:
        reads = listed([*panel.target_of], 20)
        refuse([f"{e.where}: no target; add a `target` column, with one of {reads}" for e in entries if not e.read][:1])
    inner = (rule.internal_control or "").casefold() if rule else ""
    checks = {_well(entry): entry for entry in entries if inner and entry.read.casefold() == inner}
    kept, others = [], []
    for entry in entries:
        own = panel.reads_named(entry.read) if entry.read else tuple(panel.target_of)
        if checks and rule and not _passes(checks.get(_well(entry)), rule):
            kept += [_failed(entry, read, rule) for read in own]
        else:
            kept += [entry._replace(read=read) for read in own]
        if not own and entry.outcome == POSITIVE and entry.read.casefold() != inner:
            others.append(entry.read)
    if not kept:
        found = listed([*dict.fromkeys(repr(entry.read) for entry in entries)])
        raise GgtLabError(
            f"{entries[0].where}: the targets are {found}; use the protocol's {listed([*panel.target_of])}"
        )
    return kept, list(dict.fromkeys(others))


def _well(entry: Entry) -> tuple[object, ...]:
    return entry.pool.casefold(), entry.plate, entry.well, entry.replicate


def _passes(check: Entry | None, rule: PositiveIf) -> bool:
    earliest, latest = BELIEVABLE_CONTROL[0], rule.internal_control_ct_below or BELIEVABLE_CONTROL[1]
    if check is None or math.isnan(check.ct):
        return check is not None and check.outcome == POSITIVE
    return earliest < check.ct < latest


def _failed(entry: Entry, read: str, rule: PositiveIf) -> Entry:
    detail = f"internal control {rule.internal_control} failed"
    return entry._replace(read=read, outcome=FAILED, ct=math.nan, detail=detail)


def of_other_target(file: str, name: str, where: str = "") -> str:
    return (
        f"{file}: {name!r:.60} amplified{where}, but it is no target of this protocol, so nobody is called for it. "
        "List it under `targets` or, if it is one, as the `internal_control`."
    )
