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
from cslw_fast.elimination.exact import needs_integral, whole
from cslw_fast.elimination.factorising import cycles_to_cut
from cslw_fast.elimination.pruning import narrowest
from cslw_fast.elimination.solver import CYCLES_PER_SCALED_CELL, MAX_CELLS, Elimination
from cslw_fast.proposals.buckets import Buckets
from cslw_fast.proposals.guides import MAX_GUIDE_CELLS, PASSES
from cslw_fast.proposals.rules import EASY
from cslw_fast.proposals.setting import SMALL_GUIDE_CELLS, Setting
from cslw_fast.sampling.budget import OVERHEAD, SETUP_SHARE, Budget
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.plans import SummingPlans

# Fitted to `auto` with AVX2 on the repository's networks. `python -m bench best` shows how well they choose.
_PLANNING = 2 * OVERHEAD  # cycles, for the survey, the pilot and the checks of the easiest run
_PLANNING_PER_ENTRY = 130  # and for each probability in its trees
_TIMES_THE_STEPS = 2  # that a sample costs, with its residual sets and its tallies


def quicker_eliminations(problem: Problem, options: Options, kept: Sequence[int] = ()) -> list[Elimination]:
    """The eliminations that answer the problem, or none if sampling is quicker. May raise `TooWideError`."""
    if needs_integral(problem):
        return []
    budget, attempt = Budget(options), _Attempt(problem, kept)
    cycles = sampling_cycles(problem, budget)
    if found := attempt.in_cells(options.exact_cells) or attempt.within(cycles):
        return found
    most = min(cycles + _cycles_for_unlikely_evidence(problem, budget), SETUP_SHARE * budget.cycles)
    return attempt.within(most) if most > cycles else []


def sampling_cycles(problem: Problem, budget: Budget) -> float:
    """The cycles that `auto` takes if CS-LW is good enough. Of a time budget, some is left for sampling in
    case elimination is refused."""
    trees = problem.forest.trees
    present = trees["role"].nonzero()[0]
    _, steps = costs.choose_methods(problem.forest, problem.graph, present, False)
    cost = _TIMES_THE_STEPS * (steps + costs.MOMENTS) / LANES
    planning = _PLANNING_PER_ENTRY * float(np.sum(trees["leaves"][present] * trees["states"][present]))
    return _PLANNING + min(planning + cost * budget.affordable(cost), SETUP_SHARE * budget.cycles)


def _cycles_for_unlikely_evidence(problem: Problem, budget: Budget) -> float:
    """If few of CS-LW's samples are effective, `auto` goes on to buckets. If the smallest of those are not
    exact, it also eliminates to check its run."""
    setting = Setting(problem, SummingPlans(0, budget))
    if not len(problem.weighed) or survey("cslw", problem, setting.plans).seen.ess_share >= EASY:
        return 0.0
    cycles = Buckets(setting).least_cycles()
    if setting.elimination.ordering.cells > PASSES * SMALL_GUIDE_CELLS:
        cycles += 2 * CYCLES_PER_SCALED_CELL * MAX_GUIDE_CELLS  # two passes, at the most that it would check
    return cycles


class _Attempt:
    """A search for eliminations within a limit. If it is then given more, it goes on with its work so far."""

    def __init__(self, problem: Problem, kept: Sequence[int]) -> None:
        self._problem, self._kept = problem, kept
        self._passes = 2 if len(problem.targets) and not kept else 1
        self._cutting = cycles_to_cut(problem)
        self._whole: Elimination | None = None

    def within(self, cycles: float) -> list[Elimination]:
        cells = min(cycles / (CYCLES_PER_SCALED_CELL * self._passes), MAX_CELLS)
        return self.in_cells(cells) if self._cutting <= cycles else []

    def in_cells(self, cells: float) -> list[Elimination]:
        if not cells:
            return []
        self._whole = self._whole or whole(self._problem, cells, self._kept)
        if self._passes == 2 and len(pruned := narrowest(self._problem, self._whole, cells)) > 1:
            return pruned
        return [self._whole] if self._whole.can_fit(cells) else []
