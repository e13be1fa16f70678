"""Multivariate Student distributions, on points that have a column each. Their sums are in a fixed order,
which a BLAS would not promise."""

from __future__ import annotations

import numpy as np

from cslw_fast.kernels.circuits import VECTORS
from cslw_fast.kernels.lanes import load, store
from cslw_fast.kernels.streams import Stream, next_word
from cslw_fast.kernels.variates import one_normal, uniform_from
from cslw_fast.runtime.elementary import checked_log, log
from cslw_fast.runtime.jit import Ints, Reals, long_kernel
from cslw_fast.tempering.tapes import WIDTH

DEGREES = 6  # an even number. With tails that fall as a power, no normal or exponential one can be heavier.


@long_kernel
def draw_students(
    means: Reals, factors: Reals, components: Ints, points: Reals, noise: Reals, stream: Stream
) -> None:
    """Each point from its own component, whose factor is the lower Cholesky one of its scale matrix."""
    for lane in range(len(components)):
        product = 1.0
        for _ in range(DEGREES // 2):
            product *= uniform_from(next_word(stream))
        stretch, own = np.sqrt(DEGREES / (-2 * log(product))), components[lane]
        for row in range(len(noise)):
            noise[row], value = stretch * one_normal(stream), 0.0
            for column in range(row + 1):
                value += factors[own, row, column] * noise[column]
            points[row, lane] = means[own, row] + value


@long_kernel
def log_students(mean: Reals, inverse: Reals, points: Reals, logs: Reals, scratch: Reals) -> None:
    """The log densities but for a constant, given the inverse of the factor. The points are whole blocks, and
    `scratch` has a row for each of their coordinates and one more."""
    size = len(mean)
    for start in range(0, len(logs), WIDTH):
        for part in range(VECTORS):
            store(scratch[size], part, 0.0)
            squares = load(scratch[size], part)
            for row in range(size):
                store(scratch[row], part, load(points[row, start:], part) - mean[row])
                score = load(scratch[0], part) * inverse[row, 0]
                for column in range(1, row + 1):
                    score += load(scratch[column], part) * inverse[row, column]
                squares += score * score
            store(logs[start:], part, squares)
    for lane in range(len(logs)):
        logs[lane] = -0.5 * (DEGREES + size) * checked_log(1 + logs[lane] / DEGREES)
