"""The simulated lab: the only holder of the truth."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ggt_lab.assay.base import BaseAssay
from ggt_lab.base.arrays import Array
from ggt_lab.base.seeds import derive, uniforms
from ggt_lab.pools.readings import Readings
from ggt_lab.pools.rounds import Round


@dataclass(frozen=True, eq=False)
class Simulated:
    """Its truth and its noise follow from the seed alone, so a rebuilt lab gives the same answers."""

    samples: int
    assay: BaseAssay
    seed: int
    planted: int | float | tuple[int, ...]  # a count, a prevalence, or the samples

    @cached_property
    def _truth(self) -> Array:
        if isinstance(self.planted, tuple):
            return np.array(sorted(self.planted), np.int64)
        lots = uniforms(derive(self.seed, "truth"), self.samples)
        if isinstance(self.planted, float):
            return np.flatnonzero(lots < self.planted)
        return np.sort(np.argpartition(lots, self.planted - 1)[: self.planted])

    def read(self, round_: Round) -> Readings:
        pools = round_.pools
        counts = pools.count(self._truth)
        if self.assay.depends_on_size:
            chances = self.assay.chance(counts, pools.sizes())
        else:
            chances = self.assay.curve(len(self._truth), 1)[counts]
        lots = uniforms(derive(self.seed, "noise", round_.number), len(pools))
        return Readings.of((lots < chances).astype(np.int8))

    def compare(self, positives: Array) -> dict[str, list[int]]:
        """Mark the final calls."""
        return {
            "planted": self._truth.tolist(),
            "missed": np.setdiff1d(self._truth, positives).tolist(),
            "false": np.setdiff1d(positives, self._truth).tolist(),
        }
