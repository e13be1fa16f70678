"""Tempering, and the mixture that is fitted to it, on models whose posteriors lie far inside their priors."""

import math
from functools import cache, partial
from itertools import product

import numpy as np
import pytest
from scipy import special, stats

import cslw_fast as cf
from cslw_fast.proposals.tempering import Tempering
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.planner import Planner
from cslw_fast.tempering.density import Density
from cslw_fast.tempering.path import Lead
from cslw_fast.tempering.population import Player
from cslw_fast.tempering.sharpening import better_fit
from tests.networks import problem_of
from tools.diagnosis import diagnosis
from tools.hybrid_traps import hybrid_trap
from tools.vague_models import far_mean, hierarchy, model_choice, regression, selection, trend

MODELS = {"regression": cache(regression), "hierarchy": cache(hierarchy), "model choice": cache(model_choice)}


def assert_right(found, **options):
    post = found.network.query(list(found.posterior), found.evidence, **options)
    for name, truth in found.posterior.items():
        for value, error, right in zip(post[name].values(), post.stderr[name].values(), truth, strict=True):
            assert abs(value - right) < 5 * error
    return post


@pytest.mark.parametrize(
    ("model", "method"), [*product(MODELS, ["tilted"]), ("regression", "smc"), ("hierarchy", "smc")]
)
def test_posteriors(model, method):
    assert assert_right(MODELS[model](0), seed=0, method=method).method == method


@pytest.mark.parametrize("model", MODELS)
def test_auto_gets_the_density_from_the_mixture(model):
    found = MODELS[model](0)
    log = found.network.log_evidence(found.evidence, seed=0)
    assert log.method == "tilted"
    assert abs(log.value - found.log_evidence) < 5 * log.stderr < 0.05


def test_a_sound_mean_and_a_doubtful_density_are_judged_apart():
    """On the way down from so vague a prior, the lanes trail their powers. The islands agree all the same."""
    found = regression(0, rows=30, columns=5, variance=1e16)
    assert_right(found, seed=0, method="smc")
    with pytest.warns(cf.UnreliableWarning, match="did not keep up"):
        found.network.log_evidence(found.evidence, seed=0, method="smc")


def test_a_larger_model_that_dies_out_on_the_way_is_weighed():
    found = model_choice(0, extra=4)
    assert assert_right(found, seed=0).method == "tilted"
    with pytest.warns(cf.UnreliableWarning):
        found.network.query("more", found.evidence, seed=0, method="smc")


LATE_WINNERS = {
    "far mean": cache(lambda: far_mean(1, 1200)),
    "trend": cache(lambda: trend(1, slope=0.6, noise=0.08)),
    "selection": cache(lambda: selection(0, noise=0.3)),
}


@pytest.mark.parametrize("model", LATE_WINNERS)
def test_a_narrow_mode_that_wins_only_at_the_end_is_found(model):
    """Until then a wide one leads, which puts the readings down to noise."""
    found = LATE_WINNERS[model]()
    log = found.network.log_evidence(found.evidence, seed=0)
    assert abs(log.value - found.log_evidence) < 5 * log.stderr < 0.5


def test_the_wide_mode_that_loses_still_counts_in_a_deviation():
    """It has 3e-6 of the weight, and makes the deviation of the mean ten times as large."""
    post = assert_right(LATE_WINNERS["far mean"](), seed=0)
    assert 5 * post.stderr["b0"]["std"] < 0.5 * post["b0"]["std"]


def test_switches_that_pay_only_together_are_on():
    assert assert_right(LATE_WINNERS["selection"](), seed=0)["on7"]["1"] > 0.99


def test_islands_that_lack_the_narrow_mode_are_unreliable():
    found = LATE_WINNERS["trend"]()
    with pytest.warns(cf.UnreliableWarning, match="missed part of the weight|too few ancestors"):
        found.network.query("b0", found.evidence, seed=0, method="smc")


def test_the_search_for_a_better_fit_leaves_the_wide_mode_if_it_has_the_cycles():
    found = LATE_WINNERS["far mean"]()
    problem, numbers = problem_of(found.network, ["b0"], found.evidence)
    lead = Lead(density := Density(problem), Player(0, 0), math.inf, lambda: None)
    means = partial(lead.player.outputs, density.tape_of([density.model.values[numbers["b0"]]]))
    assert np.median(means(lead.coordinates)) < 600
    assert better_fit(lead, 0, lambda: None).shape == (2, 0)
    assert np.median(means(better_fit(lead, math.inf, lambda: None))) == pytest.approx(1200, abs=1)


