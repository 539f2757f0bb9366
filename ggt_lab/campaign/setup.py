"""A protocol with its files read in: everything that a campaign starts from."""

import hashlib
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ggt_lab.assay.base import BaseAssay
from ggt_lab.assay.belief import drawn, exact_at
from ggt_lab.assay.qpcr import Qpcr
from ggt_lab.base.arrays import NEGATIVE, POSITIVE, Array
from ggt_lab.base.errors import GgtLabError, listed
from ggt_lab.base.files import read_bytes
from ggt_lab.base.seeds import derive, generator
from ggt_lab.bench.cts import read_positives_cts, with_cts_read
from ggt_lab.bench.designs import read_design
from ggt_lab.bench.plates import Layout, control_wells
from ggt_lab.bench.samples import Samples, SampleSheet, read_sample_sheet
from ggt_lab.bench.wells import Well, shape_of
from ggt_lab.bench.worklists.table import dead_volume
from ggt_lab.labs.panel import AnySimulated, SimulatedPanel
from ggt_lab.labs.simulated import Simulated
from ggt_lab.pools.panel import SOLE_TARGET, Panel
from ggt_lab.pools.rounds import Design
from ggt_lab.protocol.labs import FilesLab, PositiveIf, SimulatedLab
from ggt_lab.protocol.models import Protocol, Release
from ggt_lab.protocol.stages import Screen
from ggt_lab.stages.brief import UNLIMITED, Brief, TargetBrief
from ggt_lab.stages.liquid import Liquid

log = logging.getLogger("ggt_lab")


