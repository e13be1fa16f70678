"""The passes of weighted mini-bucket elimination (Liu and Ihler, 2011), which is exact if nothing is split.

The *forward* pass eliminates the variables in order. By Hölder's inequality a sum of products is at most the
product of power sums whose weights add up to 1, so split buckets give an upper bound on the total.

Each mini-bucket also defines a conditional for its variable, given its others. The *backward* pass chains
those into *beliefs*, from the last bucket to the first. Without splits they are the exact posteriors. With
splits they show how to tighten the bound in the next forward pass: siblings should agree on the variables
that they share, and on their variable's conditional entropy.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cslw_fast.compiler.graph import NONE
from cslw_fast.elimination.layout import Layout
from cslw_fast.elimination.tables import (
    FAR_BELOW,
    Hand,
    eliminate_first,
    empty_hand,
    fill,
    multiply_by,
    project,
)
from cslw_fast.runtime.elementary import exp
from cslw_fast.runtime.jit import Ints, Reals, Record, Records, inline, kernel, long_kernel, routine

# Of a state that a conditional does not rule out. Any less could be lost in a float32.
LEAST_ENTRY = 2.0**-120

# Beliefs come from the last pass, and hold only nearby. So a pass moves a log belief by at most `_REACH`, and
# no weight falls below this part of an equal share, where its power would magnify every move.
_REACH = 1.0
_MIN_WEIGHT = 0.2

NO_CONDITIONALS = np.empty(0, np.float32)

Checkpoint = Callable[[], None]  # called now and then during long work, which it may end by raising


def no_checkpoint() -> None:
    pass


class _Numbers(NamedTuple):
    logs: Reals  # the cells of the layout's tables
    beliefs: Reals  # laid out likewise: the log of the belief over a message's or a shift's variables


class Messages:
    def __init__(self, layout: Layout, factor_logs: Reals, checkpoint: Checkpoint = no_checkpoint) -> None:
        self.layout, self._checkpoint = layout, checkpoint
        self._numbers = _Numbers(np.zeros(layout.size), np.zeros(layout.size))
        self._numbers.logs[: len(factor_logs)] = factor_logs
        self._hand = empty_hand(len(layout.sizes), layout.largest)
        self._reach = np.inf  # the first pass has no old beliefs to be misled by

    def forward(self, conditionals: NDArray[np.float32] = NO_CONDITIONALS) -> Reals:
        """The log of the total, or of its upper bound, for each joint state of the variables that are kept.

        If `conditionals` has room for the layout's cells, each mini-bucket leaves its own there, to the
        power of its weight, with its variable's states adjacent. All of those multiply to a state's weight
        over the total, or over the bound.
        """
        layout, used = self.layout, 0
        for start, end in layout.stretches():
            if layout.splits:
                used = _forward_matching(
                    layout, self._reach, start, end, self._numbers, self._hand, conditionals, used
                )
            else:
                used = _forward(layout, start, end, self._numbers, self._hand, conditionals, used)
            self._checkpoint()
        return self._numbers.logs[layout.tables["first"][-1] :]

    def backward(self, first: Ints, marginals: Reals) -> None:
        """Add each variable's beliefs to the rows of `marginals` from `first[variable]` on.

        There is a column for each state of the variable that is kept, if any, which every table must have.
        """
        self._reach = _REACH
        for start, end in reversed(self.layout.stretches()):
            _backward(self.layout, start, end, self._numbers, self._hand, first, marginals)
            self._checkpoint()

    def best_states(self, case: int = 0) -> Ints:
        """After a forward pass, the position of each maximised variable in a best joint state.

        If the last variable is kept, `case` is its state.
        """
        positions = np.zeros(len(self.layout.sizes), np.int64)
        positions[-1:] = case
        _trace_back(self.layout, self._numbers.logs, positions)
        return positions


@long_kernel
def _forward(
    layout: Layout,
    start: int,
    end: int,
    numbers: _Numbers,
    hand: Hand,
    entries: NDArray[np.float32],
    used: int,
) -> int:
    for bucket in layout.buckets[start:end]:
        used = _send_message(layout, bucket, numbers, hand, entries, used)
    return used


@long_kernel
def _forward_matching(
    layout: Layout,
    reach: float,
    start: int,
    end: int,
    numbers: _Numbers,
    hand: Hand,
    entries: NDArray[np.float32],
    used: int,
) -> int:
    for index in range(start, end):
        bucket = layout.buckets[index]
        if bucket.siblings > 1:
            _match_beliefs(layout, layout.buckets[index : index + bucket.siblings], reach, numbers, hand)
        used = _send_message(layout, bucket, numbers, hand, entries, used)
    return used


@inline
def _send_message(
    layout: Layout, bucket: Record, numbers: _Numbers, hand: Hand, entries: NDArray[np.float32], used: int
) -> int:
    message = layout.tables[bucket.message]
    _multiply_inputs(layout, bucket, numbers.logs, hand)
    sums = numbers.logs[message.first :][: message.cells]
    eliminate_first(hand, bucket.states, bucket.weight, sums)
    if not len(entries) or bucket.variable == NONE:
        return used
    for state in range(bucket.states):
        logs, column = hand.cells[state * message.cells :], entries[used + state :: bucket.states]
        for cell in range(message.cells):
            ratio = max(exp(logs[cell] - max(sums[cell], FAR_BELOW)), LEAST_ENTRY)
            logs[cell] = ratio if logs[cell] > -np.inf else 0.0
        for cell in range(message.cells):
            column[cell] = logs[cell]
    return used + bucket.states * message.cells


@routine
def _multiply_inputs(layout: Layout, bucket: Record, logs: Reals, hand: Hand) -> int:
    """Take the mini-bucket's product in hand, and return its number of axes."""
    message, rank = layout.tables[bucket.message], 0 if bucket.variable == NONE else 1
    hand.scope[0] = bucket.variable
    for axis in range(message.first_axis, message.first_axis + message.axes):
        hand.scope[rank] = layout.axes[axis].variable
        rank += 1
    fill(hand.cells[: bucket.states * message.cells], 0.0)
    number = bucket.first_input
    while number != NONE:
        multiply_by(hand, rank, layout.sizes, layout.tables[number], layout.axes, logs)
        number = layout.tables[number].next
    return rank


