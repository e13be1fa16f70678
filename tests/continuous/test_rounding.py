"""Neither rounding nor a proposal is a fault of the model, and neither biases an answer."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import cslw_fast as cf
from tests.networks import METHODS

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::cslw_fast.UnreliableWarning")


def log_mean(function, density, low, high):
    return math.log(integrate.quad(lambda x: function(x) * density(x), low, high, limit=200)[0])


def in_logs_of_gamma(function, shape):
    """The log of the mean of function(log t), for t ~ gamma(shape, 1), where tiny t add nothing."""
    return log_mean(function, stats.loggamma(shape).pdf, -60, 6)


VAGUE = stats.norm(0, 500).pdf
CASES = {
    "a U-shaped beta at 1": (
        "p ~ beta(0.01, 0.01). y ~ binomial(200, p).",
        200,
        stats.betabinom.logpmf(200, 200, 0.01, 0.01),
    ),
    "a U-shaped beta at 0": (
        "p ~ beta(0.001, 0.002). y ~ binomial(200, p).",
        0,
        stats.betabinom.logpmf(0, 200, 0.001, 0.002),
    ),
    "a gamma that underflows": ("r ~ gamma(0.001, 1e-3). y ~ poisson(1e9 * r).", 0, -0.001 * math.log1p(1e6)),
    "a lognormal beyond both ends": (
        "r ~ lognormal(0, 250000). y ~ poisson(r).",
        0,
        math.log(0.5 - np.euler_gamma * VAGUE(0)),
    ),
    "a rate that overflows": ("x ~ gaussian(0, 250000). y ~ poisson(exp(x)).", 3, math.log(VAGUE(0) / 3)),
    "a variance that underflows": (
        "t ~ gamma(0.01, 1). y ~ gaussian(0, t^2).",
        1,
        in_logs_of_gamma(lambda log: stats.norm.pdf(1, 0, math.exp(log)), 0.01),
    ),
    "a variance that overflows": (
        "t ~ gamma(0.01, 1). y ~ gaussian(0, 1 / t^2).",
        1,
        in_logs_of_gamma(lambda log: stats.norm.pdf(1, 0, math.exp(-log)), 0.01),
    ),
    "a law narrower than the floats": (
        "t ~ gamma(0.01, 1). x ~ gaussian(5, t). y ~ gaussian(x, 1 + 0 * t).",
        5,
        log_mean(lambda u: stats.norm.pdf(0, 0, (1 + stats.gamma.ppf(u, 0.01)) ** 0.5), np.ones_like, 0, 1),
    ),
    "a uniform narrower than the floats": (
        "t ~ gamma(0.01, 1). x ~ uniform(5, 5 + t). y ~ poisson(x - 5).",
        0,
        log_mean(lambda u: special.exprel(-stats.gamma.ppf(u, 0.01)), np.ones_like, 0, 1),
    ),
    "a logistic function": (
        "x ~ gaussian(0, 250000). y ~ binomial(1, exp(x) / (1 + exp(x))).",
        1,
        -math.log(2),
    ),
    "a shape that rounds to 0": (
        "x ~ gaussian(0, 2500). m ~ val(1 / (1 + exp(x))). p ~ beta(m, 1 - m). y ~ binomial(1, p).",
        1,
        -math.log(2),
    ),
    "a chance that rounds below 0": (
        "a ~ uniform(0, 1). y ~ binomial(3, 1 - a / 3 - (1 - a / 3) * min(1, 9 * a)).",
        0,
        log_mean(lambda a: stats.binom.pmf(0, 3, (1 - a / 3) * (1 - min(1, 9 * a))), np.ones_like, 0, 1),
    ),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", CASES)
def test_the_evidence_has_its_probability(case, method):
    rules, value, right = CASES[case]
    found = cf.loads(rules).log_evidence({"y": value}, seed=0, method=method)
    assert abs(found.value - right) < 5 * found.stderr < 1


@pytest.mark.parametrize("method", METHODS)
def test_a_hierarchy_of_vague_priors(method):
    rules = "".join(f" t{i} ~ gamma(a, 1 / b). x{i} ~ poisson(t{i})." for i in (0, 1))
    net = cf.loads("a ~ exponential(1). b ~ gamma(0.1, 1)." + rules)
    a, log_b = np.meshgrid(np.linspace(0.005, 20, 2000), np.linspace(-30, 4, 300))
    density = np.exp(-a) * stats.loggamma(0.1).pdf(log_b) * stats.nbinom.pmf(5, a, special.expit(log_b)) ** 2
    post = net.query("a", "x0=5, x1=5", seed=0, method=method)
    assert abs(post["a"]["mean"] - np.average(a, weights=density)) < 5 * post.stderr["a"]["mean"]


def test_a_proposal_is_not_blamed_for_where_the_model_never_goes():
    """The variance is negative with a chance of 1e-23, but the evidence draws a proposal to the edge."""
    evidence = {f"y{i}": 0.5 for i in range(60)}
    net = cf.loads("v ~ gaussian(10, 1)." + "".join(f" {name} ~ gaussian(0, v)." for name in evidence))
    v, step = np.linspace(0.01, 16, 4000, retstep=True)
    right = special.logsumexp(stats.norm.logpdf(v, 10) + 60 * stats.norm.logpdf(0.5, 0, v**0.5), b=step)
    found = net.log_evidence(evidence, seed=0, method="tilted")
    assert abs(found.value - right) < 5 * found.stderr


def test_evidence_that_takes_a_parameter_out_of_its_domain_is_an_error():
    net = cf.loads("v ~ gaussian(10, 1). z ~ gaussian(v^3, 1). y ~ gaussian(0, v).")
    with pytest.raises(cf.CSLWError, match=r"the rule y ~ gaussian\(0, v\)"):
        net.query("v", {"z": -1, "y": 1}, seed=0, method="tilted")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("variance", ["k", "k * x^2", "max(x, 0)", "abs(x) - x", "x - x", "x^2 / k", "x"])
def test_a_parameter_that_truly_leaves_its_domain_is_an_error(variance, method):
    net = cf.loads(f"x ~ gaussian(1, 1). k ~ poisson(2). y ~ gaussian(0, {variance}).")
    with pytest.raises(cf.CSLWError, match="the rule y ~ gaussian"):
        net.log_evidence("y=1", seed=0, method=method)


def test_the_log_of_an_overflow_is_not_guessed():
    with pytest.raises(cf.CSLWError, match="the rule y ~ val"):
        cf.loads("x ~ gaussian(800, 1). y ~ val(log(1 + exp(x))).").query("y", seed=0)
