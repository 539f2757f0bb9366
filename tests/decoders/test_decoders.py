import json

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from ggt_lab.base.workers import in_turn
from ggt_lab.decoders import bp, posterior, propagation
from ggt_lab.decoders.evidence import Evidence
from ggt_lab.decoders.prior import make_prior
from ggt_lab.decoders.rule import decode_by_rule
from ggt_lab.decoders.sampler import ChainSpec, run_chain
from ggt_lab.decoders.state import make_density
from ggt_lab.pools import designs
from ggt_lab.pools.readings import Readings
from ggt_lab.pools.rounds import Round
from ggt_lab.pools.sets import Listed
from tests.support import ASSAYS, NOISY, assay, cli, readout, refusal, rows, save

N = 13
LISTS = (np.arange(2**N)[:, None] >> np.arange(N)) & 1


def experiment(model, pools, truth, rng):
    outcomes = (rng.random(len(pools)) < model.chance(pools.count(truth), pools.sizes())).astype(np.int8)
    return Round(1, 0, "screen", pools, Readings.of(outcomes))


def enumerate_posterior(model, round_, prior):
    logs = prior.by_count[LISTS.sum(1)] + LISTS @ prior.by_sample
    for pool, outcome in zip(round_.pools, round_.outcomes, strict=True):
        if outcome >= 0:
            f = model.chance(LISTS[:, pool].sum(1), len(pool))
            logs += np.log(np.maximum(f if outcome else 1 - f, 1e-300))
    return softmax(logs)


@pytest.mark.parametrize("keys", ASSAYS)
@pytest.mark.parametrize("belief", [{}, {"known": 3}, {"priors": np.linspace(0.02, 0.4, N)}])
def test_the_posterior_matches_enumeration(keys, belief):
    model, rng = assay(keys), np.random.default_rng(4)
    pools = Listed.of(N, [rng.choice(N, rng.integers(2, 8), replace=False) for _ in range(16)])
    round_ = experiment(model, pools, np.array([2, 7, 11]), rng)
    round_.outcomes[5] = -1
    prior = make_prior(N, **belief)
    exact = enumerate_posterior(model, round_, prior)
    found = posterior.infer(Evidence.of(model, N, [round_]), prior, 1, 0.01, efforts=(12,))
    # Four standard errors of a share, were only a quarter of the 14,400 draws independent.
    tolerance = 4 * np.sqrt(0.25 / 3600)
    assert found.probabilities == pytest.approx(exact @ LISTS, abs=tolerance)
    assert exact[(2**found.best).sum()] == pytest.approx(exact.max())
    assert found.confidence == pytest.approx(exact.max(), abs=tolerance)
    assert found.counts == pytest.approx(np.bincount(LISTS.sum(1), exact)[: len(found.counts)], abs=tolerance)


def test_two_lists_that_no_single_move_joins_share_the_confidence():
    """Under a perfect assay {0, 1} and {2, 3} both fit, and nothing between them does."""
    pools = Listed.of(N, [[0, 2], [0, 3], [1, 2], [1, 3], list(range(4, N))])
    evidence = Evidence(assay({}), pools, np.array([1, 1, 1, 1, 0], np.int8))
    assert posterior.infer(evidence, make_prior(N, known=2), 1, 0.01).confidence == pytest.approx(0.5, abs=0.03)


