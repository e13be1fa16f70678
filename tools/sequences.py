"""Random state-space models, with readings simulated from them and their right answers.

The real state is `x(t)` and its reading is `y(t)`, from t = 0. The answers come from `tools.grid_filter`.

- *Volatility:* x is autoregressive, and is the logarithm of the reading's variance.
- *Growth:* the textbook non-linear model, whose readings see the square of x and so leave two modes.
- *Jumps:* a random walk that rarely takes a wide stride, read by a sensor that sometimes fails.
- *Herd:* x counts how many of some independent two-state chains are on.
- *Counts:* x is autoregressive, and is the logarithm of a Poisson rate.
- *Robust:* an autoregression or a random walk, with Student's law for either its strides or its readings.
- *Regimes:* a sticky two-state chain `s(t)` switches the drift and the noise of an autoregression.
- *Changes:* x is constant, except that now and then it is drawn anew.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from tools import grid_filter
from tools.grid_filter import Answers, Chain, Grid, Reals

KINDS = ("volatility", "growth", "jumps", "herd", "counts", "robust", "regimes", "changes")


class _Noise(NamedTuple):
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


class _State(NamedTuple):
    x: float
    regime: int = 0


class _Process(NamedTuple):
    """How x moves, said three times: as rules, as a simulation and as a chain for the oracle."""

    rules: Callable[[int], str]
    draw: Callable[[Generator, _State | None, int], _State]  # from the state before, which is None at first
    chain: Callable[[Grid, list[float]], Chain]  # on a grid that suits the readings
    deviation: float  # roughly that of x given the earlier readings
    ceiling: int | None = None  # of x, if it is a count


class _Sensor(NamedTuple):
    rules: Callable[[int], str]
    draw: Callable[[Generator, float], float]
    log_likelihood: Callable[[float, Reals], Reals]
    is_count: bool = False


@dataclass(frozen=True, eq=False)
class Sequence:
    """A model and its readings. The answers are computed when one of them is first asked for."""

    rules: str = field(repr=False)
    readings: list[float]
    _process: _Process = field(repr=False)
    _sensor: _Sensor = field(repr=False)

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
    makers = (_volatility, _growth, _jumps, _herd, _counts, _robust, _regimes, _changes)
    rng, accidents = np.random.default_rng([seed, KINDS.index(kind)]).spawn(2)
    process, sensor = makers[KINDS.index(kind)](rng)
    jumps, outliers = _disturbances(accidents, steps) if disturbed else ([], [])
    state, readings = None, []
    for step in range(steps):
        state = process.draw(rng, state, step)
        if step in jumps:
            state = state._replace(x=_jumped(accidents, process, state.x))
        readings.append(float(sensor.draw(rng, state.x)))
        if step in outliers:
            readings[step] = _outlier(accidents, sensor, state.x, process.deviation)
    rules = "".join(f"{process.rules(step)}\n{sensor.rules(step)}\n" for step in range(steps))
    return Sequence(rules, readings, process, sensor)


def _disturbances(rng: Generator, steps: int) -> tuple[list[int], list[int]]:
    """The steps at which the state jumps, and those whose readings are outliers."""
    chosen, outliers = rng.permutation(steps).tolist(), rng.integers(3)
    return ([], chosen[:outliers]) if outliers else (chosen[:1], [])


def _jumped(rng: Generator, process: _Process, x: float) -> float:
    size = rng.uniform(3, 5) * process.deviation
    if process.ceiling is None:
        return x + rng.choice([-size, size])
    return min(max(round(x + math.copysign(size, process.ceiling / 2 - x)), 0), process.ceiling)


def _outlier(rng: Generator, sensor: _Sensor, x: float, deviation: float) -> float:
    """A reading 3 to 5 deviations from the mean of those that one expects who knows x only roughly."""
    expected = np.array([sensor.draw(rng, guess) for guess in rng.normal(x, deviation, 1000)])
    size = rng.uniform(3, 5) * expected.std()
    if sensor.is_count:
        return float(math.ceil(expected.mean() + size))
    return float(expected.mean() + rng.choice([-size, size]))


def _pick(rng: Generator, low: float, high: float) -> float:
    """A positive parameter of three digits, whose logarithm is uniform."""
    return float(f"{low * (high / low) ** rng.random():.3g}")


def _predictive_deviation(memory: float, stride: float, noise: float) -> float:
    """The deviation at which a Kalman filter's prediction of an autoregression settles."""
    slack = stride**2 - (1 - memory**2) * noise**2
    return math.sqrt(slack / 2 + math.hypot(slack / 2, stride * noise))


