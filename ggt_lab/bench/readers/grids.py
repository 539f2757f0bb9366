"""Values laid out like the plate."""

from collections.abc import Iterator

from ggt_lab.base.errors import GgtLabError
from ggt_lab.bench.numbers import Numbers
from ggt_lab.bench.readers import vendors
from ggt_lab.bench.readers.ct_headers import is_ct_header
from ggt_lab.bench.readers.readings import Block, holds_readings, interpret, is_reading, until_raw
from ggt_lab.bench.spreadsheets import Sheet, cell
from ggt_lab.bench.tables import key
from ggt_lab.bench.wells import PLATES, ROW_NAMES, Well, parse_well

Cells = list[tuple[int, Well, str]]  # the sheet's row, the well, the text
Run = dict[int, int]  # a column of the sheet: the plate's column

HEIGHTS = {plate.columns: plate.rows for plate in PLATES.values()}
_ROWS = {name: at for at, name in enumerate(ROW_NAMES)}
_LAYOUTS = (
    "layout",
    "platelayout",
    "wellid",
    "platemap",
    "name",
    "concdil",
    "content",
    "sample",
    "startingquantitysq",
    "sampleid",
    "sampleids",
    "dilutions",
    "standardconcentrations",
)


def grid_blocks(sheet: Sheet, plates: list[str], holds_cts: bool) -> list[Block]:
    return until_raw(_with_data(sheet, plates, list(find(sheet)), holds_cts) for find in (_headed, _wide, _bare))


def _with_data(sheet: Sheet, plates: list[str], found: list[tuple[str, Cells]], holds_cts: bool) -> list[Block]:
    # In a CFX plate view, an empty Cq under a well's content is no amplification.
    blocks, set_up = [], {well for name, cells in found if key(name) == "content" for _, well, text in cells if text}
    for name, cells in found:
        is_ct = is_ct_header(name)
        filled = [(row, well, text) for row, well, text in cells if text or (is_ct and well in set_up)]
        if (
            key(name) in _LAYOUTS
            or not filled
            or not (holds_readings([text for _, _, text in filled]) or (is_ct and set_up))
        ):
            continue
        is_ct |= holds_cts and len(found) == 1
        numbers = Numbers((text for _, _, text in filled), sheet.separator, small=is_ct)
        readings = [interpret(well, text, numbers, sheet.where(row), is_ct=is_ct) for row, well, text in filled]
        block = Block(plates[filled[0][0]], name, is_ct, dye=sheet.name * is_ct, readings=readings)
        if skanit := vendors.skanit_grid(sheet, min(row for row, _, _ in cells) - 1):
            block.plate, block.name, block.worked_out = skanit.plate, skanit.read, not skanit.is_raw
        blocks.append(block)
    # The other lines of a plate view, such as the copy number, are worked out from its Cq.
    return [block for block in blocks if block.is_ct] or blocks


def _runs(row: list[str]) -> list[Run]:
    """Stretches of column numbers that count up by one."""
    runs: list[Run] = []
    for at, text in enumerate(row):
        if len(text) <= 2 and text.isascii() and text.isdigit() and 1 <= int(text) <= 48:
            if not runs or runs[-1].get(at - 1) != int(text) - 2:
                runs.append({})
            runs[-1][at] = int(text) - 1
        elif runs and is_reading(text):
            return []
    return runs


def _headed(sheet: Sheet) -> Iterator[tuple[str, Cells]]:
    taken = -1
    for at, row in enumerate(sheet.rows):
        if at <= taken or not (runs := _runs(row)):
            continue
        before = cell(row, min(runs[0]) - 1)
        softmax = len(runs[0]) in HEIGHTS and (
            before.startswith("Temperature") or (not before and vendors.softmax_reads(sheet, at) is not None)
        )
        if not softmax and (before.upper() in _ROWS or is_reading(before)):
            continue
        for index, run in enumerate(runs):
            for name, cells in _softmax(sheet, at, run, index, len(runs)) if softmax else _lettered(sheet, at, run):
                taken = max([taken, *(row for row, _, _ in cells)])
                yield name, cells


def _lettered(sheet: Sheet, header: int, run: Run) -> Iterator[tuple[str, Cells]]:
    """Rows that begin with their letter. Gen5 and CFX put several lines under each letter, each with its name."""
    first, last = min(run), max(run)
    below = next((row for row in sheet.rows[header + 1 : header + 4] if any(row)), [])
    letters = next((at for at in (first - 1, first - 2) if cell(below, at).upper() in _ROWS), None)
    if letters is None:
        return
    title, reads = vendors.read_name(sheet, header), dict[tuple[int, str], Cells]()
    plate_row, line, capitals = -1, 0, cell(below, letters).isupper()
    for at in range(header + 1, min(header + 2000, len(sheet.rows))):
        row = sheet.rows[at]
        letter, name = cell(row, letters), cell(row, first - 1 if letters < first - 1 else last + 1)
        if not any(row):
            continue
        # BMG letters the last rows of a 1536-well plate a to f.
        past_z = len(letter) == 1 and (plate_row >= 25 or (capitals and letter.islower()))
        index = _ROWS.get("A" * past_z + letter.upper(), -1) if letter else plate_row
        if index > plate_row:
            plate_row, line = index, 0
        elif index == plate_row and not any(row[:letters]) and (letters < first - 1 if letter else name):
            line += 1
        elif letter and index >= 0 and any(is_reading(cell(row, place)) for place in run) and not _runs(row):
            raise GgtLabError(f"{sheet.where(at)}: row {letter} comes again, or out of order; export the plate again")
        else:
            break
        if name and is_reading(name) and not name.isdigit() and sheet.separator == ",":
            raise GgtLabError(f"{sheet.where(at)}: more values than columns; check for decimal commas")
        cells = reads.setdefault((line, "" if len(_runs(sheet.rows[header])) > 1 else name), [])
        cells += [(at, Well(plate_row, column), cell(row, place)) for place, column in run.items()]
    corner = cell(sheet.rows[header], letters)
    title = corner if is_ct_header(corner) else title
    if key(title) not in _LAYOUTS and (len(run) > 1 or plate_row > 0):
        yield from ((name or title * (not line), cells) for (line, name), cells in reads.items())


