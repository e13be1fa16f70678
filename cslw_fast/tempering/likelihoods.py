"""What the evidence adds to the log density.

No power makes a weight of 0 any milder, so lanes could never creep up on a far range. A state that the
evidence rules out gets a *penalty* instead, which grows with its distance from one that is allowed. That is
so steep that it is a weight of 0 to any float at the full power, and that it comes in before all else.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce

import numpy as np

from cslw_fast.compiler import families
from cslw_fast.model.laws import ROUNDING
from cslw_fast.runtime.elementary import HALF_LOG_TAU
from cslw_fast.tempering import circuit
from cslw_fast.tempering.circuit import (
    Node,
    Value,
    above,
    linear,
    log,
    log1p,
    maximum,
    minimum,
    operands_first,
    total,
)
from cslw_fast.tempering.logs import (
    log_beta,
    log_binomial,
    log_gamma,
    log_poisson,
    log_student,
    log_truncated,
    times,
)
from cslw_fast.tempering.parameters import CheckedLaw, whole

_STEEP = 1e100
_LOWEST = -sys.float_info.max
_DEEPEST = 200  # of the tests within tests that a distance follows, each of which takes a few calls
_LEAST_PENALTY = 1e60  # at a distance of 0, where a strict inequality still fails


def penalty(distance: Value) -> Value:
    return -_STEEP * log1p(abs(distance)) - _LEAST_PENALTY


def softened(log_weight: Value) -> Value:
    """With a penalty wherever the tests of a tree lead to a weight of 0."""

    def branches(node: Node) -> Sequence[Value]:
        return node.operands[1:] if node.operation == circuit.ABOVE else ()

    if not any(-math.inf in branches(node) for node in operands_first([log_weight], branches)):
        return log_weight
    distance = _Distances().to_pass(log_weight, _LOWEST, True, _DEEPEST)
    return above(log_weight, _LOWEST, log_weight, -_STEEP * distance - _LEAST_PENALTY)


class _Distances:
    """How far a lane is from passing a test. Through a tree, that is the sum over the tests of its easiest
    path, so a gate that needs twenty causes comes nearer with each."""

    def __init__(self) -> None:
        self._known: dict[tuple[Node, float, bool], Value] = {}

    def to_pass(self, value: Value, cut: float, is_above: bool, depth: int) -> Value:
        if not isinstance(value, Node):
            return 0.0 if (value > cut) == is_above else math.inf
        if (key := (value, cut, is_above)) not in self._known:
            if value.operation == circuit.ABOVE and depth:
                self._known[key] = self._by_the_easier_branch(value, cut, is_above, depth - 1)
            else:
                away = 0.0 if cut == _LOWEST else log1p(abs(value - cut))
                self._known[key] = above(value, cut, 0.0, away) if is_above else above(value, cut, away, 0.0)
        return self._known[key]

    def _by_the_easier_branch(self, choice: Node, cut: float, is_above: bool, depth: int) -> Value:
        test, high, low = choice.operands
        ways = [
            self.to_pass(test, choice.numbers[0], is_high, depth) + rest
            for is_high, own in ((True, high), (False, low))
            if (rest := self.to_pass(own, cut, is_above, depth)) != math.inf
        ]
        return reduce(minimum, ways) if ways else math.inf


def is_allowed(log_weight: float) -> bool:
    """Is it above every penalty?"""
    return log_weight > -_LEAST_PENALTY / 2


def never_zero(log_weight: Value) -> Value:
    return maximum(log_weight, penalty(1.0))


def log_likelihood(law: CheckedLaw) -> Value:
    """Of an observed law that is not discrete."""
    *parameters, point, log_factor = law.parameters
    outside, found = _outside_and_log_density(law.family, point, *parameters)
    return above(outside, 0.0, penalty(outside), found) + log_factor


def _outside_and_log_density(
    family: int, point: Value, first: Value, second: Value, *rest: Value
) -> tuple[Value, Value]:
    """The first is above 0 outside the support, by about the distance."""
    if family == families.VAL:
        return abs(point - first), 0.0 * first
    if family == families.GAUSSIAN:
        return 0.0, _log_normals([point - first], 1, second)
    if family == families.LOGNORMAL:
        return math.ulp(0.0) - point, _log_normals([log(point) - first], 1, second) - log(point)
    if family == families.UNIFORM:
        return maximum(first - point, point - second), -log(second - first)
    if family == families.TRUNCATED:
        return maximum(rest[0] - point, point - rest[1]), log_truncated(point, first, second, *rest)
    if family == families.STUDENT:
        return 0.0, log_student((point - first) / second, *rest) - log(second)
    if family in (families.GAMMA, families.EXPONENTIAL):
        log_ratio = log(point) - log(second)
        return -point, times(first - 1.0, log_ratio) - point / second - log_gamma(first) - log(second)
    if family == families.BETA:
        found = times(first - 1.0, log(point)) + times(second - 1.0, log1p(-point)) - log_beta(first, second)
        return maximum(-point, point - 1.0), found
    count = whole(point)
    outside = maximum(abs(point - count) - ROUNDING, -count)
    if family == families.POISSON:
        return outside, log_poisson(count, first)
    assert family == families.BINOMIAL
    return maximum(outside, count - first), log_binomial(count, first, second)


def _log_normals(residuals: Iterable[Value], count: int, deviation: Value) -> Value:
    """Of this many observations, whose residuals have the same sum of squares as these."""
    scores = [residual / deviation for residual in residuals]
    return -0.5 * total(score * score for score in scores) - count * (log(deviation) + HALF_LOG_TAU)


class Regressions:
    """Collects Gaussian observations. Any number of residuals that are linear in the same k values, and share
    a deviation, have the same sum of squares as k + 1 others, which a QR factorisation finds. So a move in
    a linear regression takes no longer for more rows."""

    def __init__(self) -> None:
        self._rows: dict[tuple[Value, frozenset[Node]], list[dict[Node | None, float]]] = {}

    def add(self, law: CheckedLaw) -> None:
        mean, deviation, point, _ = law.parameters
        row = _coefficients(linear(0.0, [(1.0, point), (-1.0, mean)]))
        self._rows.setdefault((deviation, frozenset(filter(None, row))), []).append(row)

    def terms(self) -> Iterator[Value]:
        for (deviation, _), rows in self._rows.items():
            nodes = list(filter(None, rows[0]))
            matrix = np.array([[row[key] for key in (*nodes, None)] for row in rows])
            if len(rows) > len(nodes) + 1 and np.isfinite(matrix).all():
                matrix = np.asarray(np.linalg.qr(matrix, "r"))
            residuals = (
                linear(constant, [pair for pair in zip(factors, nodes, strict=True) if pair[0]])
                for *factors, constant in matrix.tolist()
            )
            yield _log_normals(residuals, len(rows), deviation)


def _coefficients(value: Value) -> dict[Node | None, float]:
    """Of a sum, whose constant is under None. Sums within it are written out, to the depth of a linear
    predictor with a name of its own. Those of a recursion go deeper, and would take quadratic time."""
    found: dict[Node | None, float] = {None: 0.0}
    pending = [(1.0, value, 3)]
    while pending:
        factor, term, depth = pending.pop()
        if not isinstance(term, Node):
            found[None] += factor * term
        elif term.operation == circuit.LINEAR and depth:
            found[None] += factor * term.numbers[0]
            pairs = zip(term.numbers[1:], term.operands, strict=True)
            pending += [(factor * own, operand, depth - 1) for own, operand in pairs]
        else:
            found[term] = found.get(term, 0.0) + factor
    return found