@dataclass(frozen=True, eq=False)
class Setup:
    protocol: Protocol
    samples: Samples
    design: Design | None = None
    by_function: bool = False  # a Python callable stands in for the protocol's lab
    hashes: dict[str, str] = field(default_factory=dict)  # of the files that were read
    sheet: SampleSheet | None = None  # how the sample sheet was understood; the journal keeps only its samples
    dropped: tuple[int, ...] = ()
    unamended: "Setup | None" = None

    @property
    def stated(self) -> "Setup":
        """As the protocol has it, with no sample dropped or added."""
        return self.unamended or self

    def amended(self, dropped: Sequence[int] = (), late: Samples | None = None) -> "Setup":
        samples, design = self.samples.joined_by(late) if late else self.samples, self.design
        design = design and replace(design, pools=replace(design.pools, samples=samples.count))
        return replace(self, samples=samples, design=design, dropped=(*self.dropped, *dropped), unamended=self.stated)

    @property
    def files_lab(self) -> FilesLab | None:
        lab = self.protocol.lab
        return lab if isinstance(lab, FilesLab) and not self.by_function else None

    @property
    def lab_kind(self) -> str:
        return "callable" if self.by_function or self.protocol.lab is None else self.protocol.lab.kind

    @property
    def releases_results(self) -> bool:
        """A simulated lab has nobody to release them to, unless its protocol is trying out `release`."""
        return self.lab_kind != "simulated" or self.protocol.release != Release()

    @property
    def covers_ct(self) -> float | None:
        """Under the `qpcr` assay: the Ct down to which the confidence covers every target."""
        return min(filter(None, map(_covers, self.protocol.assays.values())), default=None)

    @cached_property
    def panel(self) -> Panel:
        lab = self.protocol.lab
        replicates = 1 if lab is None or self.by_function else lab.replicates
        reads = {name: target.reads or (name,) for name, target in self.protocol.targets.items()}
        return Panel(reads, replicates) if reads else Panel.sole(replicates)

    @cached_property
    def target_controls(self) -> dict[str, dict[Well, int]]:
        """The wells that are controls of some targets only."""
        shape = shape_of(self.protocol.lab.plate if isinstance(self.protocol.lab, FilesLab) else 96)
        return {
            name: {
                well: outcome
                for outcome, wells in ((NEGATIVE, target.controls.negative), (POSITIVE, target.controls.positive))
                for text in wells
                if (well := shape.find(str(text)))
            }
            for name, target in self.protocol.targets.items()
        }

    @property
    def control_wells(self) -> dict[Well, int]:
        """All of a plate's. One that is positive for any target counts as positive."""
        own = sorted(pair for wells in self.target_controls.values() for pair in wells.items())
        return control_wells(self.protocol.lab, dict(own)) if isinstance(self.protocol.lab, FilesLab) else {}

    def controls_of(self, target: str, layout: Layout) -> dict[Well, int]:
        reserved = {well for wells in self.target_controls.values() for well in wells}
        shared = {well: outcome for well, outcome in layout.controls.items() if well not in reserved}
        return shared | self.target_controls.get(target, {})

    @property
    def export_rule(self) -> PositiveIf | None:
        """How an export is judged, if one can be. The `qpcr` assay needs no cut-off."""
        stated = self.files_lab and self.files_lab.positive_if
        return stated or (None if self.covers_ct is None else PositiveIf())

    def seeded(self, seed: int) -> "Setup":
        return replace(self, protocol=self.protocol.model_copy(update={"seed": seed}))

    def with_default_seed(self, seed: int) -> "Setup":
        return self.seeded(seed) if self.protocol.seed is None else self

    @cached_property
    def brief(self) -> Brief:
        protocol, n = self.protocol, self.samples.count
        return Brief(
            samples=n,
            assay=next(iter(protocol.assays.values())),
            error=protocol.error,
            stages=protocol.specs,
            seed=derive(protocol.seed or 0, "stages"),
            prevalence=protocol.prevalence,
            priors=self._priors(),
            known=protocol.known_positives,
            max_pool_size=self._max_pool_size(),
            max_uses=self._max_uses(),
            max_pools=protocol.pooling.max_pools or (2 * n if self.files_lab else UNLIMITED),
            design=self.design,
            costs=protocol.costs,
            uses_cap=protocol.pooling.max_uses,
            release=protocol.release,
            dropped=np.array(sorted(self.dropped), np.int64),
            late=np.arange(self.stated.samples.count, n),
            liquid=self._liquid(),
            panel=self.panel,
            targets={} if self.panel.is_plain else {name: self._target_brief(name) for name in self.panel.targets},
        )

    def _target_brief(self, name: str) -> TargetBrief:
        """Each replicate well is one more chance of a false positive. A target's hint rescales the sheet's priors."""
        assay, target, priors = self.protocol.assays[name], self.protocol.targets.get(name), self._priors()
        assay = assay.model_copy(update={"specificity": assay.specificity**self.panel.replicates})
        hint = target.prevalence if target else None
        priors = (priors * hint / priors.mean()).clip(0, 0.999) if hint and priors is not None else priors
        return TargetBrief(assay, hint or self.protocol.prevalence, priors)

    def simulated_lab(self, lab: SimulatedLab | None = None) -> AnySimulated | None:
        """The protocol's own, unless another is given."""
        if lab is None and isinstance(self.protocol.lab, SimulatedLab) and not self.by_function:
            lab = self.protocol.lab
        if lab is None:
            return None
        seed = derive(self.protocol.seed or 0, "lab")
        labs = {name: self._simulated(lab, name, derive(seed, name) if name else seed) for name in self.panel.targets}
        if self.panel.is_plain:
            return labs[SOLE_TARGET]
        covers = {name: (_covers(assay) or 0) - (self.covers_ct or 0) for name, assay in self.protocol.assays.items()}
        return SimulatedPanel(self.panel, labs, covers, seed, lab.gene_dropout, lab.competition)

    def _simulated(self, lab: SimulatedLab, target: str, seed: int) -> Simulated:
        given = lab.prevalence if lab.positives is None else lab.positives
        own = given.get(target, 0) if isinstance(given, dict) else given or 0
        planted = tuple(at for at in map(self.samples.find, own) if at is not None) if isinstance(own, tuple) else own
        assert not isinstance(lab.cts, str), "the file is read with the protocol"
        stated = exact_at(self.protocol.assays[target], {})
        assay = drawn(lab.assay, generator(seed, "assay")) if lab.assay else stated
        return Simulated(self.samples.count, assay, seed, planted, lab.cts)

    def _priors(self) -> Array | None:
        if self.samples.priors is None:
            return None
        priors = np.array(self.samples.priors, float)
        return np.where(np.isnan(priors), self.protocol.prevalence or np.nanmean(priors), priors)

    def _max_pool_size(self) -> int:
        lab, most = self.protocol.lab, self.protocol.pooling.max_pool_size or UNLIMITED
        if isinstance(lab, FilesLab) and lab.volumes:
            return min(most, int(lab.well_capacity / lab.volumes.transfer + 1e-9))
        return most

    def _max_uses(self) -> Array | None:
        lab, n = self.protocol.lab, self.samples.count
        most = float(self.protocol.pooling.max_uses or UNLIMITED)
        uses = np.array(most)
        if isinstance(lab, FilesLab) and lab.volumes:
            uses = np.clip(
                np.floor((self.volumes() - dead_volume(lab, self.samples)) / lab.volumes.transfer + 1e-9), 0, most
            )
        return None if uses.min() >= UNLIMITED else np.broadcast_to(uses, n).astype(np.int64)

    def _liquid(self) -> Liquid | None:
        lab = self.protocol.lab
        if isinstance(lab, FilesLab) and lab.volumes and lab.volumes.min_pool and np.isfinite(self.volumes()).any():
            return Liquid(lab.volumes, self.volumes() - dead_volume(lab, self.samples))
        return None

    @property
    def one_tip_per_sample(self) -> bool:
        lab = self.protocol.lab
        return isinstance(lab, FilesLab) and lab.volumes is not None and lab.volumes.tips == "per_sample"

    def volumes(self) -> Array:
        """[samples]: µL at the start; infinite where nothing says."""
        lab = self.protocol.lab
        default = lab.volumes.sample if isinstance(lab, FilesLab) and lab.volumes else None
        given = np.array(self.samples.volumes or [None] * self.samples.count, float)
        return np.where(np.isnan(given), default or np.inf, given)


