"""The tables that calibrate the `qpcr` assay: a dilution series, or samples tested both alone and pooled."""

from typing import NamedTuple

import numpy as np

from ggt_lab.base.arrays import Array
from ggt_lab.base.errors import GgtLabError, refuse
from ggt_lab.bench.cts import CT_HEADERS, read_ct
from ggt_lab.bench.numbers import Numbers
from ggt_lab.bench.tables import Table, find_table

SERIES, PAIRS = ("copies", "ct"), ("individual_ct", "pool_size", "pool_ct")
_COLUMNS = {
    "copies": ("copies", "copynumber", "copiesperreaction", "quantity", "sq", "startingquantitysq"),
    "ct": CT_HEADERS,
    "individual_ct": ("individualct", "individualcq", "samplect", "ctalone"),
    "pool_size": ("poolsize", "size"),
    "pool_ct": ("poolct", "poolcq", "pooledct"),
    "target": ("target", "targetname", "gene"),
}


class CtControls(NamedTuple):
    target: str
    columns: dict[str, Array]  # those of SERIES or of PAIRS; a Ct is NaN where nothing amplified


def read_ct_controls(data: bytes, file: str) -> list[CtControls] | None:
    """One for each target, or None where the file holds neither kind of table."""
    table = find_table(data, file, _COLUMNS, lambda found: set(SERIES) <= found or set(PAIRS) <= found)
    if table is None:
        return None
    names = PAIRS if set(PAIRS) <= set(table.columns) else SERIES
    numbers = {name: table.numbers(name, small=name != "copies") for name in names}
    targets: dict[str, list[list[float]]] = {}
    problems = [] if table.rows else [f"{table.sheet.where(table.header)}: no rows below this header; fill them in"]
    for row in table.rows:
        try:
            values = [_value(table, row, name, numbers[name]) for name in names]
        except GgtLabError as error:
            problems.append(str(error))
        else:
            targets.setdefault(table.text(row, "target"), []).append(values)
    refuse(problems)
    return [CtControls(name, dict(zip(names, np.array(rows).T, strict=True))) for name, rows in targets.items()]


def _value(table: Table, row: int, name: str, numbers: Numbers) -> float:
    text, where = table.text(row, name), table.sheet.where(row)
    if name.endswith("ct"):
        ct = read_ct(table, row, name, numbers)
        if ct is None and name == "individual_ct":
            raise GgtLabError(f"{where}: individual_ct is {text!r}; keep only the samples that amplified alone")
        return ct or np.nan
    least = 0 if name == "copies" else 1
    if (value := numbers.read(text, where)) is None or not least <= value <= 1e12:
        raise GgtLabError(f"{where}: {name} is {text!r:.60}; write a number of {least} or more")
    return value
