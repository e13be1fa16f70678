"""Sorting tables into buckets (Dechter, 1999), and splitting large ones (Dechter and Rish, 2003).

A table waits in the bucket of its variable that goes first. A bucket's tables are multiplied and its variable
is eliminated, which leaves a *message* to wait in a later bucket. If the product would be too large, the
bucket is split into *mini-buckets*, each with a message of its own. No number is touched here.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.forest import lengthened
from cslw_fast.compiler.graph import NONE
from cslw_fast.elimination.factors import Factors
from cslw_fast.elimination.ordering import KEPT, MAXIMISED
from cslw_fast.elimination.tables import AXIS, TABLE
from cslw_fast.runtime.jit import Ints, Record, Records, inline, kernel, record, routine

MINI_BUCKET = record(
    "variable",  # NONE in the last, which multiplies what is left over the variables that are kept
    "states",
    "siblings",  # how many mini-buckets its bucket has, if it is the first of them; else 0
    "first_input",  # a linked list of tables
    "message",  # a table, over its other variables in the order of elimination
    "shift",  # in a split bucket, an input over the variables that all siblings share; else NONE
    "work_before",  # the cells that all earlier mini-buckets read and write in one pass
    weight=np.float64,  # of its power sum. Siblings' weights add up to 1, or are 0 for a maximum.
    entropy=np.float64,  # of its variable given the others
)
_TALLY = record("buckets", "tables", "axes", "size", "cells", "largest", "most_inputs", "work", "splits")

MAX_RANK = 32  # of a table within any limit, since an axis has at least two states
_WORK_AT_A_TIME = 1 << 25  # a few hundredths of a second, after which Python can attend to Ctrl-C or a clock


class Layout(NamedTuple):
    sizes: Ints  # [variable]
    buckets: Records  # MINI_BUCKET, in the order of elimination
    tables: Records  # TABLE: the factors, then messages and shifts
    axes: Records  # AXIS
    factors: int
    size: int  # the cells of all of `tables`
    cells: int  # in all mini-buckets
    largest: int  # of those
    most_inputs: int  # that any one has
    work: int  # cells read and written in one pass
    splits: int  # buckets that had to be split; with none, elimination is exact

    def compact(self) -> Layout:
        """A copy that does not hold on to the room in which it was made."""
        return self._replace(
            buckets=lengthened(self.buckets, 0),
            tables=lengthened(self.tables, 0),
            axes=lengthened(self.axes, 0),
        )

    def stretches(self) -> list[tuple[int, int]]:
        """Ranges of mini-buckets to take at a time. They keep siblings together."""
        if self.work <= _WORK_AT_A_TIME:
            return [(0, len(self.buckets))]
        firsts = self.buckets["siblings"].nonzero()[0]
        _, cuts = np.unique(self.buckets["work_before"][firsts] // _WORK_AT_A_TIME, return_index=True)
        return list(pairwise([*firsts[cuts].tolist(), len(self.buckets)]))


class _Room(NamedTuple):
    sizes: Ints
    buckets: Records
    tables: Records
    axes: Records
    turns: Ints  # [variable] its place in the order
    waiting: Ints  # [turn] the first table in that bucket
    uses: Ints  # [variable] 0 between buckets
    scope: Ints  # of the mini-bucket in hand, in order
    tally: Records  # [1] _TALLY


def lay_out(factors: Factors, order: Ints, phases: Ints, limit: float) -> Layout:
    """Mini-buckets of at most `limit` cells each, as far as the factors' own sizes allow."""
    most = len(factors.axes) + 1  # each mini-bucket takes at least one axis off the waiting tables
    variables, count = len(factors.sizes), len(factors.tables)
    room = _Room(
        factors.sizes,
        np.empty(most, MINI_BUCKET),
        np.empty(count + 2 * most, TABLE),
        np.empty((2 * MAX_RANK + 1) * most, AXIS),
        np.empty(variables, np.int64),
        np.empty(len(order) + 1, np.int64),
        np.zeros(variables, np.int64),
        np.empty(2 * MAX_RANK, np.int64),
        np.zeros(1, _TALLY),
    )
    _lay_out(factors, order, phases, float(min(limit, 2**MAX_RANK)), room)
    buckets, tables, axes, *totals = room.tally.item()
    return Layout(
        factors.sizes, room.buckets[:buckets], room.tables[:tables], room.axes[:axes], count, *totals
    )


