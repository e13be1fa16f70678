"""The numbers that a table shows, from its rows' exact posteriors.

Under `auto` they are estimates all the same. The samples are drawn from each variable's exact posterior, which
is the best proposal that there is, and only their counts are drawn, so any budget takes the same time. As in a
question of its own, a continuous variable is not drawn: its regime is, and the rest has a closed form.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from cslw_fast.runtime.jit import Ints, Reals
from cslw_fast.tasks.together.solver import Mixture, Solved
from cslw_fast.trust import errors

Reading = tuple[str, Reals, Reals | float]  # a variable, its numbers [row, label], and their errors


def exact_readings(solved: Solved) -> Iterator[Reading]:
    for name, chances in solved.discrete.items():
        yield name, chances, 0.0
    for mixture in solved.mixtures:
        for name, moments in zip(mixture.names, _moments(mixture, mixture.shares), strict=True):
            yield name, moments, 0.0


def sampled_readings(solved: Solved, samples: int, seed: int) -> Iterator[Reading]:
    exact = [*solved.discrete.values(), *(mixture.shares for mixture in solved.mixtures)]
    if not exact:
        return
    sizes, chances = np.array([own.shape[1] for own in exact]), np.concatenate(exact, axis=1)
    shares, firsts = _shares_of_draws(chances, sizes, samples, seed), sizes.cumsum() - sizes
    spread = np.sqrt(shares * (1 - shares) / samples)
    missed = errors.unexplained_states(shares - chances, spread, firsts).clip(1 / samples)[:, None]
    stderr = errors.of_probabilities(shares, spread, missed, (chances > 0) & (chances < 1))

    spans = [slice(first, first + size) for first, size in zip(firsts.tolist(), sizes.tolist(), strict=True)]
    for name, span in zip(solved.discrete, spans, strict=False):
        yield name, shares[:, span], stderr[:, span]
    for mixture, span in zip(solved.mixtures, spans[len(solved.discrete) :], strict=True):
        moments = _moments(mixture, shares[:, span])
        yield from zip(mixture.names, moments, _errors_of(moments, mixture, samples), strict=True)


def _moments(mixture: Mixture, shares: Reals) -> Reals:
    """[name, row, mean or deviation] with the regimes in these shares."""
    if shares.shape[1] == 1:
        return np.stack([mixture.means[:, 0].T, mixture.deviations[:, 0].T], axis=-1)
    # From the likeliest regime's mean, so that a value that all regimes share comes out to the last bit.
    origin = mixture.means[np.arange(len(shares)), shares.argmax(axis=1)]
    mean = origin + _total(shares, mixture.means - origin[:, None])
    variance = _total(shares, np.square(mixture.deviations) + np.square(mixture.means - mean[:, None]))
    return np.stack([mean.T, np.sqrt(variance).T], axis=-1)


def _errors_of(moments: Reals, mixture: Mixture, samples: int) -> Sequence[Reals | float]:
    """As in `errors.of_moments`, a share of one sample may have been missed in the farthest regime. The spread
    comes from the exact shares, and grows if it would not explain the known error."""
    if mixture.shares.shape[1] == 1:
        return [0.0] * len(mixture.names)
    exact = _moments(mixture, mixture.shares)
    mean, deviation = exact.T
    distances = mixture.means - mean[:, None]
    squares = np.square(mixture.deviations) + np.square(distances)
    # A regime's pull on the deviation is half of its pull on the variance, over the deviation.
    pulls = (
        distances,
        (squares - np.square(deviation)[:, None]) / (2 * np.where(deviation, deviation, 1.0))[:, None],
    )
    roots = np.sqrt(mixture.shares / samples)[:, :, None]
    spread = np.array([np.hypot.reduce(roots * pull, axis=1) for pull in pulls]).T

    is_possible = (mixture.shares > 0)[:, :, None]
    farthest = np.sqrt(np.max(squares, axis=1, where=is_possible, initial=0.0))
    varies = _varies(mixture.means, is_possible) | _varies(mixture.deviations, is_possible)
    widest = np.hypot(deviation, farthest / np.sqrt(samples))
    unseen = (varies * np.array([farthest / samples, widest - deviation])).T
    spread = np.hypot(spread, unseen)
    return list(np.hypot(spread, errors.unexplained(moments - exact, spread)) * varies.T[:, :, None])


def _varies(numbers: Reals, is_possible: np.ndarray) -> np.ndarray:
    """[row, name] between the regimes that are possible."""
    least = np.min(numbers, axis=1, where=is_possible, initial=np.inf)
    return np.max(numbers, axis=1, where=is_possible, initial=-np.inf) > least


def _total(shares: Reals, numbers: Reals) -> Reals:
    """[row, name] regime by regime, since NumPy's order of summing may depend on the number of rows."""
    total = np.zeros_like(numbers[:, 0])
    for regime in range(shares.shape[1]):
        total += shares[:, regime, None] * numbers[:, regime]
    return total


def _shares_of_draws(exact: Reals, sizes: Ints, samples: int, seed: int) -> Reals:
    """Of this many draws from posteriors [row, state of each variable in turn]. Every row has this seed."""
    if sizes.max() == 1:
        return exact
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
