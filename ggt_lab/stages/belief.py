"""Where a campaign stands, by the posterior of all its pools."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ggt_lab.assay.qpcr import Qpcr
from ggt_lab.base.arrays import Array
from ggt_lab.decoders.calls import Calls
from ggt_lab.decoders.checks import impossible_pools
from ggt_lab.decoders.evidence import Evidence
from ggt_lab.decoders.loads.calls import call_loads
from ggt_lab.decoders.loads.evidence import CtEvidence
from ggt_lab.decoders.loads.explanation import Explanation
from ggt_lab.decoders.loads.posterior import LoadPosterior, infer_loads
from ggt_lab.decoders.posterior import Posterior, call, infer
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

    @property
    @abstractmethod
    def calls(self) -> Calls: ...

    @property
    @abstractmethod
    def unseen(self) -> Array:
        """The unlisted samples that no reading speaks of."""

    def count_at(self, quantile: float) -> int:
        counts = self.posterior.counts
        return int(np.searchsorted(np.cumsum(counts), quantile * counts.sum()))

    def notes(self) -> dict[str, Any]:
        """What was believed when a round was planned."""
        return {
            "confidence": self.posterior.confidence,
            "count_range": [self.count_at(0.025), self.count_at(0.5), self.count_at(0.975)],
            "in_doubt": len(self.calls.undetermined) + len(self.calls.unsure(self.turn.error)),
        }


class CountBelief(Belief):
    """Under an assay whose reading depends on how many positives a pool holds."""

    @cached_property
    def posterior(self) -> Posterior:
        return infer(self.evidence, self.prior, self.turn.seed("decode"), self.turn.error, self.turn.workers)

    @cached_property
    def calls(self) -> Calls:
        return call(self.posterior, self.evidence, self.prior, self.turn.error, self.turn.seed("decode again"))

    @cached_property
    def unseen(self) -> Array:
        return self.evidence.unseen(self.posterior.best, self.prior.known is not None)

    @property
    def is_impossible(self) -> bool:
        """No list fits, so more pools under this assay would not help."""
        return bool(len(impossible_pools(self.evidence, self.posterior.best)))


class LoadBelief(Belief):
    """Under the `qpcr` assay, whose reading depends on how strong they are."""

    @cached_property
    def explanation(self) -> Explanation:
        turn, assay = self.turn, self.turn.brief.assay
        assert isinstance(assay, Qpcr)
        evidence = CtEvidence(assay, self.evidence)
        return Explanation(evidence, infer_loads(evidence, self.prior, turn.seed("decode"), turn.error, turn.workers))

    @property
    def posterior(self) -> LoadPosterior:
        return self.explanation.posterior

    @cached_property
    def calls(self) -> Calls:
        return call_loads(self.explanation, self.turn.error, self.prior.known is not None)

    @property
    def unseen(self) -> Array:
        return self.explanation.unseen


def belief_of(turn: Turn) -> CountBelief | LoadBelief:
    return LoadBelief(turn) if isinstance(turn.brief.assay, Qpcr) else CountBelief(turn)
