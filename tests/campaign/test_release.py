import re
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binom

import ggt_lab
from tests.support import (
    NOISY,
    SMALL,
    TRUTH,
    WARD,
    answers,
    cli,
    ct_lab,
    honest_lab,
    latest_round,
    play_out,
    readout,
    refusal,
    rows,
    save,
    status,
    step,
)
from tests.workbench import LAB, Workbench, calls, releases, sheet

FILES = SMALL | {"lab": LAB}
DORFMAN = WARD | {"stages": [{"screen": {"design": "dorfman", "pool_size": 8}}, {"retest": "positives"}]}


def test_without_the_key_nobody_is_released_between_rounds():
    step(save(FILES))
    Workbench(TRUTH).round()
    assert (status()["cleared"], len(status()["undetermined"]), releases()) == ([], 60, [])


def test_early_releases_clear_most_samples_and_keep_within_the_error():
    trials, wrong, shares = 60, 0, []
    for seed in range(trials):
        protocol = WARD | {"seed": seed, "release": {"early": True}, "lab": {"positives": 4}}
        result = ggt_lab.run(protocol, out=f"run{seed}", in_process=True)
        negatives = {row["sample"] for each in releases(f"run{seed}") for row in each if row["call"] == "negative"}
        wrong += bool(negatives & set(result.simulation["planted"]))
        shares.append(len(releases(f"run{seed}")[0]) / 384)
        assert result.release_risk <= 0.011
    assert wrong <= binom.isf(0.001, trials, 0.01)
    assert np.mean(shares) >= 0.6


@pytest.mark.parametrize("early", [True, False])
def test_a_correction_that_overturns_a_release_is_a_recall(early):
    step(save(FILES | {"release": {"early": early}}))
    bench = Workbench(TRUTH)
    bench.round() if early else bench.finish()
    victim = status()["cleared"][0]
    for number in (1, 2, 3, 4):
        held = rows(path) if (path := Path(f"run/rounds/00{number}/pools.csv")).exists() else []
        if (own := {row["pool"]: "positive" for row in held if row["sample"] == victim}) and (number == 1 or not early):
            cli("submit", "run", readout(own), "--replace", "--reason", "another plate's list")
    assert status()["cleared"] == []
    assert "RECALL" in step(code=None).stdout
    assert victim in status()["recalled"]
    assert any(warning.startswith("RECALL") and victim in warning for warning in status()["warnings"])
    assert {row["sample"]: row["replaces"] for row in releases()[-1]}[victim] == "negative"
    assert 'class="recall"' in Path("run/report.html").read_text()
    bench.positives.add(victim)
    assert victim in bench.finish()["positives"]


def test_a_release_that_the_lims_took_away_is_not_written_again_unasked():
    step(save(FILES))
    Workbench(TRUTH).finish()
    before = releases()
    Path("run/releases/001.csv").unlink()
    cli("sign", "run", "--by", "Head of laboratory")
    assert releases() == []
    cli("report", "run")
    assert releases() == before


def test_dorfman_that_ends_short_is_given_advice_that_works():
    save(DORFMAN | {"lab": {"kind": "files"}})
    result = play_out()
    assert result["status"] == "inconclusive"
    assert "no limit was reached" in result["warnings"][-1]
    assert "raised limits" not in cli("status", "run", code=4).stdout
    below = float(re.search(r"below: ([\d.]+)", result["warnings"][-1])[1])
    save(DORFMAN | {"lab": {"kind": "files"}, "release": {"below": below}})
    result = play_out()
    cleared = [float(calls()[name]["probability"]) for name in result["cleared"]]
    assert (result["status"], len(cleared)) == ("done", 381)
    assert max(cleared) < below
    assert result["release_risk"] == pytest.approx(sum(cleared), rel=1e-3)
    save(DORFMAN | {"lab": {"kind": "files"}, "stages": [*DORFMAN["stages"], "refine"]})
    assert play_out()["confidence"] >= 0.99


@pytest.mark.parametrize("below", [1e-3, 1e-7])
def test_refine_goes_on_until_each_sample_is_below_the_rule(below):
    result = ggt_lab.run(SMALL | {"release": {"below": below}}, honest_lab(), "run", in_process=True)
    assert (result.status, set(result.positives), result.undetermined) == ("done", TRUTH, [])
    assert max(float(calls()[name]["probability"]) for name in result.cleared) < below


def test_the_dorfman_template_calls_as_the_textbook_does():
    cli("init", ".", "--template", "dorfman")
    step()
    cli("submit", "run", readout(answers(truth={"S1", "S2", "S100"}) | {"R1P48": "positive"}))
    step()
    retested = [row["sample"] for row in rows(latest_round() / "pools.csv")]
    assert retested == [f"S{at}" for first in (1, 97, 377) for at in range(first, first + 8)]
    cli("submit", "run", readout(answers(truth={"S1", "S2", "S100"})))
    step(code=0)
    result = status()
    assert (result["positives"], len(result["cleared"]), result["pools"]) == (["S1", "S2", "S100"], 381, 72)
    chances = {name: float(row["probability"]) for name, row in calls().items()}
    assert 0.5 < chances["S1"] < chances["S100"] < 0.99
    assert chances["S200"] < 0.002 < chances["S380"]
    assert calls()["S1"]["sure"] == "no"


