"""Mini-buckets as a `Guide`: the tables that the kernels draw from. `proposals.buckets` has the idea.

The variables' own trees become weights, so the tables' rounding biases nothing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cslw_fast.compiler.forest import GUIDED, lengthened
from cslw_fast.compiler.graph import find_edges
from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.program import AXIS, MIXTURE, TABLE, Guide
from cslw_fast.elimination.exact import require_possible
from cslw_fast.elimination.factors import Domains
from cslw_fast.elimination.layout import Layout
from cslw_fast.elimination.ordering import SUMMED_FIRST
from cslw_fast.elimination.solver import Elimination
from cslw_fast.proposals.rewrite import corrected, own_rows
from cslw_fast.runtime.jit import Ints
from cslw_fast.sampling.budget import Budget

MAX_GUIDE_CELLS = 1 << 26  # the memory budget: 4 bytes a cell, and up to 1 GiB more while it is built
ROUNDS = 3  # of tightening, each of two passes. Later ones gain less than larger tables would.
PASSES = 1 + 2 * ROUNDS


class Guided(NamedTuple):
    problem: Problem
    guide: Guide
    log_bound: float  # on every weight, and so on their mean; inf if there is none
    exact: bool  # is every weight equal to it?


def guided_problem(problem: Problem, elimination: Elimination, cells: float, budget: Budget) -> Guided:
    """A guide of this many cells; or a whole one, if its single pass costs no more than tightening would.

    It is for all of the elimination's variables but those that it has replaced, which keep their trees.
    """
    if elimination.ordering.cells <= min(PASSES * cells, MAX_GUIDE_CELLS):
        cells = MAX_GUIDE_CELLS
    layout = elimination.layout(cells)
    entries = np.empty(layout.cells, np.float32)
    log_bound = elimination.log_bound(layout, ROUNDS, entries, budget.check_clock, budget.deadline)
    require_possible(log_bound)

    originals = elimination.first_auxiliary
    is_guided = (layout.sizes > 0) & (elimination.phases != SUMMED_FIRST)
    drawn = is_guided[:originals].nonzero()[0]
    guided = corrected(problem, drawn, own_rows(problem.forest, drawn), guided=True)
    numbers = np.arange(len(layout.sizes))
    # The auxiliary variables follow the corrections.
    numbers[originals:] += len(guided.forest.trees) - originals
    guided = _with_guided_variables(guided, layout.sizes[originals:])
    guide = _guide(layout, elimination.domains, entries, numbers, len(guided.forest.trees))
    guide = guide._replace(order=guide.order[guided.forest.trees["role"][guide.order] == GUIDED])
    if not elimination.faithful:
        return Guided(guided, guide, np.inf, exact=False)
    return Guided(guided, guide, log_bound, exact=not layout.splits)


def _with_guided_variables(problem: Problem, sizes: Ints) -> Problem:
    if not len(sizes):
        return problem
    forest = problem.forest._replace(trees=lengthened(problem.forest.trees, len(sizes)))
    new = forest.trees[-len(sizes) :]
    new[:] = 0
    new["role"] = GUIDED
    new["states"] = sizes
    new["first_state"] = problem.forest.state_count + sizes.cumsum() - sizes
    possible = np.concatenate([problem.possible, np.ones(sizes.sum(), np.bool_)])
    return problem._replace(forest=forest, graph=find_edges(forest), possible=possible)


def _guide(
    layout: Layout, domains: Domains, entries: NDArray[np.float32], numbers: Ints, variables: int
) -> Guide:
    """A table for each mini-bucket, over its message's axes. `numbers` has each variable's in the forest."""
    buckets = layout.buckets[:-1]
    messages = layout.tables[buckets["message"]]
    cells, ranks = messages["cells"] * buckets["states"], messages["axes"]
    tables = np.empty(len(buckets), TABLE)
    tables["first_entry"] = cells.cumsum() - cells
    tables["first_axis"] = ranks.cumsum() - ranks
    tables["axes"] = ranks
    sources = layout.axes[
        np.arange(ranks.sum()) + (messages["first_axis"] - tables["first_axis"]).repeat(ranks)
    ]
    axes = np.empty(len(sources), AXIS)
    axes["variable"] = numbers[sources["variable"]]
    axes["stride"] = sources["stride"] * buckets["states"].repeat(ranks)

    firsts = buckets["siblings"].nonzero()[0]
    eliminated, mixtures = numbers[buckets["variable"][firsts]], np.zeros(variables, MIXTURE)
    mixtures["first_table"][eliminated], mixtures["tables"][eliminated] = firsts, buckets["siblings"][firsts]
    mixtures["first_label"][numbers], mixtures["labels"][numbers] = domains.first, domains.sizes
    order = np.concatenate([numbers[domains.sizes == 1], eliminated[::-1]])
    return Guide(order, mixtures, tables, axes, domains.states.astype(np.uint16), entries)
