"""Distributions whose parameters are expressions.

A *law* is the head of a rule that the closed forms of `densities` do not cover, because it reads a continuous
parent or is of another family. Variables with laws are drawn as real numbers, lane by lane.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from cslw_fast.model.densities import Constant, Density, Gaussian, Uniform
from cslw_fast.model.expressions import (
    Expression,
    Operation,
    affine,
    apply,
    names_in,
    numbers_in,
    spell,
    substituted,
    value_of,
)
from cslw_fast.runtime.lazy import cached_property

MAX_COUNT = 2.0**52  # beyond this, floats skip whole numbers
ROUNDING = 1e-9  # arithmetic may leave a count this far from whole, and a chance this far below 0 or above 1
TINY = 1e-300  # stands in for a 0 that would be divided by
SUM_TOLERANCE = 0.01 + 1e-12  # chances that sum this nearly to 1 are rescaled, so 0.33, 0.33, 0.33 passes


class Family(NamedTuple):
    parameters: tuple[str, ...]
    domain: str  # in words; besides, every parameter must be finite, but for those of `OPEN_ENDS`
    allows: Callable[..., bool]


def _are_chances(*chances: float) -> bool:
    return min(chances) >= 0 and abs(sum(chances) - 1) <= SUM_TOLERANCE


FAMILIES: Mapping[str, Family] = {
    "val": Family(("value",), "a finite value", lambda _: True),
    "gaussian": Family(("mean", "variance"), "a variance above 0", lambda _, variance: variance > 0),
    "uniform": Family(("low", "high"), "low below high", lambda low, high: 0 < high - low < math.inf),
    "exponential": Family(("rate",), "a rate above 0", lambda rate: rate > 0),
    "gamma": Family(("shape", "scale"), "a shape and a scale above 0", lambda *both: min(both) > 0),
    "beta": Family(("a", "b"), "both parameters above 0", lambda *both: min(both) > 0),
    "lognormal": Family(("mean", "variance"), "a variance above 0", lambda _, variance: variance > 0),
    "truncated_gaussian": Family(
        ("mean", "variance", "low", "high"),
        "a variance above 0, and low below high",
        lambda _, variance, low, high: variance > 0 and low < high,
    ),
    "cauchy": Family(("location", "scale"), "a scale above 0", lambda _, scale: scale > 0),
    "student_t": Family(
        ("degrees", "location", "scale"),
        "degrees and a scale above 0",
        lambda degrees, _, scale: min(degrees, scale) > 0,
    ),
    "poisson": Family(("rate",), "a rate of at least 0", lambda rate: rate >= 0),
    "binomial": Family(
        ("trials", "chance"),
        "a whole number of trials up to 2^52 and a chance from 0 to 1",
        lambda trials, chance: 0 <= trials <= MAX_COUNT and trials % 1 == 0 and 0 <= chance <= 1,
    ),
    # A discrete variable's, with a parameter for each of its states.
    "discrete": Family((), "chances from 0 to 1 that sum to 1", _are_chances),
}
COUNTS = ("poisson", "binomial")  # real-valued like the others, but an observed value weighs by its mass
WITH_MASSES = ("val", *COUNTS)
OPEN_ENDS = {("truncated_gaussian", 2): -math.inf, ("truncated_gaussian", 3): math.inf}  # by family and place


@dataclass(frozen=True)
class Law:
    family: str
    parameters: tuple[Expression, ...]
    place: str = field(default="", compare=False)  # of its rule, for messages, such as "line 3"
    # These two are for `model.hinges`.
    hinged: tuple[Expression, ...] = ()  # the parameters again, in terms of any hinges that they have
    only_watches: bool = False  # is it a `val` whose expression may have no value without that being a fault?

    @cached_property
    def reads(self) -> tuple[str, ...]:
        """The variables in its expressions, each as often as it occurs."""
        return tuple(name for parameter in (*self.parameters, *self.hinged) for name in names_in(parameter))

    @cached_property
    def linear(self) -> Linear | None:
        """None unless it is linear in all that it reads, with valid constants for the rest."""
        terms = affine(self.parameters[0], set(self.reads)) if self.family in ("gaussian", "val") else None
        if terms is None:
            return None
        variance = self.parameters[1] if self.family == "gaussian" else 0.0
        parts = [terms.offset, variance, *terms.slopes.values()]
        numbers = [part for part in parts if isinstance(part, float) and math.isfinite(part)]
        if len(numbers) < len(parts) or (self.family == "gaussian" and numbers[1] <= 0):
            return None
        return Linear(numbers[0], dict(zip(terms.slopes, numbers[2:], strict=True)), numbers[1])

    @property
    def numbers(self) -> list[float] | None:
        """The parameters, if they are all constants that floats can hold, as logistic(-800) is not."""
        numbers = []
        for parameter in self.parameters:
            number = value_of(parameter)
            if number is None or (isinstance(parameter, Operation) and abs(number) < sys.float_info.min):
                return None
            numbers.append(number)
        return numbers

    @property
    def log_odds(self) -> Expression | None:
        """Of a binomial or a Bernoulli law whose chance is a logistic function."""
        match self.family, self.parameters:
            case "binomial", (_, chance, *_):
                return log_odds_of(chance)
            case "discrete", (one, other) if one == apply("-", 1.0, other) or other == apply("-", 1.0, one):
                return log_odds_of(other)
        return None

    def given(self, values: Mapping[str, Expression]) -> Law:
        parameters = self.parameters
        if (log_odds := self.log_odds) is not None:  # if that is spelt out, it would round to 0 or 1
            chance = apply("logistic", log_odds)
            first = apply("-", 1.0, chance) if self.family == "discrete" else parameters[0]
            parameters = first, chance, *parameters[2:]
        return replace(self, parameters=tuple(substituted(parameter, values) for parameter in parameters))

    def __str__(self) -> str:
        return f"{self.family}({', '.join(map(spell, self.parameters))})"


class Linear(NamedTuple):
    """A Gaussian whose mean is affine in some variables, or such a `val`."""

    offset: float
    slopes: dict[str, float]
    variance: float  # 0 for a `val`


def log_odds_of(chance: Expression) -> Expression | None:
    """The argument of a logistic function, which may be spelt out."""
    match chance:
        case Operation("logistic", (log_odds,)):
            return log_odds
        case Operation("/", (top, Operation("+", (one, other)))) if 1.0 in (one, other):
            odds = other if one == 1 else one
            if isinstance(odds, Operation) and odds.operator == "exp" and top in (1.0, odds):
                return odds.operands[0] if top == odds else apply("neg", *odds.operands)
    return None


def in_domain(family: str, numbers: Sequence[float]) -> bool:
    return _are_finite(family, numbers) and FAMILIES[family].allows(*numbers)


def _are_finite(family: str, parameters: Sequence[Expression]) -> bool:
    return all(
        each == OPEN_ENDS.get((family, place)) or all(map(math.isfinite, numbers_in(each)))
        for place, each in enumerate(parameters)
    )


def may_be_in_domain(law: Law) -> bool:
    """Whether the parameters that are constants leave the others any values in the domain."""
    if (numbers := law.numbers) is not None:
        return in_domain(law.family, numbers)
    if not _are_finite(law.family, law.parameters):
        return False
    constants = [parameter for parameter in law.parameters if isinstance(parameter, float)]
    if law.family == "discrete":
        return in_domain("discrete", [*constants, max(1 - sum(constants), 0.0)])
    if law.family == "uniform":
        return True
    # In the other families an end may be open, and 1 is in the domain of every other parameter.
    return in_domain(
        law.family,
        [
            each if isinstance(each, float) else OPEN_ENDS.get((law.family, place), 1.0)
            for place, each in enumerate(law.parameters)
        ],
    )


def may_give(law: Law, value: float) -> bool:
    """Whether the value may be in the law's support, as far as its constants show."""
    own = len(FAMILIES[law.family].parameters)
    offset, slope = law.parameters[own:] or (0.0, 1.0)
    draw = apply("/", apply("-", value, offset), slope)
    if (
        not isinstance(draw, float)
        or not math.isfinite(draw)
        or not may_be_in_domain(replace(law, parameters=law.parameters[:own]))
    ):
        return True
    if law.family in COUNTS:
        return _may_count(law, round(draw)) and abs(draw - round(draw)) <= ROUNDING
    low, high = support(law)
    return low <= draw <= high


