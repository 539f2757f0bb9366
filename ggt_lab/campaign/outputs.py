"""The run folder's tables and worklists, all written from the record."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from ggt_lab.base.arrays import OUTCOME_NAMES, Array
from ggt_lab.base.files import csv_text, disk_error, patiently
from ggt_lab.bench.plates import Layout, transfers
from ggt_lab.bench.worklists import table as worklists
from ggt_lab.bench.worklists.job import Job
from ggt_lab.campaign.record import Record
from ggt_lab.campaign.result import result_of
from ggt_lab.pools.rounds import Round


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
    if (round_ := record.pending) and round_.awaited == len(round_.pools):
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
        rows = (
            (round_.pool_id(at), *layout.place(at), name)
            for at, pool in enumerate(pools)
            for name in samples.ids(pool.tolist())
        )
        return csv_text([("pool", "plate", "well", "sample"), *rows])

    yield from ((worklists.file_name(job), partial(worklist, job)) for job in worklists.jobs(lab, samples))
    if record.tag:
        yield "labels.txt", lambda: "".join(f"{record.label(plate)}\n" for plate in layout.plates)
    if layout.controls:
        yield "controls.csv", partial(_controls, layout)
    yield "readout.csv", partial(_blank_readout, round_, layout)
    yield "pools.csv", pool_rows  # last, so that whoever waits for it finds the rest


def _controls(layout: Layout) -> str:
    rows = ((plate, well, OUTCOME_NAMES[kind]) for plate in layout.plates for well, kind in layout.controls.items())
    return csv_text([("plate", "well", "control"), *rows])


def _blank_readout(round_: Round, layout: Layout) -> str:
    rows = ((round_.pool_id(pool), *layout.place(pool), "") for pool in range(layout.pools))
    return csv_text([("pool", "plate", "well", "result"), *rows])


def call_names(record: Record) -> Array:
    """[samples]: positive, negative or undetermined."""
    calls = record.calls
    names = np.full(record.setup.samples.count, "negative" if calls else "undetermined", object)
    if calls:
        names[calls.undetermined], names[calls.positives] = "undetermined", "positive"
    return names


def volumes_left(record: Record) -> Array | None:
    lab = record.setup.files_lab
    if lab is None or lab.volumes is None:
        return None
    uses = sum((round_.pools.uses() for round_ in record.rounds), np.zeros(1))
    return np.asarray(record.setup.volumes() - uses * lab.volumes.transfer)


def sample_cts(record: Record) -> dict[str, Array]:
    """[samples] each: a positive's estimated Ct and its interval, and the Ct down to which a negative is cleared."""
    calls, cts = record.calls, np.full((4, record.setup.samples.count), np.nan)
    if calls and calls.scope:
        cts[:3, calls.positives] = calls.scope.loads.T
        cts[3] = np.where(call_names(record) == "negative", calls.scope.cleared_to, np.nan)
    return dict(zip(("ct", "ct_low", "ct_high", "cleared_to_ct"), cts, strict=True))


def _calls(record: Record) -> str:
    samples, calls = record.setup.samples, record.calls
    columns = {"sample": samples.ids(range(samples.count)), "call": call_names(record).tolist()}
    columns["probability"] = (
        [f"{p:.6g}" for p in calls.probabilities] if calls and calls.probabilities is not None else [""] * samples.count
    )
    if (left := volumes_left(record)) is not None:
        columns["volume_left"] = [f"{volume:.6g}" if np.isfinite(volume) else "" for volume in left]
    if record.setup.covers_ct is not None:
        columns |= {
            name: ["" if np.isnan(ct) else f"{ct:.1f}" for ct in cts] for name, cts in sample_cts(record).items()
        }
    return csv_text([list(columns), *zip(*columns.values(), strict=True)])
