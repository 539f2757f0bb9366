"""Actors and tasks. They keep no state of their own, so Ray may restart any of them and ask again."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import ray

from ggt_lab.campaign.loop import InProcess
from ggt_lab.cluster.session import RETRIES
from ggt_lab.labs.panel import AnySimulated
from ggt_lab.pools.readings import Readings
from ggt_lab.pools.rounds import History, Round
from ggt_lab.stages.interface import Finding, NextRound, Review
from ggt_lab.stages.settings import Settings

T = TypeVar("T")


def work(function: Callable[[Any, Any], T], shared: Any, item: Any) -> T:
    return function(shared, item)


task: Any = ray.remote(num_cpus=1, max_retries=RETRIES)(work)


def on_ray(function: Callable[[Any, Any], T], shared: Any, items: Sequence[Any]) -> list[T]:
    stored = ray.put(shared)
    return list(ray.get([task.options(scheduling_strategy="SPREAD").remote(function, stored, item) for item in items]))


class StageActor:
    def step(self, settings: Settings, stage: int, history: History, estimate: Finding) -> NextRound | Finding:
        return InProcess(on_ray).step(settings, stage, history, estimate)

    def review(self, settings: Settings, history: History) -> Review:
        return InProcess(on_ray).review(settings, history)


class LabActor:
    def read(self, lab: AnySimulated, round_: Round) -> Readings:
        return lab.read(round_)


def start(actor: type) -> Any:
    """An actor reserves no CPU: it mostly waits for tasks, and would starve them on a small machine."""
    return ray.remote(num_cpus=0, max_restarts=-1, max_task_retries=RETRIES)(actor).remote()