def _additive(noise: _Noise) -> _Sensor:
    return _Sensor(
        lambda t: f"y({t}) ~ {noise.text(f'x({t})')}.",
        lambda rng, x: x + noise.draw(rng),
        lambda reading, x: noise.log_density(reading - x),
    )


def _autoregression(
    mean: float, memory: float, stride: _Noise, noise: float, points: Callable[..., tuple[Reals, float]]
) -> _Process:
    """A process that reverts to its mean, or is a random walk if its memory is 1.

    A reading tells about as much of it as one with Gaussian noise of the deviation `noise` would. `points`
    lays out the grid, given the readings and the deviation of x(0).
    """
    first = _Noise(stride.scale * (3 if memory == 1 else 1 / math.sqrt(1 - memory**2)))
    drift = mean * (1 - memory)

    def rules(t: int) -> str:
        return f"x({t}) ~ {stride.text(f'{drift} + {memory} * x({t - 1})') if t else first.text(mean)}."

    def draw(rng: Generator, last: _State | None, _: int) -> _State:
        return _State(drift + memory * last.x + stride.draw(rng) if last else mean + first.draw(rng))

    def chain(grid: Grid, readings: list[float]) -> Chain:
        x, width = points(grid, readings, first.scale)
        start = first.density(x - mean) * width
        if memory == 1:
            return grid_filter.walk_chain(x, start, stride.density, math.inf)
        return grid_filter.matrix_chain(x, start, stride.density(x - drift - memory * x[:, None]) * width)

    return _Process(rules, draw, chain, _predictive_deviation(memory, stride.scale, noise))


def _volatility(rng: Generator) -> tuple[_Process, _Sensor]:
    mean, memory = round(rng.uniform(-1.5, 0.5), 2), round(rng.uniform(0.9, 0.98), 3)
    stride = _Noise(_pick(rng, 0.1, 0.4))

    def points(grid: Grid, _: list[float], spread: float) -> tuple[Reals, float]:
        return grid.around([mean], 12 * spread, stride.scale / 2)

    return _autoregression(mean, memory, stride, math.sqrt(2), points), _Sensor(
        lambda t: f"y({t}) ~ gaussian(0, exp(x({t}))).",
        lambda rng, x: rng.normal(0, math.exp(x / 2)),
        lambda reading, x: -(reading**2 * np.exp(-x) + x + math.log(2 * math.pi)) / 2,
    )


def _counts(rng: Generator) -> tuple[_Process, _Sensor]:
    mean, memory = round(rng.uniform(0, 2.5), 2), round(rng.uniform(0.7, 0.95), 3)
    stride = _Noise(_pick(rng, 0.1, 0.3))

    def points(grid: Grid, readings: list[float], spread: float) -> tuple[Reals, float]:
        return grid.around([mean], 12 * spread, min(stride.scale, (1 + max(readings)) ** -0.5) / 2)

    return _autoregression(mean, memory, stride, math.exp(-mean / 2), points), _Sensor(
        lambda t: f"y({t}) ~ poisson(exp(x({t}))).",
        lambda rng, x: rng.poisson(math.exp(x)),
        lambda reading, x: reading * x - np.exp(x) - math.lgamma(reading + 1),
        is_count=True,
    )


def _robust(rng: Generator) -> tuple[_Process, _Sensor]:
    memory = 1.0 if rng.random() < 0.5 else round(rng.uniform(0.7, 0.95), 3)
    freedoms = rng.permutation([_pick(rng, 3, 8), math.inf]).tolist()
    stride, noise = _Noise(_pick(rng, 0.3, 1), freedoms[0]), _Noise(_pick(rng, 0.5, 1.5), freedoms[1])

    def points(grid: Grid, readings: list[float], spread: float) -> tuple[Reals, float]:
        return grid.around([0, *readings], 10 * max(spread, noise.scale), min(stride.scale, noise.scale) / 3)

    return _autoregression(0.0, memory, stride, noise.scale, points), _additive(noise)


