"""Rounds chosen from the posterior, until the confidence is reached; and `retest`."""

import numpy as np

from ggt_lab.base.arrays import FAILED, Array
from ggt_lab.base.errors import counted
from ggt_lab.pools.designs import alone
from ggt_lab.pools.sets import Listed
from ggt_lab.protocol.stages import Refine, Retest
from ggt_lab.stages.belief import Belief, CountBelief, LoadBelief, belief_of
from ggt_lab.stages.brief import Finding, Plan, Turn
from ggt_lab.stages.chooser import choose_pools
from ggt_lab.stages.doubts import find_doubts
from ggt_lab.stages.loads import refine as by_loads

# A round ends when it is expected to leave this share of the doubt, or this share of the allowed error.
# Larger shares would save a few pools and cost more rounds, and a round takes a lab hours.
LEFT_OF_DOUBT = 0.15
LEFT_OF_ERROR = 0.4
STALL = 0.12  # or when a pool removes less than this share of what the round's best pool did, in proportion
DEAD_ROUNDS = 3
ALONE_NOTE = "With this many positives, or so few samples, pooling cannot pay, so the samples are tested alone."


def refine(turn: Turn, spec: Refine) -> Plan | Finding:
    belief = belief_of(turn)
    calls = belief.calls
    if not _has_work_left(belief):
        return Finding(calls if turn.is_last else None)
    most = min(turn.pools_left, spec.max_pools_per_round or turn.pools_left)
    answer = next_pools(belief, spec.max_rounds - len(turn.own_rounds), most, turn.error * LEFT_OF_ERROR)
    if isinstance(answer, str):
        why = f"The follow-up of late amplifications is not finished. {answer}" if calls.settled else answer
        return Finding(calls.warned(why) if turn.is_last else None)
    notes = belief.notes()
    if (answer.sizes() == 1).sum() > max(turn.brief.samples / 2, 8):
        notes["warning"] = ALONE_NOTE
    return Plan(answer, notes)


def _has_work_left(belief: CountBelief | LoadBelief) -> bool:
    if isinstance(belief, LoadBelief):
        return by_loads.has_work_left(belief.turn, belief.explanation)
    unsure = belief.posterior.confidence < 1 - belief.turn.error or len(belief.unseen) > 0
    return unsure and not belief.is_impossible


def next_pools(
    belief: CountBelief | LoadBelief, rounds_left: int, most: int, goal: float, haste: float = 1.0
) -> Listed | str:
    """The next round, or why there can be none. `haste` above 1 spends pools to save rounds."""
    turn = belief.turn
    if rounds_left <= 0:
        return "Out of rounds. Raise `max_rounds` and run the same command again to go on."
    if most <= 0:
        return "Out of pools. Raise `pooling.max_pools` and run the same command again to go on."
    if len(turn.history) >= DEAD_ROUNDS and all((r.outcomes == FAILED).all() for r in turn.history[-DEAD_ROUNDS:]):
        return f"Every pool of the last {DEAD_ROUNDS} rounds failed, so no more liquid is spent. Mend the assay first."
    if isinstance(belief, LoadBelief):
        pools = by_loads.next_pools(turn, belief.explanation, rounds_left, most)
    else:
        pools = _by_counts(belief, rounds_left, most, goal, haste)
    return Listed.of(turn.brief.samples, pools[:most]) if pools else _why_none(belief)


def _by_counts(belief: CountBelief, rounds_left: int, most: int, goal: float, haste: float) -> list[Array]:
    turn, posterior = belief.turn, belief.posterior
    brief, rng = turn.brief, np.random.default_rng(turn.seed("design"))
    doubts = find_doubts(posterior, rng)
    pools: list[Array] = []
    target = best_rate = 0.0
    chosen = choose_pools(
        doubts, belief.inference.evidence.assay, posterior.probabilities, turn.uses_left, brief.largest_pool, rng
    )
    for members, before, after in chosen:
        if not pools:
            target = before * _share_to_leave(before, goal / max(1 - posterior.confidence, goal), rounds_left, haste)
        rate = 1 - after / before
        best_rate = max(best_rate, rate)
        if rate < STALL * best_rate:
            break
        pools.append(members)
        if after <= target or len(pools) >= min(most, max(2 * brief.samples, 400)):
            break
    return pools + _for_unseen(belief, pools)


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
    if belief.posterior.confidence < 1 - turn.error:
        return []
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


def _why_none(belief: Belief) -> str:
    turn, calls = belief.turn, belief.calls
    doubtful = np.union1d(calls.undetermined, calls.positives)
    if dry := int((turn.uses_left[doubtful] <= 0).sum()):
        return (
            f"Out of liquid for {counted(dry, 'sample')}. If more is at hand, raise `pooling.max_uses` and run again."
        )
    visible = turn.brief.assay.first_visible(turn.brief.samples) or 1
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
            return Plan(alone(n, samples), belief.notes())
    return Finding(belief.calls if turn.is_last else None)
