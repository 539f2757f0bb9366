"""The posterior over positives and their levels, and the list that it supports."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np
from scipy.special import softmax

from ggt_lab.assay.belief import Beliefs
from ggt_lab.base.arrays import Array
from ggt_lab.base.seeds import derive
from ggt_lab.base.workers import Workers
from ggt_lab.inference.diagnostics import Diagnostics
from ggt_lab.inference.evidence import Evidence
from ggt_lab.inference.figures import cells_of
from ggt_lab.inference.levels.rivals import rivals_of
from ggt_lab.inference.levels.sampler import Chain, ChainSpec, run_chain
from ggt_lab.inference.levels.state import make_density
from ggt_lab.inference.posterior import CHAINS, Draws, Posterior
from ggt_lab.inference.prior import Prior
from ggt_lab.inference.rivals import Rivals
from ggt_lab.pools.sets import Listed

SWEEPS = 100
UNSEEN = 0.01


@dataclass(frozen=True, eq=False, kw_only=True)
class LevelPosterior(Posterior):
    pooled: Chain  # all the chains as one

    @property
    def chances(self) -> Array:
        return self.in_scope

    def rivals(self, weights: Array, with_faint: bool, rng: np.random.Generator) -> Rivals:
        return rivals_of(self, weights, with_faint, rng)

    def learnt(self, before: Beliefs) -> Beliefs:
        """Each figure's distribution given a draw, averaged over the draws."""
        cells = cells_of(self)
        return {
            key: belief._replace(chances=cells.weights @ softmax(belief.logs + cells.logs(key, belief.values), axis=1))
            for key, belief in before.items()
        }

    def faint(self, anchors: Draws) -> Array:
        """An unseen sample cannot be cleared, so it counts as one at the edge of the scope, with a fair chance."""
        assert self.by_level is not None
        chances = self.by_level[0, :, : self.evidence.assay.levels.in_scope].copy()
        chances[self.best] = chances[self.outshone] = chances[self.aside] = 0
        chances[self.unseen, -1] += UNSEEN
        return chances


def passes(
    evidence: Evidence, prior: Prior, seed: int, workers: Workers, efforts: tuple[int, ...], error: float
) -> Iterator[LevelPosterior]:
    """At each effort, every chain gains a further stretch from a new start."""
    density, scope = make_density(evidence, prior), evidence.assay.levels.in_scope
    # From the levels to: in scope, and any.
    summing = np.c_[np.arange(len(density.copies)) < scope, np.ones(len(density.copies))]
    sums, stretches = np.zeros((2, evidence.samples, len(density.copies))), [list[Chain]() for _ in range(CHAINS)]
    for done, effort in pairwise((0, *efforts)):
        more = effort - done
        specs = [ChainSpec(derive(seed, more, chain), SWEEPS * more, prior.known) for chain in range(CHAINS)]
        for own, chain in zip(stretches, workers(run_chain, density, specs), strict=True):
            sums += chain.chances
            own.append(chain._replace(chances=chain.chances @ summing))
        yield _combine(evidence, prior, [*map(_pooled, stretches)], sums / (CHAINS * SWEEPS * effort), error)


def _pooled(chains: list[Chain]) -> Chain:
    if len(chains) == 1:
        return chains[0]
    sweeps = np.array([len(chain.draws) for chain in chains])
    return Chain(
        Listed.joined(chains[0].draws.samples, [chain.draws for chain in chains]),
        np.concatenate([chain.levels for chain in chains]),
        np.concatenate([chain.backed for chain in chains]),
        reduce(np.add, [chain.chances for chain in chains]),
        sweeps @ np.array([chain.leaving for chain in chains]) / sweeps.sum(),
    )


def _combine(evidence: Evidence, prior: Prior, chains: list[Chain], by_level: Array, error: float) -> LevelPosterior:
    """The chains' `chances` are summed over the levels: those in scope, then all."""
    pooled, scope, sweeps = _pooled(chains), evidence.assay.levels.in_scope, len(chains[0].draws)
    in_scope, anyhow = pooled.chances.sum(0).T / len(pooled.draws)
    # A rival too unlikely to have been drawn still shows in the relocations' exact odds.
    probabilities = np.where(anyhow > 0.995, np.minimum(anyhow, 1 - pooled.leaving), anyhow).clip(0, 1)
    in_scope = np.minimum(in_scope, probabilities)
    for best in _lists(evidence, probabilities, in_scope, error):
        wrong = _wrong(pooled, scope, best)
        if (risk := _risk(pooled, wrong, best, probabilities)) <= error:
            break
    each, wrong = np.array([chain.chances for chain in chains]) / sweeps, wrong.reshape(CHAINS, sweeps)
    diagnostics = Diagnostics.of(each[..., 1].sum(1), list(wrong), list(np.ones(wrong.shape)))
    faint = (each[:, 0, :, 0].sum(1) - each[:, 0, best, 0].sum(1)).var(ddof=1) / CHAINS
    diagnostics = diagnostics._replace(risk_error=math.sqrt(diagnostics.risk_error**2 + faint))
    if not diagnostics.mixed:
        risk = max(risk, *(_risk(*own, best, probabilities) for own in zip(chains, wrong, strict=True)))
    counts = np.bincount(pooled.draws.sizes()) / len(pooled.draws)
    draws = Draws(pooled.draws, np.ones(len(pooled.draws)), evidence.assay.levels.amounts[pooled.levels])
    return LevelPosterior(
        evidence=evidence,
        prior=prior,
        best=best,
        confidence=1 - risk,
        probabilities=probabilities,
        in_scope=in_scope,
        counts=counts,
        draws=draws,
        diagnostics=diagnostics,
        by_level=by_level,
        pooled=pooled,
    )


def _lists(evidence: Evidence, probabilities: Array, in_scope: Array, error: float) -> list[Array]:
    """To be tried in turn, until one's risk is within `error`. The last stands if none's is.

    Each has all that would risk more left out than listed; and weak positives, the surest first, as many as may be.
    """
    allowed = np.ones(len(probabilities), bool)
    allowed[evidence.past_cut_off] = False
    needed = allowed & (in_scope > 1 - probabilities)
    weak = np.flatnonzero(allowed & ~needed & (probabilities >= 1 - error))
    weak = weak[np.argsort(-probabilities[weak], kind="stable")]
    lists = [np.sort(np.append(np.flatnonzero(needed), weak[:count])) for count in range(len(weak), -1, -1)]
    return lists + lists[: len(lists) > 1]


def _risk(chain: Chain, wrong: Array, best: Array, probabilities: Array) -> float:
    """The share of the draws under which the list is wrong in scope, with its rare part Rao-Blackwellised.

    Positives that no reading points to are rare in the draws, and their expected number is known far better from
    the flips. So the draws whose only fault is such a positive are replaced by that figure, as a union bound.
    """
    unlisted = chain.chances[..., 0] / len(wrong)
    unlisted[:, best] = 0
    floor = max((1 - probabilities[best]).max(initial=0), unlisted[1].max(initial=0))
    return float(min(max(wrong.mean(), floor) + unlisted[0].sum(), 1))


def _wrong(chain: Chain, scope: int, best: Array) -> Array:
    """[draws]: it lacks a listed sample, or holds another in scope that a reading points to."""
    draws = chain.draws
    is_listed = draws.flags(best)
    left_out = ~is_listed & (chain.levels < scope) & chain.backed
    return np.asarray((draws.flagged(is_listed) < len(best)) | (draws.flagged(left_out) > 0))
