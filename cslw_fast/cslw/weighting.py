"""Context-specific likelihood weighting, from a problem to the plan of its run. Start here.

The kernels simulate the paper's two algorithms (`kernels.simulate`), and weigh each simulation by the
evidence that it reached (`kernels.residual`). What a run does about the rest is settled beforehand:

1. `survey` simulates one batch, to see which evidence is residual in which simulations.
2. `residual_sets.track` picks the residual sets whose expected weight will stand in for their own. It is
   summed exactly where that is cheap (`expectations`), and else estimated from the run (`estimator`).
3. `reuse` draws a variable less often if few simulations visit it.

Without steps 2 and 3, the plan is plain likelihood weighting. The problem of a long run has first been made
smaller by `elimination.shrinking`, under either method.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from cslw_fast.compiler.links import shortened
from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.program import LANES
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.cslw.expectations import CYCLES_PER_BASIS_VARIABLE, exact_expectation
from cslw_fast.cslw.residual_sets import NO_TRACKING, ResidualLanes, residual_lanes, track
from cslw_fast.cslw.reuse import reusing
from cslw_fast.sampling.budget import SIDE_SHARE
from cslw_fast.sampling.plan import SURVEY, Chunk, Plan
from cslw_fast.sampling.plans import Plans

MIN_SHORTENED_SAMPLES = 512 * LANES  # a move of the ball takes as long to examine as to make this often


class Survey(NamedTuple):
    """One batch of simulations, which is no part of the run."""

    problem: Problem
    plan: Plan  # which follows each lane's Bayes ball, but still weighs all of the evidence
    chunk: Chunk
    seen: Evaluation
    residual: ResidualLanes


def survey(method: str, problem: Problem, plans: Plans) -> Survey:
    plan, chunk = plans.plan(method, problem, contextual=True), Chunk(plans.seed, SURVEY, LANES)
    with plan.survey(chunk) as (sums, work):
        return Survey(
            problem, plan, chunk, plan.read(sums), residual_lanes(plan.schedule.program, work.planes)
        )


def contextual_plan(surveyed: Survey, samples: float) -> Plan:
    """CS-LW, for a run of about this many samples."""
    problem, plan = surveyed.problem, surveyed.plan
    exact = partial(exact_expectation, problem, plan.schedule)
    allowance = SIDE_SHARE * plan.cost * samples / CYCLES_PER_BASIS_VARIABLE
    tracking = track(plan.schedule, problem.graph, surveyed.residual, exact, allowance)
    if tracking is not NO_TRACKING:
        plan = plan.tracking_sets(tracking)
    return _reusing_draws(plan, surveyed, samples) if _may_reuse(plan, problem) else plan


def _may_reuse(plan: Plan, problem: Problem) -> bool:
    """Only a run that is long enough for stratified draws gains by it, and only if the ball's way differs
    between lanes. A law's weights are gathered anew in each batch, so its draws cannot be kept."""
    program = plan.schedule.program
    return program.latin and len(program.marks) > 0 and problem.hybrid is None


def _reusing_draws(plan: Plan, surveyed: Survey, samples: float) -> Plan:
    laid_out = reusing(plan, surveyed.problem.graph, surveyed.chunk, samples)
    if plan.tracks and samples >= MIN_SHORTENED_SAMPLES:  # move the ball only toward the tracked evidence
        wanted = set(laid_out.program.steps["top"][plan.tracking.sets.members].tolist())
        laid_out = laid_out._replace(program=shortened(laid_out.program, wanted))
    return Plan(plan.method, laid_out, plan.tracking)
