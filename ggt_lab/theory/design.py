"""The Bernoulli design and LoM: the paper's section on test design, and its Algorithm 1."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import expit, gammaln

from ggt_lab.assay.base import BaseAssay
from ggt_lab.base.arrays import Array

CHERNOFF = 8.32  # 12 ln 2: every logarithm in the formulas is base 2


@dataclass(frozen=True)
class Rates:
    """How often pools read positive when each sample joins each pool with chance q."""

    q: float
    p_negative: float  # P(−,q) = Q(−,q): whether or not a given negative sample is in the pool
    p_positive: float  # P(+,q): a given positive sample is in the pool
    q_positive: float  # Q(+,q): a given positive sample is left out
    delta: float  # Δ = P(+,q) − P(−,q)
    nabla: float  # ∇ = Q(−,q) − Q(+,q)
    p_min: float  # P_min = min(P(+,q), 1 − Q(+,q))

    def inclusions(self, n: int, error: float) -> float:
        """m: the pools each sample must be in, under Rule 1."""
        return _over_square(CHERNOFF * self.p_min * math.log2(2 * n / error), self.delta)

    def exclusions(self, n: int, error: float) -> float:
        """s: the pools each sample must be left out of, under Rule 2."""
        return _over_square(CHERNOFF * self.p_min * math.log2(2 * n / error), self.nabla)

    def gamma(self, n: int, error: float) -> float:
        """Γ: the pools that guarantee the exact list with chance 1 − error."""
        return 13 * (1 - self.q) / (3 * self.q) * self.inclusions(n, error)

    def gamma_hat(self, n: int, error: float) -> float:
        """Γ̂ = Γ / P_min, which q* minimises."""
        return self.gamma(n, error) / self.p_min

    @property
    def rule_threshold(self) -> float:
        """The share of positive pools that divides the calls: Rule 1 for q ≤ ½, else Rule 2."""
        return (self.p_negative + (self.p_positive if self.q <= 0.5 else self.q_positive)) / 2

    def lom_pools(self, error: float) -> float:
        """t: the size of a LoM round at this count, with ζ = q."""
        return _over_square(CHERNOFF * math.log2(1 / error), self.q * self.delta / (1 - self.q))

    @property
    def lom_threshold(self) -> float:
        """LoM answers "less" where no more than this share of its pools reads positive."""
        return self.p_negative - self.q * self.delta / (2 * (1 - self.q))


def _over_square(numerator: float, root: float) -> float:
    return numerator / root / root if root > 0 else math.inf


def binomial(trials: int, q: float) -> Array:
    j = np.arange(trials + 1)
    ways = gammaln(trials + 1) - gammaln(j + 1) - gammaln(trials - j + 1)
    return np.asarray(np.exp(ways + j * math.log(q) + (trials - j) * math.log1p(-q)))


def rates(f: Array, q: float) -> Rates:
    """Differences are summed from f's steps and 1 − f, because subtracting the sums cancels near the ends."""
    others = binomial(len(f) - 2, q)
    step = float(others @ np.diff(f))
    p_positive, q_positive = float(others @ f[1:]), float(others @ f[:-1])
    return Rates(
        q=q,
        p_negative=q_positive + q * step,
        p_positive=p_positive,
        q_positive=q_positive,
        delta=(1 - q) * step,
        nabla=q * step,
        p_min=min(p_positive, float(others @ (1 - f[:-1]))),
    )


def rates_at(assay: BaseAssay, n: int, d: int, q: float) -> Rates:
    """An assay that depends on pool size is taken at the mean size, q·n."""
    return rates(assay.curve(d, q * n), q)


@lru_cache(maxsize=1024)
def best_rates(assay: BaseAssay, n: int, d: int) -> Rates:
    """The rates at q*, which is also LoM's ζ*. Δ can have several peaks, so scan logit(q), then refine."""
    from scipy.optimize import minimize_scalar

    def merit(logit: float) -> float:  # proportional to 1 / √Γ̂
        return rates_at(assay, n, d, float(expit(logit))).delta * math.exp(logit / 2)

    reach = math.log(20 * (n if assay.depends_on_size else d))
    # A peak of Δ is about 2 / √d wide in logit(q).
    scan = np.linspace(-reach, reach, int(2 * reach * max(10, math.sqrt(d))) | 1)
    merits = np.array([merit(logit) for logit in scan])
    padded = np.pad(merits, 1)
    peaks = np.flatnonzero((merits >= padded[:-2]) & (merits >= padded[2:]))
    refined = [
        minimize_scalar(
            lambda logit: -merit(logit),
            bounds=(scan[max(peak - 1, 0)], scan[min(peak + 1, len(scan) - 1)]),
            method="bounded",
            options={"xatol": 1e-9},
        )
        for peak in peaks[np.argsort(-merits[peaks])[:5]]
    ]
    best = min(refined, key=lambda found: found.fun).x
    # Rounded, so that a q* of ½ falls under Rule 1 on every machine.
    tail = float(f"{expit(-abs(best)):.6g}")
    return rates_at(assay, n, d, tail if best <= 0 else 1 - tail)


def lom_error(n: int, error: float) -> float:
    """ε: the error allowed to each LoM call."""
    return error / (2 * math.log2(n) + 2)


def lom_question(low: int, high: int, visible: int, n: int) -> int:
    """The next count to ask about, with low ≤ d < high: double from the first visible count up to n, then bisect."""
    return min(max(2 * low, 2, visible), n) if high > n else (low + high) // 2
