"""Every kind of question on networks with continuous parents, against closed forms and plain simulation."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import cslw_fast as cf
from tests.networks import METHODS
from tests.oracles.simulation import simulate

PLANT = cf.load(Path(__file__).parents[1] / "data" / "rules" / "families.dc")
# Given 7 events, the rate is gamma(10, 2 / 3); and the events are negative binomial.
COUNTING = cf.loads("rate ~ gamma(3, 2). events ~ poisson(rate).")
RATE = stats.gamma(10, scale=2 / 3)


def is_near(value, error, right, right_error=0.0):
    return abs(value - right) <= 5 * math.hypot(error, right_error) + 1e-9


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("asked", "oracle", "do"),
    [
        ({}, {}, None),
        ({"gauge": 3.0, "alarm": 1}, {"gauge": 3.0, "alarm": "1"}, None),
        ({"failed": 3, "share": 0.4}, {"failed": 3, "share": 0.4}, None),
        ("strain>4, wait<=1", {"strain": (4, math.inf), "wait": (-math.inf, 1)}, None),
        ({"gauge": 2.0}, {"gauge": 2.0}, {"load": 1.5}),
    ],
    ids=["nothing", "a value", "a count", "ranges", "do"],
)
def test_posteriors_agree_with_plain_simulation(asked, oracle, do, method):
    drawn = simulate(PLANT._engine.model, 100_000, oracle, do, seed=1)
    post = PLANT.query(None, asked, do=do, seed=0, method=method)
    assert post.reliable
    for name in "load", "share", "jobs", "wait", "strain":
        assert is_near(post[name]["mean"], post.stderr[name]["mean"], *drawn.mean(drawn.values[name]))
        assert is_near(post[name]["std"], post.stderr[name]["std"], *drawn.std(drawn.values[name]))
    assert is_near(post["mode"]["run"], post.stderr["mode"]["run"], *drawn.mean(drawn.values["mode"] == 1))
    log = PLANT.log_evidence(asked, do=do, seed=0, method=method)
    assert is_near(math.exp(log.value), math.exp(log.value) * log.stderr, *drawn.evidence())


@pytest.mark.parametrize("method", ["cslw", "tilted"])
@pytest.mark.slow
def test_error_bars_cover(method):
    """Of 400 intervals of 95%, 92 to 98% hold the truth but for a chance of 0.6% each."""
    rights, hits = [RATE.mean(), RATE.std(), RATE.ppf(0.9)], np.zeros(3)
    for seed in range(400):
        post = COUNTING.query("rate", {"events": 7}, samples=10_000, seed=seed, method=method, threads=1)
        found = [*zip(post["rate"].values(), post.stderr["rate"].values(), strict=True)]
        values, errors = np.transpose([*found, post.quantiles("rate", [0.9]).iloc[0]])
        hits += np.abs(values - rights) <= 1.96 * errors
    assert ((hits >= 368) & (hits <= 392)).all(), hits


def test_quantiles():
    chances = [0.001, 0.025, 0.3, 0.5, 0.975]
    found = COUNTING.query("rate", {"events": 7}, seed=0).quantiles("RATE", chances)
    assert (abs(found["value"] - RATE.ppf(chances)) < 5 * found["stderr"]).all()
    assert (found["stderr"] < 0.05 * RATE.std()).all()
    counts = COUNTING.query("events", seed=0).quantiles("events", [0.1, 0.5, 0.9])
    assert counts["value"].tolist() == stats.nbinom(3, 1 / 3).ppf([0.1, 0.5, 0.9]).tolist()
    with pytest.raises(cf.CSLWError, match="mode is discrete"):
        PLANT.query("mode", seed=0).quantiles("mode")
    with pytest.raises(cf.CSLWError, match="above 0 and below 1, not 50"):
        COUNTING.query("rate", seed=0).quantiles("rate", [50])


@pytest.mark.parametrize("least", [8, 20, 60])
def test_a_range_has_a_small_relative_error_however_rare(least):
    found = COUNTING.probability(f"rate>{least}", {"events": 7}, seed=0)
    assert found.reliable
    assert is_near(found.value, found.stderr, RATE.sf(least))
    assert found.stderr < 0.02 * found.value


def test_a_count_has_a_probability():
    found = COUNTING.probability({"events": 4}, seed=0)
    assert is_near(found.value, found.stderr, stats.nbinom(3, 1 / 3).pmf(4))


@pytest.mark.parametrize("method", [method for method in METHODS if method != "smc"])  # with independent rows
def test_weighted_rows(method):
    frame = COUNTING.sample(50_000, {"events": 7}, seed=0, method=method)
    weights, shares = frame["_weight"], frame["_weight"] / frame["_weight"].sum()
    mean = shares @ frame["rate"]
    assert is_near(mean, math.sqrt(shares**2 @ (frame["rate"] - mean) ** 2), RATE.mean())
    assert is_near(weights.mean(), weights.sem(), stats.nbinom(3, 1 / 3).pmf(7))
    assert (frame["events"] == 7).all()


def test_many_cases():
    cases = pd.DataFrame({"events": [0, 7, None, 40]})
    found = COUNTING.query_many("rate", cases, seed=0, stderr=True)
    rights = [2, RATE.mean(), 6, 43 * 2 / 3]
    assert (abs(found["rate_mean"] - rights) < 5 * found["rate_mean_stderr"]).all()


def test_one_answer_for_any_threads_or_executor():
    def answer(net, **how):
        post = net.query(["load", "mode"], {"gauge": 7.0}, samples=600_000, seed=3, **how)
        return post.to_dict()["posterior"], pickle.loads(pickle.dumps(post)).quantiles("load").to_dict()

    with ThreadPoolExecutor(3) as pool:
        assert answer(PLANT, threads=1) == answer(pickle.loads(pickle.dumps(PLANT)), executor=pool)


def test_a_noiseless_function_has_no_density():
    with pytest.raises(cf.CSLWError, match="strain has no density of its own; observe a range"):
        PLANT.query("load", {"strain": 2.0})


@pytest.mark.parametrize("method", METHODS)
def test_a_parameter_that_leaves_its_domain_names_its_rule(method):
    net = cf.loads("x ~ gaussian(2, 1).\ny ~ gaussian(0, x).")
    with pytest.raises(cf.CSLWError, match=r"y ~ gaussian\(0, x\) \(line 2\).*a variance above 0"):
        net.query("x", {"y": 1.0}, seed=0, method=method)


def test_exact_names_what_it_cannot_integrate():
    with pytest.raises(cf.TooWideError, match="cannot integrate over rate"):
        COUNTING.query("rate", {"events": 7}, method="exact")


def test_a_deviation_that_a_few_values_carry_is_unreliable():
    net = cf.loads("a ~ gaussian(0, 1). b ~ gaussian(0, 1). ratio ~ val(a / b).")
    with pytest.warns(cf.UnreliableWarning, match="a few far values"):
        net.query("ratio", seed=0)


def linear_network(rng, size):
    """Gaussians whose slopes and variances a coin picks; and their mean and covariance under each side."""
    rules, joints = ["coin ~ bernoulli(0.3)."], []
    for side in range(2):
        slopes = np.tril(rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.5), -1)
        offsets, variances = rng.normal(size=size), rng.uniform(0.2, 2, size)
        for at, row in enumerate(slopes.tolist()):
            mean = " + ".join([f"{offsets[at]:.17g}", *(f"({s!r}) * x{j}" for j, s in enumerate(row) if s)])
            rules.append(f"x{at} ~ gaussian({mean}, {variances[at]:.17g}) := coin={side}.")
        spread = np.linalg.inv(np.eye(size) - slopes)
        joints.append((spread @ offsets, spread * variances @ spread.T))
    return cf.loads("\n".join(rules)), joints


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.integers(2, 7))
def test_linear_gaussian_networks_are_solved(seed, size):
    rng = np.random.default_rng(seed)
    net, joints = linear_network(rng, size)
    target, *seen = rng.permutation(size)[: rng.integers(2, size + 1)]
    values = rng.normal(size=len(seen))
    weights, means, variances = np.empty((3, 2))
    for side, (mean, covariance) in enumerate(joints):
        block = covariance[np.ix_(seen, seen)]
        gain = np.linalg.solve(block, covariance[seen, target])
        weights[side] = (0.7, 0.3)[side] * stats.multivariate_normal(mean[seen], block).pdf(values)
        means[side] = mean[target] + gain @ (values - mean[seen])
        variances[side] = covariance[target, target] - gain @ covariance[seen, target]
    shares, name = weights / weights.sum(), f"x{target}"
    mean, sides = shares @ means, stats.norm(means, np.sqrt(variances))

    exactly = {
        "evidence": {f"x{at}": value for at, value in zip(seen, values, strict=True)},
        "method": "exact",
    }
    post = net.query(["coin", name], **exactly)
    assert list(post["coin"].values()) == pytest.approx(shares, abs=1e-9)
    assert list(post[name].values()) == pytest.approx(
        [mean, (shares @ (variances + (means - mean) ** 2)) ** 0.5]
    )
    assert shares @ sides.cdf(post.quantiles(name, [0.2])["value"].item()) == pytest.approx(0.2)
    assert net.log_evidence(**exactly).value == pytest.approx(math.log(weights.sum()))
    assert net.probability(f"{name}>0.5", **exactly).value == pytest.approx(shares @ sides.sf(0.5), abs=1e-9)


def test_rows_of_a_solved_block_keep_their_correlation():
    net = cf.loads("a ~ gaussian(0, 1). b ~ gaussian(0, 1). total ~ gaussian(a + b, 0.01).")
    frame = net.sample(20_000, {"total": 30.0}, seed=0)
    assert frame["_weight"].nunique() == 1
    assert is_near(frame["a"].mean(), frame["a"].sem(), 30 / 2.01)
    variance = 2 * 0.01 / 2.01
    assert is_near((frame["a"] + frame["b"]).var(), variance * math.sqrt(2 / 20_000), variance)


@pytest.mark.parametrize("weight", [0.5, 0.26, 0.004])
def test_quantiles_beside_a_gap_between_modes(weight):
    net = cf.loads(f"w ~ bernoulli({weight}). y ~ gamma(4, 0.5) := w=0. y ~ gamma(400, 0.25) := w=1.")
    within = np.array([0.5, 0.9, 0.98])
    chances = [*(1 - weight) * within, *(1 - weight * within)]
    rights = [*stats.gamma(4, scale=0.5).ppf(within), *stats.gamma(400, scale=0.25).isf(within)]
    found = net.query("y", samples=10**6, seed=0).quantiles("y", chances)
    assert (abs(found["value"] - rights) < 5 * found["stderr"]).all()
    assert found["stderr"].iloc[3] < 5


@pytest.mark.parametrize("rate", [3, 30, 300])
def test_quantiles_of_whole_numbers(rate):
    post = cf.loads(f"k ~ poisson({rate}). twice ~ val(2 * k).").query(None, samples=10**6, seed=0)
    chances = [0.001, 0.005, 0.1, 0.5, 0.9, 0.995, 0.999]
    found = post.quantiles("k", chances)
    assert (abs(found["value"] - stats.poisson(rate).ppf(chances)) <= 5 * found["stderr"]).all()
    found = post.quantiles("twice", chances)
    assert (abs(found["value"] - 2 * stats.poisson(rate).ppf(chances)) <= 5 * found["stderr"]).all()


@pytest.mark.parametrize("chance", [1e-5, 1e-7])
def test_a_rare_regime_can_carry_a_deviation(chance):
    scale = chance**-0.5
    net = cf.loads(f"a ~ bernoulli({chance}). x ~ gamma(4, 0.5) := a=0. x ~ gamma(4, {scale}) := a=1.")
    right = math.sqrt(5 * (1 - chance) + 20 - (2 * (1 - chance) + 4 * scale * chance) ** 2)
    post = net.query("x", seed=0)
    assert post.reliable
    assert is_near(post["x"]["std"], post.stderr["x"]["std"], right)
    with pytest.warns(cf.UnreliableWarning):
        net.query("x", seed=0, method="cslw")


def test_noise_gives_a_density_only_where_it_is_on():
    noise = ":- cslw_hidden(e). a ~ bernoulli(0.5). e ~ gaussian(0, 1) := a=1. e ~ val(0) := a=0."
    with pytest.raises(cf.CSLWError, match="y has no density"):
        cf.loads(f"{noise} y ~ val(3 + e).").query("a", {"y": 4.0})
    net = cf.loads(f"{noise} y ~ val(3 + e) := a=1. y ~ gaussian(4, 1) := a=0.")
    assert net.query("a", {"y": 4.0}, method="exact")["a"]["1"] == pytest.approx(1 / (1 + math.exp(0.5)))


@pytest.mark.parametrize("sum_", ["x + k", "x + k * e"])
def test_a_count_is_no_noise_beside_a_real(sum_):
    rules = ":- cslw_hidden(k). :- cslw_hidden(e). x ~ gaussian(0, 1). k ~ poisson(2). e ~ gaussian(0, 1)."
    net = cf.loads(f"{rules} y ~ val({sum_}).")
    with pytest.raises(cf.CSLWError, match="y has no density of its own; observe a range"):
        net.query("x", {"y": 1.5})


def test_a_value_with_a_mass_is_an_event_and_evidence():
    net = cf.loads("shut ~ bernoulli(0.7). y ~ val(0) := shut=1. y ~ poisson(2) := shut=0.")
    right = 0.7 + 0.3 * math.exp(-2)
    found, post = net.probability("y=0", seed=0), net.query("shut", "y=0", seed=0)
    assert is_near(found.value, found.stderr, right)
    assert is_near(post["shut"]["1"], post.stderr["shut"]["1"], 0.7 / right)


def test_evidence_below_a_count_alone():
    net, counts = cf.loads("k ~ poisson(5). y ~ gaussian(k, 1 + k)."), np.arange(60)
    log = net.log_evidence({"y": 8.0}, seed=0)
    assert log.reliable
    right = stats.poisson(5).pmf(counts) @ stats.norm(counts, np.sqrt(1 + counts)).pdf(8)
    assert is_near(log.value, log.stderr, math.log(right))
