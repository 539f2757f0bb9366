"""The posterior over lists of positives, from several chains that check each other.

Draws only measure how much belief lies *near* the best list: that list and all one move from it. Within
that neighbourhood the odds are exact, which gives small probabilities that no number of draws would:

    confidence = P(near) / (1 + Σ over the neighbours L of π(L) / π(best)).

This is Rao-Blackwellisation, conditioning on the neighbourhood. P(near) is the share of the draws in it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ggt_lab.assay.belief import Beliefs
from ggt_lab.base.arrays import Array
from ggt_lab.base.seeds import derive
from ggt_lab.base.workers import Workers
from ggt_lab.inference.counts.integral import Integral
from ggt_lab.inference.counts.neighbours import Neighbours, faint_additions, joining_chances, neighbours
from ggt_lab.inference.counts.propagation import propagate
from ggt_lab.inference.counts.rivals import rivals_of
from ggt_lab.inference.counts.sampler import ChainSpec, Visits, climbed, run_chain
from ggt_lab.inference.counts.state import Density, make_density
from ggt_lab.inference.diagnostics import Diagnostics
from ggt_lab.inference.evidence import Evidence
from ggt_lab.inference.posterior import CHAINS, Draws, Posterior
from ggt_lab.inference.prior import Prior
from ggt_lab.inference.rivals import FAINT, Rivals
from ggt_lab.pools.sets import Listed

SEARCHES = 4  # annealed starts for each chain
SWEEPS = 300
FIRST_LOOK = 2  # the first pass has this many times fewer sweeps and searches, since it never settles a campaign
NEIGHBOURS = 400_000
ANCHORS = 200
WELL_DRAWN = 0.02  # a chance that the draws themselves measure well


@dataclass(frozen=True, eq=False, kw_only=True)
class CountPosterior(Posterior):
    density: Density
    integral: Integral | None
    seen: Visits  # the draws and the peaks, each weighted by its draws or, if more, its exact odds

    @cached_property
    def chances(self) -> Array:
        """While many lists fit, the draws never reach most unlikely samples, and show those as zero."""
        lists, weights, _ = (
            self.draws
        )  # a sample may need a partner that only a rare draw holds, so all count if they can
        anchors = (
            Draws(lists, weights / weights.sum())
            if len(lists) <= 2 * ANCHORS
            else self.draws.thinned(ANCHORS, np.random.default_rng(0))
        )
        small = joining_chances(self.density, anchors).clip(0, 1)
        return np.where(self.probabilities > WELL_DRAWN, self.probabilities, small)

    def rivals(self, weights: Array, with_faint: bool, rng: np.random.Generator) -> Rivals:
        return rivals_of(self, weights, with_faint, rng)

    def learnt(self, before: Beliefs) -> Beliefs:
        return (self.integral or Integral(self.evidence, before)).learnt(self.draws)

    def redrawn(self, sweeps: int, rng: np.random.Generator) -> Draws:
        spec = ChainSpec(int(rng.integers(2**63)), 0, 0, 0, sweeps, Listed.of(self.evidence.samples, [self.best]))
        visits = _merged([run_chain(self.density, spec)[1]])
        return Draws(visits.lists, visits.draws / sweeps)

    def faint(self, anchors: Draws) -> Array:
        return faint_additions(self.density, anchors, FAINT)[:, None]


def passes(
    evidence: Evidence, prior: Prior, seed: int, workers: Workers, efforts: tuple[int, ...], beliefs: Beliefs | None
) -> Iterator[CountPosterior]:
    """At each effort, from new chains that know the peaks found so far."""
    density, correction = make_density(evidence, prior), Integral(evidence, beliefs) if beliefs else None
    peaks, searches = Listed.of(evidence.samples, []), SEARCHES
    for effort in efforts:
        short = FIRST_LOOK if effort == 1 and len(efforts) > 1 else 1
        spec = (prior.expected, searches // short, 2 * effort, SWEEPS * effort // short, peaks)
        chains = workers(run_chain, density, [ChainSpec(derive(seed, effort, at), *spec) for at in range(CHAINS)])
        tops = [draws.lists[int(np.argmax(draws.log_posteriors))] for _, draws in chains]
        found = climbed(
            density, Listed.of(evidence.samples, [*tops, *(peak for own, _ in chains for peak in own.lists)])
        )
        drawn = [draws for _, draws in chains]
        if correction:
            found, drawn = _corrected(found, drawn, correction)
        posterior = _combine(evidence, prior, density, found, drawn, derive(seed, "near"), correction)
        yield posterior
        peaks = found.lists.take(np.argsort(-found.log_posteriors, kind="stable")[:24])
        searches = 1 if posterior.diagnostics.mixed else SEARCHES  # chains that agree need more draws, not more peaks
        if not posterior.diagnostics.mixed and effort == efforts[0]:
            # Where chains lose their way, as in dense pools under a threshold, propagation often does not.
            peaks = Listed.of(evidence.samples, [*peaks, propagate(evidence, prior).likeliest(prior)])


def _corrected(peaks: Visits, chains: list[Visits], correction: Integral) -> tuple[Visits, list[Visits]]:
    """The draws with their importance weights. Any of them may now be the highest, so all join the peaks."""
    parts = [peaks, *chains]
    every = correction.of_lists(Listed.joined(peaks.lists.samples, [part.lists for part in parts]))
    logs = np.split(every, np.cumsum([len(part.lists) for part in parts[:-1]]))
    parts = [part._replace(log_posteriors=part.log_posteriors + own) for part, own in zip(parts, logs, strict=True)]
    top = max(own.max() for own in logs[1:])
    weights = [chain.draws * np.exp(np.maximum(own - top, -200)) for chain, own in zip(chains, logs[1:], strict=True)]
    scale = sum(chain.draws.sum() for chain in chains) / sum(own.sum() for own in weights)
    seen = _merged(parts)
    weighted = [part._replace(draws=own * scale) for part, own in zip(parts[1:], weights, strict=True)]
    return seen._replace(draws=np.zeros(len(seen.keys))), weighted


def _combine(
    evidence: Evidence,
    prior: Prior,
    density: Density,
    peaks: Visits,
    chains: list[Visits],
    seed: int,
    correction: Integral | None,
) -> CountPosterior:
    n = peaks.lists.samples
    top = int(np.argmax(np.round(peaks.log_posteriors, 6)))
    best = np.sort(peaks.lists[top]).astype(np.int64)
    near = neighbours(density, Listed.of(n, [best]), np.array([NEIGHBOURS]), seed)
    if correction:
        near = near._replace(odds=near.odds * np.exp(correction.of_moves(best, near.added, near.dropped)))
    near_odds = 1 + float(near.odds @ near.stands_for)

    draws = _merged(chains)
    seen = _merged([draws, peaks])  # which begin with the draws
    is_far = _far(seen.lists, best)
    far = np.where(is_far[: len(draws.keys)], draws.draws, 0) / draws.draws.sum()
    # Every list that was seen has exact odds too, and these are a floor under the belief that lies far away.
    seen_odds = np.exp(np.minimum(seen.log_posteriors - peaks.log_posteriors[top], 0)) * is_far
    far_lists, floor = draws.lists, seen_odds / (near_odds + seen_odds.sum())
    if floor.sum() > far.sum():
        far_lists, far = seen.lists, floor
    confidence = max(1 - float(far.sum()), 0.0) / near_odds

    probabilities, counts = _near_marginals(near, best, n)
    probabilities = confidence * probabilities + _marginals(far_lists, far)
    counts = confidence * counts + np.bincount(far_lists.sizes(), far, n + 2)
    each = np.array([_marginals(chain.lists, chain.draws / chain.draws.sum()) for chain in chains])
    wrong = [_far(chain.lists, best) for chain in chains]
    diagnostics = Diagnostics.of(each, wrong, [chain.draws for chain in chains])
    if not diagnostics.mixed:
        worst = max(np.average(own, weights=chain.draws) for own, chain in zip(wrong, chains, strict=True))
        confidence = min(confidence, max(1 - float(worst), 0.0) / near_odds)
    counts = counts[: counts[: n + 1].nonzero()[0].max(initial=-1) + 1]
    seen = seen._replace(draws=np.maximum(seen.draws / draws.draws.sum(), confidence * seen_odds))
    probabilities = probabilities.clip(0, 1)
    return CountPosterior(
        evidence=evidence,
        prior=prior,
        best=best,
        confidence=confidence,
        probabilities=probabilities,
        in_scope=probabilities,
        counts=counts,
        draws=Draws(draws.lists, draws.draws),
        diagnostics=diagnostics._replace(risk_error=diagnostics.risk_error / near_odds),
        integral=correction,
        density=density,
        seen=seen,
    )


def _merged(parts: list[Visits]) -> Visits:
    """Each distinct list once, with its draws added up."""
    lists = Listed.joined(parts[0].lists.samples, [part.lists for part in parts])
    keys, logs, draws = (np.concatenate([part[at] for part in parts]) for at in (1, 2, 3))
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    keep = first[group] == np.arange(len(keys))
    return Visits(lists.select(keep), keys[keep], logs[keep], np.bincount(group, draws)[group[keep]])


def _far(lists: Listed, best: Array) -> Array:
    shared = lists.count(best)
    return np.asarray((lists.sizes() - shared > 1) | (len(best) - shared > 1))


def _marginals(lists: Listed, weights: Array) -> Array:
    return np.bincount(lists.members, np.repeat(weights, lists.sizes()), lists.samples)


def _near_marginals(near: Neighbours, best: Array, n: int) -> tuple[Array, Array]:
    """The odds of each sample and of each count within the neighbourhood, the best list counting as 1."""
    odds = near.odds * near.stands_for
    samples = np.bincount(near.added + 1, odds, n + 1)[1:].astype(float)
    samples[best] = 1 + odds.sum() - np.bincount(near.dropped + 1, odds, n + 1)[1:][best]
    counts = np.bincount(len(best) + (near.added >= 0) - (near.dropped >= 0), odds, n + 2).astype(float)
    counts[len(best)] += 1
    return samples, counts
