"""The lists one move away from a given list, with their exact odds against it."""

from typing import NamedTuple

import numpy as np

from ggt_lab.base.arrays import Array
from ggt_lab.base.compiled import kernel
from ggt_lab.inference.counts.state import Density, become, fill, free, offer, start
from ggt_lab.inference.posterior import Draws
from ggt_lab.pools.kernels import stream, uniform
from ggt_lab.pools.sets import Listed


class Neighbours(NamedTuple):
    anchor: Array  # which of the given lists
    dropped: Array  # the sample that leaves it, or -1
    added: Array  # the sample that joins it, or -1
    odds: Array  # the neighbour's posterior over the anchor's
    stands_for: Array  # 1, or more where it was kept on behalf of several unlikely ones


def neighbours(density: Density, anchors: Listed, budgets: Array, seed: int) -> Neighbours:
    """About `budgets[a]` neighbours of each anchor: the likely ones all, and a fair sample of the rest."""
    slots = anchors.sizes() + 1
    room = int(np.minimum(budgets + 4 * slots, slots * (anchors.samples + 1)).sum())
    ids, values = np.empty((3, room), np.int32), np.empty((2, room))
    kept = _list(density, anchors.starts, anchors.members, budgets.astype(float), ids, values, seed)
    return Neighbours(*ids[:, :kept], *values[:, :kept])


def rival_odds(density: Density, members: Array, seed: int) -> float:
    """The odds of all the lists one move away, together, against this one."""
    near = neighbours(density, Listed.of(len(density.by_sample), [members]), np.array([200]), seed)
    return float(near.odds @ near.stands_for)


@kernel
def _list(density: Density, starts: Array, members: Array, budgets: Array, ids: Array, values: Array, seed: int) -> int:
    n, kept, rng, state = len(density.by_sample), 0, stream(seed), start(density, members[:0], 0.0)
    for anchor in range(len(budgets)):
        become(density, state, members[starts[anchor] : starts[anchor + 1]])
        size = state.size[0]
        for slot in range(size + 1):
            # Half of the budget goes to additions, which every sample can make.
            budget = budgets[anchor] / (2 if slot == size else 2 * size) + 2
            was = free(density, state, slot)
            none, total = offer(density, state, was, 0.0)
            own = state.odds[was] if was >= 0 else none
            step = (total - own) / budget if budget < n else 0.0
            own = max(own, 1e-17)
            if was >= 0 and none > 1e-15 * own:
                ids[0, kept], ids[1, kept], ids[2, kept] = anchor, was, -1
                values[0, kept], values[1, kept] = none / own, 1.0
                kept += 1
            due = uniform(rng) * step
            for sample in range(n):
                odds = state.odds[sample]
                due -= min(odds, step) if sample != was else 0.0
                if due <= 0 and sample != was and odds > 1e-15 * own and kept < ids.shape[1] - 1:
                    due += step
                    ids[0, kept], ids[1, kept], ids[2, kept] = anchor, was, sample
                    values[0, kept], values[1, kept] = odds / own, max(step / odds, 1.0)
                    kept += 1
            fill(density, state, slot, was)
    return kept


def faint_additions(density: Density, anchors: Draws, below: float) -> Array:
    """[samples]: the mean odds of adding each to an anchor, where those are under `below`."""
    return _faint(density, anchors.lists.starts, anchors.lists.members, anchors.weights, below)


@kernel
def _faint(density: Density, starts: Array, members: Array, weights: Array, below: float) -> Array:
    chances, state = np.zeros(len(density.by_sample)), start(density, members[:0], 0.0)
    for anchor in range(len(weights)):
        become(density, state, members[starts[anchor] : starts[anchor + 1]])
        none = max(offer(density, state, -1, 0.0)[0], 1e-300)
        for sample in range(len(chances)):
            odds = state.odds[sample] / none
            chances[sample] += weights[anchor] * odds if odds < below else 0.0
    return chances


def joining_chances(density: Density, anchors: Draws) -> Array:
    """[samples]: each one's chance of being positive, for chances far too small to show in the draws.

    Each anchor gives bases B: itself, and itself less one member. With o_i the odds of B + i against B, sample i gets
    o_i / (1 + Σ o) from each base. A base turns up with chance P(B) · (1 + Σ o), so the mean is Σ P(B + i), without
    bias. This is Rao-Blackwellisation, with the balance heuristic of multiple importance sampling.
    """
    return _joining(density, anchors.lists.starts, anchors.lists.members, anchors.weights)


@kernel
def _joining(density: Density, starts: Array, members: Array, weights: Array) -> Array:
    chances, state = np.zeros(len(density.by_sample)), start(density, members[:0], 0.0)
    for anchor in range(len(weights)):
        become(density, state, members[starts[anchor] : starts[anchor + 1]])
        for slot in range(state.size[0] + 1):
            was = free(density, state, slot)
            share = weights[anchor] / offer(density, state, was, 0.0)[1]
            for sample in range(len(chances)):
                chances[sample] += share * state.odds[sample]
            fill(density, state, slot, was)
    return chances
