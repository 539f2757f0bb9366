import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from tests.support import (
    FILES,
    ROOT,
    TRUTH,
    answers,
    cli,
    command,
    play_out,
    readout,
    refusal,
    rows,
    save,
    status,
    step,
)

FIXTURES = ROOT / "tests/fixtures/format-1"


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_moved_folder_resumes_and_deleted_outputs_come_back():
    save(FILES | {"lab": {"kind": "files", "volumes": {"transfer": 2}, "worklists": ["tecan", "opentrons"]}})
    step()
    cli("submit", "run", readout(answers()))
    step()
    before = contents("run")
    Path("far away").mkdir()
    shutil.move("run/journal.sqlite", "far away")
    step(out="far away")
    assert contents("far away") == before
    assert set(play_out(out="far away")["positives"]) == TRUTH
    assert "journal.sqlite is gone" in step(code=1).stderr
    with closing(sqlite3.connect("far away/journal.sqlite")) as sql:
        assert sql.execute("PRAGMA journal_mode").fetchone() == ("delete",)


def change(path, statement):
    with closing(sqlite3.connect(path)) as sql:
        sql.execute(statement)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:4096]), "truncated"),
        (lambda path: path.write_bytes(path.read_bytes()[:-7]), "truncated"),
        (lambda path: path.write_bytes(b""), "empty"),
        (lambda path: path.write_text("a shopping list " * 20), "not a database"),
        (lambda path: change(path, "PRAGMA application_id = 5"), "another program's"),
        (lambda path: change(path, "PRAGMA user_version = 4"), "format version 4 is newer"),
    ],
)
def test_a_journal_that_cannot_be_trusted_is_named_and_left_alone(damage, words):
    step(save(FILES))
    damage(Path("run/journal.sqlite"))
    before = contents("run")
    for message in (step(code=1).stderr, refusal("status", "run"), refusal("submit", "run", readout({"R1P1": "pos"}))):
        assert "journal.sqlite" in message
        assert words in message
    assert contents("run") == before


@pytest.mark.parametrize(
    ("spoil", "words"), [("cat /dev/zero > disk/filler", "disk is full"), ("mount -o remount,ro disk", "read-only")]
)
def test_a_full_or_read_only_disk_is_named_and_nothing_is_lost(spoil, words):
    if not shutil.which("unshare") or subprocess.run(["unshare", "-rm", "true"], check=False).returncode:
        pytest.skip("needs a mount namespace")
    step(save(FILES))
    readout(answers())
    Path("disk").mkdir()
    script = f"""
        mount -t tmpfs -o size=1m tmpfs disk && cp -r run disk/ && {{ {spoil}; }} 2>/dev/null
        "$@" submit disk/run readout.csv; echo "exit $?"
        "$@" run protocol.yaml --out disk/run --no-wait; echo "exit $?"
        "$@" status disk/run >/dev/null; echo "exit $?"
        cp -r disk/run after
    """
    done = subprocess.run(
        ["unshare", "-rm", "sh", "-c", script, "sh", *command()], capture_output=True, text=True, check=True
    )
    assert done.stdout.split("\n")[:3] == ["exit 1", "exit 1", "exit 3"]
    assert done.stderr.count(words) == 2
    assert contents("after") == contents("run")


def test_kills_lose_nothing():
    done = subprocess.run(
        [sys.executable, "-m", "tests.crashes", "--every", "9", "--random", "8"],
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert int(done.stdout.split()[0]) >= 12


def test_finished_runs_of_format_1_open_whole():
    shutil.copytree(FIXTURES, "old")
    for name in ("finished", "paper"):
        expected = rows(f"old/{name}/calls.csv")
        Path(f"old/{name}/calls.csv").unlink()
        cli("run", f"old/{name}")
        assert [(row["sample"], row["call"]) for row in rows(f"old/{name}/calls.csv")] == [
            (row["sample"], row["call"]) for row in expected
        ]
    assert set(status("old/finished")["positives"]) == TRUTH


def test_half_finished_runs_of_format_1_go_on():
    shutil.copytree(FIXTURES, "old")
    issued = Path("old/waiting/rounds/002/pools.csv").read_bytes()
    shutil.rmtree("old/waiting/rounds")
    assert set(play_out("old/protocol.yaml", "old/waiting")["positives"]) == TRUTH
    assert Path("old/waiting/rounds/002/pools.csv").read_bytes() == issued
    cli("run", "old/paper-halfway", "--in-process")
    assert status("old/paper-halfway") == status("old/paper")


def test_a_half_finished_study_of_format_1_goes_on():
    shutil.copytree(FIXTURES, "old")
    assert "Ran 40 new campaigns" in cli("simulate", "old/study.yaml", "--out", "old/study", "--in-process").stdout
    assert [row["trials"] for row in rows("old/study/results.csv")] == ["20"] * 4
    change("old/study/study.sqlite", "PRAGMA user_version = 3")
    assert "format version 3 is newer" in refusal("simulate", "old/study.yaml", "--out", "old/study")


def test_amended_and_signed_runs_of_format_3_open_whole_and_go_on():
    shutil.copytree(ROOT / "tests/fixtures/format-3", "old")
    expected = rows("old/signed/calls.csv")
    cli("report", "old/signed")
    assert [{key: row[key] for key in expected[0]} for row in rows("old/signed/calls.csv")] == expected
    assert [(own["by"], own["valid"]) for own in status("old/signed")["signatures"]] == [("Signer", True)]
    cleared = status("old/amended")["cleared"]
    cli("report", "old/amended")
    result = play_out("old/protocol.yaml", "old/amended", {*TRUTH, "late-2"})
    assert (result["positives"], result["new_specimens"]) == (["S23", "S41", "late-2"], ["S7"])
    assert set() < set(cleared) < set(result["cleared"])
