"""Sums in plain numbers, against the engine in logs and against the whole product."""

import math

import numpy as np
import pytest
from scipy.special import logsumexp

from cslw_fast.compiler.graph import NONE
from cslw_fast.elimination import layout as layouts
from cslw_fast.elimination.factors import Factor, Factors
from cslw_fast.elimination.ordering import KEPT
from cslw_fast.elimination.products import ScaledPasses
from cslw_fast.elimination.sums import Summation
from cslw_fast.elimination.tables import AXIS, TABLE

# Rows of every kind: shorter and longer than a vector, of several axes, and an axis too long for any.
SIZES = [2, 3, 2, 4, 2, 3, 2, 2], [5, 1, 67, 2, 9], [2, 2100, 3], [40, 3, 60, 2]


class Graph:
    """Tables over variables of these sizes, and the log of their product."""

    def __init__(self, sizes, tables):
        self.sizes, nothing = (
            np.array(sizes),
            Factors(None, np.empty(0, TABLE), np.empty(0, AXIS), np.empty(0)),
        )
        self.factors, self.logs = nothing.including(self.sizes, tables), np.zeros(sizes)
        for scope, values in tables:
            shape = [size if variable in scope else 1 for variable, size in enumerate(sizes)]
            with np.errstate(divide="ignore"):
                self.logs += np.log(values).transpose(np.argsort(scope)).reshape(shape)
        self.variables = [variable for variable, size in enumerate(sizes) if size > 1]
        self.log_total = logsumexp(self.logs)

    def layout(self, order, kept=()):
        phases = np.zeros(len(self.sizes), np.int64)
        phases[list(kept)] = KEPT
        return layouts.lay_out(self.factors, np.array(order), phases, np.inf)

    def log_posterior(self, *variables):
        others = tuple(axis for axis in range(len(self.sizes)) if axis not in variables)
        table = logsumexp(self.logs, others) - self.log_total
        return table.transpose(np.argsort(np.argsort(variables))).ravel()

    def is_plain(self, order):
        return not math.isnan(
            ScaledPasses(self.layout(order), np.full(len(self.sizes), NONE)).forward(self.factors.values)
        )


def random_graph(rng, sizes, digits):
    """The cells of a table lie within so many digits of each other, or are 0. One joint state is possible."""
    scopes = [rng.permutation(len(sizes))[: rng.integers(1, 4)].tolist() for _ in sizes]
    possible, tables = rng.integers(sizes), []
    for scope in [*scopes, *([variable] for variable in range(len(sizes)))]:
        shape, unit = [sizes[variable] for variable in scope], 10 ** rng.uniform(0, 250)
        values = unit * 10 ** rng.uniform(-digits, 0, shape) * (rng.random(shape) > 0.2)
        values[tuple(possible[scope])] = unit * 10 ** rng.uniform(-digits, 0)
        tables.append(Factor(scope, values))
    return Graph(sizes, tables)


def precisely(values):
    return pytest.approx(values, rel=1e-9, abs=0)


def check(graph, order, targets):
    """Nine digits, however small a share is. Only a term below the least normal float may be lost."""
    marginals = Summation(graph.layout(order), targets).marginals(graph.factors)
    joint = Summation(graph.layout(order, order[-2:])).joint(graph.factors)
    for found, logs in [
        (marginals, np.concatenate([graph.log_posterior(target) for target in targets])),
        (joint, graph.log_posterior(*order[-2:])),
    ]:
        assert found.log_total == pytest.approx(graph.log_total, abs=1e-9, rel=0)
        np.testing.assert_allclose(found.shares, np.exp(logs), rtol=1e-9, atol=graph.logs.size * 2.0**-1021)
        assert not found.shares[logs == -np.inf].any()


