import json

import pytest

from tests.support import WARD, cli, save


def test_plan_sets_the_protocol_beside_the_other_ways():
    found = json.loads(
        cli("plan", save(WARD | {"lab": {"kind": "files"}}), "--trials", 10, "--positives", 4, "--json").stdout
    )
    assert found["lower_bound"]["pools"] == pytest.approx(36.184, rel=1e-3)
    assert found["lower_bound"]["pools"] < found["pools"]["mean"] <= found["pools"]["p95"]
    assert found["plates"] == found["rounds"]
    assert found["alone"] == pytest.approx({"pools": 384, "exact": 0.95**4 * 0.98**380})
    assert 80 < found["dorfman"]["pools"] < 90
    assert found["guarantee"]["pools"] > 153_933
