"""A simulated qPCR instrument: Poisson sampling of the copies, normal noise, and late strays."""

from typing import TYPE_CHECKING

import numpy as np

from ggt_lab.assay.base import Gene, Lots
from ggt_lab.base import limits
from ggt_lab.base.arrays import Array
from ggt_lab.base.seeds import derive, uniforms

if TYPE_CHECKING:
    from ggt_lab.assay.qpcr import Qpcr

NORMAL_ABOVE = 200  # mean copies, above which a Poisson draw is as good as normal
STRAY_CTS = (-5, 1)  # around the Ct of one copy


def amplify(assay: "Qpcr", mean_copies: Array, lots: Lots, gene: Gene | None = None) -> tuple[Array, Array]:
    from scipy.special import ndtri

    pools = len(mean_copies)
    sampling, firing, noise = map(lots, ("copies", "fires", "noise"))
    copies = np.rint(mean_copies + np.sqrt(mean_copies) * ndtri(sampling.clip(1e-12)))
    few = mean_copies < NORMAL_ABOVE
    copies[few] = _poisson(mean_copies[few], sampling[few])
    fires, strays, error = firing < assay.sensitivity, firing < 1 - assay.specificity, ndtri(noise.clip(1e-12))
    if gene:
        fires = uniforms(gene.well_seed, pools) < assay.sensitivity
        strays = uniforms(derive(gene.seed, "strays"), pools) > assay.specificity ** (1 / gene.genes)
        error = (error + ndtri(uniforms(gene.seed, pools).clip(1e-12))) / np.sqrt(2) + gene.offset / assay.ct_sd
    real = assay.last_ct - np.log(copies.clip(1)) / np.log1p(assay.efficiency) + assay.ct_sd * error
    stray = assay.last_ct + np.interp(noise, (0, 1), STRAY_CTS)
    amplified = np.where(copies > 0, fires, strays)
    cts = np.where(copies > 0, real, stray).clip(limits.EARLIEST_CT + 1, limits.LATEST_CT).round(2)
    return amplified.astype(np.int8), np.where(amplified, cts, np.nan)


def _poisson(means: Array, lots: Array) -> Array:
    """By inverting the distribution, so that a draw depends on nothing but its lot."""
    counts, going = np.zeros(len(means)), np.flatnonzero(lots > np.exp(-means))
    ratios = means[going, None] / np.arange(1, 2 * NORMAL_ABOVE)
    below = np.exp(-means[going, None]) * (1 + ratios.cumprod(1).cumsum(1))
    counts[going] = 1 + (below < np.minimum(lots[going, None], below[:, -1:])).sum(1)
    return counts
