"""`method="best"`: whether elimination would be quicker than the run that `auto` would make.

Both are counted by the cost model, and no random number of the user's seed is drawn. So the choice depends
on the question and its budget alone.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cslw_fast.compiler import costs
from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.program import LANES
from cslw_fast.cslw.weighting import survey
from cslw_fast.elimination.exact import whole
from cslw_fast.elimination.solver import CYCLES_PER_EXACT_CELL, MAX_CELLS, Elimination
from cslw_fast.proposals.buckets import Buckets
from cslw_fast.proposals.guides import MAX_GUIDE_CELLS, PASSES
from cslw_fast.proposals.rules import EASY
from cslw_fast.proposals.setting import SMALL_GUIDE_CELLS, Setting
from cslw_fast.sampling.budget import OVERHEAD, SETUP_SHARE, Budget
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.plans import SummingPlans

_PLANNING = 5 * OVERHEAD  # cycles, for the survey, the pilot and the checks of the easiest run
_PLANNING_PER_ENTRY = 250  # and for each probability in its trees
_TIMES_THE_STEPS = 2  # that a sample costs, with its residual sets and its tallies
_MOST_SAVED = 16  # times the cells. A search seldom improves on the first order by more.


def quicker_elimination(problem: Problem, options: Options, kept: Sequence[int] = ()) -> Elimination | None:
    """The problem's elimination if that is quicker than sampling. It may raise `TooWideError` instead."""
    budget = Budget(options)
    cycles = sampling_cycles(problem, budget)
    elimination = whole(problem, _cells_in(cycles, problem), kept)
    if _fits(elimination, _cells_in(cycles, problem)):
        return elimination
    if elimination.ordering.cells > _MOST_SAVED * MAX_CELLS:
        return None
    cycles = min(cycles + _cycles_for_unlikely_evidence(problem, budget), SETUP_SHARE * budget.cycles)
    return elimination if _fits(elimination, _cells_in(cycles, problem)) else None


def sampling_cycles(problem: Problem, budget: Budget) -> float:
    """That `auto` takes if CS-LW serves. Of a time budget, some is left in case elimination is refused."""
    trees = problem.forest.trees
    present = trees["role"].nonzero()[0]
    cost = (
        _TIMES_THE_STEPS
        * (costs.choose_methods(problem.forest, problem.graph, present, False)[1] + costs.MOMENTS)
        / LANES
    )
    planning = _PLANNING_PER_ENTRY * float(np.sum(trees["leaves"][present] * trees["states"][present]))
    return _PLANNING + min(planning + cost * budget.affordable(cost), SETUP_SHARE * budget.cycles)


def _cycles_for_unlikely_evidence(problem: Problem, budget: Budget) -> float:
    """If few of CS-LW's samples are effective, `auto` goes on to buckets. If the smallest of those are not
    exact, it also eliminates to check its run."""
    setting = Setting(problem, SummingPlans(0, budget))
    if survey("cslw", problem, setting.plans).seen.ess_share >= EASY:
        return 0.0
    cycles = Buckets(setting).least_cycles()
    if setting.elimination.ordering.cells > PASSES * SMALL_GUIDE_CELLS:
        cycles += 2 * CYCLES_PER_EXACT_CELL * MAX_GUIDE_CELLS
    return cycles


def _cells_in(cycles: float, problem: Problem) -> float:
    return min(cycles / (CYCLES_PER_EXACT_CELL * (2 if len(problem.targets) else 1)), MAX_CELLS)


def _fits(elimination: Elimination, cells: float) -> bool:
    if elimination.ordering.cells <= _MOST_SAVED * cells:
        elimination.search(cells, cycles_per_cell=CYCLES_PER_EXACT_CELL)
    return elimination.ordering.cells <= cells
