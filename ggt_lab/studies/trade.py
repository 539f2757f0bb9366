"""What another confidence would cost, and under the `qpcr` assay another `find_ct`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ggt_lab.labs.panel import AnySimulated
from ggt_lab.preparation.setup import Setup
from ggt_lab.studies.trials import MISSED, PLANTED, RIGHT, SPENT
from ggt_lab.studies.ways import simple_scores

STEPS = (-4, -2, 2)  # cycles from the protocol's own `find_ct`
ERRORS = (0.06, 0.01, 0.001)  # the first is about that of Dorfman's way with its positives confirmed
DORFMAN_SIZES = (4, 8, 16)


def other_errors(setup: Setup) -> list[Setup]:
    """The same protocol at other values of `error`. There are none where it does not go on until it is that sure."""
    protocol = setup.protocol
    if protocol.specs[-1].name != "refine" or protocol.release.textbook or protocol.release.below:
        return []
    errors = [error for error in ERRORS if not 0.5 < error / protocol.error < 2]
    return [replace(setup, protocol=protocol.model_copy(update={"error": error})) for error in errors]


def level(setup: Setup, found: dict[str, Any], paired: dict[str, Any], whole: dict[str, Any]) -> dict[str, Any]:
    """By a ratio estimator, since a few campaigns differ far more by their positives than by `error`.

    The protocol's own mean over the `whole` is scaled by their ratio to its `paired` campaigns in the same labs.
    """
    means = {key: whole[key] * found[key] / paired[key] if paired[key] else found[key] for key in SPENT}
    costs = setup.protocol.costs
    cost = costs.total(means) if costs else None
    return {"confidence": round(1 - setup.protocol.error, 12), "trials": found["trials"], **means, "cost": cost}


def other_scopes(setup: Setup) -> list[Setup]:
    """The same protocol at other values of `find_ct`. There are none for the counting assays."""
    protocol, rule = setup.protocol, setup.export_rule
    latest = (rule and rule.ct_below) or np.inf

    def at(step: int) -> Setup:
        targets = {
            name: own.model_copy(update={"assay": own.assay and own.assay.rescoped(step)})
            for name, own in protocol.targets.items()
        }
        changed = protocol.model_copy(
            update={"assay": protocol.assay.rescoped(step) or protocol.assay, "targets": targets}
        )
        return replace(setup, protocol=changed)

    moved = {step: [assay.rescoped(step) for assay in protocol.assays.values()] for step in STEPS}
    return [at(step) for step, each in moved.items() if all(own and (own.covers_ct or 0) <= latest for own in each)]


def summary(scores: np.ndarray) -> dict[str, Any]:
    planted = int(scores[:, PLANTED].sum())
    return {
        "trials": len(scores),
        **{name: float(scores[:, at].mean()) for name, at in SPENT.items()},
        "found": 1 - int(scores[:, MISSED].sum()) / planted if planted else None,
        "right_in_scope": float(scores[:, RIGHT].mean()),
    }


def dorfman_rows(setup: Setup, labs: list[AnySimulated]) -> list[Callable[[], dict[str, Any]]]:
    """The work for each row."""
    sizes = sorted({min(size, setup.settings.largest_pool) for size in DORFMAN_SIZES}, reverse=True)
    return [partial(_dorfman_row, setup, labs, size) for size in sizes]


def _dorfman_row(setup: Setup, labs: list[AnySimulated], size: int) -> dict[str, Any]:
    return {"pool_size": size} | summary(np.array([simple_scores(setup, lab, size, confirms=False) for lab in labs]))
