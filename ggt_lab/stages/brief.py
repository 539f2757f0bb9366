"""What a stage is told, and what it can answer."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ggt_lab.assay.base import BaseAssay
from ggt_lab.assay.belief import NO_CONTROLS, ControlCounts
from ggt_lab.base.arrays import Array, nobody
from ggt_lab.base.seeds import derive
from ggt_lab.base.workers import Workers
from ggt_lab.decoders.calls import Calls
from ggt_lab.pools.alone import Alone
from ggt_lab.pools.panel import SOLE_TARGET, Panel
from ggt_lab.pools.rounds import Design, History
from ggt_lab.pools.sets import Pools
from ggt_lab.protocol.models import Costs, Release
from ggt_lab.protocol.stages import AnyStage, Estimate, Refine, Screen
from ggt_lab.stages.liquid import Liquid

PLAIN = Panel.sole()
UNLIMITED = 10**12
EARLY_SHARE = 0.6  # of `error`, for all early releases together
ASSUMED_PREVALENCE = 0.02  # where nothing at all says how many positives to expect


class TargetBrief(NamedTuple):
    """What one target has of its own, in place of the brief's."""

    assay: BaseAssay
    prevalence: float | None
    priors: Array | None
    controls: ControlCounts = NO_CONTROLS


@dataclass(frozen=True, eq=False)
class Released:
    """What has left the lab, and still stands."""

    negatives: Array = field(default_factory=nobody)
    positives: Array = field(default_factory=nobody)
    spent: float = 0.0  # of `error`: each early release's chance of holding a positive, when it was made
    corrected: bool = False  # the evidence or the protocol has changed since they were last examined


@dataclass(frozen=True, eq=False)
class Brief:
    """The protocol as stages see it: resolved, and without its lab."""

    samples: int
    assay: BaseAssay
    error: float
    stages: tuple[AnyStage, ...]
    seed: int
    prevalence: float | None = None
    priors: Array | None = None  # [samples]
    known: int | None = None  # the count of positives, where the protocol states it
    max_pool_size: int = UNLIMITED
    max_uses: Array | None = None  # [samples]
    max_pools: int = UNLIMITED
    design: Design | None = None
    costs: Costs | None = None
    liquid: Liquid | None = None  # where small pools take more of it than `max_uses` allows for
    controls: ControlCounts = NO_CONTROLS  # as the plates so far have read, for an assay in doubt
    panel: Panel = PLAIN
    targets: Mapping[str, TargetBrief] = field(default_factory=dict)  # empty where the panel is plain
    uses_cap: int | None = None  # the protocol's own, where `max_uses` also follows from the volumes
    release: Release = field(default_factory=Release)
    released: Released = field(default_factory=Released)
    dropped: Array = field(default_factory=nobody)  # samples that cannot be used again
    late: Array = field(default_factory=nobody)  # samples that joined after the start

    def by_target(self) -> dict[str, "Brief"]:
        """A plain brief for each target, with an even share of every error."""
        count = len(self.targets)
        if not count:
            return {SOLE_TARGET: self}
        stages = tuple(
            stage.model_copy(update={"error": stage.error / count})
            if isinstance(stage, Estimate | Screen) and stage.error
            else stage
            for stage in self.stages
        )
        released = replace(self.released, spent=self.released.spent / count)
        shared = replace(self, error=self.error / count, stages=stages, panel=PLAIN, targets={}, released=released)
        return {name: replace(shared, **own._asdict()) for name, own in self.targets.items()}

    def after(self, released: Released) -> "Brief":
        """A release by the lab's own rule states its risk, and takes none of `error`."""
        most = 0.0 if self.release.below or self.release.textbook else EARLY_SHARE * self.error
        return replace(self, released=replace(released, spent=min(released.spent, most)))

    @property
    def largest_pool(self) -> int:
        return min(self.max_pool_size, self.samples)

    @property
    def hinted_count(self) -> float | None:
        if self.known is not None:
            return self.known
        if self.priors is not None:
            return float(self.priors.sum())
        return None if self.prevalence is None else self.prevalence * self.samples

    def error_of(self, stage: AnyStage) -> float:
        """A stage's own error, or its share of the protocol's.

        The rule and BP take an estimated count on trust, so their errors add up and each gets half. The
        posterior weighs all the evidence afresh, so nothing before it needs a share.
        """
        if isinstance(stage, Estimate | Screen) and stage.error is not None:
            return stage.error
        first, last = self.stages[0], self.stages[-1]
        counted = isinstance(first, Estimate) and first.method != "rough"
        trusted = isinstance(last, Screen) and last.decoder != "posterior"
        return self.error / 2 if counted and trusted else self.error


