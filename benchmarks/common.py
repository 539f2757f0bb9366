"""What the benchmarks share."""

import csv
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

ROOT = Path(__file__).parent.parent
NOISY = {"sensitivity": 0.95, "specificity": 0.98}
SEED = 20261220  # never used for tuning


class Timing(NamedTuple):
    seconds: float
    own_mb: float  # the command's own process, at its peak
    largest_mb: float  # the largest of it and its descendants
    cores: float  # CPU seconds of all of them, over the time taken
    own_cpu: float


def start(*words: object) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "ggt_lab", *map(str, words)]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def timed(*words: object, watch: bool = True, code: int = 0) -> Timing:
    """A whole command, as a new process."""
    began, process = time.perf_counter(), start(*words)
    root, peaks, cpu = psutil.Process(process.pid), {process.pid: 0.0}, {process.pid: 0.0}
    while watch and process.poll() is None:
        with suppress(psutil.Error):
            for each in (root, *root.children(recursive=True)):
                peaks[each.pid] = max(peaks.get(each.pid, 0), each.memory_info().rss / 1e6)
                cpu[each.pid] = sum(each.cpu_times()[:2])
        time.sleep(0.01 if time.perf_counter() - began < 2 else 0.1)
    if process.wait() != code:
        raise SystemExit(f"ggt-lab {words} exited with {process.returncode}")
    seconds = time.perf_counter() - began
    return Timing(seconds, peaks[process.pid], max(peaks.values()), sum(cpu.values()) / seconds, cpu[process.pid])


@contextmanager
def peak_memory(process: subprocess.Popen[str] | None) -> Iterator[Future[float]]:
    """MB of the command with all of Ray, once it has ended. A shared page counts once."""

    def watch() -> float:
        peak = 0
        with suppress(psutil.Error):
            while process and process.poll() is None:
                root, total = psutil.Process(process.pid), 0
                for each in (root, *root.children(recursive=True)):
                    with suppress(psutil.Error):
                        total += each.memory_full_info().pss
                peak = max(peak, total)
                time.sleep(1)
        return peak / 1e6

    with ThreadPoolExecutor() as watcher:
        yield watcher.submit(watch)


def saved(folder: Path, name: str, content: dict[str, Any]) -> Path:
    (path := folder / f"{name}.yaml").write_text(json.dumps(content))
    return path


def results(folder: Path) -> list[dict[str, str]]:
    with (folder / "results.csv").open() as file:
        return list(csv.DictReader(file))


def study(protocol: dict[str, Any], trials: int, **more: Any) -> list[dict[str, str]]:
    with tempfile.TemporaryDirectory() as name:
        path = saved(Path(name), "study", {"seed": SEED, "protocol": protocol, "trials": trials, **more})
        timed("simulate", path, "--out", Path(name, "out"), watch=False)
        return results(Path(name, "out"))


def line(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
