"""Grow one pool, a sample at a time, by the worth of the rivals that its reading would rule out."""

import math
from typing import NamedTuple

import numpy as np

from ggt_lab.assay.levels import COARSE
from ggt_lab.base.arrays import Array
from ggt_lab.base.compiled import Index, inner_kernel, kernel, lean_kernel
from ggt_lab.inference.levels.state import column

REACH = 3  # a rival's count in a pool is followed this far from its anchor's
PASSES = 20
TOLERANCE = 0.002  # of a pool's worth for its price, within which the longer of two growths is kept


class SampleIndex(NamedTuple):
    """Sparse matrices by sample: the amount that each anchor gives it, and that each rival gives it more."""

    held_starts: Array
    held_anchors: Array
    held: Array
    change_starts: Array
    change_rivals: Array
    more: Array
    anchor: Array  # [rivals]
    target: Array  # [anchors]


class Power(NamedTuple):
    """The share of a rival's odds that a reading removes."""

    table: Array  # [targets, the anchor's count, REACH + the rival's more]; or by both contents' coarse columns,
    dilution: float  # where this is not 0


class Questions(NamedTuple):
    """Named as in `Rivals`."""

    question: Array
    weights: Array
    pool_weights: Array  # the same, but less for those that one pool settles many of
    case: Array
    shares: Array
    terms: Array  # [3, questions]: the sum of the odds at the last call, and the two logs of it


class Pool(NamedTuple):
    inside: Array  # bool [samples]
    held: Array  # [anchors]: the amount in the pool under each anchor
    more: Array  # [rivals]: how much more under each rival
    first: Array  # [anchors]: a linked list of its rivals that some member has changed, which ends at −1
    after: Array  # [rivals]: the next in that list, or −2 outside it
    own: Array  # [anchors]: scratch, 0 between calls


@kernel
def transposed(samples: int, starts: Array, members: Array, amounts: Array) -> tuple[Array, Array, Array]:
    """By sample: where its entries start, their lists, and their amounts."""
    ends, owners, own = np.zeros(samples + 2, np.int64), np.empty(len(members), np.int32), np.empty(len(members))
    for sample in members:
        ends[sample + 2] += 1
    for sample in range(samples):
        ends[sample + 2] += ends[sample + 1]
    for owner in range(len(starts) - 1):
        for at in range(starts[owner], starts[owner + 1]):
            place = ends[members[at] + 1]
            owners[place], own[place], ends[members[at] + 1] = owner, amounts[at], place + 1
    return ends[:-1], owners, own


@kernel
def lessen(asked: Questions, enough: float, removed: Array, odds: Array, worth: Array, doubts: Array) -> float:
    """Take a reading's share from the rivals' `odds`, and set their `worth` and each case's `doubts` anew.

    Returns how far the questions' odds, from even ones down, still lie above `enough`, in logs.
    """
    sums, terms, unsure = np.zeros(len(asked.weights)), asked.terms, 0.0
    for rival in range(len(odds)):
        odds[rival] *= 1 - removed[rival]
        sums[np.uint32(asked.question[rival])] += odds[rival]
    for at in range(len(doubts)):
        doubts[at] = 0.0
    for question in range(len(sums)):
        total, case = sums[question], np.uint32(asked.case[question])
        if total != terms[0, question]:
            terms[0, question], terms[1, question] = total, math.log1p(total)
            terms[2, question] = math.log1p(min(total, 1) / enough)
        doubts[case] += asked.weights[question] * terms[1, question] / asked.shares[case]
        unsure += asked.pool_weights[question] * terms[2, question]
        sums[question] = asked.weights[question] / (1 + total)
    for rival in range(len(odds)):
        worth[rival] = odds[rival] * sums[np.uint32(asked.question[rival])]
    return unsure


@lean_kernel
def _power(power: Power, target: int, held: float, more: float) -> float:
    if power.dilution == 0:
        first, second = int(held), min(max(int(more), -REACH), REACH) + REACH
    else:
        first, second = column(held * power.dilution) // COARSE, column((held + more) * power.dilution) // COARSE
    share: float = power.table[np.uint32(target), np.uint32(first), np.uint32(second)]
    return share


@lean_kernel
def _gain(index: SampleIndex, pool: Pool, worth: Array, power: Power, sample: Index) -> float:
    """What putting a sample in, or taking it out, adds: by masking the rivals in the pool, and through its own."""
    by, gain = -1 if pool.inside[sample] else 1, 0.0
    holders = range(index.held_starts[sample], index.held_starts[sample + 1])
    for at in holders:
        anchor = np.uint32(index.held_anchors[at])
        target, rival, held = index.target[anchor], pool.first[anchor], pool.held[anchor] + pool.own[anchor]
        own = by * index.held[at]
        pool.own[anchor] += own
        while rival >= 0:
            more = pool.more[np.uint32(rival)]
            gain += worth[np.uint32(rival)] * (
                _power(power, target, held + own, more) - _power(power, target, held, more)
            )
            rival = pool.after[np.uint32(rival)]
    for at in range(np.uint64(index.change_starts[sample]), np.uint64(index.change_starts[sample + 1])):
        changed = np.uint32(index.change_rivals[at])
        anchor = np.uint32(index.anchor[changed])
        target, held, more = index.target[anchor], pool.held[anchor] + pool.own[anchor], pool.more[changed]
        before = _power(power, target, held, more) if more else 0.0
        gain += worth[changed] * (_power(power, target, held, more + by * index.more[at]) - before)
    for at in holders:
        pool.own[np.uint32(index.held_anchors[at])] = 0.0
    return gain


