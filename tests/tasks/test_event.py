"""Rare events."""

import pytest
from scipy.stats import norm

import cslw_fast as cf
from tests.networks import case, example
from tools.rare_causes import trap

GATE = cf.loads("""
    a ~ bernoulli(1e-4). b ~ bernoulli(1e-4). t ~ gaussian(0, 1).
    top ~ bernoulli(1) := a=1, b=1. top ~ bernoulli(0) := a=1, b=0. top ~ bernoulli(0) := a=0.
""")


def assert_precise(estimate, right):
    assert estimate.certified
    assert 0 < estimate.stderr < 0.03 * right
    assert abs(estimate.value - right) < 5 * estimate.stderr


@pytest.mark.parametrize("budget", [{}, {"samples": 10_001}, {"tolerance": 0.01}, {"tolerance": 1e-11}])
@pytest.mark.parametrize(("evidence", "right"), [(None, 1e-8), ("t>1", 1e-8), ("a=1", 1e-4)])
def test_a_top_event_has_a_small_relative_error(budget, evidence, right):
    estimate = GATE.probability("top=1", evidence, seed=0, **budget)
    assert_precise(estimate, right)
    if "tolerance" in budget:
        assert (estimate.stopped, estimate.stderr < budget["tolerance"]) == ("tolerance", True)
    else:
        assert estimate.samples == budget.get("samples", 100_000)


def test_a_far_tail():
    assert_precise(GATE.probability("t>30", seed=0), norm.sf(30))


@pytest.mark.parametrize("budget", [{"samples": 100_001}, {"tolerance": 0.001}])
def test_with_evidence_on_a_repository_network(budget):
    event, evidence = "ANAPHYLAXIS=TRUE, PULMEMBOLUS=TRUE, BP=HIGH", case("alarm-paper")["evidence"]
    right = example("alarm").probability(event, evidence, method="exact").value
    assert right < 1e-4
    estimate = example("alarm").probability(event, evidence, seed=0, **budget)
    assert_precise(estimate, right)
    assert estimate.samples == budget.get("samples", estimate.samples)


@pytest.mark.parametrize("seed", range(40))
def test_the_rarest_state_of_random_networks(seed):
    found = trap(seed)
    right, name, state = min(
        (p, name, s) for name, row in found.posterior.items() for s, p in enumerate(row) if p
    )
    estimate = found.network.probability({name: state}, found.evidence, seed=0)
    assert abs(estimate.value - right) < 5 * estimate.stderr + 1e-6 * right < 0.5 * right


def test_an_impossible_event_is_zero():
    assert GATE.probability("top=1, a=0", seed=0).value == 0


def test_a_named_method_counts():
    estimate = GATE.probability("top=1", seed=0, method="cslw")
    assert (estimate.value, estimate.stderr) == (0, pytest.approx(3 / 100_000))
