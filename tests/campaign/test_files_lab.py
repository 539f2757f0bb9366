import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import ggt_lab
from tests.support import (
    FILES,
    NOISY,
    PAPER,
    SMALL,
    TRUTH,
    answers,
    cli,
    finish,
    honest_lab,
    play_out,
    readout,
    refusal,
    rows,
    save,
    spawn,
    status,
    step,
    until,
)


def events(out="run"):
    with closing(sqlite3.connect(Path(out, "journal.sqlite"))) as sql:
        return [(kind, json.loads(body)) for kind, body in sql.execute("SELECT kind, body FROM events ORDER BY id")]


@pytest.fixture
def waiting():
    step(save(FILES))
    return answers()


def test_a_campaign_by_files_with_each_step_a_new_process():
    save(FILES)
    while True:
        out, _ = finish(
            process := spawn("run", "protocol.yaml", "--out", "run", "--no-wait", "--in-process"), code=None
        )
        if process.returncode != 3:
            break
        assert "ggt-lab submit run FILE" in out
        finish(spawn("submit", "run", readout(answers())))
    result = json.loads(Path("run/result.json").read_text())
    assert (process.returncode, set(result["positives"])) == (0, TRUTH)
    assert len(result["rounds"]) > 1
    assert result == status() == json.loads(cli("run", "run", "--json").stdout)
    assert {row["sample"] for row in rows("run/calls.csv") if row["call"] == "positive"} == TRUTH


def test_the_pbest_experiment_runs_as_a_campaign(data):
    folder = data / "experiments/pbest_2carriers"
    screen = {"design": str(folder / "design.csv"), "positives": 2, "decoder": "bp"}
    step(save({"samples": 384, "assay": NOISY, "stages": [{"screen": screen}], "lab": {"kind": "files"}}))
    cli("submit", "run", folder / "results.csv")
    step(code=0)
    assert status()["positives"] == ["S72", "S142"]


def test_readouts_come_in_parts_and_twice(waiting):
    first, second = dict(list(waiting.items())[:3]), dict(list(waiting.items())[3:])
    cli("submit", "run", readout(first))
    before = events()
    assert "nothing changed" in cli("submit", "run", readout(first)).stdout
    assert f"{len(second)} awaited" in step().stderr
    assert events() == before
    wells = {row["pool"]: row["well"] for row in rows("run/rounds/001/pools.csv")}
    cli(
        "submit",
        "run",
        save("well;result\n" + "".join(f"{wells[pool]};{result}\n" for pool, result in second.items()), "wells.csv"),
    )
    assert set(play_out()["positives"]) == TRUTH


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("R9P9,positive", "unknown pool 'R9P9'"),
        ("R1P1,failed", "at odds"),
        ("R1P3,maybe", "'maybe'"),
        ("R1P2,failed", "above"),
    ],
)
def test_a_bad_readout_is_refused_whole(waiting, line, words):
    cli("submit", "run", readout({"R1P1": "negative"}))
    before = events()
    message = refusal(
        "submit", "run", readout({"R1P4": "pos"}, "good.csv"), save(f"pool,result\nR1P2,pos\n{line}\n", "bad.csv")
    )
    assert message.startswith("bad.csv:3: ")
    assert words in message
    assert events() == before


def test_the_order_of_a_readouts_rows_changes_nothing(waiting):
    shutil.copytree("run", "other")
    cli("submit", "other", readout(dict(reversed(waiting.items()))))
    assert play_out(out="other") == play_out()


def test_failed_wells_are_no_negatives(waiting):
    cli(
        "submit",
        "run",
        readout({pool: "failed" if result == "positive" else result for pool, result in waiting.items()}),
    )
    assert set(play_out()["positives"]) == TRUTH


def test_a_correction_leaves_issued_rounds_and_redoes_the_calls():
    save(
        FILES
        | {
            "assay": {},
            "samples": 12,
            "stages": [{"screen": {"design": "dorfman", "pool_size": 4}}, {"retest": "positives"}],
        }
    )
    assert play_out(truth={"S7"})["positives"] == ["S7"]
    issued = {path: path.read_bytes() for path in Path("run/rounds").rglob("*.csv")}
    fix = readout({"R2P1": "positive"})
    assert "--reason" in refusal("submit", "run", fix, "--replace")
    cli("submit", "run", fix, "--replace", "--reason", "misread the tube")
    assert json.loads(Path("run/result.json").read_text())["status"] == "waiting"
    assert play_out()["positives"] == ["S5", "S7"]
    assert {path: path.read_bytes() for path in Path("run/rounds").rglob("*.csv")} == issued
    assert "misread the tube" in Path("run/report.html").read_text()


def test_a_round_past_the_budget_is_not_issued_until_the_budget_is_raised():
    protocol = PAPER | {"samples": 20, "lab": {"kind": "files"}}
    assert "budget of 40. Raise `pooling.max_pools`" in step(save(protocol), code=4).stdout
    assert not Path("run/rounds").exists()
    step(save(protocol | {"pooling": {"max_pools": 5000}}))
    assert [body["changes"] for kind, body in events() if kind == "protocol"][1] == [
        "pooling.max_pools changed from 40 to 5000"
    ]


