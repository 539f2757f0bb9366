"""Under the `qpcr` assay: what each `find_ct` costs and finds, and Dorfman's figures beside it."""

from dataclasses import replace
from typing import Any

import numpy as np

from ggt_lab.assay.base import BaseAssay
from ggt_lab.assay.qpcr import STRONGEST_CT, Qpcr
from ggt_lab.labs.panel import AnySimulated
from ggt_lab.preparation.setup import Setup
from ggt_lab.studies.trials import MISSED, PLANTED, POOLS, RIGHT, ROUNDS, TRANSFERS
from ggt_lab.studies.ways import simple_scores

STEPS = (-4, -2, 2)  # cycles from the protocol's own `find_ct`
DORFMAN_SIZES = (4, 8, 16)


def other_scopes(setup: Setup) -> list[Setup]:
    """The same protocol at other values of `find_ct`. There are none for the counting assays."""
    protocol, rule = setup.protocol, setup.export_rule
    assays = [assay for assay in protocol.assays.values() if isinstance(assay, Qpcr)]
    latest = (rule and rule.ct_below) or np.inf

    def moved(assay: BaseAssay | None, step: int) -> BaseAssay | None:
        return assay.model_copy(update={"find_ct": assay.covers_ct + step}) if isinstance(assay, Qpcr) else assay

    def at(step: int) -> Setup:
        targets = {
            name: own.model_copy(update={"assay": moved(own.assay, step)}) for name, own in protocol.targets.items()
        }
        changed = protocol.model_copy(update={"assay": moved(protocol.assay, step), "targets": targets})
        return replace(setup, protocol=changed)

    return [
        at(step)
        for step in (STEPS if assays else ())
        if all(STRONGEST_CT + 4 <= own.covers_ct + step <= min(own.last_ct - 2.5, latest) for own in assays)
    ]


def summary(scores: np.ndarray) -> dict[str, Any]:
    planted = int(scores[:, PLANTED].sum())
    return {
        "trials": len(scores),
        **{
            name: float(scores[:, at].mean())
            for name, at in (("pools", POOLS), ("rounds", ROUNDS), ("transfers", TRANSFERS))
        },
        "found": 1 - int(scores[:, MISSED].sum()) / planted if planted else None,
        "right_in_scope": float(scores[:, RIGHT].mean()),
    }


def dorfman_rows(setup: Setup, labs: list[AnySimulated]) -> list[dict[str, Any]]:
    sizes = sorted({min(size, setup.settings.largest_pool) for size in DORFMAN_SIZES}, reverse=True)
    return [
        {"pool_size": size} | summary(np.array([simple_scores(setup, lab, size, confirms=False) for lab in labs]))
        for size in sizes
    ]
