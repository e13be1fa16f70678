"""Conditions on variables, as users write evidence, interventions and events."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from cslw_fast.alerts import warn
from cslw_fast.errors import CSLWError
from cslw_fast.model.thresholds import spell_cut, threshold_cut
from cslw_fast.model.variables import Continuous, Discrete, Variable
from cslw_fast.query.commas import read_items
from cslw_fast.query.labels import unboxed
from cslw_fast.query.names import Names, find_state, lookup_state, several_keys, state_labels

_OPERATOR = re.compile(r"(?=(!=|\\=|=<|<=|>=|=|<|>))")  # a lookahead, so that candidates may overlap
_COMPARISON = re.compile(r"\s*(=<|<=|>=|<|>)(.*)")
_CONJUNCT = re.compile(r"(?:\{[^{}]*\}|[^,∧])+")
_MEMBER = re.compile(r"[^,]+")
_MAX_OPERATORS_IN_A_NAME = 8


class States(NamedTuple):
    """A discrete variable is in one of these states."""

    variable: Discrete
    states: frozenset[int]

    @property
    def only_value(self) -> int | None:
        return min(self.states) if len(self.states) == 1 else None

    def allows(self, state: float) -> bool:
        return state in self.states

    def __str__(self) -> str:
        names = [self.variable.states[state] for state in sorted(self.states)]
        return f"{self.variable.name}={names[0] if len(names) == 1 else '{' + ', '.join(names) + '}'}"


class Point(NamedTuple):
    """A continuous variable has this value."""

    variable: Continuous
    value: float

    @property
    def only_value(self) -> float:
        return self.value

    def allows(self, value: float) -> bool:
        return value == self.value

    def __str__(self) -> str:
        return f"{self.variable.name}={self.value:.12g}"


class Range(NamedTuple):
    """A continuous variable is in (low, high], one end of which is infinite."""

    variable: Continuous
    low: float
    high: float

    @property
    def only_value(self) -> None:
        return None

    def allows(self, value: float) -> bool:
        return self.low < value <= self.high

    def __str__(self) -> str:
        above = self.high == math.inf
        return self.variable.name + spell_cut(self.low if above else self.high, above=above)


Condition = States | Point | Range

# A mapping from variables to what is said of them, or text such as "rain=1, t>30", or several such texts.
Conditions = Mapping[Any, Any] | str | Iterable[str | Condition]


def bounds(ranges: Sequence[Range]) -> tuple[float, float]:
    """The interval that all of the ranges allow."""
    return max([-math.inf, *(each.low for each in ranges)]), min([math.inf, *(each.high for each in ranges)])


def first_values(conditions: Sequence[Condition]) -> dict[str, float]:
    """The first value that each variable is given. `Question` reports any that disagree."""
    return {c.variable.name: c.only_value for c in reversed(conditions) if c.only_value is not None}


def resolve(names: Names, conditions: Conditions | None) -> list[Condition]:
    """All of the conditions must hold. There may be several on one variable."""
    if conditions is None:
        return []
    if isinstance(conditions, str):
        return _parse(names, conditions) if conditions.strip() else []
    if hasattr(conditions, "items"):  # a pandas Series is no Mapping, but users take it for one
        return _of_mapping(names, conditions.items())
    resolved: list[Condition] = []
    items: Iterable[object] = conditions if isinstance(conditions, Iterable) else [conditions]
    for item in items:
        if isinstance(item, Condition):
            resolved.append(item)
        elif isinstance(item, str):
            resolved += resolve(names, item)
        else:
            raise CSLWError(
                f"expected a mapping from variables to states, or text such as 'A=yes'; got {item!r}"
            )
    return resolved


def _of_mapping(names: Names, items: Iterable[tuple[object, object]]) -> list[Condition]:
    """Reading its evidence would be a fifth of a short query, so what is spelt exactly is read only once."""
    resolved: list[Condition] = []
    spelt = names.spelt
    for item in items:
        name, value = item
        is_text = type(name) is type(value) is str
        if is_text and (known := spelt.get(item)):
            resolved.append(known)
            continue
        resolved += _about(variable := names.find(name), value)
        if is_text and name == variable.name and isinstance(variable, Discrete) and value in variable.states:
            spelt[item] = resolved[-1]
    return resolved


def _about(variable: Variable, value: object) -> list[Condition]:
    if not isinstance(value, str):
        value = unboxed(value)
    if isinstance(variable, Discrete):
        return [States(variable, _states(variable, value))]
    if isinstance(value, str) and _COMPARISON.match(value):
        comparisons = [_COMPARISON.match(part) for part in _CONJUNCT.findall(value)]
        if all(comparisons):
            return [_range(variable, *match.groups()) for match in comparisons if match]
    return [Point(variable, _real(variable, value))]


def _states(variable: Discrete, value: object) -> frozenset[int]:
    if (text := str(value)) in variable.states and not isinstance(value, float | np.floating):
        return frozenset([variable.states.index(text)])
    if isinstance(value, Mapping):
        raise CSLWError(f"{variable.name} needs a state or a set of states; {_soft_advice(variable)}")
    if isinstance(value, str) and text.strip().startswith("{") and lookup_state(variable, text) is None:
        states = read_items(text.strip()[1:].removesuffix("}"), _MEMBER, partial(find_state, variable))
    elif (keys := several_keys(state_labels(variable), value)) is None:
        states = [find_state(variable, value)]
    elif isinstance(value, set | frozenset) or not _could_be_weights(variable, keys):
        states = [find_state(variable, key) for key in keys]
    else:
        states = _states_unless_weights(variable, keys)
    if not states:
        raise CSLWError(f"the set of states for {variable.name} is empty")
    return frozenset(states)


def _could_be_weights(variable: Discrete, keys: list[Any]) -> bool:
    are_numbers = all(isinstance(key, Real | np.bool_) for key in keys)
    return 1 < variable.size == len(keys) and are_numbers and min(keys) >= 0


def _states_unless_weights(variable: Discrete, numbers: list[Any]) -> list[int]:
    """Other libraries write a finding as [0, 1], which here would allow both states and say nothing."""
    try:
        states = [find_state(variable, number) for number in numbers]
    except CSLWError as error:
        raise CSLWError(f"{error} (a list is a set of states; {_soft_advice(variable)})") from None
    if len(set(states)) < len(states) or all(n <= 1 and not isinstance(n, bool | np.bool_) for n in numbers):
        warn(
            f"[{', '.join(map(str, numbers))}] is read as the set of states "
            f"{States(variable, frozenset(states))}; {_soft_advice(variable)}"
        )
    return states


def _soft_advice(variable: Discrete) -> str:
    return f"a weight for each state goes in likelihoods={{{variable.name!r}: ...}}"


def _range(variable: Continuous, operator: str, threshold: str) -> Range:
    cut, above = threshold_cut(operator, _real(variable, threshold))
    return Range(variable, cut, math.inf) if above else Range(variable, -math.inf, cut)


def _real(variable: Continuous, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise CSLWError(
            f"{variable.name} is continuous: expected a finite number or a bound like '>30', not {value!r}"
        )
    return number


def _parse(names: Names, text: str) -> list[Condition]:
    """Names may hold commas and operators themselves, so the text is first tried as one condition."""
    try:
        return _parse_one(names, text)
    except CSLWError:
        if sum(bool(_OPERATOR.search(part)) for part in _CONJUNCT.findall(text)) < 2:
            raise
    return [found for item in read_items(text, _CONJUNCT, partial(_parse_one, names)) for found in item]


def _parse_one(names: Names, text: str) -> list[Condition]:
    errors = []
    for variable, operator, value in _readings(names, text):
        try:
            return _atom(variable, operator, value)
        except CSLWError as error:
            errors.append(error)
    if errors:
        raise errors[0]
    if match := _OPERATOR.search(text):
        names.find(text[: match.start()].strip())
    raise CSLWError(f"{text.strip()!r} is not a condition; write VARIABLE=STATE")


def _readings(names: Names, text: str) -> Iterator[tuple[Variable, str, str]]:
    for match in islice(_OPERATOR.finditer(text), _MAX_OPERATORS_IN_A_NAME):
        if variable := names.lookup(text[: match.start()].strip()):
            # In `rain=<5`, "<5" can only be a state.
            operator = "=" if isinstance(variable, Discrete) and match[1] == "=<" else match[1]
            yield variable, operator, text[match.start() + len(operator) :].strip()


def _atom(variable: Variable, operator: str, value: str) -> list[Condition]:
    if operator == "=":
        return _about(variable, value)
    if isinstance(variable, Discrete) and operator in ("!=", "\\="):
        return [States(variable, frozenset(range(variable.size)) - _states(variable, value))]
    if isinstance(variable, Continuous) and operator not in ("!=", "\\="):
        return [_range(variable, operator, value)]
    kind = "discrete" if isinstance(variable, Discrete) else "continuous"
    raise CSLWError(f"{variable.name} is {kind}, so it cannot be tested with {operator}")
