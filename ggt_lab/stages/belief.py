"""Where a campaign stands, by the posterior of all its pools."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ggt_lab.assay.qpcr import Qpcr
from ggt_lab.base.arrays import Array
from ggt_lab.decoders.calls import Calls
from ggt_lab.decoders.checks import impossible_pools
from ggt_lab.decoders.doubted import Inference, infer_with_assay
from ggt_lab.decoders.evidence import Evidence
from ggt_lab.decoders.loads.doubted import LoadInference, infer_loads_with_assay
from ggt_lab.decoders.loads.explanation import Explanation
from ggt_lab.decoders.loads.posterior import LoadPosterior
from ggt_lab.decoders.posterior import Posterior
from ggt_lab.decoders.prior import Prior, make_prior
from ggt_lab.stages.brief import Turn


@dataclass(frozen=True, eq=False)
class Belief(ABC):
    turn: Turn

    @cached_property
    def evidence(self) -> Evidence:
        return Evidence.of(self.turn.brief.assay, self.turn.brief.samples, self.turn.history)

    @cached_property
    def prior(self) -> Prior:
        brief = self.turn.brief
        return make_prior(brief.samples, brief.prevalence, brief.priors, brief.known)

    @property
    @abstractmethod
    def posterior(self) -> Posterior | LoadPosterior: ...

    @abstractmethod
    def calls_within(self, error: float) -> Calls: ...

    @cached_property
    def calls(self) -> Calls:
        return self.calls_within(self.turn.error)

    @property
    @abstractmethod
    def unseen(self) -> Array:
        """The unlisted samples that no reading speaks of."""

    def count_at(self, quantile: float) -> int:
        counts = self.posterior.counts
        return int(np.searchsorted(np.cumsum(counts), quantile * counts.sum()))


class CountBelief(Belief):
    """Under an assay whose reading depends on how many positives a pool holds."""

    @cached_property
    def inference(self) -> Inference:
        turn = self.turn
        return infer_with_assay(
            self.evidence, self.prior, turn.seed("decode"), turn.error, turn.brief.controls, turn.workers
        )

    @property
    def posterior(self) -> Posterior:
        return self.inference.posterior

    def calls_within(self, error: float) -> Calls:
        return self.inference.calls(self.prior, error, self.turn.seed("decode again"))

    @cached_property
    def unseen(self) -> Array:
        return self.evidence.unseen(self.posterior.best, self.prior.known is not None)

    @property
    def is_impossible(self) -> bool:
        """No list fits, so more pools under this assay would not help."""
        return bool(len(impossible_pools(self.inference.evidence, self.posterior.best)))


@dataclass(frozen=True, eq=False)
class LoadBelief(Belief):
    """Under the `qpcr` assay, whose reading depends on how strong they are."""

    given: LoadInference | None = None  # as the other targets' positives leave it

    @cached_property
    def inference(self) -> LoadInference:
        turn = self.turn
        return self.given or infer_loads_with_assay(
            self.evidence, self.prior, turn.seed("decode"), turn.error, turn.brief.controls, turn.workers
        )

    @property
    def explanation(self) -> Explanation:
        return self.inference.explanation

    @property
    def posterior(self) -> LoadPosterior:
        return self.explanation.posterior

    def calls_within(self, error: float) -> Calls:
        return self.inference.calls(self.prior, error)

    @property
    def unseen(self) -> Array:
        return self.explanation.unseen


def belief_of(turn: Turn) -> CountBelief | LoadBelief:
    return LoadBelief(turn) if isinstance(turn.brief.assay, Qpcr) else CountBelief(turn)
