"""Plain readouts: `pool,result` or `plate,well,result`."""

import math
import re
from typing import NamedTuple

from ggt_lab.base.arrays import FAILED, NEGATIVE, POSITIVE
from ggt_lab.base.errors import refuse
from ggt_lab.bench.tables import Table, find_table
from ggt_lab.bench.wells import Well, parse_well

POOL_HEADERS = ("pool", "poolid", "poolname", "poolnumber", "poolno", "pools")
COLUMNS = {
    "pool": POOL_HEADERS,
    "plate": ("plate", "plateid", "platename", "destinationplate", "destinationplatename"),
    "well": ("well", "wellposition", "destinationwell", "position"),
    "result": ("result", "results", "outcome", "testresult", "call", "readout", "status", "positive"),
}
_SPELLINGS = {
    POSITIVE: "positive|pos|+|1|1.0|1,0|1.00|true|yes|y|detected|present|presence|reactive",
    NEGATIVE: (
        "negative|neg|-|−|–|0|0.0|0,0|0.00|false|no|n|not detected|undetected|absent|absence|non reactive|nonreactive"
    ),
    FAILED: "failed|fail|invalid|error|void|inconclusive|indeterminate|equivocal|omitted|n/a|na|#n/a",
}
WORDS = {word: outcome for outcome, words in _SPELLINGS.items() for word in words.split("|")}


class Entry(NamedTuple):
    """One outcome, and how its file points to the pool."""

    where: str
    outcome: int
    pool: str = ""
    plate: str = ""
    well: Well | None = None
    detail: str = ""  # the instrument's reading, or why the well failed
    ct: float = math.nan


def pool_key(name: str) -> str:
    """A pool's id, less what a spreadsheet may change: case, and a number's leading zeros."""
    return name.lstrip("0") or "0" if name.isdecimal() else name.casefold()


def outcome_of(text: str) -> int | None:
    return WORDS.get(re.sub(r"(?<=\w)[\s_-]+(?=\w)", " ", text[:40].casefold()))


def find_readout(data: bytes, file: str) -> Table | None:
    return find_table(data, file, COLUMNS, lambda found: "result" in found and bool(found & {"pool", "well"}))


def read_entries(table: Table) -> list[Entry]:
    """A row with an empty result is not read yet, and gives no entry."""
    entries, problems = [], []
    for row in table.rows:
        where = table.sheet.where(row)
        pool, plate, well, result = (table.text(row, name) for name in COLUMNS)
        if not result:
            continue
        if (outcome := outcome_of(result)) is None:
            problems.append(f"{where}: the result is {result!r:.60}; write positive, negative or failed")
        elif not pool and not parse_well(well):
            problems.append(f"{where}: no pool, and the well is {well!r:.60}; give the pool's id or a well like A1")
        else:
            entries.append(Entry(where, outcome, pool, plate, parse_well(well)))
    if not entries and not problems:
        problems.append(f"{table.sheet.where(table.header)}: no results below this header; fill them in")
    refuse(problems)
    return entries
