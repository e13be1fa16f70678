"""Context-specific likelihood weighting, from a problem to the plan of its run. Start here.

The kernels simulate the paper's two algorithms (`kernels.simulate`), and weigh each simulation by the
evidence that it reached (`kernels.residual`). What a run does about the rest is settled beforehand:

1. `survey` simulates one batch, to see which evidence is residual in which simulations.
2. `residual_sets.track` picks the residual sets whose expected weight will stand in for their own. It is
   summed exactly where that is cheap (`expectations`), and else estimated from the run (`estimator`).
3. `reuse` draws a variable less often if few simulations visit it.

Without steps 2 and 3, the plan is plain likelihood weighting.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from cslw_fast.compiler.links import shortened
from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.program import LANES
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.cslw.expectations import CYCLES_PER_BASIS_VARIABLE, exact_expectation
from cslw_fast.cslw.residual_sets import ResidualLanes, residual_lanes, track
from cslw_fast.cslw.reuse import reusing
from cslw_fast.sampling.budget import SIDE_SHARE
from cslw_fast.sampling.plan import SURVEY, Chunk, Plan
from cslw_fast.sampling.plans import Plans

MIN_SHORTENED_SAMPLES = 512 * LANES  # a link takes as long to examine in Python as to follow this often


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
    if len(tracking.sets.sections):
        plan = plan.tracking_sets(tracking)

    # A law's weights and faults are gathered anew in each batch, so its draws are not reused.
    if not plan.schedule.program.latin or problem.hybrid or not len(plan.schedule.program.marks):
        return plan
    laid_out = reusing(plan, problem.graph, surveyed.chunk, samples)
    if plan.tracks and samples >= MIN_SHORTENED_SAMPLES:
        wanted = set(laid_out.program.steps["top"][tracking.sets.members].tolist())
        laid_out = laid_out._replace(program=shortened(laid_out.program, wanted))
    return Plan(plan.method, laid_out, tracking)
