"""The instrument's own verdicts and flags. They outrank its number, and one that is not understood fails the well."""

import re
from typing import Literal

from ggt_lab.bench.readers.readings import Reading
from ggt_lab.bench.readers.well_tables import COLUMNS
from ggt_lab.bench.spreadsheets import cell
from ggt_lab.bench.tables import Table, key

Verdict = Literal["amplified", "flat", "called positive", "called negative", "inconclusive", "invalid"]

_YES = {"true", "yes", "1", "y", "x", "checked"}
_NO = {"", "false", "no", "0", "n", "unchecked", "none"}
_FAILED = {"invalid", "failed", "fail", "error", "pdcinvalid"}
_DOUBTS = {"inconclusive", "indeterminate", "equivocal", "unconfirmed", "retest"}

CALLS: dict[str, Verdict | None] = {
    **dict.fromkeys(("positive", "pos", "presence", "present", "detected", "pdcpositive"), "called positive"),
    **dict.fromkeys(("negative", "neg", "absence", "absent", "notdetected", "pdcnegative"), "called negative"),
    **dict.fromkeys(("", "ipcsucceeded", "positivecontrol", "negativecontrol", "blockedipccontrol")),
}
_STATUSES: dict[str, Verdict | None] = {
    "amp": "amplified",
    "noamp": "flat",
    "negntc": "flat",  # a Rotor-Gene's comment on a curve that stays below its NTC threshold
    **dict.fromkeys(("ok", "valid", "pass", "passed", "normal", "cpsnormal")),
    **CALLS,
}
_CALL_HEADERS = ("call", "targetcall", "editedcall")
_STATUS_HEADERS = ("ampstatus", "status", "state", "cpstate", "statuscodes", "ctcomment", "curvequality")
_FAULT_HEADERS = ("cpuncertain", "filtered", "flag", "flags", "qualityissues", "resultqualityissues", "error", "errors")
_VALID_HEADERS = ("valid", "isvalid", "validity", "qc", "qcstatus", "qcresult", "qcpass", "wellqc")
_PASSED = {"", "ok", "pass", "passed", "valid", "good", *_YES} - {"x"}
# Applied Biosystems has a column for each flag. These speak of replicates, of melting, or of what the Ct shows anyway.
_HARMLESS_FLAGS = {"HIGHSD", "OUTLIERRG", "MTP", "AMPNC", "CQCONF", "AMPSCORE", "HSD"}
_NO_CURVE_FLAGS = {"NOAMP", "EXPFAIL", "THOLDFAIL", "CTFAIL", "NAW", "EAF", "TAF", "CAF"}


def verdict_of(word: str, known: dict[str, Verdict | None]) -> Verdict | None:
    """A sign such as a LightCycler's `>` or `?` is a verdict too."""
    if key(word) in _FAILED:
        return "invalid"
    is_sign = word[:1] in ("?", ">", "<") or (not key(word) and word.strip("- "))
    return "inconclusive" if is_sign else known.get(key(word), "inconclusive")


def overruled(reading: Reading, verdicts: set[Verdict | None]) -> Reading:
    """A verdict on the curve outranks a call, which may rest on the lab's own cut-off."""
    if reading.state == "invalid" or "invalid" in verdicts:
        return Reading(reading.well, "invalid")
    is_flat = "flat" in verdicts or ("called negative" in verdicts and "amplified" not in verdicts)
    is_positive = bool(verdicts & {"amplified", "called positive"})
    if "inconclusive" in verdicts or (is_positive and (is_flat or reading.state == "none")):
        return reading._replace(state="inconclusive")
    return Reading(reading.well, "none") if is_flat else reading


def left_out(table: Table, row: int) -> bool:
    include = key(table.text(row, "include"))
    return key(table.text(row, "omit")) not in _NO or bool(include and include not in _YES)


def disowned(table: Table, row: int) -> bool:
    """Whether a row of a plain list says, beside its outcome, that the well is not to be counted."""
    for header, text in zip(table.sheet.rows[table.header], table.sheet.rows[row], strict=False):
        name, word = key(header), key(text)
        if (
            (name in (*COLUMNS["omit"], *COLUMNS["failure"], *_FAULT_HEADERS) and word not in _NO)
            or (name in (*COLUMNS["include"], *_VALID_HEADERS) and word not in _PASSED | _YES)
            or (name in _STATUS_HEADERS and word in _FAILED | _DOUBTS)
        ):
            return True
    return False


class Flags:
    """The columns of one table that judge a Ct. `of` is the dye that its header names, if any."""

    def __init__(self, table: Table, of: str) -> None:
        self._table, header = table, table.sheet.rows[table.header]
        own = (f"{key(of)}stdres", f"{key(of)}call", f"{key(of)}result", f"call{key(of)}") if of else ()

        def headed(*names: str) -> list[int]:
            # A verdict that is `N/A` in every row was not worked out at all.
            return [at for at, text in enumerate(header) if key(text) in names and self._words(at) != {"na"}]

        self._calls, self._statuses = headed(*_CALL_HEADERS, *own), headed(*_STATUS_HEADERS)
        self._faults, self._results = headed(*_FAULT_HEADERS), headed("result", "results", "interpretation", "outcome")
        self._valid = headed(*_VALID_HEADERS)
        self._flags = {
            at: text
            for at, text in enumerate(header)
            if re.fullmatch("[A-Z]{2,12}", text) and text not in _HARMLESS_FLAGS and at not in table.columns.values()
            if self._words(at) <= {"", "y", "n", "true", "false"}
        }

    def _words(self, column: int) -> set[str]:
        return {key(cell(self._table.sheet.rows[row], column)) for row in self._table.rows}

    def verdicts(self, row: int, has_ct: bool, well_has_ct: bool) -> set[Verdict | None]:
        """A `Result` may be the whole sample's, so it speaks against a flat curve only where the well has no Ct."""
        cells = self._table.sheet.rows[row]
        found = {verdict_of(cell(cells, at), CALLS) for at in self._calls}
        found |= {verdict_of(cell(cells, at), _STATUSES) for at in self._statuses}
        raised = [name for at, name in self._flags.items() if key(cell(cells, at)) in _YES]
        if (
            any(has_ct or name not in _NO_CURVE_FLAGS for name in raised)
            or any(key(cell(cells, at)) not in _NO for at in self._faults)
            or any(key(cell(cells, at)) in _FAILED | _DOUBTS for at in self._results)
            or any(key(cell(cells, at)) not in _PASSED for at in self._valid)
            or (not well_has_ct and any(CALLS.get(key(cell(cells, at))) == "called positive" for at in self._results))
        ):
            found.add("inconclusive")
        if left_out(self._table, row) or key(self._table.text(row, "failure")) not in _NO:
            found.add("invalid")
        return found
