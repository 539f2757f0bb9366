"""Dorfman and testing alone, in the same simulated labs as the protocol and by the same columns.

The comparison is fair to them: whatever reads positive alone is tested again, and a third time if the two disagree.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ggt_lab.base.arrays import POSITIVE, Array
from ggt_lab.inference.calls import Calls
from ggt_lab.inference.targets import joined
from ggt_lab.labs.panel import AnySimulated
from ggt_lab.pools.dorfman import dorfman_positives
from ggt_lab.pools.rounds import Round
from ggt_lab.pools.sets import Listed
from ggt_lab.preparation.setup import Setup
from ggt_lab.studies.processes import Each
from ggt_lab.studies.trials import FALSE, FIELDS, MISSED, PLANTED, SPENT, marked

TIPS = len(FIELDS)  # the column after a trial's FIELDS
AS_GOOD = 0.03  # ways whose shares of positives found are this close count as alike
FALSE_SLACK = 0.05  # and likewise for false positives in a campaign
PREVALENCES = (0.002, 0.005, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4)
SIZES = (2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48, 64)
SAMPLES_SIMULATED = 4_000  # for each size, when sizes are only compared

Way = dict[str, Any]
LabsAt = Callable[[float, int], Sequence[AnySimulated]]  # so many labs at a prevalence


def tips(setup: Setup, rounds: Sequence[Round]) -> int:
    if setup.one_tip_per_sample:
        return sum(int(np.count_nonzero(own.pools.uses())) for own in rounds)
    return sum(own.pools.transfers for own in rounds)


def simple_scores(setup: Setup, lab: AnySimulated, size: int, *, confirms: bool = True) -> list[int]:
    """The FIELDS and the tips of Dorfman's way or, with a size of 1, of testing alone.

    Unless it `confirms`, it believes each reading, as the textbook does.
    """
    rounds = list[Round]()

    def fired(pools: Listed) -> dict[str, Array]:
        rounds.append(round_ := setup.issued(len(rounds) + 1, pools) if rounds else screen)
        views = setup.panel.views((replace(round_, readings=lab.read(round_)),))
        return {name: round_.pools.listed().select(own.outcomes == POSITIVE).members for name, (own,) in views.items()}

    screen = _screen(setup, size)
    found = dorfman_positives(screen.pools.listed(), fired, confirms=confirms)
    calls = joined({name: Calls(own, own[:0], True) for name, own in found.items()})
    return [*marked(lab.mark(calls, setup.covers), True, setup.spent(rounds), None), tips(setup, rounds)]


@lru_cache(maxsize=16)
def _screen(setup: Setup, size: int) -> Round:
    return setup.issued(1, setup.dorfman_screen(size))


def columns(setup: Setup, scores: Array) -> Way:
    means, planted, costs = scores.mean(0).tolist(), scores[:, PLANTED].sum(), setup.protocol.costs
    spending = {name: means[at] for name, at in SPENT.items()}
    return {
        **spending,
        "tips": means[TIPS],
        "minutes": setup.minutes(spending["strokes"]),
        "cost": costs.total(spending) if costs else None,
        "found": float(1 - scores[:, MISSED].sum() / planted) if planted else None,
        "false_positives": means[FALSE],
    }


def spent(way: Way) -> float:
    return float(way["pools"] if way["cost"] is None else way["cost"])


def _simple_way(setup: Setup, labs: Sequence[AnySimulated], size: int) -> Way:
    return {"pool_size": size} | columns(setup, np.array([simple_scores(setup, lab, size) for lab in labs]))


def _sizes(setup: Setup, prevalence: float) -> list[int]:
    """Around the textbook's best, 1 / √prevalence. Dilution may favour the smaller."""
    ideal, largest = max(prevalence, 1e-6) ** -0.5, setup.settings.largest_pool
    return sorted({min(size, largest) for size in SIZES if ideal / 3 <= size <= 1.7 * ideal} - {1}) or [
        min(SIZES[-1], largest)
    ]


def _simple_ways(
    setup: Setup, labs: Sequence[AnySimulated], prevalence: float, to_find: float, each: Each
) -> list[Way]:
    """Dorfman, and testing alone.

    Dorfman's size is the cheapest that finds about `to_find` of the positives or, if none does, about as many as any.
    """
    few = labs[: max(10 * SAMPLES_SIMULATED // setup.samples.count, 2)]
    alone, *ways = each(partial(_simple_way, setup, few), [1, *_sizes(setup, prevalence)])
    bar = min(to_find, max(way["found"] or 0 for way in ways)) - AS_GOOD
    best = min((way for way in ways if (way["found"] or 0) >= bar), key=spent)
    if len(few) == len(labs):
        return [best, alone]
    return [*each(partial(_simple_way, setup, labs), [best["pool_size"], 1])]


def compared(setup: Setup, own: Way, labs: Sequence[AnySimulated], prevalence: float, each: Each) -> dict[str, Any]:
    """The three ways, and the cheapest of those that find about as many as any, with as few false positives."""
    dorfman, alone = _simple_ways(setup, labs, prevalence, own["found"] or 0, each)
    ways = {"protocol": own, "dorfman": dorfman, "alone": alone}
    # Under `qpcr`, the protocol's `find_ct` has already said how weak a positive must be found.
    bar = (own["found"] or 0) if setup.covers else max(way["found"] or 0 for way in ways.values())
    finding = {name: way for name, way in ways.items() if (way["found"] or 0) >= bar - AS_GOOD}
    fewest = min(way["false_positives"] for way in finding.values())
    sound = [name for name, way in finding.items() if way["false_positives"] <= fewest + FALSE_SLACK]
    return {"ways": ways, "choice": min(sound, key=lambda name: spent(ways[name]))}


def _spending(setup: Setup, labs_at: LabsAt, prevalence: float) -> dict[str, float]:
    labs = labs_at(prevalence, min(max(SAMPLES_SIMULATED // setup.samples.count, 1), 10))
    pooled = min(spent(_simple_way(setup, labs, size)) for size in _sizes(setup, prevalence))
    return {"prevalence": prevalence, "dorfman": pooled, "alone": spent(_simple_way(setup, labs, 1))}


def by_prevalence(setup: Setup, labs_at: LabsAt) -> list[Callable[[], dict[str, float]]]:
    """The work for each row of what the cheapest Dorfman and testing alone spend, as positives grow common."""
    sees_one = all(own.assay.first_visible(1) for own in setup.settings.by_target().values())
    can_pool = sees_one and setup.settings.largest_pool > 1
    return [partial(_spending, setup, labs_at, share) for share in PREVALENCES if can_pool]


def break_even(rows: list[dict[str, float]]) -> float | None:
    """The prevalence at which those two meet."""
    excess = np.maximum.accumulate([row["dorfman"] - row["alone"] for row in rows])
    if not rows or excess[-1] < 0:
        return None
    return 0.0 if excess[0] >= 0 else float(np.interp(0, excess, PREVALENCES))
