"""Each family's domain and density, in every lane. `first` and `second` are rows of its parameters."""

from __future__ import annotations

import numpy as np

from cslw_fast.compiler.families import (
    BETA,
    BINOMIAL,
    EXPONENTIAL,
    GAMMA,
    GAUSSIAN,
    LOGNORMAL,
    POISSON,
    STUDENT,
    TRUNCATED,
    UNIFORM,
    VAL,
)
from cslw_fast.compiler.laws import FAULT, FIRST_PARAMETER, RULE
from cslw_fast.compiler.program import LANES
from cslw_fast.kernels.truncated import fill_log_truncated
from cslw_fast.model.laws import MAX_COUNT, ROUNDING
from cslw_fast.runtime.elementary import HALF_LOG_TAU, checked_log, log, log1p, log_gamma
from cslw_fast.runtime.jit import Reals, Record, Records, inline, interleaved, routine

# What stands for a positive number beyond the floats. There is room left to take a few multiples.
TINY, HUGE = 2.0**-1000, 2.0**1000
_JUST_BELOW_ZERO = -5e-324
_FAR_SCORE = 2.0**27  # 1 adds nothing to its square, which may overflow
_SERIES_DEGREES = 200.0  # from here on, a series is more precise than the difference of two log gammas

_Limits = tuple[float, float, float, float]


@routine
def check_domain(family: int, cases: Records, rows: Reals) -> None:
    """Parameters that only rounding took out of the domain are put back. A lane with any others gets its
    rule as its fault, and leaves the family."""
    first, second, rules, faults = rows[FIRST_PARAMETER], rows[FIRST_PARAMETER + 1], rows[RULE], rows[FAULT]
    strays = 0
    if family == UNIFORM:
        for lane in range(LANES):
            strays += (rules[lane] != 0) > _is_interval(first[lane], second[lane])
    elif family == BINOMIAL:
        for lane in range(LANES):
            strays += (rules[lane] != 0) > _are_trials(first[lane], second[lane])
    else:
        limits = _limits(family)
        for lane in range(LANES):
            strays += (rules[lane] != 0) > _are_within(limits, first[lane], second[lane])
    for lane in range(LANES if strays else 0):
        if rules[lane] and not _is_valid(family, first[lane], second[lane]):
            case = cases[int(rules[lane]) - 1]
            first[lane], second[lane] = _unrounded(family, case, first[lane], second[lane])
            note_fault(_is_valid(family, first[lane], second[lane]), lane, rules, faults)
    third, fourth = rows[FIRST_PARAMETER + 2], rows[FIRST_PARAMETER + 3]
    for lane in range(LANES if family in (TRUNCATED, STUDENT) else 0):
        is_valid = third[lane] < fourth[lane] if family == TRUNCATED else _between(0.0, third[lane], 2 * HUGE)
        note_fault(is_valid, lane, rules, faults)


@inline
def _limits(family: int) -> _Limits:
    """An open interval for each of the two parameters. A shape needs a finite log gamma."""
    if family in (GAMMA, EXPONENTIAL, BETA):
        return 0.0, 2 * HUGE, 0.0, 2 * HUGE if family == BETA else np.inf
    if family == POISSON:
        return _JUST_BELOW_ZERO, np.inf, -np.inf, np.inf
    return -np.inf, np.inf, -np.inf if family == VAL else 0.0, np.inf


@inline
def _are_within(limits: _Limits, first: float, second: float) -> bool:
    return _between(limits[0], first, limits[1]) & _between(limits[2], second, limits[3])


@routine
def _is_valid(family: int, first: float, second: float) -> bool:
    if family == UNIFORM:
        return _is_interval(first, second)
    if family == BINOMIAL:
        return _are_trials(first, second)
    return _are_within(_limits(family), first, second)


@inline
def _is_interval(low: float, high: float) -> bool:
    return _between(0.0, high - low, np.inf)


@inline
def _are_trials(trials: float, chance: float) -> bool:
    return (
        (trials >= 0) & (trials <= MAX_COUNT) & (np.floor(trials) == trials) & (chance >= 0) & (chance <= 1)
    )


@inline
def _unrounded(family: int, case: Record, first: float, second: float) -> tuple[float, float]:
    if family == BINOMIAL:
        trials, chance = np.rint(first), 0.0 if second < 0 else 1.0 if second > 1 else second
        return _if_near(trials, first), _if_near(chance, second)
    if case.rounds_first:
        first = TINY if first == 0 and family in (GAMMA, BETA) else saturated(first)
    if case.rounds_second:
        edge, second = first if family == UNIFORM else 0.0, saturated(second)
        second = edge + max(abs(edge) * 2.0**-52, TINY) if second == edge else second
    return first, second


