"""Choose pools, one after another, by how much of the posterior's doubt each is expected to remove.

The posterior's `rivals` give the doubt as D = Σ over questions q of w_q · log(1 + Σ of the odds o_r of q's rivals). A
pool's reading is taken to multiply o_r by BC², the squared Bhattacharyya coefficient of its distributions under the
rival and under its anchor: given the anchor, BC is the mean of the root of the likelihood ratio. That one formula knows
of thresholds, of masking by a strong member and of dilution, since each makes the two distributions alike. To first
order, the pool then removes Σ over r of o_r · ∂D/∂o_r · (1 − BC²). That is its *worth*, which `growth` climbs by greedy
forward selection. The odds are then multiplied, and the next pool is chosen.

A greedy search overfits the draws that it is given, and so overfills a pool. So there is a hold-out set: the samples
are selected on one half of the draws, and the selection is stopped early where worth for price peaks on the other
half. The halves change places after each pool.
"""

from collections.abc import Iterator, Sequence
from functools import cache, lru_cache, partial

import numpy as np

from ggt_lab.assay.base import BaseAssay
from ggt_lab.assay.levels import COARSE, column_means
from ggt_lab.base.arrays import Array, offsets
from ggt_lab.inference.posterior import Posterior
from ggt_lab.inference.rivals import Rivals
from ggt_lab.planning.cost_to_go import CostToGo, Doubt
from ggt_lab.planning.growth import REACH, Power, Questions, SampleIndex, grow, lessen, pruned, removal, transposed
from ggt_lab.planning.tuning import TUNING
from ggt_lab.pools.sets import Listed

STRETCHES = 8  # of the draws, which go to the two halves in turn, since neighbouring draws are alike
# Between the sizes that are tried, where a pool's size matters. A graded reading's worth changes slowly with it.
SIZE_STEP, GRADED_SIZE_STEP = 1.4, 1.9
MOST_REMOVED = 0.98  # the anchors are a sample, and may have missed a positive that masks the reading


class _Half:
    """All targets' rivals from half of the draws, as the pools chosen so far are expected to leave them."""

    def __init__(self, parts: list[Rivals], enough: float) -> None:
        def joined(name: str, numbered_by: str | None = None) -> Array:
            each = [getattr(part, name) for part in parts]
            if numbered_by and len(parts) > 1:
                each = [*map(np.add, each, offsets([len(getattr(part, numbered_by)) for part in parts]).tolist())]
            return np.concatenate(each)

        def by_sample(name: str, amounts: str) -> tuple[Array, Array, Array]:
            each = [getattr(part, name) for part in parts]
            lists = Listed.joined(each[0].samples, each) if len(each) > 1 else each[0]
            return transposed(lists.samples, lists.starts, lists.members, joined(amounts))

        target, self.targets = (
            np.repeat(np.arange(len(parts)), [len(getattr(part, name)) for part in parts])
            for name in ("anchors", "shares")
        )
        self.index = SampleIndex(
            *by_sample("anchors", "held"),
            *by_sample("changes", "more"),
            joined("anchor", "anchors").astype(np.int32),
            target,
        )
        self.odds, self.question, self.case = joined("odds"), joined("question", "weights"), joined("case", "shares")
        self.weights, self.shares = joined("weights"), joined("shares")
        self._of_a_pool = self.weights * np.where(joined("is_shared"), TUNING.shared, 1)
        self._enough = enough
        self.worth, self.doubts = np.empty(len(self.odds)), np.empty(len(self.shares))
        self._terms = np.full((3, len(self.weights)), -1.0)
        self.test(np.zeros(len(self.odds)))

    def test(self, removed: Array) -> None:
        """`unsure` is then that of `Doubt`."""
        questions = Questions(self.question, self.weights, self._of_a_pool, self.case, self.shares, self._terms)
        self.unsure = lessen(questions, self._enough, removed, self.odds, self.worth, self.doubts)


def _halves(posterior: Posterior, with_faint: bool, rng: np.random.Generator) -> list[Rivals]:
    """They share only the lists that were drawn often."""
    weights = posterior.draws.weights
    stretch, often = np.arange(len(weights)) * STRETCHES // len(weights) % 2, (weights > 2) | (len(weights) < STRETCHES)
    return [posterior.rivals(np.where(often, weights / 2, weights * (stretch == at)), with_faint, rng) for at in (0, 1)]


