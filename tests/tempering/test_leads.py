"""Curves that level off, with vague priors: a narrow mode near 0 competes with a vast flat region."""

import math
from unittest.mock import Mock

import numpy as np
import pytest
from scipy import optimize, special, stats

import cslw_fast as cf
from cslw_fast.cslw.estimator import RealEstimates
from cslw_fast.tasks.marginals import _reaches_of_tails
from cslw_fast.trust import errors
from cslw_fast.trust.verdict import Ground, Region, Verdict

CURVES = {
    "logistic({})": special.expit,
    "exp(-exp({}))": lambda argument: np.exp(-np.exp(argument)),
    "min(exp({}), 3)": lambda argument: np.exp(np.minimum(argument, math.log(3))),
}
ROWS, NOISE, DRAWS = 40, 0.02, 20_000
SHAPE = RATE = 0.001  # of the precision's prior
PRECISION = f"tau ~ gamma({SHAPE}, {1 / RATE})."


def log_likelihood(residuals):
    """Of Gaussian readings along the last axis, with their precision integrated out."""
    half, squares = residuals.shape[-1] / 2, (residuals**2).sum(axis=-1)
    constant = special.gammaln(SHAPE + half) - special.gammaln(SHAPE) + SHAPE * math.log(RATE)
    return constant - half * math.log(2 * math.pi) - (SHAPE + half) * np.log(RATE + squares / 2)


def regression(curve, units, variance):
    """The network and its evidence, and the log of that with its error, by importance sampling around the
    best fit. That leaves out the flat region, which has next to no weight."""
    rng, units = np.random.default_rng(0), np.array([1.0, *units])
    design = np.column_stack([np.ones(ROWS), rng.uniform(2, 7, (ROWS, len(units) - 1))])
    slopes = np.resize([0.7, -0.5], len(units) - 1)
    truth = np.append(-4.5 * slopes.sum() - 0.5, slopes)
    readings = CURVES[curve](design @ truth) + rng.normal(0, NOISE, ROWS)

    def residuals(coefficients):
        return CURVES[curve](coefficients @ design.T) - readings

    fit = optimize.least_squares(residuals, truth)
    around = stats.multivariate_t(fit.x, NOISE**2 * np.linalg.inv(fit.jac.T @ fit.jac), df=4, seed=rng)
    draws = around.rvs(DRAWS)
    logs = log_likelihood(residuals(draws)) - around.logpdf(draws)
    logs += stats.norm.logpdf(draws, 0, math.sqrt(variance) * units).sum(axis=1)

    rules = [PRECISION, *(f"b{at} ~ gaussian(0, {variance})." for at in range(len(units)))]
    for row, values in enumerate((design * units).tolist()):
        argument = " + ".join(f"{value!r} * b{at}" for at, value in enumerate(values))
        rules.append(f"y{row} ~ gaussian({curve.format(argument)}, 1 / tau).")
    evidence = {f"y{row}": reading for row, reading in enumerate(readings.tolist())}
    error = math.sqrt(np.square(special.softmax(logs)).sum())
    return cf.loads("\n".join(rules)), evidence, special.logsumexp(logs) - math.log(DRAWS), error


@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.parametrize(
    ("units", "variance"),
    [((1e4,), 1e6), ((1e4, 1e4), 1e6), ((1e3, 1, 1e5, 10), 1e8)],
    ids=["scales apart", "steps but no slope", "a mode that wins late"],
)
def test_the_mode_of_a_regression_is_found(curve, units, variance):
    net, evidence, right, error = regression(curve, units, variance)
    log = net.log_evidence(evidence, seed=0)
    assert abs(log.value - right) < 5 * math.hypot(log.stderr, error) < 1


@pytest.mark.parametrize("method", ["auto", "smc"])
def test_a_light_flat_region_counts_in_a_deviation(method):
    """It has under a billionth of the weight, and nearly all of the variance."""
    times = np.arange(1, 13)
    amounts = 10 * np.exp(-0.3 * times) + np.resize([0.15, -0.15], len(times))
    grid = -1.2 + 0.01 * np.sinh(np.linspace(-18.6, 18.6, 20_001))
    left = 10 * np.exp(-np.exp(np.minimum(grid, 50))[:, None] * times)
    logs = log_likelihood(left - amounts) + stats.norm.logpdf(grid, 0, 1e5) + np.log(np.gradient(grid))
    weights = special.softmax(logs)
    deviation = math.sqrt(weights @ (grid - weights @ grid) ** 2)

    readings = "".join(f" y{time} ~ gaussian(10 * exp(-exp(x) * {time}), 1 / tau)." for time in times)
    evidence = {f"y{time}": amount for time, amount in zip(times, amounts.tolist(), strict=True)}
    net = cf.loads(f"x ~ gaussian(0, 1e10). {PRECISION}{readings}")
    with pytest.warns(cf.UnreliableWarning, match="a few far values"):
        post = net.query("x", evidence, seed=0, method=method)
    assert abs(post["x"]["std"] - deviation) < 5 * post.stderr["x"]["std"] < 20 * deviation