def _growth(rng: Generator) -> tuple[_Process, _Sensor]:
    first, stride, noise = _Noise(_pick(rng, 1.4, 3.2)), _Noise(_pick(rng, 2, 3.2)), _Noise(1.0)

    def grown(x: Reals) -> Reals:
        return x / 2 + 25 * x / (1 + x * x)

    def force(t: int) -> float:
        return 8 * math.cos(1.2 * t)

    def rules(t: int) -> str:
        x = f"x({t - 1})"
        mean = f"{x} / 2 + 25 * {x} / (1 + {x} * {x}) + {force(t)}"
        return f"x({t}) ~ {stride.text(mean) if t else first.text(0)}."

    def draw(rng: Generator, last: _State | None, t: int) -> _State:
        return _State(grown(last.x) + force(t) + stride.draw(rng) if last else first.draw(rng))

    def chain(grid: Grid, readings: list[float]) -> Chain:
        """The points are densest about 0, where the move is steepest."""
        farthest = math.asinh(math.sqrt(20 * (max(0, *readings) + 10 * grid.wider)) / 6)
        even, width = grid.around([-farthest, farthest], 0, 0.007)
        x, widths = 6 * np.sinh(even), 6 * np.cosh(even) * width
        moves = stride.density(x - grown(x)[:, None]) * widths
        unforced = grid_filter.matrix_chain(x, first.density(x) * widths, moves)
        return grid_filter.forced_chain(unforced, grown(x), stride.scale**2, force)

    return _Process(rules, draw, chain, stride.scale), _Sensor(
        lambda t: f"y({t}) ~ {noise.text(f'x({t}) * x({t}) / 20')}.",
        lambda rng, x: x * x / 20 + noise.draw(rng),
        lambda reading, x: noise.log_density(reading - x * x / 20),
    )


def _jumps(rng: Generator) -> tuple[_Process, _Sensor]:
    chance, narrow, wide = _pick(rng, 0.002, 0.05), _Noise(_pick(rng, 0.2, 0.5)), _Noise(_pick(rng, 3, 8))
    noise, first = _Noise(_pick(rng, 0.5, 1.5)), _Noise(2.0)

    def rules(t: int) -> str:
        if not t:
            return f"x(0) ~ {first.text(0)}."
        return _either(f"x({t})", f"jump({t})", chance, narrow.text(f"x({t - 1})"), wide.text(f"x({t - 1})"))

    def draw(rng: Generator, last: _State | None, _: int) -> _State:
        return _State(
            last.x + (wide if rng.random() < chance else narrow).draw(rng) if last else first.draw(rng)
        )

    def stride(offsets: Reals) -> Reals:
        return (1 - chance) * narrow.density(offsets) + chance * wide.density(offsets)

    def chain(grid: Grid, readings: list[float]) -> Chain:
        x, width = grid.around([0, *readings], 8 * wide.scale, narrow.scale / 1.8)
        return grid_filter.walk_chain(x, first.density(x) * width, stride, 10 * wide.scale * grid.wider)

    process = _Process(rules, draw, chain, _predictive_deviation(1, narrow.scale, noise.scale))
    return process, _fallible(noise, _Noise(_pick(rng, 5, 15)), _pick(rng, 0.005, 0.05))


def _fallible(sound: _Noise, failed: _Noise, chance: float) -> _Sensor:
    return _Sensor(
        lambda t: _either(f"y({t})", f"failed({t})", chance, sound.text(f"x({t})"), failed.text(f"x({t})")),
        lambda rng, x: x + (failed if rng.random() < chance else sound).draw(rng),
        lambda reading, x: np.logaddexp(
            math.log1p(-chance) + sound.log_density(reading - x),
            math.log(chance) + failed.log_density(reading - x),
        ),
    )


def _herd(rng: Generator) -> tuple[_Process, _Sensor]:
    size, noise = int(rng.integers(10, 31)), _Noise(_pick(rng, 0.5, 2))
    rise, fall = _pick(rng, 0.02, 0.2), _pick(rng, 0.02, 0.2)
    share = rise / (rise + fall)

    def rules(t: int) -> str:
        lines = []
        for member in range(size):
            lines.append(_two_states(f"s{member}", t, rise, fall))
            lines.append(_cases(f"on{member}({t})", f"s{member}({t})", "val(0)", "val(1)"))
        return "\n".join([*lines, f"x({t}) ~ val({' + '.join(f'on{at}({t})' for at in range(size))})."])

    def draw(rng: Generator, last: _State | None, _: int) -> _State:
        if last is None:
            return _State(rng.binomial(size, share))
        return _State(rng.binomial(last.x, 1 - fall) + rng.binomial(size - last.x, rise))

    def chain(_grid: Grid, _readings: list[float]) -> Chain:
        moves = [np.convolve(_binomial(on, 1 - fall), _binomial(size - on, rise)) for on in range(size + 1)]
        return grid_filter.matrix_chain(np.arange(size + 1.0), _binomial(size, share), np.array(moves))

    memory = 1 - rise - fall
    stride = math.sqrt(size * share * (1 - share) * (1 - memory**2))
    deviation = _predictive_deviation(memory, stride, noise.scale)
    return _Process(rules, draw, chain, deviation, ceiling=size), _additive(noise)


