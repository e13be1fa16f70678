"""The simulate pass: the paper's Algorithms 1 and 2, in every lane of a batch at once.

The paper draws a variable when the ball first visits it. Here a draw costs the same in one lane as in all,
so variables are drawn in every lane, parents first, and the ball's marks are worked out afterwards. A lane's
contextual assignment is the part of its draws that carries a top mark. The marks depend on that part alone,
so the other draws are fresh ones. The residual pass is free to use them, and so is the next batch: a variable
that the ball seldom visits is seldom redrawn (see `cslw.reuse`).
"""

from __future__ import annotations

from cslw_fast.compiler.graph import NONE
from cslw_fast.compiler.laws import Laws
from cslw_fast.compiler.program import BY_GUIDE, BY_LAW, BY_LOOKUP, BY_RULES, PAUSE, Program
from cslw_fast.kernels import weights
from cslw_fast.kernels.guided import guided_steps
from cslw_fast.kernels.lanes import load, occupied, store
from cslw_fast.kernels.laws import start_batch, take_step
from cslw_fast.kernels.linking import Box, call_at
from cslw_fast.kernels.lookups import lookup_steps
from cslw_fast.kernels.rules import independent_steps, latin_steps
from cslw_fast.kernels.streams import Planes
from cslw_fast.kernels.workspace import Workspace
from cslw_fast.runtime.jit import Ints, Records, inline, routine


def link_methods(program: Program, work: Workspace) -> None:
    """Tell the workspace where the kernels are for the program's methods, which compiles no others.

    Such a kernel takes the steps from a position in the order for as long as they have its method, and
    returns the position of the next.
    """
    for method, kernel, needed in (
        (BY_RULES, latin_steps if program.latin else independent_steps, True),
        (BY_LOOKUP, lookup_steps, len(program.lookups.cells)),
        (BY_GUIDE, guided_steps, len(program.guide.order)),
    ):
        if needed:
            work.methods[method] = kernel((program, work), 0, False)


@inline
def simulate(
    program: Program, laws: Laws | None, work: Workspace, box: Box, batch: int, with_marks: bool
) -> None:
    """Draw a batch, and find the rules that fire for the diagnostic evidence.

    The box holds the program and the workspace. Numba compiles nothing under `laws is not None` for a
    program that has none.
    """
    weights.reset(work.weights)
    if laws is not None:
        start_batch(laws, work)
    level = 0
    while level < len(program.starts) - 1 and not batch >> level & 1:
        level += 1
    take_steps(program, laws, work, box, program.starts[level], with_marks)
    if with_marks:
        for mark in program.marks:
            store(work.planes, mark, 0)
        move_ball(program.links, work.planes, work.due)


@inline
def take_steps(
    program: Program, laws: Laws | None, work: Workspace, box: Box, position: int, with_marks: bool
) -> int:
    """Those from a position in the order to its end, or to a pause. Returns where it stopped."""
    while position < len(program.order):
        method = program.steps[program.order[position]].method
        if method == PAUSE:
            break
        if laws is not None and method == BY_LAW:
            take_step(program, laws, work, program.order[position], with_marks)
            position += 1
        else:
            position = call_at(work.methods[method], (box, position, with_marks))
    return position


@routine
def move_ball(links: Records, planes: Planes, due: Ints) -> None:
    """Move the ball in all lanes, up live edges and down all edges, until no lane gains a mark.

    `due` says which marks have news for the links that leave them. Those of one mark must be side by side.
    """
    is_first = has_moved = True
    while has_moved:
        source, has_news, has_moved = NONE, False, False
        for link in links:
            if link.source != source:
                source, has_news = link.source, is_first or due[link.source] > 0
                due[source] = 0
            if has_news:
                before = load(planes, link.target)
                gained = load(planes, source) & load(planes, link.live) & ~before
                if occupied(gained):
                    store(planes, link.target, before | gained)
                    due[link.target], has_moved = 1, True
        is_first = False
