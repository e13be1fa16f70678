"""Drawing a variable in every lane from the rule whose mask holds the lane, by one of two kinds of noise."""

from __future__ import annotations

import numpy as np

from cslw_fast.compiler.program import CELLS, DIGITS, EVERY_LANE, Rules
from cslw_fast.kernels.lanes import (
    Vector,
    add_lanes,
    item,
    load,
    lowest_bit,
    occupied,
    occupied_words,
    rotate,
    select,
    store,
)
from cslw_fast.kernels.masks import lanes_at
from cslw_fast.kernels.streams import DIGIT_ROWS, Planes, fill_digits, next_plane, next_uniform
from cslw_fast.kernels.workspace import UNSETTLED, Workspace
from cslw_fast.runtime.jit import Record, Records, inline

_ONE = np.uint64(1)


@inline
def draw_latin(rules: Rules, step: Record, work: Workspace) -> None:
    """Each word's noise turns the variable's permutation by its low bits, and places the lanes within their
    slices by its high bits. See `compiler.latin`."""
    planes, first_plane = work.planes, step.first_plane
    noise = next_plane(work.stream.state) if step.random else load(planes, EVERY_LANE)
    if step.states == 2:
        _draw_binary(rules, step, noise, work)
        return
    for state in range(step.states):
        store(planes, first_plane + state, 0)
    for leaf in range(step.first_leaf, step.first_leaf + step.leaves):
        head = item(rules.heads, leaf)
        lanes = lanes_at(head, rules, work)
        if occupied(lanes):
            index, last = head.first_outcome, head.first_outcome + head.outcomes - 1
            while index < last:
                cut = item(rules.cuts, index)
                taken = lanes & _below(cut, noise)
                add_lanes(planes, first_plane + cut.state, taken)
                lanes ^= taken
                index += 1
            add_lanes(planes, first_plane + item(rules.cuts, last).state, lanes)


@inline
def _draw_binary(rules: Rules, step: Record, noise: Vector, work: Workspace) -> None:
    """The commonest case needs only the lanes in the first state, which can stay in registers."""
    zeros = noise & 0
    for leaf in range(step.first_leaf, step.first_leaf + step.leaves):
        head = item(rules.heads, leaf)
        cut = item(rules.cuts, head.first_outcome)
        if head.outcomes == 2:
            zeros |= lanes_at(head, rules, work) & _below(cut, noise)
        elif cut.state == 0:
            zeros |= lanes_at(head, rules, work)
    store(work.planes, step.first_plane, zeros)
    store(work.planes, step.first_plane + 1, ~zeros)


@inline
def _below(cut: Record, noise: Vector) -> Vector:
    return rotate(select((noise ^ cut.jitter) < cut.fraction, cut.through, cut.below), noise)


@inline
def draw_independently(rules: Rules, step: Record, work: Workspace) -> None:
    """A random number puts each lane in one of `CELLS` equal cells, and each outcome takes as many
    whole cells as its probability fills. The few lanes in the cells left over are settled one by one at
    full precision, so tiny probabilities are exact and cost nothing. Rules have disjoint lanes, so they
    share the random numbers.
    """
    planes = work.planes
    for state in range(step.states):
        store(planes, step.first_plane + state, 0)
    in_whole_cells = load(planes, EVERY_LANE)
    if step.random:
        fill_digits(work.stream.state, work.digits)
        if step.whole_cells < CELLS:
            in_whole_cells = _in_first_cells(work.digits, step.whole_cells)
    for leaf in range(step.first_leaf, step.first_leaf + step.leaves):
        head = item(rules.heads, leaf)
        lanes = lanes_at(head, rules, work)
        if not occupied(lanes):
            continue
        if head.outcomes == 1:
            add_lanes(planes, step.first_plane + rules.outcomes[head.first_outcome].state, lanes)
            continue
        _divide(rules.outcomes, head, step, lanes & in_whole_cells, work)
        if occupied(lanes & ~in_whole_cells):
            _settle(rules.outcomes, head, step, lanes & ~in_whole_cells, work)


@inline
def _divide(outcomes: Records, head: Record, step: Record, lanes: Vector, work: Workspace) -> None:
    """Give each outcome the lanes in its cells. The last needs no comparison."""
    cells, index = 0, head.first_outcome
    while outcomes[index].cells < step.whole_cells:
        if outcomes[index].cells > cells:
            cells = outcomes[index].cells
            taken = lanes & _in_first_cells(work.digits, cells)
            add_lanes(work.planes, step.first_plane + outcomes[index].state, taken)
            lanes ^= taken
        index += 1
    add_lanes(work.planes, step.first_plane + outcomes[index].state, lanes)


@inline
def _in_first_cells(digits: Planes, cells: int) -> Vector:
    """The lanes whose random number is below `cells`: a comparison from the lowest digit up."""
    below = load(digits, cells & 3)
    for place in range(1, DIGITS):
        row = DIGIT_ROWS * place + ((cells >> 2 * place) & 3)
        below = load(digits, row) | (load(digits, row + 1) & below)
    return below


@inline
def _settle(outcomes: Records, head: Record, step: Record, lanes: Vector, work: Workspace) -> None:
    store(work.masks, UNSETTLED, lanes)
    words = occupied_words(lanes)
    while words:
        word = lowest_bit(words)
        words &= words - _ONE
        bits = work.masks[UNSETTLED, word]
        while bits:
            uniform, chosen = next_uniform(work.stream), head.first_outcome
            for index in range(head.first_outcome, head.first_outcome + head.outcomes - 1):
                chosen += uniform >= outcomes[index].remainder
            work.planes[step.first_plane + outcomes[chosen].state, word] |= _ONE << lowest_bit(bits)
            bits &= bits - _ONE
