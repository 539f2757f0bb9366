"""Rounds chosen from the posterior, until the confidence is reached; and `retest`."""

import numpy as np

from ggt_lab.base.arrays import FAILED, Array
from ggt_lab.base.errors import counted
from ggt_lab.pools.designs import alone
from ggt_lab.pools.panel import SOLE_TARGET
from ggt_lab.pools.sets import Listed
from ggt_lab.protocol.stages import Refine, Retest
from ggt_lab.stages.belief import Belief, CountBelief, LoadBelief, belief_of
from ggt_lab.stages.brief import Finding, Plan, Turn
from ggt_lab.stages.chooser import Doubted, choose_pools
from ggt_lab.stages.doubts import find_doubts
from ggt_lab.stages.loads import refine as by_loads
from ggt_lab.stages.standing import Standing

# A round ends when it is expected to leave this share of the doubt, or this share of the allowed error.
# Larger shares would save a few pools and cost more rounds, and a round takes a lab hours.
LEFT_OF_DOUBT = 0.15
LEFT_OF_ERROR = 0.4
STALL = 0.12  # or when a pool removes less than this share of what the round's best pool did, in proportion
DEAD_ROUNDS = 3
ALONE_NOTE = "With this many positives, or so few samples, pooling cannot pay, so the samples are tested alone."


def refine(turn: Turn, spec: Refine) -> Plan | Finding:
    standing = Standing.of(turn)
    calls = standing.calls
    if not any(_has_work_left(belief, standing.errors[name]) for name, belief in standing.beliefs.items()):
        return Finding(calls if turn.is_last else None)
    most = min(turn.pools_left, spec.max_pools_per_round or turn.pools_left)
    answer = next_pools(standing, spec.max_rounds - len(turn.own_rounds), most, turn.error * LEFT_OF_ERROR)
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


def next_pools(standing: Standing, rounds_left: int, most: int, goal: float, haste: float = 1.0) -> Listed | str:
    """The next round, or why there can be none. `haste` above 1 spends pools to save rounds."""
    turn = standing.turn
    if rounds_left <= 0:
        return "Out of rounds. Raise `max_rounds` and run the same command again to go on."
    if most <= 0:
        return "Out of pools. Raise `pooling.max_pools` and run the same command again to go on."
    if len(turn.history) >= DEAD_ROUNDS and all((r.outcomes == FAILED).all() for r in turn.history[-DEAD_ROUNDS:]):
        return f"Every pool of the last {DEAD_ROUNDS} rounds failed, so no more liquid is spent. Mend the assay first."
    if loads := [belief.explanation for belief in standing.beliefs.values() if isinstance(belief, LoadBelief)]:
        pools = by_loads.next_pools(turn, loads, rounds_left, most)
    else:
        pools = _by_counts(standing, rounds_left, most, goal, haste)
        for name, belief in standing.beliefs.items():
            pools += _for_unseen(belief, pools) if belief.posterior.confidence >= 1 - standing.errors[name] else []
    return Listed.of(turn.brief.samples, pools[:most]) if pools else _why_none(standing)


def _by_counts(standing: Standing, rounds_left: int, most: int, goal: float, haste: float) -> list[Array]:
    turn = standing.turn
    brief, rng = turn.brief, np.random.default_rng(turn.seed("design"))
    open_ = [
        own.inference for own in standing.beliefs.values() if isinstance(own, CountBelief) and not own.is_impossible
    ]
    targets = [
        Doubted(find_doubts(own.posterior, rng), own.evidence.assay, own.posterior.probabilities) for own in open_
    ]
    pools: list[Array] = []
    target = best_rate = 0.0
    for members, before, after in choose_pools(targets, turn.uses_left, brief.largest_pool, rng):
        if not pools:
            target = before * _share_to_leave(before, goal / max(1 - standing.confidence, goal), rounds_left, haste)
        rate = 1 - after / before
        best_rate = max(best_rate, rate)
        if rate < STALL * best_rate:
            break
        pools.append(members)
        if after <= target or len(pools) >= min(most, max(2 * brief.samples, 400)):
            break
    return pools


def _share_to_leave(doubt: float, enough: float, rounds_left: int, haste: float) -> float:
    """`enough` is the share that would just reach the goal, were the doubt all in the confidence."""
    share: float = min(max(LEFT_OF_DOUBT**haste, enough), 0.5)
    if rounds_left > 3:
        return share
    # With few rounds left each must do more, and the last must leave room for bad luck.
    return min(share, float((enough / 4 / max(doubt, 1)) ** (1 / max(rounds_left - 1, 1))))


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