def test_points_that_are_picked_out_keep_their_weights():
    """The kernel needs contiguous arrays, which indexing along the last axis does not give."""
    found, player = MODELS["regression"](0), Player(0, 0)
    problem, _ = problem_of(found.network, ["b0"], found.evidence)
    mixture = Planner(problem, Options.checked(method="tilted", seed=0)).choice.plan.mixture
    points, picks = mixture.draw(512, player), player.rng.choice(512, 256)
    assert np.array_equal(mixture.log_weights(points.taken(picks)), mixture.log_weights(points)[picks])


CHANCES, READINGS = (np.arange(4000) + 0.5) / 4000, [0.31, 0.33, 0.9]
# Rules for a uniform q, the evidence, and its likelihood. A binary parent settles a weight at 0 or 1.
LIKE_NOISY_ORS = {
    "off": (
        ":- cslw_combine(f, noisy_or). 0.1::f. q::f. q^2::f.",
        {"f": 0},
        0.9 * (1 - CHANCES) * (1 - CHANCES**2),
    ),
    "on": (
        ":- cslw_combine(f, noisy_or). 0.1::f. q::f. q^2::f.",
        {"f": 1},
        1 - 0.9 * (1 - CHANCES) * (1 - CHANCES**2),
    ),
    "inflated zeros": (
        "0.3::z. y ~ val(0) := z=1. y ~ poisson(3 * q) := z=0.",
        {"y": 0},
        0.3 + 0.7 * np.exp(-3 * CHANCES),
    ),
    "a density of 1": (
        "".join(
            f"0.2::z{at}. y{at} ~ uniform(0, 1) := z{at}=1. y{at} ~ gaussian(q, 0.01) := z{at}=0. "
            for at in range(3)
        ),
        {f"y{at}": reading for at, reading in enumerate(READINGS)},
        (0.2 + 0.8 * stats.norm.pdf(READINGS, CHANCES[:, None], 0.1)).prod(axis=1),
    ),
}


@pytest.mark.parametrize("method", ["smc", "tilted"])
@pytest.mark.parametrize("kind", LIKE_NOISY_ORS)
def test_noisy_ors_with_laws_and_what_only_looks_like_them(kind, method):
    rules, evidence, likelihoods = LIKE_NOISY_ORS[kind]
    net = cf.loads(f"q ~ uniform(0, 1). {rules}")
    post, log = (
        net.query("q", evidence, seed=0, method=method),
        net.log_evidence(evidence, seed=0, method=method),
    )
    assert abs(post["q"]["mean"] - likelihoods @ CHANCES / likelihoods.sum()) < 5 * post.stderr["q"]["mean"]
    assert abs(log.value - math.log(likelihoods.mean())) < 5 * log.stderr


@pytest.mark.parametrize("method", ["smc", "tilted"])
@pytest.mark.parametrize("state", [0, 1])
def test_a_fault_under_a_variable_that_is_summed_out_is_an_error(state, method):
    net = cf.loads(
        f"s ~ gaussian(1, 1). 0.5::z. y ~ gaussian(0, s) := z={state}. y ~ gaussian(s, 4) := z={1 - state}."
    )
    with pytest.raises(cf.CSLWError, match=r"the rule y ~ gaussian\(0, s\)"):
        net.log_evidence("y=0.5", seed=0, method=method)


@pytest.mark.parametrize(
    "prior", ["truncated_gaussian(0, 1e30, -1e15, inf)", "uniform(-1e15, 3e15)", "gaussian(1e15, 1e30)"]
)
def test_a_prior_too_wide_for_the_floats_says_so(prior):
    with pytest.warns(cf.UnreliableWarning, match="floats cannot tell the values apart"):
        cf.loads(f"m ~ {prior}. y ~ student_t(30, m, 0.001).").query("m", {"y": 0.0123}, seed=0)


