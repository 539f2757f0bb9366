"""`ggt_lab.simulate` and `ggt_lab.plan`."""

import json
import os
from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ggt_lab.api.preparing import AnyProtocol, PathLike, check_one_place, prepared
from ggt_lab.base import limits
from ggt_lab.base.database import sole_use
from ggt_lab.base.errors import GgtLabError, check_chance, check_count, interruptible
from ggt_lab.base.files import remove_drafts
from ggt_lab.cluster.batches import OnRay
from ggt_lab.cluster.session import Link
from ggt_lab.protocol.document import Document, plain, read_document
from ggt_lab.protocol.study import Study
from ggt_lab.report.study import publish_study
from ggt_lab.studies import schedule, sweep
from ggt_lab.studies.grid import Cell, Grid, load_grid
from ggt_lab.studies.store import Store


def simulate(
    study: PathLike | Mapping[str, Any],
    out: PathLike | None = None,
    in_process: bool = False,
    *,
    address: str | None = None,
) -> list[dict[str, Any]]:
    """Run or resume a study, and return the rows of its results.csv, as dicts that `pandas.DataFrame` takes.

    Args:
        study: A path or a dict.
        out: The study folder. With none, nothing is kept on disk.
        in_process: Run without Ray.
        address: Join this Ray cluster, in place of an embedded one.

    Raises:
        GgtLabError: For bad input or a failure. With `out`, the finished trials are kept.
    """
    check_one_place(in_process, address)
    grid, named = study_of(study)
    quiet, cells = schedule.Progress(lambda _: None, lambda _: None), grid.cells()
    with ExitStack() as stack, interruptible():
        folder = Path(stack.enter_context(TemporaryDirectory()) if out is None else out)
        results = run_in(folder, grid, named, cells, quiet, in_process, address, publishes=out is not None)
    rows: list[dict[str, Any]] = json.loads(json.dumps(results.rows))
    return rows


def study_of(study: PathLike | Mapping[str, Any]) -> tuple[Grid, Study]:
    """Its combinations, and the study with a name."""
    source = Path(study) if isinstance(study, str | os.PathLike) else None
    grid = load_grid(read_document(source) if source else Document(plain(study), "study"))
    return grid, grid.study.model_copy(update={"name": grid.study.name or (source.stem if source else "study")})


def run_in(
    folder: Path,
    grid: Grid,
    study: Study,
    cells: list[Cell],
    progress: schedule.Progress,
    in_process: bool,
    address: str | None,
    *,
    publishes: bool = True,
) -> sweep.Results:
    with sole_use(folder, "simulate"), closing(Store(folder)) as store:
        remove_drafts(folder)
        with closing(Link(address)) as link:
            runner: schedule.Runner = schedule.InProcess() if in_process else OnRay(link)
            results = sweep.run_study(study, grid.shown(grid.axes), cells, store, runner, progress)
        if publishes:
            publish_study(results, folder)
    return results


def plan(
    protocol: AnyProtocol,
    *,
    trials: int | None = None,
    positives: int | None = None,
    prevalence: float | None = None,
    address: str | None = None,
) -> dict[str, Any]:
    """Simulate a protocol, and return what `ggt-lab plan --json` holds.

    Args:
        protocol: A path, a dict or a `Protocol`.
        trials: Simulated campaigns. With none, it goes on until the intervals are narrow.
        positives: Plant this many, in place of what the protocol expects.
        prevalence: Or plant at this rate.
        address: Simulate on this Ray cluster, and not in this process. The result is the same.
    """
    from ggt_lab.studies import plan as planning

    check_count("trials", trials, 1, limits.PLAN_TRIALS)
    check_count("positives", positives, 0, limits.SAMPLES)
    check_chance("prevalence", prevalence)
    if positives is not None and prevalence is not None:
        raise GgtLabError("give positives or prevalence, not both")
    planted = prevalence if positives is None else int(positives)
    with closing(Link(address)) as link, interruptible():
        found = planning.plan(
            prepared(protocol, None, False)[0], trials, planted, OnRay(link).in_order if address else map
        )
    as_json: dict[str, Any] = json.loads(json.dumps(found))
    return as_json
