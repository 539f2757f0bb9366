"""The shape of a counting assay's screen that `refine` follows: the one with the least expected cost for the whole job.

Each shape is tried on simulated positives. The lists one move from the planted one then show the doubt and the hidden
chances that such a screen leaves, and `Outlook` prices those. The seeds belong to the problem, not to the campaign.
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
from ggt_lab.decoders.evidence import Evidence
from ggt_lab.decoders.neighbours import faint_additions, neighbours
from ggt_lab.decoders.prior import make_prior
from ggt_lab.decoders.state import Target, make_target
from ggt_lab.pools.designs import balanced
from ggt_lab.pools.sets import Listed
from ggt_lab.stages.doubts import FAINT
from ggt_lab.stages.outlook import LEFT_HIDDEN, Clearing, Left, Outlook, Prices
from ggt_lab.stages.rounds import RIDERS
from ggt_lab.stages.sizing import pool_size
from ggt_lab.theory.information import hypergeometric, log2_lists, pool_bits

POSITIVES_TRIED = 240  # in all the trials of one shape
MOST_SAMPLES = 2_000  # a larger problem is tried at this size, with the same prevalence and a share of the error
SIZE_STEP, USES_STEP = 1.3, 1.2
LATER = 1.4  # chosen pools resolve a large doubt less well than `Outlook` hopes
FOOTHOLD = 1.8  # under a threshold: the pools that should reach it, for `refine` to build on
RARE = 0.06  # the share of such pools, below which finding one is most of the job
USUAL_LUCK = 0.6  # `Outlook` allows for unlucky readings, but usual ones settle a question in fewer pools
INFORMATION_USED = 0.9  # a screen's pools overlap, so they tell less than each would alone


class Job(NamedTuple):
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


class Shape(NamedTuple):
    uses: int
    size: int


@lru_cache(maxsize=256)
def cheapest_shape(job: Job, size: int | None = None) -> Shape:
    """A descent through the uses, each at its own best size, from a likely start. Testing alone is tried too."""
    job = _scaled_down(job)
    cost, n = cache(lambda shape: _expected_cost(job, shape)), job.samples
    informative = size or max(pool_size(job.assay, n, job.positives, job.largest), job.smallest)
    bits = max(float(pool_bits(job.assay, n, job.positives, np.array([informative]))[0]), 0.02)
    uses = round(0.7 * log2_lists(n, job.positives) / bits * informative / n)
    if (job.assay.first_visible(n) or 1) > 1 and (rate := _hit_rate(job.assay, n, job.positives, informative)) < RARE:
        # Until a pool fires, `refine` can only search as blindly as the screen, and in more rounds.
        most = max(min(job.most_uses, job.most_pools * informative // n), 1)
        return Shape(min(max(math.ceil(FOOTHOLD / rate * informative / n), 2), most), informative)
    uses = min(max(uses, 2), job.most_uses)

    @cache
    def best_at(uses: int) -> Shape:
        return Shape(
            uses,
            size
            or _descend(
                informative, SIZE_STEP, max(min(job.largest, n - 1), informative), lambda size: cost(Shape(uses, size))
            ),
        )

    best = best_at(_descend(uses, USES_STEP, job.most_uses, lambda uses: cost(best_at(uses))))
    can_be_alone = size is None and job.assay.first_visible(1)
    return min(best, Shape(1, 1), key=cost) if can_be_alone else best


def _scaled_down(job: Job) -> Job:
    share = max(
        MOST_SAMPLES / job.samples, 12 / job.positives, 8 * min(job.largest, job.samples // job.positives) / job.samples
    )
    if share >= 1 or (job.assay.first_visible(job.positives) or job.positives) > 1:
        return job
    samples = round(job.samples * share)
    return job._replace(
        samples=samples,
        positives=round(job.positives * share),
        error=job.error * share,
        largest=min(job.largest, samples),
        most_pools=round(job.most_pools * share),
        prices=job.prices._replace(round=job.prices.round * share),
    )


def _descend(start: int, factor: float, most: int, cost: Callable[[int], float]) -> int:
    """Step up or down by this factor, from 1 to `most`, while that is cheaper."""
    while True:
        down, up = min(round(start / factor), start - 1), max(round(start * factor), start + 1)
        if (best := min(start, max(down, 1), min(up, most), key=cost)) == start:
            return start
        start = best


def _expected_cost(job: Job, shape: Shape) -> float:
    n, assay, prices, rng = job.samples, job.assay, job.prices, generator(0, "opening")
    pools = math.ceil(shape.uses * n / shape.size)
    if shape.size < job.smallest:
        return math.inf
    if pools > job.most_pools and shape.size > 1:
        return 1e18 * pools
    design = balanced(pools, shape.size, np.full(n, shape.uses), generator(0, "opening", *shape))
    prior = make_prior(n, job.positives / (n + 1), known=job.positives if job.count_known else None)
    target = make_target(Evidence(assay, design, np.zeros(len(design), np.int8)), prior)
    sizes, costs = design.sizes() if assay.depends_on_size else 1, list[float]()
    for count in _counts(job).tolist():
        truth = np.sort(rng.choice(n, count, replace=False))
        noise = generator(0, "opening", len(costs))
        fired = noise.random(len(design)) < assay.chance(design.count(truth), sizes)
        unresolved = log2_lists(n, count) - INFORMATION_USED * pools * _bits(assay, n, count, shape.size)
        read = target._replace(rows=(target.rows + fired).astype(np.int32))
        costs.append(_left_to_pay(job, read, truth, unresolved, noise))
    return pools * prices.of_pool(shape.size) + float(np.mean(costs))


@lru_cache(maxsize=4096)
def _bits(assay: BaseAssay, n: int, count: int, size: int) -> float:
    return float(pool_bits(assay, n, count, np.array([size]))[0])


def _hit_rate(assay: BaseAssay, n: int, count: int, size: int) -> float:
    """The chance that a random pool holds enough positives to be seen."""
    return max(float(hypergeometric(n, count, np.array([size]))[0, assay.first_visible(n) :].sum()), 1e-6)


def _counts(job: Job) -> Array:
    """Evenly through the Poisson distribution, but under a threshold no fewer than expected: those are for `refine`."""
    trials = min(max(POSITIVES_TRIED // job.positives, 6), 60)
    counts = np.ceil(pdtrik((np.arange(trials) + 0.5) / trials, job.positives)).astype(int)
    least = job.assay.first_visible(job.samples) or 1
    return (
        np.full(trials, job.positives)
        if job.count_known
        else counts.clip(max(least, job.positives) * (least > 1), job.samples - 1)
    )


def _left_to_pay(job: Job, target: Target, truth: Array, unresolved_bits: float, rng: np.random.Generator) -> float:
    anchor, prices = Listed.of(job.samples, [truth]), job.prices
    near = neighbours(target, anchor, np.array([40 * (len(truth) + 1)]), rng)
    hidden = faint_additions(target, anchor, np.ones(1), FAINT)
    is_addition = near.dropped < 0
    slots = np.bincount(near.dropped[~is_addition], (near.odds * near.stands_for)[~is_addition]).astype(float)
    doubt = np.log1p(slots).sum()
    doubt += (np.log1p(near.odds) * near.stands_for)[is_addition & (near.odds >= FAINT)].sum()
    doubt = max(float(doubt), LATER * unresolved_bits * math.log(2))
    if doubt + hidden.sum() <= job.error:
        return 0.0
    outlook, kind = _pricing(job, len(truth))
    unsure = USUAL_LUCK * float(np.log1p(np.minimum(slots, 1) / outlook.enough).sum())
    places = kind.places(hidden, LEFT_HIDDEN * job.error)
    riders = min(
        places, RIDERS * outlook.pools(Left.known(doubt)) * max(kind.size - 2, 0) * (not job.assay.depends_on_size)
    )
    clearing = places * kind.price(prices) - riders * max(prices.pool / kind.size - prices.transfer, 0)
    return outlook.cost(Left.known(doubt + float(hidden.sum()), unsure), goes_on=True) + clearing


@lru_cache(maxsize=1024)
def _pricing(job: Job, count: int) -> tuple[Outlook, Clearing]:
    return (
        Outlook.of(job.assay, count + 1, job.largest, job.prices, job.error * (1 - LEFT_HIDDEN)),
        Clearing.best(job.assay, count, job.largest, job.prices),
    )
