"""The result, in the one shape that `run --json`, `status --json` and `result.json` share."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any, Literal

from ggt_lab.base.errors import listed
from ggt_lab.bench.samples import Samples
from ggt_lab.campaign.cautions import of_late_pools
from ggt_lab.campaign.record import Record
from ggt_lab.decoders.calls import Calls
from ggt_lab.pools.rounds import lom_verdict

_ONLY_WHERE_THEY_APPLY = ("cost", "targets", "assay_estimate")


@dataclass(frozen=True)
class Result:
    status: Literal["done", "waiting", "inconclusive"]
    positives: list[str]
    undetermined: list[str]
    """Neither in `positives` nor cleared. While a campaign waits, that is every sample."""
    confidence: float | None
    """The chance that `positives` is exactly right, or None where the decoder cannot say."""
    pools: int
    rounds: list[dict[str, Any]]
    estimated_count: int | None
    unsure_positives: list[str]
    """Those of `positives` whose own probability falls short of 1 − error."""
    confidence_basis: str | None
    """`proof`: a lower bound from the paper. `model`: the posterior under the stated assay."""
    count_probabilities: list[float] | None
    """The chance of 0, 1, 2, ... positives."""
    suspect_pools: list[str]
    warnings: list[str]
    lom: list[dict[str, Any]]
    simulation: dict[str, list[str]] | None
    """From a simulated lab: the samples `planted`, those `missed`, and the `false` calls."""
    covers_ct: float | None = None
    """Under the `qpcr` assay, `confidence` is that `positives` holds no negative, and all at this Ct or stronger."""
    loads: dict[str, dict[str, float]] | None = None
    """Each positive's `ct` when tested alone, with the `low` and `high` ends of its 95% interval."""
    expected_missed: float | None = None
    """The number of positives weaker than `covers_ct` that are expected to be missing from `positives`."""
    unexplained_pools: list[str] | None = None
    """Pools that amplified, though no listed positive explains it."""
    target: str | None = None
    """The target, dye or read by which exports were judged, where it has a name."""
    transfers: int = 0
    """The times that a sample was put into a pool."""
    cost: float | None = None
    """With `costs`: of the pools, transfers and rounds so far."""
    targets: dict[str, dict[str, Any]] | None = None
    """With `targets`: each one's own `positives`, `undetermined`, `confidence` and so on."""
    assay_estimate: dict[str, dict[str, float]] | None = None
    """With `based_on`: each figure's `value` after the readings, and the `low` and `high` ends of its 95% interval."""

    def to_json(self) -> str:
        keys = {
            key: value for key, value in asdict(self).items() if value is not None or key not in _ONLY_WHERE_THEY_APPLY
        }
        return json.dumps(keys, indent=2) + "\n"


def result_of(record: Record) -> Result:
    calls, samples = record.calls, record.setup.samples
    warnings = [round_.notes["warning"] for round_ in record.rounds if "warning" in round_.notes]
    warnings += [warning for finding in record.findings for warning in finding.warnings]
    standing = [body for _, body in record.standing_readouts()]
    for body in record.bodies("readout"):
        warnings += body.get("warnings", []) if body in standing or not body.get("sources") else []
    warnings += [*of_late_pools(record), *naming_samples(calls, samples)]
    marks = record.latest("stage").get("simulation") if calls else None
    pools, transfers = sum(len(r.pools) for r in record.rounds), sum(r.pools.transfers for r in record.rounds)
    costs = record.setup.protocol.costs
    return Result(
        status="waiting" if calls is None else "done" if calls.settled else "inconclusive",
        positives=samples.ids(calls.positives.tolist()) if calls else [],
        undetermined=samples.ids(calls.undetermined.tolist() if calls else range(samples.count)),
        confidence=calls.confidence if calls else None,
        pools=pools,
        transfers=transfers,
        cost=round(costs.total(pools, transfers, len(record.rounds)), 6) if costs else None,
        rounds=[{"round": r.number, "stage": r.kind, "pools": len(r.pools)} for r in record.rounds],
        estimated_count=record.estimate.count,
        unsure_positives=samples.ids(calls.unsure(record.setup.protocol.error).tolist()) if calls else [],
        confidence_basis=calls.basis if calls else None,
        count_probabilities=calls.counts.round(6).tolist() if calls and calls.counts is not None else None,
        suspect_pools=list(calls.suspects) if calls else [],
        warnings=list(dict.fromkeys([*warnings, *(calls.warnings if calls else ())])),
        lom=[lom_verdict(round_) for round_ in record.rounds if "zeta" in round_.notes and not round_.awaited],
        simulation={key: samples.ids(dict.fromkeys(found)) for key, found in marks.items()} if marks else None,
        target=record.chosen_target
        or next((body["target_read"] for body in standing if body.get("target_read")), None),
        **scope_keys(calls, samples, record.setup.covers_ct if calls is None else None),
        **target_keys(calls, record.calls_by_target, samples, record.setup.protocol.error),
    )


def target_keys(
    calls: Calls | None, targets: Mapping[str, Calls | None], samples: Samples, error: float
) -> dict[str, Any]:
    """`targets` and `assay_estimate`, where they apply."""

    def estimate(own: Calls | None) -> dict[str, Any]:
        return {"assay_estimate": own.assay_estimate} if own and own.assay_estimate else {}

    each = {
        name: {
            "positives": samples.ids(own.positives.tolist()) if own else [],
            "undetermined": samples.ids(own.undetermined.tolist() if own else range(samples.count)),
            "confidence": own.confidence if own else None,
            "unsure_positives": samples.ids(own.unsure(error).tolist()) if own else [],
            "suspect_pools": list(own.suspects) if own else [],
            **scope_keys(own, samples),
            **estimate(own),
        }
        for name, own in targets.items()
    }
    return estimate(calls) | ({"targets": each} if each else {})


def scope_keys(calls: Calls | None, samples: Samples, intended_ct: float | None = None) -> dict[str, Any]:
    """The keys of the `qpcr` assay. `intended_ct` is the scope of calls that are still to come."""
    if calls is None or (scope := calls.scope) is None:
        return {"covers_ct": intended_ct, "loads": None, "expected_missed": None, "unexplained_pools": None}
    loads = (dict(zip(("ct", "low", "high"), load, strict=True)) for load in scope.loads.tolist())
    return {
        "covers_ct": scope.covers_ct,
        "loads": dict(zip(samples.ids(calls.positives.tolist()), loads, strict=True)),
        "expected_missed": round(scope.expected_missed, 4),
        "unexplained_pools": list(scope.unexplained),
    }


def naming_samples(calls: Calls | None, samples: Samples) -> Iterator[str]:
    """The warnings that need the samples' ids, which no decoder knows."""
    for name, own in ((calls.targets or {"": calls}) if calls else {}).items():
        if own.scope and len(own.scope.past_cut_off):
            named = listed(samples.ids(own.scope.past_cut_off.tolist()), 20)
            of = f" for {name}" if name else ""
            yield f"Tested alone, these amplified{of} only past `ct_below`, so they do not count as positive: {named}."
    hidden: dict[str, list[str]] = {}
    for name, own in ((calls and calls.targets) or {}).items():
        for sample in samples.ids(own.scope.outshone.tolist()) if own.scope else ():
            hidden.setdefault(sample, []).append(name)
    if hidden:
        named = listed([f"{sample} ({', '.join(names)})" for sample, names in hidden.items()], 20)
        yield (
            "A strong positive can hide a weaker second infection of the same sample, even alone. So these are not "
            f"cleared of the other targets, and the confidence does not cover that: {named}."
        )
