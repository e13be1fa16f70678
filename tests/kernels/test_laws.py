"""Real-valued lanes against SciPy and NumPy. A hidden input keeps every parameter from being a constant."""

import math

import numpy as np
import pytest
from scipy import special, stats

import cslw_fast as cf
from cslw_fast.kernels import variates
from cslw_fast.model.laws import COUNTS, in_domain
from cslw_fast.runtime import elementary
from cslw_fast.runtime.jit import kernel
from tests.oracles.simulation import DISTRIBUTIONS

ZERO = "0 * log(u)"
LAWS = [
    ("gaussian", 3, 4),
    ("gaussian", -1e6, 1e-8),
    ("uniform", -2, 5),
    ("exponential", 0.01),
    ("lognormal", 1, 9),
    *(("gamma", shape, 2) for shape in (0.05, 0.7, 1, 3.5, 1e6)),
    *(("beta", a, b) for a, b in ((0.3, 0.5), (1, 1), (2, 7), (5000, 20))),
    *(("poisson", rate) for rate in (0.01, 3, 15.9, 16.1, 300, 1e9)),
    *(("binomial", n, p) for n, p in ((1, 0.5), (20, 0.97), (60, 0.3), (10_000, 0.0004), (10**9, 0.6))),
]
EVERY_LAW = pytest.mark.parametrize("law", LAWS, ids=str)


def network(family, *parameters):
    return cf.loads(f"u ~ uniform(1, 2). x ~ {family}({', '.join(f'{p!r} + {ZERO}' for p in parameters)}).")


@EVERY_LAW
def test_draws_follow_the_law_far_into_its_tails(law):
    count, right = 400_000, DISTRIBUTIONS[law[0]](*law[1:])
    draws = network(*law).sample(count, seed=0)["x"].to_numpy()
    tails = np.geomspace(1e-5, 0.5, 15)
    for point in {*right.ppf(tails), *right.isf(tails)}:
        # Either tail of the binomial law of the count below the point is as likely as 5 standard errors.
        below, chance = int((draws <= point).sum()), right.cdf(point)
        assert min(stats.binom.cdf(below, count, chance), stats.binom.sf(below - 1, count, chance)) > 3e-7
    ranks = stats.rankdata(draws)
    for lag in 1, 32, 1024:  # neighbouring lanes, and the two normals of one pair
        assert abs(np.corrcoef(ranks[lag:], ranks[:-lag])[0, 1]) < 5 / math.sqrt(count)


@EVERY_LAW
def test_densities_are_scipys_far_into_the_tails(law):
    net, right = network(*law), DISTRIBUTIONS[law[0]](*law[1:])
    log_density = right.logpmf if law[0] in COUNTS else right.logpdf
    points = {*right.ppf([1e-12, 1e-3, 0.5, 0.9]), right.isf(1e-6), np.floor(right.mean() + 60 * right.std())}
    for point in filter(lambda point: math.isfinite(log_density(point)), points):
        found = net.log_evidence({"x": float(point)}, samples=1000, seed=0, method="lw").value
        # Both sides subtract logs of factorials, whose rounding grows with the parameters.
        assert found == pytest.approx(log_density(point), rel=1e-7, abs=1e-11 + 3e-14 * max(law[1:]))


@pytest.mark.parametrize(
    ("law", "point"),
    [(("gamma", 2, 1), -1), (("beta", 2, 2), 1.5), (("poisson", 3), 0.5), (("binomial", 4, 0.5), 5)],
    ids=str,
)
def test_a_value_outside_the_support_has_no_weight(law, point):
    with pytest.raises(cf.CSLWError, match="impossible"):
        network(*law).log_evidence({"x": point}, samples=1000, seed=0)


@pytest.mark.parametrize("family", DISTRIBUTIONS)
def test_the_kernels_domains_are_the_models(family):
    values = [-1.0, 0.0, 0.5, 1.0, 3.0, 1e17]
    pairs = (
        [(a,) for a in values]
        if family in ("exponential", "poisson")
        else np.array(np.meshgrid(values, values[:-1])).reshape(2, -1).T.tolist()
    )
    for parameters in pairs:
        net = network(family, *parameters)
        if not in_domain(family, parameters):
            with pytest.raises(cf.CSLWError, match=rf"the rule x ~ {family}.*line 1.*outside its domain"):
                net.sample(10, seed=0)
        elif (family, parameters[0]) != ("lognormal", 1e17):
            assert np.isfinite(net.sample(10, seed=0)["x"]).all()


