"""Random hybrid networks that mislead a sampler, with their right answers.

One real `level`, whose prior hangs on a `cause` that may be rare, is read by several sensors. Each sensor has
a hidden variable of its own, so a sampler faces many dimensions, but given the level it is integrated out in
closed form. The answer is then a sum over a fine grid of levels.

- *Outliers:* a sensor may be broken, and the readings fall in clusters that contradict one another.
- *Two modes:* the sensors see the level through a function that folds it, such as its square.
- *Heavy tails:* each sensor's precision is unknown, which gives it Student's law, and readings lie far out.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special, stats

import cslw_fast as cf
from cslw_fast.runtime.jit import Reals
from tools.rare_causes import Trap

KINDS = ("outliers", "two modes", "heavy tails")

_GRID = np.linspace(-100, 100, 200_001)  # the narrowest posterior spans several steps
_STRAIGHT = {"level": lambda x: x, "level + level ** 3 / 100": lambda x: x + x**3 / 100}
_FOLDED = {
    "abs(level)": np.abs,
    "level ** 2 / 8": lambda x: x**2 / 8,
    "4 * log(1 + level ** 2)": lambda x: 4 * np.log(1 + x**2),
    "abs(abs(level) - 3)": lambda x: np.abs(np.abs(x) - 3),
}


class _Sensor(NamedTuple):
    rules: str
    reading: float
    log_likelihoods: Reals  # on the grid


def hybrid_trap(seed: int, kind: str) -> Trap:
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    chance = 10 ** rng.uniform(-7, -0.3)
    means, deviations = rng.normal(0, [1, 5]).tolist(), rng.uniform(0.5, 3, 2).tolist()
    rules = [f"cause ~ bernoulli({chance!r})."]
    rules += [f"level ~ gaussian({means[at]!r}, {deviations[at] ** 2!r}) := cause={at}." for at in range(2)]
    logs = np.log([[1 - chance], [chance]]) + stats.norm.logpdf(_GRID[:, None], means, deviations).T

    links = _FOLDED if kind == "two modes" else _STRAIGHT
    link = str(rng.choice(list(links)))
    levels = rng.normal(means, 1.5 * np.array(deviations))  # that the sensors favour
    make = {"outliers": _breakable, "two modes": _plain, "heavy tails": _students}[kind]
    count, main = int(rng.integers(1, 15)), int(rng.integers(2))
    evidence = {}
    for index in range(count):
        level = levels[rng.integers(2) if kind != "two modes" else main]
        sensor = make(rng, f"s{index}", link, links[link], float(links[link](level)))
        rules.append(sensor.rules)
        evidence[f"s{index}"], logs = sensor.reading, logs + sensor.log_likelihoods

    total = special.logsumexp(logs)
    masses = np.exp(logs - total)
    mean = masses.sum(axis=0) @ _GRID
    deviation = math.sqrt(masses.sum(axis=0) @ (_GRID - mean) ** 2)
    posterior = {"cause": masses.sum(axis=1).tolist(), "level": [float(mean), deviation]}
    return Trap(cf.loads("\n".join(rules)), evidence, posterior, total + math.log(_GRID[1] - _GRID[0]))


def _plain(rng: Generator, name: str, link: str, seen: Callable[[Reals], Reals], truth: float) -> _Sensor:
    deviation = 10 ** rng.uniform(-1.3, 0.3)
    reading = rng.normal(truth, deviation)
    rules = f"{name} ~ gaussian({link}, {deviation**2!r})."
    return _Sensor(rules, reading, stats.norm.logpdf(reading, seen(_GRID), deviation))


def _breakable(rng: Generator, name: str, link: str, seen: Callable[[Reals], Reals], truth: float) -> _Sensor:
    sound, chance = _plain(rng, name, link, seen, truth), 10 ** rng.uniform(-4, -0.7)
    rules = f"{name}_broken ~ bernoulli({chance!r}). {sound.rules[:-1]} := {name}_broken=0."
    rules += f" {name} ~ gaussian(0, 400) := {name}_broken=1."
    broken = math.log(chance) + stats.norm.logpdf(sound.reading, 0, 20)
    return _Sensor(rules, sound.reading, np.logaddexp(math.log1p(-chance) + sound.log_likelihoods, broken))


def _students(rng: Generator, name: str, link: str, seen: Callable[[Reals], Reals], truth: float) -> _Sensor:
    freedom, scale = rng.uniform(1, 6), 10 ** rng.uniform(-1, 0.3)
    reading = truth + scale * rng.standard_t(1)
    rules = f"{name}_precision ~ gamma({freedom / 2!r}, {2 / freedom!r})."
    rules += f" {name} ~ gaussian({link}, {scale**2!r} / {name}_precision)."
    return _Sensor(rules, reading, stats.t.logpdf(reading, freedom, seen(_GRID), scale))
