"""Where a continuous variable, or arithmetic on several, has *masses*: single values with a probability.

Constants and counts have them, and so do functions with a flat stretch, such as max(x, 0). This decides two
things. An observed value weighs by its mass if it has one, and by its density only if not. And a parameter
that comes out as exactly 0 or infinite, though it has no mass there, got there by rounding.

The analysis reads the rules alone. It takes operands to be independent, so it may list a value that never
occurs.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple

from cslw_fast.model.densities import Density, Observed
from cslw_fast.model.expressions import FUNCTIONS, Expression, Operation, affine, apply, names_in, value_of
from cslw_fast.model.laws import COUNTS, Law, as_law, may_give, simplest, support
from cslw_fast.model.variables import Continuous, Variable

_MAX_LISTED = 64  # sums of many variables would have exponentially many points
_KEEP_WHOLE = ("+", "-", "*", "neg", "abs", "min", "max")
_ANY_SIGN, _NOT_NEGATIVE, _POSITIVE = range(3)


class Spread(NamedTuple):
    """How a quantity is spread over the line."""

    points: frozenset[float] = frozenset()  # that may have a mass
    has_more: bool = False  # may other points have one too, as a count's do?
    are_whole: bool = True  # are all of those, listed or not, whole numbers?
    has_density: bool = False
    sign: int = _ANY_SIGN

    @property
    def has_masses(self) -> bool:
        return self.has_more or bool(self.points)

    def may_be(self, value: float) -> bool:
        """May this value have a mass?"""
        is_allowed = _sign(value) >= self.sign and (value % 1 == 0 or not self.are_whole)
        return value in self.points or (self.has_more and is_allowed)


class RuleWeights(NamedTuple):
    """The logs of what each of a variable's rules gives one value. For a law, 0 stands for any weight that
    is positive, since the lanes will take the weight itself."""

    masses: list[float]
    densities: list[float]
    is_computable: bool  # false if a rule is a function of reals, whose density nothing here can find

    @property
    def has_mass(self) -> bool:
        return max(self.masses) > -math.inf

    @property
    def is_tie(self) -> bool:
        """Could the value be explained both ways?"""
        return self.has_mass and max(self.densities) > -math.inf

    @property
    def densities_used(self) -> list[float]:
        """By each rule to give the value: 0 or 1, or inf if it cannot give it."""
        return [
            0 if mass > -math.inf else 1 if density > -math.inf else math.inf
            for mass, density in zip(self.masses, self.densities, strict=True)
        ]

    @property
    def either(self) -> list[float]:
        """The mass of each rule that has one, and the density of the others."""
        return [
            mass if mass > -math.inf else density
            for mass, density in zip(self.masses, self.densities, strict=True)
        ]


class Masses:
    def __init__(self, variables: Mapping[str, Variable]) -> None:
        self._variables, self._spreads = variables, dict[Expression, Spread]()

    def of(self, expression: Expression) -> Spread:
        if isinstance(expression, str):
            return self._of_variable(expression)
        if not isinstance(expression, Operation):
            return _at([expression])
        if expression not in self._spreads:  # the laws of a guided variable repeat their parts many times
            self._spreads[expression] = self._worked_out(expression)
        return self._spreads[expression]

    def _worked_out(self, expression: Operation) -> Spread:
        operator, operands = expression
        if operator in ("+", "-") and (shared := _shared_names(operands)):
            return self._of_terms_that_may_cancel(expression, shared)
        spread = _of_operation(operator, [self.of(operand) for operand in operands])
        if operator == "/" and _shared_names(operands):  # x / abs(x) is flat
            return _either(spread, _at([1.0] if spread.sign else [-1.0, 1.0]))
        return spread

    def may_have_mass(self, variable: Continuous, value: float) -> list[bool]:
        """For each of the variable's rules."""
        return [
            may_give(rule, value)
            if isinstance(rule, Law) and rule.family in COUNTS
            else self._of_rule(rule).may_be(value)
            for rule in variable.densities
        ]

    def weights(self, variable: Continuous, value: float) -> RuleWeights:
        spreads = list(map(self._of_rule, variable.densities))
        flags = self.may_have_mass(variable, value)
        # Where reals and counts are mixed in one function, nearly every value has only a density.
        has_mass = any(
            flag and (value in spread.points or not spread.has_density)
            for flag, spread in zip(flags, spreads, strict=True)
        )
        return RuleWeights(
            masses=[
                (rule.log_weight if isinstance(rule, Observed) else 0.0) if flag and has_mass else -math.inf
                for rule, flag in zip(variable.densities, flags, strict=True)
            ],
            densities=[
                _log_density(rule, value) if spread.has_density else -math.inf
                for rule, spread in zip(variable.densities, spreads, strict=True)
            ],
            is_computable=not any(
                law.family == "val" and self._of_rule(law).has_density for law in variable.laws
            ),
        )

    def is_only_rounded_to_zero(self, expression: Expression) -> bool:
        """If the expression comes out as 0, is its true value merely small?"""
        if isinstance(expression, float):
            return expression != 0
        spread = self.of(expression)
        return spread.sign == _POSITIVE or not spread.may_be(0.0)

    def is_only_rounded_to_infinity(self, expression: Expression) -> bool:
        """If the expression comes out as infinite, is its true value merely beyond the floats?"""
        return _keeps_overflow(expression) and not self._has_mass_at_a_pole(expression)

    def _has_mass_at_a_pole(self, expression: Expression) -> bool:
        match expression:
            case Operation("**", (base, float(exponent))) if exponent >= 0:
                return self._has_mass_at_a_pole(base)
            case Operation("/", (_, zero)) | Operation("log" | "**", (zero, *_)) if (
                not self.is_only_rounded_to_zero(zero)
            ):
                return True
            case Operation(_, operands):
                return any(map(self._has_mass_at_a_pole, operands))
        return isinstance(expression, float) and not math.isfinite(expression)

    def _of_variable(self, name: str) -> Spread:
        """Without recursion, as a chain of functions may be long."""
        pending = [name]
        while name not in self._spreads:
            variable = self._variables[pending[-1]]
            assert isinstance(variable, Continuous)
            read = (parent for law in variable.laws if law.family == "val" for parent in law.reads)
            if missing := [parent for parent in read if parent not in self._spreads]:
                pending += missing
            else:
                self._spreads[pending.pop()] = reduce(_either, map(self._of_rule, variable.densities))
        return self._spreads[name]

    def _of_rule(self, rule: Density | Law) -> Spread:
        if isinstance(rule, Observed):
            return _at([rule.value]) if rule.is_mass else Spread(has_density=True)
        law = as_law(rule)
        if law.family == "val":
            return self.of(law.parameters[0])
        if law.family in COUNTS:
            return Spread(has_more=True, sign=_NOT_NEGATIVE)
        return Spread(has_density=True, sign=_POSITIVE if support(law)[0] >= 0 else _ANY_SIGN)

    def _of_terms_that_may_cancel(self, total: Operation, shared: Sequence[str]) -> Spread:
        """(x + w) - x is w, but abs(x) - x has a mass at 0."""
        spread = _of_operation(total.operator, [self.of(operand) for operand in total.operands])
        if spread.sign != _ANY_SIGN:
            return spread
        terms = affine(total, shared)
        if terms and all(isinstance(slope, float) for slope in terms.slopes.values()):
            left = [apply("*", slope, name) for name, slope in terms.slopes.items() if slope]
            return _of_operation("+", [self.of(term) for term in (terms.offset, *left)])
        return _either(spread, Spread(frozenset([0.0]), has_more=True, are_whole=False))


