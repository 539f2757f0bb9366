"""A campaign's stages and simulated lab, on Ray."""

from typing import Any

from ggt_lab.cluster.session import Link
from ggt_lab.labs.panel import AnySimulated
from ggt_lab.pools.readings import Readings
from ggt_lab.pools.rounds import History, Round
from ggt_lab.stages.interface import Finding, NextRound, Review
from ggt_lab.stages.settings import Settings


class RayHost:
    def __init__(self, address: str | None = None) -> None:
        self._link = Link(address)
        self._actors: dict[str, Any] = {}

    def step(self, settings: Settings, stage: int, history: History, estimate: Finding) -> NextRound | Finding:
        session = self._link.session()
        # The screen's actor starts while the estimate's works. It hosts the stages after it too: each new
        # process costs seconds of imports.
        actor, *_ = (
            self._actor("estimate" if spec.name == "estimate" else "screen") for spec in settings.stages[stage:]
        )
        answer: NextRound | Finding = session.get(actor.step.remote(settings, stage, history, estimate))
        return answer

    def review(self, settings: Settings, history: History) -> Review:
        review: Review = self._link.session().get(self._actor("screen").review.remote(settings, history))
        return review

    def read(self, lab: AnySimulated, round_: Round) -> Readings:
        readings: Readings = self._link.session().get(self._actor("lab").read.remote(lab, round_))
        return readings

    def rest(self) -> None:
        self._actors.clear()  # Ray ends an actor with its last handle
        self._link.close()

    close = rest

    def _actor(self, role: str) -> Any:
        from ggt_lab.cluster import actors  # imports Ray, which the link must do first

        if role not in self._actors:
            self._actors[role] = actors.start(actors.LabActor if role == "lab" else actors.StageActor)
        return self._actors[role]
