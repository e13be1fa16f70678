"""Continuous variables, against closed forms."""

import math

import pytest
from scipy.stats import norm, truncnorm

import cslw_fast as cf
from tests.networks import METHODS

MACHINE = cf.loads("""
    cool ~ bernoulli(0.1).
    t ~ gaussian(28, 4) := cool=0.
    t ~ gaussian(25, 2.25) := cool=1.
    broken ~ bernoulli(0.9) := t>30.
    broken ~ bernoulli(0.6) := t=<30, cool=0.
    broken ~ bernoulli(0.1) := t=<30, cool=1.
""")
PRIOR, T, BELOW_30 = (0.9, 0.1), (norm(28, 2), norm(25, 1.5)), (0.6, 0.1)


def broken_and_between(low, high):
    """P(broken, low < t <= high), and the integrals of t and of its square there."""
    sums = [0.0, 0.0, 0.0]
    for prior, t, below in zip(PRIOR, T, BELOW_30, strict=True):
        for start, end, chance in (low, min(high, 30), below), (max(low, 30), high, 0.9):
            if start < end:
                part = truncnorm((start - t.mean()) / t.std(), (end - t.mean()) / t.std(), t.mean(), t.std())
                mass = prior * chance * (t.cdf(end) - t.cdf(start))
                sums = [total + mass * part.moment(power) for power, total in enumerate(sums)]
    return sums


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("evidence", "low"), [("broken=1", -math.inf), ("broken=1, t>27", 27)])
def test_mean_and_standard_deviation(method, evidence, low):
    post = MACHINE.query("t", evidence, seed=0, method=method)
    mass, first, second = broken_and_between(low, math.inf)
    exact = {"mean": first / mass, "std": math.sqrt(second / mass - (first / mass) ** 2)}
    for moment, value in exact.items():
        assert abs(post["t"][moment] - value) < 5 * post.stderr["t"][moment] < 0.05


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("event", "low", "high"), [("t>30", 30, math.inf), ("t>=26, t<31.5", 26, 31.5)])
def test_events(method, event, low, high):
    estimate = MACHINE.probability(event, {"broken": 1}, seed=0, method=method)
    exact = broken_and_between(low, high)[0] / broken_and_between(-math.inf, math.inf)[0]
    assert abs(estimate.value - exact) < 5 * estimate.stderr < 0.02


@pytest.mark.parametrize("method", METHODS)
def test_an_observed_value_weighs_by_its_density(method):
    joint = [prior * t.pdf(26) * below for prior, t, below in zip(PRIOR, T, BELOW_30, strict=True)]
    post = MACHINE.query("cool", {"t": 26, "broken": 1}, seed=0, method=method)
    log = MACHINE.log_evidence({"t": 26, "broken": 1}, seed=0, method=method)
    assert abs(post["cool"]["1"] - joint[1] / sum(joint)) < 5 * post.stderr["cool"]["1"] < 0.01
    assert abs(log.value - math.log(sum(joint))) < 5 * log.stderr + 1e-7 < 0.02


@pytest.mark.parametrize(("value", "chance"), [(30, 0.6), (math.nextafter(30, 31), 0.9)])
def test_a_value_at_a_threshold_falls_on_the_right_side(value, chance):
    post = MACHINE.query("broken", {"t": value, "cool": 0}, samples=10**5, seed=0)
    assert abs(post["broken"]["1"] - chance) < 5 * math.sqrt(chance * (1 - chance) / 10**5)


def test_densities_too_small_for_floats_are_weighed_exactly():
    """At t=200 the other density is e^3107 times larger."""
    log = MACHINE.log_evidence({"t": 200, "cool": 1}, seed=0)
    assert log.value == pytest.approx(math.log(0.1) + T[1].logpdf(200), rel=1e-12)


def test_an_intervention_says_nothing_of_the_causes():
    post = MACHINE.query("cool", do={"t": 20}, samples=10**5, seed=0)
    assert abs(post["cool"]["1"] - 0.1) < 5 * math.sqrt(0.09 / 10**5)


def test_refusals():
    with pytest.raises(cf.ImpossibleEvidenceError, match="x=3 has probability 0"):
        cf.loads("x ~ uniform(0, 1). y ~ bernoulli(0.5).").query("y", {"x": 3})
    with pytest.raises(cf.ImpossibleEvidenceError, match="t>31 and t<30 cannot hold together"):
        MACHINE.query("cool", "t>31, t<30")
    with pytest.raises(cf.CSLWError, match="ask about a range"):
        MACHINE.probability({"t": 30})
    with pytest.raises(cf.CSLWError, match="continuous, so it has no states"):
        MACHINE.states("t")


FAR_APART = """
    m ~ discrete([0.4:a, 0.3:b, 0.3:c]).
    t ~ gaussian(0, 1) := m=a.  t ~ gaussian(300, 1) := m=b.  t ~ gaussian(900, 1) := m=c.
    u ~ gaussian(0, 1) := m=a.  u ~ gaussian(300, 1) := m=b.  u ~ gaussian(900, 1) := m=c.
"""


def test_the_best_density_may_be_ruled_out():
    net = cf.loads(FAR_APART)
    assert net.query("m", "t=0, m!=a", seed=0)["m"] == {"a": 0, "b": 1, "c": 0}
    assert net.log_evidence("t=0, m=b").value == pytest.approx(math.log(0.3) + norm.logpdf(300), rel=1e-12)


def test_past_the_precision_of_floats_there_is_an_error_or_the_right_answer():
    net = cf.loads(FAR_APART)
    assert net.query("m", "t=1e6", seed=0)["m"] == {"a": 0, "b": 0, "c": 1}
    with pytest.raises(cf.ImpossibleEvidenceError, match="to the precision of floats"):
        net.query("m", "t=1e6, m!=c")
    with pytest.raises(cf.CSLWError, match="too far out"):
        net.query("m", "t=1e6, u=-1e6")
    with pytest.raises(cf.CSLWError, match="rescale it"):
        cf.loads("x ~ uniform(0, 1e200).").query("x")


def test_a_tail_of_subnormal_mass():
    log = cf.loads("t ~ gaussian(0, 1).").log_evidence("t>38", seed=0)
    assert log.value == pytest.approx(
        norm.logsf(38), abs=5 * log.stderr + 1e-6
    )  # a subnormal has 8 digits here


def test_a_far_slice_that_no_sample_hit_shows_in_the_errors():
    net = cf.loads("r ~ bernoulli(1e-6). t ~ gaussian(0, 1) := r=0. t ~ gaussian(1e9, 1) := r=1.")
    post = net.query("t", samples=10_000, seed=0)
    assert abs(post["t"]["mean"] - 1e3) < 5 * post.stderr["t"]["mean"]
    assert abs(post["t"]["std"] - 1e6) < 5 * post.stderr["t"]["std"]
