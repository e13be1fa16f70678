"""A plan whose islands are tempered. Each follows the same path from a start of its own."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.runtime.jit import Ints, Reals
from cslw_fast.sampling.island_plan import thinned
from cslw_fast.sampling.plan import BasePlan, Chunk, Draws
from cslw_fast.sampling.sums import Sums
from cslw_fast.tempering.move_tapes import MoveTapes
from cslw_fast.tempering.path import Ending, Path
from cslw_fast.tempering.population import Player, Population
from cslw_fast.tempering.readout import Readout
from cslw_fast.trust.tempering import as_tempered
from cslw_fast.trust.verdict import MIN_ISLANDS

_CYCLES_PER_STAGE = 1e5  # of an island, in Python


class TemperedShape(NamedTuple):
    """Of each island. At the full power its lanes go on moving, and are read after every few sweeps."""

    lanes: int
    snapshots: int
    samples: int  # that it stands for, which are at most those two multiplied
    keeps_moving: bool = True  # between snapshots? The mean weight alone has no use for that.


class TemperedIsland(NamedTuple):
    coordinates: Reals  # [coordinate, lane of each snapshot in turn]
    draws: Draws
    log_mean: float
    lag: float


class TemperedPlan(BasePlan):
    method = "smc"

    def __init__(self, tapes: MoveTapes, path: Path, readout: Readout, shape: TemperedShape) -> None:
        self.tapes, self.path, self.readout, self.shape = tapes, path, readout, shape
        # Snapshots are as far apart as the lead needed to mix. If there are many, they share as many sweeps
        # as the way up took, but each gets at least one.
        between = min(path.stages[-1].sweeps, math.ceil(path.sweeps / shape.snapshots)) * shape.keeps_moving
        self._between = path.stages[-1]._replace(sweeps=between)
        lane = (
            path.sweeps + between * (shape.snapshots - 1)
        ) * tapes.sweep_cost + shape.snapshots * readout.cost
        self.island_cost = shape.lanes * lane + _CYCLES_PER_STAGE * (len(path.stages) + shape.snapshots)
        self.unit, self.cost = shape.samples, self.island_cost / shape.samples

    def reshaped(self, shape: TemperedShape) -> TemperedPlan:
        return TemperedPlan(self.tapes, self.path, self.readout, shape)

    def chunks(self, seed: int, samples: int) -> Iterator[Chunk]:
        """A run that is shorter than was planned needs as many islands, so each stands for fewer samples."""
        fewest = 2 * MIN_ISLANDS  # so that enough are left after rounding
        if samples >= fewest * self.unit:
            return super().chunks(seed, samples)
        sizes = Chunk(seed, 0, samples).sizes(math.ceil(samples / fewest)).tolist()
        return (Chunk(seed, number, size) for number, size in enumerate(sizes))

    def islands(self, chunk: Chunk) -> list[TemperedIsland]:
        player = Player(chunk.seed, chunk.number)
        return [self._island(player) for _ in chunk.sizes(self.unit)]

    def sum_chunk(self, chunk: Chunk) -> Sums:
        return self.sums(self.islands(chunk), chunk.sizes(self.unit))

    def draw_chunk(self, chunk: Chunk) -> Draws:
        islands, sizes = self.islands(chunk), chunk.sizes(self.unit)
        kept = thinned((own.draws for own in islands), sizes, chunk.generator())
        return Draws.joined(kept, self.sums(islands, sizes))

    def sums(self, islands: list[TemperedIsland], sizes: Ints) -> Sums:
        lanes = self.shape.lanes * self.shape.snapshots
        found = np.vstack(
            [self.readout.sums(own.draws, np.ones(lanes), np.zeros(lanes, np.int64)) for own in islands]
        )
        sums = Sums.of_islands(np.array([own.log_mean for own in islands]), found, sizes, lanes)
        return sums._replace(lag=sum(own.lag for own in islands))

    def read(self, sums: Sums) -> Evaluation:
        return as_tempered(
            self.readout.evaluation,
            sums,
            self.readout.asked_states,
            is_mixed=self.path.ending is Ending.MIXED,
        )

    def _island(self, player: Player) -> TemperedIsland:
        population = Population(self.tapes, self.shape.lanes, player)
        population.follow(self.path.stages)
        log_mean, lag = population.log_mean if population.is_alive else -math.inf, population.lag
        coordinates = population.snapshots(self._between, self.shape.snapshots)
        draws = self.readout.read(coordinates, np.full(coordinates.shape[1], log_mean), player)
        return TemperedIsland(coordinates, draws, log_mean, lag)
