"""Keeping other threads out of Ray while it shuts down, and afterwards.

A call during the shutdown makes Ray end the process. A later one makes it start a new Ray with its own defaults,
which do not keep to this machine.
"""

import threading
import traceback
from collections.abc import Callable
from typing import Any, TypeVar

from ggt_lab.base.errors import GgtLabError

T = TypeVar("T")

LEAVING_SECONDS = 30  # a thread looks at the gate about once a second
STOPPED = "stopped before this work was done. Nothing recorded is lost, and the campaign can be resumed"


class Gate:
    def __init__(self) -> None:
        self._changed, self._inside, self._is_shut = threading.Condition(), 0, False

    def through(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call a function that uses Ray. While it waits, it must `check` now and then."""
        with self._changed:
            self.check()
            self._inside += 1
        try:
            return function(*arguments)
        except GgtLabError as error:
            traceback.clear_frames(error.__traceback__)  # dropping a ref or a handle is a call to Ray too
            raise
        finally:
            with self._changed:
                self._inside -= 1
                self._changed.notify_all()

    def check(self) -> None:
        if self._is_shut:
            raise GgtLabError(STOPPED)

    def shut(self) -> None:
        """Let nobody in, and wait for those inside to leave."""
        with self._changed:
            self._is_shut = True
            self._changed.wait_for(lambda: not self._inside, LEAVING_SECONDS)
