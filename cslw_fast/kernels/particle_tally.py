"""Adding up samples that lie in plain rows, into the same columns as `tally` and `real_tally` fill."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from cslw_fast.compiler.laws import BINS, COLUMNS, MOMENTS
from cslw_fast.kernels.tally import FIRST_STATE, PEAK, SQUARES, TOTAL
from cslw_fast.runtime.jit import Ints, Reals, inline, long_kernel


@long_kernel
def tally_rows(
    states: NDArray[np.uint16],
    values: Reals,
    weights: Reals,
    groups: Ints,
    sizes: Ints,
    frames: Reals,
    sums: Reals,
) -> None:
    """The states are of targets of these sizes, and there is a row of values for each frame. `sums` is
    [group, column], and each sample has its group."""
    for sample in range(len(weights)):
        weight, own = weights[sample], sums[groups[sample]]
        if weight > 0:
            own[SQUARES] += weight * weight
            own[PEAK] = max(own[PEAK], weight)
            own[TOTAL] += weight
            column = FIRST_STATE
            for target in range(len(sizes)):
                own[column + states[target, sample]] += weight
                column += sizes[target]
            for target in range(len(frames)):
                _add_value(values[target, sample], weight, frames[target], own[column:])
                column += COLUMNS


@inline
def _add_value(value: float, weight: float, frame: Reals, sums: Reals) -> None:
    distance, power = (value - frame[0]) / frame[1], weight
    for moment in range(MOMENTS):
        power *= distance
        sums[moment] += power
    below, stride = 0, BINS // 2
    while stride:
        below += stride * (value > frame[np.uint64(below + stride + 1)])
        stride //= 2
    sums[MOMENTS + below] += weight
