"""The rivals of drawn lists: their neighbours, at exact odds, and other drawn lists."""

from typing import TYPE_CHECKING

import numpy as np

from ggt_lab.base.arrays import Array, offsets
from ggt_lab.base.compiled import kernel
from ggt_lab.inference.counts.neighbours import Neighbours, neighbours
from ggt_lab.inference.posterior import Draws
from ggt_lab.inference.rivals import FAINT, OPEN, Rivals
from ggt_lab.pools.sets import Listed

if TYPE_CHECKING:
    from ggt_lab.inference.counts.posterior import CountPosterior

ANCHORS, RIVALS, RIVALS_PER_SAMPLE, DISTANT_RIVALS = 160, 1_500, 4, 400  # these only bound the work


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
    moves = np.stack([near.added, near.dropped], axis=1)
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
    sums = [np.cumsum(own) for own in (weights, chances)]
    anchor, rival = (own[:-1].searchsorted(rng.random(DISTANT_RIVALS) * own[-1], "right") for own in sums)
    pairs, times = np.unique(anchor * len(shares) + rival, return_counts=True)
    tries, (anchor, rival) = np.bincount(anchor, minlength=len(weights)), np.divmod(pairs, len(shares))
    counts = np.ones(anchors.samples, bool)
    counts[posterior.aside] = False
    lists = anchors.starts, anchors.members, seen.lists.starts, seen.lists.members
    kept, starts, changes, more = differences(*lists, anchor, rival, counts)
    odds = times * shares[rival] / (chances[rival] * tries[anchor]) / np.maximum(weights[anchor], 0.2)
    return anchor[kept], Listed(anchors.samples, starts, changes), more, odds[kept]


@kernel
def differences(
    starts: Array, members: Array, rival_starts: Array, rivals: Array, anchor: Array, rival: Array, counts: Array
) -> tuple[Array, Array, Array, Array]:
    """The pairs that are more than one move apart, and differ in a sample that `counts`.

    Returns their flags, and as lists the samples that they differ in, with 1 for the rival's and −1 for the anchor's.
    """
    room = 0
    for pair in range(len(anchor)):
        room += (
            starts[anchor[pair] + 1] - starts[anchor[pair]] + rival_starts[rival[pair] + 1] - rival_starts[rival[pair]]
        )
    kept, ends, count = np.zeros(len(anchor), np.bool_), np.zeros(len(anchor) + 1, np.int64), 0
    changes, more, side = np.empty(room, np.int32), np.empty(room), np.zeros(len(counts), np.int64)
    for pair in range(len(anchor)):
        own = members[starts[anchor[pair]] : starts[anchor[pair] + 1]]
        other = rivals[rival_starts[rival[pair]] : rival_starts[rival[pair] + 1]]
        for sample in own:
            side[sample] -= 1
        for sample in other:
            side[sample] += 1
        end, added, matters = ends[count], 0, False
        for each in (other, own):
            for sample in each:
                if side[sample]:
                    changes[end], more[end], end = sample, side[sample], end + 1
                    added, matters, side[sample] = added + (side[sample] > 0), matters or counts[sample], 0
        kept[pair] = matters and max(added, end - ends[count] - added) > 1
        if kept[pair]:
            ends[count + 1], count = end, count + 1
    return kept, ends[: count + 1], changes[: ends[count]], more[: ends[count]]
