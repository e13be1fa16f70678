"""Orders, layouts and bounds."""

import math

import numpy as np
import pytest
from hypothesis import assume, given, settings

import cslw_fast as cf
from cslw_fast.elimination.exact import whole
from cslw_fast.elimination.factors import Factor, Factors
from cslw_fast.elimination.ordering import min_fill
from cslw_fast.elimination.tables import AXIS, TABLE
from cslw_fast.query.question import Given
from cslw_fast.runtime import elementary
from cslw_fast.runtime.jit import kernel
from tests.networks import case, example, small_questions
from tests.oracles import enumeration


def elimination_of(net, evidence):
    return whole(net._engine.question(Given(evidence)).problem([], all_evidence=True), 2**20)


def order_of(scopes, variables, attempts):
    sizes, nothing = np.full(variables, 2), Factors(None, np.empty(0, TABLE), np.empty(0, AXIS), np.empty(0))
    factors = nothing.including(sizes, [Factor(scope, np.ones([2] * len(scope))) for scope in scopes])
    return min_fill(factors, np.zeros(variables, np.int64), attempts)


@pytest.mark.parametrize("attempt", range(4))
def test_min_fill_finds_the_width_of_a_ring_with_spokes(attempt):
    scopes = [(i, (i + 1) % 30) for i in range(30)] + [(i, 30 + i) for i in range(30)]
    ordering = order_of(scopes, 60, range(attempt, attempt + 1))
    assert sorted(ordering.variables) == list(range(60))
    assert ordering.cells == 30 * 4 + 28 * 8 + 4 + 2


@pytest.mark.parametrize("seed", range(5))
def test_each_step_takes_a_variable_of_least_fill(seed):
    rng = np.random.default_rng(seed)
    scopes = [rng.permutation(40)[: rng.integers(1, 4)].tolist() for _ in range(50)] + [
        [v] for v in range(40)
    ]
    around = {v: {other for scope in scopes if v in scope for other in scope} for v in range(40)}
    for variable in order_of(scopes, 40, range(1)).variables.tolist():
        fills = {v: sum(len(near - around[other]) for other in near) for v, near in around.items()}
        assert fills[variable] == min(fills.values())
        for other in (near := around.pop(variable)) - {variable}:
            around[other] = (around[other] | near) - {variable}


def test_a_hub_costs_no_more_than_its_edges():
    ordering = order_of([(0, leaf) for leaf in range(1, 20_000)], 20_000, range(1))
    assert ordering.cells == 4 * 19_999 + 2
    assert ordering.work < 10**6


@settings(max_examples=80)
@given(small_questions())
def test_split_buckets_bound_the_total(question):
    model, _, evidence = question
    total = enumeration.evidence_probability(model, evidence)
    assume(total > 0)
    elimination = elimination_of(cf.Network(model), evidence)
    for rounds in 0, 1, 5:
        assert elimination.log_bound(elimination.layout(1), rounds) >= math.log(total) - 1e-9


@pytest.mark.parametrize("cells", [2**17, 2**20])
def test_buckets_keep_to_their_budget_and_rounds_tighten_them(cells):
    query = case("link-leaves")
    elimination = elimination_of(example("link"), query["evidence"])
    layout = elimination.layout(cells)
    assert layout.splits
    assert cells / 16 < layout.cells <= cells
    assert (
        query["log10_evidence"] * math.log(10)
        < elimination.log_bound(layout, 3)
        < elimination.log_bound(layout, 0)
    )


@kernel
def exp_and_log(numbers, exps, logs):
    for index in range(len(numbers)):
        exps[index], logs[index] = elementary.exp(numbers[index]), elementary.log(abs(numbers[index]))


def test_exp_and_log_are_good_to_a_few_units_in_the_last_place():
    rng = np.random.default_rng(0)
    numbers = np.concatenate(
        [rng.uniform(-700, 700, 10**5), 10 ** rng.uniform(-300, 2, 10**5), 1 + rng.normal(0, 1e-6, 100)]
    )
    exps, logs = np.empty((2, len(numbers)))
    exp_and_log(numbers, exps, logs)
    np.testing.assert_array_max_ulp(exps, np.exp(numbers), 4)
    np.testing.assert_array_max_ulp(logs, np.log(abs(numbers)), 4)
    exp_and_log(np.array([-np.inf, -1e9, 0.0, 1.0]), exps, logs)
    assert (exps[0], exps[2], logs[2], logs[3]) == (0, 1, -np.inf, 0)
    assert 0 < exps[1] < 1e-300