@lean_kernel
def _toggle(index: SampleIndex, pool: Pool, sample: Index) -> int:
    by = -1 if pool.inside[sample] else 1
    pool.inside[sample] = by > 0
    for at in range(index.held_starts[sample], index.held_starts[sample + 1]):
        pool.held[index.held_anchors[at]] += by * index.held[at]
    for at in range(np.uint64(index.change_starts[sample]), np.uint64(index.change_starts[sample + 1])):
        rival = np.uint32(index.change_rivals[at])
        pool.more[rival] += by * index.more[at]
        if pool.after[rival] == -2:
            pool.after[rival], pool.first[index.anchor[rival]] = pool.first[index.anchor[rival]], rival
    return by


@inner_kernel
def _empty(index: SampleIndex) -> Pool:
    n, anchors, rivals = len(index.held_starts) - 1, len(index.target), len(index.anchor)
    links = np.full(anchors, -1, np.int32), np.full(rivals, -2, np.int32)
    return Pool(np.zeros(n, np.bool_), np.zeros(anchors), np.zeros(rivals), *links, np.zeros(anchors))


@kernel
def removal(index: SampleIndex, worth: Array, power: Power, members: Array) -> tuple[float, Array]:
    """The worth that this pool's reading removes, and [rivals] the share of each one's odds."""
    pool, value, removed = _empty(index), 0.0, np.zeros(len(worth))
    for sample in members:
        _toggle(index, pool, sample)
    for anchor in range(len(pool.first)):
        rival = pool.first[anchor]
        while rival >= 0:
            removed[rival] = _power(power, index.target[anchor], pool.held[anchor], pool.more[rival])
            value += worth[rival] * removed[rival]
            rival = pool.after[rival]
    return value, removed


@kernel
def pruned(index: SampleIndex, worth: Array, power: Power, moves: Array, prices: Array) -> Array:
    """The members, ascending, after as many of the moves as give the most worth for the price, which is by size."""
    pool, value, best, kept = _empty(index), 0.0, -np.inf, 0
    for at in range(len(moves)):
        value += _gain(index, pool, worth, power, moves[at])
        _toggle(index, pool, moves[at])
        ratio = value / prices[min(at + 1, len(prices) - 1)]
        best = max(best, ratio)
        if ratio >= best - TOLERANCE * abs(best):
            kept = at + 1
    for sample in moves[kept:]:
        pool.inside[sample] ^= True
    members, size = np.empty(kept + 1, np.int64), 0
    for sample in range(len(pool.inside)):
        members[size] = sample
        size += pool.inside[sample]
    return members[:size]


@kernel
def grow(index: SampleIndex, worth: Array, power: Power, seed: Array, order: Array, cap: int, is_lazy: bool) -> Array:
    """The samples that go in or out, in turn, starting with `seed`. Only those in `order` may.

    This is threshold greedy selection: each pass takes those that still gain half as much as the best. Where gains only
    fall as a pool fills, it `is_lazy`, and weighs a sample again only when its old gain would do.
    """
    pool, gains = _empty(index), np.zeros(len(index.held_starts) - 1)
    moves, made, size, total = np.empty(3 * len(gains), np.int64), 0, 0, 0.0
    for sample in seed:
        size += _toggle(index, pool, sample)
        moves[made], made = sample, made + 1
    for attempt in range(PASSES):
        top = 0.0
        for sample in order:
            if size < cap or pool.inside[sample]:
                if not attempt or not is_lazy or pool.inside[sample]:
                    gains[sample] = _gain(index, pool, worth, power, sample)
                top = max(top, gains[sample])
        if top <= 1e-3 * total / len(gains) + 1e-15:  # a transfer that adds next to nothing is not worth its liquid
            break
        for bar in (0.999 * top, 0.8 * top, 0.5 * top):
            for sample in order:
                if gains[sample] >= bar and (size < cap or pool.inside[sample]) and made < len(moves):
                    gains[sample] = _gain(index, pool, worth, power, sample)
                    if gains[sample] >= bar:
                        total, size = total + gains[sample], size + _toggle(index, pool, sample)
                        gains[sample], moves[made], made = 0.0, sample, made + 1
    return moves[:made]