def choose_pools(
    targets: list[Posterior],
    with_faint: bool,
    uses_left: Array,
    largest: int,
    to_go: CostToGo,
    rng: np.random.Generator,
) -> Iterator[tuple[Array, Doubt]]:
    """An empty pool, then the chosen ones while any would tell something, each with the doubt expected after it."""
    halves = [_halves(own, with_faint, rng) for own in targets]
    training, held_out = both = [_Half(list(parts), to_go.enough) for parts in zip(*halves, strict=True)]
    shares, owners = np.append(training.shares, held_out.shares) / 2, np.append(training.targets, held_out.targets)
    most = max(int(half.anchors.sizes().max(initial=0)) for own in halves for half in own) + 1
    assays, prices = tuple(own.evidence.assay for own in targets), to_go.prices
    by_size = any(assay.depends_on_size for assay in assays)
    size_step = GRADED_SIZE_STEP if assays[0].is_graded else SIZE_STEP
    helpers = cache(lambda cap: [_helpers(own, cap) for own in targets])
    power_at = cache(partial(_power, assays, most))  # which spares hashing the assays
    uses_left, idle, price_by_size = uses_left.copy(), 0, prices.pool + prices.transfer * np.arange(largest + 1.0)

    def candidate(seed: Array, order: Array, cap: int) -> tuple[float, Array, Sequence[Array]]:
        power = power_at(cap)
        moves = grow(training.index, training.worth, power, seed, order, cap, not any(helpers(cap)))
        if not len(moves):
            return 0.0, moves, []
        members = pruned(held_out.index, held_out.worth, power, moves, price_by_size[: cap + 1])
        own = power_at(max(len(members), 1)) if by_size else power
        values, removed = zip(
            *(removal(half.index, half.worth, own, members) for half in (training, held_out)), strict=True
        )
        return sum(values) * prices.pool / prices.of_pool(len(members)), members, removed

    def best_pool() -> tuple[float, Array, Sequence[Array]]:
        order, cap = (uses_left > 0).nonzero()[0], 1 if by_size else largest
        rng.shuffle(order)
        best: tuple[float, Array, Sequence[Array]] = (0.0, order[:0], [])
        while True:
            seeds = [
                _seed(own, uses_left, min(count, cap - 1), cap, rng)
                for own, count in zip(targets, helpers(cap), strict=True)
                if min(count, cap - 1)
            ]
            found = max((candidate(seed, order, cap) for seed in (order[:0], *seeds)), key=lambda found: found[0])
            best = max(best, found, key=lambda found: found[0])
            if cap >= largest or (
                not any(helpers(largest)) and (found[0] < 0.7 * best[0] or 0 < 2 * len(found[1]) < cap)
            ):
                return best
            cap = min(max(round(cap * size_step), cap + 1), largest)

    def left() -> Doubt:
        doubts = np.concatenate([half.doubts for half in both])
        return Doubt(doubts, shares, owners, (training.unsure + held_out.unsure) / 2)

    yield uses_left[:0], left()
    while idle < 2:
        value, members, removed = best_pool()
        idle = idle + 1 if value <= 1e-6 * float(training.doubts @ training.shares) else 0
        if not idle:
            training.test(removed[0])
            held_out.test(removed[1])
            uses_left[members] -= 1
            yield members, left()
        training, held_out = held_out, training


@lru_cache(maxsize=512)
def _power(assays: tuple[BaseAssay, ...], most: int, size: int) -> Power:
    is_graded = assays[0].is_graded
    if is_graded:
        second = column_means()[::COARSE] * size
        first = second[:, None]
    else:
        first = np.arange(most + 1)[:, None]
        second = np.maximum(first + np.arange(-REACH, REACH + 1), 0)
    table = np.array([1 - assay.overlap(first, second, size, 0.5) for assay in assays]).clip(0, MOST_REMOVED)
    return Power(table, is_graded / size)


def _helpers(target: Posterior, size: int) -> int:
    """How many positives a pool should hold, for one more to show best."""
    held, assay = np.arange(max(round(float(target.probabilities.sum())), 1) + 1), target.evidence.assay
    return (
        0
        if assay.is_graded
        else int(np.argmin(assay.overlap(held, held + 1, size, 0.5).clip(1 - MOST_REMOVED).round(9)))
    )


def _seed(target: Posterior, uses_left: Array, wanted: int, cap: int, rng: np.random.Generator) -> Array:
    """Below a threshold no single sample helps. So a pool may start with `wanted` positives, on average."""
    chances = target.probabilities
    order = np.argsort(rng.exponential(size=len(chances)) * (1.02 - chances) / (chances + 1e-12))
    order = order[uses_left[order] > 0]
    return order[: min(int(np.searchsorted(np.cumsum(chances[order]), wanted - 0.2)) + 1, cap)]
