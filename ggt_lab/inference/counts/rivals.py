"""The rivals of drawn lists: their neighbours, at exact odds, and other drawn lists."""

from typing import TYPE_CHECKING

import numpy as np

from ggt_lab.base.arrays import Array, offsets
from ggt_lab.inference.counts.neighbours import Neighbours, neighbours
from ggt_lab.inference.posterior import Draws
from ggt_lab.inference.rivals import FAINT, OPEN, Rivals
from ggt_lab.pools.sets import Listed

if TYPE_CHECKING:
    from ggt_lab.inference.counts.posterior import CountPosterior

ANCHORS, RIVALS, RIVALS_PER_SAMPLE, DISTANT_RIVALS = 160, 3_000, 8, 400  # these only bound the work


def rivals_of(posterior: "CountPosterior", shares: Array, with_faint: bool, rng: np.random.Generator) -> Rivals:
    n = len(posterior.probabilities)
    anchors, weights, _ = Draws(posterior.draws.lists, shares).thinned(ANCHORS, rng)
    near = neighbours(
        posterior.density, anchors, weights * max(RIVALS, RIVALS_PER_SAMPLE * n), int(rng.integers(2**63))
    )
    kept = with_faint | (near.dropped >= 0) | (near.odds >= FAINT) | (posterior.probabilities[near.added] >= OPEN)
    if len(posterior.aside):
        kept &= np.isin((near.added, near.dropped), [-1, *posterior.aside], invert=True).any(0)
    near = Neighbours(*(column[kept] for column in near))
    # Any number of samples can be added at once, so each addition is a question of its own.
    is_addition = near.dropped < 0
    opens = is_addition | (np.diff(near.anchor.astype(np.int64) * (n + 1) + near.dropped, prepend=-2) != 0)
    near_weights = (weights[near.anchor] * np.where(is_addition, near.stands_for, 1))[opens]
    moves = np.c_[near.added, near.dropped]
    anchor, changes, more, odds = _distant(posterior, anchors, weights, rng)
    return Rivals(
        *(anchors, np.ones(anchors.transfers), np.concatenate([near.anchor, anchor])),
        Listed.joined(n, [Listed(n, offsets(1 * (near.added >= 0) + ~is_addition), moves[moves >= 0]), changes]),
        np.append(np.tile([1.0, -1.0], len(moves))[moves.ravel() >= 0], more),
        np.concatenate([near.odds * np.where(is_addition, 1, near.stands_for), odds]),
        np.concatenate([np.cumsum(opens) - 1, len(near_weights) + anchor]),
        np.concatenate([near_weights, weights]),
        np.append(is_addition[opens], np.ones(len(weights), bool)),
        np.concatenate([near.anchor[opens], np.arange(len(weights))]),
        weights,
    )


def _distant(
    posterior: "CountPosterior", anchors: Listed, weights: Array, rng: np.random.Generator
) -> tuple[Array, Listed, Array, Array]:
    """Rivals more than one move away, such as two samples in place of two others."""
    seen = posterior.seen
    shares = seen.draws / seen.draws.sum()
    # The square root reaches rare rivals; their odds make up for it.
    chances = np.sqrt(shares) / np.sqrt(shares).sum()
    anchor = rng.choice(len(weights), DISTANT_RIVALS, p=weights)
    rival = rng.choice(len(shares), DISTANT_RIVALS, p=chances)
    pairs, times = np.unique(anchor * len(shares) + rival, return_counts=True)
    tries, (anchor, rival) = np.bincount(anchor, minlength=len(weights)), np.divmod(pairs, len(shares))
    own, other = anchors.take(anchor), seen.lists.take(rival)
    added, dropped = other.minus(own), own.minus(other)
    kept = (added.sizes() > 1) | (dropped.sizes() > 1)
    if len(posterior.aside):
        kept &= added.count(posterior.aside) + dropped.count(posterior.aside) < added.sizes() + dropped.sizes()
    odds = times * shares[rival] / (chances[rival] * tries[anchor]) / np.maximum(weights[anchor], 0.2)
    added, dropped = added.select(kept), dropped.select(kept)
    order = np.argsort(np.concatenate([np.repeat(np.arange(len(own)), own.sizes()) for own in (added, dropped)]))
    changes = Listed(own.samples, added.starts + dropped.starts, np.append(added.members, dropped.members)[order])
    return anchor[kept], changes, np.where(order < added.transfers, 1.0, -1.0), odds[kept]
