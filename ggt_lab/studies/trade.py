"""Under the `qpcr` assay: what each `find_ct` costs and finds, and Dorfman's figures beside it."""

from dataclasses import replace
from typing import Any

import numpy as np

from ggt_lab.assay.qpcr import STRONGEST_CT, Qpcr
from ggt_lab.campaign.setup import Setup
from ggt_lab.labs.simulated import Simulated
from ggt_lab.pools.designs import alone, dorfman
from ggt_lab.pools.readings import Readings
from ggt_lab.pools.rounds import Round
from ggt_lab.pools.sets import Listed
from ggt_lab.studies.trials import MISSED, PLANTED, POOLS, RIGHT, ROUNDS, TRANSFERS, marked

STEPS = (-4, -2, 2)  # cycles from the protocol's own `find_ct`
DORFMAN_SIZES = (4, 8, 16)


def other_scopes(setup: Setup) -> list[Setup]:
    """The same protocol at other values of `find_ct`. There are none for the counting assays."""
    assay, rule = setup.protocol.assay, setup.export_rule
    if not isinstance(assay, Qpcr):
        return []
    latest = min(assay.last_ct - 2.5, (rule and rule.ct_below) or np.inf)
    cts = [ct for step in STEPS if STRONGEST_CT + 4 <= (ct := assay.covers_ct + step) <= latest]
    assays = (assay.model_copy(update={"find_ct": ct}) for ct in cts)
    return [replace(setup, protocol=setup.protocol.model_copy(update={"assay": each})) for each in assays]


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


def dorfman_scores(lab: Simulated, size: int, covers_ct: float | None) -> list[int]:
    """The textbook's two stages: test alone every member of a pool that amplified, and believe each reading."""

    def fired(number: int, pools: Listed) -> np.ndarray:
        return pools.select(
            lab.read(Round(number, 0, "screen", pools, Readings.awaiting(len(pools)))).outcomes > 0
        ).members

    n = lab.samples
    first = dorfman(n, np.arange(n), size)
    members = fired(1, first)
    second = alone(n, members if size > 1 else members[:0])
    marks = lab.compare(fired(2, second) if size > 1 else members, covers_ct)
    return marked(marks, True, [first, second] if len(second) else [first], None)


def dorfman_rows(labs: list[Simulated], largest: int, covers_ct: float | None) -> list[dict[str, Any]]:
    sizes = sorted({min(size, largest) for size in DORFMAN_SIZES}, reverse=True)
    return [
        {"pool_size": size} | summary(np.array([dorfman_scores(lab, size, covers_ct) for lab in labs]))
        for size in sizes
    ]