@pytest.mark.parametrize("sizes", SIZES, ids=str)
@pytest.mark.parametrize(("digits", "way"), [(3, "plain"), (20, "plain"), (100, "logs"), (300, "logs")])
def test_totals_marginals_and_joints_keep_their_digits(sizes, digits, way):
    ways = set()
    for seed in range(8):
        rng = np.random.default_rng(seed)
        graph = random_graph(rng, sizes, digits)
        order, targets = (rng.permutation(graph.variables).tolist() for _ in range(2))
        check(graph, order, targets[: rng.integers(1, len(targets) + 1)])
        ways.add("plain" if graph.is_plain(order) else "logs")
    assert way in ways


@pytest.mark.parametrize("sizes", SIZES, ids=str)
def test_plain_numbers_agree_with_logs(sizes, monkeypatch):
    graph = random_graph(np.random.default_rng(0), sizes, 10)
    assert graph.is_plain(graph.variables)
    summation = Summation(graph.layout(graph.variables), graph.variables)
    plain = summation.marginals(graph.factors)
    monkeypatch.setattr(ScaledPasses, "forward", lambda *_: math.nan)
    in_logs = summation.marginals(graph.factors)
    assert plain.log_total == precisely(in_logs.log_total)
    assert plain.shares == precisely(in_logs.shares)


@pytest.mark.parametrize("digits", [3, 300])
def test_a_pass_may_be_cut_into_stretches(digits, monkeypatch):
    monkeypatch.setattr(layouts, "_WORK_AT_A_TIME", 1)
    graph = random_graph(np.random.default_rng(0), SIZES[0], digits)
    assert len(graph.layout(graph.variables).stretches()) > len(graph.variables)
    check(graph, graph.variables, graph.variables)


def opposed(small):
    """Two equal variables, each with two tables that favour opposite states."""
    tables = [Factor([0], np.array([1, small]))] * 2 + [Factor([1], np.array([small, 1]))] * 2
    return Graph([2, 2], [*tables, Factor([0, 1], np.diag([0.25, 0.75]))])


@pytest.mark.parametrize(
    ("small", "is_plain"), [(1e-70, True), (1e-155, False), (1e-170, False), (5e-324, False)]
)
def test_a_state_that_underflows_on_the_way_is_not_lost(small, is_plain):
    graph = opposed(small)
    assert graph.is_plain([0, 1]) == is_plain
    found = Summation(graph.layout([0, 1]), [0, 1]).marginals(graph.factors)
    assert found.shares == precisely([0.25, 0.75] * 2)
    assert found.log_total == precisely(2 * math.log(small))


def test_a_marginal_near_the_smallest_float_needs_no_logs():
    graph = Graph([2, 2], [Factor([0], np.array([1, 1e-299])), Factor([0, 1], np.eye(2))])
    assert graph.is_plain([0, 1])
    check(graph, [0, 1], [0, 1])


def test_a_negative_zero_is_a_zero():
    graph = Graph([3, 2], [Factor([0], np.array([-0.0, 1, 2])), Factor([0, 1], np.ones((3, 2)))])
    assert graph.is_plain([0, 1])
    check(graph, [0, 1], [0, 1])


@pytest.mark.parametrize("small", [0.5, 1e-200])
def test_a_total_of_zero(small):
    tables = [Factor([0], np.array([1, small]))] * 2 + [Factor([1], row) for row in np.eye(2)]
    graph = Graph([2, 2], tables)
    assert Summation(graph.layout([0, 1]), [0]).marginals(graph.factors).log_total == -math.inf
    assert Summation(graph.layout([0, 1], [1])).joint(graph.factors).log_total == -math.inf


def test_a_summation_keeps_nothing_of_its_last_factors():
    usual, layout = opposed(0.1), opposed(0.1).layout([0, 1])
    summation = Summation(layout, [0, 1])
    first = summation.marginals(usual.factors)
    for other in opposed(1e-200), opposed(0.0), opposed(0.3):
        summation.marginals(other.factors)
        again = summation.marginals(usual.factors)
        assert (again.log_total, again.shares.tolist()) == (first.log_total, first.shares.tolist())
