"""How much chance may lie beyond what a sample has reached."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cslw_fast.model.laws import TINY

_TAIL_VALUES = 32  # that show how the tail falls off


def tail_chances(sample: np.ndarray, intervals: Sequence[tuple[float, float]]) -> np.ndarray:
    """For each interval, about the most chance that it can have: 1 unless it is in a tail.

    The tail is taken to go on falling as a power of the distance from the median, by Hill's estimator. The
    usual families fall off faster. A sample without a tail, such as a constant, shows nothing.
    """
    sample = sample[np.isfinite(sample)]
    if len(sample) <= 2 * _TAIL_VALUES:
        return np.ones(len(intervals))
    median = float(np.median(sample))
    above = [_beyond(sample - median, low - median) for low, _ in intervals]
    return np.minimum(above, [_beyond(median - sample, median - high) for _, high in intervals])


def _beyond(distances: np.ndarray, distance: float) -> float:
    start, *tail = np.sort(distances)[-_TAIL_VALUES - 1 :].tolist()
    if not 0 < start < min(distance, tail[-1]):
        return 1.0
    beyond = [value for value in tail if value > start]  # ties, as among counts, would make it look steep
    exponent = 1 / max(float(np.mean(np.log(beyond) - np.log(start))), TINY)
    return _TAIL_VALUES / len(distances) * (start / distance) ** exponent
