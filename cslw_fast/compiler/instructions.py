"""Expressions as flat instructions, each of which works on whole *rows*: a real number for every lane."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from cslw_fast.model.expressions import Expression, Operation, apply
from cslw_fast.runtime.jit import record

# target = number; target += number * operand; target = operand; target = f(target, operand) or f(target)
FILL, ADD_MULTIPLE, COPY, MULTIPLY, DIVIDE, POWER, MINIMUM, MAXIMUM, EXP, LOG, SQRT, ABS, LOG_LOGISTIC = (
    range(13)
)

INSTRUCTION = record("operation", "target", "operand", number=np.float64)

_BINARY = {"*": MULTIPLY, "/": DIVIDE, "**": POWER, "min": MINIMUM, "max": MAXIMUM}
_UNARY = {"exp": EXP, "log": LOG, "sqrt": SQRT, "abs": ABS, "log_logistic": LOG_LOGISTIC}


class Assembler:
    """`rows` has the row of each variable. Those from `first_spare` on are for intermediate results."""

    def __init__(self, rows: Mapping[str, int], first_spare: int) -> None:
        self.instructions: list[tuple[int, int, int, float]] = []
        self.end_row = first_spare
        self._rows, self._first_spare = rows, first_spare

    def compute(self, expression: Expression, target: int) -> None:
        self._compute(expression, target, self._first_spare)

    def _compute(self, expression: Expression, target: int, spare: int) -> None:
        if isinstance(expression, str):
            self._emit(COPY, target, self._rows[expression])
        elif not isinstance(expression, Operation):
            self._emit(FILL, target, number=expression)
        elif is_sum(expression):
            self._sum(expression, target, spare)
        else:
            name, (first, *rest) = in_better_form(expression)
            self._compute(first, target, spare)
            for operand in rest:
                self._emit(_BINARY[name], target, self._row_of(operand, spare))
            if name in _UNARY:
                self._emit(_UNARY[name], target)

    def _sum(self, expression: Expression, target: int, spare: int) -> None:
        """Most laws are linear, and then take one instruction for each parent."""
        terms = terms_of(expression)
        constant, rest = (terms[0][0], terms[1:]) if terms[0][1] is None else (0.0, terms)
        self._emit(FILL, target, number=constant)
        for factor, term in rest:
            self._emit(ADD_MULTIPLE, target, self._row_of(1.0 if term is None else term, spare), factor)

    def _row_of(self, expression: Expression, spare: int) -> int:
        if isinstance(expression, str):
            return self._rows[expression]
        self.end_row = max(self.end_row, spare + 1)
        self._compute(expression, spare, spare + 1)
        return spare

    def _emit(self, operation: int, target: int, operand: int = 0, number: float = 0.0) -> None:
        self.instructions.append((operation, target, operand, number))


def is_sum(operation: Operation) -> bool:
    """Or a multiple, which is a sum of one term."""
    return operation.operator in ("+", "-", "neg") or _multiple(operation)[1] is not operation


def terms_of(expression: Expression) -> list[tuple[float, Expression | None]]:
    """A sum's factors and terms, in the order of adding. None stands for 1."""
    if not isinstance(expression, Operation) or expression.operator not in ("+", "-", "neg"):
        return [_multiple(expression)]
    first, *rest = expression.operands
    if expression.operator == "neg":
        factor, term = _multiple(first)
        return [(-factor, term)]
    sign = -1.0 if expression.operator == "-" else 1.0
    return [*terms_of(first), *((sign * factor, term) for factor, term in map(_multiple, rest))]


def _multiple(expression: Expression) -> tuple[float, Expression | None]:
    match expression:
        case float(number):
            return number, None
        case Operation("*", (float(number), term)) | Operation("*", (term, float(number))):
            return number, term
    return 1.0, expression


def in_better_form(operation: Operation) -> Operation:
    """Simple powers are quicker as products and roots. A softmax would overflow, and the log of a logistic
    function underflow."""
    match operation:
        case Operation("log", (Operation("logistic", log_odds),)):
            return Operation("log_logistic", log_odds)
        case Operation("logistic", (power,)):
            return Operation("/", (1.0, apply("+", 1.0, apply("exp", apply("neg", power)))))
        case Operation("**", (str(base), 2.0 | 3.0 as exponent)):
            return Operation("*", (base,) * int(exponent))
        case Operation("**", (base, 0.5)):
            return Operation("sqrt", (base,))
        case Operation("/", (Operation("exp", (power,)) as own, Operation("+", terms))) if own in terms:
            return Operation("/", (1.0, Operation("+", tuple(_over_exp(term, power) for term in terms))))
    return operation


def _over_exp(term: Expression, power: Expression) -> Expression:
    match term:
        case Operation("exp", (other,)):
            return 1.0 if other == power else apply("exp", apply("-", other, power))
    return apply("*", term, apply("exp", apply("neg", power)))
