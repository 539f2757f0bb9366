"""Whether the chains have run enough."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ggt_lab.base.arrays import Array

MOST_R_HAT = 1.2  # Brooks and Gelman's bound (1998), for the largest of many
BATCHES = 5  # to a chain


class Diagnostics(NamedTuple):
    r_hat: float  # Gelman and Rubin's potential scale reduction: the largest of any sample's, and of the risk's
    effective_draws: float  # independent ones that would measure the risk as well
    risk_error: float  # the risk's Monte Carlo standard error

    @property
    def mixed(self) -> bool:
        return self.r_hat <= MOST_R_HAT

    @classmethod
    def of(cls, chances: Array, wrong: Sequence[Array], weights: Sequence[Array]) -> "Diagnostics":
        """`chances` are [chains, samples]. For each chain, `wrong` flags the draws under which the list is, in order.

        R̂² = 1 + (the variance between the chains' means) / (the mean variance within a chain), and an indicator of mean
        m has the variance m(1 − m). The error is by batch means, and never less than that of independent draws.
        """
        batches, draws = np.array([*map(_batch_means, wrong, weights)]), float(sum(own.sum() for own in weights))
        means = np.concatenate([chances, batches.mean(1, keepdims=True)], axis=1).clip(0, 1)
        within = (means * (1 - means)).mean(0) + len(means) / draws
        share = (batches.mean() * draws + 1) / (draws + 2)  # Laplace's rule, so that no wrong draw proves nothing
        variance = max(batches.var(ddof=1) / batches.size, share * (1 - share) / draws)
        r_hat = math.sqrt(1 + (means.var(0, ddof=1) / within).max())
        return cls(r_hat, float(share * (1 - share) / variance), math.sqrt(variance))

    @classmethod
    def together(cls, parts: Sequence["Diagnostics | None"]) -> "Diagnostics | None":
        """Of independent targets or blocks, whose risks add up."""
        if None in parts:
            return None
        r_hats, draws, errors = zip(*filter(None, parts), strict=True)
        return cls(max(r_hats), min(draws), math.hypot(*errors))

    def as_dict(self) -> dict[str, float]:
        return {key: float(f"{value:.4g}") for key, value in self._asdict().items()}


def _batch_means(values: Array, weights: Array) -> Array:
    time, sums = totals = np.zeros((2, len(weights) + 1))
    totals[:, 1:] = weights.cumsum(), (values * weights).cumsum()
    length = time[-1] / BATCHES
    at_ends = np.interp(np.arange(BATCHES + 1) * length, time, sums)
    return np.asarray((at_ends[1:] - at_ends[:-1]) / length)
