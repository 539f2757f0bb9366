"""The posterior's doubt, as pairs of lists that the next pools should tell apart.

An *anchor* is a list drawn from the posterior. Each of its *rivals* differs from it in a few samples, and has
some odds against it. Rivals that exclude each other, such as all that could replace one member, form a
*question*. The doubt is Σ weight · log(1 + odds) over the questions: an entropy, in nats, taken one question
at a time. Unlike an entropy over whole draws, it does not run out after log₂(draws) pools.
"""

from dataclasses import dataclass

import numpy as np

from ggt_lab.base.arrays import Array, offsets
from ggt_lab.decoders.neighbours import neighbours
from ggt_lab.decoders.posterior import Posterior
from ggt_lab.pools.sets import Listed

ANCHORS = 400
STRETCHES = 8
RIVALS = 8_000  # at least; more for many samples
DISTANT_RIVALS = 400


@dataclass(frozen=True, eq=False)
class Doubts:
    anchors: Listed
    anchor: Array  # [rivals]
    added: Listed  # for each rival, the samples it has and its anchor has not
    dropped: Listed  # and the other way round
    odds: Array  # [rivals]
    question: Array  # [rivals]
    weights: Array  # [questions]

    def weigh(self, odds: Array) -> tuple[float, Array]:
        """The doubt under these odds, and what ruling out each rival is worth."""
        sums = np.bincount(self.question, odds, len(self.weights))
        return float(self.weights @ np.log1p(sums)), odds * (self.weights / (1 + sums))[self.question]


def find_doubts(posterior: Posterior, rng: np.random.Generator) -> list[Doubts]:
    """The doubt twice over, from halves of the draws that share only the lists that were drawn often."""
    draws = posterior.draws.draws
    # Neighbouring draws are alike, so whole stretches go to one half.
    stretch = np.arange(len(draws)) * STRETCHES // len(draws) % 2
    often = (draws > 2) | (len(draws) < STRETCHES)
    return [_doubts(posterior, np.where(often, draws / 2, draws * (stretch == half)), rng) for half in (0, 1)]


def _doubts(posterior: Posterior, shares: Array, rng: np.random.Generator) -> Doubts:
    draws, n = posterior.draws, len(posterior.probabilities)
    shares = shares / shares.sum()
    picks = np.searchsorted(np.cumsum(shares), (np.arange(ANCHORS) + rng.random()) / ANCHORS)
    weights = np.bincount(np.minimum(picks, len(shares) - 1), minlength=len(shares)) / ANCHORS
    anchors, weights = draws.lists.select(weights > 0), weights[weights > 0]

    near = neighbours(posterior.target, anchors, weights * max(RIVALS, 12 * n), rng)
    # Any number of samples can be added at once, so each addition is a question of its own.
    is_addition = near.dropped < 0
    slot = near.anchor.astype(np.int64) * (n + 1) + near.dropped
    opens = is_addition | (np.diff(slot, prepend=-2) != 0)
    near_weights = (weights[near.anchor] * np.where(is_addition, near.stands_for, 1))[opens]
    near_odds = near.odds * np.where(is_addition, 1, near.stands_for)

    anchor, added, dropped, odds = _distant(posterior, anchors, weights, rng)
    return Doubts(
        anchors,
        np.concatenate([near.anchor, anchor]).astype(np.int32),
        Listed.joined(n, [_single(near.added, n), added]),
        Listed.joined(n, [_single(near.dropped, n), dropped]),
        np.concatenate([near_odds, odds]),
        np.concatenate([np.cumsum(opens) - 1, len(near_weights) + anchor]),
        np.concatenate([near_weights, weights]),
    )


def _single(samples: Array, n: int) -> Listed:
    return Listed(n, offsets(samples >= 0), samples[samples >= 0])


def _distant(
    posterior: Posterior, anchors: Listed, weights: Array, rng: np.random.Generator
) -> tuple[Array, Listed, Listed, Array]:
    """Rivals more than one move away, such as two samples in place of two others."""
    seen, n = posterior.seen, anchors.samples
    shares = seen.draws / seen.draws.sum()
    # The square root reaches rare rivals; their odds make up for it.
    chances = np.sqrt(shares) / np.sqrt(shares).sum()
    anchor = rng.choice(len(weights), DISTANT_RIVALS, p=weights)
    rival = rng.choice(len(shares), DISTANT_RIVALS, p=chances)
    pairs, times = np.unique(np.stack([anchor, rival], axis=1), axis=0, return_counts=True)
    tries = np.bincount(anchor, minlength=len(weights))
    kept, added, dropped = [], [], []
    for at, (a, r) in enumerate(pairs.tolist()):
        own, other = set(anchors[a].tolist()), set(seen.lists[r].tolist())
        if len(other - own) > 1 or len(own - other) > 1:
            kept.append(at)
            added.append(sorted(other - own))
            dropped.append(sorted(own - other))
    anchor, rival = pairs[kept].T
    odds = times[kept] * shares[rival] / (chances[rival] * tries[anchor]) / np.maximum(weights[anchor], 0.2)
    return anchor, Listed.of(n, added), Listed.of(n, dropped), odds


def together(parts: list[Doubts]) -> Doubts:
    """Several targets' doubts, which add up."""
    if len(parts) == 1:
        return parts[0]
    n = parts[0].anchors.samples
    anchors, questions = (offsets([len(getattr(part, name)) for part in parts]) for name in ("anchors", "weights"))
    return Doubts(
        Listed.joined(n, [part.anchors for part in parts]),
        np.concatenate([part.anchor + anchors[at] for at, part in enumerate(parts)]).astype(np.int32),
        Listed.joined(n, [part.added for part in parts]),
        Listed.joined(n, [part.dropped for part in parts]),
        np.concatenate([part.odds for part in parts]),
        np.concatenate([part.question + questions[at] for at, part in enumerate(parts)]),
        np.concatenate([part.weights for part in parts]),
    )
