"""From a problem to the plan of its islands, for a query, a filter and the scouts of either."""

from __future__ import annotations

from collections.abc import Callable, Collection, Container, Mapping, Sequence

from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.stages import Stages
from cslw_fast.proposals.boosting import Boost, boosted
from cslw_fast.proposals.reversal import with_reversed_arcs
from cslw_fast.sampling.island_plan import IslandPlan
from cslw_fast.sampling.plans import Plans

Staging = Callable[[Problem, Collection[int]], Stages]  # of a problem, given the corrections of its boosts


class IslandPlanner:
    """The `evidence` is in the order in which it is weighed. Only `informed` variables are boosted, and
    `first_rows` has the row of a filter that is the first to need each variable."""

    def __init__(
        self,
        problem: Problem,
        plans: Plans,
        evidence: Sequence[int],
        staging: Staging,
        *,
        informed: Container[int] | None = None,
        first_rows: Mapping[int, int] = {},
    ) -> None:
        self.problem, self.plans = problem, plans
        self._evidence, self._staging, self._first_rows = evidence, staging, first_rows
        self.stages = staging(problem, ())
        self.draws = [  # [stage] the variables that may be boosted
            [variable for variable in steps if informed is None or variable in informed]
            for steps in self.stages.steps
        ]

    def plan(self, problem: Problem, boost: Boost) -> IslandPlan:
        """For the planner's own problem, or for a version of it that has other chances."""
        problem, corrections = boosted(problem, self.draws, boost)
        problem = with_reversed_arcs(problem, self._evidence, self._first_rows)
        stages = self.stages if problem is self.problem else self._staging(problem, corrections)
        return self.plans.in_islands("smc", problem, stages)
