"""Large campaigns: `python -m benchmarks.large [growth|calibration]...`."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.common import SEED, line, peak_memory, saved, study, timed
from benchmarks.quality import HINTED, share

QPCR = {"assay": {"model": "qpcr"}}


class Run(NamedTuple):
    whole: float  # seconds
    after_screen: float  # without the start of Ray, which no worker shortens
    result: dict[str, Any]


def city(samples: int) -> dict[str, Any]:
    return HINTED | {"seed": SEED, "samples": samples, "lab": {"positives": samples // 100}}


def run(folder: Path, protocol: dict[str, Any], workers: int) -> Run:
    out = Path(tempfile.mkdtemp(dir=folder), "run")
    command = [sys.executable, "-u", "-m", "ggt_lab", "run", saved(folder, "city", protocol), "--out", out]
    env, began = os.environ | {"GGT_LAB_WORKERS": str(workers)}, time.perf_counter()
    with (
        subprocess.Popen(command, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process,
        peak_memory(process) as peak,
    ):
        (screened,) = (time.perf_counter() for said in process.stdout if said.startswith("Round 1 "))
        process.wait()
        ended = time.perf_counter()
    result = json.loads((out / "result.json").read_text())
    marks = result["simulation"]
    line(
        f"{protocol['samples']:,} samples, {workers} workers",
        result["status"],
        f"right: {not marks['false'] and not marks.get('missed_in_scope', marks['missed'])}",
        f"{result['pools']:,} pools in {len(result['rounds'])} rounds",
        f"{len(result['undetermined'])} undetermined",
        f"{ended - began:.1f} s",
        f"{peak.result():,.0f} MB",
        f"report {(out / 'report.html').stat().st_size / 1e6:.1f} MB",
    )
    return Run(ended - began, ended - screened, result)


def growth(folder: Path) -> None:
    timed("run", saved(folder, "warm", city(3000)), "--out", folder / "warm", "--in-process", watch=False)
    tasks = ((10_000, 2), (100_000, 2), (100_000, 1))
    small, two, one = zip(*([run(folder, city(n), workers) for n, workers in tasks] for _ in range(5)), strict=True)
    for part in ("whole", "after_screen"):
        base, both, single = (statistics.median(getattr(own, part) for own in runs) for runs in (small, two, one))
        line(
            part,
            f"{base:.1f} s, {both:.1f} s and {single:.1f} s",
            f"{both / base:.1f} times as long as 10,000",
            f"two workers are {single / both:.2f} times as fast",
        )
    line("one seed, one result", all(own.result == two[0].result for own in (*one, *two)))


def calibration(folder: Path) -> None:
    """The stages are hinted at 1% throughout."""
    protocol = HINTED | {"samples": 5000, "lab": {"prevalence": 0.01}}
    rows = {"1% positive": study(protocol, 300)[0]}
    rows |= {f"{own:.1%} positive": study(protocol | {"lab": {"prevalence": own}}, 50)[0] for own in (0.002, 0.025)}
    for name, row in rows.items():
        wrong = share(int(row["wrong_when_done"]), int(row["done"]))
        line(name, row["trials"], wrong, f"{float(row['mean_pools']):,.0f}", f"{float(row['mean_rounds']):.2f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (growth, calibration)}
    for part in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[part](Path(scratch))
