"""The server, on one real Ray."""

import pytest

from tests.cluster.processes import Family
from tests.server import serving
from tests.support import TRUTH, until

pytestmark = pytest.mark.slow

LONG = {"samples": 20_000, "prevalence": 0.1, "assay": {"model": "linear", "scale": 9}, "lab": {"prevalence": 0.1}}


def test_long_work_and_a_dead_actor_hold_up_no_other_campaign(monkeypatch):
    monkeypatch.setenv("GGT_LAB_WORKERS", "1")
    with serving() as server:
        family = Family(server.process.pid)
        first = server.play(server.start())
        assert set(first["positives"]) == TRUTH
        until(lambda: family.titled("ray::StageActor"))[0].kill()
        long_ones = [server.start(LONG) for _ in range(2)]  # as many as there are warm actors
        assert server.play(server.start())["rounds"] == first["rounds"]
        assert [server.http.get(each).json()["status"] for each in long_ones] == ["planning"] * 2
        assert family.alive()
    assert server.process.returncode == 0
    until(lambda: not family.alive(), 20)
