"""`decoder: bp`: the list by belief propagation, checked before anyone is cleared by it."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import entr, expit

from ggt_lab.base.arrays import Array, nobody
from ggt_lab.inference.calling import checked, not_cleared
from ggt_lab.inference.calls import Calls
from ggt_lab.inference.counts.neighbours import rival_odds
from ggt_lab.inference.counts.propagation import Beliefs, propagate
from ggt_lab.inference.counts.sampler import climbed
from ggt_lab.inference.counts.state import Density, make_density
from ggt_lab.inference.evidence import Evidence
from ggt_lab.inference.fit import Fit
from ggt_lab.inference.infer import EFFORTS, infer
from ggt_lab.inference.posterior import discord_of
from ggt_lab.inference.prior import Prior
from ggt_lab.pools.sets import Listed
from ggt_lab.theory.information import log2_lists

ATTEMPTS = ((0.3, 60), (0.6, 150), (0.85, 300))  # damping, and the most iterations
AMPLE = 1.5  # times the list's own information, and
SPARE_BITS = 20  # this much more, leave no room for a rival far away
_A_GUESS = "so the list is only a guess. Use more pools, or `decoder: posterior`."


def decode_by_bp(evidence: Evidence, prior: Prior, error: float, dropped: Array | None = None) -> Calls:
    """The likeliest samples, then any single change that makes the whole list more probable.

    The `dropped` may stay undetermined.
    """
    target, tries = make_density(evidence, prior), list[tuple[float, int, Array, Beliefs]]()
    for damping, iterations in ATTEMPTS:
        beliefs = propagate(evidence, prior, damping, iterations)
        peak = climbed(target, Listed.of(evidence.samples, [beliefs.likeliest(prior)]))
        tries.append((round(peak.log_posteriors[0], 6), len(tries), peak.lists[0], beliefs))
        if beliefs.converged and expit(-np.abs(beliefs.log_odds)).sum() < 2:
            break
    *_, members, beliefs = max(tries)
    positives, probabilities = np.sort(members).astype(np.int64), expit(beliefs.log_odds)
    calls = Calls(positives, positives[:0], settled=True, probabilities=probabilities)
    if not beliefs.converged:
        calls = calls.unsound(evidence.samples, f"Belief propagation did not converge, {_A_GUESS}")
    return verified(calls, evidence, prior, error, dropped, target)


def has_close_rivals(target: Density, positives: Array, error: float) -> bool:
    return rival_odds(target, positives, 0) > error


def verified(
    calls: Calls, evidence: Evidence, prior: Prior, error: float, dropped: Array | None, target: Density
) -> Calls:
    """A list that was found without the posterior is held against that, unless the readings leave no doubt of it."""
    known, aside, n = prior.known is not None, nobody(), evidence.samples
    members = positives = calls.positives
    if calls.sound and (
        (dropped is not None and len(dropped))
        or not _is_ample(evidence, positives)
        or has_close_rivals(target, positives, error)
    ):
        # Propagation settles on one list even where several fit, so here its own probabilities cannot be believed.
        check = infer(evidence, prior, 0, error, efforts=EFFORTS[:1])
        if dropped is not None and len(dropped):
            check = check.setting_aside(dropped, error)
        positives, aside = np.setdiff1d(positives, check.aside), check.aside
        calls = replace(calls, positives=positives, undetermined=aside, probabilities=check.probabilities)
        if not check.diagnostics.mixed:
            calls = calls.unsound(n, f"Very different lists fit the readings, {_A_GUESS}")
        elif check.confidence < 1 - error or not np.array_equal(np.setdiff1d(check.best, aside), positives):
            undetermined = np.union1d(not_cleared(check.chances, np.union1d(positives, aside), error), aside)
            calls = replace(calls, probabilities=check.chances, undetermined=undetermined, settled=False)
    # A listed sample that is set aside still explains its pools.
    fit = Fit(evidence, members)
    unseen, discord = (
        np.setdiff1d(fit.unseen(known), aside),
        discord_of(fit, None if calls.settled else calls.probabilities),
    )
    checks = checked(replace(calls, positives=members), fit, unseen, discord, known, error, nobody())
    return replace(checks, positives=positives)


def _is_ample(evidence: Evidence, positives: Array) -> bool:
    """Whether the list explains the readings far better than chance would let any unrelated list."""
    outcomes = evidence.outcomes
    share = outcomes.sum() / max(len(outcomes), 1)
    nats = np.log(evidence.likelihoods(evidence.pools.count(positives))).sum()
    nats += len(outcomes) * (entr(share) + entr(1 - share))
    return bool(nats / math.log(2) > AMPLE * log2_lists(evidence.samples, len(positives)) + SPARE_BITS)
