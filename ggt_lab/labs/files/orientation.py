"""Whether a plate's readings fit better were it turned by 180°, as happens when it goes into the instrument."""

import numpy as np

from ggt_lab.base.arrays import NEGATIVE, POSITIVE
from ggt_lab.bench.judge import Verdicts
from ggt_lab.bench.plates import Layout
from ggt_lab.pools.rounds import Round

CLEAR_MISFITS = 3


def misfits(verdicts: Verdicts, round_: Round, layout: Layout, plate: str, one_is_enough: bool) -> tuple[int, int]:
    """The positive wells that hold nothing; and the positive pools all of whose samples are in negative ones too.

    The second is counted only where one positive sample is enough to turn a pool.
    """
    wells = {well: pool for well in verdicts if (pool := layout.pool_at(plate, well)) is not None}
    strays = sum(
        verdict.outcome == POSITIVE and well not in layout.controls and layout.pool_at(plate, well) is None
        for well, verdict in verdicts.items()
    )
    pools, cleared = round_.pools.listed(), np.zeros(round_.pools.samples, bool)
    for well, pool in wells.items():
        cleared[pools[pool]] |= verdicts[well].outcome == NEGATIVE and np.isnan(verdicts[well].ct)
    unexplained = sum(verdicts[well].outcome == POSITIVE and cleared[pools[pool]].all() for well, pool in wells.items())
    return strays, int(unexplained) if one_is_enough else 0


def fits_better(as_read: tuple[int, int], turned: tuple[int, int]) -> bool:
    if turned[0] or turned[1] > as_read[1]:
        return not turned[0] and as_read[0] >= CLEAR_MISFITS * turned[1]
    return as_read[0] > 0 or as_read[1] >= max(CLEAR_MISFITS, 4 * turned[1])
