"""Decode an experiment that was designed elsewhere."""

from pathlib import Path

import numpy as np

from ggt_lab.assay.base import BaseAssay
from ggt_lab.assay.qpcr import Qpcr
from ggt_lab.base.arrays import AWAITED
from ggt_lab.base.errors import GgtLabError, counted, listed, refuse
from ggt_lab.base.files import read_bytes
from ggt_lab.base.workers import in_turn
from ggt_lab.bench.designs import read_design
from ggt_lab.bench.readouts import as_evidence, find_readout, pool_key, read_entries
from ggt_lab.bench.samples import Samples
from ggt_lab.decoders.bp import decode_by_bp
from ggt_lab.decoders.calls import Calls
from ggt_lab.decoders.evidence import Evidence
from ggt_lab.decoders.loads.calls import call_loads
from ggt_lab.decoders.loads.evidence import CtEvidence
from ggt_lab.decoders.loads.explanation import Explanation
from ggt_lab.decoders.loads.posterior import infer_loads
from ggt_lab.decoders.posterior import EFFORTS, call, infer
from ggt_lab.decoders.prior import make_prior
from ggt_lab.decoders.rule import decode_by_rule
from ggt_lab.pools.readings import Readings
from ggt_lab.pools.rounds import Round

LOAD_EFFORTS = (12, 36)  # one decoding, so it may take a second or two


def read_experiment(design_path: Path, results_path: Path, assay: BaseAssay) -> tuple[Round, Samples]:
    design, samples = read_design(read_bytes(design_path), str(design_path))
    table = find_readout(read_bytes(results_path), str(results_path))
    if table is None or "pool" not in table.columns:
        raise GgtLabError(f"{results_path}: no `pool,result` or `pool,ct` header; add it, with a row for each pool")
    places = {pool_key(name): at for at, name in enumerate(design.names)}
    outcomes, cts, problems = np.full(len(places), AWAITED, np.int8), np.full(len(places), np.nan), []
    for written in read_entries(table, wants_cts=isinstance(assay, Qpcr)):
        if (pool := places.get(pool_key(written.pool))) is None:
            problems.append(f"{written.where}: unknown pool {written.pool!r:.60}; use the ids in {design_path}")
            continue
        entry = as_evidence(written, len(design.pools[pool])) if isinstance(assay, Qpcr) else written
        same = outcomes[pool] == entry.outcome and np.array_equal(cts[pool], entry.ct, equal_nan=True)
        if outcomes[pool] != AWAITED and not same:
            problems.append(f"{entry.where}: pool {entry.pool} has another result above; keep one")
        outcomes[pool], cts[pool] = entry.outcome, entry.ct
    refuse(problems)
    return Round(1, 0, "screen", design.pools, Readings.of(outcomes, cts), names=design.names), samples


def decode(
    round_: Round, assay: BaseAssay, decoder: str, count: int | None, prevalence: float | None, error: float
) -> Calls:
    n = round_.pools.samples
    if count is not None and count >= n:
        raise GgtLabError(f"--positives is {count:,} with {n:,} samples; make it fewer than the samples")
    evidence, prior = Evidence.of(assay, n, [round_]), make_prior(n, prevalence, known=count)
    if decoder == "posterior" and isinstance(assay, Qpcr):
        by_ct = CtEvidence(assay, evidence)
        found = Explanation(by_ct, infer_loads(by_ct, prior, 0, error, efforts=LOAD_EFFORTS))
        calls = call_loads(found, error, count is not None)
    elif decoder == "posterior":
        calls = call(infer(evidence, prior, 0, error, efforts=EFFORTS[1:]), evidence, prior, error, 1)
    elif decoder == "bp":
        calls = decode_by_bp(evidence, prior, error)
    elif count is None:
        raise GgtLabError("the rule needs the exact count; add --positives")
    else:
        calls = decode_by_rule(assay, [round_], count, in_turn)
    if decoder != "posterior" and isinstance(assay, Qpcr):
        calls = calls.warned(assay.caveat)
    if unread := [round_.pool_id(int(pool)) for pool in np.flatnonzero(round_.outcomes == AWAITED)]:
        return calls.warned(f"Left out {counted(len(unread), 'pool')} with no result: {listed(unread)}.")
    return calls
