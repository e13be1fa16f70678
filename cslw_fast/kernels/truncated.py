"""A Gaussian that is truncated to an interval, for one lane.

Everything is measured from the *peak*, the point of the interval nearest to the mean, in deviations. At a
distance d from it the density has fallen by exp(-d (slope + d / 2)), where the slope is the peak's own
distance from the mean. So nothing underflows or cancels, however far out in a tail the interval is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.laws import FIRST_PARAMETER
from cslw_fast.runtime.elementary import checked_log, exp, log, log1p, mills_ratio, one_less_exp
from cslw_fast.runtime.jit import Reals, inline, routine

_STEEPEST = 1e150  # of slopes, whose squares must be floats
_NARROW = 1e-3  # where the log density falls by less, a series is more precise than a difference of tails


class Truncated(NamedTuple):
    low: float
    high: float
    peak: float
    deviation: float
    slope: float


@inline
def truncated_at(rows: Reals, lane: int) -> Truncated:
    mean, deviation = rows[FIRST_PARAMETER, lane], rows[FIRST_PARAMETER + 1, lane]
    low, high = rows[FIRST_PARAMETER + 2, lane], rows[FIRST_PARAMETER + 3, lane]
    return truncated(mean, deviation, low, high)


@inline
def truncated(mean: float, deviation: float, low: float, high: float) -> Truncated:
    peak = min(max(mean, low), high)
    return Truncated(low, high, peak, deviation, min(abs(peak - mean) / deviation, _STEEPEST))


@inline
def fall_rate(law: Truncated) -> float:
    """Of the exponential that best covers the density (Robert, 1995)."""
    return (law.slope + np.sqrt(law.slope * law.slope + 4)) / 2


@routine
def fill_log_truncated(rows: Reals, points: Reals, logs: Reals) -> None:
    """The log densities. Most laws are the same in every lane, and then have their mass found once."""
    last = truncated_at(rows, 0)
    log_total = log_mass(last)
    for lane in range(len(points)):
        law, point = truncated_at(rows, lane), points[lane]
        if law != last:
            last, log_total = law, log_mass(law)
        distance = abs(point - law.peak) / law.deviation
        logs[lane] = (
            -distance * (law.slope + distance / 2) - log_total if law.low <= point <= law.high else -np.inf
        )


@inline
def attempt_truncated(law: Truncated, share: float, uniform: float) -> float:
    """A draw from two uniform numbers, or NaN if it is rejected, which has a chance below 0.4.

    What is offered falls exponentially on both sides of the peak, and ends where the interval does.
    """
    rate = fall_rate(law)
    below = one_less_exp(-rate * ((law.peak - law.low) / law.deviation))
    above = one_less_exp(-rate * ((law.high - law.peak) / law.deviation))
    side = share * (below + above) - below
    distance = -log1p(-abs(side)) / rate
    value = law.peak + law.deviation * (distance if side > 0 else -distance)
    return value if log(uniform) < -((distance - 1 / rate) ** 2) / 2 else np.nan


@routine
def log_mass(law: Truncated) -> float:
    """Over the density at the peak."""
    below, above = (law.peak - law.low) / law.deviation, (law.high - law.peak) / law.deviation
    return checked_log(_mass_within(law.slope, below) + _mass_within(law.slope, above)) + checked_log(
        law.deviation
    )


@routine
def _mass_within(slope: float, width: float) -> float:
    """On one side of the peak."""
    if width * (1 + slope) < _NARROW:
        middle = width / 2
        return width * exp(-middle * (slope + middle / 2)) * (1 + width**2 * ((slope + middle) ** 2 - 1) / 24)
    return mills_ratio(slope) - mills_ratio(slope + width) * exp(-width * (slope + width / 2))
