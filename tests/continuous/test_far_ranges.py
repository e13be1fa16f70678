"""Ranges whose masses no float holds."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm, truncnorm

import cslw_fast as cf
from cslw_fast.query.question import Given
from tests.networks import METHODS

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

BOTH_WAYS = pytest.mark.parametrize("unrelated", ["", " w ~ gamma(2, 1)."], ids=["closed", "hybrid"])
ALARM = " 1::alarm := x>4. 0::alarm := x=<4."


def regimes(variance):
    return "0.5::s." + "".join(
        f" {v} ~ gaussian({10 * s}, {variance}) := s={s}." for v in "xy" for s in (0, 1)
    )


def log_evidence(net, evidence):
    return net.log_evidence(evidence, method="exact").value


@BOTH_WAYS
@pytest.mark.parametrize("far", ["x>4", "x>4, x<20", "alarm=1", "alarm=1, x>3"])
def test_a_far_range_does_not_rule_out_its_regime(unrelated, far):
    net, evidence = cf.loads(regimes(0.01) + ALARM + unrelated), f"{far}, y=4.2"
    logs = math.log(0.5) + norm.logsf(4, [0, 10], 0.1) + norm.logpdf(4.2, [0, 10], 0.1)
    assert log_evidence(net, evidence) == pytest.approx(np.logaddexp(*logs), rel=1e-12)
    right = expit(logs[0] - logs[1])
    assert net.query("s", evidence, method="exact")["s"]["0"] == pytest.approx(right)
    post = net.query("s", evidence, seed=0)
    assert abs(post["s"]["0"] - right) < 5 * post.stderr["s"]["0"] < 0.05


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("low", "high"), [(40, 1e9), (40, 40.01), (-1e9, -60)])
def test_the_posterior_within_a_far_range(method, low, high):
    net, evidence = cf.loads("x ~ gaussian(0, 1)."), f"x>{low}, x<={high}"
    post, right = net.query("x", evidence, seed=0, method=method), truncnorm(low, high)
    assert post["x"]["mean"] == pytest.approx(right.mean())
    assert post.quantiles("x", [0.3])["value"].item() == pytest.approx(right.ppf(0.3))


@pytest.mark.filterwarnings("ignore:the weights are outside the range of floats")
def test_rows_within_a_far_range():
    values = cf.loads("x ~ gaussian(0, 1).").sample(2000, "x>40", seed=0)["x"]
    assert abs(values.mean() - truncnorm(40, math.inf).mean()) < 5 * values.sem()


@pytest.mark.parametrize("evidence", ["x>4", "alarm=1"])
def test_an_event_within_a_far_range(evidence):
    found = cf.loads("x ~ gaussian(0, 0.01)." + ALARM).probability("x>4.01", evidence, method="exact")
    assert found.value == pytest.approx(math.exp(norm.logsf(40.1) - norm.logsf(40)))


def test_a_far_range_on_a_solved_block():
    net = cf.loads("z ~ gaussian(0, 0.01). x ~ gaussian(z, 0.005). y ~ gaussian(z, 0.01)." + ALARM)
    right = norm.logpdf(0, 0, 0.02**0.5) + norm.logsf(40)
    assert log_evidence(net, "y=0, x>4") == pytest.approx(right, rel=1e-12)
    assert log_evidence(net, "y=0, alarm=1") == pytest.approx(right, rel=1e-12)


def test_a_far_threshold_in_a_table():
    found = cf.loads("x ~ gaussian(0, 0.01)." + ALARM).query_many("x", pd.DataFrame({"alarm": [1]}), seed=0)
    assert found["x_mean"].item() == pytest.approx(truncnorm(40, math.inf, scale=0.1).mean())
    net = cf.loads("0.5::s. x ~ gaussian(0, 0.01) := s=0. x ~ gaussian(0.002, 0.01) := s=1." + ALARM)
    found = net.query_many("s", pd.DataFrame({"alarm": [1, 0]}), method="exact")
    assert found["s_1"].tolist() == pytest.approx([expit(norm.logsf(39.98) - norm.logsf(40)), 0.5])


def test_a_mass_beyond_a_far_threshold_outweighs_a_density():
    net = cf.loads("x ~ gaussian(0, 1). y ~ val(0) := x>40. y ~ gaussian(0, 1) := x=<40.")
    assert log_evidence(net, "y=0") == pytest.approx(norm.logsf(40), rel=1e-12)


def test_far_intervals_cost_nothing_where_they_cannot_matter():
    question = cf.loads(regimes(0.01) + ALARM)._engine.question(Given("alarm=1"))
    assert list(map(str, question.observations.values())) == ["alarm=1"]


def test_ranges_beyond_all_reach_are_weighed_if_they_agree():
    net = cf.loads(regimes(1e-8))
    assert log_evidence(net, "x>5, y>5") == pytest.approx(math.log(0.5))
    with pytest.raises(cf.CSLWError, match="too far out"):
        net.query("s", "x>5, y<5")
