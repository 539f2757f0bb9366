"""Rounds chosen from the posterior, until the confidence is reached; and `retest`."""

import numpy as np

from ggt_lab.base.arrays import FAILED, Array
from ggt_lab.base.errors import counted
from ggt_lab.pools.designs import alone
from ggt_lab.pools.panel import SOLE_TARGET
from ggt_lab.pools.sets import Listed
from ggt_lab.protocol.stages import Refine, Retest
from ggt_lab.stages.belief import Belief, CountBelief, LoadBelief, belief_of
from ggt_lab.stages.brief import UNLIMITED, Finding, Plan, Turn
from ggt_lab.stages.loads import refine as by_loads
from ggt_lab.stages.rounds import Limits, counting_round
from ggt_lab.stages.standing import Standing

DEAD_ROUNDS = 3
ALONE_NOTE = "With this many positives, or so few samples, pooling cannot pay, so the samples are tested alone."


def refine(turn: Turn, spec: Refine) -> Plan | Finding:
    standing = Standing.of(turn)
    calls = standing.calls
    if not any(_has_work_left(belief, standing.errors[name]) for name, belief in standing.beliefs.items()):
        return Finding(calls if turn.is_last else None)
    most = min(turn.pools_left, spec.max_pools_per_round or turn.pools_left)
    limits = Limits(spec.max_rounds - len(turn.own_rounds), most, spec.max_pools_per_round or UNLIMITED)
    answer = next_pools(standing, limits, turn.error)
    if isinstance(answer, str):
        why = f"The follow-up of late amplifications is not finished. {answer}" if calls.settled else answer
        return Finding(calls.warned(why) if turn.is_last else None)
    notes = standing.notes()
    if (answer.sizes() == 1).sum() > max(turn.brief.samples / 2, 8):
        notes["warning"] = ALONE_NOTE
    return Plan(answer, notes)


def _has_work_left(belief: CountBelief | LoadBelief, error: float) -> bool:
    if isinstance(belief, LoadBelief):
        return by_loads.has_work_left(belief.turn, belief.explanation, error)
    unsure = belief.posterior.confidence < 1 - error or len(belief.unseen) > 0
    return unsure and not belief.is_impossible


def next_pools(standing: Standing, limits: Limits, error: float) -> Listed | str:
    """The next round, or why there can be none."""
    turn, rounds_left, most = standing.turn, limits.rounds, limits.pools
    if rounds_left <= 0:
        return "Out of rounds. Raise `max_rounds` and run the same command again to go on."
    if most <= 0:
        return "Out of pools. Raise `pooling.max_pools` and run the same command again to go on."
    if len(turn.history) >= DEAD_ROUNDS and all((r.outcomes == FAILED).all() for r in turn.history[-DEAD_ROUNDS:]):
        return f"Every pool of the last {DEAD_ROUNDS} rounds failed, so no more liquid is spent. Mend the assay first."
    if loads := [belief.explanation for belief in standing.beliefs.values() if isinstance(belief, LoadBelief)]:
        pools = by_loads.next_pools(turn, loads, rounds_left, most)
    else:
        counts = [belief for belief in standing.beliefs.values() if isinstance(belief, CountBelief)]
        pools = counting_round(turn, [own.inference for own in counts if not own.is_impossible], limits, error)
        for name, belief in standing.beliefs.items():
            pools += _for_unseen(belief, pools) if belief.posterior.confidence >= 1 - standing.errors[name] else []
    return Listed.of(turn.brief.samples, pools[:most]) if pools else _why_none(standing)


def _for_unseen(belief: Belief, pools: list[Array]) -> list[Array]:
    """Pools for samples that are too unlikely to be chosen, yet cannot be cleared with no reading at all."""
    turn, best = belief.turn, belief.posterior.best
    left = turn.uses_left - Listed.of(turn.brief.samples, pools).uses()
    unseen = belief.unseen[left[belief.unseen] > 0]
    needed = (turn.brief.assay.first_visible(turn.brief.samples) or 1) - 1
    step = 1 if turn.brief.assay.depends_on_size else turn.brief.largest_pool - needed
    extra = []
    for first in range(0, len(unseen), step):
        helpers = best[left[best] > 0][:needed]
        if len(helpers) == needed:
            left[helpers] -= 1
            extra.append(np.union1d(helpers, unseen[first : first + step]))
    return extra


def _why_none(standing: Standing) -> str:
    turn, calls = standing.turn, standing.calls
    doubtful = np.union1d(calls.undetermined, calls.positives)
    if dry := int((turn.uses_left[doubtful] <= 0).sum()):
        return (
            f"Out of liquid for {counted(dry, 'sample')}. If more is at hand, raise `pooling.max_uses` and run again."
        )
    for belief in standing.beliefs.values():
        visible = belief.turn.brief.assay.first_visible(turn.brief.samples) or 1
        if visible > 1 and belief.count_at(0.5) < visible:
            return (
                f"There seem to be fewer than {visible} positives, which is the least this assay can see. No pool "
                "can tell which they are, or whether there are any."
            )
    return "No pool within the caps would tell anything more."


def retest(turn: Turn, spec: Retest) -> Plan | Finding:
    belief = belief_of(turn)
    if not turn.own_rounds:
        p, n = belief.posterior.probabilities, turn.brief.samples
        # Where positives are rarer than `error`, a sample is in doubt until its chance has at least halved.
        chosen = p > min(turn.error, max(float(p.sum()), 1) / (2 * n))
        chosen[belief.unseen] = True
        if spec.samples == "doubtful":
            chosen &= p < 1 - turn.error / max(len(belief.posterior.best), 1)
        samples = np.flatnonzero(chosen & (turn.uses_left > 0))
        if len(samples):
            return Plan(alone(n, samples), Standing(turn, {SOLE_TARGET: belief}).notes())
    return Finding(belief.calls if turn.is_last else None)