def test_a_raised_round_limit_resumes():
    def protocol(rounds):
        return SMALL | {"stages": ["screen", {"refine": {"max_rounds": rounds, "max_pools_per_round": 3}}]}

    short = ggt_lab.run(protocol(1), honest_lab(), "run", in_process=True)
    full = ggt_lab.run(protocol(30), honest_lab(), "run", in_process=True)
    assert (short.status, full.status, full.rounds[:2]) == ("inconclusive", "done", short.rounds)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"assay": NOISY | {"sensitivity": 0.9}}, "assay.sensitivity changed from 0.95 to 0.9"),
        ({"seed": 4}, "seed changed"),
        ({"samples": 61}, "samples changed"),
        ({"pooling": {"max_pool_size": 16, "max_pools": 50}}, "max_pools changed from 120 to 50"),
        ({"lab": {"positives": 2}}, "lab.kind changed"),
    ],
)
def test_a_change_that_would_falsify_the_record_is_named(waiting, change, words):
    before = events()
    assert words in step(save(FILES | change), code=1).stderr
    assert events() == before


def test_a_drawn_seed_is_kept_and_events_are_final():
    step(save({key: value for key, value in FILES.items() if key != "seed"}))
    step()
    assert [kind for kind, _ in events()] == ["protocol", "stage", "round"]
    assert isinstance(events()[0][1]["protocol"]["seed"], int)
    with closing(sqlite3.connect("run/journal.sqlite")) as sql, pytest.raises(sqlite3.IntegrityError):
        sql.execute("DELETE FROM events")


def test_a_waiting_run_shares_its_folder_and_reads_its_inbox():
    save(FILES)
    running = spawn("run", "protocol.yaml", "--out", "run", "--in-process")
    try:
        until(Path("run/rounds/001/pools.csv").exists)
        assert "already running" in step(code=1).stderr
        assert status()["status"] == "waiting"
        for name in ("~$export.xlsx", "export.csv.part"):
            save("pool,result\nR1P1,failed\n", f"run/inbox/{name}")
        save("pool,result\nR7P7,pos\n", "run/inbox/wrong.csv")
        readout(answers(), "run/inbox/first.csv")
        until(Path("run/rounds/002/pools.csv").exists)
        while running.poll() is None:
            cli("submit", "run", readout(answers()))
        finish(running)
    finally:
        running.kill()
    assert set(status()["positives"]) == TRUTH
    assert "unknown pool" in Path("run/inbox/refused/wrong.csv.why.txt").read_text()
    assert sorted(path.name for path in Path("run/inbox").iterdir()) == [
        "accepted",
        "export.csv.part",
        "refused",
        "~$export.xlsx",
    ]


def test_the_inbox_waits_for_a_file_to_stop_growing(waiting, monkeypatch):
    from ggt_lab.journal.store import Journal
    from ggt_lab.labs.files import inbox

    clock = iter(range(0, 100, 3))
    monkeypatch.setattr(inbox.time, "monotonic", lambda: next(clock))
    watcher = inbox.Inbox(Path("run"))
    with closing(Journal.open(Path("run"))) as journal:
        for pools in (1, 2, len(waiting)):
            readout(dict(list(waiting.items())[:pools]), "run/inbox/slow.csv")
            watcher.collect(journal)
            assert journal.read().pending.awaited == len(waiting)
        watcher.collect(journal)
        assert journal.read().pending is None


def test_of_two_submits_at_once_both_land_or_one_is_refused_whole(waiting):
    files = [{"R1P1": "pos", "R1P2": "pos"}, {"R1P1": "neg", "R1P3": "pos"}, {"R1P4": "neg"}]
    processes = [spawn("submit", "run", readout(results, f"{at}.csv")) for at, results in enumerate(files)]
    for process in processes:
        finish(process, code=None)
    assert (sorted(process.returncode for process in processes[:2]), processes[2].returncode) == ([0, 1], 0)
    assert sum(body["pools"] for kind, body in events() if kind == "readout") == 3


@pytest.mark.parametrize(
    "fault",
    [
        lambda pools: 1 / 0,
        lambda pools: [True],
        lambda pools: [1] * len(pools),
        lambda pools: ["neg"] * len(pools),
        lambda pools: None,
    ],
)
def test_a_faulty_callable_is_offered_the_same_round_again(fault):
    offered = []

    def lab(answer):
        def ask(pools):
            offered.append(pools)
            return answer(pools) if len(offered) > 1 else honest_lab()(pools)

        return ask

    with pytest.raises((ZeroDivisionError, ggt_lab.GgtLabError)):
        ggt_lab.run(SMALL, lab(fault), "run", in_process=True)
    result = ggt_lab.run(SMALL, lab(honest_lab()), "run", in_process=True)
    assert offered[1] == offered[2]
    assert result == ggt_lab.run(ggt_lab.Protocol(**SMALL), honest_lab(), in_process=True)
    assert [path.name for path in Path().iterdir()] == ["run"]
