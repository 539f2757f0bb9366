"""Targets compete for a well's reagents, so a weak one reads late, or not at all, beside a strong one.

Both depend on the *gap*: how many cycles later the target would read by itself than its rival did.
"""

import numpy as np
from scipy.special import expit

from ggt_lab.assay.ct_table import CT_STEP, FLAT, column_means, ct_table
from ggt_lab.assay.qpcr import Qpcr
from ggt_lab.base.arrays import Array

HIDING_GAP = 7.0  # at which a target is lost half as often as at any larger one
MOST_LOST, MOST_DELAYED = 0.9, 0.6
MEAN_DELAY, LONGEST_DELAY = 3.0, 10.0  # cycles; the delay is exponential


def likelihood_beside(assay: Qpcr, row: int, rival_ct: float) -> Array:
    """[COLUMNS]: that row of the assay's table, in a well where another target read `rival_ct`."""
    table = ct_table(assay).likelihood
    gap = assay.last_ct - np.log(column_means().clip(1)) / np.log1p(assay.efficiency) - rival_ct
    own = table[row] - table[row, 0]  # what the template adds to the strays' part
    if row < FLAT:
        steps = np.arange(min(round(LONGEST_DELAY / CT_STEP), row) + 1)
        delays, earlier = np.exp(-steps * CT_STEP / MEAN_DELAY), table[row - steps]
        own = own + MOST_DELAYED * expit(gap + 1) * (delays @ (earlier - earlier[:, :1]) / delays.sum() - own)
    return np.asarray(table[row, 0] + (1 - MOST_LOST * expit((gap - HIDING_GAP) / 1.5)) * own)
