"""The lanes of one island, and the three things that are done to them: weigh and resample, move, read."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from cslw_fast.compiler.program import WORDS
from cslw_fast.kernels.circuits import VECTORS, Memory, evaluate
from cslw_fast.kernels.moves import SCRATCH_ROWS, Particles, Stage, resample, sweep
from cslw_fast.kernels.streams import seed_stream
from cslw_fast.kernels.workspace import aligned, unseeded_stream
from cslw_fast.runtime.jit import Reals
from cslw_fast.tempering.likelihoods import is_allowed
from cslw_fast.tempering.move_tapes import MoveTapes
from cslw_fast.tempering.moves import STANDARD
from cslw_fast.tempering.tapes import WIDTH, Tape


class Player:
    """Runs tapes, on one random stream."""

    def __init__(self, seed: int, stream: int) -> None:
        self.memory = Memory(aligned(np.float64, 0, WIDTH), np.empty(0, np.int64), unseeded_stream())
        seed_stream(self.memory.stream, np.uint64(seed), stream)
        self.rng = np.random.default_rng([seed, stream % 2**64, 3])  # apart from the generators of a `Chunk`

    def make_room(self, tape: Tape) -> None:
        if tape.rows > len(self.memory.rows):
            self.memory = self.memory._replace(rows=aligned(np.float64, tape.rows, WIDTH))
        if len(tape.instructions) > len(self.memory.row_of):
            self.memory = self.memory._replace(row_of=np.empty(len(tape.instructions), np.int64))

    def outputs(self, tape: Tape, inputs: Reals) -> Reals:
        """Both have a column for each lane."""
        self.make_room(tape)
        lanes = inputs.shape[1]
        whole = np.hstack([inputs, np.zeros((len(inputs), -lanes % WIDTH))]) if lanes % WIDTH else inputs
        outputs = np.empty((len(tape.outputs), whole.shape[1]))
        evaluate(tape, np.ascontiguousarray(whole), outputs, self.memory)
        return outputs[:, :lanes]


class Population:
    """This many lanes, in whole blocks, drawn from the start."""

    def __init__(self, tapes: MoveTapes, lanes: int, player: Player) -> None:
        self.tapes, self.player = tapes, player
        self.power, self.log_mean = 0.0, 0.0  # the log of the mean weight so far
        self._earlier_lag, self._rise, self._unmoved = 0.0, 0.0, np.empty(0)
        moves = max(len(form.moves) for form in tapes.forms)
        self.particles = Particles(
            coordinates=np.empty((2, len(tapes.states), lanes)),
            tempered=np.empty(lanes),
            accepted=np.zeros((2, moves)),
            scratch=aligned(np.float64, SCRATCH_ROWS, WIDTH),
            noise=aligned(np.uint64, VECTORS, WORDS),
        )
        self._ancestors, self._weights = np.empty(lanes + 1, np.uint32), np.empty(lanes)
        for form in tapes.forms:
            player.make_room(form.tape)
        self.place(player.outputs(tapes.start, np.empty((0, lanes))))

    def place(self, coordinates: Reals) -> None:
        self.particles.coordinates[STANDARD] = coordinates
        no_sweeps = Stage(0.0, 0, guides=np.empty((2, 0, 0)), scales=np.empty((2, 0)))
        self.move(no_sweeps)  # which only evaluates the lanes

    @property
    def coordinates(self) -> Reals:
        """[coordinate, lane] a copy of the standard ones."""
        return self.particles.coordinates[STANDARD].copy()

    @property
    def is_alive(self) -> bool:
        """Has any lane a weight, and no penalty that will come to 0?"""
        return is_allowed(self.log_mean)

    @property
    def lag(self) -> float:
        """In logs. Moves would leave the mean of the tempered part as it is if the lanes were true to their
        power. Whatever they raise it by, the step to that power has left out of the mean weight."""
        if not (self._rise and self.is_alive):
            return 0.0
        return self._earlier_lag + float((self._rise * (self.particles.tempered - self._unmoved)).mean())

    def raise_to(self, power: float, *, resamples: bool = True) -> None:
        """Lanes that are not resampled stay in whatever mode they are in. Only dead ones are replaced."""
        self._earlier_lag, self._rise, tempered = self.lag, power - self.power, self.particles.tempered
        logs = self._rise * tempered if resamples else np.where(tempered > -np.inf, 0.0, -np.inf)
        self.log_mean += resample(self.particles, logs, self._ancestors, self._weights, self.player.memory)
        self.power, self._unmoved = power, tempered.copy()

    def follow(self, path: Iterable[Stage], *, resamples: bool = True) -> None:
        for stage in path:
            self.raise_to(stage.power, resamples=resamples)
            if not self.is_alive:
                return
            self.move(stage)

    def snapshots(self, stage: Stage, count: int) -> Reals:
        """[coordinate, lane] as they are, and then after each of some more stages."""
        found = [self.coordinates]
        for _ in range(count - 1):
            self.move(stage)
            found.append(self.coordinates)
        return np.hstack(found)

    def move(self, stage: Stage) -> None:
        sweep(self.tapes.forms, stage, self.particles, self.player.memory)
