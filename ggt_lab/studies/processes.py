"""Every core of this machine, for work too short to be worth starting Ray."""

import gc
import multiprocessing
import os
import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager
from itertools import islice
from typing import Any

Each = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]  # as `map`

MOST_CORES = 61  # Windows waits for no more
QUEUED = 3  # items for each helper, which must last while the caller works on one of its own


def cores() -> int:
    return min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, MOST_CORES)


def _import_the_stages() -> None:
    """Out of the collector's sight: it would take as long as the imports do, to find no garbage among them."""
    gc.disable()
    try:
        import ggt_lab.stages.step  # noqa: F401
    finally:
        gc.freeze()
        gc.enable()


def _get_ready() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends them
    _import_the_stages()


def _done_here(function: Callable[[Any], Any], item: Any) -> Future[Any]:
    """A failure waits for its turn, as a helper's does."""
    future = Future[Any]()
    try:
        future.set_result(function(item))
    except Exception as error:
        future.set_exception(error)
    return future


@contextmanager
def on_every_core(most: int) -> Iterator[Each]:
    """A `map` that keeps its order, and works a little ahead. Whoever stops reading it wastes only that.

    The caller takes one core itself, since each new process costs a second of imports.
    """
    helpers = min(cores(), most) - 1
    if helpers < 1:
        yield map
        return
    pool = ProcessPoolExecutor(helpers, multiprocessing.get_context("spawn"), _get_ready)

    def each(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        items, ahead = iter(items), deque[Future[Any]]()
        try:
            while True:
                room = QUEUED * helpers - sum(not future.done() for future in ahead)
                ahead.extend(pool.submit(function, item) for item in islice(items, room))
                if not ahead:
                    return
                if not ahead[0].done() and (own := list(islice(items, 1))):
                    ahead.append(_done_here(function, *own))
                else:
                    yield ahead.popleft().result()
        finally:
            for future in ahead:
                future.cancel()

    others = set(multiprocessing.active_children())
    try:
        for _ in range(helpers):  # so that they start now, beside the caller's own imports
            pool.submit(int)
        _import_the_stages()
        yield each
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
