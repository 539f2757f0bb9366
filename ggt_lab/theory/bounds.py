"""H(f), h(f), the guarantee and the two lower bounds."""

import math
from dataclasses import dataclass

import numpy as np

from ggt_lab.assay.base import BaseAssay
from ggt_lab.base.arrays import Array
from ggt_lab.base.errors import GgtLabError
from ggt_lab.theory.design import best_rates
from ggt_lab.theory.information import best_size, hypergeometric, log2_lists, most_informative


@dataclass(frozen=True)
class Bounds:
    q: float  # q*
    tests: int  # ⌈Γ(q*)⌉
    sensitivity_parameter: float  # H(f)
    concentration_parameter: float  # h(f)
    lower_bound: float  # the paper's converse
    capacity_bound: float  # the same, with the exact information of the best pool size


def sensitivity_parameter(f: Array) -> float:
    """H(f), over all intervals [L, U]."""
    d, steepest = len(f) - 1, 0.0
    for low in np.flatnonzero(f < f[-1]):
        up = np.arange(low + 1, d + 1)
        spread = np.minimum(np.minimum(up - low, math.sqrt(low + 1)), np.sqrt(d - up + 1))
        steepest = max(steepest, float((spread * (f[up] - f[low]) / (up - low)).max()))
    return 1 / steepest**2


def concentration_parameter(f: Array, n: int) -> float:
    """h(f) = min μ(1 − μ) / σ² over pool sizes."""

    def explained(sizes: Array) -> Array:
        weights = hypergeometric(n, len(f) - 1, sizes)
        mean, rest = weights @ f, weights @ (1 - f)
        # Measure from the nearer end, where f − μ does not cancel.
        gaps = np.where((mean < rest)[:, None], f - mean[:, None], (1 - f) - rest[:, None])
        spread = mean * rest
        return np.where(spread > 1e-200, (weights * gaps**2).sum(1) / np.maximum(spread, 1e-200), 0)

    return 1 / best_size(explained, n, n - 1)[1]


def bounds(assay: BaseAssay, n: int, d: int, error: float) -> Bounds:
    if not 0 < d < n:
        raise GgtLabError(f"positives is {d:,} with {n:,} samples; the bounds need from 1 to {n - 1:,}")
    if assay.first_visible(d) is None:
        raise GgtLabError(
            f"the assay reads the same with 0 to {d:,} positives, so no design can find them; "
            "check the assay and the count"
        )
    best = best_rates(assay, n, d)
    f = assay.curve(d, best.q * n)
    concentration = concentration_parameter(f, n)
    fano = max((1 - error) * log2_lists(n, d) - 1, 0)
    return Bounds(
        q=best.q,
        tests=math.ceil(best.gamma(n, error)),
        sensitivity_parameter=sensitivity_parameter(f),
        concentration_parameter=concentration,
        lower_bound=concentration * fano * math.log(2),
        capacity_bound=fano / max(most_informative(assay, n, d, n)[1], 1e-300),
    )
