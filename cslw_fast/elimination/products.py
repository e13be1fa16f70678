"""Exact elimination in plain numbers, which is several times quicker than in logs.

Each table is divided by its largest cell, and the log of that goes into the total. Its *floor* is then its
smallest cell that is not 0. No product in a bucket lies between 0 and the product of its inputs' floors. So
if that is a normal float, nothing can underflow, and 0 means impossible and nothing else. If it is not, the
pass gives up, and `messages` must do the sum in logs.

A bucket's product is never held whole. The fastest axes of its message make a *row* that fits the cache, and
each row of the product is made and summed before the next.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cslw_fast.compiler.graph import NONE
from cslw_fast.elimination.layout import MAX_RANK, Layout
from cslw_fast.runtime.jit import Ints, Reals, Record, Records, inline, long_kernel, record, routine

_LOWEST_FLOOR = 2.0**-1000  # whose reciprocal is a float too
_ENOUGH_COLUMNS = 64  # to dwarf the overhead of a row
_MAX_COLUMNS = 2048

_SCALE = record(
    top=np.float64,  # what the table has been divided by
    floor=np.float64,
    leads_to_target=np.bool_,  # is it a message from a target's bucket, directly or through others?
)
_INPUT = record(
    "table",
    "first",  # of its cells, for the row in hand and the first state of the bucket's variable
    "state_stride",
    "run",  # how many neighbouring columns of a row share each of its cells
    is_adjacent=np.bool_,  # are its columns side by side? If not, they are where `offsets` says.
)


class _Work(NamedTuple):
    cells: Reals  # of the layout's tables
    scales: Records  # [table] _SCALE
    inputs: Records  # _INPUT, of the bucket in hand
    strides: Ints  # [input, axis of the message]
    offsets: NDArray[np.uint32]  # [input, column]
    positions: Ints  # [axis of the message] of the row in hand; 0 between buckets
    row: Reals


class ScaledPasses:
    """The two passes over a layout that has no splits and maximises nothing.

    `first[variable]` is where a target's marginal goes among those of all targets, and NONE for any other.
    """

    def __init__(self, layout: Layout, first: Ints) -> None:
        self._layout, self._first, self._stretches = layout, first, layout.stretches()
        self._work = _Work(
            np.empty(layout.size),
            np.empty(len(layout.tables), _SCALE),
            np.empty(layout.most_inputs, _INPUT),
            np.empty(layout.most_inputs * MAX_RANK, np.int64),
            np.empty(layout.most_inputs * min(layout.largest, _MAX_COLUMNS), np.uint32),
            np.zeros(MAX_RANK, np.int64),
            np.empty(_MAX_COLUMNS),
        )

    def forward(self, factors: Reals) -> float:
        """The log of the scale of the last message; or NaN if a product could underflow."""
        self._work.cells[: len(factors)], log_scale = factors, 0.0
        for start, end in self._stretches:
            log_scale = _forward(self._layout, start, end, self._first, self._work, log_scale)
        return log_scale

    @property
    def last_message(self) -> Reals:
        """Over the joint states of the variables that are kept. Its largest cell is 1."""
        return self._work.cells[self._layout.tables["first"][-1] :]

    def backward(self, marginals: Reals) -> None:
        """Add each target's posterior to `marginals`. The total must not be 0, and nothing may be kept."""
        beliefs = np.empty(self._layout.size)  # over each message that leads to a target
        beliefs[-1] = 1.0
        for start, end in reversed(self._stretches):
            _backward(self._layout, start, end, self._first, self._work, beliefs, marginals)


