"""The run folder's tables and worklists, all written from the record."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from ggt_lab.base.arrays import AWAITED, OUTCOME_NAMES, Array
from ggt_lab.base.files import csv_text, disk_error, patiently
from ggt_lab.bench.plates import Layout, transfers
from ggt_lab.bench.worklists import table as worklists
from ggt_lab.bench.worklists.job import Job
from ggt_lab.campaign.record import Record
from ggt_lab.campaign.result import result_of
from ggt_lab.campaign.setup import Setup
from ggt_lab.decoders.calls import Calls
from ggt_lab.pools.panel import Panel
from ggt_lab.pools.rounds import Round
from ggt_lab.stages.liquid import Liquid


def round_folder(folder: Path, number: int) -> Path:
    return folder / "rounds" / f"{number:03}"


def outputs(folder: Path, record: Record) -> Iterator[tuple[Path, str | bytes]]:
    """The files that are due. A round's are only where they are missing: someone may have filled one in."""
    for round_ in record.rounds:
        for name, content in _round_files(record, round_):
            if not (path := round_folder(folder, round_.number) / name).exists():
                yield path, content()
    yield folder / "calls.csv", _calls(record)
    yield folder / "result.json", result_of(record).to_json()


def discard_instructions(folder: Path, record: Record) -> None:
    """Have the waiting round's worklists and bench sheet written again, after a change to what they rest on."""
    if (round_ := record.pending) and (round_.readings.states == AWAITED).all():
        for name in ("bench.html", *(name for name, _ in worklists.FORMATS.values())):
            path = round_folder(folder, round_.number) / name
            try:
                patiently(partial(path.unlink, missing_ok=True))
            except OSError as error:
                raise disk_error(path, error) from None


def _round_files(record: Record, round_: Round) -> Iterator[tuple[str, Callable[[], str | bytes]]]:
    lab, layout, samples = record.setup.files_lab, record.layouts.get(round_.number), record.setup.samples
    if lab is None or layout is None:
        return
    pools = round_.pools.listed()

    def worklist(job: Job) -> bytes:
        return worklists.write(job, transfers(pools, layout, samples, lab))

    def pool_rows() -> str:
        volumes = lab.volumes if lab.volumes and lab.volumes.min_pool else None
        rows = (
            (
                round_.pool_id(at),
                *layout.place(at),
                name,
                *([f"{volumes.transfer_into(len(pool)):g}"] if volumes else []),
            )
            for at, pool in enumerate(pools)
            for name in samples.ids(pool.tolist())
        )
        return csv_text([("pool", "plate", "well", "sample", *["volume_ul"] * bool(volumes)), *rows])

    yield from ((worklists.file_name(job), partial(worklist, job)) for job in worklists.jobs(lab, samples))
    if record.tag:
        yield "labels.txt", lambda: "".join(f"{record.label(plate)}\n" for plate in layout.plates)
    if layout.controls:
        yield "controls.csv", partial(_controls, record.setup, layout)
    yield "readout.csv", partial(_blank_readout, record.setup.panel, round_, layout)
    yield "pools.csv", pool_rows  # last, so that whoever waits for it finds the rest


def _controls(setup: Setup, layout: Layout) -> str:
    rows = [
        (plate, well, OUTCOME_NAMES[kind], name)
        for plate in layout.plates
        for name in setup.panel.targets
        for well, kind in sorted(setup.controls_of(name, layout).items())
    ]
    return csv_text(row[: 3 + setup.panel.is_named] for row in [("plate", "well", "control", "target"), *rows])


def _blank_readout(panel: Panel, round_: Round, layout: Layout) -> str:
    rows = [
        (round_.pool_id(pool), layout.place(pool)[0], well, *[read] * panel.is_named, "")
        for pool in range(layout.pools)
        for well in layout.wells_of(pool)
        for read in panel.target_of
    ]
    return csv_text([("pool", "plate", "well", *["target"] * panel.is_named, "result"), *rows])


def call_names(calls: Calls | None, samples: int) -> Array:
    """[samples]: positive, negative or undetermined."""
    names = np.full(samples, "negative" if calls else "undetermined", object)
    if calls:
        names[calls.undetermined], names[calls.positives] = "undetermined", "positive"
    return names


def volumes_left(record: Record) -> Array | None:
    lab = record.setup.files_lab
    if lab is None or lab.volumes is None:
        return None
    return Liquid(lab.volumes, record.setup.volumes()).after(record.rounds).left


def sample_cts(calls: Calls | None, samples: int) -> dict[str, Array]:
    """[samples] each: a positive's estimated Ct and its interval, and the Ct down to which a negative is cleared."""
    cts = np.full((4, samples), np.nan)
    if calls and calls.scope:
        cts[:3, calls.positives] = calls.scope.loads.T
        cts[3] = np.where(call_names(calls, samples) == "negative", calls.scope.cleared_to, np.nan)
    return dict(zip(("ct", "ct_low", "ct_high", "cleared_to_ct"), cts, strict=True))


def _calls(record: Record) -> str:
    setup, n = record.setup, record.setup.samples.count
    columns = {"sample": setup.samples.ids(range(n))} | _call_columns(record.calls, n)
    if (left := volumes_left(record)) is not None:
        columns["volume_left"] = [f"{volume:.6g}" if np.isfinite(volume) else "" for volume in left]
    columns |= _ct_columns(record.calls, setup)
    for name, calls in record.calls_by_target.items():
        columns |= {f"{name}_{key}": own for key, own in (_call_columns(calls, n) | _ct_columns(calls, setup)).items()}
    return csv_text([list(columns), *zip(*columns.values(), strict=True)])


def _call_columns(calls: Calls | None, samples: int) -> dict[str, list[str]]:
    chances = [f"{p:.6g}" for p in calls.probabilities] if calls and calls.probabilities is not None else [""] * samples
    return {"call": call_names(calls, samples).tolist(), "probability": chances}


def _ct_columns(calls: Calls | None, setup: Setup) -> dict[str, list[str]]:
    found = {} if setup.covers_ct is None else sample_cts(calls, setup.samples.count)
    return {name: ["" if np.isnan(ct) else f"{ct:.1f}" for ct in cts] for name, cts in found.items()}
