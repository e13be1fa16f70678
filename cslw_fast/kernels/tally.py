"""Adding a batch's weights to running totals, kept apart for each group of the jackknife."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.graph import NONE
from cslw_fast.compiler.laws import Laws
from cslw_fast.compiler.program import BITS, WORDS, Program
from cslw_fast.compiler.schedule import MAX_STATES_TALLIED_BY_MASK
from cslw_fast.kernels.codes import QUARTERS, first_code
from cslw_fast.kernels.lanes import (
    Vector,
    has_bit,
    largest,
    load,
    maximum,
    occupied,
    reinterpret,
    select,
    store,
)
from cslw_fast.kernels.real_tally import tally_reals
from cslw_fast.kernels.streams import Planes
from cslw_fast.kernels.weights import align
from cslw_fast.kernels.workspace import Workspace
from cslw_fast.runtime.jit import Ints, Reals, inline, kernel, routine

# The columns of `Totals.sums`. After these comes the sum of the weights for each state of each target.
SQUARES, PEAK, TOTAL, FIRST_STATE = range(4)

_LEAST_REST = 2.0**-10  # of a total, so that a difference keeps all but so many of its bits


class Totals(NamedTuple):
    sums: Reals  # [row, column, group] a column is two vectors, one for each half of the groups
    exponents: Ints  # [row] its weights have been divided by 2 ** exponent


@inline
def tally(
    program: Program, laws: Laws | None, work: Workspace, lanes: Vector, totals: Totals, row: int, half: int
) -> None:
    """Add the weights of these lanes to a row: in all, and by state if it has room."""
    sums, values = totals.sums[row], work.weights.scratch  # which will hold 0 in the other lanes
    if work.weights.ledger[0].split:
        exponent = align(work.weights, lanes, totals.exponents[row])
        _rescale(sums, totals.exponents[row] - exponent)
        totals.exponents[row] = exponent
    else:  # the plan alone decides whether weights are split, so no batch of this row was
        totals.exponents[row] = 0
        if occupied(~lanes):
            for bit in range(BITS):
                store(values, bit, select(has_bit(lanes, bit), load(work.weights.values, bit), 0.0))
        else:
            values = work.weights.values
    total = _add_moments(values, sums, half)
    if len(sums) == FIRST_STATE:
        return

    if laws is not None:
        tally_reals(laws, values, work, sums, half)
    column = FIRST_STATE
    for variable in program.targets:
        step = program.steps[variable]
        if step.first_plane != NONE and step.states <= MAX_STATES_TALLIED_BY_MASK:
            _add_by_mask(
                values, lanes, total, work.planes[step.first_plane :], step.states, sums[column:], half
            )
        else:
            _add_by_code(values, work.codes[step.code_row], sums[column:], half)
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
def _add_moments(values: Reals, sums: Reals, half: int) -> Vector:
    """Returns the batch's total. Each sum has a pass of its own, since AVX2 has no registers for more."""
    squares = load(sums, 2 * SQUARES + half)
    for bit in range(BITS):
        squares += load(values, bit) * load(values, bit)
    store(sums, 2 * SQUARES + half, squares)
    peak = load(sums, 2 * PEAK + half)
    for bit in range(BITS):
        peak = maximum(peak, load(values, bit))
    store(sums, 2 * PEAK + half, peak)
    total = load(values, 0)
    for bit in range(1, BITS):
        total += load(values, bit)
    store(sums, 2 * TOTAL + half, load(sums, 2 * TOTAL + half) + total)
    return total


@inline
def _add_by_mask(
    values: Reals, lanes: Vector, total: Vector, planes: Planes, states: int, sums: Reals, half: int
) -> None:
    """The last state takes what the others leave of the total, unless that is too little to be precise."""
    rest = total
    for state in range(states):
        in_state = lanes & load(planes, state)
        if occupied(in_state):
            own = maximum(rest, 0.0)
            # The bits of floats that are not negative are in the order of their values.
            if state < states - 1 or largest(reinterpret(own)) <= largest(reinterpret(total * _LEAST_REST)):
                own = total * 0.0
                for bit in range(BITS):
                    own += select(has_bit(in_state, bit), load(values, bit), 0.0)
            store(sums, 2 * state + half, load(sums, 2 * state + half) + own)
            rest = rest - own


@inline
def _add_by_code(values: Reals, codes: np.ndarray, sums: Reals, half: int) -> None:
    for bit in range(BITS):
        first = first_code(bit)
        for word in range(WORDS):
            state = codes[np.uint64(first + QUARTERS * word)]
            sums[state, np.uint64(half * WORDS + word)] += values[bit, word]
