"""The `qpcr` assay: each positive has a load, loads add up in a pool, and the pool's Ct tells their sum."""

import math
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from ggt_lab.assay.base import BaseAssay
from ggt_lab.base import limits
from ggt_lab.base.arrays import Array
from ggt_lab.base.model import Fraction, Model, Number, either

FIND_MARGIN = 6  # cycles between one copy and the default `find_ct`: 64 copies, at full efficiency
STRONGEST_CT = 8  # of the grid of loads; the heavy tails take care of anything earlier
BROAD_MEAN, BROAD_SD = 10, 7  # positives' Cts where nothing is stated: this many cycles before one copy, and spread so
TYPICAL_TRUST = 0.9  # the rest of the belief stays broad, so that `typical_ct` rules no load out
LOADS_CAVEAT = (
    "The paper's formulas, its rule and belief propagation take the qpcr assay with the loads averaged out, and ignore "
    "the Cts. A weak positive drops out of all its pools together, so the paper's proof does not hold, and such a "
    "positive may be missed. The default stages allow for that."
)

Ct = Annotated[Number, Field(gt=limits.EARLIEST_CT, le=limits.LATEST_CT)]
Cts = Annotated[tuple[Ct, ...], Field(min_length=1)]
CtFile = Annotated[str, Field(min_length=1)]


class Spread(Model):
    """A normal distribution of Cts."""

    mean: Ct
    sd: Annotated[Number, Field(ge=0.1, le=30)]


class Qpcr(BaseAssay):
    """Reads each pool's Ct as evidence of how much template it holds."""

    depends_on_size: ClassVar[bool] = True
    caveat: ClassVar[str] = LOADS_CAVEAT

    model: Literal["qpcr"] = "qpcr"
    sensitivity: Fraction = 0.99
    """The chance that a well which holds template amplifies."""
    specificity: Fraction = 0.995
    """The chance that a well which holds none does not."""
    single_copy_ct: Annotated[Number, Field(ge=20, le=55)] = 40.0
    """The Ct that one copy in a reaction gives."""
    ct_sd: Annotated[Number, Field(ge=0.01, le=5)] = 0.8
    """The spread between wells, besides the sampling of copies."""
    efficiency: Annotated[Number, Field(ge=0.5, le=1.3)] = 1.0
    """Each cycle multiplies the template by 1 + this."""
    recovery: Annotated[Fraction, Field(ge=0.01)] = 1.0
    """The share of the copies that can start a reaction. Below 1, drop-outs come sooner than sampling explains."""
    find_ct: Ct | None = None
    """The weakest positive that the confidence covers, by its Ct when tested alone. Default: single_copy_ct - 6."""
    typical_ct: (
        Annotated[CtFile | Spread | Cts, either("write the path of a file with a `ct` column, or {mean: 30, sd: 7}")]
        | None
    ) = None
    """The Cts of this lab's positives: a file with a `ct` column, a list, or a mean and an sd. Default: broad."""

    @model_validator(mode="after")
    def _in_reach(self) -> Self:
        if not STRONGEST_CT + 4 <= self.covers_ct <= self.last_ct:
            raise ValueError(
                f"has find_ct {self.covers_ct:g}, but past Ct {self.last_ct:.3g} a sample puts less than one usable "
                f"copy into a reaction even alone; set find_ct from {STRONGEST_CT + 4} to that"
            )
        return self

    @property
    def covers_ct(self) -> float:
        return self.single_copy_ct - FIND_MARGIN if self.find_ct is None else self.find_ct

    @property
    def last_ct(self) -> float:
        """The Ct of one copy that can start a reaction."""
        return self.single_copy_ct - self.cycles(1 / self.recovery)

    def cycles(self, factor: float) -> float:
        """What a dilution by this factor adds to a Ct."""
        return math.log(factor) / math.log1p(self.efficiency)

    def copies(self, ct: Any) -> Any:
        """The usable copies that a sample of this Ct puts into a reaction when tested alone, on average."""
        return (1 + self.efficiency) ** (self.last_ct - ct)

    def ideal(self, positives: Array, size: Any) -> Array:
        """With the loads averaged out: 1 − φ^x, where φ = E exp(−copies / size) is the chance of a drop-out."""
        grid = load_grid(self)
        sizes, which = np.unique(np.maximum(size, 1), return_inverse=True)
        lost = np.exp(-grid.copies / sizes[:, None]) @ grid.prior
        return np.asarray(1 - lost[which].reshape(np.shape(size)) ** positives)


class LoadGrid(NamedTuple):
    """The loads that a positive may have, as *levels* from the strongest to the weakest."""

    edges: Array  # [levels + 1]: level l holds the Cts from edges[l] to edges[l + 1]
    copies: Array  # [levels], at each level's middle
    prior: Array  # [levels]
    in_scope: int  # this many levels lie at `find_ct` or stronger

    @property
    def cts(self) -> Array:
        return np.asarray((self.edges[:-1] + self.edges[1:]) / 2)


@lru_cache(maxsize=64)
def load_grid(assay: Qpcr) -> LoadGrid:
    """Whole cycles, and halves from two before `find_ct`: there, half a cycle decides whether a pool draws a copy."""
    fine = assay.covers_ct - 2
    strong = np.arange(fine, STRONGEST_CT - 1, -1.0)[::-1]
    edges = np.concatenate([strong, np.arange(fine + 0.5, max(assay.last_ct, assay.covers_ct + 0.5) + 0.25, 0.5)])
    prior = _shares(edges, np.array([assay.single_copy_ct - BROAD_MEAN]), BROAD_SD)
    prior = 0.95 * prior + 0.05 * np.diff(edges) / np.ptp(edges)
    typical = assay.typical_ct
    assert not isinstance(typical, str), "the file is read when the protocol is loaded"
    if isinstance(typical, Spread):
        own = _shares(edges, np.array([min(typical.mean, edges[-1])]), typical.sd)
        prior = TYPICAL_TRUST * own + (1 - TYPICAL_TRUST) * prior
    elif typical:
        # A kernel density estimate, which a short list leaves broad.
        own = _shares(edges, np.minimum(typical, edges[-1]), max(3 / len(typical) ** 0.3, 0.3))
        trust = TYPICAL_TRUST * len(typical) / (len(typical) + 5)
        prior = trust * own + (1 - trust) * prior
    # Multiples of a power of two, so that adding a load to a pool and taking it out again leaves no rounding behind.
    copies = np.maximum(np.round(np.minimum(assay.copies((edges[:-1] + edges[1:]) / 2), 2.0**34) * 256), 1) / 256
    return LoadGrid(edges, copies, prior, len(strong) + 3)


def _shares(edges: Array, means: Array, sd: float) -> Array:
    """[levels]: a mixture of normals, cut off at the weak end. The first level takes all that is stronger."""
    centres, times = np.unique(means.round(1), return_counts=True)
    below = np.vectorize(math.erfc)((centres[:, None] - edges[1:]) / (sd * math.sqrt(2))) / 2
    return np.asarray(times @ (np.diff(below, prepend=0) / below[:, -1:]) / times.sum())
