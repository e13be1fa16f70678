"""Laws on NumPy arrays, for the few draws and densities that are not worth compiling a plan.

Where a parameter is outside its domain, a draw is NaN and a log density is -inf. Callers silence NumPy.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
from numpy.random import Generator

from cslw_fast.model.densities import Observed
from cslw_fast.model.expressions import Expression, Operation
from cslw_fast.model.laws import COUNTS, FAMILIES, MAX_COUNT, Law, in_domain, may_give

Values = Mapping[str, np.ndarray]

_HALF_LOG_TAU = math.log(math.tau) / 2
_MOST_DEGREES = 1e12  # Student's law is then the Gaussian to the last digits that a density shows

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
    "logistic": lambda log_odds: 1 / (1 + np.exp(-log_odds)),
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
    "truncated_gaussian": lambda rng, *parameters: _truncated_quantile(
        rng.random(len(parameters[0])), *parameters
    ),
    "cauchy": lambda rng, location, scale: location + scale * rng.standard_cauchy(len(scale)),
    "student_t": lambda rng, degrees, location, scale: location + scale * rng.standard_t(degrees),
    "poisson": lambda rng, rate: np.where(rate < MAX_COUNT, rng.poisson(rate.clip(max=MAX_COUNT)), rate),
    "binomial": lambda rng, trials, chance: rng.binomial(trials.round().astype(np.int64), chance),
}


def evaluate(expression: Expression, values: Values, lanes: Any) -> Any:
    """For these places in the values' arrays."""
    if not isinstance(expression, Operation):
        return values[expression][lanes] if isinstance(expression, str) else expression
    operands = [evaluate(operand, values, lanes) for operand in expression.operands]
    ufunc = _UFUNCS[expression.operator]
    return ufunc(*operands) if len(operands) == 1 else reduce(ufunc, operands)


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
    """Of a value or a state. A `val`, and a law with an offset and a slope, count as flat."""
    logs = 0.0 if law.family == "val" or _is_transformed(law) else _log_mass_or_density(law, values, observed)
    return np.where(logs < np.inf, logs, -np.inf)


@np.errstate(all="ignore")
def observed_at(law: Law, value: float) -> Observed | None:
    """None unless the law has valid constants for parameters, and gives the value a finite weight."""
    if law.reads or law.family == "val" or _is_transformed(law):
        return None
    if not in_domain(law.family, [float(evaluate(each, {}, None)) for each in law.parameters]):
        return None
    is_count = law.family in COUNTS
    log = (
        float(_log_mass_or_density(law, {}, float(round(value)) if is_count else value))
        if may_give(law, value)
        else -math.inf
    )
    return Observed(value, log, is_mass=is_count and log > -math.inf) if log < math.inf else None


def _is_transformed(law: Law) -> bool:
    return law.family != "discrete" and len(law.parameters) > len(FAMILIES[law.family].parameters)


def _is_in_domain(family: str, parameters: np.ndarray) -> np.ndarray:
    first, last = parameters[0], parameters[-1]
    is_finite = np.isfinite(parameters).all(axis=0)
    match family:
        case "val":
            return is_finite
        case "gaussian" | "lognormal" | "cauchy" | "poisson":
            return is_finite & (last >= 0)
        case "uniform":
            return is_finite & (first <= last)
        case "truncated_gaussian":
            return np.isfinite(parameters[:2]).all(axis=0) & (parameters[1] > 0) & (parameters[2] < last)
        case "binomial":
            return (first >= 0) & (first <= MAX_COUNT) & (last >= 0) & (last <= 1)
    return is_finite & (first > 0) & (last > 0)


def _log_mass_or_density(law: Law, values: Values, x: float) -> Any:
    parameters = [evaluate(parameter, values, slice(None)) for parameter in law.parameters]
    if law.family not in ("discrete", "binomial"):
        return _log_by_formula(law.family, x, *parameters)
    if (log_odds := law.log_odds) is not None:
        odds = evaluate(log_odds, values, slice(None))
        logs = [-np.logaddexp(0, odds), -np.logaddexp(0, -odds)]
    elif law.family == "binomial":
        logs = [np.log1p(-parameters[1]), np.log(parameters[1])]
    else:
        return np.log(parameters[int(x)])
    if law.family == "discrete":
        return logs[int(x)]
    from scipy.special import betaln  # slow to import

    failures = parameters[0] - x
    ways = np.where(failures >= 0, -betaln(x + 1, failures + 1) - np.log1p(parameters[0]), -np.inf)
    return ways + np.where(failures != 0, failures * logs[0], 0.0) + (x * logs[1] if x else 0.0)


def _log_by_formula(family: str, x: float, *parameters: Any) -> Any:
    match family, parameters:
        case "gaussian", [mean, variance]:
            return -(np.square(x - mean) / variance + np.log(variance)) / 2 - _HALF_LOG_TAU
        case "lognormal", [mean, variance]:
            return (
                _log_by_formula("gaussian", math.log(x), mean, variance) - math.log(x) if x > 0 else -np.inf
            )
        case "truncated_gaussian", [mean, variance, low, high]:
            _, log_low, log_high = _log_tails(mean, variance, low, high)
            logs = (
                _log_by_formula("gaussian", x, mean, variance)
                - log_high
                - np.log(-np.expm1(log_low - log_high))
            )
            return np.where((low <= x) & (x <= high), logs, -np.inf)
        case "uniform", [low, high]:
            return np.where((low <= x) & (x <= high), -np.log(high - low), -np.inf)
        case "exponential", [rate]:
            return np.log(rate) - rate * x
        case "cauchy", [location, scale]:
            return np.log(scale / np.pi) - 2 * np.log(np.hypot(scale, x - location))
    from scipy.special import betaln, gammaln, xlog1py, xlogy  # slow to import

    match family, parameters:
        case "student_t", [degrees, location, scale]:
            degrees = np.minimum(degrees, _MOST_DEGREES)
            log_ratio = np.log(np.abs(x - location)) - np.log(scale) - np.log(degrees) / 2
            log_peak = -betaln(degrees / 2, 0.5) - np.log(degrees) / 2 - np.log(scale)
            return log_peak - (degrees + 1) / 2 * np.logaddexp(0, 2 * log_ratio)
        case "gamma", [shape, scale]:
            return xlogy(shape - 1, x) - x / scale - gammaln(shape) - shape * np.log(scale)
        case "beta", [a, b]:
            return xlogy(a - 1, x) + xlog1py(b - 1, -x) - betaln(a, b)
    return xlogy(x, parameters[0]) - parameters[0] - gammaln(x + 1)


def _log_tails(mean: Any, variance: Any, low: Any, high: Any) -> tuple[Any, Any, Any]:
    """The logs of a Gaussian's mass below each end of an interval. They are precise in the lower tail only,
    so an interval in the upper one is mirrored. First comes the deviation, which is then negative."""
    from scipy.special import log_ndtr

    deviation = np.where(low - mean > mean - high, -1.0, 1.0) * np.sqrt(variance)
    ends = log_ndtr((low - mean) / deviation), log_ndtr((high - mean) / deviation)
    return deviation, np.minimum(*ends), np.maximum(*ends)


def _truncated_quantile(share: Any, mean: Any, variance: Any, low: Any, high: Any) -> Any:
    from scipy.special import ndtri_exp

    deviation, log_low, log_high = _log_tails(mean, variance, low, high)
    score = ndtri_exp(np.logaddexp(log_low + np.log(share), log_high + np.log1p(-share)))
    return np.clip(mean + deviation * score, low, high)