def failing_alone(times, truth=TRUTH):
    """A lab in which S7 reads negative the first few times that it is tested alone."""
    alone = []

    def lab(pools):
        alone.extend(pool[0] for pool in pools if len(pool) == 1)
        return [bool(truth & set(pool)) and not (pool == ["S7"] and alone.count("S7") <= times) for pool in pools]

    return lab, alone


@pytest.mark.parametrize(("failures", "reported"), [(0, True), (1, True), (9, False)])
def test_a_positive_is_reported_only_once_it_has_read_positive_alone(failures, reported):
    lab, alone = failing_alone(failures)
    result = ggt_lab.run(WARD | {"release": {"confirm": True}}, lab, "run", in_process=True)
    assert set(result.positives) == (TRUTH if reported else TRUTH - {"S7"}) <= set(alone)
    assert alone.count("S7") > min(failures, 1)
    assert result.new_specimens == result.undetermined == ([] if reported else ["S7"])


def test_confirmation_shares_a_round_and_can_be_switched_on_midway():
    step(save(WARD | {"lab": LAB | {"volumes": {"transfer": 5}}}))
    bench = Workbench(TRUTH)
    bench.read(bench.pipette())
    step(save(WARD | {"lab": LAB | {"volumes": {"transfer": 5}}, "release": {"confirm": True}}))
    pools = list(bench.pipette().values())
    assert {"S7"} in pools
    assert max(map(len, pools)) > 1
    assert set(bench.finish()["positives"]) == TRUTH


def test_a_positive_that_read_negative_alone_is_not_marked_sure():
    stages = [{"screen": {"pools": 120}}, {"retest": "positives"}]
    result = ggt_lab.run(WARD | {"stages": stages}, failing_alone(1)[0], "run", in_process=True)
    assert [(calls()[name]["call"], calls()[name]["sure"]) for name in ("S7", "S23")] == [
        ("positive", "no"),
        ("positive", "yes"),
    ]
    assert any(warning.startswith("S7: ") for warning in result.warnings)


def changing(lab_before, lab_after):
    labs = [lab_after, lab_before]

    def lab(pools):
        return (labs.pop() if len(labs) > 1 else labs[0])(pools)

    return lab


@pytest.mark.parametrize("assay", [{}, NOISY, {"model": "qpcr"}], ids=["perfect", "noisy", "qpcr"])
def test_a_positive_that_silently_runs_dry_is_never_cleared_on_a_clear_run_of_pools(assay):
    labs = [ct_lab(dict.fromkeys(truth, 24)) if "model" in assay else honest_lab(truth) for truth in ({"S7"}, set())]
    protocol = WARD | {"assay": assay, "stages": [{"screen": {"pools": 48}}, {"retest": "positives"}, "refine"]}
    result = ggt_lab.run(protocol | {"release": {"confirm": True}}, changing(*labs), in_process=True)
    assert "S7" in result.new_specimens
    assert len(result.cleared) > 370
    assert any("S7" in warning for warning in result.warnings)


def test_a_swap_between_rounds_neither_clears_the_positive_nor_calls_its_partner():
    step(
        save(
            WARD
            | {
                "samples": 96,
                "lab": {"kind": "files"},
                "stages": [{"screen": {"pools": 30, "pool_size": 10}}, "refine"],
                "release": {"confirm": True},
            }
        )
    )
    cli("submit", "run", readout(answers(truth={"S7"})))
    result = play_out(truth={"S8"})
    assert "S7" in result["undetermined"]
    assert "S8" not in result["positives"]
    assert "run dry or been swapped" in " ".join(result["warnings"])


def test_several_targets_are_released_together_and_confirmed_each():
    truth = {"a": {"S7"}, "b": {"S7", "S23"}}
    protocol = SMALL | {"targets": dict.fromkeys(truth), "release": {"early": True, "confirm": True}}
    result = ggt_lab.run(
        protocol,
        lambda pools: [{name: bool(own & set(pool)) for name, own in truth.items()} for pool in pools],
        "run",
        True,
    )
    assert {name: set(own["positives"]) for name, own in result.targets.items()} == truth
    assert {(row["a_call"], row["b_call"]) for row in releases()[0]} == {("negative", "negative")}


def test_calls_csv_keeps_its_old_columns_first_and_gives_the_ct():
    sheet([f"S{at + 1}" for at in range(60)])
    lab = LAB | {"positive_if": {"ct_below": 38}}
    save(SMALL | {"samples": "samples.csv", "lab": lab, "release": {"confirm": True, "columns": ["Ward"]}})
    while step(code=None).exit_code == 3:
        cts = "".join(f"{pool},{27.5 if said == 'positive' else ''}\n" for pool, said in answers().items())
        cli("submit", "run", save("pool,ct\n" + cts, "cts.csv"))
    row = calls()["S7"]
    assert " ".join(row) == "sample call probability volume_left sure source_plate source_well released_at ct note Ward"
    assert (row["ct"], row["source_well"], row["Ward"], row["released_at"][:2]) == ("27.5", "A7", "Ward 0", "20")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"release": {"columns": ["wart"]}}, "did you mean 'ward'"),
        ({"release": {"textbook": True}}, "retest: positives"),
        ({"release": {"confirm": True}, "assay": {"model": "threshold", "at_least": 2}}, "cannot see one positive"),
        ({"release": {"early": True}, "stages": [{"screen": {"decoder": "bp"}}]}, "needs a screen with the posterior"),
    ],
)
def test_a_release_that_cannot_work_is_refused(keys, message):
    sheet(["a", "b", "c", "d"])
    assert message in refusal("validate", save(FILES | {"samples": "samples.csv"} | keys))
