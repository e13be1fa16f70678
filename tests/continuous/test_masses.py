"""Values with a mass, as events and as evidence, beside densities."""

import math

import pandas as pd
import pytest
from scipy import stats

import cslw_fast as cf
from tests.networks import METHODS

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

# A law anywhere in a network gives each question a model of its own.
BOTH_WAYS = pytest.mark.parametrize("unrelated", ["", " w ~ gamma(2, 1)."], ids=["closed", "hybrid"])
MARKS = """0.5::far. 0.01::top. 1::told := top=1. 0::told := top=0.
    mark ~ uniform(0, 10) := far=1, top=0. mark ~ val(10) := far=1, top=1.
    mark ~ uniform(0, 4) := far=0, top=0. mark ~ val(4) := far=0, top=1."""


def is_near(estimate, right):
    return abs(estimate.value - right) <= 5 * estimate.stderr + 1e-9


def exactly(net, variable, evidence, **given):
    return net.query(variable, evidence, method="exact", **given)[variable]["1"]


@BOTH_WAYS
def test_a_point_has_its_mass_and_no_share_of_a_density(unrelated):
    net = cf.loads("0.2::a. u ~ val(1e15) := a=1. u ~ gaussian(1e15, 1) := a=0." + unrelated)
    assert net.probability("u=1e15", method="exact").value == pytest.approx(0.2)
    assert net.probability("u=1e15", "a=0", method="exact").value == 0
    assert net.probability("u=3", method="exact").value == 0
    assert is_near(net.probability("u=1e15", seed=0), 0.2)


def test_rounding_makes_no_mass():
    net = cf.loads("0.2::a. t ~ gamma(0.01, 1). y ~ val(5) := a=1. y ~ val(5 + t) := a=0.")
    assert is_near(net.probability("y=5", seed=0), 0.2)
    assert net.query("a", "y=5", seed=0)["a"]["0"] == 0


@BOTH_WAYS
def test_a_mass_outweighs_any_density_and_only_at_its_point(unrelated):
    net = cf.loads(MARKS + unrelated)
    assert exactly(net, "far", "mark=4") == 0
    assert exactly(net, "far", "mark=3") == pytest.approx(2 / 7)
    assert net.log_evidence("mark=4", method="exact").value == pytest.approx(math.log(0.005))


@BOTH_WAYS
@pytest.mark.parametrize(("evidence", "do"), [(", top=0", None), (", told=0", None), ("", "top=0")])
def test_the_density_counts_where_the_mass_is_ruled_out(unrelated, evidence, do):
    assert exactly(cf.loads(MARKS + unrelated), "far", "mark=4" + evidence, do=do) == pytest.approx(2 / 7)


def test_a_mass_that_only_elimination_rules_out():
    """No single rule shows that a=b and a!=b conflict."""
    net = cf.loads("""0.5::a. 0.5::b. 0.3::c.
        1::same := a=0, b=0. 1::same := a=1, b=1. 0::same := a=0, b=1. 0::same := a=1, b=0.
        y ~ val(0) := a=0, b=1. y ~ val(0) := a=1, b=0.
        y ~ uniform(-1, 1) := a=0, b=0. y ~ uniform(-2, 2) := a=1, b=1.""")
    assert exactly(net, "a", "y=0, same=1") == pytest.approx(1 / 3)


@BOTH_WAYS
def test_each_case_of_a_table_settles_its_own_masses(unrelated):
    net = cf.loads(MARKS + unrelated)
    found = net.query_many("far", pd.DataFrame({"mark": [4, 3, 4], "told": [None, None, 0]}), method="exact")
    assert found["far_1"].tolist() == pytest.approx([0, 2 / 7, 2 / 7])


def test_the_explanations_with_the_fewest_densities_win():
    masses = {"x": "ab", "y": "ac", "z": "bcd"}
    rules = "".join(
        f" {name} ~ val(0) := s={state}." if state in own else f" {name} ~ uniform(-{at}, {at}) := s={state}."
        for at, (name, own) in enumerate(masses.items(), 1)
        for state in "abcd"
    )
    net = cf.loads("s ~ discrete([0.25:a, 0.25:b, 0.25:c, 0.25:d])." + rules)
    post = net.query("s", "x=0, y=0, z=0", method="exact")
    assert list(post["s"].values()) == pytest.approx([2 / 11, 3 / 11, 6 / 11, 0])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [0.5, 3])
def test_zero_inflated_data(method, shape):
    """At 0 the gamma's density is infinite, or 0."""
    rules = "".join(
        f" p::z{i}. y{i} ~ val(0) := z{i}=1. y{i} ~ gamma({shape}, 2) := z{i}=0." for i in range(4)
    )
    net, evidence = cf.loads("p ~ beta(2, 2)." + rules), {"y0": 0, "y1": 0, "y2": 0, "y3": 1.5}
    post = net.query("p", evidence, seed=0, method=method)
    assert abs(post["p"]["mean"] - 5 / 8) < 5 * post.stderr["p"]["mean"]
    right = stats.betabinom.logpmf(3, 4, 2, 2) - math.log(4) + stats.gamma(shape, scale=2).logpdf(1.5)
    assert is_near(net.log_evidence(evidence, seed=0, method=method), right)


@pytest.mark.parametrize("count", ["poisson(2)", "val(j + k)"])
def test_a_count_beside_a_density(count):
    net = cf.loads(f"j ~ poisson(1). k ~ poisson(1). 0.3::s. y ~ {count} := s=1. y ~ gaussian(2, 1) := s=0.")
    assert is_near(net.log_evidence("y=2", seed=0), math.log(0.3 * stats.poisson.pmf(2, 2)))
    assert is_near(net.log_evidence("y=2.5", seed=0), math.log(0.7 * stats.norm.pdf(0.5)))
    assert is_near(net.probability("y=2", seed=0), 0.3 * stats.poisson.pmf(2, 2))


def test_a_range_on_a_drawn_real_can_rule_out_a_mass():
    net = cf.loads("x ~ exponential(1). y ~ val(0) := x<1. y ~ gaussian(0, 1) := x>=1.")
    assert is_near(net.log_evidence("y=0", seed=0), math.log(1 - math.exp(-1)))
    assert is_near(net.log_evidence("y=0, x>2", seed=0), stats.norm.logpdf(0) - 2)


def test_a_function_has_a_mass_where_it_is_flat():
    net = cf.loads("x ~ gaussian(1, 1). y ~ val(max(x, 0)). k ~ poisson(2). z ~ val(2 ** k).")
    assert is_near(net.log_evidence("y=0", seed=0), stats.norm.logcdf(-1))
    assert is_near(net.log_evidence("z=8", seed=0), stats.poisson.logpmf(3, 2))
    with pytest.raises(cf.CSLWError, match="y has no density of its own"):
        net.query("x", "y=1")


def test_a_function_beside_a_count_has_no_mass():
    net = cf.loads("r ~ gaussian(0, 1). 0.5::s. y ~ val(r) := s=0. y ~ poisson(2) := s=1.")
    for evidence in "y=0.5", "y=0.5, s=0", "y=1, s=0":
        with pytest.raises(cf.CSLWError, match="y has no density of its own"):
            net.log_evidence(evidence)
    assert is_near(net.log_evidence("y=1", seed=0), math.log(0.5 * stats.poisson.pmf(1, 2)))
