"""Every core of this machine, for work too short to be worth starting Ray."""

import multiprocessing
import os
import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager
from itertools import islice
from typing import Any

MOST_CORES = 61  # Windows waits for no more


def cores() -> int:
    return min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, MOST_CORES)


def _get_ready() -> None:
    import ggt_lab.stages.step  # noqa: F401

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends them


@contextmanager
def on_every_core(most: int) -> Iterator[Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]]:
    """A `map` that keeps its order, and works a little ahead. Whoever stops reading it wastes only that."""
    workers = min(cores(), most)
    if workers < 2:
        yield map
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _get_ready)

    def each(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        items, ahead = iter(items), deque[Future[Any]]()
        try:
            while True:
                ahead.extend(pool.submit(function, item) for item in islice(items, 3 * workers - len(ahead)))
                if not ahead:
                    return
                yield ahead.popleft().result()
        finally:
            for future in ahead:
                future.cancel()

    others = set(multiprocessing.active_children())
    try:
        for _ in range(workers):  # so that they start now, beside the caller's own imports
            pool.submit(int)
        yield each
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
