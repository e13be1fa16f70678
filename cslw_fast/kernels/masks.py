"""The lanes in which each rule fires: the paper's Algorithm 2, as ANDs of parent tests."""

from __future__ import annotations

from cslw_fast.compiler.graph import NONE
from cslw_fast.compiler.program import EVERY_LANE, Rules
from cslw_fast.kernels.lanes import Vector, add_lanes, item, load, store
from cslw_fast.kernels.streams import Planes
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
        if test.first_arc < test.end_arc:
            store(work.planes, test.plane, lanes_at(test, rules, work))
        if with_marks and test.live != NONE:
            add_lanes(work.planes, test.live, load(work.planes, test.plane))


@inline
def lanes_at(vertex: Record, rules: Rules, work: Workspace) -> Vector:
    """The lanes at a test, or at a rule's head. The tests above it must have been made."""
    index, end, planes = vertex.first_arc, vertex.end_arc, work.planes
    if index == end:
        return load(planes, EVERY_LANE)
    lanes = _lanes_on(item(rules.arcs, index), planes)
    while index + 1 < end:
        index += 1
        lanes |= _lanes_on(item(rules.arcs, index), planes)
    return lanes


@inline
def _lanes_on(arc: Record, planes: Planes) -> Vector:
    return load(planes, arc.source) & load(planes, arc.test)
