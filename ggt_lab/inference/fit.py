"""The readings, held against one list: what it explains, and whom it leaves unseen."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from ggt_lab.assay.base import FLOOR
from ggt_lab.base.arrays import Array
from ggt_lab.inference.evidence import Evidence

CLEARING_RATIO = 0.05  # a level is ruled out where the readings are twenty times as likely without it


@dataclass(frozen=True, eq=False)
class Fit:
    evidence: Evidence
    members: Array
    amounts: Array | None = None  # beside them; by default 1

    @cached_property
    def content(self) -> Array:
        pools = self.evidence.pools
        return pools.sums(np.bincount(self.members, self.amounts, pools.samples)) * self.evidence.dilution

    @cached_property
    def likelihoods(self) -> Array:
        return self.evidence.likelihoods(self.content)

    @cached_property
    def impossible(self) -> Array:
        return np.flatnonzero((self.likelihoods <= 2 * FLOOR) & (not self.evidence.assay.is_graded))

    @cached_property
    def silent(self) -> Array:
        """The pools that did not fire, though the list says that they should have."""
        return np.flatnonzero(~self.evidence.fired & (self.likelihoods < self.evidence.assay.surprise))

    @cached_property
    def log_ratios(self) -> Array:
        """[pools, levels]: the log likelihood ratio of one more positive in the pool, against none."""
        more = self.content[:, None] + self.evidence.dilution[:, None] * self.evidence.assay.levels.amounts
        return np.asarray(np.log(self.evidence.likelihoods(more) / self.likelihoods[:, None]))

    @property
    def in_scope(self) -> Array:
        """Those of the levels that the confidence covers."""
        return self.log_ratios[:, : self.evidence.assay.levels.in_scope]

    @cached_property
    def _sample_ratios(self) -> Array:
        """[samples, levels]: the same over all of a sample's pools."""
        return self.evidence.pools.by_sample.sums_of_rows(self.log_ratios)

    def likelier_by(self, factor: float) -> Array:
        """The unlisted samples that, as one more positive of any level, make the readings this many times as likely."""
        ratios = logsumexp(self._sample_ratios, b=self.evidence.assay.levels.prior, axis=1)
        return np.setdiff1d(np.flatnonzero(ratios > np.log(factor)), self.members)

    def unseen(self, count_known: bool) -> Array:
        """The unlisted samples that no reading speaks of.

        Their pools would read the same were they positive: beside another positive, say, or far below a threshold. With
        a known count, any pool that was read will do. Among graded readings some difference is always there, so they
        must halve the odds of the weakest positive in scope.
        """
        weakest, by_sample = self.in_scope[:, -1], self.evidence.pools.by_sample
        if self.evidence.assay.is_graded:
            seen = by_sample.sums(np.minimum(weakest, 0)) <= np.log(0.5)
        else:
            seen = by_sample.sums((np.abs(np.expm1(weakest)) * self.likelihoods > 1e-6) | count_known) > 0
        seen[self.members] = True
        return np.flatnonzero(~seen)

    @cached_property
    def cleared_to(self) -> Array:
        """[samples]: the strength down to which its own pools rule every level out; NaN where they rule none out."""
        strengths, excess = self.evidence.assay.levels.strengths, self._sample_ratios - np.log(CLEARING_RATIO)
        first = np.argmax(np.c_[excess, np.ones(len(excess))] > 0, axis=1)
        before, at, each = np.maximum(first - 1, 0), np.minimum(first, len(strengths) - 1), np.arange(len(excess))
        share = np.clip(-excess[each, before] / np.maximum(excess[each, at] - excess[each, before], 1e-9), 0, 1)
        crossing = strengths[before] + (strengths[at] - strengths[before]) * share
        crossing[self.members] = np.nan
        return np.where(
            first > 0, np.floor(crossing * 10) / 10 if self.evidence.assay.reads == "ct" else crossing, np.nan
        )
