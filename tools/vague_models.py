"""Statistical models with vague priors, and their right answers.

Given its variances, each is a linear Gaussian model. So the answers are sums over a grid of log precisions.
"""

from __future__ import annotations

import math
from itertools import product

import numpy as np
from scipy import special, stats

import cslw_fast as cf
from cslw_fast.runtime.jit import Reals
from tools.rare_causes import Trap

_SHAPE, _SCALE = 0.001, 1000.0  # of a precision
_VAGUE = f"gamma({_SHAPE}, {_SCALE})"


def regression(seed: int, rows: int = 12, columns: int = 2, variance: float = 1e6) -> Trap:
    """The predictors are far from centred, so their coefficients are correlated."""
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(rows), rng.normal(5, 1, (rows, columns - 1))])
    return _regression(design, design @ rng.normal(0, 3, columns) + rng.normal(0, 0.3, rows), variance)


def trend(seed: int, slope: float, noise: float) -> Trap:
    """Over the years from 2000, so the intercept that fits a slope of 0.6 lies a dozen deviations out in its
    prior. A flat line with more noise is a second mode, and leads until the last of the evidence is in."""
    years = np.arange(20.0)
    readings = 2 + slope * years + np.random.default_rng(seed).normal(0, noise, len(years))
    return _regression(np.column_stack([np.ones(len(years)), 2000 + years]), readings, 1e4)


def far_mean(seed: int, mean: float) -> Trap:
    """Likewise, with nothing but a mean whose prior has a deviation of 100."""
    return _regression(np.ones((12, 1)), np.random.default_rng(seed).normal(mean, 1, 12), 1e4)


def _regression(design: Reals, readings: Reals, variance: float) -> Trap:
    columns = design.shape[1]
    rules = [f"b{at} ~ gaussian(0, {variance!r})." for at in range(columns)]
    rules += [f"tau ~ {_VAGUE}. sigma ~ val(1 / sqrt(tau)).", *_readings(design, "b", "sigma^2")]
    taus = np.exp(logs := np.arange(-24, 12, 0.05))
    given = [_solved(design, readings, np.full(columns, variance), 1 / tau) for tau in taus]
    weights, total = _normalised(np.array([own[0] for own in given]) + _log_prior(logs), 0.05)
    posterior = {"b0": _mixed(weights, given, 0), "sigma": _moments(weights, taus**-0.5)}
    return Trap(cf.loads("\n".join(rules)), _evidence(readings), posterior, total)


def hierarchy(seed: int, groups: int = 8, size: int = 4) -> Trap:
    """Groups whose own means differ about as much as their readings do, which leaves the neck of a funnel."""
    rng = np.random.default_rng(seed)
    design = np.eye(groups).repeat(size, axis=0)
    readings = 50 + design @ rng.normal(0, 1, groups) + rng.normal(0, 1, len(design))
    rules = [f"mu ~ gaussian(0, 1e6). within ~ {_VAGUE}. between ~ {_VAGUE}. sigma ~ val(1 / sqrt(between))."]
    rules += [f"m{at} ~ gaussian(mu, sigma^2)." for at in range(groups)] + _readings(
        design, "m", "1 / within"
    )
    grid = np.array(list(product(np.arange(-4, 4, 0.1), np.arange(-10, 10, 0.1))))
    design = np.column_stack([np.ones(len(design)), design])
    given = [_solved(design, readings, np.append(1e6, [1 / b] * groups), 1 / w) for w, b in np.exp(grid)]
    weights, total = _normalised(np.array([own[0] for own in given]) + _log_prior(grid).sum(axis=1), 0.1**2)
    posterior = {"mu": _mixed(weights, given, 0), "sigma": _moments(weights, np.exp(-grid[:, 1] / 2))}
    return Trap(cf.loads("\n".join(rules)), _evidence(readings), posterior, total)


