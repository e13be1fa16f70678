"""A plan whose lanes are resampled, in independent islands (Vergé, Dubarry, Del Moral and Moulines, 2015).

Lanes of one island share ancestors, so their scatter says little. The islands take their place: each is
weighed by its own estimate of the evidence, and the groups of the jackknife are made of whole islands.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler import costs
from cslw_fast.compiler.lifetimes import PLACE, lifetimes
from cslw_fast.compiler.packing import Products, factors_of, pack
from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.program import CODE_BITS, GROUPS, LANES, WORDS, Program
from cslw_fast.compiler.stages import Stages
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.kernels.islands import Results, run_islands, run_real_islands
from cslw_fast.kernels.resampling import Island
from cslw_fast.kernels.sparing import EXTRA_PLANES
from cslw_fast.kernels.tally import FIRST_STATE, Totals
from cslw_fast.kernels.workspace import Workspace
from cslw_fast.runtime.jit import Ints, Reals
from cslw_fast.sampling.histograms import frames_for, relative_weights
from cslw_fast.sampling.plan import BasePlan, Chunk, Draws, Plan
from cslw_fast.sampling.real_plan import RealPlan
from cslw_fast.sampling.sums import Sums
from cslw_fast.trust.islands import as_resampled


class Shape(NamedTuple):
    """Of each island. A short run needs as many islands as a long one, so it may keep fewer samples of each
    than the island has lanes."""

    batches: int = 1
    samples: int = LANES
    # As in `Island`. A mode that is far apart lies 8 deviations out once it has under 1/64 of the weight.
    spared: float = 0.1
    nearest: float = 8.0
    rings: int = 1
    spares_combinations: bool = False


class IslandPlan(BasePlan):
    """Runs the program of `base`, which was scheduled with these stages."""

    def __init__(self, base: Plan, problem: Problem, stages: Stages) -> None:
        program = base.schedule.program
        self.base, self.method, self.schedule = base, base.method, base.schedule
        self.lifetimes = lifetimes(
            problem, stages, program, base.laws if isinstance(base, RealPlan) else None
        )
        self.products = _products(program, stages)
        self.asked_states = problem.asked_states
        self.log_scales = _log_scales(program, stages)
        self.batch_cost = base.schedule.cost + costs.STAGE * len(stages.steps)
        self._set_shape(Shape())

    @property
    def batch_bytes(self) -> int:
        """The memory that an island takes for each of its batches, at most."""
        rows = 8 * self.schedule.real_rows + 2 * self.schedule.code_rows + 4 * self._stretches
        return LANES * rows + 8 * WORDS * self.schedule.program.planes

    def reshaped(self, shape: Shape) -> IslandPlan:
        plan = copy.copy(self)
        plan._set_shape(shape)
        return plan

    def sum_chunk(self, chunk: Chunk) -> Sums:
        return self.sums(self.results(chunk), chunk.sizes(self.unit))

    def read(self, sums: Sums) -> Evaluation:
        return as_resampled(self.base.read(sums), sums, self.asked_states)

    def results(self, chunk: Chunk) -> Results:
        found = self._blank_results(len(chunk.sizes(self.unit)), self.schedule.target_states)
        with self._island(chunk) as (work, island):
            self._run_islands(self.schedule.program, work, island, found)
        return found

    def draw_chunk(self, chunk: Chunk) -> Draws:
        sizes = chunk.sizes(self.unit)
        found = self._blank_results(len(sizes), 0)
        kept = thinned(self._lanes_of_each(chunk, found), sizes, chunk.generator())
        return Draws.joined(kept, self.sums(found, sizes))

    def calibrate(self, chunk: Chunk) -> None:
        """As `RealPlan.calibrate`. Every island counts alike, since the heaviest may have few ancestors."""
        if isinstance(self.base, RealPlan) and len(self.base.laws.targets):
            islands = list(self._lanes_of_each(chunk, self._blank_results(len(chunk.sizes(self.unit)), 0)))
            weights = [relative_weights(own.log_weights) for own in islands]
            self.base.laws.frames[:] = frames_for(
                np.hstack([own.values for own in islands]), np.hstack(weights)
            )

    def _lanes_of_each(self, chunk: Chunk, found: Results) -> Iterator[Draws]:
        """Run the islands one at a time, and tally no target."""
        program = self.schedule.program._replace(targets=self.schedule.program.targets[:0])
        with self._island(chunk) as (work, island):
            batches = [
                work._replace(
                    codes=work.codes[at * island.code_rows :], reals=work.reals[at * island.real_rows :]
                )
                for at in range(island.batches)
            ]
            for number in range(len(found.log_units)):
                self._run_islands(program, work, island, found.of(number))
                with np.errstate(divide="ignore"):
                    logs = np.log(island.weights) + found.log_units[number] + self.schedule.log_scale
                states, values = map(self.base.state_rows, batches), map(self.base.real_rows, batches)
                yield Draws(np.hstack(list(states)), np.hstack(list(values)), logs)

    def _set_shape(self, shape: Shape) -> None:
        self.shape, self.unit = shape, shape.samples
        self.cost = self.batch_cost * shape.batches / shape.samples

    @property
    def _stretches(self) -> int:
        return len(set(self.lifetimes.traced["last"].tolist()))

    def _run_islands(self, program: Program, work: Workspace, island: Island, found: Results) -> None:
        if isinstance(self.base, RealPlan):
            run_real_islands(program, self.products, self.lifetimes, self.base.laws, work, island, found)
        else:
            run_islands(program, self.products, self.lifetimes, work, island, found)

    @contextmanager
    def _island(self, chunk: Chunk) -> Iterator[tuple[Workspace, Island]]:
        batches, schedule, lifetimes = self.shape.batches, self.schedule, self.lifetimes
        lanes, planes = batches * LANES, schedule.program.planes + EXTRA_PLANES
        island = Island(
            batches=batches,
            spared=self.shape.spared,
            nearest=self.shape.nearest,
            rings=self.shape.rings,
            spares_combinations=self.shape.spares_combinations,
            planes=planes,
            code_rows=schedule.code_rows,
            real_rows=schedule.real_rows,
            logs=np.empty(lanes),
            weights=np.empty(lanes),
            offsets=np.empty(lanes),
            ancestors=np.empty(lanes + 1, np.uint32),
            families=np.empty(lanes, np.uint32),
            history=np.empty((self._stretches, lanes), np.uint32),
            parked=np.empty(len(lifetimes.traced), np.int64),
            live=np.empty(max(len(lifetimes.moved), len(lifetimes.traced)), np.int64),
            scratch=np.empty(lanes),
            scratch_lanes=np.empty(lanes, np.uint32),
            scratch_codes=np.empty(lanes, np.uint16),
            coded=np.empty(lanes, np.uint32),
            keys=np.empty(lanes, np.uint64),
            slots=np.empty(2 * lanes, np.uint32),
            bin_tops=np.empty(lanes + 1),
            bin_factors=np.empty(lanes + 1),
            pack=np.empty(CODE_BITS, PLACE),
            vector=np.empty(WORDS),
        )
        with self.base.workspace(chunk, batches, EXTRA_PLANES) as work:
            yield work, island

    def _blank_results(self, islands: int, states: int) -> Results:
        return Results(
            log_units=np.empty(islands),
            sums=np.empty((islands, FIRST_STATE + states)),
            rows=np.empty((islands, len(self.lifetimes.rows), 2)),
            readouts=np.empty((islands, len(self.lifetimes.readouts), 3)),
            drawn=np.zeros((islands, self.schedule.program.planes), np.bool_),
            totals=Totals(np.empty((1, FIRST_STATE + states, GROUPS)), np.empty(1, np.int64)),
        )

    def sums(self, found: Results, sizes: Ints) -> Sums:
        return Sums.of_islands(found.log_units, found.sums, sizes, self.shape.batches * LANES)


def _products(program: Program, stages: Stages) -> Products:
    """Two for each stage: that of its evidence, and that of its corrections."""
    place = {v: 2 * stage + (v in stages.corrections) for stage, own in enumerate(stages.steps) for v in own}
    products: list[list[tuple[int, int, int, int, int]]] = [[] for _ in range(2 * len(stages.steps))]
    for variable, factor in factors_of(program):
        products[place[variable]].append(factor)
    return pack(products, program.weights)


def _log_scales(program: Program, stages: Stages) -> Reals:
    """[row of a filter] as `Schedule.log_scale`, for the steps so far."""
    if not stages.readouts:
        return np.empty(0)
    scales = np.where(program.steps["weighed"], program.steps["largest"], 1.0)
    return np.cumsum([np.log(scales[own]).sum() for own in stages.steps])[list(stages.readouts)]


def thinned(islands: Iterable[Draws], sizes: Ints, generator: np.random.Generator) -> list[Draws]:
    """For each island, its size in samples with the same mean weight, in random order."""
    return [_thinned(own, size, generator) for own, size in zip(islands, sizes.tolist(), strict=True)]


def _thinned(draws: Draws, size: int, generator: np.random.Generator) -> Draws:
    log_weights, lanes = draws.log_weights, len(draws.log_weights)
    chosen = np.arange(size)
    if size < lanes and (top := log_weights.max()) > -math.inf:
        ends: Reals = np.exp(log_weights - top).cumsum()
        points = (chosen + generator.random()) * (ends[-1] / size)
        chosen = ends.searchsorted(points, "right").clip(max=lanes - 1)
        log_weights = np.full(lanes, top + math.log(ends[-1] / lanes))
    chosen = generator.permutation(chosen)
    return Draws(draws.states[:, chosen], draws.values[:, chosen], log_weights[chosen])