def _log_density(rule: Density | Law, value: float) -> float:
    if not isinstance(rule, Law):
        return rule.log_density(value)
    closed = simplest(rule)
    is_possible = may_give(rule, value) if isinstance(closed, Law) else closed.log_density(value) > -math.inf
    return 0.0 if is_possible else -math.inf


def _at(constants: Iterable[Expression]) -> Spread:
    """Masses at these values and nowhere else."""
    finite = frozenset(each for each in map(value_of, constants) if each is not None and math.isfinite(each))
    is_short = len(finite) <= _MAX_LISTED
    return Spread(
        points=finite if is_short else frozenset(),
        has_more=not is_short,
        are_whole=all(value % 1 == 0 for value in finite),
        sign=min(map(_sign, finite), default=_POSITIVE),
    )


def _either(one: Spread, other: Spread) -> Spread:
    return Spread(
        points=one.points | other.points,
        has_more=one.has_more or other.has_more,
        are_whole=one.are_whole and other.are_whole,
        has_density=one.has_density or other.has_density,
        sign=min(one.sign, other.sign),
    )


def _sign(value: float) -> int:
    return _POSITIVE if value > 0 else _NOT_NEGATIVE if value == 0 else _ANY_SIGN


def _sign_of_pair(operator: str, left: int, right: int) -> int:
    if operator == "max" or (operator == "+" and _ANY_SIGN not in (left, right)):
        return max(left, right)
    return _ANY_SIGN if operator == "-" else left if operator == "**" else min(left, right)


def _of_operation(operator: str, operands: Sequence[Spread]) -> Spread:
    if operator not in FUNCTIONS:
        return reduce(partial(_of_pair, operator), operands)
    (operand,) = operands
    sign = {
        "exp": _POSITIVE,
        "logistic": _POSITIVE,
        "sqrt": operand.sign,
        "abs": max(operand.sign, _NOT_NEGATIVE),
    }
    rest = operand._replace(points=frozenset(), are_whole=operator in _KEEP_WHOLE and operand.are_whole)
    listed = _at(apply(operator, point) for point in operand.points)
    return _either(listed, rest)._replace(sign=sign.get(operator, _ANY_SIGN))


def _of_pair(operator: str, left: Spread, right: Spread) -> Spread:
    sign = _sign_of_pair(operator, left.sign, right.sign)
    if operator in ("min", "max"):
        return _either(left, right)._replace(sign=sign)
    listed = [apply(operator, one, other) for one in left.points for other in right.points]
    rest = Spread(
        has_more=left.has_masses and right.has_masses and (left.has_more or right.has_more),
        are_whole=operator in _KEEP_WHOLE and left.are_whole and right.are_whole,
        has_density=left.has_density or right.has_density,
    )
    return _either(_at([*listed, *_settled_by_one_side(operator, left, right)]), rest)._replace(sign=sign)


def _settled_by_one_side(operator: str, left: Spread, right: Spread) -> list[float]:
    """The results that one operand can force, whatever the other is."""
    is_left_zero, is_right_zero = left.may_be(0.0), right.may_be(0.0)
    if operator == "*":
        return [0.0] * (is_left_zero or is_right_zero)
    if operator == "/":
        return [0.0] * is_left_zero
    if operator == "**":
        return [0.0] * is_left_zero + [1.0] * (is_right_zero or left.may_be(1.0))
    return []


def _shared_names(operands: Iterable[Expression]) -> list[str]:
    readers = Counter(name for operand in operands for name in dict.fromkeys(names_in(operand)))
    return [name for name, count in readers.items() if count > 1]


def _keeps_overflow(expression: Expression) -> bool:
    """The log of a number beyond the floats is an ordinary one, of which an infinity says nothing."""
    if not isinstance(expression, Operation) or expression.operator in ("exp", "logistic"):
        return True
    return expression.operator != "log" and all(map(_keeps_overflow, expression.operands))
