"""A pick list for an Echo, which moves nanolitre drops out of its own 384- and 1536-well plates."""

from collections.abc import Iterator
from typing import NamedTuple

from ggt_lab.base.errors import Objection
from ggt_lab.bench.plates import Transfer
from ggt_lab.bench.worklists import columns
from ggt_lab.bench.worklists.spec import Job

HEADER = ["Source Plate Name", "Source Well", "Destination Plate Name", "Destination Well", "Transfer Volume"]
NANOLITRES = 1000


class SourceType(NamedTuple):
    name: str  # how the types of this family begin
    wells: int
    least: float  # µL: the working range
    most: float


# The largest of each format comes last. No range was found for the 1536LDV, so its limit is a 1536-well plate's.
TYPES = (SourceType("384LDV", 384, 2.5, 15), SourceType("384PP", 384, 20, 65), SourceType("1536LDV", 1536, 0, 10))


def _source_type(job: Job) -> SourceType | None:
    """The stated one or, with none, the smallest that holds the samples."""
    if stated := job.options.source_plate_type.upper():
        return next((kind for kind in TYPES if stated.startswith(kind.name)), None)
    fitting = [kind for kind in TYPES if job.source.is_plate and kind.wells == job.source.size]
    holding = [kind for kind in fitting if (job.most_sample or job.volume + kind.least) <= kind.most]
    return next(iter(holding or fitting[-1:]), None)


def undrawable(job: Job) -> float:
    return kind.least if (kind := _source_type(job)) else 0.0


def problems(job: Job) -> Iterator[str]:
    drops = job.volume * NANOLITRES / job.options.drop_nl
    if abs(drops - round(drops)) > 1e-6 or drops < 0.5:
        nearest = max(round(drops), 1) * job.options.drop_nl / NANOLITRES
        yield f"an Echo moves whole drops of {job.options.drop_nl:g} nL; make volumes.transfer {nearest:g}"
    if not job.destination.is_plate:
        yield f"an Echo cannot fill a {job.destination}; use a plate of 96, 384 or 1536 wells"
    if not job.source.is_plate or job.source.size == 96:
        yield Objection(
            f"an Echo draws only from its own 384- or 1536-well plates, and the samples are taken to be in a "
            f"{job.source}; move them, and set `source_plate: 384`"
        )
    elif (kind := _source_type(job)) is None or kind.wells != job.source.size:
        names = " or ".join(kind.name for kind in TYPES if kind.wells == job.source.size)
        yield f"source_plate_type does not fit a {job.source}; give a type that begins with {names}"
    elif max(job.most_sample or 0, kind.least + job.volume) > kind.most:
        yield Objection(
            f"a {kind.name} well works from {kind.least:g} to {kind.most:g} µL, which cannot hold "
            f"{max(job.most_sample or 0, kind.least + job.volume):g}; lower the samples' volume or the transfer"
        )


def write(job: Job, transfers: list[Transfer]) -> bytes:
    kind = job.options.source_plate_type
    return columns.write_rows(
        HEADER, transfers, NANOLITRES, {"Source Plate Type": [kind] * len(transfers)} if kind else {}
    )


def read(job: Job, content: bytes) -> list[Transfer]:
    return columns.read_rows(content, NANOLITRES)
