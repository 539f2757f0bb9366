"""What a lab should know before the first round, and where a cut-off has thrown evidence away."""

import math
import re
from collections.abc import Iterator

import numpy as np

from ggt_lab.assay.qpcr import Qpcr
from ggt_lab.base.arrays import NEGATIVE, Array
from ggt_lab.base.errors import counted, listed
from ggt_lab.bench.worklists.table import dead_volume
from ggt_lab.campaign.record import Record
from ggt_lab.campaign.setup import Setup
from ggt_lab.pools.rounds import Round
from ggt_lab.pools.sets import Listed
from ggt_lab.stages.loads.sizing import out_of_reach

_CONTROL = re.compile(r"(?i)(ntc|blank|water|pos(itive)?|neg(ative)?)([ _-]?(control|ctrl))?|[pn]c")
_REMEDY = "`assay: {model: qpcr}` takes each Ct as evidence, and follows up every amplification."


def before_the_first_round(setup: Setup) -> Iterator[str]:
    brief, lab = setup.brief, setup.files_lab
    if setup.sheet and (empty := setup.sheet.empty_places):
        yield f"Left out {counted(len(empty), 'empty place')} of the sheet: {listed(empty, 100)}."
    if controls := [name for name in setup.samples.names or () if _CONTROL.fullmatch(name)]:
        yield f"The sheet's {listed(controls)} will be pooled as samples. If they are controls, take them off it."
    if lab and lab.volumes and (dead := dead_volume(lab, setup.samples)) > lab.volumes.dead:
        if np.isfinite(setup.volumes()).all():
            yield f"The robot cannot draw a sample's last {dead:g} µL, so that counts in place of volumes.dead."
        else:
            yield f"The robot cannot draw a sample's last {dead:g} µL. State volumes.sample, or it may draw air."
    if brief.liquid and (short := np.flatnonzero(brief.liquid.uses(1) < 2)).size:
        yield f"Too little may be left to test {listed(setup.samples.ids(short))} alone, at `min_pool`."
    if isinstance(brief.assay, Qpcr):
        yield from dict.fromkeys(filter(None, map(out_of_reach, brief.by_target().values())))
    elif (cut_off := _cut_off(setup)) and brief.largest_pool > 1:
        yield f"{_cost(brief.largest_pool, cut_off)} {_REMEDY}"


def _cut_off(setup: Setup) -> float | None:
    rule = setup.files_lab and setup.files_lab.positive_if
    return rule.ct_below if rule else None


def _cost(size: int, cut_off: float) -> str:
    cycles = math.log2(size)
    return (
        f"A pool of {size:,} costs {cycles:.1f} cycles, so a positive weaker than Ct {cut_off - cycles:.1f} reads past "
        f"the cut-off of {cut_off:g} in it, and the confidence does not allow for that."
    )


def late_pools(round_: Round) -> Array:
    """Flags for the pools of several samples that amplified, but were counted as negative."""
    late = ((round_.readings.states == NEGATIVE) & ~np.isnan(round_.readings.all_cts)).any(0)
    return np.asarray(late & (round_.pools.sizes() > 1) if late.any() else late)


def of_late_pools(record: Record) -> Iterator[str]:
    """Under a counting assay, a weak positive shows only as pools that amplified past the cut-off."""
    setup = record.setup
    rounds = [(r, late) for r in record.rounds if r.readings.cts is not None and (late := late_pools(r)).any()]
    if not rounds or setup.covers_ct is not None:
        return
    names = [
        f"{round_.pool_id(at)} (Ct {np.nanmax(round_.readings.all_cts[:, at]):.1f})"
        for round_, late in rounds
        for at in np.flatnonzero(late).tolist()
    ]
    pools = Listed.joined(setup.samples.count, [round_.pools.listed().select(late) for round_, late in rounds])
    times = pools.uses()
    times[record.calls.positives if record.calls else []] = 0
    shared = [at for at in np.argsort(-times, kind="stable").tolist() if times[at] > 1]
    if shared:
        named = listed([f"{setup.samples.id(at)} (in {times[at]})" for at in shared], 12)
        common = f"They share {named}: test {'it' if len(shared) == 1 else 'these'} alone before you clear any."
    else:
        common = "No uncalled sample is in two of them, so test their samples again in smaller pools."
    cut_off = _cut_off(setup)
    cost = f"{_cost(int(pools.sizes().max()), cut_off)} " if cut_off else ""
    yield (
        f"{counted(len(names), 'pool')} amplified past the cut-off, and counted as negative: {listed(names, 20)}. "
        f"{common} {cost}{_REMEDY}"
    )
