"""The warnings that name samples, since no decoder knows their ids."""

from collections.abc import Iterator

import numpy as np

from ggt_lab.base.arrays import NEGATIVE
from ggt_lab.base.errors import counted, listed
from ggt_lab.base.stats import percent
from ggt_lab.bench.samples import Samples
from ggt_lab.decoders.calls import Calls, Hold
from ggt_lab.journal.record import Record
from ggt_lab.pools.panel import SOLE_TARGET

MOST_NAMED = 20
_NEW_SPECIMEN = "It stays undetermined, outside the confidence. Ask for a new specimen"
_HOLDS = {
    Hold.DROPPED: f"dropped before its pools had decided it. {_NEW_SPECIMEN}.",
    Hold.VANISHED: (
        "would explain the positive pools that held it in the early rounds, yet its later pools read as if it were "
        f"not there. Its tube may have run dry or been swapped, or those pools were contaminated. {_NEW_SPECIMEN}."
    ),
    Hold.APPEARED: (
        "its later pools read as if it were positive, and its early ones as if it were not. Its tube may have been "
        f"swapped or contaminated between rounds. {_NEW_SPECIMEN}."
    ),
    Hold.UNCONFIRMED: f"positive by its pools, but not confirmed alone. {_NEW_SPECIMEN}.",
    Hold.NEGATIVE_ALONE: (
        "positive by its pools, though it read negative alone, so calls.csv does not mark it as sure. With "
        "`release: {confirm: true}` it would be tested again."
    ),
}


def of_recalls(record: Record) -> Iterator[str]:
    for release in record.ledger.releases:
        for was, flags in (("negative", release.replaces == NEGATIVE), ("positive", release.replaces > NEGATIVE)):
            if flags.any():
                yield (
                    f"RECALL {listed(record.setup.samples.ids(release.samples[flags].tolist()), 50)}: released as "
                    f"{was}, and that no longer stands. Tell whoever received it. The list is in "
                    f"releases/{release.number:03}.csv."
                )
    if record.ledger.corrected and record.ledger.needs_review and record.setup.releases_results:
        yield "The record changed after calls were released. Go on with the campaign, which checks them for a recall."


def of_holds(calls: Calls | None, samples: Samples) -> Iterator[str]:
    for hold, why in _HOLDS.items():
        if held := sorted(sample for sample, own in (calls.holds if calls else {}).items() if own == hold):
            yield f"{listed(samples.ids(held), MOST_NAMED)}: {why}"


def of_the_labs_rule(record: Record) -> Iterator[str]:
    calls, protocol = record.calls, record.setup.protocol
    if calls is None or calls.probabilities is None or not (protocol.release.below or protocol.release.textbook):
        return
    cleared = calls.cleared(record.setup.samples.count)
    if len(doubtful := cleared[calls.probabilities[cleared] > protocol.error]):
        doubtful = doubtful[np.argsort(-calls.probabilities[doubtful], kind="stable")].tolist()
        named = [f"{record.setup.samples.id(at)} ({percent(calls.probabilities[at])})" for at in doubtful]
        yield f"The lab's rule clears {counted(len(named), 'sample')} with a chance above `error`: {listed(named, 12)}."


def of_scopes(calls: Calls | None, samples: Samples) -> Iterator[str]:
    for name, own in ((calls.targets or {SOLE_TARGET: calls}) if calls else {}).items():
        if own.scope and len(own.scope.past_cut_off):
            named = listed(samples.ids(own.scope.past_cut_off.tolist()), MOST_NAMED)
            of = f" for {name}" if name else ""
            yield f"Tested alone, these amplified{of} only past `ct_below`, so they do not count as positive: {named}."
    hidden: dict[str, list[str]] = {}
    for name, own in ((calls and calls.targets) or {}).items():
        for sample in samples.ids(own.scope.outshone.tolist()) if own.scope else ():
            hidden.setdefault(sample, []).append(name)
    if hidden:
        named = listed([f"{sample} ({', '.join(names)})" for sample, names in hidden.items()], MOST_NAMED)
        yield (
            "A strong positive can hide a weaker second infection of the same sample, even alone. So these are not "
            f"cleared of the other targets, and the confidence does not cover that: {named}."
        )
