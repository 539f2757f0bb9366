"""Tecan .gwl: aspirate, dispense, then wash or change the tip."""

import re
from collections.abc import Iterator

from ggt_lab.base.errors import Objection
from ggt_lab.bench.plates import Transfer
from ggt_lab.bench.wells import Shape, Well
from ggt_lab.bench.worklists.spec import SHAPE_IN_DOUBT, WorklistSpec


def undrawable(spec: WorklistSpec) -> float:
    return 0.0


def problems(spec: WorklistSpec) -> Iterator[str]:
    options = spec.options
    if not spec.source_is_sure and spec.reach.column > 0:
        yield Objection(SHAPE_IN_DOUBT)
    for key, labware, shape in (
        ("source_plate", options.source_labware, spec.source),
        ("plate", options.destination_labware, spec.destination),
    ):
        if (named := re.search(r"(?i)(?<!\d)(96|384|1536)[ _-]?well", labware)) and int(named[1]) != shape.size:
            yield Objection(f"{labware!r} is numbered differently from a {shape}; set `{key}: {named[1]}` in the lab")
    for label in (*spec.source_plates, options.liquid_class, options.source_labware, options.destination_labware):
        if not re.fullmatch(r"[ -:<-~\xa0-\xff]{0,32}", label):
            yield f"{label!r} cannot be a Tecan label; use at most 32 Latin-1 characters and no `;`"


def _record(action: str, plate: str, kind: str, well: Well, shape: Shape, spec: WorklistSpec, volume: float) -> str:
    position = well if shape.positions else well.column * shape.rows + well.row + 1  # from 1, down the columns
    return f"{action};{plate};;{kind};{position};;{volume:.12g};{spec.options.liquid_class};;;\r\n"


def write(spec: WorklistSpec, transfers: list[Transfer]) -> bytes:
    def pair(transfer: Transfer) -> str:
        source, destination = (*transfer[:2], spec.source), (*transfer[2:4], spec.destination)
        return "".join(
            _record(action, plate, kind, well, shape, spec, transfer.volume)
            for action, kind, (plate, well, shape) in (
                ("A", spec.options.source_labware, source),
                ("D", spec.options.destination_labware, destination),
            )
        )

    return "".join("".join(map(pair, own)) + "W;\r\n" for own in spec.by_tip(transfers)).encode("latin-1")


def read(spec: WorklistSpec, content: bytes) -> list[Transfer]:
    def place(fields: list[str], shape: Shape) -> tuple[str, Well]:
        return fields[1], shape.nth(int(fields[4]) - 1, "columns")

    records = [line.split(";") for line in content.decode("latin-1").split("\r\n") if line[:1] in ("A", "D")]
    return [
        Transfer(*place(aspirate, spec.source), *place(dispense, spec.destination), float(dispense[6]))
        for aspirate, dispense in zip(records[::2], records[1::2], strict=True)
    ]