@routine
def _find_belief(layout: Layout, bucket: Record, numbers: _Numbers, hand: Hand, is_stale: bool) -> int:
    """Leave the mini-bucket's log conditional in `hand.cells`, and its belief in `hand.spare`.

    If its inputs have changed since it sent its message, the belief is scaled so that its largest is 1.
    """
    rank, table = _multiply_inputs(layout, bucket, numbers.logs, hand), layout.tables[bucket.message]
    message, above = numbers.logs[table.first :], numbers.beliefs[table.first :]
    power, beliefs = 1 / bucket.weight if bucket.weight else 1.0, hand.spare[: bucket.states * table.cells]
    for state in range(bucket.states):
        conditional, belief = hand.cells[state * table.cells :], beliefs[state * table.cells :]
        for cell in range(table.cells):
            conditional[cell] = (conditional[cell] - max(message[cell], FAR_BELOW)) * power
            belief[cell] = conditional[cell] + above[cell]
    top = FAR_BELOW if is_stale else 0.0
    for cell in range(len(beliefs) if is_stale else 0):
        top = max(top, beliefs[cell])
    for cell in range(len(beliefs)):
        beliefs[cell] = exp(beliefs[cell] - top)
    return rank


@inline
def _match_beliefs(layout: Layout, siblings: Records, reach: float, numbers: _Numbers, hand: Hand) -> None:
    """Move each sibling's belief over the shared variables to their weighted geometric mean.

    The shifts add up to 0, so the product stays as it was. What one sibling rules out, all do.
    """
    for bucket in siblings:
        rank = _find_belief(layout, bucket, numbers, hand, True)
        shift = layout.tables[bucket.shift]
        project(hand, rank, layout.sizes, shift, layout.axes, numbers.beliefs)
        _normalise(numbers.beliefs[shift.first :][: shift.cells])
    for cell in range(layout.tables[siblings[0].shift].cells):
        mean = gap = 0.0
        for bucket in siblings:
            mean += bucket.weight * numbers.beliefs[layout.tables[bucket.shift].first + cell]
        for bucket in siblings:
            gap = max(gap, abs(mean - numbers.beliefs[layout.tables[bucket.shift].first + cell]))
        step = min(reach / gap, 1.0) if mean > -np.inf else 1.0
        for bucket in siblings:
            place = layout.tables[bucket.shift].first + cell
            numbers.logs[place] += step * bucket.weight * (mean - max(numbers.beliefs[place], FAR_BELOW))