def support(law: Law) -> tuple[float, float]:
    """The least and the greatest value that a family with a density can give, as far as constants show."""
    if law.family in ("uniform", "truncated_gaussian"):
        low, high = law.parameters[: len(FAMILIES[law.family].parameters)][-2:]
        return low if isinstance(low, float) else -math.inf, high if isinstance(high, float) else math.inf
    is_positive = law.family in ("exponential", "gamma", "beta", "lognormal")
    return 0.0 if is_positive else -math.inf, 1.0 if law.family == "beta" else math.inf


def _may_count(law: Law, count: int) -> bool:
    if law.family == "poisson":
        return count == 0 or (count > 0 and law.parameters[0] != 0)
    trials, chance = law.parameters[:2]
    most = trials if isinstance(trials, float) else math.inf
    least = most if chance == 1 and most < math.inf else 0
    return least <= count <= (0 if chance == 0 else most)


def transformed(law: Law, offset: Expression, slope: Expression, place: str) -> Density | Law:
    """The law of offset + slope * a draw of this one. Unless it is a Gaussian, it has those two as further
    parameters, and can only be observed."""
    if law.family != "gaussian":
        return Law(law.family, (*law.parameters, offset, slope), place)
    mean = apply("+", offset, apply("*", slope, law.parameters[0]))
    return simplest(Law("gaussian", (mean, apply("*", slope, slope, law.parameters[1])), place))


def normal(mean: Expression, variance: Expression, place: str = "") -> Law:
    """A Gaussian as other tools have it, which may have no variance."""
    return Law("val", (mean,), place) if variance == 0 else Law("gaussian", (mean, variance), place)


def simplest(law: Law) -> Density | Law:
    """The closed form of a continuous variable's law, if it has one."""
    closed = {"gaussian": Gaussian, "uniform": Uniform, "val": Constant}.get(law.family)
    numbers = law.numbers
    return closed(*numbers) if closed and numbers and in_domain(law.family, numbers) else law


def as_law(density: Density | Law) -> Law:
    match density:
        case Gaussian(mean, variance):
            return Law("gaussian", (float(mean), float(variance)))
        case Uniform(low, high):
            return Law("uniform", (float(low), float(high)))
        case Constant(value):
            return Law("val", (float(value),))
    return density
