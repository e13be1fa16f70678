"""Mixtures of multivariate Student distributions, on points that have a column each; see `tempering.mixture`.

Their sums are in a fixed order, which a BLAS would not promise.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cslw_fast.kernels.circuits import VECTORS
from cslw_fast.kernels.lanes import load, store
from cslw_fast.kernels.streams import Stream, next_word
from cslw_fast.kernels.variates import one_normal, uniform_from
from cslw_fast.runtime.elementary import checked_log, exp, log
from cslw_fast.runtime.jit import Ints, Reals, inline, interleaved, long_kernel
from cslw_fast.tempering.tapes import WIDTH

DEGREES = 6  # an even number. With tails that fall as a power, no normal or exponential one can be heavier.


class Students(NamedTuple):
    """Each array has an entry for every component."""

    forms: Ints  # of the coordinates
    log_scales: Reals  # of its density, with its share
    means: Reals  # [real]
    factors: Reals  # [real, real] the lower Cholesky one of its scale matrix
    inverses: Reals  # of that
    log_chances: Reals  # [discrete coordinate, state]


@long_kernel
def draw_students(students: Students, picks: Ints, points: Reals, noise: Reals, stream: Stream) -> None:
    """The reals of each point, from the component that it has picked."""
    for lane in range(len(picks)):
        product, factor = 1.0, students.factors[picks[lane]]
        for _ in range(DEGREES // 2):
            product *= uniform_from(next_word(stream))
        stretch = np.sqrt(DEGREES / (-2 * log(product)))
        for row in range(len(noise)):
            noise[row], value = stretch * one_normal(stream), 0.0
            for column in range(row + 1):
                value += factor[row, column] * noise[column]
            points[row, lane] = students.means[picks[lane], row] + value


@long_kernel
def log_students(
    students: Students, reals: Reals, states: Ints, offsets: Reals, logs: Reals, scratch: Reals
) -> None:
    """`logs` is [component, point], in whole blocks. `reals` has their coordinates in each form, and
    `offsets` what each form adds to a log density. `scratch` has a row for each real and one more."""
    for start in range(0, logs.shape[1], WIDTH):
        for own in range(len(logs)):
            found, form = logs[own, start:], students.forms[own]
            _add_squares(students.means[own], students.inverses[own], reals[form], start, scratch)
            _to_logs(scratch[-1], reals.shape[1], students.log_scales[own], offsets[form, start:], found)
            for row in range(len(states)):
                log_chances, taken = students.log_chances[own, row], states[row, start:]
                for lane in range(WIDTH):
                    found[lane] += log_chances[np.uint64(taken[lane])]


@inline
def _add_squares(mean: Reals, inverse: Reals, reals: Reals, start: int, scratch: Reals) -> None:
    """Leave the squared Mahalanobis distances in the last row."""
    for part in range(VECTORS):
        store(scratch[-1], part, 0.0)
        squares = load(scratch[-1], part)
        for row in range(len(mean)):
            store(scratch[row], part, load(reals[row, start:], part) - mean[row])
            score = load(scratch, part) * inverse[row, 0]
            for column in range(1, row + 1):
                score += load(scratch, column * VECTORS + part) * inverse[row, column]
            squares += score * score
        store(scratch[-1], part, squares)


@interleaved
def _to_logs(squares: Reals, size: int, log_scale: float, offsets: Reals, logs: Reals) -> None:
    for lane in range(WIDTH):
        own = log_scale + offsets[lane] - 0.5 * (DEGREES + size) * checked_log(1 + squares[lane] / DEGREES)
        logs[lane] = own if own == own else -np.inf


@long_kernel
def add_logs(logs: Reals, found: Reals, scratch: Reals) -> None:
    """The log of the sum over the rows, for each column."""
    for start in range(0, len(found), WIDTH):
        _add_block(logs, start, found[start:], scratch)


@interleaved
def _add_block(logs: Reals, start: int, tops: Reals, totals: Reals) -> None:
    for lane in range(WIDTH):
        tops[lane], totals[lane] = -np.inf, 0.0
    for row in range(len(logs)):
        own = logs[row, start:]
        for lane in range(WIDTH):
            tops[lane] = max(tops[lane], own[lane])
    for row in range(len(logs)):
        own = logs[row, start:]
        for lane in range(WIDTH):
            totals[lane] += exp(own[lane] - tops[lane])
    for lane in range(WIDTH):
        tops[lane] += log(totals[lane])
