"""One file that was handed in: which plate it is of, and what it says of each pool."""

import hashlib
import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from ggt_lab.base.arrays import POSITIVE
from ggt_lab.base.errors import GgtLabError, listed
from ggt_lab.base.shell import quoted
from ggt_lab.bench.judge import ControlError, Verdict, Verdicts, check_controls, judge
from ggt_lab.bench.readers.export import Export, read_export
from ggt_lab.bench.readers.well_tables import COLUMNS as WELL_TABLE_COLUMNS
from ggt_lab.bench.readouts import Entry, find_readout, outcome_of, read_entries
from ggt_lab.bench.tables import Table, match_columns
from ggt_lab.campaign.events import Body
from ggt_lab.campaign.places import Places
from ggt_lab.protocol.labs import FilesLab, PositiveIf


@dataclass(frozen=True)
class Request:
    plate: str | None = None  # the campaign's plate that the files are of
    from_plate: str | None = None  # which of an export's plates
    target: str | None = None
    replace: bool = False
    reason: str | None = None
    void: str | None = None  # a plate whose awaited wells, or with `replace` all wells, are given up
    dry_run: bool = False


class RejectedError(GgtLabError):
    def __init__(self, name: str, plate: str, failure: ControlError) -> None:
        super().__init__(
            f"{name}: plate {plate} is rejected: {failure}. None of its wells were recorded. If the file and the "
            f"cut-off are right, test the plate again, or give it up with `--void {plate}`"
        )
        self.about = {"file": Path(name).name, "plate": plate, "reason": str(failure)}


