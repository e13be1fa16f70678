"""Laws on NumPy arrays, for the few draws that are not worth compiling a plan.

Where a parameter is outside its domain, a draw is NaN and a log density is -inf. Callers silence NumPy.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
from numpy.random import Generator

from cslw_fast.model.expressions import Expression, Operation
from cslw_fast.model.laws import FAMILIES, MAX_COUNT, Law

Values = Mapping[str, np.ndarray]

_UFUNCS: Mapping[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "neg": np.negative,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
# Given a generator and the parameters, each of which is an array.
_DRAWS: Mapping[str, Callable[..., Any]] = {
    "val": lambda _, value: value,
    "gaussian": lambda rng, mean, variance: mean + np.sqrt(variance) * rng.standard_normal(len(mean)),
    "uniform": lambda rng, low, high: low + (high - low) * rng.random(len(low)),
    "exponential": lambda rng, rate: rng.standard_exponential(len(rate)) / rate,
    "gamma": lambda rng, shape, scale: rng.standard_gamma(shape) * scale,
    "beta": lambda rng, a, b: rng.beta(a, b),
    "lognormal": lambda rng, mean, variance: np.exp(
        mean + np.sqrt(variance) * rng.standard_normal(len(mean))
    ),
    "poisson": lambda rng, rate: np.where(rate < MAX_COUNT, rng.poisson(rate.clip(max=MAX_COUNT)), rate),
    "binomial": lambda rng, trials, chance: rng.binomial(trials.round().astype(np.int64), chance),
}


def evaluate(expression: Expression, values: Values, lanes: Any) -> Any:
    """For these places in the values' arrays."""
    if not isinstance(expression, Operation):
        return values[expression][lanes] if isinstance(expression, str) else expression
    operands = [evaluate(operand, values, lanes) for operand in expression.operands]
    ufunc = _UFUNCS[expression.operator]
    return ufunc(*operands) if ufunc.nin == 1 else reduce(ufunc, operands)


def draw(law: Law, values: Values, lanes: np.ndarray, rng: Generator) -> np.ndarray:
    parameters = np.empty((len(law.parameters), len(lanes)))
    for row, parameter in zip(parameters, law.hinged or law.parameters, strict=True):
        row[:] = evaluate(parameter, values, lanes)
    if law.only_watches:
        return parameters[0]
    is_valid, found = _is_in_domain(law.family, parameters), np.full(len(lanes), np.nan)
    found[is_valid] = _DRAWS[law.family](rng, *parameters[:, is_valid])
    return found


def log_density(law: Law, values: Values, observed: float) -> Any:
    """Of a value or a state, but for terms that the parameters have no part in. A `val`, and a law with an
    offset and a slope, count as flat."""
    parameters = [evaluate(parameter, values, slice(None)) for parameter in law.parameters]
    if law.family == "discrete":
        logs = np.log(parameters[int(observed)])
    elif law.family == "val" or len(parameters) > len(FAMILIES[law.family].parameters):
        logs = 0.0
    else:
        logs = _log_kernel(law.family, observed, *parameters)
    return np.where(logs < np.inf, logs, -np.inf)


def _is_in_domain(family: str, parameters: np.ndarray) -> np.ndarray:
    first, last = parameters[0], parameters[-1]
    is_finite = np.isfinite(parameters).all(axis=0)
    match family:
        case "val":
            return is_finite
        case "gaussian" | "lognormal" | "poisson":
            return is_finite & (last >= 0)
        case "uniform":
            return is_finite & (first <= last)
        case "binomial":
            return (first >= 0) & (first <= MAX_COUNT) & (last >= 0) & (last <= 1)
    return is_finite & (first > 0) & (last > 0)


def _log_kernel(family: str, x: float, first: Any, second: Any = None) -> Any:
    if family in ("gaussian", "lognormal"):
        return -(np.square((x if family == "gaussian" else np.log(x)) - first) / second + np.log(second)) / 2
    if family == "uniform":
        return np.where((first <= x) & (x <= second), -np.log(second - first), -np.inf)
    if family == "exponential":
        return np.log(first) - first * x
    from scipy.special import betaln, gammaln, xlog1py, xlogy  # slow to import

    if family == "gamma":
        return xlogy(first - 1, x) - x / second - gammaln(first) - first * np.log(second)
    if family == "beta":
        return xlogy(first - 1, x) + xlog1py(second - 1, -x) - betaln(first, second)
    if family == "poisson":
        return xlogy(x, first) - first
    return xlogy(x, second) + xlog1py(first - x, -second) + gammaln(first + 1) - gammaln(first - x + 1)
