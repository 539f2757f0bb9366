"""What a protocol will cost, by simulation, beside the other ways to test the same samples."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from operator import call, itemgetter
from typing import Any, NamedTuple

import numpy as np

from ggt_lab.assay.base import BaseAssay
from ggt_lab.assay.belief import exact_at
from ggt_lab.base.arrays import Array
from ggt_lab.base.errors import GgtLabError
from ggt_lab.base.seeds import derive, generator
from ggt_lab.base.stats import wilson
from ggt_lab.labs.panel import AnySimulated
from ggt_lab.labs.simulated import Simulated
from ggt_lab.labs.simulation import simulated_lab
from ggt_lab.planning.sizing import classic_size
from ggt_lab.preparation.procedure import only_estimates, procedure, split_sizes
from ggt_lab.preparation.setup import Setup
from ggt_lab.protocol.labs import SimulatedLab
from ggt_lab.results.population import population_rate
from ggt_lab.studies import trade, ways
from ggt_lab.studies.processes import Each
from ggt_lab.studies.trials import DONE, EXACT, PLANTED, POOLS, RIGHT, SPENT, play, score
from ggt_lab.theory.bounds import bounds
from ggt_lab.theory.design import best_rates, lom_error, lom_question

FEWEST_TRIALS, LOOK_EVERY, SHOW_EVERY = 60, 20, 5
SHARE_WITHIN, POOLS_WITHIN = 0.05, 0.075  # half widths at 95%: of a share; and of the mean pools, relative
_NO_HINT = "nothing says how many positives to expect; add `prevalence` to the protocol, or give --positives"


class Trial(NamedTuple):
    scores: list[int]  # and the tips
    why: str | None  # it ended inconclusive
    rate: dict[str, float] | None


def default_trials(setup: Setup) -> int:
    """At most. Under `qpcr` a campaign takes longer, and the trade adds more of them. So does each further target."""
    slower = (1 if setup.covers is None else 2) * len(setup.panel.targets)
    return max(min(200_000 // setup.samples.count, 200) // slower, 10)


def campaigns_in(setup: Setup, trials: int) -> int:
    """How many campaigns a plan of so many trials plays."""
    return trials + (len(trade.other_scopes(setup)) + len(trade.other_errors(setup))) * _trade_trials(trials)


def _trade_trials(trials: int) -> int:
    return min(trials, max(trials // 8, 10))


class Progress(NamedTuple):
    tick: Callable[[], None] = lambda: None  # after each campaign
    so_far: Callable[[dict[str, Any]], None] = lambda _: None  # the first figures: `ways`, and what their table needs


QUIET = Progress()


def plan(
    setup: Setup, trials: int | None, planted: int | float | None, each: Each = map, progress: Progress = QUIET
) -> dict[str, Any]:
    """`planted` is a count or a prevalence, in place of what the protocol says or expects.

    With no `trials`, it stops once its intervals are narrow. `each` maps in order, and may work ahead in parallel.
    """
    n, pipette = setup.samples.count, setup.bench and setup.bench.pipette.model_dump()
    seeds = [derive(setup.protocol.seed or 0, "plan", trial) for trial in range(trials or default_trials(setup))]
    labs = [_lab(setup.seeded(seed), planted, seed) for seed in seeds]

    def show(compared: dict[str, ways.Way]) -> None:
        if not only_estimates(setup):
            progress.so_far({"trials": len(played), "pipette": pipette, "ways": compared})

    played = list[Trial]()
    for trial in each(call, _campaigns(setup, seeds, labs)):
        played.append(trial)
        progress.tick()
        if len(played) % SHOW_EVERY == 0:
            show({"protocol": ways.columns(setup, _scores(played))})
        if not trials and _is_narrow(_scores(played)):
            break
    scores, labs = _scores(played), labs[: len(played)]
    compared = ways.compared(setup, ways.columns(setup, scores), labs, float(scores[:, PLANTED].mean()) / n, each)
    show(compared["ways"])

    # All the rest goes out at once, the longest work first, so that no core waits between its parts.
    few, errors, scopes = slice(_trade_trials(len(played))), trade.other_errors(setup), trade.other_scopes(setup)
    rest: dict[str, Sequence[Callable[[], Any]]] = {
        "campaigns": [job for other in (*errors, *scopes) for job in _campaigns(other, seeds[few], labs[few])],
        "others": [partial(_others, setup, labs, scores[:, PLANTED].tolist())],
        "dorfman": trade.dorfman_rows(setup, labs) if setup.covers_ct else [],
        "spending": ways.by_prevalence(setup, partial(_labs_at, setup)),
    }
    done: dict[str, list[Any]] = {part: [] for part in rest}
    owners = [name for name, jobs in rest.items() for _ in jobs]
    for part, result in zip(owners, each(call, chain(*rest.values())), strict=True):
        done[part].append(result)
        if part == "campaigns":
            progress.tick()
    besides = [trade.summary(_scores(done["campaigns"][at:][few])) for at in range(0, len(done["campaigns"]), few.stop)]
    own, same_labs = trade.summary(scores), trade.summary(scores[few])
    levels = [trade.level(other, found, same_labs, own) for other, found in zip(errors, besides, strict=False)]
    found = {
        **_of_the_protocol(setup, played),
        **done["others"][0],
        "pipette": pipette,
        **compared,
        "by_prevalence": done["spending"],
        "break_even": ways.break_even(done["spending"]),
        "confidence_trade": sorted([*levels, trade.level(setup, own, own, own)], key=itemgetter("confidence")),
    }
    if only_estimates(setup):
        rates = [trial.rate for trial in played]
        found |= {"estimates": _estimates(rates, scores[:, PLANTED] / n), "choice": "protocol"}
    if setup.covers is None:
        return found
    found |= {"right_in_scope": _share(scores[:, RIGHT].sum(), len(played)), "found": own["found"]}
    if setup.covers_ct is None:
        return found | {"covers_effect": setup.covers}
    pairs = (setup, own), *zip(scopes, besides[len(errors) :], strict=True)
    rows = sorted(({"find_ct": other.covers_ct} | row for other, row in pairs), key=itemgetter("find_ct"))
    return found | {"trade": rows, "dorfman_trade": done["dorfman"]}


def _of_the_protocol(setup: Setup, played: list[Trial]) -> dict[str, Any]:
    scores = _scores(played)
    return {
        "samples": setup.samples.count,
        "positives": float(scores[:, PLANTED].mean()),
        "trials": len(played),
        **{
            name: {"mean": float(scores[:, at].mean()), "p95": int(np.quantile(scores[:, at], 0.95, method="higher"))}
            for name, at in SPENT.items()
        },
        "exact": _share(scores[:, EXACT].sum(), len(played)),
        "inconclusive": 1 - float(scores[:, DONE].mean()),
        "inconclusive_example": next((trial.why for trial in played if trial.why), None),
        **({"targets": list(setup.protocol.targets)} if setup.protocol.targets else {}),
        "covers_ct": setup.covers_ct,
        "procedure": procedure(setup),
        **({"pool_sizes": list(sizes)} if (sizes := split_sizes(setup)) else {}),
        "minutes": setup.minutes(float(scores[:, SPENT["strokes"]].mean())),
    }


def _estimates(rates: list[dict[str, float] | None], shares: Array) -> dict[str, float | None]:
    """The mean rate with the mean ends of its interval, and how often that held the share that was planted."""
    known = [(own, share) for own, share in zip(rates, shares.tolist(), strict=True) if own]
    means = {key: float(np.mean([own[key] for own, _ in known])) if known else None for key in ("value", "low", "high")}
    return means | {"covered": sum(own["low"] <= share <= own["high"] for own, share in known) / len(rates)}


def _share(hits: int, trials: int) -> dict[str, float]:
    low, high = wilson(hits, trials)
    return {"rate": float(hits / trials), "ci_low": low, "ci_high": high}


def _is_narrow(scores: Array) -> bool:
    """Looked at only now and then, since each look is a chance to stop on a lucky run."""
    trials, pools = len(scores), scores[:, POOLS]
    if trials < FEWEST_TRIALS or trials % LOOK_EVERY:
        return False
    low, high = wilson(scores[:, RIGHT].sum(), trials)
    return bool(
        high - low <= 2 * SHARE_WITHIN and 1.96 * pools.std() / math.sqrt(trials) <= POOLS_WITHIN * pools.mean()
    )


def _trial(setup: Setup, lab: AnySimulated) -> Trial:
    record = play(setup, lab)
    return Trial(
        [*score(record), ways.tips(record.setup, record.rounds)],
        record.calls.warnings[-1] if record.calls and record.calls.warnings and not record.calls.settled else None,
        population_rate(record) if only_estimates(record.setup) else None,
    )


def _campaigns(setup: Setup, seeds: list[int], labs: list[AnySimulated]) -> Iterator[Callable[[], Trial]]:
    return (partial(_trial, setup.seeded(seed), lab) for seed, lab in zip(seeds, labs, strict=True))


def _scores(played: list[Trial]) -> Array:
    return np.array([trial.scores for trial in played])


def _labs_at(setup: Setup, prevalence: float, count: int) -> list[AnySimulated]:
    return [_lab(setup.seeded(seed), prevalence, seed) for seed in range(count)]


def _lab(setup: Setup, planted: int | float | None, seed: int) -> AnySimulated:
    settings, n = setup.settings, setup.samples.count
    own = simulated_lab(setup)
    if isinstance(planted, int) and planted > n:
        raise GgtLabError(f"--positives is {planted:,}, more than the {n:,} samples; lower it")
    if not setup.panel.is_plain:
        return _panel_lab(setup, planted)
    if isinstance(own, Simulated):
        return own if planted is None else replace(own, planted=planted)
    if planted is None and settings.known is None and settings.priors is not None:
        drawn = np.flatnonzero(generator(seed, "priors").random(n) < settings.priors)
        return Simulated(n, exact_at(settings.assay, {}), seed, tuple(drawn.tolist()))
    if (
        truth := next((given for given in (planted, settings.known, settings.prevalence) if given is not None), None)
    ) is None:
        raise GgtLabError(_NO_HINT)
    return Simulated(n, exact_at(settings.assay, {}), seed, truth)


def _panel_lab(setup: Setup, planted: int | float | None) -> AnySimulated:
    """`planted` is for each target."""
    own, n = setup.protocol.lab, setup.samples.count
    spec = own if isinstance(own, SimulatedLab) else None
    if planted is not None:
        keys = (
            {"positives": planted, "prevalence": None}
            if isinstance(planted, int)
            else {"positives": None, "prevalence": planted}
        )
        spec = (spec or SimulatedLab(positives=0)).model_copy(update=keys)
    elif spec is None:
        counts = {name: settings.hinted_count for name, settings in setup.settings.by_target().items()}
        if None in counts.values():
            raise GgtLabError(_NO_HINT)
        spec = SimulatedLab(prevalence={name: (count or 0) / n for name, count in counts.items()})
    lab = simulated_lab(setup, spec)
    assert lab is not None
    return lab


def _others(setup: Setup, labs: list[AnySimulated], counts: list[int]) -> dict[str, Any]:
    settings, n = setup.settings, setup.samples.count
    d = min(max(round(float(np.mean(counts))), 1), n - 1)
    assay = labs[0].assay if isinstance(labs[0], Simulated) else settings.assay
    size = classic_size(assay, n, d, settings.largest_pool, 1) if d else 1

    def textbook(size: int) -> dict[str, float]:
        means = np.mean([ways.simple_scores(setup, lab, size, confirms=False) for lab in labs], 0)
        return {"pools": float(means[POOLS]), "exact": float(means[EXACT])}

    others: dict[str, Any] = {
        "dorfman": {"pool_size": size} | textbook(size) if d else None,
        "guarantee": None,
        "lower_bound": None,
    }
    if not isinstance(labs[0], Simulated):  # the paper's figures are for one reading of one target
        return others | {"alone": textbook(1) | {"pools": n}}
    hit, clear = float(assay.chance(1, 1)), 1 - float(assay.chance(0, 1))
    others["alone"] = {"pools": n, "exact": float(np.mean([hit**count * clear ** (n - count) for count in counts]))}
    if d and settings.assay.first_visible(d) and setup.covers is None:
        error = settings.error if settings.known else settings.error / 2
        counting = 0 if settings.known else _lom_pools(settings.assay, n, d, error)
        others["guarantee"] = {"pools": counting + bounds(settings.assay, n, d, error).tests, "positives": d}
        others["lower_bound"] = {"pools": bounds(settings.assay, n, d, settings.error).capacity_bound, "positives": d}
    return others


def _lom_pools(assay: BaseAssay, n: int, d: int, error: float) -> int:
    low, high, pools, visible = 0, n + 1, 0, assay.first_visible(n) or n
    while high - low > 1:
        question = lom_question(low, high, visible, n)
        pools += math.ceil(min(best_rates(assay, n, question).lom_pools(lom_error(n, error)), 1e18))
        low, high = (question, high) if d >= question else (low, question)
    return pools
