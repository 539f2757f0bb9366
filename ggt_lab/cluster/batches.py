"""Many independent tasks, a bounded number at a time."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, TypeVar

from ggt_lab.cluster.session import RETRIES, Link

T = TypeVar("T")
R = TypeVar("R")

IN_FLIGHT_PER_CPU = 2  # one at work and one on its way


class OnRay:
    """Ray starts only once there is an item."""

    def __init__(self, link: Link) -> None:
        self._link = link

    def cores(self) -> int:
        return self._link.session().cpus()

    def remote(self, function: Callable[[T], R]) -> Any:
        import ray

        return ray.remote(num_cpus=1, max_retries=RETRIES)(function)

    def as_finished(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[tuple[T, R]]:
        items = iter(items)
        if not (drawn := list(islice(items, 1))):
            return
        session = self._link.session()
        task = self.remote(function)
        flying: dict[Any, T] = {}
        while True:
            drawn += islice(items, max(IN_FLIGHT_PER_CPU * self.cores() - len(flying) - len(drawn), 0))
            flying |= {task.remote(item): item for item in drawn}
            drawn = []
            if not flying:
                return
            for ref in session.ready(list(flying)):
                yield flying.pop(ref), session.fetched(ref)

    def in_order(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """As `map`. Whoever stops reading it wastes only what was in flight."""

        def numbered(item: tuple[int, T]) -> R:
            return function(item[1])

        due, early = 0, dict[int, R]()
        for (place, _), result in self.as_finished(numbered, enumerate(items)):
            early[place] = result
            while due in early:
                yield early.pop(due)
                due += 1
