"""One round over all samples, and its decoding."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import pdtrik

from ggt_lab.assay.belief import for_planning
from ggt_lab.assay.qpcr import Qpcr
from ggt_lab.base import limits
from ggt_lab.base.arrays import NEGATIVE, Array
from ggt_lab.decoders.bp import decode_by_bp
from ggt_lab.decoders.calls import Calls
from ggt_lab.decoders.prior import make_prior
from ggt_lab.decoders.rule import decode_by_rule
from ggt_lab.pools import designs
from ggt_lab.pools.rounds import GENERATED_ID
from ggt_lab.pools.sets import Bernoulli, Listed
from ggt_lab.protocol.stages import Screen
from ggt_lab.stages import sizing
from ggt_lab.stages.belief import belief_of
from ggt_lab.stages.brief import ASSUMED_PREVALENCE, Brief, Finding, Plan, Turn
from ggt_lab.stages.loads.screen import screen_shape
from ggt_lab.stages.loads.sizing import out_of_reach
from ggt_lab.stages.opening import Job, cheapest_shape
from ggt_lab.stages.outlook import Prices
from ggt_lab.stages.refine import ALONE_NOTE
from ggt_lab.stages.release import released_calls
from ggt_lab.theory.design import Rates, best_rates, rates_at

TOP_UPS = 3


def screen(turn: Turn, spec: Screen) -> Plan | Finding:
    brief, estimate = turn.brief, turn.estimate
    n, count = brief.samples, _exact_count(turn)
    if estimate.count_error is not None and estimate.count != count:
        why = f"The estimate counted {estimate.count:,} positives, and `positives` says {count:,}. One is wrong."
        return Finding(Calls.nothing(n, why))
    if turn.is_last and count in (0, n) and (calls := _from_count_alone(turn, spec, count or 0)):
        return Finding(calls)
    if not turn.own_rounds:
        return _plan(replace(turn, brief=replace(brief, assay=for_planning(brief.assay))), spec)
    if not turn.is_last:
        return Finding()
    if spec.decoder == "posterior":
        return Finding(released_calls(belief_of(turn)))
    answer = _without_posterior(turn, spec, count)
    if isinstance(answer, Finding) and isinstance(brief.assay, Qpcr):
        return replace(answer, warnings=(brief.assay.caveat,))
    return answer


def _without_posterior(turn: Turn, spec: Screen, count: int | None) -> Plan | Finding:
    brief, estimate, n = turn.brief, turn.estimate, turn.brief.samples
    if spec.decoder == "bp":
        trusted = count if brief.known or estimate.count_basis else None
        prior = make_prior(n, brief.prevalence, brief.priors, trusted)
        return Finding(decode_by_bp(belief_of(turn).evidence, prior, turn.error))
    return _by_rule(turn, spec, count or 1)


def _exact_count(turn: Turn) -> int | None:
    if turn.brief.known is None and turn.estimate.count_error is not None:
        return turn.estimate.count
    return turn.brief.known


def _from_count_alone(turn: Turn, spec: Screen, count: int) -> Calls | None:
    """With none positive, or all, a sound count gives the list."""
    estimate = turn.estimate
    if estimate.count_basis == "proof":
        return Calls(np.arange(count), np.arange(0), True, 1 - (estimate.count_error or 0), "proof")
    if estimate.count_basis == "model":
        return released_calls(belief_of(turn))
    why = f"LoM counted {count:,}, which no proof backs under this assay. Use `method: sequential`."
    return Calls.nothing(turn.brief.samples, why) if spec.decoder == "rule" else None


def _counts(turn: Turn) -> tuple[int, int]:
    """The likely count of positives, and one that it is unlikely to pass."""
    brief, estimate = turn.brief, turn.estimate
    if exact := _exact_count(turn):
        return exact, exact
    if estimate.count is not None:
        likely, high = estimate.count, estimate.count_high or estimate.count
    else:
        mean = brief.hinted_count or ASSUMED_PREVALENCE * brief.samples
        likely, high = round(mean), math.ceil(pdtrik(0.95, mean))
    least, most = brief.assay.first_visible(brief.samples) or 1, max(brief.samples - 1, 1)
    return min(max(likely, least), most), min(max(high, least), most)


def _plan(turn: Turn, spec: Screen) -> Plan | Finding:
    brief = turn.brief
    n, count = brief.samples, _counts(turn)[0]
    if brief.design:
        names, number = brief.design.names, len(turn.history) + 1
        if any((found := GENERATED_ID.fullmatch(name)) and int(found[1]) != number for name in names):
            names = tuple(f"R{number}-{name}" for name in names)
        return Plan(brief.design.pools, names=names)
    if spec.design in ("dorfman", "array"):
        ways, build = (1, designs.dorfman) if spec.design == "dorfman" else (2, designs.array)
        size = spec.pool_size or sizing.classic_size(brief.assay, n, count, brief.largest_pool, ways)
        return Plan(build(n, np.arange(n), size))
    if spec.design == "balanced" and spec.decoder == "posterior" and isinstance(brief.assay, Qpcr):
        return _balanced_for_loads(turn, spec, brief.assay)
    if spec.design == "balanced":
        return _balanced(turn, spec)
    q = paper_rates(turn.brief, spec, count).q if spec.decoder == "rule" or spec.pools == "guaranteed" else None
    q = q or spec.q or min(_pool_size(turn, spec, count) / n, 1 - 0.5 / n)
    pools = _pool_count(turn, spec, max(round(q * n), 1), q)
    if pools is None or not 0 < pools <= limits.POOLS:
        return _no_design(turn, pools)
    return Plan(Bernoulli(n, math.ceil(pools), q, turn.seed("design")), {"q": q})


def paper_rates(brief: Brief, spec: Screen, count: int) -> Rates:
    n = brief.samples
    q = spec.q or (spec.pool_size / n if spec.pool_size else None)
    return rates_at(brief.assay, n, count, q) if q else best_rates(brief.assay, n, count)


def _pool_size(turn: Turn, spec: Screen, count: int) -> int:
    brief = turn.brief
    if spec.pool_size or spec.q:
        return spec.pool_size or max(round((spec.q or 0) * brief.samples), 1)
    if spec.decoder == "rule":
        return min(max(round(paper_rates(turn.brief, spec, count).q * brief.samples), 1), brief.largest_pool)
    return sizing.pool_size(brief.assay, brief.samples, count, brief.largest_pool)


def _pool_count(turn: Turn, spec: Screen, size: int, q: float | None = None) -> float | None:
    brief, (count, high) = turn.brief, _counts(turn)
    if isinstance(spec.pools, int):
        return spec.pools
    if spec.pools == "guaranteed":
        return paper_rates(turn.brief, spec, count).gamma(brief.samples, turn.error)
    if turn.refined_later:
        spent = brief.max_pools - turn.pools_left
        opening = sizing.opening_pools(brief.assay, brief.samples, count, size, spent)
        return max(min(opening, turn.pools_left * 2 // 3), math.ceil(brief.samples / size))
    known, uses = _exact_count(turn) is not None, max(int(np.median(turn.uses_left)), 1)
    problem = sizing.Problem(brief.assay, brief.samples, high, count, known, turn.error, spec.decoder, size, q, uses)
    return sizing.single_round(problem)


def _balanced(turn: Turn, spec: Screen) -> Plan | Finding:
    brief, room = turn.brief, turn.uses_left
    n, (count, high) = brief.samples, _counts(turn)
    free_hand = spec.pools == "auto" and not spec.pool_size and not spec.q and spec.decoder != "rule"
    one_each = Plan(designs.alone(n, np.flatnonzero(room > 0)), {"warning": ALONE_NOTE})
    if turn.refined_later and spec.pools == "auto":
        return _opening(turn, spec, count)
    size = _pool_size(turn, spec, count if turn.refined_later or spec.pools != "auto" else high)
    pools = _pool_count(turn, spec, size)
    perfect_alone = brief.assay.chance(1, 1) - brief.assay.chance(0, 1) > 1 - turn.error / n
    if free_hand and perfect_alone and (pools is None or pools >= n or room.max() == 1):
        return one_each
    if not pools:
        return _no_design(turn, pools)
    pools = math.ceil(pools)
    if turn.refined_later:
        room = _half(room)
    if not (spec.pool_size or spec.q):
        size = min(max(size, math.ceil(n / pools)), brief.largest_pool)  # every sample at least once
    return _dealt(turn, spec, pools, size, room)


def _half(uses: Array) -> Array:
    """The screen's share of each sample's uses. The rest is for the doubtful."""
    return np.asarray(np.minimum(uses, np.maximum(uses // 2, 1)))


def _opening(turn: Turn, spec: Screen, count: int) -> Plan:
    """Half of each sample's uses and a third of the budget are kept for `refine`. Earlier rounds count as uses."""
    brief, n = turn.brief, turn.brief.samples
    room = _half(turn.uses_left)
    caps = (brief.largest_pool, max(min(int(room.max()), 10**4), 1), min(turn.pools_left * 2 // 3, limits.POOLS))
    job = Job(
        brief.assay, n, count, brief.known is not None, turn.error, *caps, Prices.of(brief, count, for_screen=True)
    )
    if turn.liquid:
        job = job._replace(smallest=turn.liquid.smallest_pool(brief.largest_pool))
    uses, size = cheapest_shape(job, _pool_size(turn, spec, count) if spec.pool_size or spec.q else None)
    if size == 1 and not spec.pool_size and brief.largest_pool > 1:
        return Plan(designs.alone(n, np.flatnonzero(room > 0)), {"warning": ALONE_NOTE})
    uses += brief.release.early  # the cheapest screen leaves too much doubt to clear even half of the samples
    if turn.liquid:
        room = np.minimum(room, np.maximum(turn.liquid.uses(max(size - 1, 1)) // 2, 1))
    used = sum((round_.uses() for round_ in turn.history), np.zeros(n, np.int64))
    room = np.minimum(room, np.maximum(uses - np.minimum(used, uses // 2), 1))
    pools = min(math.ceil(room.sum() / size), turn.pools_left if brief.release.early else limits.POOLS)
    return _dealt(turn, spec, max(pools, 1), size, room)


def _balanced_for_loads(turn: Turn, spec: Screen, assay: Qpcr) -> Plan | Finding:
    brief, (count, high) = turn.brief, _counts(turn)
    if (shape := screen_shape(turn, spec, assay, count, high)) is None:
        return _no_design(turn, None)
    pools = spec.pools if isinstance(spec.pools, int) else shape.pools(brief.samples)
    plan = _dealt(turn, spec, pools, math.ceil(shape.size), np.minimum(turn.uses_left, shape.uses))
    chose_alone = shape.size == 1 and not spec.pool_size and brief.largest_pool > 1
    warning = out_of_reach(brief) or (chose_alone and ALONE_NOTE)
    return replace(plan, notes={"warning": warning}) if warning else plan


def _dealt(turn: Turn, spec: Screen, pools: int, size: int, room: Array) -> Plan:
    brief, high = turn.brief, _counts(turn)[1]
    earlier = Listed.joined(brief.samples, [r.pools for r in turn.history if isinstance(r.pools, Listed)])
    plan = Plan(designs.balanced(pools, size, room, np.random.default_rng(turn.seed("design")), earlier))
    if spec.pools == "auto" and brief.hinted_count is None and turn.estimate.count is None and turn.is_last:
        note = f"Nothing says how many positives to expect, so the round is sized for {high:,}. Set `prevalence`."
        return replace(plan, notes={"warning": note})
    return plan


def _no_design(turn: Turn, pools: float | None) -> Finding:
    if pools is None:
        why = "No single round within the caps meets `error`. Add a `refine` stage, or raise the caps or `error`."
    else:
        why = f"The screen needs {pools:.3g} pools; a round can have from 1 to {limits.POOLS:,}. Use `pools: auto`."
    return Finding(Calls.nothing(turn.brief.samples, why))


def _by_rule(turn: Turn, spec: Screen, count: int) -> Plan | Finding:
    brief, rounds = turn.brief, turn.own_rounds
    first = rounds[0].pools
    if spec.pools != "guaranteed" or not isinstance(first, Bernoulli):
        return Finding(decode_by_rule(brief.assay, rounds, count, turn.workers))
    read = sum(int((round_.outcomes >= NEGATIVE).sum()) for round_ in rounds)
    short = rates_at(brief.assay, brief.samples, count, first.q).gamma(brief.samples, turn.error) - read
    if short > 0 and read and len(rounds) <= TOP_UPS:
        # The proof needs Γ pools that were read, so failed ones are made up for, with some to spare.
        pools = math.ceil(min(1.2 * short * sum(len(r.pools) for r in rounds) / read + 10, limits.POOLS))
        if pools <= turn.pools_left:
            return Plan(Bernoulli(brief.samples, pools, first.q, turn.seed("design")), {"q": first.q})
    calls = decode_by_rule(brief.assay, rounds, count, turn.workers)
    if short > 0:
        return Finding(calls.unsound(brief.samples, "Too few pools were read for the guarantee to hold."))
    if brief.assay.caveat:
        return Finding(calls, warnings=(brief.assay.caveat,))
    if not calls.settled:
        return Finding(calls)
    stated = brief.known is not None
    error = turn.error + (0 if stated else turn.estimate.count_error or 0)
    return Finding(replace(calls, confidence=1 - error, basis="proof" if stated else turn.estimate.count_basis))
