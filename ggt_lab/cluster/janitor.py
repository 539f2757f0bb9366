"""A small process that clears up after an embedded Ray, however its driver ends.

After a SIGKILL the system ends the driver's children, but Ray's agents, its grandchildren, linger.
"""

import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

# Ray's programs, or the titles that they take. The driver has Ray's logs open too, and may be run on "tray.yaml".
_OF_RAY = re.compile(r"^ray(::|-dashboard)|[/\\]ray[/\\](core|_private|dashboard|autoscaler)[/\\]")


@contextmanager
def watched(folder: str) -> Iterator[None]:
    """`folder` is private to one Ray, so it tells that Ray's processes from all others."""
    quiet = subprocess.DEVNULL
    words = [sys.executable, "-m", __name__, folder]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True) as janitor:
        try:
            yield
        finally:
            janitor.communicate(b".")


def _sweep(folder: str) -> None:
    import psutil

    inside = (folder + os.sep, os.path.realpath(folder) + os.sep)
    for _ in range(3):  # a dying process may still have started another
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                words = " ".join(process.cmdline())
                if _OF_RAY.search(words) and (
                    inside[0] in words or any(file.path.startswith(inside) for file in process.open_files())
                ):
                    process.kill()
                    found.append(process)
        if not found:
            break
        deadline = time.monotonic() + 1
        while any(map(_runs, found)) and time.monotonic() < deadline:
            time.sleep(0.01)
    shutil.rmtree(folder, ignore_errors=True)


def _runs(process: Any) -> bool:
    """A zombie has ended, however long the system takes to clear it away."""
    import psutil

    try:
        return bool(process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


if __name__ == "__main__":
    sys.stdin.buffer.read(1)  # returns at the driver's word, or at its death
    _sweep(sys.argv[1])