@dataclass(frozen=True, eq=False)
class Plan:
    """The next round."""

    pools: Pools
    notes: Mapping[str, Any] = field(default_factory=dict)
    names: tuple[str, ...] | None = None


@dataclass(frozen=True, eq=False)
class Finding:
    """A stage's result. One with `calls` ends the campaign."""

    calls: Calls | None = None
    count: int | None = None
    count_error: float | None = None  # the chance that the count is wrong; None for a rough one
    count_basis: str | None = None  # "proof" or "model"
    count_high: int | None = None  # what a rough count is unlikely to pass
    warnings: tuple[str, ...] = ()


class Review(NamedTuple):
    """Between rounds: the samples to release as negative now, and those whose release is overturned."""

    cleared: Array
    chances: Array  # [cleared]
    recalled: Array


@dataclass(frozen=True, eq=False)
class Turn:
    """One question to a stage."""

    brief: Brief
    stage: int
    history: History
    estimate: Finding  # the estimate stage's, or an empty one
    workers: Workers
    reserving: bool = False  # each sample keeps back what one test alone would take

    @property
    def own_rounds(self) -> History:
        return tuple(round_ for round_ in self.history if round_.stage == self.stage)

    @property
    def is_last(self) -> bool:
        return self.stage == len(self.brief.stages) - 1

    @property
    def refined_later(self) -> bool:
        return any(isinstance(stage, Refine) for stage in self.brief.stages[self.stage + 1 :])

    @property
    def error(self) -> float:
        return self.brief.error_of(self.brief.stages[self.stage])

    @property
    def pools_left(self) -> int:
        return self.brief.max_pools - sum(len(round_.pools) for round_ in self.history)

    @cached_property
    def uses_left(self) -> Array:
        """[samples]. A failed pool used its liquid too."""
        if self.brief.max_uses is None:
            left = np.full(self.brief.samples, UNLIMITED)
        else:
            left = self.brief.max_uses - sum(round_.uses() for round_ in self.history) - self._reserved
        left[self.brief.dropped] = 0
        return left.clip(0, None if self.liquid is None else self.liquid.uses(self.brief.largest_pool))

    @cached_property
    def liquid(self) -> Liquid | None:
        if self.brief.liquid is None:
            return None
        liquid = self.brief.liquid.after(self.history)
        return liquid._replace(left=(liquid.left - self._reserved * liquid.volumes.transfer_into(1)).clip(0))

    @property
    def _reserved(self) -> Array | int:
        return ~self.alone.confirmed if self.reserving else 0

    @cached_property
    def alone(self) -> Alone:
        return Alone.of(self.brief.samples, self.history)

    @cached_property
    def can_go_alone(self) -> Array:
        """[samples]: whether each has the liquid for a test of its own."""
        return np.asarray((self.uses_left > 0) & (self.liquid is None or self.liquid.uses(1) > 0))

    def for_more_liquid(self, samples: Array) -> str:
        """The remedy, by what stops these samples: the protocol's cap, or their tubes."""
        uses = sum((round_.uses() for round_ in self.history), np.zeros(self.brief.samples, int))
        if self.brief.uses_cap and (uses[samples] + 1 >= self.brief.uses_cap).any():
            return "If more is at hand, raise `pooling.max_uses` and run again."
        return (
            "Ask for new specimens, and give those tubes up with `ggt-lab amend --drop`, so that the rest can finish."
        )

    def by_target(self) -> dict[str, "Turn"]:
        if self.brief.panel.is_plain:
            return {SOLE_TARGET: self}
        views = self.brief.panel.views(self.history)
        return {name: replace(self, brief=own, history=views[name]) for name, own in self.brief.by_target().items()}

    def seed(self, purpose: str) -> int:
        return derive(self.brief.seed, "round", len(self.history) + 1, purpose)