@kernel
def _lay_out(factors: Factors, order: Ints, phases: Ints, limit: float, room: _Room) -> None:
    tally, end = room.tally[0], 0
    for turn in range(len(order)):
        room.turns[order[turn]], room.waiting[turn] = turn, NONE
        end += phases[order[turn]] != KEPT
    room.waiting[end] = NONE
    for axis in range(len(factors.axes)):
        room.axes[axis] = factors.axes[axis]
    tally.axes, tally.size = len(factors.axes), len(factors.values)
    for table in range(len(factors.tables)):
        room.tables[table] = factors.tables[table]
        _file(room, table, end)
    tally.tables = len(factors.tables)

    for turn in range(end + 1):
        first = tally.buckets
        while room.waiting[turn] != NONE or (turn == end and tally.buckets == first):
            bucket = _fill_mini_bucket(room, turn, turn == end, limit if turn < end else np.inf)
            if turn < end:
                _file(room, bucket.message, end)
        siblings = room.buckets[first : tally.buckets]
        for bucket in siblings:
            bucket.weight = 0.0 if turn == end or phases[order[turn]] == MAXIMISED else 1 / len(siblings)
            siblings[0].siblings += 1
        if len(siblings) > 1:
            _add_shifts(room, siblings)


@routine
def _file(room: _Room, number: int, end: int) -> None:
    table, turn = room.tables[number], end
    for axis in range(table.first_axis, table.first_axis + table.axes):
        turn = min(turn, room.turns[room.axes[axis].variable])
    table.next, room.waiting[turn] = room.waiting[turn], number


@inline
def _fill_mini_bucket(room: _Room, turn: int, is_last: bool, limit: float) -> Record:
    """Take the largest waiting table that fits, and all that it covers, until no more fit."""
    tally = room.tally[0]
    bucket, rank, cells, inputs = room.buckets[tally.buckets], 0, 1, 0
    bucket.first_input, bucket.shift, bucket.siblings, bucket.work_before = NONE, NONE, 0, tally.work
    while True:
        number, room.waiting[turn], best = room.waiting[turn], NONE, NONE
        while number != NONE:
            table, growth = room.tables[number], 1.0
            following = table.next
            for axis in range(table.first_axis, table.first_axis + table.axes):
                growth *= 1 if room.uses[room.axes[axis].variable] else room.sizes[room.axes[axis].variable]
            if growth == 1:
                table.next, bucket.first_input = bucket.first_input, number
                inputs += 1
            else:
                table.next, room.waiting[turn] = room.waiting[turn], number
                fits = rank == 0 or cells * growth <= limit
                best = number if fits and (best == NONE or table.cells > room.tables[best].cells) else best
            number = following
        if best == NONE:
            break
        for axis in range(
            room.tables[best].first_axis, room.tables[best].first_axis + room.tables[best].axes
        ):
            if not room.uses[room.axes[axis].variable]:
                _insert(room, rank, room.axes[axis].variable)
                rank, cells = rank + 1, cells * room.sizes[room.axes[axis].variable]

    for variable in room.scope[:rank]:
        room.uses[variable] = 0
    bucket.variable, bucket.states = (NONE, 1) if is_last else (room.scope[0], room.sizes[room.scope[0]])
    bucket.message = _add_table(room, room.scope[0 if is_last else 1 : rank])
    tally.buckets += 1
    tally.cells += cells
    tally.largest, tally.most_inputs = max(tally.largest, cells), max(tally.most_inputs, inputs)
    tally.work += cells * (inputs + 4)
    return bucket


@inline
def _insert(room: _Room, rank: int, variable: int) -> None:
    room.uses[variable] = 1
    while rank and room.turns[room.scope[rank - 1]] > room.turns[variable]:
        room.scope[rank] = room.scope[rank - 1]
        rank -= 1
    room.scope[rank] = variable


@routine
def _add_table(room: _Room, scope: Ints) -> int:
    tally = room.tally[0]
    table = room.tables[tally.tables]
    table.first, table.cells, table.first_axis, table.axes = tally.size, 1, tally.axes, len(scope)
    for position in range(len(scope) - 1, -1, -1):
        axis = room.axes[table.first_axis + position]
        axis.variable, axis.stride = scope[position], table.cells
        table.cells *= room.sizes[scope[position]]
    tally.size += table.cells
    tally.axes += table.axes
    tally.tables += 1
    return tally.tables - 1


@inline
def _add_shifts(room: _Room, siblings: Records) -> None:
    room.scope[0], rank = siblings[0].variable, 1
    for bucket in siblings:
        message = room.tables[bucket.message]
        for axis in room.axes[message.first_axis : message.first_axis + message.axes]:
            room.uses[axis.variable] += 1
            if room.uses[axis.variable] == len(siblings):
                room.scope[rank] = axis.variable
                rank += 1
    for bucket in siblings:
        message = room.tables[bucket.message]
        for axis in room.axes[message.first_axis : message.first_axis + message.axes]:
            room.uses[axis.variable] = 0
        bucket.shift = _add_table(room, room.scope[:rank])
        room.tables[bucket.shift].next, bucket.first_input = bucket.first_input, bucket.shift
        room.tally[0].work += 2 * bucket.states * message.cells * 4
    room.tally[0].splits += 1