@pytest.mark.slow
def test_errors_cover():
    """The scores are about standard normal, or a little narrower, so the sum of 60 squares is within
    these."""
    found, scores = regression(1, variance=100.0), []
    for seed in range(60):
        post = found.network.query("b0", found.evidence, samples=20_000, seed=seed, method="smc", threads=1)
        scores.append((post["b0"]["mean"] - found.posterior["b0"][0]) / post.stderr["b0"]["mean"])
    assert stats.chi2(60).ppf(1e-5) < np.square(scores).sum() < stats.chi2(60).isf(1e-4)


def test_diagnosis():
    found = diagnosis(0, diseases=60, positive=7, causes=25)
    assert_right(found, samples=20_000, seed=0, method="smc")
    log = found.network.log_evidence(found.evidence, seed=0, method="smc")
    assert abs(log.value - found.log_evidence) < 5 * log.stderr < 0.5
    problem, _ = problem_of(found.network, "d0", found.evidence)
    assert isinstance(Planner(problem, Options.checked(seed=0, method="smc")).choice, Tempering)


@pytest.mark.parametrize("method", ["smc", "tilted"])
def test_a_latent_count_moves(method):
    net, counts = (
        cf.loads("n ~ poisson(30). p ~ beta(2, 2). a ~ binomial(n, p). b ~ binomial(n, p)."),
        np.arange(55, 200),
    )
    ways = special.comb(counts, 55) * special.comb(counts, 50) * special.beta(107, 2 * counts - 103) * 6
    weights = stats.poisson(30).pmf(counts) * ways
    post = net.query("n", {"a": 55, "b": 50}, seed=0, method=method)
    assert abs(post["n"]["mean"] - weights @ counts / weights.sum()) < 5 * post.stderr["n"]["mean"]
    log = net.log_evidence({"a": 55, "b": 50}, seed=0, method=method)
    assert abs(log.value - math.log(weights.sum())) < 5 * log.stderr


def test_lanes_creep_up_on_a_far_range():
    net = cf.loads("".join(f"x{at} ~ exponential(1). " for at in range(4)) + "s ~ val(x0 + x1 + x2 + x3).")
    log, post = net.log_evidence("s>80", seed=0), net.query("x0", "s>80", seed=0, method="smc")
    assert abs(log.value - stats.gamma(4).logsf(80)) < 5 * log.stderr
    assert (
        abs(post["x0"]["mean"] - stats.gamma(5).sf(80) / stats.gamma(4).sf(80))
        < 5 * post.stderr["x0"]["mean"]
    )


@pytest.mark.filterwarnings("ignore:.*a few far values")  # which is what the islands' wide errors may come to
@pytest.mark.parametrize("method", ["smc", "tilted"])
@pytest.mark.parametrize(("seed", "kind"), [(94, "heavy tails"), (51, "outliers"), (68, "outliers")])
def test_a_light_mode_far_away_counts_in_a_deviation(seed, kind, method):
    found = hybrid_trap(seed, kind)
    assert_right(found._replace(posterior={"level": found.posterior["level"]}), seed=seed, method=method)


PLANTS = {
    "twenty pumps": (
        ":- cslw_combine(up, noisy_or)." + "".join(f" 0.1::p{at}. 1::up := p{at}=0." for at in range(20)),
        1e-20,
    ),
    "five loads": (
        "".join(f"x{at} ~ gaussian(0, 1). " for at in range(5))
        + "0::up := min(x0, x1, x2, x3, x4) > 3. 1::up := min(x0, x1, x2, x3, x4) =< 3.",
        special.ndtr(-3) ** 5,
    ),
}


@pytest.mark.filterwarnings("ignore::cslw_fast.UnreliableWarning")
@pytest.mark.parametrize("method", ["smc", "tilted"])
@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize("odds", [1e-9, 1.0, 1e9])
def test_a_state_that_no_lane_starts_in_is_weighed(plant, odds, method):
    """The reading gives these odds to the plant's being down."""
    rules, chance = PLANTS[plant]
    net = cf.loads(
        f"{rules} e ~ gaussian(0, 1). y ~ gaussian(e^1 + 30, 1) := up=0. y ~ gaussian(e^1, 1) := up=1."
    )
    post = net.query("up", {"y": 15 + math.log(odds / chance) / 15}, seed=0, method=method)
    assert post.reliable == (method == "tilted" or odds < 1)  # the mixture covers what a further lead finds
    assert not post.reliable or abs(post["up"]["0"] - odds / (1 + odds)) < 5 * post.stderr["up"]["0"]
