"""Mini-buckets as a `Guide`: the tables that the kernels draw from. `proposals.buckets` has the idea."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cslw_fast.compiler.forest import ABSENT, GUIDED, lengthened
from cslw_fast.compiler.graph import find_edges
from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.program import AXIS, BUCKET, TABLE, Guide
from cslw_fast.compiler.stages import Stages, in_guided_stages
from cslw_fast.elimination.exact import require_possible
from cslw_fast.elimination.layout import Layout
from cslw_fast.elimination.ordering import SUMMED_FIRST
from cslw_fast.elimination.solver import Elimination
from cslw_fast.proposals.rewrite import corrected, own_rows
from cslw_fast.runtime.jit import Ints
from cslw_fast.sampling.budget import Budget

MAX_GUIDE_CELLS = 1 << 26  # the memory budget: 4 bytes a cell, and up to 1 GiB more while it is built
ROUNDS = 3  # of tightening, each of two passes. Later ones gain less than larger tables would.
PASSES = 1 + 2 * ROUNDS


class Tables(NamedTuple):
    """Each mini-bucket's conditional distribution, to the power of its weight."""

    elimination: Elimination
    layout: Layout
    entries: NDArray[np.float32]
    log_bound: float  # on every weight, and so on their mean; inf if there is none

    @property
    def are_exact(self) -> bool:
        """Is every weight equal to the bound?"""
        return self.elimination.faithful and not self.layout.splits


def tabulated(elimination: Elimination, cells: float, budget: Budget) -> Tables:
    """Of this many cells; or whole ones, if their single pass costs no more than tightening would."""
    if elimination.ordering.cells <= min(PASSES * cells, MAX_GUIDE_CELLS):
        cells = MAX_GUIDE_CELLS
    layout = elimination.layout(cells)
    entries = np.empty(layout.cells, np.float32)
    log_bound = elimination.log_bound(layout, ROUNDS, entries, budget.check_clock, budget.deadline)
    require_possible(log_bound)
    return Tables(elimination, layout, entries, log_bound if elimination.faithful else np.inf)


def corrected_guide(problem: Problem, tables: Tables) -> tuple[Problem, Guide]:
    """The variables' own trees become weights, so the tables' rounding biases nothing. Those that the
    elimination has replaced keep their trees."""
    elimination, sizes = tables.elimination, tables.layout.sizes
    originals = elimination.first_auxiliary
    drawn = ((sizes > 0) & (elimination.phases != SUMMED_FIRST))[:originals].nonzero()[0]
    guided = corrected(problem, drawn, own_rows(problem.forest, drawn), guided=True)
    numbers = np.arange(len(sizes))
    numbers[originals:] += len(guided.forest.trees) - originals  # the auxiliaries follow the corrections
    guided = _with_guided_variables(guided, sizes[originals:])
    guide = _guide(tables, numbers, len(guided.forest.trees))
    return guided, guide._replace(order=guide.order[guided.forest.trees["role"][guide.order] == GUIDED])


def sequential_guide(problem: Problem, informed: Ints, tables: Tables) -> tuple[Problem, Guide, Stages]:
    """The tables take the place of the evidence and its ancestors, so that each split bucket has a weight
    of its own to resample by. A whole bucket's is 1, and it is drawn only if something reads it."""
    trees, sizes = problem.forest.trees.copy(), tables.layout.sizes
    for field, value in ("role", ABSENT), ("leaves", 0), ("splits", 0):
        trees[field][informed] = value
    trees["role"][(sizes[: len(trees)] > 0).nonzero()] = GUIDED
    forest = problem.forest._replace(trees=trees)
    guided = _with_guided_variables(
        problem._replace(forest=forest, graph=find_edges(forest)), sizes[len(trees) :]
    )
    guide = _guide(tables, np.arange(len(sizes)), len(sizes))
    stages = in_guided_stages(guided, guide)

    is_needed = np.zeros(len(sizes), np.bool_)
    is_needed[[variable for steps in stages.steps for variable in steps]] = True
    guided.forest.trees["role"][~is_needed] = ABSENT
    order = guide.order[is_needed[guide.order]]
    return guided, guide._replace(order=order, is_corrected=False, log_scale=tables.log_bound), stages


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


def _guide(found: Tables, numbers: Ints, variables: int) -> Guide:
    """A table for each mini-bucket, over its message's axes. `numbers` has each variable's in the forest."""
    layout, domains, entries = found.layout, found.elimination.domains, found.entries
    minis = layout.buckets[:-1]
    messages = layout.tables[minis["message"]]
    cells, ranks = messages["cells"] * minis["states"], messages["axes"]
    tables = np.empty(len(minis), TABLE)
    tables["first_entry"] = cells.cumsum() - cells
    tables["first_axis"] = ranks.cumsum() - ranks
    tables["axes"] = ranks
    sources = layout.axes[
        np.arange(ranks.sum()) + (messages["first_axis"] - tables["first_axis"]).repeat(ranks)
    ]
    axes = np.empty(len(sources), AXIS)
    axes["variable"] = numbers[sources["variable"]]
    axes["stride"] = sources["stride"] * minis["states"].repeat(ranks)

    firsts = minis["siblings"].nonzero()[0]
    eliminated, buckets = numbers[minis["variable"][firsts]], np.zeros(variables, BUCKET)
    buckets["first_table"][eliminated], buckets["tables"][eliminated] = firsts, minis["siblings"][firsts]
    buckets["first_label"][numbers], buckets["labels"][numbers] = domains.first, domains.sizes
    order = np.concatenate([numbers[domains.sizes == 1], eliminated[::-1]])
    return Guide(order, buckets, tables, axes, domains.states.astype(np.uint16), entries)
