"""The kinds of state-space model, with random parameters. The state is `x(t)`, and its reading is `y(t)`.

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

import numpy as np
from numpy.random import Generator
from scipy import stats

from tools import grid_filter
from tools.grid_filter import Chain, Grid, Reals
from tools.sequence_parts import (
    Noise,
    Process,
    Sensor,
    State,
    additive,
    autoregression,
    by_state,
    either,
    fallible,
    predictive_deviation,
    two_states,
)


def _pick(rng: Generator, low: float, high: float) -> float:
    """A positive parameter of three digits, whose logarithm is uniform."""
    return float(f"{low * (high / low) ** rng.random():.3g}")


def _volatility(rng: Generator) -> tuple[Process, Sensor]:
    mean, memory = round(rng.uniform(-1.5, 0.5), 2), round(rng.uniform(0.9, 0.98), 3)
    return volatility(mean, memory, _pick(rng, 0.1, 0.4))


def volatility(mean: float, memory: float, deviation: float) -> tuple[Process, Sensor]:
    """The volatility model with given parameters. `deviation` is that of a stride."""
    stride = Noise(deviation)

    def points(grid: Grid, _: list[float], spread: float) -> tuple[Reals, float]:
        return grid.around([mean], 12 * spread, stride.scale / 2)

    return autoregression(mean, memory, stride, math.sqrt(2), points), Sensor(
        lambda t: f"y({t}) ~ gaussian(0, exp(x({t}))).",
        lambda rng, x: rng.normal(0, math.exp(x / 2)),
        lambda reading, x: -(reading**2 * np.exp(-x) + x + math.log(2 * math.pi)) / 2,
    )


def _counts(rng: Generator) -> tuple[Process, Sensor]:
    mean, memory = round(rng.uniform(0, 2.5), 2), round(rng.uniform(0.7, 0.95), 3)
    stride = Noise(_pick(rng, 0.1, 0.3))

    def points(grid: Grid, readings: list[float], spread: float) -> tuple[Reals, float]:
        return grid.around([mean], 12 * spread, min(stride.scale, (1 + max(readings)) ** -0.5) / 2)

    return autoregression(mean, memory, stride, math.exp(-mean / 2), points), Sensor(
        lambda t: f"y({t}) ~ poisson(exp(x({t}))).",
        lambda rng, x: rng.poisson(math.exp(x)),
        lambda reading, x: reading * x - np.exp(x) - math.lgamma(reading + 1),
        is_count=True,
    )


def _robust(rng: Generator) -> tuple[Process, Sensor]:
    memory = 1.0 if rng.random() < 0.5 else round(rng.uniform(0.7, 0.95), 3)
    freedoms = rng.permutation([_pick(rng, 3, 8), math.inf]).tolist()
    stride, noise = Noise(_pick(rng, 0.3, 1), freedoms[0]), Noise(_pick(rng, 0.5, 1.5), freedoms[1])

    def points(grid: Grid, readings: list[float], spread: float) -> tuple[Reals, float]:
        return grid.around([0, *readings], 10 * max(spread, noise.scale), min(stride.scale, noise.scale) / 3)

    return autoregression(0.0, memory, stride, noise.scale, points), additive(noise)


def _growth(rng: Generator) -> tuple[Process, Sensor]:
    first, stride, noise = Noise(_pick(rng, 1.4, 3.2)), Noise(_pick(rng, 2, 3.2)), Noise(1.0)

    def grown(x: Reals) -> Reals:
        return x / 2 + 25 * x / (1 + x * x)

    def force(t: int) -> float:
        return 8 * math.cos(1.2 * t)

    def rules(t: int) -> str:
        x = f"x({t - 1})"
        mean = f"{x} / 2 + 25 * {x} / (1 + {x} * {x}) + {force(t)}"
        return f"x({t}) ~ {stride.text(mean) if t else first.text(0)}."

    def draw(rng: Generator, last: State | None, t: int) -> State:
        return State(grown(last.x) + force(t) + stride.draw(rng) if last else first.draw(rng))

    def chain(grid: Grid, readings: list[float]) -> Chain:
        """The points are densest about 0, where the move is steepest."""
        farthest = math.asinh(math.sqrt(20 * (max(0, *readings) + 10 * grid.wider)) / 6)
        even, width = grid.around([-farthest, farthest], 0, 0.007)
        x, widths = 6 * np.sinh(even), 6 * np.cosh(even) * width
        moves = stride.density(x - grown(x)[:, None]) * widths
        unforced = grid_filter.matrix_chain(x, first.density(x) * widths, moves)
        return grid_filter.forced_chain(unforced, grown(x), stride.scale**2, force)

    return Process(rules, draw, chain, stride.scale), Sensor(
        lambda t: f"y({t}) ~ {noise.text(f'x({t}) * x({t}) / 20')}.",
        lambda rng, x: x * x / 20 + noise.draw(rng),
        lambda reading, x: noise.log_density(reading - x * x / 20),
    )


def _jumps(rng: Generator) -> tuple[Process, Sensor]:
    chance, narrow, wide = _pick(rng, 0.002, 0.05), Noise(_pick(rng, 0.2, 0.5)), Noise(_pick(rng, 3, 8))
    noise, first = Noise(_pick(rng, 0.5, 1.5)), Noise(2.0)

    def rules(t: int) -> str:
        if not t:
            return f"x(0) ~ {first.text(0)}."
        return either(f"x({t})", f"jump({t})", chance, narrow.text(f"x({t - 1})"), wide.text(f"x({t - 1})"))

    def draw(rng: Generator, last: State | None, _: int) -> State:
        return State(
            last.x + (wide if rng.random() < chance else narrow).draw(rng) if last else first.draw(rng)
        )

    def stride(offsets: Reals) -> Reals:
        return (1 - chance) * narrow.density(offsets) + chance * wide.density(offsets)

    def chain(grid: Grid, readings: list[float]) -> Chain:
        x, width = grid.around([0, *readings], 8 * wide.scale, narrow.scale / 1.8)
        return grid_filter.walk_chain(x, first.density(x) * width, stride, 10 * wide.scale * grid.wider)

    process = Process(rules, draw, chain, predictive_deviation(1, narrow.scale, noise.scale))
    return process, fallible(noise, Noise(_pick(rng, 5, 15)), _pick(rng, 0.005, 0.05))


def _herd(rng: Generator) -> tuple[Process, Sensor]:
    size, noise = int(rng.integers(10, 31)), Noise(_pick(rng, 0.5, 2))
    rise, fall = _pick(rng, 0.02, 0.2), _pick(rng, 0.02, 0.2)
    share = rise / (rise + fall)

    def rules(t: int) -> str:
        lines = []
        for member in range(size):
            lines.append(two_states(f"s{member}", t, rise, fall))
            lines.append(by_state(f"on{member}({t})", f"s{member}({t})", "val(0)", "val(1)"))
        return "\n".join([*lines, f"x({t}) ~ val({' + '.join(f'on{at}({t})' for at in range(size))})."])

    def draw(rng: Generator, last: State | None, _: int) -> State:
        if last is None:
            return State(rng.binomial(size, share))
        return State(rng.binomial(int(last.x), 1 - fall) + rng.binomial(size - int(last.x), rise))

    def chain(_grid: Grid, _readings: list[float]) -> Chain:
        moves = [np.convolve(_binomial(on, 1 - fall), _binomial(size - on, rise)) for on in range(size + 1)]
        return grid_filter.matrix_chain(np.arange(size + 1.0), _binomial(size, share), np.array(moves))

    memory = 1 - rise - fall
    stride = math.sqrt(size * share * (1 - share) * (1 - memory**2))
    deviation = predictive_deviation(memory, stride, noise.scale)
    return Process(rules, draw, chain, deviation, ceiling=size), additive(noise)


def _binomial(trials: int, chance: float) -> Reals:
    return stats.binom.pmf(np.arange(trials + 1), trials, chance)


def _regimes(rng: Generator) -> tuple[Process, Sensor]:
    rise, fall, memory = _pick(rng, 0.01, 0.1), _pick(rng, 0.02, 0.1), round(rng.uniform(0.5, 0.9), 3)
    drifts = _pick(rng, 0.1, 0.5), -_pick(rng, 0.2, 1)
    strides = Noise(_pick(rng, 0.25, 0.5)), Noise(_pick(rng, 0.7, 1.5))
    noise, first, share = Noise(_pick(rng, 0.4, 1.2)), Noise(2.0), rise / (rise + fall)
    switches = np.array([[1 - rise, rise], [fall, 1 - fall]])

    def rules(t: int) -> str:
        laws = [strides[at].text(f"{drifts[at]} + {memory} * x({t - 1})") for at in range(2)]
        moves = by_state(f"x({t})", f"s({t})", *laws) if t else f"x(0) ~ {first.text(0)}."
        return f"{two_states('s', t, rise, fall)}\n{moves}"

    def draw(rng: Generator, last: State | None, _: int) -> State:
        if last is None:
            return State(first.draw(rng), int(rng.random() < share))
        regime = int(rng.random() < switches[last.regime, 1])
        return State(drifts[regime] + memory * last.x + strides[regime].draw(rng), regime)

    def chain(grid: Grid, readings: list[float]) -> Chain:
        x, width = grid.around([0, *readings], 8 * noise.scale, min(strides[0].scale, noise.scale) / 2)
        moves = [strides[at].density(x - drifts[at] - memory * x[:, None]) * width for at in range(2)]
        blocks = [[switches[last, at] * moves[at] for at in range(2)] for last in range(2)]
        start = np.kron([1 - share, share], first.density(x) * width)
        return grid_filter.matrix_chain(np.tile(x, 2), start, np.block(blocks))

    deviation = predictive_deviation(memory, strides[1].scale, noise.scale)
    return Process(rules, draw, chain, deviation, has_regimes=True), additive(noise)


def _changes(rng: Generator) -> tuple[Process, Sensor]:
    chance, prior, noise = _pick(rng, 0.01, 0.05), Noise(_pick(rng, 2, 5)), Noise(_pick(rng, 0.7, 1.5))

    def rules(t: int) -> str:
        if not t:
            return f"x(0) ~ {prior.text(0)}."
        return either(f"x({t})", f"change({t})", chance, f"val(x({t - 1}))", prior.text(0))

    def draw(rng: Generator, last: State | None, _: int) -> State:
        return last if last and rng.random() >= chance else State(prior.draw(rng))

    def chain(grid: Grid, readings: list[float]) -> Chain:
        """The grid resolves the mean of the longest run that is at all likely."""
        longest = min(len(readings), 20 / chance)
        x, width = grid.around([0, *readings], 8 * noise.scale, noise.scale / math.sqrt(longest + 1) / 1.2)
        return grid_filter.renewal_chain(x, prior.density(x) * width, chance)

    return Process(rules, draw, chain, noise.scale), additive(noise)


# A kind's place here is part of the seed of its models, so a new kind goes at the end.
MAKERS: dict[str, Callable[[Generator], tuple[Process, Sensor]]] = {
    "volatility": _volatility,
    "growth": _growth,
    "jumps": _jumps,
    "herd": _herd,
    "counts": _counts,
    "robust": _robust,
    "regimes": _regimes,
    "changes": _changes,
}
