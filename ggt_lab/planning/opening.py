"""The shape of a counting assay's screen that `refine` follows: the one with the least expected cost for the whole job.

Each shape is tried on simulated positives. The lists one move from the planted one then show the doubt and the faint
chances that such a screen leaves, and `CostToGo` prices those. The seeds belong to the problem, not to the campaign.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import pdtrik

from ggt_lab.assay.base import BaseAssay
from ggt_lab.base.arrays import Array
from ggt_lab.base.seeds import generator
from ggt_lab.bench.bench import Bench
from ggt_lab.bench.samples import Samples
from ggt_lab.inference.counts.neighbours import faint_additions, neighbours
from ggt_lab.inference.counts.state import Density, make_density
from ggt_lab.inference.evidence import Evidence
from ggt_lab.inference.posterior import Draws
from ggt_lab.inference.prior import make_prior
from ggt_lab.inference.rivals import FAINT
from ggt_lab.planning.clearing import Clearing
from ggt_lab.planning.cost_to_go import CostToGo, Doubt
from ggt_lab.planning.lanes import cheapest_design
from ggt_lab.planning.prices import Prices
from ggt_lab.planning.sizing import pool_size
from ggt_lab.planning.tuning import TUNING
from ggt_lab.pools.designs import balanced
from ggt_lab.pools.sets import Listed
from ggt_lab.pools.simulating import trial_readings
from ggt_lab.protocol.labs import FilesLab
from ggt_lab.protocol.models import Pipette
from ggt_lab.theory.information import hypergeometric, log2_lists, pool_bits

POSITIVES_TRIED = 240  # in all the trials of one shape
MOST_SAMPLES = 2_000  # a larger problem is tried at this size, with the same prevalence and a share of the error
SIZE_STEP, USES_STEP = 1.3, 1.2
RARE = 0.06  # the share of such pools, below which finding one is most of the job


class ScreenProblem(NamedTuple):
    assay: BaseAssay
    samples: int
    positives: int
    count_known: bool
    error: float
    largest: int
    most_uses: int
    most_pools: int
    prices: Prices
    smallest: int = 1  # the least pool that the samples have the liquid to bring up to `min_pool`
    pipette: Pipette | None = None  # with several channels; the shapes are tried on full racks
    pools_on_a_plate: int = 96


class Shape(NamedTuple):
    uses: int
    size: int


@lru_cache(maxsize=256)
def cheapest_shape(problem: ScreenProblem, size: int | None = None) -> Shape:
    """A descent through the uses, each at its own best size, from a likely start. Testing alone is tried too."""
    problem = _scaled_down(problem)
    cost, n = cache(lambda shape: _expected_cost(problem, shape)), problem.samples
    informative = size or max(pool_size(problem.assay, n, problem.positives, problem.largest), problem.smallest)
    bits = max(float(pool_bits(problem.assay, n, problem.positives, np.array([informative]))[0]), 0.02)
    uses = round(0.7 * log2_lists(n, problem.positives) / bits * informative / n)
    if (problem.assay.first_visible(n) or 1) > 1 and (
        rate := _hit_rate(problem.assay, n, problem.positives, informative)
    ) < RARE:
        # Until a pool fires, `refine` can only search as blindly as the screen, and in more rounds.
        most = max(min(problem.most_uses, problem.most_pools * informative // n), 1)
        return Shape(min(max(math.ceil(TUNING.foothold / rate * informative / n), 2), most), informative)
    uses = min(max(uses, 2), problem.most_uses)

    @cache
    def best_at(uses: int) -> Shape:
        return Shape(
            uses,
            size
            or _descend(
                informative,
                SIZE_STEP,
                max(min(problem.largest, n - 1), informative),
                lambda size: cost(Shape(uses, size)),
            ),
        )

    best = best_at(_descend(uses, USES_STEP, problem.most_uses, lambda uses: cost(best_at(uses))))
    can_be_alone = size is None and problem.assay.first_visible(1)
    return min(best, Shape(1, 1), key=cost) if can_be_alone else best


def _scaled_down(problem: ScreenProblem) -> ScreenProblem:
    share = max(
        MOST_SAMPLES / problem.samples,
        12 / problem.positives,
        8 * min(problem.largest, problem.samples // problem.positives) / problem.samples,
    )
    if share >= 1 or (problem.assay.first_visible(problem.positives) or problem.positives) > 1:
        return problem
    samples = round(problem.samples * share)
    return problem._replace(
        samples=samples,
        positives=round(problem.positives * share),
        error=problem.error * share,
        largest=min(problem.largest, samples),
        most_pools=round(problem.most_pools * share),
        prices=problem.prices._replace(round=problem.prices.round * share),
    )


def _descend(start: int, factor: float, most: int, cost: Callable[[int], float]) -> int:
    """Step up or down by this factor, from 1 to `most`, while that is cheaper."""
    while True:
        down, up = min(round(start / factor), start - 1), max(round(start * factor), start + 1)
        if (best := min(start, max(down, 1), min(up, most), key=cost)) == start:
            return start
        start = best


def _expected_cost(problem: ScreenProblem, shape: Shape) -> float:
    n, assay, prices, rng = problem.samples, problem.assay, problem.prices, generator(0, "opening")
    pools = math.ceil(shape.uses * n / shape.size)
    if shape.size < problem.smallest:
        return math.inf
    if pools > problem.most_pools and shape.size > 1:
        return 1e18 * pools
    design = balanced(pools, shape.size, np.full(n, shape.uses), generator(0, "opening", *shape))
    bill = pools * prices.of_pool(shape.size) + prices.plate * ((pools - 1) // problem.pools_on_a_plate)
    if problem.pipette:
        given = np.full(n, shape.uses), problem.largest, prices, problem.pools_on_a_plate, problem.positives
        design, strokes = cheapest_design(
            design, _full_racks(problem.pipette, n), *given, generator(0, "lanes"), problem.most_pools
        )
        pools, bill = len(design), prices.of_design(design, strokes, problem.pools_on_a_plate)
    prior = make_prior(n, problem.positives / (n + 1), known=problem.positives if problem.count_known else None)
    density = make_density(Evidence(assay, design, np.zeros(len(design), np.int8)), prior)
    costs = list[float]()
    for count in _counts(problem).tolist():
        truth = np.sort(rng.choice(n, count, replace=False))
        noise = generator(0, "opening", len(costs))
        fired = trial_readings(assay, design, truth, noise).outcomes
        unresolved = log2_lists(n, count) - TUNING.information_used * pools * _bits(assay, n, count, shape.size)
        read = density._replace(rows=(density.rows + fired).astype(np.int32))
        costs.append(_left_to_pay(problem, read, truth, unresolved, noise))
    return bill + float(np.mean(costs))


@lru_cache(maxsize=8)
def _full_racks(pipette: Pipette, samples: int) -> Bench:
    return Bench.of(pipette, FilesLab(), {}, Samples(samples))


@lru_cache(maxsize=4096)
def _bits(assay: BaseAssay, n: int, count: int, size: int) -> float:
    return float(pool_bits(assay, n, count, np.array([size]))[0])


def _hit_rate(assay: BaseAssay, n: int, count: int, size: int) -> float:
    """The chance that a random pool holds enough positives to be seen."""
    return max(float(hypergeometric(n, count, np.array([size]))[0, assay.first_visible(n) :].sum()), 1e-6)


def _counts(problem: ScreenProblem) -> Array:
    """Evenly through the Poisson distribution, but under a threshold no fewer than expected: those are for `refine`."""
    trials = min(max(POSITIVES_TRIED // problem.positives, 6), 60)
    counts = np.ceil(pdtrik((np.arange(trials) + 0.5) / trials, problem.positives)).astype(int)
    least = problem.assay.first_visible(problem.samples) or 1
    return (
        np.full(trials, problem.positives)
        if problem.count_known
        else counts.clip(max(least, problem.positives) * (least > 1), problem.samples - 1)
    )


def _left_to_pay(
    problem: ScreenProblem, density: Density, truth: Array, unresolved_bits: float, rng: np.random.Generator
) -> float:
    anchor, prices = Listed.of(problem.samples, [truth]), problem.prices
    near = neighbours(density, anchor, np.array([40 * (len(truth) + 1)]), int(rng.integers(2**63)))
    faint = faint_additions(density, Draws(anchor, np.ones(1)), FAINT)
    is_addition = near.dropped < 0
    slots = np.bincount(near.dropped[~is_addition], (near.odds * near.stands_for)[~is_addition]).astype(float)
    doubt = np.log1p(slots).sum()
    doubt += (np.log1p(near.odds) * near.stands_for)[is_addition & (near.odds >= FAINT)].sum()
    doubt = max(float(doubt), TUNING.later * unresolved_bits * math.log(2))
    if doubt + faint.sum() <= problem.error:
        return 0.0
    to_go, kind = _pricing(problem, len(truth))
    unsure = TUNING.usual_luck * float(np.log1p(np.minimum(slots, 1) / to_go.enough).sum())
    places = kind.places(faint, TUNING.left_faint * problem.error)
    riders = min(
        places,
        TUNING.riders * to_go.pools(Doubt.known(doubt)) * max(kind.size - 2, 0) * (not problem.assay.depends_on_size),
    )
    clearing = places * kind.price(prices) - riders * max(prices.pool / kind.size - prices.transfer, 0)
    return to_go.cost(Doubt.known(doubt + float(faint.sum()), unsure), goes_on=True) + clearing


@lru_cache(maxsize=1024)
def _pricing(problem: ScreenProblem, count: int) -> tuple[CostToGo, Clearing]:
    return (
        CostToGo.of(problem.assay, count + 1, problem.largest, problem.prices, problem.error * (1 - TUNING.left_faint)),
        Clearing.best(problem.assay, count, problem.largest, problem.prices),
    )