@pytest.mark.parametrize(
    "expression",
    [
        "a + 2 * b - a / b",
        "-(a - b) * (a + b) / (1 + a * a)",
        "b ** a + a ** 2 + a ** 3 + b ** -0.5",
        "exp(50 * a) + log(b) * sqrt(b)",
        "min(a, b - 1) * max(a, 0.1, -b) + abs(a)",
    ],
)
def test_arithmetic_is_numpys(expression):
    frame = cf.loads(f"a ~ gaussian(0, 1). b ~ gamma(2, 1). y ~ val({expression}).").sample(5000, seed=0)
    names = {name: getattr(np, name) for name in ("exp", "log", "sqrt", "abs")}
    names |= {"min": np.minimum, "max": lambda *all_: np.max(np.broadcast_arrays(*all_), axis=0)}
    right = eval(expression, names, {"a": frame["a"].to_numpy(), "b": frame["b"].to_numpy()})
    np.testing.assert_allclose(frame["y"], right, rtol=1e-11, atol=1e-13)


def test_a_gaussian_of_constant_variance():
    net = cf.loads("x ~ gaussian(9, 4). y ~ gaussian(2 * x, 9).\nz ~ gaussian(log(x - 9), 1).")
    draws = cf.loads("x ~ gaussian(9, 4). y ~ gaussian(2 * x, 9).").sample(100_000, seed=0, method="lw")
    assert stats.kstest(draws["y"] - 2 * draws["x"], stats.norm(0, 3).cdf).pvalue > 1e-6
    with pytest.raises(cf.CSLWError, match=r"the rule z ~ gaussian.*line 2"):
        net.query("z", seed=0)


def test_a_parameter_counts_only_where_its_rule_fires():
    net = cf.loads("x ~ gaussian(0, 1). y ~ val(sqrt(x)) := x > 0. y ~ val(-1) := x =< 0.")
    frame = net.sample(5000, seed=0)
    np.testing.assert_array_equal(frame["y"], np.where(frame["x"] > 0, np.sqrt(frame["x"].abs()), -1))


@pytest.mark.parametrize(
    "law",
    [
        ("gamma", 1e-3, 1e-30),
        ("gamma", 2, 1e308),
        ("beta", 1e-3, 1e-3),
        ("lognormal", 0, 1e6),
        ("exponential", 1e-308),
    ],
    ids=str,
)
def test_no_draw_rounds_to_an_end_of_its_support(law):
    draws = network(*law).sample(10_000, seed=0)["x"]
    assert draws.between(*DISTRIBUTIONS[law[0]](*[1] * len(law[1:])).support(), inclusive="neither").all()


def test_a_count_beyond_the_whole_floats():
    scores = (network("poisson", 1e20).sample(10_000, seed=0)["x"] - 1e20) / 1e10
    assert stats.kstest(scores, "norm").pvalue > 1e-6


@kernel
def count_zero_normals(radius_bits):
    zeros = 0
    for angle in range(1 << 22):
        one, other = variates._two_normals(radius_bits | np.uint64(angle))
        zeros += (one == 0) | (other == 0)
    return zeros


def test_a_normal_is_never_exactly_its_mean():
    """At the least radius, in every direction."""
    assert count_zero_normals(np.uint64(2**64 - 2**22)) == 0


@kernel
def special_functions(numbers, results):
    for index in range(len(numbers)):
        results[0, index] = elementary.log_gamma(numbers[index])
        results[1, index] = elementary.log1p(numbers[index])
        angle = np.float32(numbers[index] % np.pi - np.pi / 2)
        results[2, index], results[3, index] = elementary.single_sine_and_cosine(angle)
        results[4, index] = elementary.single_log(np.float32(numbers[index] + 1e-30))


def test_special_functions():
    numbers = np.concatenate([np.geomspace(1e-300, 1e15, 2000), np.linspace(0.01, 20, 2000)])
    special_functions(numbers, results := np.empty((5, len(numbers))))
    angles = numbers % np.pi - np.pi / 2
    np.testing.assert_allclose(results[0], special.gammaln(numbers), rtol=1e-13, atol=1e-13)
    np.testing.assert_allclose(results[1], np.log1p(numbers), rtol=1e-14)
    np.testing.assert_allclose(results[2:4], [np.sin(angles), np.cos(angles)], atol=4e-7)
    np.testing.assert_allclose(results[4], np.log(numbers + 1e-30), rtol=4e-7, atol=2e-7)
