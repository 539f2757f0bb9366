"""`refine` under the `qpcr` assay: reach the confidence in scope, and follow up every amplification."""

from collections.abc import Callable

import numpy as np

from ggt_lab.assay.ct_table import ct_table
from ggt_lab.base.arrays import Array
from ggt_lab.decoders.loads.explanation import Explanation
from ggt_lab.pools.sets import Listed
from ggt_lab.stages.brief import Turn
from ggt_lab.stages.loads.chooser import best_pool
from ggt_lab.stages.loads.confusions import DRAWN, HIDDEN, find_confusions

# A round takes a lab hours, so it goes on while a pool settles this much doubt, or this share of what its first did.
WORTH_A_POOL, STALL = 0.02, 0.1
WEAK_WORTH = 1.0
LEFT_OF_ERROR = 0.6  # the doubt that a round aims to leave
LEFT_OF_DOUBT = 0.1  # or this share of a large one: the readings then choose the next pools better
NEARLY_DONE = 0.3  # with no more doubt left than this, the round may well be the last
MOST_SETTLED = 0.98  # the draws may have missed a positive that masks the reading


def has_work_left(turn: Turn, found: Explanation) -> bool:
    unsure = found.posterior.confidence < 1 - turn.error or len(found.unseen) > 0
    return unsure or len(found.suspects) > 0 or bool(_repeats(turn, found, []))


def next_pools(turn: Turn, found: Explanation, rounds_left: int, most: int) -> list[Array]:
    """First the pools that settle most; then, if that may be all, those that rule out the hidden positives.

    The first round also seeks weak positives, mostly among the samples that strong ones masked in the screen, as long
    as a pool is expected to find as many as one fresh sample alone would. Later, their follow-up would cost rounds.
    """
    seeks_weak = not turn.own_rounds and rounds_left > 3
    confusions = find_confusions(found, turn.error, seeks_weak, np.random.default_rng(turn.seed("design")))
    separation = np.minimum(ct_table(found.evidence.assay).separation, MOST_SETTLED)
    left, kinds, uses_left = confusions.weights.copy(), confusions.kinds, turn.uses_left.copy()
    goal, pools = turn.error * LEFT_OF_ERROR, list[Array]()
    thrift = min(rounds_left / 4, 1) ** 3  # with few rounds left, each must do more

    def doubt(*of: int) -> float:
        return float(np.bincount(kinds, left, 3)[list(of)].sum())

    def add_pools(
        by_kind: tuple[float, ...], is_enough: Callable[[], bool], bar_after: Callable[[float], float]
    ) -> None:
        emphasis, bar = np.array(by_kind)[kinds], 0.0
        while len(pools) < most and not is_enough():
            members, settled = best_pool(
                confusions, left * emphasis, separation, uses_left > 0, turn.brief.largest_pool
            )
            gain = float(left * emphasis @ settled)
            if gain <= (bar := bar or max(bar_after(gain), goal / len(uses_left) / 100)):
                return
            pools.append(members)
            left[:] *= 1 - settled
            uses_left[members] -= 1

    large = LEFT_OF_DOUBT * doubt(DRAWN, HIDDEN) * thrift
    enough = large if large > NEARLY_DONE else goal
    weak = WEAK_WORTH * WORTH_A_POOL / max(found.posterior.probabilities.mean(), 1 / len(uses_left))
    add_pools(
        (1, 1, weak), lambda: doubt(DRAWN, HIDDEN) <= enough, lambda first: min(WORTH_A_POOL, STALL * first) * thrift
    )
    if seeks_weak and len(found.posterior.best):
        add_pools((1, 1, weak), lambda: False, lambda _: WORTH_A_POOL)
    if doubt(DRAWN) <= NEARLY_DONE or rounds_left <= 2:
        add_pools(
            (0.1, 1, 0), lambda: doubt(HIDDEN) <= goal, lambda first: min(WORTH_A_POOL, STALL * first) * thrift / 5
        )
    return pools + _repeats(turn, found, pools)


def _repeats(turn: Turn, found: Explanation, chosen: list[Array]) -> list[Array]:
    """Tests that are owed whatever the posterior says, as far as the `chosen` pools do not already make them."""
    pools, posterior = found.evidence.pools, found.posterior
    planned = Listed.of(pools.samples, chosen).uses()
    left, repeats = turn.uses_left - planned, []
    # When each sample was last in a pool that was read, by round.
    rounds = found.evidence.read.round_numbers
    latest = np.where(planned > 0, len(turn.history) + 1, 0)
    np.maximum.at(latest, pools.members, np.repeat(rounds, pools.sizes()))
    late = found.evidence.past_cut_off
    owed = [pools[pool] for pool in found.unexplained if (latest[pools[pool]] <= rounds[pool]).all()]
    owed += [np.array([sample]) for sample in late[posterior.in_scope[late] > turn.error / 4]]
    for members in owed:
        usable = np.setdiff1d(members[left[members] > 0], posterior.best)
        left[usable] -= 1
        repeats += [usable] if len(usable) else []
    return repeats
