"""Where a cut-off has thrown evidence away."""

from collections.abc import Iterator

import numpy as np

from ggt_lab.base.arrays import NEGATIVE, Array
from ggt_lab.base.errors import counted, listed
from ggt_lab.journal.record import Record
from ggt_lab.pools.rounds import Round
from ggt_lab.pools.sets import Listed
from ggt_lab.preparation.cautions import TAKE_CTS, cost_of_pooling, ct_cut_off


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
    cut_off = ct_cut_off(setup)
    cost = f"{cost_of_pooling(int(pools.sizes().max()), cut_off)} " if cut_off else ""
    yield (
        f"{counted(len(names), 'pool')} amplified past the cut-off, and counted as negative: {listed(names, 20)}. "
        f"{common} {cost}{TAKE_CTS}"
    )
