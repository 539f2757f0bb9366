import pytest

import ggt_lab
from tests.support import (
    NOISY,
    WARD,
    answers,
    cli,
    ct_lab,
    honest_lab,
    play_out,
    readout,
    save,
    step,
)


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
