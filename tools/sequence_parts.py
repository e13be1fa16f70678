"""The parts of which state-space models are built: noises, processes, sensors and pieces of rules."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from tools import grid_filter
from tools.grid_filter import Chain, Grid, Reals


class Noise(NamedTuple):
    """A law about a centre, which is Student's if its degrees of freedom are finite, and else Gaussian."""

    scale: float
    freedom: float = math.inf

    def text(self, centre: str | float) -> str:
        if math.isinf(self.freedom):
            return f"gaussian({centre}, {self.scale**2})"
        return f"student_t({self.freedom}, {centre}, {self.scale})"

    def draw(self, rng: Generator) -> float:
        return self.scale * (rng.normal() if math.isinf(self.freedom) else rng.standard_t(self.freedom))

    def log_density(self, offsets: Reals) -> Reals:
        squares, freedom = (offsets / self.scale) ** 2, self.freedom
        if math.isinf(freedom):
            return -squares / 2 - math.log(self.scale * math.sqrt(2 * math.pi))
        constant = special.betaln(freedom / 2, 0.5) + math.log(self.scale * math.sqrt(freedom))
        return -(freedom + 1) / 2 * np.log1p(squares / freedom) - constant

    def density(self, offsets: Reals) -> Reals:
        return np.exp(self.log_density(offsets))


class State(NamedTuple):
    x: float
    regime: int = 0


class Process(NamedTuple):
    """How x moves, said three times: as rules, as a simulation and as a chain for the oracle."""

    rules: Callable[[int], str]
    draw: Callable[[Generator, State | None, int], State]  # from the state before, which is None at first
    chain: Callable[[Grid, list[float]], Chain]  # on a grid that suits the readings
    deviation: float  # roughly that of x given the earlier readings
    ceiling: int | None = None  # of x, if it is a count
    has_regimes: bool = False  # If so, s(t) is 0 in the first half of the chain's states, and 1 in the rest.


class Sensor(NamedTuple):
    rules: Callable[[int], str]
    draw: Callable[[Generator, float], float]
    log_likelihood: Callable[[float, Reals], Reals]
    is_count: bool = False


def predictive_deviation(memory: float, stride: float, noise: float) -> float:
    """The deviation at which a Kalman filter's prediction of an autoregression settles."""
    slack = stride**2 - (1 - memory**2) * noise**2
    return math.sqrt(slack / 2 + math.hypot(slack / 2, stride * noise))


def autoregression(
    mean: float, memory: float, stride: Noise, noise: float, points: Callable[..., tuple[Reals, float]]
) -> Process:
    """A process that reverts to its mean, or is a random walk if its memory is 1.

    A reading tells about as much of it as one with Gaussian noise of the deviation `noise` would. `points`
    lays out the grid, given the readings and the deviation of x(0).
    """
    first = Noise(stride.scale * (3 if memory == 1 else 1 / math.sqrt(1 - memory**2)))
    drift = mean * (1 - memory)

    def rules(t: int) -> str:
        return f"x({t}) ~ {stride.text(f'{drift} + {memory} * x({t - 1})') if t else first.text(mean)}."

    def draw(rng: Generator, last: State | None, _: int) -> State:
        return State(drift + memory * last.x + stride.draw(rng) if last else mean + first.draw(rng))

    def chain(grid: Grid, readings: list[float]) -> Chain:
        x, width = points(grid, readings, first.scale)
        start = first.density(x - mean) * width
        if memory == 1:
            return grid_filter.walk_chain(x, start, stride.density, math.inf)
        return grid_filter.matrix_chain(x, start, stride.density(x - drift - memory * x[:, None]) * width)

    return Process(rules, draw, chain, predictive_deviation(memory, stride.scale, noise))


def additive(noise: Noise) -> Sensor:
    return Sensor(
        lambda t: f"y({t}) ~ {noise.text(f'x({t})')}.",
        lambda rng, x: x + noise.draw(rng),
        lambda reading, x: noise.log_density(reading - x),
    )


def fallible(sound: Noise, failed: Noise, chance: float) -> Sensor:
    return Sensor(
        lambda t: either(f"y({t})", f"failed({t})", chance, sound.text(f"x({t})"), failed.text(f"x({t})")),
        lambda rng, x: x + (failed if rng.random() < chance else sound).draw(rng),
        lambda reading, x: np.logaddexp(
            math.log1p(-chance) + sound.log_density(reading - x),
            math.log(chance) + failed.log_density(reading - x),
        ),
    )


def by_state(name: str, switch: str, off: str, on: str) -> str:
    return f"{name} ~ {off} := {switch}=0.\n{name} ~ {on} := {switch}=1."


def either(name: str, switch: str, chance: float, usual: str, rare: str) -> str:
    return f"{switch} ~ bernoulli({chance}).\n{by_state(name, switch, usual, rare)}"


def two_states(name: str, t: int, rise: float, fall: float) -> str:
    """The rules for one step of a two-state Markov chain that starts in its stationary law."""
    if not t:
        return f"{name}(0) ~ bernoulli({rise / (rise + fall)})."
    return by_state(f"{name}({t})", f"{name}({t - 1})", f"bernoulli({rise})", f"bernoulli({1 - fall})")
