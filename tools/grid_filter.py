"""Filtering and smoothing of a Markov chain on a grid, by a forward and a backward pass.

This is the oracle of `tools.sequences`, so it imports nothing from the library. Its integrals are sums over
the grid, whose error for a smooth density falls exponentially as the grid is refined. The masses are
rescaled at each step, and a transition is never normalized over the grid: what leaves the grid is lost.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]
Density = Callable[[Reals], Reals]

_NEGLIGIBLE = 1e-120  # Smaller numbers are dropped, since their products would be subnormal, which is slow.


class Chain(NamedTuple):
    """A chain on finitely many states. Both moves are also told the later of the two steps that they link."""

    values: Reals  # of x in each state
    start: Reals  # the mass of each state at step 0
    forward: Callable[[Reals, int], Reals]  # takes masses to the next step
    backward: Callable[[Reals, int], Reals]  # takes likelihoods to the step before


class Answers(NamedTuple):
    filtered: Reals
    smoothed: Reals
    log_evidence: Reals


class Grid(NamedTuple):
    """Factors by which grids are made finer and wider than they need be, to check their accuracy."""

    finer: float = 1
    wider: float = 1

    def around(self, centres: Sequence[float], margin: float, spacing: float) -> tuple[Reals, float]:
        """Even points that reach a margin beyond all the centres, and the width of their cells."""
        margin, spacing = margin * self.wider, spacing / self.finer
        low, high = min(centres) - margin, max(centres) + margin
        return low + spacing * np.arange(math.ceil((high - low) / spacing) + 1), spacing


def solve(chain: Chain, log_likelihood: Callable[[float, Reals], Reals], readings: list[float]) -> Answers:
    """The moments of x given the readings so far and given all, and the log density of the former."""
    steps = len(readings)
    masses, log_factors = np.empty((steps, len(chain.values))), np.empty(steps)
    for step, reading in enumerate(readings):
        predicted = chain.forward(masses[step - 1], step) if step else chain.start
        masses[step], log_factors[step] = _weighted(predicted, log_likelihood(reading, chain.values))
    filtered = np.array([_moments(chain.values, row) for row in masses])

    smoothed, future = filtered.copy(), np.ones(len(chain.values))
    for step in range(steps - 1, 0, -1):
        future = chain.backward(_weighted(future, log_likelihood(readings[step], chain.values))[0], step)
        smoothed[step - 1] = _moments(chain.values, masses[step - 1] * future)
    return Answers(filtered, smoothed, log_factors.cumsum())


def matrix_chain(values: Reals, start: Reals, transition: Reals) -> Chain:
    """The chain that goes from state i to state j with the chance `transition[i, j]`."""
    matrix = _flushed(transition)
    return Chain(values, start, lambda masses, _: masses @ matrix, lambda future, _: matrix @ future)


def walk_chain(values: Reals, start: Reals, stride: Density, reach: float) -> Chain:
    """A random walk on even points, whose strides have a symmetric density that is nil beyond `reach`."""
    spacing = values[1] - values[0]
    half = int(min(reach / spacing, len(values) - 1))
    kernel = _flushed(stride(spacing * np.arange(-half, half + 1)) * spacing)

    def spread(masses: Reals, _: int) -> Reals:
        held = np.flatnonzero(masses)
        first, end = held[0], held[-1] + 1
        padded = np.zeros(len(values) + 2 * half)
        padded[first : end + 2 * half] = np.convolve(masses[first:end], kernel)
        return padded[half : half + len(values)]

    return Chain(values, start, spread, spread)


def renewal_chain(values: Reals, start: Reals, chance: float) -> Chain:
    """The chain that stays where it is, but for a chance of being drawn anew as at the start."""
    return Chain(
        values,
        start,
        lambda masses, _: (1 - chance) * masses + chance * start,
        lambda future, _: (1 - chance) * future + chance * (start @ future),
    )


def forced_chain(unforced: Chain, means: Reals, variance: float, force: Callable[[int], float]) -> Chain:
    """A chain with Gaussian moves to `means`, after `force(step)` is added to those.

    Shifting a Gaussian multiplies its density by a factor in the point and a factor in the mean, so one
    matrix serves every step.
    """

    def factors(step: int) -> tuple[Reals, Reals]:
        shift = force(step)
        return np.exp(-shift * (means + shift / 2) / variance), np.exp(shift * unforced.values / variance)

    def forward(masses: Reals, step: int) -> Reals:
        before, after = factors(step)
        return unforced.forward(masses * before, step) * after

    def backward(future: Reals, step: int) -> Reals:
        before, after = factors(step)
        return unforced.backward(future * after, step) * before

    return unforced._replace(forward=forward, backward=backward)


def _weighted(masses: Reals, log_weights: Reals) -> tuple[Reals, float]:
    """The products, rescaled to sum to 1, and the logarithm of their sum before that."""
    peak = log_weights.max()
    products = masses * np.exp(log_weights - peak)
    total = products.sum()
    if not total > math.sqrt(_NEGLIGIBLE):
        raise ArithmeticError("a reading lies so far out that the dropped masses might matter")
    return _flushed(products / total), peak + math.log(total)


def _moments(values: Reals, masses: Reals) -> tuple[float, float]:
    total = masses.sum()
    mean = masses @ values / total
    return mean, math.sqrt(masses @ (values - mean) ** 2 / total)


def _flushed(numbers: Reals) -> Reals:
    return np.where(numbers < _NEGLIGIBLE, 0, numbers)
