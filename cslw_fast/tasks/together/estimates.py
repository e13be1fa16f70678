"""The numbers that a table shows, from its rows' exact posteriors.

Under `auto` they are estimates all the same. The samples are drawn from each variable's exact posterior,
which is the best proposal that there is. Only their counts are drawn, so any budget takes the same time. As
in a question of its own, a continuous variable is not drawn: its regime is, and the rest has a closed form.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.runtime.jit import Flags, Ints, Reals
from cslw_fast.tasks.together.solver import BlockPosterior, RowAnswers
from cslw_fast.trust import errors


class Columns(NamedTuple):
    names: Sequence[str]
    values: Reals  # [row, state or moment of each variable in turn]
    errors: Reals | None = None  # if there are any


def exact_readings(solved: RowAnswers) -> Iterator[Columns]:
    for name, chances in solved.discrete.items():
        yield Columns([name], chances)
    for mixture in solved.mixtures:
        yield Columns(mixture.names, _in_turn(*_moments(mixture, mixture.shares)))


def sampled_readings(solved: RowAnswers, samples: int, seed: int) -> Iterator[Columns]:
    mixed = [mixture for mixture in solved.mixtures if mixture.shares.shape[1] > 1]
    plain = [mixture for mixture in solved.mixtures if mixture.shares.shape[1] == 1]
    yield from exact_readings(solved._replace(discrete={}, mixtures=plain))
    if not (exact := [*solved.discrete.values(), *(mixture.shares for mixture in mixed)]):
        return
    sizes, chances = np.array([own.shape[1] for own in exact]), np.concatenate(exact, axis=1)
    shares, firsts = _shares_of_draws(chances, sizes, samples, seed), sizes.cumsum() - sizes
    spread = np.sqrt(shares * (1 - shares) / samples)
    missed = errors.unexplained_states(shares - chances, spread, firsts).clip(1 / samples)[:, None]
    stderr = errors.of_probabilities(shares, spread, missed, (chances > 0) & (chances < 1))

    of_states, *of_regimes = np.split(shares, firsts[len(solved.discrete) :], axis=1)
    yield Columns(list(solved.discrete), of_states, stderr[:, : of_states.shape[1]])
    for mixture, own in zip(mixed, of_regimes, strict=True):
        moments = _moments(mixture, own)
        yield Columns(mixture.names, _in_turn(*moments), _in_turn(*_errors_of(moments, mixture, samples)))


def _in_turn(means: Reals, deviations: Reals) -> Reals:
    return np.stack([means, deviations], axis=-1).reshape(len(means), 2 * means.shape[1])


def _moments(mixture: BlockPosterior, shares: Reals) -> tuple[Reals, Reals]:
    """[row, name] the means and the deviations, with the regimes in these shares."""
    if shares.shape[1] == 1:
        return mixture.means[:, 0], mixture.deviations[:, 0]
    # From the likeliest regime's mean, so that a value that all regimes share comes out to the last bit.
    origin = mixture.means[np.arange(len(shares)), shares.argmax(axis=1)]
    mean = origin + _average(mixture.means - origin[:, None], shares)
    return mean, np.sqrt(_average(_squares_about(mean, mixture), shares))


def _errors_of(moments: tuple[Reals, Reals], mixture: BlockPosterior, samples: int) -> Reals:
    """[mean or deviation, row, name] The spread comes from the exact shares. As in `errors.of_moments`, one
    sample's share may have been missed in the farthest regime; and an error must explain the known gap."""
    mean, deviation = exact = _moments(mixture, mixture.shares)
    squares, is_possible = _squares_about(mean, mixture), (mixture.shares > 0)[:, :, None]
    # A regime pulls on the deviation by half of its pull on the variance, over the deviation.
    divisor = 2 * np.where(deviation, deviation, 1)[:, None]
    pulls = mixture.means - mean[:, None], (squares - np.square(deviation)[:, None]) / divisor
    roots = np.sqrt(mixture.shares / samples)[:, :, None]
    spread = np.array([np.hypot.reduce(roots * pull, axis=1) for pull in pulls])

    reach = np.sqrt(np.max(squares, axis=1, where=is_possible, initial=0.0))
    missed = reach / samples, np.hypot(deviation, reach / math.sqrt(samples)) - deviation
    by_chance = np.hypot(spread, missed)
    unexplained = errors.unexplained(np.subtract(moments, exact), by_chance)
    return np.hypot(by_chance, unexplained) * _depends_on_regime(mixture)


def _depends_on_regime(mixture: BlockPosterior) -> Flags:
    """[row, name] If not, its moments are exact whatever regimes were drawn."""
    likeliest = np.arange(len(mixture.shares)), mixture.shares.argmax(axis=1), None
    differs = mixture.means != mixture.means[likeliest]
    differs |= mixture.deviations != mixture.deviations[likeliest]
    return (differs & (mixture.shares > 0)[:, :, None]).any(axis=1)


def _squares_about(mean: Reals, mixture: BlockPosterior) -> Reals:
    """[row, regime, name] the mean squared distance."""
    return np.square(mixture.deviations) + np.square(mixture.means - mean[:, None])


def _average(numbers: Reals, shares: Reals) -> Reals:
    """Over the regimes, one by one, since NumPy's order of summing may depend on the number of rows."""
    total = np.zeros_like(numbers[:, 0])
    for regime in range(shares.shape[1]):
        total += shares[:, regime, None] * numbers[:, regime]
    return total


def _shares_of_draws(exact: Reals, sizes: Ints, samples: int, seed: int) -> Reals:
    """Of this many draws from posteriors [row, state of each variable in turn]. Every row has this seed."""
    is_state = np.arange(sizes.max()) < sizes[:, None]
    padded = np.zeros((len(exact), *is_state.shape))
    padded[:, is_state] = exact
    order = padded.argsort(axis=-1, kind="stable")  # the last state takes what rounding leaves over
    ordered = np.take_along_axis(padded, order, -1)
    generator = np.random.Generator(np.random.SFC64(seed))
    start = generator.bit_generator.state
    for row in ordered:
        generator.bit_generator.state = start
        row[:] = generator.multinomial(samples, row)
    np.put_along_axis(padded, order, ordered / samples, -1)
    return padded[:, is_state]
