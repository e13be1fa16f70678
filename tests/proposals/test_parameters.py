"""A particle filter draws a constant real once, and so must not vouch for itself where no draw may fit."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import cslw_fast as cf
from cslw_fast.proposals.parameters import may_overlook_parameters
from cslw_fast.proposals.setting import Setting
from cslw_fast.sampling.budget import Budget
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.plans import SummingPlans
from tests.networks import problem_of
from tools import grid_filter

STEPS, READING = 40, 7.0
EVIDENCE = {f"y({t})": READING for t in range(STEPS)}
FLAT = "h ~ gaussian(0, 1e14). shift ~ val(exp(h))."


def chain(rules):
    """Each reading is the state plus a `shift`, which these rules give."""
    states = "".join(f"x({t}) ~ gaussian(0.8 * x({t - 1}), 0.36). " for t in range(1, STEPS))
    readings = "".join(f"y({t}) ~ student_t(1000, x({t}) + shift, 1). " for t in range(STEPS))
    return cf.loads(f"{rules} x(0) ~ gaussian(0, 1). {states} {readings}")


def exact_shift():
    """Its moments under FLAT, by quadrature. The prior's density is in proportion to 1 / shift. The shifts
    near 0 hold half of the prior, but their likelihood is under 1e-40 of the greatest."""
    states, shifts = np.linspace(-7, 7, 71), np.linspace(3, 11, 41)
    transition = stats.norm.pdf(states, 0.8 * states[:, None], 0.6)
    grid = grid_filter.matrix_chain(states, stats.norm.pdf(states), transition)
    log_likelihoods = [
        grid_filter.solve(grid, lambda y, x: stats.t.logpdf(y - x, 1000), [noisy] * STEPS).log_evidence[-1]
        for noisy in READING - shifts
    ]
    masses = special.softmax(log_likelihoods - np.log(shifts))
    mean = masses @ shifts
    return {"mean": mean, "std": np.sqrt(masses @ (shifts - mean) ** 2)}


def setting_of(network):
    problem, _ = problem_of(network, ["x(0)"], EVIDENCE)
    return Setting(problem, SummingPlans(0, Budget(Options.checked(seed=0))))


@pytest.mark.parametrize(
    ("rules", "may_overlook"),
    [
        (FLAT, True),
        ("0.5::s. shift ~ gaussian(0, 1e12) := s=1. shift ~ val(0) := s=0.", True),
        ("h ~ gaussian(0, 4). shift ~ val(exp(h)).", False),
        ("shift ~ gaussian(0, 1e12).", False),  # under which the weights collapse
        ("0.5::s. shift ~ val(7) := s=1. shift ~ val(0) := s=0.", False),
    ],
)
def test_which_sequences(rules, may_overlook):
    assert may_overlook_parameters(setting_of(chain(rules))) == may_overlook


def test_a_parameter_that_each_step_copies_from_the_last():
    rules = "h(0) ~ gaussian(0, 1e14). x(0) ~ gaussian(0, 1). y(0) ~ gaussian(x(0), 1)."
    for t in range(1, STEPS):
        rules += f" h({t}) ~ val(h({t - 1})). x({t}) ~ gaussian(0.8 * x({t - 1}), 0.36)."
        rules += f" y({t}) ~ gaussian(x({t}) + exp(h({t})), 1)."
    assert may_overlook_parameters(setting_of(cf.loads(rules)))


def test_a_query_is_unreliable_until_it_is_tempered():
    with pytest.warns(cf.UnreliableWarning):
        chain(FLAT).query(f"x({STEPS - 1})", EVIDENCE, seed=0)
    post = chain(FLAT).query("shift", EVIDENCE, seed=0, method="tilted")
    for moment, right in exact_shift().items():
        assert abs(post["shift"][moment] - right) <= 5 * post.stderr["shift"][moment] < 0.1


def test_no_row_of_a_filter_is_reliable():
    with pytest.warns(cf.UnreliableWarning, match="constant parameter"):
        frame = chain(FLAT).filter("x", pd.DataFrame({"y": np.full(STEPS, READING)}), stderr=True, seed=0)
    assert not frame["reliable"].any()


@pytest.mark.parametrize(("variance", "is_reliable"), [(1, True), (1e14, False)])
def test_a_first_state_that_hardly_ever_starts_where_its_sensor_responds(variance, is_reliable):
    """Every lane of the vague one reads 0 or 10, so the weights are even."""
    states = "".join(f"x({t}) ~ gaussian(x({t - 1}), 0.01). " for t in range(1, STEPS))
    readings = "".join(f"y({t}) ~ gaussian(10 * logistic(x({t})), 0.09). " for t in range(STEPS))
    net = cf.loads(f"x(0) ~ gaussian(0, {variance}). {states} {readings}")
    with nullcontext() if is_reliable else pytest.warns(cf.UnreliableWarning):
        rows = net.filter("x", pd.DataFrame({"y": [READING] * STEPS}), stderr=True, seed=0)
    assert set(rows["reliable"]) == {is_reliable}