def model_choice(seed: int, extra: int = 1) -> Trap:
    """Has a regression these further coefficients? The prior odds are such that the posterior is even."""
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(20), rng.normal(size=(20, extra))])
    readings, logs = design @ np.append(3, [1] * extra) + rng.normal(0, 0.5, 20), np.arange(-12, 12, 0.05)

    def log_density(own: Reals) -> float:
        given = [_solved(own, readings, np.full(own.shape[1], 1e4), 1 / tau)[0] for tau in np.exp(logs)]
        return _normalised(np.array(given) + _log_prior(logs), 0.05)[1]

    chance = float(special.expit(log_density(design[:, :1]) - log_density(design)))
    rules = [f"more ~ bernoulli({chance!r}). tau ~ {_VAGUE}. b0 ~ gaussian(0, 1e4)."]
    rules += [f"b{at} ~ gaussian(0, 1e4) := more=1. b{at} ~ val(0) := more=0." for at in range(1, extra + 1)]
    network = cf.loads("\n".join(rules + _readings(design, "b", "1 / tau")))
    return Trap(
        network, _evidence(readings), {"more": [0.5, 0.5]}, log_density(design) + math.log(2 * chance)
    )


def selection(seed: int, noise: float, columns: int = 8) -> Trap:
    """Each coefficient has a switch. Most of them matter, but none pays for its vague prior until all of
    those are on."""
    rng = np.random.default_rng(seed)
    design, logs = rng.normal(size=(25, columns)), np.arange(-6, 4 - 2 * math.log(noise), 0.1)
    readings = design[:, 2:] @ rng.choice([-1, 1], columns - 2) + rng.normal(0, noise, len(design))
    switches = np.array(list(product([False, True], repeat=columns)))
    given = [
        [_solved(design[:, on], readings, np.full(on.sum(), 1e4), 1 / tau)[0] for tau in np.exp(logs)]
        for on in switches
    ]
    weights, total = _normalised(given + _log_prior(logs) - columns * math.log(2), 0.1)
    chance = float(weights.sum(axis=1) @ switches[:, -1])
    rules = [
        f"on{at} ~ bernoulli(0.5). slab{at} ~ gaussian(0, 1e4)."
        f" b{at} ~ val(slab{at}) := on{at}=1. b{at} ~ val(0) := on{at}=0."
        for at in range(columns)
    ]
    network = cf.loads("\n".join([*rules, f"tau ~ {_VAGUE}.", *_readings(design, "b", "1 / tau")]))
    return Trap(network, _evidence(readings), {f"on{columns - 1}": [1 - chance, chance]}, total)


def _readings(design: Reals, name: str, variance: str) -> list[str]:
    means = (" + ".join(f"({x!r}) * {name}{at}" for at, x in enumerate(row) if x) for row in design.tolist())
    return [f"y{at} ~ gaussian({mean}, {variance})." for at, mean in enumerate(means)]


def _evidence(readings: Reals) -> dict[str, float]:
    return {f"y{at}": value for at, value in enumerate(readings.tolist())}


def _solved(design: Reals, readings: Reals, variances: Reals, noise: float) -> tuple[float, Reals, Reals]:
    """The log density of the readings, and the coefficients' means and variances given them."""
    covariance = np.linalg.inv(design.T @ design / noise + np.diag(1 / variances))
    means = covariance @ design.T @ readings / noise
    squares = np.square(readings - design @ means).sum() / noise + (means**2 / variances).sum()
    volume = (
        np.linalg.slogdet(covariance)[1]
        - np.log(variances).sum()
        - len(readings) * math.log(math.tau * noise)
    )
    return (volume - squares) / 2, means, covariance.diagonal()


def _log_prior(logs: Reals) -> Reals:
    return stats.gamma.logpdf(np.exp(logs), _SHAPE, scale=_SCALE) + logs


def _normalised(logs: Reals, cell: float) -> tuple[Reals, float]:
    return special.softmax(logs), float(special.logsumexp(logs)) + math.log(cell)


def _mixed(weights: Reals, given: list[tuple[float, Reals, Reals]], place: int) -> list[float]:
    means, variances = np.array([[own[1][place], own[2][place]] for own in given]).T
    mean, deviation = _moments(weights, means)
    return [mean, math.sqrt(deviation**2 + weights @ variances)]


def _moments(weights: Reals, values: Reals) -> list[float]:
    mean = float(weights @ values)
    return [mean, math.sqrt(weights @ (values - mean) ** 2)]
