"""Start-up and campaigns a second, as ratios: `python -m benchmarks.starting [demo|campaign|plan]`.

The baseline is a commit of this repository, so run it in a clone with its history.
"""

import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from benchmarks.common import ROOT, SEED, line, saved
from benchmarks.quality import HINTED

BASELINE = "1f64eca"
DEMO = ROOT / "protocols/ward-screen.yaml"

BARE_RAY = """
from ggt_lab.cluster.privacy import environment, private_home

with private_home() as private, environment(private):
    import ray

    @ray.remote
    class Actor:
        def answer(self):
            return 1

    ray.init("local", include_dashboard=False, num_gpus=0, _temp_dir=private["HOME"])
    assert ray.get(Actor.remote().answer.remote()) == 1
    ray.shutdown()
"""

CAMPAIGNS = """
import json, sys, time, ggt_lab

protocol, first, count = json.loads(sys.argv[1])
for seed in range(3):
    ggt_lab.run(protocol | {"seed": seed}, in_process=True)
began = time.perf_counter()
pools = sum(ggt_lab.run(protocol | {"seed": first + at}, in_process=True).pools for at in range(count))
print(json.dumps([(time.perf_counter() - began) / count, pools / count]))
"""


def python(*words: object, tree: Path = ROOT, **variables: str) -> tuple[float, bytes]:
    """The seconds and the output of a new process, whose `ggt_lab` is that of `tree`."""
    began = time.perf_counter()
    command = [sys.executable, *map(str, words)]
    variables |= {"PYTHONPATH": str(tree), "PYTHONDONTWRITEBYTECODE": ""}  # as in an installed package
    with tempfile.TemporaryDirectory() as scratch:
        done = subprocess.run(command, cwd=scratch, env=os.environ | variables, capture_output=True, check=True)
    return time.perf_counter() - began, done.stdout


def baseline(folder: Path) -> Path:
    subprocess.run(["git", "archive", "-o", folder / "tree.tar", BASELINE, "ggt_lab"], cwd=ROOT, check=True)
    with tarfile.open(folder / "tree.tar") as archive:
        archive.extractall(folder / "baseline", filter="data")
    return folder / "baseline"


def demo(folder: Path) -> None:
    qpcr = saved(folder, "qpcr", HINTED | {"seed": 7, "assay": {"model": "qpcr"}})
    for name, protocol in (("the demo", DEMO), ("qpcr", qpcr)):
        rows = []
        for at in range(5):
            cache = {"NUMBA_CACHE_DIR": str(folder / f"{name}{at}")}
            cold, warm = (
                python("-m", "ggt_lab", "run", protocol, "--out", folder / f"{name}{at}{run}", **cache)[0]
                for run in ("cold", "warm")
            )
            rows.append((python("-c", BARE_RAY)[0], warm, cold - warm))
        bare, warm, compiling = map(statistics.median, zip(*rows, strict=True))
        line(
            name,
            f"bare Ray {bare:.1f} s",
            f"warm {warm:.1f} s: {warm / bare:.2f} times",
            f"compiling {compiling:.1f} s: {compiling / bare:.2f} times",
        )


def campaign(folder: Path) -> None:
    trees = (baseline(folder), ROOT)
    rows = [
        [
            json.loads(python("-c", CAMPAIGNS, json.dumps([HINTED, SEED + 100 * at, 100]), tree=tree)[1])
            for tree in trees
        ]
        for at in range(4)
    ]
    (before, pools_before), (now, pools) = (
        map(statistics.mean, zip(*own, strict=True)) for own in zip(*rows, strict=True)
    )
    line(
        "400 campaigns",
        f"{BASELINE}: {before:.3f} s, {pools_before:.1f} pools",
        f"{now:.3f} s, {pools:.1f} pools",
        f"{before / now:.2f} times as fast",
    )


def plan(folder: Path) -> None:
    def seconds(tree: Path, protocol: Path = DEMO, *more: object) -> float:
        return python("-m", "ggt_lab", "plan", protocol, *more, tree=tree)[0]

    trees = (baseline(folder), ROOT)
    for tree in trees:
        seconds(tree, DEMO, "--trials", 20)
    before, now = map(statistics.median, zip(*(map(seconds, trees) for _ in range(3)), strict=True))
    line("plan", f"{BASELINE}: {before:.1f} s", f"{now:.1f} s", f"{before / now:.2f} times as fast")
    qpcr = saved(folder, "qpcr", HINTED | {"assay": {"model": "qpcr"}})
    line("plan, qpcr", f"{min(seconds(ROOT, qpcr) for _ in range(2)):.1f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (demo, campaign, plan)}
    for part in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[part](Path(scratch))
