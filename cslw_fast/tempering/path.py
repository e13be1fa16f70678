"""Choosing the stages: each one's power, its sweeps and the size of its steps.

One *lead* population chooses them as it goes, and all islands then follow its path. An island that adapted to
its own lanes would have a biased mean weight. One that follows has none, however small it is.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler import costs
from cslw_fast.kernels.islands import LEAST_EFFECTIVE
from cslw_fast.kernels.moves import Stage
from cslw_fast.runtime.jit import Reals
from cslw_fast.tempering.density import Density
from cslw_fast.tempering.move_tapes import move_tapes_of
from cslw_fast.tempering.moves import PLAIN, STANDARD
from cslw_fast.tempering.population import Player, Population
from cslw_fast.tempering.tapes import WIDTH
from cslw_fast.trust.tempering import MAX_LAG
from cslw_fast.trust.verdict import SIGMAS

LEAD_LANES = 4 * WIDTH

_MIXED = 0.5  # a rank correlation with where the lanes were, below which a coordinate has moved enough
_MOST_SWEEPS = 128  # in a stage, for a coordinate that changes its mode once in a long while
_STAGES_AHEAD = 16  # a stage leaves work for this many more like it
_LARGEST_SCALE = 2.0  # of steps that are accepted however long they are
_LEAST_POWER = 1e-310


class TooMuchWork(Exception):
    """The lead cannot reach the full power with what it may spend."""


class Ending(Enum):
    """Of a stage's sweeps."""

    MIXED = auto()  # every coordinate has moved enough
    AT_REST = auto()  # some have not, but hardly move further or have had the most sweeps, as among modes
    CUT_SHORT = auto()  # there was no more work to spend


class Path(NamedTuple):
    stages: list[Stage]
    ending: Ending  # at the full power

    @property
    def sweeps(self) -> int:
        return sum(stage.sweeps for stage in self.stages)


class Midway(NamedTuple):
    """Where a lead begins, if not with draws at power 0. Its mean weight then means nothing."""

    coordinates: Reals
    power: float


class Lead(Population):
    """It goes to the full power, unless no lane survives, and may take this many cycles for that. `report` is
    called after each sweep."""

    def __init__(
        self,
        density: Density,
        player: Player,
        cycles: float,
        report: Callable[[], None],
        midway: Midway | None = None,
    ) -> None:
        super().__init__(tapes := move_tapes_of(density), LEAD_LANES, player)
        if midway:
            self.place(midway.coordinates)
            self.power = midway.power
        self._sweep_cycles = LEAD_LANES * tapes.sweep_cost + costs.LEAD_SWEEP
        listed = sum(len(form.tape.instructions) for form in tapes.forms)
        self._cycles, self.cycles_spent = (
            cycles,
            costs.CIRCUIT * len(density.informed) + costs.INSTRUCTION * listed,
        )
        self._report, self._scales = report, np.ones_like(self.particles.accepted)
        for scales, form in zip(self._scales, tapes.forms, strict=True):
            scales[: len(form.moves)] = form.moves["coordinates"] ** -0.5
        self._has_plain = np.array([own.plain is not own.standard for own in density.coordinates], np.bool_)
        self.density, self.start = density, self.coordinates
        self.path = self._find_path()

    @property
    def sweeps_left(self) -> float:
        return (self._cycles - self.cycles_spent) / self._sweep_cycles

    @property
    def highest_log_mean(self) -> float:
        """What its mean weight may truly be. That is good to a factor of about e, unless it has lagged."""
        return self.log_mean + SIGMAS * self.lag * (self.lag > MAX_LAG)

    def settle(self, coordinates: Reals, cycles: float, report: Callable[[], None]) -> None:
        """Take these lanes in place of its own, and mix them. The first mixing may only retune the steps."""
        self.place(coordinates)
        self._cycles, self._report = self.cycles_spent + cycles, report
        self._mix()
        self._mix()

    def _find_path(self) -> Path:
        stages, ending = [], Ending.MIXED
        while self.power < 1:
            self.raise_to(next_power(self.power, self.particles.tempered))
            if not self.is_alive:
                break
            sweeps, ending = self._mix()
            guides = np.ascontiguousarray(self.particles.coordinates[:, :, ::2])
            stages.append(Stage(self.power, sweeps, guides, self._scales.copy()))
        return Path(stages, ending)

    def _mix(self) -> tuple[int, Ending]:
        """Double the sweeps until each coordinate, and the tempered part, has moved enough or come to rest.

        One less the rank correlation is a squared distance. It doubles with the sweeps while the lanes
        diffuse, and stays once they are at rest. A factor of sqrt(2) lies halfway between.
        """
        if self.sweeps_left < _STAGES_AHEAD:
            raise TooMuchWork
        start, sweeps, before, most = self._ranks(), 0, np.array(-1.0), self.sweeps_left / _STAGES_AHEAD
        while True:
            for _ in range(max(sweeps, 1)):
                self._tuned_sweep()
            sweeps, distances = max(2 * sweeps, 1), _distances(start, self._ranks())
            if not (is_near := distances < 1 - _MIXED).any():
                return sweeps, Ending.MIXED
            if sweeps == _MOST_SWEEPS or not (is_near & (distances > math.sqrt(2) * before)).any():
                return sweeps, Ending.AT_REST
            if 2 * sweeps > most:
                return sweeps, Ending.CUT_SHORT
            before = distances

    def _tuned_sweep(self) -> None:
        """Each move's scale settles where half of its steps are accepted. Most of those are short by
        design."""
        accepted = self.particles.accepted
        accepted[:] = 0
        self.move(Stage(self.power, 1, self.particles.coordinates.copy(), self._scales))
        for scales, counts, form in zip(self._scales, accepted, self.tapes.forms, strict=True):
            shares = counts[: len(form.moves)] / (form.moves["repeats"] * LEAD_LANES)
            scales[: len(shares)] = np.minimum(scales[: len(shares)] * (0.5 + shares) ** 2, _LARGEST_SCALE)
        self.cycles_spent += self._sweep_cycles
        self._report()

    def _ranks(self) -> Reals:
        """About their mean. Equal values share one."""
        coordinates = self.particles.coordinates
        rows = np.vstack(
            [coordinates[STANDARD], coordinates[PLAIN, self._has_plain], self.particles.tempered]
        )
        for row, order in zip(rows, rows.argsort(), strict=True):
            values = row[order]
            row[order] = values.searchsorted(values) + values.searchsorted(values, "right") - LEAD_LANES
        return rows


def next_power(power: float, tempered: Reals) -> float:
    """The highest at which `LEAST_EFFECTIVE` of the living lanes are effective, by bisection in its log."""
    logs = tempered[tempered > -np.inf]
    logs = logs - logs.max(initial=-np.inf)

    def is_even(rise: float) -> bool:
        weights = np.exp(rise * logs)
        return bool(weights.sum() ** 2 >= LEAST_EFFECTIVE * len(logs) * np.square(weights).sum())

    if is_even(1 - power):
        return 1.0
    low, high = math.log(_LEAST_POWER), math.log(1 - power)
    while high - low > 0.05:
        middle = (low + high) / 2
        low, high = (middle, high) if is_even(math.exp(middle)) else (low, middle)
    return max(power + math.exp(low), math.nextafter(power, 1))


def _distances(ranks: Reals, others: Reals) -> Reals:
    """[row] one less the correlation; or 1 for a row that is the same in all lanes."""
    squares = (ranks**2 + others**2).sum(axis=1)
    return np.divide(np.square(ranks - others).sum(axis=1), squares, np.ones(len(ranks)), where=squares > 0)
