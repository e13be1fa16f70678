"""The kernels' passes and primitives, each in a loop of its own so that it can be timed."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from bench.cases import Case
from cslw_fast.compiler.packing import WIDE_BITS, Products
from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.program import LANES, SCRATCH_ROW, Program
from cslw_fast.kernels import weights
from cslw_fast.kernels.batches import run_batches
from cslw_fast.kernels.linking import boxed
from cslw_fast.kernels.residual import ResidualSets, weigh
from cslw_fast.kernels.simulate import simulate
from cslw_fast.kernels.streams import Planes, fill_random
from cslw_fast.kernels.tally import Totals
from cslw_fast.kernels.workspace import Workspace
from cslw_fast.query.conditions import resolve
from cslw_fast.query.question import Given
from cslw_fast.runtime.jit import Reals, kernel
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.plan import Chunk, Plan
from cslw_fast.sampling.planner import Planner
from cslw_fast.sampling.sums import Sums

Loops = dict[str, Callable[[int], object]]


def event_problem(case: Case) -> Problem:
    engine = case.network._engine
    question = engine.question(Given(case.evidence, None, None), resolve(engine.names, case.event))
    return question.problem([question.event_target()])


def plan_event(case: Case, samples: int, method: str = "cslw") -> Plan:
    """What `Network.probability` does before it samples."""
    return Planner(event_problem(case), Options.checked(samples, seed=0, method=method)).choice.plan


@contextmanager
def loops(plan: Plan) -> Iterator[Loops]:
    """Functions of a count: of samples for the passes, and of words or look-ups for the primitives."""
    program, sets, products = plan.schedule.program, plan.tracking.sets, plan.products
    strata, pieces = plan.tracking.uses.shape
    totals = Sums.zeros(0, strata, plan.schedule.target_states, pieces)[1:3]
    with plan.survey(Chunk(0, 0, LANES)) as (_, work):
        yield {
            "simulate": lambda count: _simulate(program, work, plan.tracks, count),
            "residual": lambda count: _weigh(program, sets, products, work, *totals, count),
            "both": lambda count: run_batches(program, sets, products, work, count, 0, plan.tracks, *totals),
            "words": lambda count: _generate(work.stream.state, work.noise, count),
            "look-ups": lambda count: _look_up(work, np.ones(2**WIDE_BITS), count),
        }


@kernel
def _simulate(program: Program, work: Workspace, with_marks: bool, samples: int) -> None:
    box = boxed((program, work))
    for batch in range(samples // LANES + 1):
        simulate(program, None, work, box, batch, with_marks)


@kernel
def _weigh(
    program: Program,
    sets: ResidualSets,
    products: Products,
    work: Workspace,
    strata: Totals,
    pieces: Totals,
    samples: int,
) -> None:
    """The last simulated batch, over and over."""
    for _ in range(0, samples, LANES):
        weights.reset(work.weights)
        weigh(program, sets, products, None, work, 0, strata, pieces)


@kernel
def _generate(state: Planes, noise: Planes, words: int) -> None:
    for _ in range(0, words, noise.size):
        fill_random(state, noise, len(noise))


@kernel
def _look_up(work: Workspace, table: Reals, count: int) -> None:
    """From the first-level cache: as fast as the core loads."""
    codes = work.codes[SCRATCH_ROW]
    for lane in range(LANES):
        codes[lane] = lane
    for _ in range(0, count, LANES):
        weights.reset(work.weights)
        weights.multiply(work.weights, table, work.code_planes, SCRATCH_ROW)
