"""Adding a batch's weights to running totals, kept apart for each group of the jackknife."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.graph import NONE
from cslw_fast.compiler.laws import Laws
from cslw_fast.compiler.program import BITS, WORDS, Program
from cslw_fast.compiler.schedule import MAX_STATES_TALLIED_BY_MASK
from cslw_fast.kernels.codes import QUARTERS, first_code
from cslw_fast.kernels.lanes import Vector, has_bit, load, maximum, occupied, select, store
from cslw_fast.kernels.real_tally import tally_reals
from cslw_fast.kernels.weights import align
from cslw_fast.kernels.workspace import Workspace
from cslw_fast.runtime.jit import Ints, Reals, inline, kernel, routine

# The columns of `Totals.sums`. After these comes the sum of the weights for each state of each target.
SQUARES, PEAK, TOTAL, FIRST_STATE = range(4)


class Totals(NamedTuple):
    sums: Reals  # [row, column, group] a column is two vectors, one for each half of the groups
    exponents: Ints  # [row] its weights have been divided by 2 ** exponent


@inline
def tally(
    program: Program, laws: Laws | None, work: Workspace, lanes: Vector, totals: Totals, row: int, half: int
) -> None:
    """Add the weights of these lanes to a row: in all, and by state if it has room."""
    sums, values = totals.sums[row], work.weights.values
    if work.weights.ledger[0].split:
        exponent = align(work.weights, lanes, totals.exponents[row], work.reals)
        _rescale(sums, totals.exponents[row] - exponent)
        totals.exponents[row], values = exponent, work.reals
    else:  # the plan alone decides whether weights are split, so no batch of this row was
        totals.exponents[row] = 0
    _add_moments(values, lanes, sums, half)
    if len(sums) == FIRST_STATE:
        return

    if laws is not None:
        tally_reals(laws, values, lanes, work, sums, half)
    column = FIRST_STATE
    for variable in program.targets:
        step = program.steps[variable]
        if step.first_plane != NONE and step.states <= MAX_STATES_TALLIED_BY_MASK:
            for state in range(step.states):
                in_state = lanes & load(work.planes, step.first_plane + state)
                if occupied(in_state):
                    _add_masked(values, in_state, sums, 2 * (column + state) + half)
        else:
            _add_by_code(values, lanes, work.reals, work.codes[step.code_row], sums[column:], half)
        column += step.states


@kernel
def add_totals(totals: Totals, other: Totals) -> None:
    """Add `other` to `totals`. Both end with the larger of their exponents."""
    for row in range(len(totals.exponents)):
        sums, extra = totals.sums[row], other.sums[row]
        exponent = max(totals.exponents[row], other.exponents[row])
        _rescale(sums, totals.exponents[row] - exponent)
        _rescale(extra, other.exponents[row] - exponent)
        totals.exponents[row] = other.exponents[row] = exponent
        for part in range(2 * len(sums)):
            left, right = load(sums, part), load(extra, part)
            store(sums, part, maximum(left, right) if part >> 1 == PEAK else left + right)


@routine
def _rescale(sums: Reals, shift: int) -> None:
    if shift < 0:
        factor = 2.0 ** float(shift)
        for part in range(2 * len(sums)):
            scaled = load(sums, part) * factor
            store(sums, part, scaled * factor if part >> 1 == SQUARES else scaled)


@inline
def _add_moments(values: Reals, lanes: Vector, sums: Reals, half: int) -> None:
    total, squares = load(sums, 2 * TOTAL + half), load(sums, 2 * SQUARES + half)
    peak = load(sums, 2 * PEAK + half)
    for bit in range(BITS):
        weight = select(has_bit(lanes, bit), load(values, bit), 0.0)
        total, squares, peak = total + weight, squares + weight * weight, maximum(peak, weight)
    store(sums, 2 * TOTAL + half, total)
    store(sums, 2 * SQUARES + half, squares)
    store(sums, 2 * PEAK + half, peak)


@inline
def _add_masked(values: Reals, lanes: Vector, sums: Reals, part: int) -> None:
    total = load(sums, part)
    for bit in range(BITS):
        total += select(has_bit(lanes, bit), load(values, bit), 0.0)
    store(sums, part, total)


@inline
def _add_by_code(
    values: Reals, lanes: Vector, counted: Reals, codes: np.ndarray, sums: Reals, half: int
) -> None:
    for bit in range(BITS):
        store(counted, bit, select(has_bit(lanes, bit), load(values, bit), 0.0))
    for bit in range(BITS):
        first = first_code(bit)
        for word in range(WORDS):
            state = codes[np.uint64(first + QUARTERS * word)]
            sums[state, np.uint64(half * WORDS + word)] += counted[0, bit * WORDS + word]