def test_chains_that_disagree_work_longer_and_lower_the_confidence():
    model, efforts = assay(NOISY), []
    pools = designs.alone(N, np.tile(np.arange(N), 3))
    evidence, other = (Evidence(model, pools, np.tile(np.arange(N) // 3 == at, 3).astype(np.int8)) for at in (0, 1))
    prior = make_prior(N)

    def one_goes_astray(function, target, jobs):
        efforts.append(jobs[0].sweeps)
        peaks, draws = run_chain(make_density(other, prior), ChainSpec(0, 3, 1, 1, jobs[0].sweeps, ()))
        return [*in_turn(function, target, jobs[1:]), (peaks, draws._replace(log_posteriors=draws.log_posteriors - 50))]

    found = posterior.infer(evidence, prior, 1, 0.01, one_goes_astray)
    assert efforts == sorted(set(efforts))
    assert len(efforts) > 1
    assert not found.mixed
    assert found.confidence < 0.1 < 0.99 < posterior.infer(evidence, prior, 1, 0.01).confidence


@pytest.mark.parametrize("keys", ASSAYS)
def test_propagation_is_exact_on_a_tree(keys):
    model, rng = assay(keys), np.random.default_rng(2)
    round_ = experiment(
        model,
        Listed.of(N, [[0, 1, 2, 3], [3, 4, 5], [5, 6, 7, 8], [2, 9, 10], [10, 11, 12]]),
        np.array([1, 3, 10]),
        rng,
    )
    evidence, heard = Evidence.of(model, N, [round_]), np.zeros(N)
    messages, (kinds, likelihood) = np.zeros(evidence.pools.transfers, np.float32), evidence.table
    for _ in range(20):
        propagation._pass(
            evidence.pools.starts,
            evidence.pools.members,
            kinds,
            np.maximum(likelihood, propagation.BLUR),
            messages,
            heard,
            -0.5,
            0.0,
        )
    prior = make_prior(N)
    exact = enumerate_posterior(model, round_, type(prior)(prior.by_sample, -0.5 * np.arange(N + 1), 1))
    assert 1 / (1 + np.exp(0.5 - heard)) == pytest.approx(exact @ LISTS, abs=2e-3)


def test_the_gaussian_form_is_close_to_the_exact_one_in_a_dense_pool():
    chances, row = np.full(200, 0.2), assay({"model": "sigmoid", "midpoint": 42, "slope": 0.5}).curve(200, 200)
    others = stats.binom.pmf(np.arange(200), 199, 0.2)
    fresh = np.empty(200)
    propagation._gaussian(row, chances, 40.0, 32.0, fresh)
    assert fresh == pytest.approx(np.log(others @ row[1:] / (others @ row[:-1])), rel=0.05)


def test_propagation_says_when_it_did_not_converge(monkeypatch):
    model, rng = assay(NOISY), np.random.default_rng(1)
    round_ = experiment(model, designs.balanced(80, 30, np.full(200, 99), rng), np.arange(4), rng)
    evidence, prior = Evidence.of(model, 200, [round_]), make_prior(200, known=4)
    assert bp.decode_by_bp(evidence, prior, 0.01).settled
    monkeypatch.setattr(bp, "ATTEMPTS", ((0.3, 1),))
    calls = bp.decode_by_bp(evidence, prior, 0.01)
    assert not calls.settled
    assert "did not converge" in calls.warnings[0]


def test_the_rule_leaves_a_sample_with_no_ratio_undetermined():
    sparse = Round(1, 0, "screen", Listed.of(5, [[0], [1], [2], [3]]), Readings.of(np.array([1, 0, 0, -1], np.int8)))
    calls = decode_by_rule(assay({}), [sparse], 1, in_turn)
    assert (calls.positives.tolist(), calls.undetermined.tolist(), calls.settled) == ([0], [3, 4], False)
    dense = Round(
        1, 0, "screen", Listed.of(4, [[1, 2, 3], [0, 2, 3], [0, 1, 3]]), Readings.of(np.array([0, 1, 1], np.int8))
    )
    calls = decode_by_rule(assay({}), [dense], 1, in_turn)
    assert (calls.positives.tolist(), calls.undetermined.tolist()) == ([0], [3])


def decode(folder, spec, *more, code=None, results="results.csv"):
    words = ("decode", folder / "design.csv", folder / results, "--assay", json.dumps(spec), "--json", *more)
    return json.loads(cli(*words, code=code).stdout)


def test_pbest_decodes_with_the_count_unknown(data):
    found = decode(data / "experiments/pbest_2carriers", NOISY, code=0)
    assert (found["positives"], found["suspect_pools"], found["warnings"]) == (["S72", "S142"], ["P31"], [])
    assert (
        len(
            decode(data / "experiments/pbest_2carriers", NOISY, "--decoder", "rule", "--positives", 2, code=4)[
                "positives"
            ]
        )
        == 9
    )


def test_impossible_outcomes_name_their_pools(data):
    found = decode(data / "experiments/pbest_2carriers", {}, code=4)
    assert (found["positives"], found["confidence"]) == (["S72", "S142"], None)
    assert "P31 impossible" in found["warnings"][0]


def test_a_turned_plate_draws_a_warning(data, tmp_path):
    folder = data / "experiments/pbest_2carriers"
    results = rows(folder / "results.csv")
    readout({row["pool"]: other["result"] for row, other in zip(results, reversed(results), strict=True)})
    assert "turned plate" in " ".join(decode(folder, NOISY, results=tmp_path / "readout.csv")["warnings"])


def test_ambiguous_corn_clears_no_true_positive(data):
    folder = data / "experiments/corn_aflatoxin_std"
    found = decode(folder, {}, "--prevalence", 0.1, code=4)
    assert found["probabilities"]["K47"] > 0.999
    assert found["confidence"] < 0.25
    assert {row["sample"] for row in rows(folder / "truth.csv")} <= {*found["positives"], *found["undetermined"]}


def test_decode_leaves_out_missing_results_and_refuses_unknown_pools(tmp_path):
    save("pool,sample\n1,a\n2,b\n3,c\n", "design.csv")
    readout({"01": "pos", "2": "neg"}, "results.csv")
    found = decode(tmp_path, {}, code=4)
    assert (found["positives"], found["undetermined"]) == (["a"], ["c"])
    assert "readout.csv:2: unknown pool '9'" in refusal(
        "decode", "design.csv", readout({9: "pos"}), "--assay", "classical"
    )