def _covers(assay: BaseAssay) -> float | None:
    return assay.covers_ct if isinstance(assay, Qpcr) else None


def read_setup(protocol: Protocol, folder: Path, *, by_function: bool = False, under_way: Setup | None = None) -> Setup:
    hashes = {}

    def read(name: str) -> tuple[bytes, str]:
        data = read_bytes(folder / name)
        hashes[Path(name).name] = hashlib.sha256(data).hexdigest()
        return data, str(folder / name)

    if isinstance(protocol.samples, int):
        sheet, samples = None, Samples(protocol.samples)
    else:
        content = read(protocol.samples)
        same = under_way and hashes[Path(protocol.samples).name] in under_way.hashes.values()
        kept = (
            under_way.stated.samples
            if under_way and same and under_way.protocol.sheet_columns == protocol.sheet_columns
            else None
        )
        sheet = _sheet(*content, protocol, kept)
        samples = _but_for_amendments(sheet.samples, under_way) if under_way else sheet.samples
    files = [spec.design for spec in protocol.specs if isinstance(spec, Screen) and spec.from_file]
    design = read_design(*read(files[0]), samples)[0] if files else None
    return Setup(_with_cts(protocol, read), samples, design, by_function, hashes, sheet)


def _but_for_amendments(sheet: Samples, under_way: Setup) -> Samples:
    """The campaign's own samples, where the sheet was only edited to say what its amendments say."""
    own, now = under_way.stated.samples, under_way.samples
    amended = set(now.ids([*under_way.dropped, *range(own.count, now.count)]))
    if not amended or sheet == own or sheet.rows_but(amended) != own.rows_but(amended):
        return sheet
    places = [sheet.find(name) for name in own.ids(range(own.count))]
    carried = {
        name: [
            before if at is None else values[at]
            for at, before in zip(places, own.carried.get(name) or [""] * own.count, strict=True)
        ]
        for name, values in sheet.carried.items()
    }
    return replace(own, carried=carried)


def _sheet(data: bytes, file: str, protocol: Protocol, kept: Samples | None) -> SampleSheet:
    """A campaign under way keeps the samples that it read from this very file, however it would be read now."""
    try:
        sheet = read_sample_sheet(data, file, protocol.sheet_columns, protocol.release.columns)
    except GgtLabError as error:
        if kept is None or set(protocol.release.columns) != set(kept.carried):
            raise
        log.warning("Warning: this campaign goes on, but a new one would be refused: %s", error)
        return SampleSheet(kept, {}, [])
    if kept is None or kept == sheet.samples:
        return sheet
    log.warning(
        "Warning: %s would now be read differently. This campaign keeps its samples, which begin %s; check them "
        "and their wells in bench.html against the racks.",
        *(file, listed(kept.ids(range(min(kept.count, 3))))),
    )
    return SampleSheet(kept, {}, [])


def _with_cts(protocol: Protocol, read: Callable[[str], tuple[bytes, str]]) -> Protocol:
    lab = protocol.lab
    if isinstance(lab, SimulatedLab):
        cts = read_positives_cts(*read(lab.cts)) if isinstance(lab.cts, str) else lab.cts
        lab = lab.model_copy(update={"cts": cts, "assay": lab.assay and with_cts_read(lab.assay, read)})
    targets = {
        name: target.model_copy(update={"assay": target.assay and with_cts_read(target.assay, read)})
        for name, target in protocol.targets.items()
    }
    return protocol.model_copy(update={"assay": with_cts_read(protocol.assay, read), "lab": lab, "targets": targets})
