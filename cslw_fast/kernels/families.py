"""Each family's domain and density, in every lane. `first` and `second` are rows of its parameters."""

from __future__ import annotations

import numpy as np

from cslw_fast.compiler.laws import (
    BETA,
    BINOMIAL,
    EXPONENTIAL,
    GAMMA,
    GAUSSIAN,
    LOGNORMAL,
    POISSON,
    UNIFORM,
    VAL,
)
from cslw_fast.compiler.program import LANES
from cslw_fast.model.laws import MAX_COUNT
from cslw_fast.runtime.elementary import HALF_LOG_TAU, checked_log, log1p, log_gamma
from cslw_fast.runtime.jit import Reals, inline, routine

_ROUNDING = 1e-9  # a count that was observed through arithmetic may be this far from whole


@routine
def check_domain(family: int, first: Reals, second: Reals, rules: Reals, faults: Reals) -> None:
    """A lane whose parameters are outside the domain gets its rule as its fault, and leaves the family."""
    if family in (VAL, GAUSSIAN, LOGNORMAL, EXPONENTIAL, GAMMA, BETA):
        least_first = -np.inf if family in (VAL, GAUSSIAN, LOGNORMAL) else 0.0
        least_second = -np.inf if family == VAL else 0.0
        for lane in range(LANES):
            is_valid = _between(least_first, first[lane], np.inf) & _between(
                least_second, second[lane], np.inf
            )
            note_fault(is_valid, lane, rules, faults)
    elif family == UNIFORM:
        for lane in range(LANES):
            note_fault(_between(0.0, second[lane] - first[lane], np.inf), lane, rules, faults)
    else:
        for lane in range(LANES):
            size, chance = first[lane], second[lane]
            is_valid = (size >= 0) & (size <= MAX_COUNT) & (chance >= 0) & (chance <= 1)
            note_fault(is_valid & ((family == POISSON) | (np.floor(size) == size)), lane, rules, faults)


@inline
def note_fault(is_valid: bool, lane: int, rules: Reals, faults: Reals) -> None:
    rule, fault = rules[lane], faults[lane]
    faults[lane] = fault if is_valid | (fault != 0) else rule
    rules[lane] = rule if is_valid else 0.0


@routine
def log_densities(family: int, first: Reals, second: Reals, points: Reals, logs: Reals) -> None:
    """For counts, the logs of the masses."""
    if family == GAUSSIAN:
        for lane in range(LANES):
            logs[lane] = _normal(points[lane], first[lane], second[lane])
    elif family == LOGNORMAL:
        for lane in range(LANES):
            log = checked_log(points[lane])
            logs[lane] = _normal(log, first[lane], second[lane]) - log if points[lane] > 0 else -np.inf
    elif family == UNIFORM:
        for lane in range(LANES):
            is_inside = (first[lane] <= points[lane]) & (points[lane] <= second[lane])
            logs[lane] = -checked_log(second[lane] - first[lane]) if is_inside else -np.inf
    elif family in (EXPONENTIAL, GAMMA):
        for lane in range(LANES):
            shape, ratio = first[lane], points[lane] / second[lane]
            log = _times(shape - 1, checked_log(ratio)) - ratio - log_gamma(shape) - checked_log(second[lane])
            logs[lane] = log if (ratio >= 0) & (ratio < np.inf) else -np.inf
    elif family == POISSON:
        for lane in range(LANES):
            count, rate = np.floor(points[lane] + 0.5), first[lane]
            log = _times(count, checked_log(rate)) - rate - log_gamma(count + 1)
            logs[lane] = log if _is_count(points[lane], count, np.inf) else -np.inf
    else:
        _beta_or_binomial(family == BINOMIAL, first, second, points, logs)


@inline
def _beta_or_binomial(is_binomial: bool, first: Reals, second: Reals, points: Reals, logs: Reals) -> None:
    """The mass of k in n trials is the density of beta(k + 1, n - k + 1) at the chance, over n + 1."""
    for lane in range(LANES):
        point, count = points[lane], np.floor(points[lane] + 0.5)
        a = count + 1 if is_binomial else first[lane]
        b = first[lane] - count + 1 if is_binomial else second[lane]
        share = second[lane] if is_binomial else point
        is_inside = _is_count(point, count, first[lane]) if is_binomial else (point >= 0) & (point <= 1)
        log = _times(a - 1, checked_log(share)) + _times(b - 1, log1p(-share))
        log += log_gamma(a + b - is_binomial) - log_gamma(a) - log_gamma(b)
        logs[lane] = log if is_inside else -np.inf


@inline
def _normal(point: float, mean: float, deviation: float) -> float:
    distance = (point - mean) / deviation
    return -0.5 * distance * distance - checked_log(deviation) - HALF_LOG_TAU


@inline
def _times(factor: float, log: float) -> float:
    """0 times the log of 0 is 0."""
    return factor * log if factor != 0 else 0.0


@inline
def _is_count(point: float, count: float, most: float) -> bool:
    return (abs(point - count) <= _ROUNDING) & (count >= 0) & (count <= most)


@inline
def _between(low: float, number: float, high: float) -> bool:
    return (low < number) & (number < high)