def _softmax(sheet: Sheet, header: int, run: Run, index: int, wavelengths: int) -> Iterator[tuple[str, Cells]]:
    """Rows with no letters, wavelengths side by side, and a grid for each time or step of a spectrum."""
    names = vendors.softmax_reads(sheet, header) or []
    wavelength = (
        names[index] if len(names) == wavelengths else f"{'Reduced' if 'Reduced' in names else 'read'} {index + 1}"
    )
    if len(run) not in HEIGHTS:
        raise GgtLabError(f"{sheet.where(header)}: the column numbers fit no plate; export the file again")
    height, body = HEIGHTS[len(run)], list[int]()
    for at in range(header + 1, len(sheet.rows)):
        row = sheet.rows[at]
        if cell(row, 0).startswith(("~End", "Plate:", "Group:")) or (_runs(row) and len(_runs(row)[0]) == len(run)):
            break
        if row and (body or any(row) or len(row) > len(run)):
            body.append(at)
    # Only the first row of a grid has the temperature.
    starts = [place for place, at in enumerate(body) if any(sheet.rows[at][:2])] or [0]
    for start, end in zip(starts, [*starts[1:], len(body)], strict=True):
        rows = body[start if len(starts) > 1 else 0 : end]
        whole = len(rows) >= height and not any(any(sheet.rows[at]) for at in rows[height:])
        if not whole:
            raise GgtLabError(
                f"{sheet.where(header)}: this grid has no row letters and not {height} rows, so its wells are "
                "unclear; export it again, unedited or in columns"
            )
        step = cell(sheet.rows[body[start]], 0) if len(starts) > 1 else ""
        cells = [
            (at, Well(r, column), cell(sheet.rows[at], place))
            for r, at in enumerate(rows[:height])
            for place, column in run.items()
        ]
        yield f"{step} {wavelength if wavelengths > 1 or not step or 'Reduced' in names else ''}".strip(), cells


def _wells_across(row: list[str]) -> dict[int, Well]:
    wells = {at: well for at, text in enumerate(row) if len(text) <= 4 and (well := parse_well(text))}
    return wells if len(set(wells.values())) >= max(4, sum(map(bool, row)) - 4) else {}


def _wide(sheet: Sheet) -> Iterator[tuple[str, Cells]]:
    """Wells across the top, and a row for each read. SoftMax parts its wavelengths by an empty row."""
    for header, top in enumerate(sheet.rows):
        if not (wells := _wells_across(top)):
            continue
        if "Cycle" in top[:2]:
            raise GgtLabError(f"{sheet.where(header)}: amplification curves, with no Cq; export the Cq results")
        waves, part = vendors.softmax_reads(sheet, header), 0
        for at in range(header + 1, len(sheet.rows)):
            row = sheet.rows[at]
            name = next(filter(None, row[: min(wells) if waves is None else 1]), "")
            cells = [(at, well, cell(row, place)) for place, well in wells.items()]
            if key(name) in _LAYOUTS:
                continue
            if waves is not None and not any(row):
                part += at > header + 1 and any(sheet.rows[at - 1])
                continue
            if not any(is_reading(text) for _, _, text in cells):
                break
            if waves:
                name = f"{name} {waves[min(part, len(waves) - 1)]}".strip()
            yield (key(name) in ("value", "mean") and vendors.label(sheet, header)) or name, cells


def _bare(sheet: Sheet) -> Iterator[tuple[str, Cells]]:
    """No letters and no numbers, as from an EnVision: only a whole plate's shape says which well is which."""
    block: list[int] = []
    for at, row in enumerate([*sheet.rows, ["end"]]):
        if len(row) >= 12 and all(is_reading(text) for text in row if text):
            block.append(at)
            continue
        filled = [line for line in block if any(sheet.rows[line])]
        width = max((place + 1 for line in filled for place, text in enumerate(sheet.rows[line]) if text), default=0)
        # The empty cells of a partial plate count: a quarter of 384 wells has the shape of 96.
        length = len(sheet.rows[filled[0]]) if filled else 0
        columns = next((columns for columns in HEIGHTS if width <= columns <= length <= columns + 1), width)
        # Empty rows count as the plate's only where they make up its height exactly.
        span = [*range(filled[0], filled[-1] + 1)] if filled else []
        if lines := next((lines for lines in (span, block) if len(lines) == HEIGHTS.get(columns)), []):
            cells = [
                (line, Well(r, c), cell(sheet.rows[line], c)) for r, line in enumerate(lines) for c in range(columns)
            ]
            yield vendors.read_name(sheet, lines[0]), cells
        block = []