def _binomial(trials: int, chance: float) -> Reals:
    return stats.binom.pmf(np.arange(trials + 1), trials, chance)


def _regimes(rng: Generator) -> tuple[_Process, _Sensor]:
    rise, fall, memory = _pick(rng, 0.01, 0.1), _pick(rng, 0.02, 0.1), round(rng.uniform(0.5, 0.9), 3)
    drifts = _pick(rng, 0.1, 0.5), -_pick(rng, 0.2, 1)
    strides = _Noise(_pick(rng, 0.25, 0.5)), _Noise(_pick(rng, 0.7, 1.5))
    noise, first, share = _Noise(_pick(rng, 0.4, 1.2)), _Noise(2.0), rise / (rise + fall)
    switches = np.array([[1 - rise, rise], [fall, 1 - fall]])

    def rules(t: int) -> str:
        laws = [strides[at].text(f"{drifts[at]} + {memory} * x({t - 1})") for at in range(2)]
        moves = _cases(f"x({t})", f"s({t})", *laws) if t else f"x(0) ~ {first.text(0)}."
        return f"{_two_states('s', t, rise, fall)}\n{moves}"

    def draw(rng: Generator, last: _State | None, _: int) -> _State:
        if last is None:
            return _State(first.draw(rng), int(rng.random() < share))
        regime = int(rng.random() < switches[last.regime, 1])
        return _State(drifts[regime] + memory * last.x + strides[regime].draw(rng), regime)

    def chain(grid: Grid, readings: list[float]) -> Chain:
        x, width = grid.around([0, *readings], 8 * noise.scale, min(strides[0].scale, noise.scale) / 2)
        moves = [strides[at].density(x - drifts[at] - memory * x[:, None]) * width for at in range(2)]
        blocks = [[switches[last, at] * moves[at] for at in range(2)] for last in range(2)]
        start = np.kron([1 - share, share], first.density(x) * width)
        return grid_filter.matrix_chain(np.tile(x, 2), start, np.block(blocks))

    deviation = _predictive_deviation(memory, strides[1].scale, noise.scale)
    return _Process(rules, draw, chain, deviation), _additive(noise)


def _changes(rng: Generator) -> tuple[_Process, _Sensor]:
    chance, prior, noise = _pick(rng, 0.01, 0.05), _Noise(_pick(rng, 2, 5)), _Noise(_pick(rng, 0.7, 1.5))

    def rules(t: int) -> str:
        if not t:
            return f"x(0) ~ {prior.text(0)}."
        return _either(f"x({t})", f"change({t})", chance, f"val(x({t - 1}))", prior.text(0))

    def draw(rng: Generator, last: _State | None, _: int) -> _State:
        return last if last and rng.random() >= chance else _State(prior.draw(rng))

    def chain(grid: Grid, readings: list[float]) -> Chain:
        """The grid resolves the mean of the longest run that is at all likely."""
        longest = min(len(readings), 20 / chance)
        x, width = grid.around([0, *readings], 8 * noise.scale, noise.scale / math.sqrt(longest + 1) / 1.2)
        return grid_filter.renewal_chain(x, prior.density(x) * width, chance)

    return _Process(rules, draw, chain, noise.scale), _additive(noise)


def _cases(name: str, switch: str, off: str, on: str) -> str:
    return f"{name} ~ {off} := {switch}=0.\n{name} ~ {on} := {switch}=1."


def _either(name: str, switch: str, chance: float, usual: str, rare: str) -> str:
    return f"{switch} ~ bernoulli({chance}).\n{_cases(name, switch, usual, rare)}"


def _two_states(name: str, t: int, rise: float, fall: float) -> str:
    """The rules for one step of a two-state Markov chain that starts in its stationary law."""
    if not t:
        return f"{name}(0) ~ bernoulli({rise / (rise + fall)})."
    return _cases(f"{name}({t})", f"{name}({t - 1})", f"bernoulli({rise})", f"bernoulli({1 - fall})")