@inline
def _if_near(wanted: float, number: float) -> float:
    return wanted if abs(wanted - number) <= ROUNDING else number


@inline
def saturated(number: float) -> float:
    """NaN stays as it is."""
    return HUGE if number > HUGE else -HUGE if number < -HUGE else number


@inline
def note_fault(is_valid: bool, lane: int, rules: Reals, faults: Reals) -> None:
    rule, fault = rules[lane], faults[lane]
    faults[lane] = fault if is_valid | (fault != 0) else rule
    rules[lane] = rule if is_valid else 0.0


@interleaved
def log_densities(family: int, rows: Reals, points: Reals, logs: Reals) -> None:
    """For counts and functions, the logs of the masses."""
    first, second, third = rows[FIRST_PARAMETER], rows[FIRST_PARAMETER + 1], rows[FIRST_PARAMETER + 2]
    if family == VAL:
        for lane in range(LANES):
            logs[lane] = 0.0 if points[lane] == first[lane] else -np.inf
    elif family == GAUSSIAN:
        for lane in range(LANES):
            logs[lane] = _log_normal(points[lane], first[lane], second[lane])
    elif family == LOGNORMAL:
        for lane in range(LANES):
            log_point = checked_log(points[lane])
            own = _log_normal(log_point, first[lane], second[lane]) - log_point
            logs[lane] = own if points[lane] > 0 else -np.inf
    elif family == TRUNCATED:
        fill_log_truncated(rows, points, logs)
    elif family == STUDENT:
        for lane in range(LANES):
            logs[lane] = (points[lane] - first[lane]) / second[lane]
        _to_log_student(logs, third)
        for lane in range(LANES):
            logs[lane] -= checked_log(second[lane])
    elif family == UNIFORM:
        for lane in range(LANES):
            is_inside = (first[lane] <= points[lane]) & (points[lane] <= second[lane])
            logs[lane] = -checked_log(second[lane] - first[lane]) if is_inside else -np.inf
    elif family in (EXPONENTIAL, GAMMA):
        for lane in range(LANES):
            shape, ratio, log_scale = first[lane], points[lane] / second[lane], checked_log(second[lane])
            log_ratio = checked_log(points[lane]) - log_scale  # the ratio itself may underflow
            own = _times(shape - 1, log_ratio) - ratio - log_gamma(shape) - log_scale
            logs[lane] = own if (points[lane] >= 0) & (ratio < np.inf) else -np.inf
    elif family == POISSON:
        for lane in range(LANES):
            count, rate = np.floor(points[lane] + 0.5), first[lane]
            own = _times(count, checked_log(rate)) - rate - log_gamma(count + 1)
            logs[lane] = own if _is_count(points[lane], count, np.inf) else -np.inf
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
        own = _times(a - 1, checked_log(share)) + _times(b - 1, log1p(-share))
        own += log_gamma(a + b - is_binomial) - log_gamma(a) - log_gamma(b)
        logs[lane] = own if is_inside else -np.inf


@routine
def _to_log_student(scores: Reals, half_degrees: Reals) -> None:
    """Replace each score by its log density under Student's standard law."""
    for lane in range(LANES):
        half, size = half_degrees[lane], abs(scores[lane]) / np.sqrt(2 * half_degrees[lane])
        is_far = size > _FAR_SCORE
        scores[lane] = -(half + 0.5) * (2 * checked_log(size) if is_far else log1p(size * size))
    for lane in range(LANES):
        half = half_degrees[lane]
        direct = log_gamma(half + 0.5) - log_gamma(half) - checked_log(half) / 2
        series = (1 / (192 * half * half) - 1 / 8) / half
        scores[lane] += (series if half > _SERIES_DEGREES else direct) - HALF_LOG_TAU


@inline
def _log_normal(point: float, mean: float, deviation: float) -> float:
    """Where a rule fires, its deviation is a normal float, whose log needs no checks. Callers drop the
    other lanes."""
    distance = (point - mean) / deviation
    return -0.5 * distance * distance - log(deviation) - HALF_LOG_TAU


@inline
def _times(factor: float, logarithm: float) -> float:
    """0 times the log of 0 is 0."""
    return factor * logarithm if factor != 0 else 0.0


@inline
def _is_count(point: float, count: float, most: float) -> bool:
    return (abs(point - count) <= ROUNDING) & (count >= 0) & (count <= most)


@inline
def _between(low: float, number: float, high: float) -> bool:
    return (low < number) & (number < high)
