"""What laws add to the residual pass: weights that are densities, and the tallies of real targets."""

from __future__ import annotations

import numpy as np

from cslw_fast.compiler.laws import (
    BINS,
    COLUMNS,
    FAULT,
    FIRST_SCRATCH,
    MET_FAULT,
    MOMENTS,
    NOTES,
    WITH_HISTOGRAMS,
    Laws,
)
from cslw_fast.compiler.program import BITS, LANES, WORDS
from cslw_fast.kernels import weights
from cslw_fast.kernels.arithmetic import fill
from cslw_fast.kernels.lanes import has_bit, load, select, store
from cslw_fast.kernels.workspace import ACTIVE, Workspace
from cslw_fast.runtime.elementary import exp
from cslw_fast.runtime.jit import Reals, inline, routine

_LOG_2 = float(np.log(2))
_MAX_EXPONENT = 2.0**51  # a weight below 2 ** -this counts as 0
LEAST_LOG_WEIGHT = -_MAX_EXPONENT * _LOG_2
_LOGS = FIRST_SCRATCH + 2


@routine
def multiply_by_densities(laws: Laws, product: int, work: Workspace) -> None:
    """A density has no bounds, so the weights' exponents are split off, and the logs go to those."""
    rows = work.reals[laws.first_row :]
    logs = rows[_LOGS]
    fill(logs, 0.0)
    for factor in laws.log_weights[laws.product_ends[product] : laws.product_ends[product + 1]]:
        gate = load(work.planes, factor.gate)
        for bit in range(BITS):
            taken = select(has_bit(gate, bit), load(rows, factor.row * BITS + bit), 0.0)
            store(rows, _LOGS * BITS + bit, load(rows, _LOGS * BITS + bit) + taken)

    weights.fill_blank(work.weights)
    weights.split_exponents(work.weights)
    values, exponents = work.weights.values.reshape(LANES), work.weights.exponents.reshape(LANES)
    for lane in range(LANES):
        power = max(np.floor(logs[lane] / _LOG_2), -_MAX_EXPONENT)
        values[lane] *= exp(min(logs[lane] - power * _LOG_2, 1.0)) if power > -_MAX_EXPONENT else 0.0
        exponents[lane] += np.int64(power)
    if product == 0:
        _report_faults(rows, values, work)
    weights.split_exponents(work.weights)


@inline
def _report_faults(rows: Reals, values: Reals, work: Workspace) -> None:
    """A lane that the evidence rules out is no sample, so its parameters may be anything."""
    faults, count = rows[FAULT], 0
    for lane in range(LANES):
        count += (faults[lane] != 0) & (values[lane] > 0)
    for lane in range(LANES if count else 0):
        if faults[lane] and values[lane] > 0:
            is_active = work.masks[ACTIVE, lane % WORDS] >> np.uint64(lane // WORDS) & np.uint64(1)
            if is_active and not rows[NOTES, MET_FAULT]:
                rows[NOTES, MET_FAULT] = faults[lane]
            values[lane] = 0.0


@routine
def tally_reals(laws: Laws, values: Reals, work: Workspace, sums: Reals, half: int) -> None:
    """Add the weights to each target's moments and its histogram, which end `sums`."""
    rows = work.reals[laws.first_row :]
    counted, bins = values.reshape(LANES), work.cells
    for target in range(len(laws.targets)):
        own = sums[len(sums) - COLUMNS * (len(laws.targets) - target) :]
        frame, row = laws.frames[target], laws.targets[target]
        first, second, inverse = load(own, half), load(own, 2 + half), 1 / frame[1]
        third, fourth = load(own, 4 + half), load(own, 6 + half)
        for bit in range(BITS):
            weight = load(values, bit)
            distance = select(weight > 0.0, (load(rows, row * BITS + bit) - frame[0]) * inverse, 0.0)
            square = weight * distance * distance
            first, second = first + weight * distance, second + square
            third, fourth = third + square * distance, fourth + square * distance * distance
        store(own, half, first)
        store(own, 2 + half, second)
        store(own, 4 + half, third)
        store(own, 6 + half, fourth)
        if rows[NOTES, WITH_HISTOGRAMS]:
            _find_bins(rows[row], frame[2:], bins)
            histogram = own[MOMENTS:]
            for lane in range(LANES):
                histogram[bins[lane], np.uint64(half * WORDS + (lane & (WORDS - 1)))] += counted[lane]


@inline
def _find_bins(values: Reals, edges: Reals, bins: np.ndarray) -> None:
    """The number of edges below each value, by bisection in all lanes at once."""
    for lane in range(LANES):
        bins[lane] = 0
    stride = np.uint32(BINS // 2)
    while stride:
        probes = edges[stride - 1 :]
        for lane in range(LANES):
            bins[lane] += stride * np.uint32(values[lane] > probes[bins[lane]])
        stride = np.uint32(stride // 2)