@long_kernel
def _forward(layout: Layout, start: int, end: int, first: Ints, work: _Work, log_scale: float) -> float:
    for table in range(0 if start else layout.factors):
        log_scale += _rescale(layout.tables[table], work.cells, work.scales[table])
    for index in range(start, end):
        if not log_scale > -np.inf:
            break
        bucket = layout.buckets[index]
        message, scale = layout.tables[bucket.message], work.scales[bucket.message]
        inputs, slow_axes, columns = _take_inputs(layout, bucket, work)
        floor, leads_to_target = 1.0, bucket.variable != NONE and first[bucket.variable] != NONE
        for own in work.inputs[:inputs]:
            floor *= work.scales[own.table].floor
            leads_to_target |= work.scales[own.table].leads_to_target
        if floor < _LOWEST_FLOOR:
            return np.nan
        for cell in range(message.first, message.first + message.cells, columns):
            sums, row = work.cells[cell : cell + columns], work.row[:columns]
            _fill(sums, 0.0)
            for state in range(bucket.states):
                factor = _constant_part(work, inputs, state, columns)
                if factor > 0:
                    _fill(row, factor)
                    _multiply_by_columns(work, inputs, state, row)
                    _add(sums, row)
            _next_row(layout, message, work, inputs, slow_axes)
        log_scale += _rescale(message, work.cells, scale)
        scale.leads_to_target = leads_to_target
    return log_scale


@long_kernel
def _backward(
    layout: Layout, start: int, end: int, first: Ints, work: _Work, beliefs: Reals, marginals: Reals
) -> None:
    """A bucket's belief is its product times the belief over its message, divided by that message."""
    for index in range(end - 1, start - 1, -1):
        bucket = layout.buckets[index]
        message, scale = layout.tables[bucket.message], work.scales[bucket.message]
        if not scale.leads_to_target:
            continue
        inputs, slow_axes, columns = _take_inputs(layout, bucket, work)
        place = NONE if bucket.variable == NONE else first[bucket.variable]
        for own in work.inputs[:inputs]:
            if work.scales[own.table].leads_to_target:
                _fill(beliefs[own.first : own.first + layout.tables[own.table].cells], 0.0)
        for cell in range(message.first, message.first + message.cells, columns):
            ratios, sums, row = beliefs[cell:], work.cells[cell:], work.row[:columns]
            for column in range(columns):
                ratios[column] /= max(sums[column] * scale.top, _LOWEST_FLOOR / 2)
            for state in range(bucket.states):
                factor = _constant_part(work, inputs, state, columns)
                if factor > 0:
                    for column in range(columns):
                        row[column] = ratios[column] * factor
                    _multiply_by_columns(work, inputs, state, row)
                    if _has_weight(row):  # where tables have many zeros, most rows have none
                        _project(work, inputs, state, row, beliefs)
                        if place != NONE:
                            marginals[place + state] += _sum(row)
            _next_row(layout, message, work, inputs, slow_axes)


@routine
def _rescale(table: Record, cells: Reals, scale: Record) -> float:
    """Returns the log of the table's largest cell. The cells are compared by their bits, which are in the
    same order, since only a search among integers can be vectorised."""
    own = cells[table.first : table.first + table.cells]
    largest, below_least = np.int64(0), np.uint64(-1)
    for cell in range(len(own)):
        bits = np.float64(own[cell]).view(np.int64)
        largest, below_least = max(largest, bits), min(below_least, np.uint64(bits) - np.uint64(1))
    top = np.int64(largest).view(np.float64)
    scale.top, scale.floor = top, np.int64(below_least + np.uint64(1)).view(np.float64) / top
    scale.leads_to_target = False
    if top == 1:
        return 0.0
    for cell in range(len(own)):
        own[cell] /= top
    return np.log(top)


@routine
def _take_inputs(layout: Layout, bucket: Record, work: _Work) -> tuple[int, int, int]:
    """Start at the bucket's first row. Returns how many inputs, slow axes and columns it has."""
    message = layout.tables[bucket.message]
    axes, slow_axes, columns = layout.axes[message.first_axis :], message.axes, 1
    while slow_axes and columns < _ENOUGH_COLUMNS:
        if columns * layout.sizes[axes[slow_axes - 1].variable] > _MAX_COLUMNS:
            break
        slow_axes -= 1
        columns *= layout.sizes[axes[slow_axes].variable]
    inputs, number = 0, bucket.first_input
    while number != NONE:
        table, own, strides = layout.tables[number], work.inputs[inputs], work.strides[inputs * MAX_RANK :]
        own.table, own.first, own.state_stride = number, table.first, _stride(layout, table, bucket.variable)
        for axis in range(message.axes):
            strides[axis] = _stride(layout, table, axes[axis].variable)
        offsets = work.offsets[inputs * columns :]
        own.run, own.is_adjacent = _find_columns(
            layout.sizes, axes[slow_axes : message.axes], strides[slow_axes:], offsets
        )
        inputs, number = inputs + 1, table.next
    return inputs, slow_axes, columns