@inline
def _normalise(logs: Reals) -> None:
    total = 0.0
    for value in logs:
        total += np.exp(value)
    for cell in range(len(logs) if total else 0):
        logs[cell] -= np.log(total)


@long_kernel
def _backward(
    layout: Layout, start: int, end: int, numbers: _Numbers, hand: Hand, first: Ints, marginals: Reals
) -> None:
    for index in range(end - 1, start - 1, -1):
        bucket = layout.buckets[index]
        rank, number = _find_belief(layout, bucket, numbers, hand, False), bucket.first_input
        while number != NONE:
            if number >= layout.factors and number != bucket.shift:
                project(hand, rank, layout.sizes, layout.tables[number], layout.axes, numbers.beliefs)
            number = layout.tables[number].next
        cells = layout.tables[bucket.message].cells
        if bucket.shift != NONE:
            bucket.entropy = _entropy(hand, bucket.states * cells)
            _reweigh(layout.buckets[index : index + bucket.siblings])
        if bucket.variable != NONE and first[bucket.variable] != NONE:
            _add_marginal(hand.spare, bucket.states, cells, marginals[first[bucket.variable] :])


@inline
def _add_marginal(beliefs: Reals, states: int, cells: int, marginals: Reals) -> None:
    columns = marginals.shape[1]
    for state in range(states):
        row = marginals[state]
        for start in range(state * cells, (state + 1) * cells, columns):
            part = beliefs[start:]
            for column in range(columns):
                row[column] += part[column]


@inline
def _entropy(hand: Hand, cells: int) -> float:
    entropy = 0.0
    for cell in range(cells):
        entropy -= hand.spare[cell] * max(hand.cells[cell], FAR_BELOW)
    return entropy


@inline
def _reweigh(siblings: Records) -> None:
    """A sibling's entropy is the slope of the log bound in its weight, so step the other way."""
    mean = total = 0.0
    for bucket in siblings:
        mean += bucket.weight * bucket.entropy
    for bucket in siblings:
        bucket.weight = max(bucket.weight * np.exp(mean - bucket.entropy), _MIN_WEIGHT / len(siblings))
        total += bucket.weight
    for bucket in siblings:
        bucket.weight /= total


@kernel
def _trace_back(layout: Layout, logs: Reals, positions: Ints) -> None:
    for index in range(len(layout.buckets) - 2, -1, -1):
        bucket, best, best_position = layout.buckets[index], -np.inf, 0
        for position in range(bucket.states if bucket.weight == 0 else 0):
            positions[bucket.variable], score, number = position, 0.0, bucket.first_input
            while number != NONE:
                table = layout.tables[number]
                cell = table.first
                for axis in layout.axes[table.first_axis : table.first_axis + table.axes]:
                    cell += positions[axis.variable] * axis.stride
                score, number = score + logs[cell], table.next
            if score > best:
                best, best_position = score, position
        positions[bucket.variable] = best_position
