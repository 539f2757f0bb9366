import tempfile
from contextlib import chdir
from pathlib import Path

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from ggt_lab.base.database import Database
from ggt_lab.journal.store import read_record
from tests.labs.files.test_amending import started
from tests.support import cli, readout, status
from tests.workbench import calls, releases, sheet


class Killed(BaseException):
    pass


def killed_at(point, *words):
    """Stop a command dead at one of its writes. tests/crashes.py does the same with real signals."""
    left = iter(range(point, -1, -1))

    def mortal(function):
        def wrapped(*arguments):
            if next(left, 0) == 0:
                raise Killed
            return function(*arguments)

        return wrapped

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Database, "run", mortal(Database.run))
        patch.setattr(Path, "replace", mortal(Path.replace))
        try:
            cli(*words, code=None)
        except Killed:
            return


ACTIONS = (
    "round",
    "round",
    "drop",
    "without",
    "with",
    "spoil",
    "add",
    "repipette",
    "repipette",
    "correct",
    "void",
    "sign",
)


def words_for(action, pick, bench):
    record = read_record(Path("run"))
    round_, names = record.rounds[pick % len(record.rounds)], list(calls())
    pool, plate = round_.pool_id(pick % len(round_.pools)), f"R{round_.number}-Plate1"
    member = [*record.setup.samples.ids(round_.pools[pick % len(round_.pools)].tolist()), "S1"][0]
    if action == "round" and record.pending:
        bench.read(bench.pipette())
    if action == "round":
        return ["run", "run", "--no-wait", "--in-process"]
    return {
        "drop": ["amend", "run", "--drop", names[pick % len(names)]],
        "without": ["amend", "run", "--pool", pool, "--without", member],
        "with": ["amend", "run", "--pool", pool, "--with", names[pick % len(names)]],
        "spoil": ["amend", "run", "--pool", pool, "--spoilt"],
        "add": ["amend", "run", "--add", sheet([f"L{pick}a", f"L{pick}b"], f"Extra{pick}-", "late.csv")],
        "repipette": ["amend", "run", "--repipetted", plate],
        "correct": ["submit", "run", readout({pool: ("positive", "failed")[pick % 2]}, "fix.csv"), "--replace"],
        "void": ["submit", "run", "--void", plate, "--replace"],
        "sign": ["sign", "run", "--by", "Signer"],
    }[action] + ["--reason", "drawn"] * (action != "sign")


@settings(max_examples=25, phases=[Phase.generate])
@given(
    st.sampled_from([{}, {"early": True}, {"early": True, "confirm": True}, {"early": True, "below": 0.002}]),
    st.lists(
        st.tuples(st.sampled_from(ACTIONS), st.integers(0, 999), st.none() | st.integers(0, 12)), min_size=3, max_size=9
    ),
)
def test_random_amendments_corrections_and_kills_clear_nobody_unseen_and_change_no_round(release, steps):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        bench, issued = started(release=release), {}

        def check():
            record = read_record(Path("run"))
            for round_ in record.issued:
                now = (
                    [pool.tolist() for pool in round_.pools],
                    Path(f"run/rounds/{round_.number:03}/pools.csv").read_bytes(),
                )
                assert issued.setdefault(round_.number, now) == now
            seen = {
                name
                for round_ in record.rounds
                for name in record.setup.samples.ids(round_.pools.select(round_.outcomes >= 0).members.tolist())
            }
            assert (
                set(status()["cleared"]) == {name for name, row in calls().items() if row["call"] == "negative"} <= seen
            )

        for action, pick, kill in [("round", 0, None), *steps]:
            words = words_for(action, pick, bench)
            if kill is not None:
                killed_at(kill, *words)
            cli(*words, code=None)
            cli("report", "run")
            check()
        result = bench.finish()
        check()
        lims = {row["sample"]: row["call"] for release in releases() for row in release}
        assert {name for name, call in lims.items() if call == "negative"} == set(result["cleared"])
