"""Soft evidence and observed densities, as weights of at most 1 and a constant taken out of them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cslw_fast.errors import CSLWError, listed
from cslw_fast.model.variables import Continuous, Variable
from cslw_fast.query.names import find_state

Likelihoods = Mapping[Any, Mapping[Any, float] | Sequence[float]]

_MAX_LOG_RANGE = 600.0  # of one factor's weights, to keep them all normal floats
_MAX_FACTORS = 1024


class Soft(NamedTuple):
    """An observation that is no condition."""

    variable: Variable
    what: str = "the likelihood"

    def __str__(self) -> str:
        return f"{self.what} of {self.variable.name}"


class Likelihood(NamedTuple):
    """A state's likelihood is exp(log_unit) * weights[state] ** factors."""

    weights: list[float]
    factors: int = 1
    log_unit: float = 0.0
    span: float = 0.0  # from the log of the least likelihood that is kept to that of the best
    cut_off: float = -math.inf  # the log, over the best, of the largest that was so small that it got 0

    @property
    def is_extreme(self) -> bool:
        return self.span >= _MAX_LOG_RANGE or self.cut_off > -math.inf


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
    return from_logs([math.log(number) if number else -math.inf for number in array.tolist()])


def from_logs(logs: Sequence[float], least_factors: int = 1) -> Likelihood:
    top = max((log for log in logs if log > -math.inf), default=0.0)
    logs = [log - top for log in logs]
    span = -min((log for log in logs if log > -_MAX_LOG_RANGE * _MAX_FACTORS), default=0.0)
    factors = max(int(1 + span / _MAX_LOG_RANGE), least_factors)
    weights = [math.exp(log / factors) if log >= -span else 0.0 for log in logs]
    cut_off = max((log for log in logs if log < -span), default=-math.inf)
    return Likelihood(weights, factors, log_unit=top, span=span, cut_off=cut_off)
