"""The lanes in which each rule fires: the paper's Algorithm 2, as ANDs of parent tests."""

from __future__ import annotations

import numpy as np

from cslw_fast.compiler.graph import NONE
from cslw_fast.compiler.program import EVERY_LANE, FIRST_FREE_PLANE, Rules
from cslw_fast.kernels.lanes import Vector, add_lanes, item, load, occupied, store
from cslw_fast.kernels.workspace import Workspace
from cslw_fast.runtime.jit import Record, inline


@inline
def send_down(rules: Rules, step: Record, work: Workspace, with_marks: bool) -> None:
    """Send all lanes down a tree as far as its last splits, and note where each edge is live."""
    first = step.first_split
    for index in range(first, first + step.splits * with_marks):
        if item(rules.tests, index).live != NONE:
            store(work.planes, item(rules.tests, index).live, 0)
    index = step.splits
    while index:
        index -= 1
        test = item(rules.tests, first + index)
        lanes = lanes_at(test, rules, work)
        store(work.planes, FIRST_FREE_PLANE + index, lanes)
        work.reached[np.uint64(FIRST_FREE_PLANE + index)] = occupied(lanes)
        if with_marks and test.live != NONE:
            add_lanes(work.planes, test.live, lanes)


@inline
def lanes_at(vertex: Record, rules: Rules, work: Workspace) -> Vector:
    """The lanes at a test, or at a rule's head. The tests above it must have been made."""
    index, end, lanes = vertex.first_arc, vertex.end_arc, load(work.planes, EVERY_LANE)
    if index == end:
        return lanes
    lanes &= 0
    while index < end:
        arc = item(rules.arcs, index)
        if item(work.reached, arc.source):
            lanes |= load(work.planes, arc.source) & load(work.planes, arc.test)
        index += 1
    return lanes
