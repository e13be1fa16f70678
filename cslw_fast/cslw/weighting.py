"""The paper's two ways to weigh a problem's samples, LW and CS-LW, each as a `Plan`."""

from __future__ import annotations

from functools import partial

from cslw_fast.compiler import costs
from cslw_fast.compiler.laws import LawLayout
from cslw_fast.compiler.links import shortened
from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.program import LANES, NO_GUIDE, Guide
from cslw_fast.compiler.schedule import Schedule, schedule
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.cslw.expectations import CYCLES_PER_VARIABLE, exact_expectation
from cslw_fast.cslw.residual_sets import NO_TRACKING, Tracking, residual_lanes, track
from cslw_fast.cslw.reuse import reusing
from cslw_fast.sampling.budget import OVERHEAD, Budget
from cslw_fast.sampling.plan import Chunk, Plan
from cslw_fast.sampling.real_plan import RealPlan

# Stream numbers. The run's own chunks count up from 0, so it is independent of its plan.
SURVEY, CALIBRATION = -1, -(1 << 31)

EVEN_SHARE = 0.5  # with more effective samples, pooling could not even double them
EXACT_SHARE = 0.15  # of the run's work, at most, goes to summing residual expectations exactly

# A shorter run has independent lanes, as the paper's experiments do, and is mostly set-up in any case.
MIN_LATIN_SAMPLES = 64 * LANES
MIN_SHORTENED_SAMPLES = 512 * LANES  # a link takes as long to examine in Python as to follow this often


def plain_plan(
    method: str, problem: Problem, seed: int, budget: Budget, guide: Guide = NO_GUIDE, *, export: bool
) -> Plan:
    """Every sample takes the weights of all the diagnostic evidence."""
    latin_seed = _latin_seed(problem, seed, budget, export)
    laid_out = schedule(
        problem,
        contextual=False,
        guide=guide,
        export=export,
        latin_seed=latin_seed,
        by_law=with_laws(problem),
    )
    return _plan(method, problem, laid_out, NO_TRACKING, None if export else seed)


def marking_plan(problem: Problem) -> Plan:
    """A plan that is only for surveying the ball's marks."""
    return _plan(
        "cslw", problem, schedule(problem, contextual=True, by_law=with_laws(problem)), NO_TRACKING, None
    )


def contextual_plan(
    method: str, problem: Problem, seed: int, budget: Budget, *, export: bool, thrifty: bool = False
) -> tuple[Plan, Evaluation]:
    """The plan, and what its survey says of plain likelihood weighting.

    Exported samples are independent and carry their own weights, so an export tracks and reuses nothing. Nor
    does a `thrifty` plan, where tracking would take longer to set up than the samples that it could save.
    """
    latin_seed = _latin_seed(problem, seed, budget, export)
    marks_serve = latin_seed is not None or (not export and len(problem.weighed) > 0)
    laid_out = schedule(
        problem, contextual=marks_serve, export=export, latin_seed=latin_seed, by_law=with_laws(problem)
    )
    calibration, survey = None if export else seed, Chunk(seed, SURVEY, LANES)
    plan = _plan(method, problem, laid_out, NO_TRACKING, calibration)
    with plan.survey(survey) as (sums, work):
        seen, samples = plan.read(sums), budget.affordable(plan.cost)
        if thrifty and seen.share > EVEN_SHARE and latin_seed is None and plan.cost * samples < OVERHEAD:
            return plan, seen
        lanes = residual_lanes(laid_out.program, work.planes)

    allowance = EXACT_SHARE * plan.cost * samples / CYCLES_PER_VARIABLE
    tracking = track(laid_out, problem.graph, lanes, partial(exact_expectation, problem, laid_out), allowance)
    if len(tracking.sets.sections):
        plan = _plan(method, problem, laid_out, tracking, calibration)
    # A law's weights and faults are gathered anew in each batch, so its draws are not reused.
    if latin_seed is None or problem.hybrid or not len(laid_out.program.marks):
        return plan, seen

    laid_out = reusing(plan, problem.graph, survey, samples)
    if plan.tracks and samples >= MIN_SHORTENED_SAMPLES:
        wanted = set(laid_out.program.steps["top"][tracking.sets.members].tolist())
        laid_out = laid_out._replace(program=shortened(laid_out.program, wanted))
    return Plan(method, laid_out, tracking), seen


def with_laws(problem: Problem) -> list[int]:
    """The requisite variables that have laws."""
    trees = problem.forest.trees
    return (trees["role"] * trees["has_law"]).nonzero()[0].tolist() if problem.hybrid else []


def _plan(method: str, problem: Problem, laid_out: Schedule, tracking: Tracking, seed: int | None) -> Plan:
    """With a seed, the histograms of any real targets are fitted to a batch."""
    if problem.hybrid is None:
        return Plan(method, laid_out, tracking)
    plan = RealPlan(method, laid_out, LawLayout(problem, laid_out.program, with_laws(problem)), tracking)
    if seed is not None:
        plan.calibrate(Chunk(seed, CALIBRATION, LANES))
    return plan


def _latin_seed(problem: Problem, seed: int, budget: Budget, export: bool) -> int | None:
    rough_cost = (costs.MOMENTS + costs.LATIN_THRESHOLD * len(problem.forest.leaves)) / LANES
    return None if export or budget.affordable(rough_cost) < MIN_LATIN_SAMPLES else seed
