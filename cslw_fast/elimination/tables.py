"""Tables of logs over a few variables, and the three operations that elimination needs of them.

Tables hold logs, so no number of observations can underflow, and -inf means impossible and nothing else.
The table in hand has the variable to be eliminated as its slowest axis, so summing that out runs along
contiguous rows. Any smaller table is read, or written, through two lists of offsets: one for the slow axes
of the table in hand, and one for its fast axes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cslw_fast.runtime.elementary import exp, log
from cslw_fast.runtime.jit import Ints, Reals, Record, Records, inline, record, routine

AXIS = record("variable", "stride")
TABLE = record(
    "first",  # of its cells, among those of all tables
    "cells",
    "first_axis",
    "axes",
    "next",  # the next table that is multiplied into the same mini-bucket, or NONE
)

FAR_BELOW = -1e300  # stands for -inf where that is subtracted, since -inf - -inf is NaN
_ENOUGH_FAST_CELLS = 256  # to dwarf the overhead of a loop
_LONG_AXIS = 32  # which is better left alone in its loop, as that then has a stride


class Hand(NamedTuple):
    """The table in hand, and scratch space for working on it."""

    scope: Ints  # [axis] its variable, the slowest first
    cells: Reals
    spare: Reals  # as many cells again
    strides: Ints  # [variable] 0 between operations
    slow: NDArray[np.uint32]
    fast: NDArray[np.uint32]


def empty_hand(variables: int, cells: int) -> Hand:
    reals, offsets = np.empty((2, cells)), np.empty((2, cells), np.uint32)
    strides = np.zeros(variables, np.int64)
    return Hand(np.empty(64, np.int64), reals[0], reals[1], strides, offsets[0], offsets[1])


@routine
def multiply_by(hand: Hand, rank: int, sizes: Ints, table: Record, axes: Records, logs: Reals) -> None:
    """Multiply the table in hand, which has `rank` axes, by one over some of its variables."""
    rows, columns = _find_offsets(hand, rank, sizes, table, axes)
    stride = _stride(hand, rank, sizes, columns)
    for row in range(rows):
        target, source = hand.cells[row * columns :], logs[table.first + hand.slow[row] :]
        if stride == 0:
            factor = source[0]
            for column in range(columns):
                target[column] += factor
        elif stride == 1:
            for column in range(columns):
                target[column] += source[column]
        else:
            for column in range(columns):
                target[column] += source[hand.fast[column]]


@routine
def project(hand: Hand, rank: int, sizes: Ints, table: Record, axes: Records, logs: Reals) -> None:
    """Sum the plain numbers in `hand.spare` onto a smaller table, and take logs there."""
    sums = logs[table.first : table.first + table.cells]
    fill(sums, 0.0)
    rows, columns = _find_offsets(hand, rank, sizes, table, axes)
    stride = _stride(hand, rank, sizes, columns)
    for row in range(rows):
        source, target = hand.spare[row * columns :], sums[hand.slow[row] :]
        if stride == 1:
            for column in range(columns):
                target[column] += source[column]
        else:
            for column in range(columns):
                target[hand.fast[column]] += source[column]
    for cell in range(len(sums)):
        sums[cell] = log(sums[cell])


@routine
def eliminate_first(hand: Hand, states: int, weight: float, message: Reals) -> None:
    """Write the power sum over the slowest axis, (Σ table ** (1 / weight)) ** weight, to `message`.

    A weight of 1 gives the sum, and 0 the maximum.
    """
    rest = len(message)
    fill(message, -np.inf)
    for state in range(states):
        row = hand.cells[state * rest :]
        for cell in range(rest):
            message[cell] = max(message[cell], row[cell])
    if weight == 0:
        return
    totals, power = hand.spare[:rest], 1 / weight
    fill(totals, 0.0)
    for state in range(states):
        row = hand.cells[state * rest :]
        for cell in range(rest):
            totals[cell] += exp((row[cell] - max(message[cell], FAR_BELOW)) * power)
    for cell in range(rest):
        message[cell] += weight * log(totals[cell])


@inline
def fill(cells: Reals, value: float) -> None:
    for cell in range(len(cells)):
        cells[cell] = value


@inline
def _stride(hand: Hand, rank: int, sizes: Ints, columns: int) -> int:
    """From one column to the next, or -1 if they span several axes. Even steps need no gathering."""
    return int(np.int64(hand.fast[1])) if rank and columns == sizes[hand.scope[rank - 1]] > 1 else -1


@routine
def _find_offsets(hand: Hand, rank: int, sizes: Ints, table: Record, axes: Records) -> tuple[int, int]:
    """Fill `hand.slow` and `hand.fast` with offsets into `table`, and return their lengths."""
    for index in range(table.first_axis, table.first_axis + table.axes):
        hand.strides[axes[index].variable] = axes[index].stride
    hand.slow[0] = hand.fast[0] = 0
    rows = columns = 1
    enough = 0 if rank and sizes[hand.scope[rank - 1]] >= _LONG_AXIS else _ENOUGH_FAST_CELLS
    for axis in range(rank - 1, -1, -1):
        variable = hand.scope[axis]
        is_fast = axis == rank - 1 or (columns < enough and axis >= rank // 2)
        offsets, known = (hand.fast, columns) if is_fast else (hand.slow, rows)
        stride, more = np.uint32(hand.strides[variable]), offsets[known:]
        for cell in range(known * (sizes[variable] - 1)):
            more[cell] = offsets[cell] + stride
        rows, columns = (rows, known * sizes[variable]) if is_fast else (known * sizes[variable], columns)
        hand.strides[variable] = 0
    return rows, columns