@inline
def _find_columns(sizes: Ints, axes: Records, strides: Ints, offsets: NDArray[np.uint32]) -> tuple[int, bool]:
    """Fill in an input's offsets along a row with these axes, and return `run` and `is_adjacent`."""
    offsets[0], known, run = 0, 1, 1
    is_constant = is_adjacent = True
    for axis in range(len(axes) - 1, -1, -1):
        is_constant &= strides[axis] == 0
        is_adjacent &= strides[axis] == known
        size, more = sizes[axes[axis].variable], offsets[known:]
        for column in range(known * (size - 1)):
            more[column] = offsets[column] + strides[axis]
        known *= size
        run = known if is_constant else run
    return run, is_adjacent


@inline
def _stride(layout: Layout, table: Record, variable: int) -> int:
    for axis in range(table.first_axis, table.first_axis + table.axes):
        if layout.axes[axis].variable == variable:
            return layout.axes[axis].stride
    return 0


@inline
def _next_row(layout: Layout, message: Record, work: _Work, inputs: int, slow_axes: int) -> None:
    for axis in range(slow_axes - 1, -1, -1):
        size = layout.sizes[layout.axes[message.first_axis + axis].variable]
        step = 1 if work.positions[axis] + 1 < size else 1 - size
        work.positions[axis] += step
        for place in range(inputs):
            work.inputs[place].first += step * work.strides[place * MAX_RANK + axis]
        if step == 1:
            return


@inline
def _constant_part(work: _Work, inputs: int, state: int, columns: int) -> float:
    """The product of the inputs that do not change along a row."""
    factor = 1.0
    for place in range(inputs):
        own = work.inputs[place]
        if own.run == columns:
            factor *= work.cells[own.first + state * own.state_stride]
    return factor


@inline
def _multiply_by_columns(work: _Work, inputs: int, state: int, row: Reals) -> None:
    for place in range(inputs):
        own = work.inputs[place]
        if own.run == len(row):
            continue
        source, offsets = work.cells[own.first + state * own.state_stride :], work.offsets[place * len(row) :]
        if own.is_adjacent:
            for column in range(len(row)):
                row[column] *= source[column]
        else:
            for column in range(len(row)):
                row[column] *= source[offsets[column]]


@inline
def _project(work: _Work, inputs: int, state: int, row: Reals, beliefs: Reals) -> None:
    """Add a row of the bucket's belief to the beliefs over the inputs that lead to a target."""
    for place in range(inputs):
        own = work.inputs[place]
        if work.scales[own.table].leads_to_target:
            target, offsets = (
                beliefs[own.first + state * own.state_stride :],
                work.offsets[place * len(row) :],
            )
            if own.is_adjacent:
                _add(target, row)
            elif own.run == 1:
                for column in range(len(row)):
                    target[offsets[column]] += row[column]
            else:  # each addition would wait for the last one to be stored
                for column in range(0, len(row), own.run):
                    target[offsets[column]] += _sum(row[column:][: own.run])


@inline
def _fill(cells: Reals, value: float) -> None:
    for cell in range(len(cells)):
        cells[cell] = value


@inline
def _add(sums: Reals, row: Reals) -> None:
    for column in range(len(row)):
        sums[column] += row[column]


@inline
def _has_weight(row: Reals) -> bool:
    bits = np.int64(0)
    for column in range(len(row)):
        bits |= np.float64(row[column]).view(np.int64)
    return bool(bits)


@inline
def _sum(row: Reals) -> float:
    """In four parts, since each addition waits for the one before it."""
    first = second = third = fourth = 0.0
    for column in range(0, len(row) - 3, 4):
        four = row[column:]
        first, second, third, fourth = first + four[0], second + four[1], third + four[2], fourth + four[3]
    for value in row[len(row) & -4 :]:
        first += value
    return (first + second) + (third + fourth)
