"""A law's parameters as values of a circuit, checked as `kernels.families.check_domain` checks them.

A parameter that only rounding took out of its domain is put back. Any other that is outside becomes NaN.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler import families
from cslw_fast.compiler.families import kernel_law, only_rounding
from cslw_fast.compiler.instructions import in_better_form, is_sum, terms_of
from cslw_fast.kernels.families import HUGE, TINY
from cslw_fast.model.expressions import Expression, Operation
from cslw_fast.model.laws import MAX_COUNT, ROUNDING, SUM_TOLERANCE, Law
from cslw_fast.model.masses import Masses
from cslw_fast.tempering import circuit
from cslw_fast.tempering.circuit import (
    Node,
    Value,
    above,
    apply,
    in_every_lane,
    linear,
    log_logistic,
    maximum,
    minimum,
    total,
)

_LARGEST, _JUST_BELOW_ZERO = sys.float_info.max, -math.ulp(0.0)
_OPERATIONS = {
    "*": circuit.MULTIPLY,
    "/": circuit.DIVIDE,
    "**": circuit.POWER,
    "min": circuit.MINIMUM,
    "max": circuit.MAXIMUM,
    "exp": circuit.EXP,
    "log": circuit.LOG,
    "sqrt": circuit.SQRT,
    "abs": circuit.ABS,
}


class CheckedLaw(NamedTuple):
    """As a `KernelLaw`."""

    family: int
    parameters: list[Value]
    is_faulty: Value  # 1 or 0


class LawParameters:
    """`values` has those of the real variables, by name, and may grow."""

    def __init__(self, values: Mapping[str, Value], masses: Masses) -> None:
        self._values, self._masses = values, masses
        self._laws: dict[tuple[Law, float | None], CheckedLaw] = {}
        self._translated: dict[Operation, Value] = {}
        self._positives: dict[tuple[Value, bool], Value] = {}

    def of(self, law: Law, observed: float | None = None) -> CheckedLaw:
        if (law, observed) not in self._laws:
            form = kernel_law(law, observed)
            values = [self.value_of(parameter) for parameter in form.parameters]
            if law.only_watches:
                return CheckedLaw(form.family, values, 0.0)
            checked = self._checked(form.family, values, *only_rounding(form, self._masses))
            is_faulty: Value = 0.0
            for own in checked:
                is_faulty = above(abs(own), -1.0, is_faulty, 1.0)
            if form.family in (families.VAL, families.GAUSSIAN) and _is_linear(values[0]):
                checked[0] = values[0]  # so that `likelihoods.Regressions` can see that it is
            self._laws[law, observed] = CheckedLaw(form.family, checked, is_faulty)
        return self._laws[law, observed]

    def _checked(
        self, family: int, values: list[Value], rounds_first: bool, rounds_second: bool
    ) -> list[Value]:
        if family == families.DISCRETE:
            return _normalised(values)
        first, second, *rest = values
        if family == families.BINOMIAL:
            return [_trials(first), _chance(second), *rest]
        is_shape = family in (families.GAMMA, families.BETA)
        first = self._positive(first, rounds_first) if is_shape else _finite(first, rounds_first)
        if family == families.POISSON:
            first = above(first, _JUST_BELOW_ZERO, first, math.nan)
        elif family == families.UNIFORM:
            second = _finite(second, rounds_second)
            second = above(second - first, _JUST_BELOW_ZERO if rounds_second else 0.0, second, math.nan)
        elif family != families.VAL:
            second = self._positive(second, rounds_second)
        if family == families.TRUNCATED:
            second = above(rest[1] - rest[0], 0.0, second, math.nan)
        elif family == families.STUDENT:
            rest[0] = self._positive(rest[0], rounds=False)
        return [first, second, *rest]

    def value_of(self, expression: Expression) -> Value:
        """Its arithmetic is in the same order as in `compiler.instructions`, and so is rounded alike."""
        if not isinstance(expression, Operation):
            return self._values[expression] if isinstance(expression, str) else np.float64(expression)
        if expression not in self._translated:
            self._translated[expression] = self._operation(expression)
        return self._translated[expression]

    def _operation(self, operation: Operation) -> Value:
        if is_sum(operation):
            terms = [
                (factor, self.value_of(1.0 if term is None else term)) for factor, term in terms_of(operation)
            ]
            # Constants among these must not be added first.
            later = [(factor, in_every_lane(term)) for factor, term in terms[2:]]
            return linear(0.0, [*terms[:2], *later])
        name, operands = in_better_form(operation)
        first, *rest = map(self.value_of, operands)
        if name == "log_logistic":
            return log_logistic(first)
        if name == "**" and rest == [2.0]:
            return first * first
        if not rest:
            return apply(_OPERATIONS[name], first)
        return reduce(lambda one, other: apply(_OPERATIONS[name], one, other), rest, first)

    def _positive(self, value: Value, rounds: bool) -> Value:
        """It is kept, so that observations with the same deviation can be seen to have it."""
        if (value, rounds) not in self._positives:
            inside = minimum(maximum(value, TINY), HUGE) if rounds else _finite(value, rounds)
            self._positives[value, rounds] = above(
                value, _JUST_BELOW_ZERO if rounds else 0.0, inside, math.nan
            )
        return self._positives[value, rounds]


def _is_linear(value: Value) -> bool:
    return isinstance(value, Node) and value.operation in (circuit.VARIABLE, circuit.LINEAR)


def _finite(value: Value, rounds: bool) -> Value:
    return minimum(maximum(value, -HUGE), HUGE) if rounds else above(abs(value), _LARGEST, math.nan, value)


def whole(value: Value) -> Value:
    return apply(circuit.FLOOR, value + 0.5)


def _trials(value: Value) -> Value:
    is_outside = maximum(abs(value - whole(value)) - ROUNDING, maximum(-whole(value), value - MAX_COUNT))
    return above(is_outside, 0.0, math.nan, whole(value))


def _chance(value: Value) -> Value:
    return above(abs(value - 0.5), 0.5 + ROUNDING, math.nan, minimum(maximum(value, 0.0), 1.0))


def _normalised(chances: Sequence[Value]) -> list[Value]:
    chances = [above(chance, -ROUNDING, maximum(chance, 0.0), math.nan) for chance in chances]
    summed = total(chances)
    summed = above(abs(summed - 1.0), SUM_TOLERANCE, math.nan, summed)
    return [chance / summed for chance in chances]
