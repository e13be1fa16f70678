"""Random state-space models, with readings simulated from them and their right answers.

The real state is `x(t)` and its reading is `y(t)`, from t = 0. The kinds of model are described in
`tools.sequence_models`, and the answers come from `tools.grid_filter`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.random import Generator

from tools import grid_filter
from tools.grid_filter import Answers, Grid, Reals
from tools.sequence_models import MAKERS
from tools.sequence_parts import Process, Sensor

KINDS = tuple(MAKERS)


@dataclass(frozen=True, eq=False)
class Sequence:
    """A model and its readings. The answers are computed when one of them is first asked for."""

    rules: str = field(repr=False)
    readings: list[float]
    _process: Process = field(repr=False)
    _sensor: Sensor = field(repr=False)

    @property
    def evidence(self) -> dict[str, float]:
        return {f"y({step})": reading for step, reading in enumerate(self.readings)}

    @property
    def filtered(self) -> Reals:
        """Row t has the mean and the deviation of x(t), given the readings up to y(t)."""
        return self._answers.filtered

    @property
    def smoothed(self) -> Reals:
        """Row t has the mean and the deviation of x(t), given all the readings."""
        return self._answers.smoothed

    @property
    def log_evidence(self) -> Reals:
        """Entry t is the natural logarithm of the density or mass of the readings up to y(t)."""
        return self._answers.log_evidence

    @cached_property
    def regimes(self) -> Answers | None:
        """The answers for s(t), whose mean is the chance of its state 1, if the model has regimes."""
        if not self._process.has_regimes:
            return None
        chain = self._process.chain(Grid(), self.readings)
        return grid_filter.solve(
            chain._replace(values=np.repeat([0.0, 1.0], len(chain.values) // 2)),
            lambda reading, _: self._sensor.log_likelihood(reading, chain.values),
            self.readings,
        )

    def solve(self, *, finer: float = 1, wider: float = 1) -> Answers:
        """All three answers anew, on a grid that is finer and has wider margins by these factors."""
        chain = self._process.chain(Grid(finer, wider), self.readings)
        return grid_filter.solve(chain, self._sensor.log_likelihood, self.readings)

    @cached_property
    def _answers(self) -> Answers:
        return self.solve()


def sequence(seed: int, kind: str, steps: int, *, disturbed: bool = False) -> Sequence:
    """A random model of this kind, whose parameters depend on the seed alone, with simulated readings.

    If `disturbed`, the data get one or two outliers or one jump of the state, of 3 to 5 predictive
    deviations, of which the rules know nothing.
    """
    rng, accidents = np.random.default_rng([seed, KINDS.index(kind)]).spawn(2)
    process, sensor = MAKERS[kind](rng)
    return simulated(process, sensor, steps, rng, accidents if disturbed else None)


def simulated(
    process: Process, sensor: Sensor, steps: int, rng: Generator, accidents: Generator | None = None
) -> Sequence:
    """This model, with readings drawn from it. `accidents`, if there is one, draws their disturbances."""
    jumps, outliers = _disturbances(accidents, steps) if accidents else ([], [])
    state, readings = None, []
    for step in range(steps):
        state = process.draw(rng, state, step)
        if accidents and step in jumps:
            state = state._replace(x=_jumped(accidents, process, state.x))
        readings.append(float(sensor.draw(rng, state.x)))
        if accidents and step in outliers:
            readings[step] = _outlier(accidents, sensor, state.x, process.deviation)
    rules = "".join(f"{process.rules(step)}\n{sensor.rules(step)}\n" for step in range(steps))
    return Sequence(rules, readings, process, sensor)


def _disturbances(rng: Generator, steps: int) -> tuple[list[int], list[int]]:
    """The steps at which the state jumps, and those whose readings are outliers."""
    chosen, outliers = rng.permutation(steps).tolist(), rng.integers(3)
    return ([], chosen[:outliers]) if outliers else (chosen[:1], [])


def _jumped(rng: Generator, process: Process, x: float) -> float:
    size = rng.uniform(3, 5) * process.deviation
    if process.ceiling is None:
        return x + rng.choice([-size, size])
    return min(max(round(x + math.copysign(size, process.ceiling / 2 - x)), 0), process.ceiling)


def _outlier(rng: Generator, sensor: Sensor, x: float, deviation: float) -> float:
    """A reading 3 to 5 deviations from the mean of those that one expects who knows x only roughly."""
    expected = np.array([sensor.draw(rng, guess) for guess in rng.normal(x, deviation, 1000)])
    size = rng.uniform(3, 5) * expected.std()
    if sensor.is_count:
        return float(math.ceil(expected.mean() + size))
    return float(expected.mean() + rng.choice([-size, size]))
