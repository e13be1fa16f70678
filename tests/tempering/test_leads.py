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


@pytest.mark.filterwarnings("ignore:.*a few far values")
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
    post = cf.loads(f"x ~ gaussian(0, 1e10). {PRECISION}{readings}").query(
        "x", evidence, seed=0, method=method
    )
    assert abs(post["x"]["std"] - deviation) < 5 * post.stderr["x"]["std"] < 20 * deviation


def with_tails(deviation, kurtosis):
    return RealEstimates(np.array([[[0.0], [deviation]]]), np.array([kurtosis]), np.empty(0), np.empty(0))


def missing_variance(own, **known):
    """That the errors allow for, in a resampled run with this deviation and kurtosis."""
    seen, verdict = Mock(reals=own, ess=1e4), Verdict(1e-4, Ground.ITSELF, **known)
    return verdict.missed * max(_reaches_of_tails(0, Mock(seen=seen, verdict=verdict), 0.0)) ** 2


def test_a_pilot_whose_variance_rests_on_one_sample_lends_all_of_it_to_the_error():
    assert missing_variance(with_tails(0.1, 3), tails=with_tails(2, 1e9)) == pytest.approx(2**2)


def test_a_far_region_adds_its_variance_unless_the_run_has_drawn_from_it():
    region = Region(1e-10, np.array([[-1e6, 1e6]]))
    assert missing_variance(with_tails(0.1, 3), far_region=region) == pytest.approx(1e-10 * 1e6**2)
    assert errors.reach_of_region(region.share, region.values[0], 1e-10 * 1e6**4, 1e-4) == 0
