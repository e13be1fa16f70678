"""What a resampled run says of itself, and when it is chosen."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cslw_fast as cf
from tests.networks import case, example
from tools.rare_causes import trap
from tools.sequences import sequence

GROWTH = sequence(0, "growth", 30)
NET = cf.loads(GROWTH.rules)


@pytest.mark.filterwarnings("ignore:.*a few far values")
@pytest.mark.slow
def test_errors_cover_at_both_ends_and_for_the_density():
    """Their scores are about standard normal, so the sum of 100 squares is within these bounds."""
    found, scores = sequence(0, "volatility", 25), []
    net, options = cf.loads(found.rules), {"method": "smc", "threads": 1}
    for seed in range(100):
        post = net.query(["x(0)", "x(24)"], found.evidence, seed=seed, **options)
        density = net.log_evidence(found.evidence, seed=seed, **options)
        ends = [
            (post[f"x({t})"]["mean"] - found.smoothed[t, 0]) / post.stderr[f"x({t})"]["mean"] for t in (0, 24)
        ]
        scores.append([*ends, (density.value - found.log_evidence[-1]) / density.stderr])
    low, high = stats.chi2(100).interval(1 - 1e-4)
    assert [low < total < high for total in np.square(scores).sum(axis=0)] == [True] * 3


@pytest.mark.filterwarnings("ignore::cslw_fast.UnreliableWarning")
@pytest.mark.slow
def test_a_deviation_that_hangs_on_a_few_far_lanes_says_so():
    """The last state has a mirror image, with a few lanes of a whole run. In one run of twenty, they are so
    few that the spread of the islands alone would be over five times too small."""
    found = sequence(24, "growth", 60)
    net, cases = cf.loads(found.rules), pd.DataFrame({"y": found.readings[:53]})
    evidence, right = {f"y({t})": y for t, y in enumerate(cases["y"])}, found.filtered[52, 1]
    for seed in range(60):
        row = net.filter("x", cases, stderr=True, method="smc", seed=seed).iloc[-1]
        post = net.query("x(52)", evidence, method="smc", seed=seed)
        assert abs(row["x_std"] - right) < 5 * row["x_std_stderr"]
        assert abs(post["x(52)"]["std"] - right) < 5 * post.stderr["x(52)"]["std"]


@pytest.mark.filterwarnings("ignore::cslw_fast.UnreliableWarning")
def test_the_kurtosis_of_a_count_that_has_all_but_died_out_does_not_swamp_its_deviation():
    rules = ["x(0) ~ poisson(8).", *(f"x({t}) ~ poisson(0.9 * x({t - 1}))." for t in range(1, 22))]
    rules += [f"y({t}) ~ binomial(x({t}), 0.5)." for t in range(22)]
    cases = pd.DataFrame({"y": [4, 3, 3, 2, 1, 1] + [0] * 16})
    found = cf.loads("\n".join(rules)).filter("x", cases, stderr=True, seed=0)
    assert (found["x_std_stderr"] < found["x_std"]).all()


def test_an_early_variable_has_fewer_effective_samples_than_a_late_one():
    first, last = (NET.query(name, GROWTH.evidence, seed=0, method="smc") for name in ("x(0)", "x(29)"))
    assert 5 * first.ess < last.ess <= last.samples


@pytest.mark.parametrize("samples", [200, 100_000])
@pytest.mark.parametrize("asked", ["start", "copy"])
def test_an_early_variable_with_few_ancestors_is_unreliable_and_so_is_a_late_copy_of_it(asked, samples):
    """Each reading kills most lanes, whatever they started from."""
    rules = ["start ~ gamma(2, 1).", "x(0) ~ uniform(0, 1 + 1e-9 * start)."]
    rules += [f"x({t}) ~ uniform(0, 1 + 1e-9 * x({t - 1}))." for t in range(1, 60)]
    rules += [f"y({t}) ~ uniform(x({t}) - 0.01, x({t}) + 0.01)." for t in range(60)]
    net = cf.loads("\n".join([*rules, "copy ~ gaussian(start + 1e-9 * x(59), 1e-6)."]))
    evidence = {f"y({t})": 0.5 for t in range(60)}
    with pytest.warns(cf.UnreliableWarning, match="too few ancestors"):
        post = net.query(asked, evidence, samples=samples, seed=0, method="smc")
    assert abs(post[asked]["mean"] - 2) < 5 * post.stderr[asked]["mean"]
    assert net.query("x(59)", evidence, samples=samples, seed=0, method="smc").reliable


def test_a_run_that_a_few_islands_carry_is_unreliable(untempered):
    evidence = GROWTH.evidence | {"y(20)": 300.0}
    with pytest.warns(cf.UnreliableWarning, match="a few of those carry it"):
        NET.log_evidence(evidence, seed=0, method="smc")


@pytest.mark.filterwarnings("ignore::cslw_fast.UnreliableWarning")
@pytest.mark.parametrize("seed", [761, 2683, 3652])
def test_a_noisy_run_is_held_against_the_exact_total_in_logs(seed):
    """These fall short by about half a log, which is a share of only 0.4."""
    found = trap(seed)
    log = found.network.log_evidence(found.evidence, seed=seed, method="smc")
    assert abs(log.value - found.log_evidence) < 5 * log.stderr


def test_auto_resamples_where_plain_weights_collapse():
    post = NET.query("x(29)", GROWTH.evidence, seed=0)
    assert (post.method, post.reliable, post.certified) == ("smc", True, False)


def test_auto_tempers_a_short_chain_that_the_filter_loses():
    """No lane that follows the walk comes near the last reading."""
    rules = ["x(0) ~ gaussian(0, 1)."] + [f"x({t}) ~ gaussian(x({t - 1})^1, 1)." for t in range(1, 8)]
    net = cf.loads("\n".join(rules + [f"y({t}) ~ gaussian(x({t})^1, 1)." for t in range(8)]))
    readings, steps = np.append(np.zeros(7), 60.0), np.arange(1, 9)
    log = net.log_evidence({f"y({t})": y for t, y in enumerate(readings.tolist())}, seed=0)
    right = stats.multivariate_normal(cov=np.minimum.outer(steps, steps) + np.eye(8)).logpdf(readings)
    assert log.method == "tilted"
    assert abs(log.value - right) < 5 * log.stderr


def test_resampling_makes_small_buckets_enough_for_link():
    query = case("link-leaves")
    found = example("link").log_evidence(query["evidence"], seed=0)
    assert found.method == "buckets"
    assert abs(found.value - query["log10_evidence"] * np.log(10)) < 5 * found.stderr < 0.6


def test_networks_that_need_no_resampling_never_load_its_kernels():
    script = """if True:
        import cslw_fast as cf
        from cslw_fast.runtime import jit
        from tests.networks import case, example

        for name in "alarm-paper", "munin1-paper", "pigs-leaves", "pathfinder-leaves":
            query = case(name)
            example(query["network"]).query(list(query["posterior"]), query["evidence"], seed=0)
        cf.loads("rate ~ gamma(3, 2). orders ~ poisson(rate).").query("rate", {"orders": 30}, seed=0)
        cf.loads("a ~ gamma(3, 2). b ~ gamma(a, 1). y ~ gaussian(a, 1). z ~ gaussian(b, 1).").query(
            "a", {"y": 5.0, "z": 4.0}, seed=0
        )
        print([len(each.signatures) for each in jit.dispatchers if each.__name__.endswith("_islands")])
    """
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[0, 0]"
