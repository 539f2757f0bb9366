"""Well tables that hold signals: plate readers' lists, and plain ones."""

import re
from collections.abc import Iterator

from ggt_lab.bench.readers import vendors
from ggt_lab.bench.readers.flags import left_out
from ggt_lab.bench.readers.readings import Block, holds_readings, interpret, is_reading
from ggt_lab.bench.readers.well_tables import Reader, WellTable, cut_off, find_well_tables
from ggt_lab.bench.spreadsheets import Sheet, cell
from ggt_lab.bench.tables import Table, key
from ggt_lab.bench.wells import parse_well

_NOT_VALUES = re.compile(
    r"(well|plate|sample|repeat|group|content|name|id|time|temp|meastime|scan[xy]|type|no$|number|index|flash"
    r"|dilution|std|sd$|cv|count|label|unnamed|date|exp|[xy]$|r$|\d+;\d+$)"
)
_BEST_VALUES = ("rawdata", "raw", "value", "values", "signal", "od", "result")


def signal_blocks(found: WellTable, plates: list[str], vendor: str | None) -> list[Block]:
    table = found.table
    header = table.sheet.rows[table.header]
    columns = [
        at
        for at, name in enumerate(header)
        if name and at not in table.columns.values() and not _NOT_VALUES.match(key(name) if ";" not in name else name)
        if holds_readings([cell(table.sheet.rows[row], at) for row in table.rows])
    ]
    pattern = vendors.WORKED_OUT.get(vendor or "")
    worked_out = [at for at in columns if pattern and re.fullmatch(pattern, key(header[at]))]
    named = ([at for at in columns if key(header[at]) == name and at not in worked_out] for name in _BEST_VALUES)
    best = [table.columns["value"]] if "value" in table.columns else next(filter(None, named), columns)
    blocks: dict[tuple[int, str, str, str], Block] = {}
    for column in best:
        own = Table(table.sheet, table.header, table.columns | {"value": column}, table.rows)
        numbers, title = own.numbers("value"), _title(table, column)
        for row, well, plate in found.places(plates):
            dye = table.text(row, "dye")
            target = table.text(row, "target") or dye
            name = target if target and len(best) == 1 else f"{target} {title}".strip()
            text = "" if cut_off(own, row, column) or left_out(table, row) else own.text(row, "value")
            block = Block(
                plate,
                name,
                is_target=bool(target),
                dye=dye,
                worked_out=column in worked_out,
                aliases=(title, f"{target} {title}"),
            )
            block = blocks.setdefault((column, plate, name, dye), block)
            block.readings.append(interpret(well, text, numbers, table.sheet.where(row), is_ct=False))
    return list(blocks.values())


def _title(table: Table, column: int) -> str:
    header, under = table.sheet.rows[table.header : table.header + 2]
    title = header[column]
    if header.count(title) > 1 and table.header + 1 not in table.rows:  # MARS has wavelengths or times on a second line
        return f"{title} {cell(under, column)}".strip()
    if key(title) in ("value", "values", "mean"):  # SoftMax's groups mix the first two
        return vendors.label(table.sheet, table.header) or title.removesuffix("s")
    return title


def bare_list(sheet: Sheet) -> Iterator[WellTable]:
    """Rows of a well and a value with no header, such as `A1,0.53` or BMG's `A01: 1234`. Other text parts reads."""
    rows = []
    for row in sheet.rows:
        cells = [text for text in row if text]
        cells = [part.strip() for part in cells[0].split(":")] if len(cells) == 1 else cells
        if len(cells) == 2 and parse_well(cells[0].rstrip(":")) and (is_reading(cells[1]) or cells[1] == "-"):
            rows.append([cells[0].rstrip(":"), "" if cells[1] == "-" else cells[1]])
        else:
            rows.append(["well", "value"] if cells else [])
    lines = [1, *sheet.lines]
    return find_well_tables(Sheet(sheet.file, sheet.name, [["well", "value"], *rows], lines, sheet.separator), Reader())
