"""Samples tested alone."""

import numpy as np

from ggt_lab.base.arrays import NEGATIVE, Array
from ggt_lab.pools.designs import alone
from ggt_lab.pools.panel import SOLE_TARGET
from ggt_lab.protocol.stages import Retest
from ggt_lab.stages.belief import Belief, belief_of
from ggt_lab.stages.brief import Finding, Plan, Turn
from ggt_lab.stages.owed import CONFIRMATION_TRIES, unscreened
from ggt_lab.stages.release import by_readings, over_the_rule, released_calls
from ggt_lab.stages.standing import Standing


def retest(turn: Turn, spec: Retest) -> Plan | Finding:
    """One round. There is another only for late samples or, by the textbook, for any that still lack a reading."""
    belief = belief_of(turn)
    if turn.brief.release.textbook:
        chosen = (by_readings(belief) < NEGATIVE) & (turn.alone.tries < CONFIRMATION_TRIES)
    else:
        chosen = _in_doubt(belief, spec)
        if turn.own_rounds:
            chosen &= np.isin(np.arange(len(chosen)), turn.brief.late) & (turn.alone.tries == 0)
    chosen[unscreened(turn)] = False
    if len(samples := np.flatnonzero(chosen & (turn.uses_left > 0))):
        return Plan(alone(len(chosen), samples), Standing(turn, {SOLE_TARGET: belief}).notes())
    return Finding(released_calls(belief) if turn.is_last else None)


def _in_doubt(belief: Belief, spec: Retest) -> Array:
    turn, p, best = belief.turn, belief.posterior.probabilities, belief.posterior.best
    # Where positives are rarer than `error`, a sample is in doubt until its chance has at least halved.
    chosen = p > min(turn.error, max(float(p.sum()), 1) / (2 * len(p)))
    chosen[over_the_rule(belief) if turn.brief.release.below else belief.unseen] = True
    if spec.samples == "doubtful" and not turn.brief.release.confirm:
        chosen &= p < 1 - turn.error / max(len(best), 1)
    return chosen
