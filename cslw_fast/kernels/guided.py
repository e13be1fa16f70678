"""Steps by a guide: each lane draws in proportion to the product of its rows of a variable's tables.

Where corrections follow, the lane is weighed by one over the chance of what it drew. Where the tables
themselves are the model, its weight is what that product sums to.
"""

from __future__ import annotations

from cslw_fast.compiler.graph import NONE
from cslw_fast.compiler.program import BITS, BY_GUIDE, CODE_BITS, Guide
from cslw_fast.kernels import weights
from cslw_fast.kernels.codes import EACH_QUARTER, codes_to_states, look_up, put_codes
from cslw_fast.kernels.lanes import load, occupied, reinterpret, select, store, widen
from cslw_fast.kernels.linking import Box, unboxed
from cslw_fast.kernels.lookups import fill_noise, find_cells
from cslw_fast.kernels.workspace import Workspace
from cslw_fast.runtime.jit import Record, Records, hot_kernel, inline, wrapping_product

_ONE = 1023 << 52  # the bits of 1.0

# A chance that is ever drawn is far above 2 ** -400, so a weight below this can take one more.
_MAX_WEIGHT = 2.0**600


@hot_kernel
def guided_steps(box: Box, position: int, with_marks: bool) -> int:
    program, work = unboxed(box)
    guide = program.guide
    weights.fill_blank(work.weights)
    while position < len(program.order) and program.steps[program.order[position]].method == BY_GUIDE:
        step, bucket = program.steps[program.order[position]], guide.buckets[program.order[position]]
        if bucket.labels == 1:
            for plane in range(step.code_row * CODE_BITS, (step.code_row + 1) * CODE_BITS):
                store(
                    work.code_planes, plane, wrapping_product(EACH_QUARTER, guide.labels[bucket.first_label])
                )
        else:
            _multiply_tables(guide, bucket, program.steps, work)
            fill_noise(program.latin, work)
            if _draw(guide, bucket, step, work):
                weights.split_exponents(work.weights)
        if step.first_plane != NONE:
            codes_to_states(step, work.code_planes, work.planes)
        position += 1
    weights.split_exponents(work.weights)
    return position


@inline
def _multiply_tables(guide: Guide, bucket: Record, steps: Records, work: Workspace) -> None:
    """Leave in row k of `work.reals` each lane's mass of label k."""
    for index in range(bucket.tables):
        table = guide.tables[bucket.first_table + index]
        find_cells(
            guide.axes[table.first_axis : table.first_axis + table.axes], steps, 1, work.codes, work.cells
        )
        for label in range(bucket.labels):
            entries = guide.entries[table.first_entry + label :]
            for bit in range(BITS):
                mass = widen(look_up(entries, work.cells, bit))
                if index:
                    mass *= load(work.reals, label * BITS + bit)
                store(work.reals, label * BITS + bit, mass)


@inline
def _draw(guide: Guide, bucket: Record, step: Record, work: Workspace) -> bool:
    """Returns whether some weight has grown too large to take another draw."""
    values, too_large = work.weights.values, False
    for bit in range(BITS):
        total = mass = below = load(work.reals, bit)
        for label in range(1, bucket.labels):
            total += load(work.reals, label * BITS + bit)
        noise = load(work.noise, bit)
        point = (reinterpret((noise >> 12) | _ONE) - 1.0) * total

        # A lane takes the last label that starts at or below its point. Its choice has the state below it.
        choice = (noise & 0) | guide.labels[bucket.first_label]
        for label in range(1, bucket.labels):
            own = load(work.reals, label * BITS + bit)
            taken = (point >= below) & (own > 0.0)
            choice = select(taken, label << CODE_BITS | guide.labels[bucket.first_label + label], choice)
            mass, below = select(taken, own, mass), below + own
        put_codes(work.code_planes, step.code_row, bit, choice)
        put_codes(work.code_planes, step.code_row + 1, bit, choice >> CODE_BITS)

        weight = load(values, bit) * (select(mass > 0.0, total / mass, 0.0) if guide.is_corrected else total)
        store(values, bit, weight)
        too_large |= occupied(select(weight > _MAX_WEIGHT, -1, 0))
    return too_large
