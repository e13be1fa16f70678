"""The families' log densities as values of a circuit, for points within their supports."""

from __future__ import annotations

from cslw_fast.runtime.elementary import HALF_LOG_TAU
from cslw_fast.tempering import circuit
from cslw_fast.tempering.circuit import Value, above, apply, log, log1p, maximum, minimum

_LARGE = 1e6  # from here on, Stirling's formula is more precise than a difference of two log gammas
_FAR_SCORE = 2.0**27  # 1 adds nothing to its square, which may overflow


def log_gamma(value: Value) -> Value:
    return apply(circuit.LOG_GAMMA, value)


def times(factor: Value, logarithm: Value) -> Value:
    """0 times the log of 0 is 0. NaN stays."""
    return above(abs(factor), 0.0, factor * logarithm, factor * maximum(logarithm, 0.0))


def log_beta(a: Value, b: Value) -> Value:
    smaller = minimum(a, b)
    return log_gamma(smaller) - _log_rise(maximum(a, b), smaller)


def _log_rise(start: Value, step: Value) -> Value:
    """log_gamma(start + step) - log_gamma(start)."""
    by_stirling = (start - 0.5) * log1p(step / start) + step * (log(start + step) - 1.0)
    return above(start, _LARGE, by_stirling, log_gamma(start + step) - log_gamma(start))


def log_poisson(count: Value, rate: Value) -> Value:
    return times(count, log(rate)) - rate - log_gamma(count + 1.0)


def log_binomial(count: Value, trials: Value, chance: Value) -> Value:
    log_ways = -log_beta(count + 1.0, trials - count + 1.0) - log1p(trials)
    return log_ways + times(count, log(chance)) + times(trials - count, log1p(-chance))


def log_student(score: Value, half_degrees: Value) -> Value:
    size = abs(score) / circuit.sqrt(2.0 * half_degrees)
    fall = above(size, _FAR_SCORE, 2.0 * log(size), log1p(size * size))
    return _log_rise(half_degrees, 0.5) - 0.5 * log(half_degrees) - HALF_LOG_TAU - (half_degrees + 0.5) * fall


def log_truncated(point: Value, mean: Value, deviation: Value, low: Value, high: Value) -> Value:
    """As in `kernels.truncated`."""
    peak = minimum(maximum(mean, low), high)
    distance, slope = abs(point - peak) / deviation, abs(peak - mean) / deviation
    return -distance * (slope + 0.5 * distance) - apply(
        circuit.LOG_TRUNCATED_MASS, mean, deviation, low, high
    )
