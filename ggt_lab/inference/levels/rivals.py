"""The rivals of drawn lists, found by comparing draws.

Each sample that only one of two draws holds gives a rival, together with the samples that stand in for it in its pools.
Their weights add up to Σ p(1 − p) over the samples that matter: the Gini impurity. A positive in scope that no reading
points to is too rare to be drawn, so it is added to random anchors, at its exact chance. A weaker one is no doubt here:
a larger screen finds those more cheaply.
"""

from typing import TYPE_CHECKING

import numpy as np

from ggt_lab.base.arrays import Array, offsets
from ggt_lab.base.compiled import kernel, lean_kernel
from ggt_lab.inference.rivals import Rivals
from ggt_lab.pools.sets import Listed

if TYPE_CHECKING:
    from ggt_lab.inference.levels.posterior import LevelPosterior

RIVALS, FAINT_RIVALS, FAINT_ANCHORS = 1_500, 500, 32  # these only bound the work

ODDS, WEIGHT = 0.1, 22  # so a unit of impurity counts as 2.2 nats, and falls in proportion to BC²


def rivals_of(found: "LevelPosterior", shares: Array, with_faint: bool, rng: np.random.Generator) -> Rivals:
    chain, levels, by_sample = found.pooled, found.evidence.assay.levels, found.evidence.pools.by_sample
    draws, amounts, own, n = chain.draws, levels.amounts[chain.levels], np.flatnonzero(shares), chain.draws.samples
    matters = chain.backed & ((chain.levels < levels.in_scope) | draws.flags(found.suspects)) | draws.flags(found.best)
    matters &= ~draws.flags(np.append(found.evidence.past_cut_off, found.aside))
    pairs = np.stack([np.tile(rng.permutation(own), 2), rng.choice(own, 2 * len(own))], axis=1)
    lists = (draws.starts, draws.members, amounts, matters, by_sample.starts, by_sample.members, by_sample.samples)
    anchor, weights, changes = compare_draws(*lists, pairs, max(RIVALS, 30 * draws.transfers // len(draws)))

    samples, faint_levels, chances = _stratified(found.faint(found.draws) * with_faint, rng)
    anchor = np.append(anchor, rng.choice(rng.choice(own, FAINT_ANCHORS), len(samples)))
    used, anchor = np.unique(anchor, return_inverse=True)
    # Another target's positive hides about what a weaker one of this target would.
    others = (
        np.zeros(n)
        if found.rival_strengths is None
        else found.evidence.assay.amount(found.evidence.assay.hidden_by(found.rival_strengths))
    )
    masks, ends = np.flatnonzero(others), np.repeat(offsets(draws.sizes()[used])[1:], np.count_nonzero(others))
    anchors, held = draws.take(used), amounts[np.bincount(used, minlength=len(draws)).repeat(draws.sizes()) > 0]
    members = np.insert(anchors.members, ends, np.tile(masks, len(used)))
    sizes = np.append(np.bincount(changes[:, 0].astype(int)), np.ones(len(samples), int))
    return Rivals(
        *(
            Listed(n, offsets(anchors.sizes() + len(masks)), members),
            np.insert(held, ends, np.tile(others[masks], len(used))),
        ),
        *(anchor, Listed(n, offsets(sizes), np.append(changes[:, 1], samples).astype(np.int32))),
        np.append(changes[:, 2], levels.amounts[faint_levels]),
        *(np.append(np.full(len(weights), ODDS), chances), np.arange(len(anchor))),
        np.append(weights * WEIGHT, np.ones(len(samples))),
        *(np.ones(len(anchor), bool), np.zeros(len(anchor), int), np.ones(1)),
    )


def _stratified(chances: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Samples, levels and chances. Each sample's chance is split over a stratified draw of its levels."""
    totals = chances.sum(1)
    parts = np.where(totals > 0, 1 + (FAINT_RIVALS * totals / max(totals.sum(), 1e-300)).astype(int), 0)
    samples = np.repeat(np.arange(len(totals)), parts)
    part = np.arange(len(samples)) - np.repeat(np.cumsum(parts) - parts, parts)
    each = totals[samples] / parts[samples]
    levels = (chances.cumsum(1)[samples] < ((part + rng.random(len(samples))) * each)[:, None]).sum(1)
    return samples, np.minimum(levels, chances.shape[1] - 1), each


@kernel
def compare_draws(
    starts: Array,
    members: Array,
    amounts: Array,
    matters: Array,
    pool_starts: Array,
    pools: Array,
    pool_count: int,
    pairs: Array,
    most: int,
) -> tuple[Array, Array, Array]:
    """Each rival's anchor and weight, and rows of (rival, sample, amounts that it has more)."""
    anchors, weights, changes = [0][:0], [0.0][:0], [(0.0, 0.0, 0.0)][:0]
    holder, marked = np.full(len(pool_starts) - 1, -1), np.full(pool_count, -1)
    # The places in `members` of the samples that one draw alone holds, and −1 or 1 for anchor or rival.
    places, sides, group, keys = np.empty((4, len(holder)), np.int64)
    compared = mark = 0
    while compared < len(pairs) and len(anchors) < most:
        count, first = 0, len(anchors)
        for side in range(2):
            own, other = pairs[compared, side], pairs[compared, 1 - side]
            for at in range(starts[other], starts[other + 1]):
                holder[members[at]] = 2 * compared + side
            for at in range(starts[own], starts[own + 1]):
                if matters[at] and holder[members[at]] != 2 * compared + side:
                    places[count], sides[count], count = at, 2 * side - 1, count + 1
        for seed in range(count):
            mark += 1
            size, key = _group(seed, members, places[:count], sides, pool_starts, pools, marked, mark, group)
            same = 0
            while same < len(anchors) - first and keys[same] != key:
                same += 1
            if same == len(anchors) - first:
                for each in group[:size]:
                    at = places[each]
                    changes.append((float(len(anchors)), float(members[at]), sides[each] * amounts[at]))
                keys[same] = key
                anchors.append(pairs[compared, 0])
                weights.append(0.0)
            weights[first + same] += 0.5
        compared += 1
    table = np.empty((len(changes), 3))
    for row in range(len(changes)):
        table[row, 0], table[row, 1], table[row, 2] = changes[row]
    return np.array(anchors), np.array(weights) / compared, table


@lean_kernel
def _group(
    seed: int,
    members: Array,
    places: Array,
    sides: Array,
    pool_starts: Array,
    pools: Array,
    marked: Array,
    mark: int,
    group: Array,
) -> tuple[int, int]:
    """Two steps from the seed: the other draw's samples in its pools, then its own draw's in theirs.

    They are put into `group`. Returns how many they are, and a key that is equal for equal groups.
    """
    group[0], size, key = seed, 1, (places[seed] + 1) ** 3
    for side in (-sides[seed], sides[seed]):
        for each in group[:size]:
            sample = members[places[each]]
            for pool in pools[pool_starts[sample] : pool_starts[sample + 1]]:
                marked[pool] = mark
        for each in range(len(places)):
            sample = members[places[each]]
            own_pools = pools[pool_starts[sample] : pool_starts[sample + 1]]
            if sides[each] == side and each != seed and _any_marked(own_pools, marked, mark):
                group[size], size, key = each, size + 1, key + (places[each] + 1) ** 3
    return size, key


@lean_kernel
def _any_marked(pools: Array, marked: Array, mark: int) -> bool:
    for pool in pools:  # noqa: SIM110 (Numba compiles no generators)
        if marked[pool] == mark:
            return True
    return False
