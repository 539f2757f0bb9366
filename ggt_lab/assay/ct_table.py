"""How likely each qPCR reading is, for each mean number of copies μ in the well.

The well draws N ~ Poisson(μ) copies. With N > 0 it amplifies with chance `sensitivity`, at

    Ct = last_ct − log N / log(1 + efficiency) + noise,

where the noise is Student's t, whose heavy tails keep one odd well from outvoting the rest. Whatever it holds, it
gives a stray amplification with chance 1 − `specificity`: mostly a late one, but possibly at any Ct.
"""

import math
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from ggt_lab.assay.levels import COARSE, COLUMNS, column_means
from ggt_lab.base import limits
from ggt_lab.base.arrays import POSITIVE, Array

if TYPE_CHECKING:
    from ggt_lab.assay.qpcr import Qpcr

CT_STEP = 0.1
CTS = np.arange(0, limits.LATEST_CT + CT_STEP / 2, CT_STEP)
FLAT, UNKNOWN = len(CTS), len(CTS) + 1  # the rows for no amplification, and for one whose Ct is not known

TAIL_DEGREES = 5
T_SCALE = 0.86  # in standard deviations: the scale at which this t best fits normal noise
LEVEL_VARIANCE = 1 / 12  # of a load within its level of one cycle
COUNTED_COPIES = 100  # up to here the Poisson draws are summed one by one
LEAST_FAULT = 1e-4  # no well is taken as perfect, whatever is stated
LATE_STRAYS = 0.8  # the share of the strays that come from 5 cycles before `last_ct` to 1 after
LONGEST_DELAY = 10.0  # cycles, beside a rival target
TOO_EARLY = 0.002  # of the amplifications: the earliest ones, which a load does not explain


def rows_of(states: Array, cts: Array) -> Array:
    """The row for each reading. A Ct counts even where the lab's cut-off calls it negative."""
    known = np.rint(np.minimum(np.fmax(cts, 0), CTS[-1]) / CT_STEP).astype(np.int64)
    return np.where(np.isnan(cts), np.where(states == POSITIVE, UNKNOWN, FLAT), known)


@lru_cache(maxsize=32)
def _real_cts(ct_sd: float, efficiency: float, last_ct: float) -> tuple[Array, Array]:
    """[Cts, COLUMNS]: the chance of each Ct in a faultless well; and its sum, the chance of drawing a copy."""
    mean, curve = column_means(), (ct_sd, efficiency, last_ct)
    few = mean < COUNTED_COPIES / 2
    drawn = np.arange(1, COUNTED_COPIES + 1)
    poisson = np.exp(drawn[:, None] * np.log(mean[few]) - mean[few] - np.log(drawn).cumsum()[:, None])
    real = np.concatenate([_noise(*curve, drawn, 0.0) @ poisson, _noise(*curve, mean[~few], 1 / mean[~few])], axis=1)
    return real, real.sum(0)


def _shares(assay: "Qpcr") -> tuple[float, float]:
    """Of wells with template that amplify for it, and of all wells that give a stray."""
    stray = max(1 - assay.specificity, LEAST_FAULT)
    return (1 - stray) * min(assay.sensitivity, 1 - LEAST_FAULT), stray


def likelihoods_of(assay: "Qpcr", rows: Array, columns: Array) -> Array:
    """Some of the table's entries, without making it."""
    (real, drawn), (fires, stray) = _real_cts(assay.ct_sd, assay.efficiency, assay.last_ct), _shares(assay)
    cts, any_ct = np.minimum(rows, FLAT - 1), fires * drawn[columns] + stray
    amplified = fires * real[cts, columns] + stray * _stray_cts(assay)[cts]
    return np.where(rows < FLAT, amplified, np.where(rows == FLAT, 1 - any_ct, any_ct))


@lru_cache(maxsize=16)
def ct_table(assay: "Qpcr") -> Array:
    """[rows, COLUMNS]. Each column adds up to 1 without the UNKNOWN row."""
    fires, stray = _shares(assay)
    amplified = fires * _real_cts(assay.ct_sd, assay.efficiency, assay.last_ct)[0] + stray * _stray_cts(assay)[:, None]
    return np.vstack([amplified, 1 - amplified.sum(0), amplified.sum(0)])


@lru_cache(maxsize=32)
def overlaps(assay: "Qpcr", order: float) -> Array:
    """Between the table's coarse columns."""
    table = ct_table(assay)[:UNKNOWN, [0, *range(COARSE + COARSE // 2, COLUMNS, COARSE)]]
    found = ((table**order).T @ table ** (1 - order)).clip(0, 1) ** (1 / (1 - order))
    np.fill_diagonal(found, 1)
    return np.asarray(found)


def _noise(ct_sd: float, efficiency: float, last_ct: float, copies: Array, sampling: Array | float) -> Array:
    """[Cts, copies]: the chance of each Ct. `sampling` is the variance of log N that is not yet allowed for."""
    per_cycle = math.log1p(efficiency)
    variance = ct_sd**2 + LEVEL_VARIANCE + sampling / per_cycle**2
    gaps = CTS[:, None] - (last_ct - np.log(copies) / per_cycle)
    density = (1 + gaps**2 / (TAIL_DEGREES * T_SCALE**2 * variance)) ** (-(TAIL_DEGREES + 1) / 2)
    return np.asarray(density / density.sum(0))


def _stray_cts(assay: "Qpcr") -> Array:
    late = _logistic(2 * (CTS - assay.last_ct + 5)) * _logistic(2 * (assay.last_ct + 1 - CTS))
    return np.asarray(LATE_STRAYS * late / late.sum() + (1 - LATE_STRAYS) / len(CTS))


def _logistic(z: Array) -> Array:
    return np.asarray((1 + np.tanh(z / 2)) / 2)


def too_early(assay: "Qpcr", rows: Array, columns: Array) -> Array:
    return np.asarray(rows < _earliest(assay)[columns])


@lru_cache(maxsize=16)
def _earliest(assay: "Qpcr") -> Array:
    """[COLUMNS]: the first row that is not too early."""
    table = ct_table(assay)
    return np.asarray(((table[:FLAT] - table[:FLAT, :1]).cumsum(0) < TOO_EARLY * table[UNKNOWN]).sum(0))


def likelihood_beside(assay: "Qpcr", row: int, rival_ct: float) -> Array:
    """[COLUMNS]: that row of the table, in a well where another target read `rival_ct`. The delay is exponential."""
    table, rule = ct_table(assay), assay.competition
    gap = assay.last_ct - np.log(column_means().clip(1)) / np.log1p(assay.efficiency) - rival_ct
    own = table[row] - table[row, 0]  # what the template adds to the strays' part
    if row < FLAT:
        steps = np.arange(min(round(LONGEST_DELAY / CT_STEP), row) + 1)
        delays, earlier = np.exp(-steps * CT_STEP / rule.delay), table[row - steps]
        own = own + rule.delayed * _logistic(gap + 1) * (delays @ (earlier - earlier[:, :1]) / delays.sum() - own)
    return np.asarray(table[row, 0] + (1 - rule.lost * _logistic((gap - rule.gap) / 1.5)) * own)
