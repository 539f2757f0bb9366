import hashlib
from pathlib import Path

import pytest

from tests.support import NOISY, WARD, cli, latest_round, rows, save, status, step
from tests.workbench import LAB, Workbench, calls, releases, sheet

NAMES = [f"T{at:03}" for at in range(384)]
LATE = [f"L{at:02}" for at in range(20)]


@pytest.mark.parametrize("assay", [NOISY, {"model": "qpcr"}], ids=["noisy", "qpcr"])
def test_one_bad_day_by_files_alone(assay):
    sheet(NAMES)
    release = {"early": True, "confirm": True, "columns": ["ward"]}
    step(save(WARD | {"samples": "samples.csv", "assay": assay, "lab": LAB, "release": release}))
    bench = Workbench({"T017", "T140", "T301", "L07"})

    pools = bench.pipette()
    wrong = next(pool for pool, held in pools.items() if not held & bench.positives)
    missing = min(pools[wrong])
    pools[wrong] = pools[wrong] - {missing} | {"T140"}
    bench.drawn["T140"] += 5
    bench.amend("--pool", wrong, "--without", missing, "--with", "T140", "--by", "Day shift")
    bench.read(pools)
    step()
    early = set(status()["cleared"])
    assert len(early) > 384 / 2
    assert {row["sample"] for row in releases()[0]} == early
    assert all(float(row.get("cleared_to_ct", 30)) > 20 for row in releases()[0])

    issued = (latest_round() / "pools.csv").read_bytes()
    bench.dry, drawn_when_dry = {"T017"}, bench.drawn["T017"]
    assert "T017 dropped" in bench.amend("--drop", "T017").stdout
    bench.amend("--add", sheet(LATE, "LateRack", "late.csv"))
    assert (latest_round() / "pools.csv").read_bytes() == issued
    bench.round()
    assert set(LATE) <= {row["sample"] for row in rows(latest_round() / "pools.csv")}
    result = bench.finish()

    assert (result["status"], result["positives"]) == ("done", ["T140", "T301", "L07"])
    assert result["undetermined"] == result["new_specimens"] == ["T017"]
    went_out = [row for release in releases() for row in release]
    assert not {row["sample"] for row in went_out if row["call"] == "negative"} & bench.positives
    assert sorted(row["sample"] for row in went_out) == sorted({*NAMES, *LATE} - {"T017"})
    assert max(bench.drawn.values()) <= 100
    assert bench.drawn["T017"] == drawn_when_dry
    assert all(float(row["volume_left"]) == 100 - bench.drawn[name] for name, row in calls().items() if name != "T017")
    late = calls()["L07"]
    assert [late[key] for key in ("sure", "source_plate", "source_well", "ward")] == [
        "yes",
        "LateRack1",
        "A8",
        "Ward 1",
    ]
    assert not any(b"Secret" in path.read_bytes() for path in Path("run").rglob("*") if path.is_file())

    unsigned = hashlib.sha256(Path("run/result.json").read_bytes()).hexdigest()
    cli("sign", "run", "--by", "Head of laboratory")
    (signature,) = status()["signatures"]
    assert (signature["by"], signature["sha256"], signature["valid"]) == ("Head of laboratory", unsigned, True)
    page = Path("run/report.html").read_text()
    for words in ("Day shift", f"pool {wrong} did not get {missing} and got T140", "20 late samples", "✓ Signed"):
        assert words in page
    assert "Stage 1 ended" not in page
    assert "&#34;" not in page.partition("Audit trail")[2]