@dataclass
class Submission:
    name: str
    content: bytes
    places: Places
    request: Request
    about: Body = field(default_factory=dict)  # what `read` found, for the journal

    @cached_property
    def sha256(self) -> str:
        return hashlib.sha256(self.content).hexdigest()

    def read(self, lab: FilesLab) -> list[Entry]:
        setup = self.places.record.setup
        rule = setup.export_rule
        self.about = {"file": Path(self.name).name, "sha256": self.sha256, "sources": {}, "warnings": []}
        try:
            table = find_readout(self.content, self.name)
        except GgtLabError:
            if rule is None:
                raise
            table = None
        if table and (rule is None or _is_plain(table)):
            entries = read_entries(table, rule, wants_cts=setup.covers_ct is not None)
            if rule and rule.ct_below and not all(math.isnan(entry.ct) for entry in entries):
                self.about["by_cut_off"] = True
            return self._plain(entries)
        if rule is None:
            raise GgtLabError(
                f"{self.name}: no `pool,result`, `pool,ct` or `plate,well,result` header. For an instrument's "
                "export, add `positive_if` to the protocol's lab, such as `positive_if: {ct_below: 38}`"
            )
        self.about |= {"judged": True, "readings": {}}
        parts = self._plates_of(read_export(self.content, self.name, lab.plate))
        return [entry for part, plate in parts for entry in self._judged(part, plate, rule)]

    def _plain(self, entries: list[Entry]) -> list[Entry]:
        if any(not entry.pool and not entry.plate for entry in entries):
            plate = self.about["sources"][""] = self._plate()
            # Two small plates may well give the same list, so --plate overrules the hash here.
            if not self.request.plate:
                self._check_reuse("", plate)
            entries = [entry if entry.pool or entry.plate else entry._replace(plate=plate) for entry in entries]
        pools = []
        for entry in entries:
            plate = "" if entry.pool else self.places.plate(entry.plate, entry.where)[1]
            controls = self.places.layout_of(plate).controls if plate else {}
            if entry.well is None or entry.well not in controls:
                pools.append(entry)
                continue
            try:
                check_controls({entry.well: Verdict(entry.outcome)}, controls, all_needed=False)
            except ControlError as failure:
                raise RejectedError(self.name, plate, failure) from None
        return pools

    def _judged(self, part: Export, plate: str, rule: PositiveIf) -> list[Entry]:
        name, layout = self.name, self.places.layout_of(plate)
        self._check_reuse(part.plates[0], plate)
        self.about["sources"][part.plates[0]] = plate
        if outside := [r.well for block in part.blocks for r in block.readings if not r.well.fits(layout.format)]:
            raise GgtLabError(
                f"{name}: has well {outside[-1]}, but {plate} has {layout.format} wells; "
                "check that it is the right file"
            )
        try:
            verdicts: Verdicts = judge(part, rule, layout.controls, self.request.target)
        except ControlError as failure:
            raise RejectedError(name, plate, failure) from None
        pools = sorted(well for well in verdicts if layout.pool_at(plate, well) is not None)
        if not pools:
            raise GgtLabError(
                f"{name}: has none of the wells that hold {plate}'s pools; check that it is the right file"
            )
        strays = sorted(well for well in verdicts.keys() - {*pools, *layout.controls} if verdicts[well][0] == POSITIVE)
        if strays:
            self.about["warnings"].append(
                f"{Path(name).name} reads positive in {listed(strays)}, where {plate} holds no pool. If it is another "
                "plate's file, or the plate was turned, correct it with --replace."
            )
        # A spreadsheet changes a file's bytes but not its readings. A few plain values can repeat by chance.
        values = sorted((r.well, round(r.value, 2)) for block in part.reads() for r in block.readings if r.value)
        self.about["readings"][plate] = hashlib.sha256(repr(values).encode()).hexdigest()
        if strays or len({value for _, value in values}) > 3:
            self._check_reuse(part.plates[0], plate, self.about["readings"][plate])
        return [
            Entry(f"{name}: well {well}", verdicts[well].outcome, "", plate, well, *verdicts[well][1:])
            for well in pools
        ]

    def _plates_of(self, export: Export) -> list[tuple[Export, str]]:
        """Each part of the export, with the campaign's plate that it is of."""
        request, places = self.request, self.places
        if request.from_plate:
            export = export.only_plate(request.from_plate)
        named = {inner: plate for inner in export.plates if (plate := places.named_in(inner))}
        if request.plate:
            wanted = places.plate(request.plate, "--plate")[1]
            if len(export.plates) > 1 and wanted in named.values():
                export = export.only_plate(next(inner for inner, plate in named.items() if plate == wanted))
            if len(export.plates) == 1 and named.get(export.plates[0], wanted) != wanted and not request.from_plate:
                raise GgtLabError(
                    f"{export.file}: says it is of plate {export.plates[0]}, not {wanted}; "
                    f"to overrule it, add --from-plate {quoted(export.plates[0])}"
                )
        elif len(named) == len(export.plates):
            return [(export.only_plate(inner), plate) for inner, plate in named.items()]
        if len(export.plates) > 1:
            raise GgtLabError(
                f"{export.file}: holds the plates {listed([*map(repr, export.plates)])}; name one with --from-plate"
            )
        return [(export, self._plate())]

    def _plate(self) -> str:
        request, places, plates = self.request, self.places, self.places.latest_plates
        in_name = places.named_in(Path(self.name).stem)
        if request.plate:
            wanted = places.plate(request.plate, "--plate")[1]
            if in_name not in (None, wanted) and not request.from_plate:
                raise GgtLabError(f"{self.name}: is named for {in_name}, not {wanted}; correct --plate, or rename it")
            return wanted
        if in_name:
            return in_name
        uses = (body for body in places.record.bodies("readout") if body.get("sha256") == self.sha256)
        if len(again := {plate for use in uses for plate in use.get("sources", {}).values()} & set(plates)) == 1:
            return str(again.pop())
        if len(plates) != 1 or (request.replace and len(places.record.rounds) > 1):
            raise GgtLabError(
                f"{self.name}: does not say which plate it is of; add --plate with one of "
                f"{listed(places.plates if request.replace else plates)}, or put that in the file's name"
            )
        return plates[0]

    def _check_reuse(self, inner: str, plate: str, readings: str = "") -> None:
        """One reading of one plate is evidence once."""
        for other, body in self.places.record.standing_readouts():
            same_file = body["sha256"] == self.sha256 and body["sources"].get(inner) == other
            if other != plate and (same_file or body.get("readings", {}).get(other) == readings):
                raise GgtLabError(
                    f"{self.name}: {'this file was' if same_file else 'these readings were'} already used, as "
                    f"{body['file']}, for plate {other}; submit {plate}'s own file. If that first use was the "
                    f"mistake, withdraw it with `--void {other} --replace --reason ...`"
                )


def _is_plain(table: Table) -> bool:
    """An export may have a `Call` or `Result` column too, but beside a Ct the protocol's cut-off decides."""
    from_instrument = match_columns(table.sheet.rows[table.header], {"ct": WELL_TABLE_COLUMNS["ct"]})
    words = [outcome_of(text) is not None for row in table.rows if (text := table.text(row, "result"))]
    if "result" not in table.columns:
        return "well" not in table.columns
    return "pool" in table.columns or (not from_instrument and 2 * sum(words) > len(words))
