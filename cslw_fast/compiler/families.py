"""The families of laws as the kernels know them: each a number, and parameters in the form that is quickest.

Every continuous family has a first and a second parameter, and some have more. An observed law has two
after its own: the point at which its density is taken, and the log of a factor on that.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from cslw_fast.model.expressions import Expression, Operation, apply
from cslw_fast.model.laws import COUNTS, FAMILIES, Law
from cslw_fast.model.masses import Masses

# Those between VAL and POISSON have densities.
VAL, GAUSSIAN, UNIFORM, EXPONENTIAL, GAMMA, BETA, LOGNORMAL, TRUNCATED, STUDENT = range(9)
POISSON, BINOMIAL, DISCRETE = range(9, 12)

_AS_WRITTEN = {
    "val": VAL,
    "uniform": UNIFORM,
    "gamma": GAMMA,
    "beta": BETA,
    "poisson": POISSON,
    "binomial": BINOMIAL,
}
_WITH_VARIANCE = {"gaussian": GAUSSIAN, "lognormal": LOGNORMAL, "truncated_gaussian": TRUNCATED}
_LEAST_LOG = -1e200  # stands for the log of 0 where a count, which may be 0, multiplies it


class KernelLaw(NamedTuple):
    family: int
    parameters: list[Expression]


def kernel_law(law: Law, observed: float | None) -> KernelLaw:
    """An observed law may have an offset and a slope after its own parameters. The value is then that affine
    function of the law's draw.

    If an observed law's chance is logistic, all that depends on it goes into the factor, whose log stays
    finite where the chance would round to 0 or 1.
    """
    log_odds = None if observed is None else law.log_odds
    if law.family == "discrete":
        if log_odds is None:
            return KernelLaw(DISCRETE, list(law.parameters))
        return KernelLaw(VAL, [0.0, 0.0, 0.0, _log_chance(log_odds if observed else apply("neg", log_odds))])
    own = len(FAMILIES[law.family].parameters)
    family, parameters = _continuous(law.family, law.parameters[:own])
    if observed is None:
        return KernelLaw(family, parameters)
    offset, slope = law.parameters[own:] or (0.0, 1.0)
    point = apply("/", apply("-", observed, offset), slope)
    if log_odds is not None:
        return KernelLaw(family, [parameters[0], 0.5, point, _log_over_fair(parameters[0], point, log_odds)])
    log_factor = 0.0 if law.family in COUNTS else apply("neg", apply("log", apply("abs", slope)))
    return KernelLaw(family, [*parameters, point, log_factor])


def only_rounding(law: KernelLaw, masses: Masses) -> tuple[bool, bool]:
    """If the first or the second parameter is infinite, or on the very edge of its domain, is that only by
    rounding? A parameter with a mass on the edge is truly there."""
    if law.family == DISCRETE:
        return False, False
    first, second = law.parameters[:2]
    gap = apply("-", second, first) if law.family == UNIFORM else second
    to_zero, to_infinity = masses.is_only_rounded_to_zero, masses.is_only_rounded_to_infinity
    return (
        to_infinity(first) and (law.family not in (GAMMA, BETA) or to_zero(first)),
        to_infinity(second) and to_zero(gap),
    )


def _continuous(family: str, parameters: Sequence[Expression]) -> KernelLaw:
    first, second, *rest = [*parameters, 0.0] if len(parameters) == 1 else parameters
    if family in _WITH_VARIANCE:
        return KernelLaw(_WITH_VARIANCE[family], [first, apply("sqrt", second), *rest])
    if family == "exponential":  # as a gamma's shape and scale
        return KernelLaw(EXPONENTIAL, [1.0, apply("/", 1.0, first)])
    if family == "cauchy":
        return _continuous("student_t", [1.0, first, second])
    if family == "student_t":  # the location, the scale, and half of the degrees
        return KernelLaw(STUDENT, [second, *rest, apply("*", 0.5, first)])
    return KernelLaw(_AS_WRITTEN[family], [first, second])


def _log_chance(log_odds: Expression) -> Expression:
    return Operation("log", (Operation("logistic", (log_odds,)),))


def _log_over_fair(trials: Expression, successes: Expression, log_odds: Expression) -> Expression:
    """The log of a binomial's mass over what it would be with a chance of a half."""
    outcomes = (successes, log_odds), (apply("-", trials, successes), apply("neg", log_odds))
    logs = [apply("*", count, apply("max", _log_chance(odds), _LEAST_LOG)) for count, odds in outcomes]
    return apply("+", *logs, apply("*", math.log(2), trials))
