"""Steps by rules: all lanes go down the tree together, and each rule's mask is an AND of parent tests."""

from __future__ import annotations

import numpy as np

from cslw_fast.compiler.graph import NONE
from cslw_fast.compiler.program import BY_RULES, CODE_BITS, MAX_CODE, Rules
from cslw_fast.kernels.codes import states_to_codes
from cslw_fast.kernels.draws import draw_independently, draw_latin
from cslw_fast.kernels.lanes import add_lanes, item, lowest_bit, store
from cslw_fast.kernels.linking import Box, unboxed
from cslw_fast.kernels.masks import lanes_at, send_down
from cslw_fast.kernels.workspace import Workspace
from cslw_fast.runtime.jit import Record, hot_kernel, inline, linked_kernel


@hot_kernel
def latin_steps(box: Box, position: int, with_marks: bool) -> int:
    program, work = unboxed(box)
    while (
        position < len(program.order)
        and item(program.steps, item(program.order, position)).method == BY_RULES
    ):
        step = item(program.steps, item(program.order, position))
        send_down(program.rules, step, work, with_marks)
        if not step.weighed:
            draw_latin(program.rules, step, work)
        _publish(program.rules, step, work)
        position += 1
    return position


@linked_kernel
def independent_steps(box: Box, position: int, with_marks: bool) -> int:
    program, work = unboxed(box)
    while (
        position < len(program.order)
        and item(program.steps, item(program.order, position)).method == BY_RULES
    ):
        step = item(program.steps, item(program.order, position))
        send_down(program.rules, step, work, with_marks)
        if not step.weighed:
            draw_independently(program.rules, step, work)
        _publish(program.rules, step, work)
        position += 1
    return position


@inline
def _publish(rules: Rules, step: Record, work: Workspace) -> None:
    """Leave the step's value in the form that its readers need."""
    if step.weighed:
        _write_numbers(rules, step, work)
    elif step.code_row != NONE:
        states_to_codes(step, work.planes, work.code_planes)


@inline
def _write_numbers(rules: Rules, step: Record, work: Workspace) -> None:
    for bit in range(step.bits):
        store(work.planes, step.first_plane + bit, 0)
    for leaf in range(step.leaves):
        head = item(rules.heads, step.first_leaf + leaf)
        if head.number:
            lanes = lanes_at(head, rules, work)
            first_plane = step.first_plane + (head.number >> CODE_BITS) * CODE_BITS
            bits = head.number & MAX_CODE
            while bits:
                add_lanes(work.planes, first_plane + np.int64(lowest_bit(bits)), lanes)
                bits &= bits - 1
