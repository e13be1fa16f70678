"""Steps by look-up, for trees with too many rules for masks: each lane finds its own leaf in a table."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from cslw_fast.compiler.graph import NONE
from cslw_fast.compiler.latin import deal
from cslw_fast.compiler.program import (
    BITS,
    BY_LOOKUP,
    CODE_BITS,
    LANES,
    MAX_CODE,
    SCRATCH_ROW,
    WORDS,
    Lookups,
)
from cslw_fast.kernels.codes import QUARTERS, codes_to_bits, codes_to_states, first_code, look_up, put_codes
from cslw_fast.kernels.lanes import item, load, select, store, widen
from cslw_fast.kernels.linking import Box, unboxed
from cslw_fast.kernels.streams import fill_random, next_plane, next_word
from cslw_fast.kernels.workspace import Workspace
from cslw_fast.runtime.jit import Record, Records, hot_kernel, inline, routine

_FRACTION_BITS = np.uint64(BITS - CODE_BITS)
_AT_ONCE = 8  # bits: few enough to stay in the cache, and enough that a load need not wait for its store


@hot_kernel
def lookup_steps(box: Box, position: int, with_marks: bool) -> int:
    program, work = unboxed(box)
    lookups = program.lookups
    while position < len(program.order) and program.steps[program.order[position]].method == BY_LOOKUP:
        step = program.steps[program.order[position]]
        axes = lookups.axes[step.first_axis : step.first_axis + step.axes]
        find_cells(axes, program.steps, 0, work.codes, work.cells)
        if step.weighed:
            _find_numbers(lookups, step, work)
        else:
            fill_noise(program.latin, work)
            _draw_by_alias(lookups, step, work)
            if step.first_plane != NONE:
                codes_to_states(step, work.code_planes, work.planes)
        position += 1
    return position


@routine
def find_cells(
    axes: Records, steps: Records, row: int, codes: NDArray[np.uint16], cells: NDArray[np.uint32]
) -> None:
    """Each lane's index in a table with these axes, read from that row of each variable's codes."""
    for part in range(BITS):
        store(cells, part, 0)
    for axis in axes:
        source, stride = codes[steps[axis.variable].code_row + row], np.uint32(axis.stride)
        for lane in range(LANES):
            cells[lane] += source[lane] * stride


@inline
def fill_noise(latin: bool, work: Workspace) -> None:
    """A uniform word for every lane. Latin lanes get a point in each slice, moved by their word's noise."""
    if latin:
        deal(next_word(work.stream), work.points)
        noise = next_plane(work.stream.state)
        for bit in range(BITS):
            store(work.noise, bit, noise ^ work.points[bit])
    else:
        fill_random(work.stream.state, work.noise, len(work.noise))


@inline
def _find_numbers(lookups: Lookups, step: Record, work: Workspace) -> None:
    numbers = lookups.cells[step.first_cell :]
    for bit in range(BITS):
        put_codes(work.code_planes, SCRATCH_ROW, bit, widen(look_up(numbers, work.cells, bit)))
    codes_to_bits(work.code_planes, SCRATCH_ROW, step.bits)
    for bit in range(step.bits):
        store(work.planes, step.first_plane + bit, load(work.code_planes, SCRATCH_ROW * CODE_BITS + bit))


@inline
def _draw_by_alias(lookups: Lookups, step: Record, work: Workspace) -> None:
    """Draw each lane from the alias table of its leaf. Only fetching the entries goes lane by lane."""
    leaves, columns = lookups.cells[step.first_cell :], step.columns & MAX_CODE  # LLVM sees that it is small
    fetched = work.weights.scratch.view(np.uint64)
    for first in range(0, BITS, _AT_ONCE):
        for row in range(_AT_ONCE):  # a lane's position is a column, with a fraction of it in the low bits
            store(fetched, row, (load(work.noise, first + row) >> CODE_BITS) * columns)
        for row in range(_AT_ONCE):
            for word in range(WORDS):
                leaf = leaves[item(work.cells, first_code(first + row) + QUARTERS * word)]
                column = fetched[row, word] >> _FRACTION_BITS
                fetched[_AT_ONCE + row, word] = lookups.aliases[leaf + column]
        for row in range(_AT_ONCE):
            fraction, entry = load(fetched, row) << CODE_BITS, load(fetched, _AT_ONCE + row)
            own = (fraction >> 1) < (entry >> 1)  # halved, as `<` is signed
            state = select(own, entry >> step.bits, entry) & ((1 << step.bits) - 1)
            put_codes(work.code_planes, step.code_row, first + row, state)
