"""Laying problems out for the kernels, in the way that suits what a run is for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeVar

from cslw_fast.compiler import costs
from cslw_fast.compiler.laws import LawLayout
from cslw_fast.compiler.lifetimes import shared_rows
from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.program import LANES, NO_GUIDE, Guide
from cslw_fast.compiler.schedule import Schedule, schedule
from cslw_fast.compiler.stages import Stages
from cslw_fast.sampling.budget import Budget
from cslw_fast.sampling.island_plan import IslandPlan
from cslw_fast.sampling.plan import CALIBRATION, Chunk, Plan
from cslw_fast.sampling.real_plan import RealPlan

# A shorter run has independent lanes, as the paper's experiments do, and is mostly set-up in any case.
MIN_LATIN_SAMPLES = 64 * LANES
_CALIBRATING_ISLANDS = 4

WithReals = TypeVar("WithReals", RealPlan, IslandPlan)


class Plans:
    """Makes plans that hand over the samples themselves: independent, and each with its own weight."""

    exports = True

    def __init__(self, seed: int, budget: Budget) -> None:
        self.seed, self.budget = seed, budget

    def plan(
        self, method: str, problem: Problem, guide: Guide = NO_GUIDE, *, contextual: bool = False
    ) -> Plan:
        """With `contextual`, each lane has the marks of its own Bayes ball."""
        laid_out = self.schedule(problem, contextual=contextual, guide=guide, by_law=problem.with_laws)
        if problem.hybrid is None:
            return Plan(method, laid_out)
        plan = RealPlan(method, laid_out, LawLayout(problem, laid_out.program, problem.with_laws))
        return self.calibrated(plan)

    def in_islands(
        self, method: str, problem: Problem, stages: Stages, guide: Guide = NO_GUIDE
    ) -> IslandPlan:
        """A plan that resamples its lanes between these stages, in islands of one batch."""
        laid_out = self.schedule(problem, guide=guide, by_law=problem.with_laws, stages=stages)
        base = Plan(method, laid_out)
        if problem.hybrid:
            layout = LawLayout(
                problem, laid_out.program, problem.with_laws, shared=shared_rows(problem, stages)
            )
            base = RealPlan(method, laid_out, layout)
        plan = IslandPlan(base, problem, stages)
        return self.calibrated(plan, _CALIBRATING_ISLANDS * LANES)

    def schedule(
        self,
        problem: Problem,
        *,
        by_law: Sequence[int],
        contextual: bool = False,
        guide: Guide = NO_GUIDE,
        stages: Stages | None = None,
    ) -> Schedule:
        return schedule(
            problem,
            contextual=contextual,
            guide=guide,
            export=self.exports,
            latin_seed=self.seed if self.stratifies(problem) else None,
            by_law=by_law,
            stages=stages,
        )

    def stratifies(self, problem: Problem) -> bool:
        """Will the run have Latin lanes?"""
        return False

    def calibrated(self, plan: WithReals, samples: int = LANES) -> WithReals:
        return plan


class SummingPlans(Plans):
    """Makes plans that only add their samples up, and so may stratify, pool and reuse them."""

    exports = False

    def calibrated(self, plan: WithReals, samples: int = LANES) -> WithReals:
        plan.calibrate(Chunk(self.seed, CALIBRATION, samples))
        return plan

    def stratifies(self, problem: Problem) -> bool:
        rough_cost = (costs.MOMENTS + costs.LATIN_THRESHOLD * len(problem.forest.leaves)) / LANES
        return self.budget.affordable(rough_cost) >= MIN_LATIN_SAMPLES
