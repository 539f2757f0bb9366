"""Noticing a tube that changed between rounds, though nobody reported it: it ran dry, or was swapped.

The posterior takes each sample as positive in all its pools or in none. A positive that stops being one leaves early
positive pools that no list explains, and they pass for false readings. So each cut between two rounds is tried as a
*change point*. For an unlisted sample, the odds that it was positive on one side of the cut alone are

    its prior odds × Π over its pools on that side of P(reading | the list and it) / P(reading | the list).
"""

import numpy as np

from ggt_lab.base.arrays import Array
from ggt_lab.inference.calls import Hold
from ggt_lab.inference.fit import Fit

ODDS = 5  # if one tube in 500 changes, that makes such a change about 1% likely
LATE_FACTOR = 20  # later pools share their doubtful samples by design, so a run of them is less telling
SUSPECT_RATIO = 5  # a pool is suspect if one more positive would make its reading this many times as likely
SILENT_RUN = 2  # early pools that all failed to show a listed positive


def changed_tubes(fit: Fit, positives: Array, log_prior: Array) -> dict[int, Hold]:
    """`log_prior` [samples] is each one's log odds of being positive, before any reading."""
    evidence = fit.evidence
    numbers, rounds = np.unique(evidence.round_numbers, return_inverse=True)
    if len(numbers) < 2:
        return {}
    found = _unlisted(fit, positives, log_prior, rounds)
    if Hold.VANISHED not in found.values():  # a swap needs a partner, and without one the list explains the readings
        return found
    silent = np.isin(np.arange(len(rounds)), fit.silent)
    for sample in positives[evidence.pools.select(silent).uses()[positives] >= SILENT_RUN].tolist():
        own = evidence.pools.by_sample[sample]
        first_shown = rounds[own[~silent[own]]].min(initial=len(numbers))
        if first_shown < len(numbers) and (rounds[own] < first_shown).sum() >= SILENT_RUN:
            found[sample] = Hold.APPEARED
    return found


def _unlisted(fit: Fit, positives: Array, log_prior: Array, rounds: Array) -> dict[int, Hold]:
    evidence, levels = fit.evidence, fit.evidence.assay.levels
    is_suspect = fit.in_scope.max(1) > np.log(SUSPECT_RATIO)
    is_candidate = evidence.pools.select(is_suspect).uses() > 0
    is_candidate[positives] = False
    samples, own = np.flatnonzero(is_candidate), evidence.pools.by_sample.select(is_candidate)
    cells = (np.repeat(np.arange(len(own)), own.sizes()), rounds[own.members])
    ratios = np.zeros((len(own), rounds.max() + 1, levels.in_scope))  # [candidates, rounds, levels]
    np.add.at(ratios, cells, fit.in_scope[own.members])
    found: dict[int, Hold] = {}
    for hold, way, factor in ((Hold.APPEARED, -1, LATE_FACTOR), (Hold.VANISHED, 1, 1)) if len(own) else ():
        by_level = ratios[:, ::way].cumsum(1) + np.log(levels.prior[: levels.in_scope])
        odds = np.logaddexp.reduce(by_level, axis=2) + log_prior[samples, None]
        changed = (odds[:, :-1] > np.log(ODDS * factor)) & (odds[:, :-1] > odds[:, -1:] + 1)
        found |= dict.fromkeys(samples[changed.any(1)].tolist(), hold)
    return found
