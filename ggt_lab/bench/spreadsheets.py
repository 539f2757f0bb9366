"""Any text file or workbook as rows of text. Every table that users hand in comes through here."""

import csv
import datetime
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ggt_lab.base import limits
from ggt_lab.base.errors import GgtLabError
from ggt_lab.base.files import unguarded
from ggt_lab.base.text import decode

ZIP_MAGIC = (b"PK\x03\x04", b"PK\x07\x08")  # the second marks a split archive, and Bio-Rad's RDML begins with it
XLS_MAGIC = b"\xd0\xcf\x11\xe0"
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError, ValueError)
_INVISIBLE = "\u200b\u200e\u200f\u2060\ufeff"


@dataclass(frozen=True)
class Sheet:
    file: str
    name: str  # empty for a text file
    rows: list[list[str]]
    lines: list[int]  # where each row starts, from 1
    separator: str = ""

    def where(self, row: int) -> str:
        return f"{self.file}{f' [{self.name}]' if self.name else ''}:{self.lines[row]}"


def cell(row: list[str], column: int | None) -> str:
    return row[column] if column is not None and 0 <= column < len(row) else ""


def ways_to_read(data: bytes, file: str, *, loose: bool = False) -> Iterator[list[Sheet]]:
    """A workbook's sheets, or a text under each separator in turn, the likeliest first.

    `loose` is for instruments' files, which have stray quotes and a code page of their own.
    """
    if data.startswith((*ZIP_MAGIC, XLS_MAGIC)):
        yield _workbook(data, file)
        return
    text = decode(data, file, quiet=loose)
    if (
        max(text.count(separator) for separator in ",;\t\n") > limits.TABLE_CELLS
        or text.count("\n") > limits.TABLE_ROWS
    ):
        raise _too_many_cells(file)
    if declared := re.match(r'"?sep=([,;\t|])"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        yield [_split(text[declared.end() :], declared[1], file, loose)]
        return
    lines = re.sub(r'"[^"\n]*"', "", text[:200_000]).split("\n")
    # Commas also stand inside numbers and prose, so the others win a near tie.
    votes = {
        mark: weight * sum(mark in line for line in lines)
        for mark, weight in zip("\t;,|", (1.3, 1.2, 1, 0.9), strict=True)
    }
    for separator in sorted(filter(votes.get, votes), key=lambda mark: -votes[mark]) or [","]:
        yield [_split(text, separator, file, loose)]


def _too_many_cells(file: str) -> GgtLabError:
    return GgtLabError(
        f"{file}: past the limit of {limits.TABLE_CELLS:,} cells or {limits.TABLE_ROWS:,} rows; "
        "keep only the table that is needed"
    )


def _split(text: str, separator: str, file: str, loose: bool) -> Sheet:
    rows, lines = [], [1]
    # A last row that cannot occur in text shows whether a quote was left open.
    reader = csv.reader(io.StringIO(text + "\n\x00"), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            rows.append([_tidy(value) for value in row])
            lines.append(reader.line_num + 1)
    except csv.Error:
        rows.append([])
        lines.append(reader.line_num + 1)
    if rows[-1] == ["\x00"]:
        return Sheet(file, "", rows[:-1], lines, separator)
    if loose and '"' in text:
        return _split(text.replace('"', ""), separator, file, loose)
    raise GgtLabError(f"{file}:{lines[-2]}: a cell here never ends; close or remove its quotation mark")


def _tidy(text: str) -> str:
    text = text.strip().strip(_INVISIBLE).strip()
    return text[2:-1] if text.startswith('="') and text.endswith('"') else unguarded(text)


def unzipped(data: bytes, file: str) -> dict[str, bytes]:
    """Every member, within the limit. The reader stops at each member's declared size, so none can lie."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
            if sum(member.file_size for member in members) > limits.UNZIPPED_BYTES or len(members) > 10_000:
                raise GgtLabError(
                    f"{file}: unpacks to more than the limit of {limits.UNZIPPED_BYTES:,} bytes; "
                    "export only the results"
                )
            if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
                raise NotImplementedError("unusual compression")
            # A CFX names its members as Windows would: xl\workbook.xml.
            return {
                member.filename.replace("\\", "/"): archive.open(member).read(member.file_size + 1)
                for member in members
            }
    except _ZIP_ERRORS as error:
        raise GgtLabError(f"{file}: a damaged or locked archive ({error}); export it again") from None


def _check_extent(members: dict[str, bytes], file: str) -> None:
    """The workbook reader lays each sheet out in full, so one far-off cell could cost gigabytes."""
    cells = 0
    for content in members.values():
        if b"<!DOCTYPE" in content[:4096]:
            raise GgtLabError(f"{file}: declares XML entities, which are never read; save it again as xlsx")
        if b"sheetData" not in content:
            continue
        if content.count(b"<") > limits.XML_ELEMENTS * 2:
            raise _too_many_cells(file)
        columns = set(re.findall(rb"""\sr\s*=\s*["']([A-Za-z]{1,9})\d""", content))
        rows = set(re.findall(rb"""\sr\s*=\s*["'][A-Za-z]*(\d{1,12})""", content))
        widest = max(
            (sum((ord(c) - 64) * 26**p for p, c in enumerate(name.decode().upper()[::-1])) for name in columns),
            default=1,
        )
        cells += widest * max(map(int, rows), default=1)
    if cells > limits.TABLE_CELLS:
        raise _too_many_cells(file)


def _mended(members: dict[str, bytes]) -> bytes:
    """The workbook reader gives a cell such as #REF! as empty, and an empty Cq means no amplification."""
    error_cell = re.compile(rb"""(\st=["'])e(["'])""")
    with zipfile.ZipFile(mended := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, error_cell.sub(rb"\1str\2", content))
    return mended.getvalue()


def _mark_errors(data: bytes, file: str, grids: dict[str, list[list[Any]]]) -> None:
    """The same for an old .xls, whose error cells only another reader can tell from empty ones."""
    import xlrd

    try:
        for sheet in xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True).sheets():
            for at, row in enumerate(grids.get(sheet.name, [])[: sheet.nrows]):
                for column, kind in enumerate(sheet.row_types(at)[: len(row)]):
                    row[column] = "#ERROR" if kind == xlrd.XL_CELL_ERROR else row[column]
    except Exception as error:
        raise GgtLabError(f"{file}: not a readable workbook ({error}); save it again as xlsx or CSV") from None


def _workbook(data: bytes, file: str) -> list[Sheet]:
    from python_calamine import CalamineWorkbook

    if data.startswith(ZIP_MAGIC):
        members = unzipped(data, file)
        if "xl/workbook.xml" not in members:
            raise GgtLabError(f"{file}: an archive, but no xlsx workbook; save or export it as xlsx or CSV")
        _check_extent(members, file)
        data = _mended(members)
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        grids = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in the compiled reader is no Exception
        raise GgtLabError(f"{file}: not a readable workbook ({error}); save it again as xlsx or CSV") from None
    if data.startswith(XLS_MAGIC):
        _mark_errors(data, file, grids)
    return [
        Sheet(file, name, [[_text(value) for value in row] for row in grid], list(range(1, len(grid) + 2)))
        for name, grid in grids.items()
    ]


class NotText(str):
    """A workbook's date or over-long number: what was typed into the cell is lost."""


def _text(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return NotText(value)
    if isinstance(value, float) and value.is_integer():
        return str(int(value)) if abs(value) < 1e15 else NotText(value)
    return str(value).upper() if isinstance(value, bool) else _tidy(str(value))
