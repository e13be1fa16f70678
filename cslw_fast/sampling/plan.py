"""A plan: everything that a worker needs to turn a seed and a chunk into sums or samples."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cslw_fast.compiler import costs
from cslw_fast.compiler.graph import NONE
from cslw_fast.compiler.program import BITS, LANES, WORDS, Program
from cslw_fast.compiler.schedule import Schedule
from cslw_fast.cslw.estimator import Evaluation, evaluate
from cslw_fast.cslw.residual_sets import NO_TRACKING, Tracking
from cslw_fast.kernels.batches import run_batches
from cslw_fast.kernels.codes import in_code_order
from cslw_fast.kernels.simulate import link_methods
from cslw_fast.kernels.streams import seed_stream
from cslw_fast.kernels.tally import Totals
from cslw_fast.kernels.workspace import Workspace, workspace
from cslw_fast.runtime.jit import Ints, Reals
from cslw_fast.sampling.sums import Sums

# The numbers of random streams. A run's own chunks count up from 0, so it is independent of its plan. The
# chunks of a pilot, those of scouts, and what prepares for tempering count down.
SURVEY, PILOT, SCOUTS, CALIBRATION, TEMPERING = -1, -2, -(1 << 30), -(1 << 31), -(1 << 32)
FITTING = TEMPERING - 1

# A chunk's size in modelled cycles: long enough to dwarf the Python around it, short enough for Ctrl-C.
# Between the two, chunks grow with the run, so that the last is never a large part of it.
MIN_CHUNK_CYCLES = 4e6
MAX_CHUNK_CYCLES = 2e8
CHUNK_GROWTH = 1 / 24

_PLACES_OF_CODES = in_code_order(np.arange(LANES, dtype=float)).argsort()  # [lane]


class Chunk(NamedTuple):
    """A share of a run. Its random stream depends on the seed and number alone."""

    seed: int
    number: int
    samples: int

    def sizes(self, unit: int) -> Ints:
        """The samples that each of its islands stands for, if a whole one has this many."""
        return np.diff(np.arange(0, self.samples, unit), append=self.samples)

    def generator(self) -> np.random.Generator:
        """It is apart from the one in which `tasks.draws` finishes the same chunk's samples."""
        return np.random.default_rng([self.seed, self.number % 2**64, 2])


class Draws(NamedTuple):
    states: NDArray[np.uint16]  # [target, sample]
    values: Reals  # [real target, sample]
    log_weights: Reals  # [sample]
    sums: Sums | None = None  # of the weights, where the plan needs more than those above to judge its run

    @classmethod
    def joined(cls, parts: Iterable[Draws], sums: Sums) -> Draws:
        states, values, log_weights, _ = zip(*parts, strict=True)
        return cls(np.hstack(states), np.hstack(values), np.hstack(log_weights), sums)


class BasePlan(ABC):
    """All that the loop of a run needs."""

    method: str
    unit: int  # a chunk starts afresh, so it has a multiple of these samples
    cost: float  # modelled cycles per sample

    def chunks(self, seed: int, samples: int) -> Iterator[Chunk]:
        """Those of a run. They depend on the plan alone, so a shorter run is the start of a longer one."""
        unit = self.unit
        fewest = max(int(MIN_CHUNK_CYCLES / (self.cost * unit)), 1)
        most = max(int(MAX_CHUNK_CYCLES / (self.cost * unit)), 1)
        done = number = 0
        while size := min(unit * min(max(int(done * CHUNK_GROWTH / unit), fewest), most), samples - done):
            yield Chunk(seed, number, size)
            done, number = done + size, number + 1

    @abstractmethod
    def sum_chunk(self, chunk: Chunk) -> Sums: ...

    @abstractmethod
    def read(self, sums: Sums) -> Evaluation:
        """What the samples themselves say."""

    @abstractmethod
    def draw_chunk(self, chunk: Chunk) -> Draws:
        """The samples themselves."""