@pytest.mark.parametrize("method", ["auto", "smc"])
def test_a_mode_that_is_a_step_is_found(method):
    """The posterior is uniform from -1 to 1. Elsewhere the likelihood is e^192 times lower."""
    readings = (f" y{at} ~ gaussian(2, 0.25) := a<1. y{at} ~ gaussian(0, 0.25) := a>=1." for at in range(24))
    net = cf.loads("x ~ gaussian(0, 1e18). a ~ val(abs(x))." + "".join(readings))
    post = net.query("x", {f"y{at}": 2.0 for at in range(24)}, seed=0, method=method)
    assert abs(post["x"]["std"] - 3**-0.5) < 5 * post.stderr["x"]["std"] < 0.1


DOSES, RESPONSES = np.arange(-2, 3), np.array([0.9, 2.8, 5.1, 7.2, 8.9])


def responses_to(priors, argument):
    rules = (
        f" y{at} ~ gaussian(10 * logistic({argument.format(dose)}), 0.09)." for at, dose in enumerate(DOSES)
    )
    return cf.loads(priors + "".join(rules)), {f"y{at}": y for at, y in enumerate(RESPONSES.tolist())}


def mean_slope():
    """Under a flat prior."""
    grid = np.linspace(0, 3, 3001)
    fits = stats.norm.logpdf(RESPONSES, 10 * special.expit(grid[:, None] * DOSES), 0.3).sum(axis=1)
    return special.softmax(fits) @ grid


def test_a_second_mode_near_zero_is_kept():
    """The two are mirror images about 150."""
    net, evidence = responses_to("m ~ gaussian(0, 1e12).", "abs(m - 150) - 150 + ({})")
    post = net.query("m", evidence, seed=0)
    assert abs(post["m"]["mean"] - 150) < 5 * post.stderr["m"]["mean"] < 20


@pytest.mark.parametrize(
    "priors",
    [
        "mu ~ gaussian(0, 1). b ~ gaussian(mu, 1e12).",
        "mu ~ gaussian(0, 1e12). b ~ gaussian(mu, 1e12).",
        "mu ~ uniform(1, 10). b ~ gaussian(0, 1e12 * mu).",
    ],
)
def test_a_vague_real_below_another_is_searched(priors):
    """Its parent is asked about, and so is not integrated out."""
    net, evidence = responses_to(priors, "b * ({})")
    post = net.query(["mu", "b"], evidence, seed=0)
    assert abs(post["b"]["mean"] - mean_slope()) < 5 * post.stderr["b"]["mean"] < 0.05


def test_a_weak_slope_elsewhere_does_not_hide_the_mode():
    """The weak reading has the same density all over the mode, and leads away from it."""
    net, evidence = responses_to(
        "b ~ gaussian(0, 1e12). w ~ gaussian(10 * logistic(b / 1e6), 2).", "b * ({})"
    )
    post = net.query("b", evidence | {"w": 9.0}, seed=0)
    assert abs(post["b"]["mean"] - mean_slope()) < 5 * post.stderr["b"]["mean"] < 0.05


def test_an_overflow_that_leaves_a_mean_undefined_is_named():
    net = cf.loads("a ~ gaussian(0, 1e6). h ~ gaussian(0, 1e6). y ~ gaussian(exp(a) / (exp(h) + 5), 0.25).")
    with pytest.raises(cf.CSLWError, match=r"the rule y ~ .* overflow that leaves a parameter undefined"):
        net.query("a", {"y": 2.0}, seed=0)


def with_tails(deviation, kurtosis):
    return RealEstimates(np.array([[[0.0], [deviation]]]), np.array([kurtosis]), np.empty(0), np.empty(0))


def missing_variance(own, **known):
    """That the errors allow for, in a resampled run with this deviation and kurtosis."""
    seen, verdict = Mock(reals=own, ess=1e4), Verdict(1e-4, Ground.ITSELF, **known)
    return verdict.missed * max(_reaches_of_tails(0, Mock(seen=seen, verdict=verdict), 0.0)) ** 2


def test_a_pilot_whose_variance_rests_on_one_sample_lends_all_of_it_to_the_error():
    assert missing_variance(with_tails(0.1, 3), pilot_reals=with_tails(2, 1e9)) == pytest.approx(2**2)


def test_a_far_region_adds_its_variance_unless_the_run_has_drawn_from_it():
    region = Region(1e-10, np.array([[-1e6, 1e6]]))
    assert missing_variance(with_tails(0.1, 3), far_regions=[region]) == pytest.approx(1e-10 * 1e6**2)
    assert errors.reach_of_region(region.share, region.values[0], 1e-10 * 1e6**4, 1e-4) == 0
