"""Soft evidence and observed densities, as weights of at most 1 and a constant taken out of them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cslw_fast.errors import CSLWError, listed
from cslw_fast.model.variables import Continuous, Variable
from cslw_fast.query.conditions import Point
from cslw_fast.query.names import find_state

Likelihoods = Mapping[Any, Mapping[Any, float] | Sequence[float]]

_MAX_LOG_RANGE = 600.0  # of one factor's weights, to keep them all normal floats
_MAX_FACTORS = 1024


class Likelihood(NamedTuple):
    """A state's likelihood is exp(log_unit) * weights[state] ** factors."""

    weights: list[float]
    factors: int
    log_unit: float
    cut_off: bool = False  # were some states so much less likely than the best that they got 0?


def soft_likelihood(variable: Variable, numbers: Any) -> Likelihood:
    """From what the user gave: a number for each state, in order or by name."""
    if isinstance(variable, Continuous):
        raise CSLWError(f"{variable.name} is continuous, so it cannot take a likelihood per state")
    if hasattr(numbers, "items"):
        by_state = {}
        for key, number in numbers.items():
            if (state := find_state(variable, key)) in by_state:
                raise CSLWError(
                    f"the likelihood of {variable.name} has two numbers for {variable.states[state]}"
                )
            by_state[state] = number
        if missing := [name for state, name in enumerate(variable.states) if state not in by_state]:
            raise CSLWError(f"the likelihood of {variable.name} has no number for {listed(missing)}")
        numbers = [by_state[state] for state in range(variable.size)]
    try:
        array = np.array(numbers, np.float64)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.shape != (variable.size,) or not np.all(np.isfinite(array) & (array >= 0)):
        raise CSLWError(
            f"the likelihood of {variable.name} needs {variable.size} finite numbers, one per state and none "
            f"negative; got {numbers!r}"
        )
    return _from_logs([math.log(number) if number else -math.inf for number in array.tolist()])


def density_likelihood(point: Point) -> Likelihood:
    """The likelihood of each of a continuous variable's densities."""
    return _from_logs([density.log_density(point.value) for density in point.variable.closed_forms])


def _from_logs(logs: list[float]) -> Likelihood:
    finite = [log for log in logs if log > -math.inf] or [0.0]
    top = max(finite)
    factors = int(min(1 + (top - min(finite)) / _MAX_LOG_RANGE, _MAX_FACTORS))
    scaled = [(log - top) / factors for log in logs]
    weights = [math.exp(log) if log >= -_MAX_LOG_RANGE else 0.0 for log in scaled]
    return Likelihood(weights, factors, top, cut_off=weights.count(0.0) > logs.count(-math.inf))