class Plan(BasePlan):
    """Runs a program, a batch at a time."""

    def __init__(self, method: str, schedule: Schedule, tracking: Tracking = NO_TRACKING) -> None:
        self.method, self.schedule, self.tracking = method, schedule, tracking
        self._states = sum(schedule.program.steps["states"][schedule.program.targets].tolist())
        self.unit = schedule.program.period * LANES
        self.products = tracking.products(schedule.program)
        self.tracks = len(tracking.sets.sections) > 0
        marking = costs.LINK * len(schedule.program.links) if self.tracks else 0
        self.cost = (schedule.cost + tracking.cost + marking) / LANES

    def tracking_sets(self, tracking: Tracking) -> Plan:
        """A plan like this one, which tracks these residual sets."""
        return Plan(self.method, self.schedule, tracking)

    def sum_chunk(self, chunk: Chunk) -> Sums:
        with self.workspace(chunk) as work:
            return self._run(work, chunk, with_marks=self.tracks)

    def read(self, sums: Sums) -> Evaluation:
        seen = evaluate(sums, self.tracking.uses, self.schedule.log_scale, self.schedule.inflation)
        states = seen.probabilities[: self._states]
        np.minimum(states, 1.0, out=states)  # which rounding may have passed
        return seen

    @contextmanager
    def survey(self, chunk: Chunk) -> Iterator[tuple[Sums, Workspace]]:
        """One batch's sums, and the workspace with its marks."""
        with self.workspace(chunk) as work:
            yield self._run(work, chunk, with_marks=True), work

    def draw_chunk(self, chunk: Chunk) -> Draws:
        """The plan must have been scheduled for export, and track no sets."""
        program = self.schedule.program
        rows = program.steps["code_row"][program.targets]
        states = np.empty((len(rows), chunk.samples), np.uint16)
        log_weights, values = np.empty(chunk.samples), []
        for start, work in self._batches(chunk):
            count = min(LANES, chunk.samples - start)
            states[:, start : start + count] = work.codes[rows, :count]
            log_weights[start : start + count] = in_code_order(self._log_weights(work))[:count]
            reals = self.real_rows(work).reshape(-1, BITS, WORDS)
            values.append(np.reshape([in_code_order(row) for row in reals], (-1, LANES)))
        return Draws(states, np.hstack(values)[:, : chunk.samples], log_weights)

    def state_rows(self, work: Workspace) -> NDArray[np.uint16]:
        """[target, lane] of the batch in the workspace, for the targets that have a code row."""
        rows = self.schedule.program.steps["code_row"][self.schedule.program.targets]
        return work.codes[rows[rows != NONE]][:, _PLACES_OF_CODES]

    def real_rows(self, work: Workspace) -> Reals:
        """[real target, lane] likewise."""
        return np.empty((0, LANES))

    def _batches(self, chunk: Chunk) -> Iterator[tuple[int, Workspace]]:
        """Each batch's first sample, and the workspace that holds it. No target is tallied."""
        program = self.schedule.program._replace(targets=self.schedule.program.targets[:0])
        strata, pieces = self.tracking.uses.shape
        sums = Sums.zeros(chunk.samples, strata, 0, pieces)
        with self.workspace(chunk) as work:
            for start in range(0, chunk.samples, LANES):
                self._run_batches(program, work, LANES, 0, False, sums.strata, sums.pieces)
                yield start, work

    def _log_weights(self, work: Workspace) -> Reals:
        with np.errstate(divide="ignore"):
            logs = np.log(work.weights.values) + self.schedule.log_scale
        return logs + work.weights.exponents * math.log(2) if work.weights.ledger["split"][0] else logs

    def _run_batches(
        self,
        program: Program,
        work: Workspace,
        samples: int,
        turn: int,
        with_marks: bool,
        strata: Totals,
        pieces: Totals,
    ) -> int:
        sets = self.tracking.sets
        return run_batches(program, sets, self.products, work, samples, turn, with_marks, strata, pieces)

    @contextmanager
    def workspace(self, chunk: Chunk, batches: int = 1, more_planes: int = 0) -> Iterator[Workspace]:
        """One that is ready for the chunk, with room for this many batches at once."""
        with workspace(self.schedule, self.tracking.planes + more_planes, batches) as work:
            link_methods(self.schedule.program, work)
            seed_stream(work.stream, np.uint64(chunk.seed), chunk.number)
            yield work

    def _run(self, work: Workspace, chunk: Chunk, *, with_marks: bool) -> Sums:
        program, samples = self.schedule.program, chunk.samples
        rows, columns = self.tracking.uses.shape
        sums = Sums.zeros(samples, rows, self.schedule.target_states, columns)
        turn = chunk.number % 2  # so that chunks of a single period fill both halves of the groups
        seconds = self._run_batches(program, work, samples, turn, with_marks, sums.strata, sums.pieces)
        periods, rest = divmod(samples, program.period * LANES)
        reused = samples - periods * LANES - min(rest, LANES)
        return Sums(samples, sums.strata, sums.pieces, in_second_half=seconds, reused=reused)
