"""Random networks in which a rare chain of failures carries the expected loss, with their right answers.

Barriers fail with chances from 1e-5 to 0.2, alone or through a common cause, and a real load may pass a far
threshold. A sampler that never meets the costly combination sees a small, steady loss.

- *Rules:* one rule of the loss tests the whole combination, directly or through a gate.
- *Layers:* each barrier passes on a real amount, so no single rule is rare enough to be missed.
- *Sums:* several such losses add up.

Given the discrete states and the side of the threshold, the loss is a sum of independent amounts. So its
mean and deviation are sums over those.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import stats

import cslw_fast as cf
from tools.rare_causes import Trap

Failures = Mapping[
    str, int
]  # 1 for each barrier that fails, and under "load" for a load beyond its threshold
Moments = tuple[float, float]  # a mean and a variance


class _Load(NamedTuple):
    rule: str
    threshold: float
    chance: float  # of passing it
    excess: Moments  # beyond it


class _Loss(NamedTuple):
    rules: list[str]
    moments: Callable[[Failures], Moments]


def loss_trap(seed: int) -> Trap:
    rng = np.random.default_rng([seed, 2])
    load, names = _load(rng), [f"b{index}" for index in range(rng.integers(2, 7))]
    storm = 10 ** rng.uniform(-4, -1)
    calm = 10 ** rng.uniform(rng.choice([-5, -3, -2]), -0.7, len(names))
    stormy = np.where(rng.random(len(names)) < 0.3, rng.uniform(0.2, 0.9, len(names)), calm)
    chances = dict(zip(names, zip(calm.tolist(), stormy.tolist(), strict=True), strict=True))
    rules = [load.rule, f"storm ~ bernoulli({storm!r})."]
    rules += [f"{name} ~ bernoulli({chances[name][s]!r}) := storm={s}." for name in names for s in (0, 1)]

    parts = ["loss"] if rng.random() < 0.7 else [f"part{index}" for index in range(rng.integers(2, 5))]
    losses = []
    for part in parts:
        has_load = rng.random() < 0.35
        needed = [*rng.permutation(names)[: rng.integers(0, 3) if has_load else rng.integers(2, 6)].tolist()]
        make = _by_layers if rng.random() < 0.4 else _by_rules
        losses.append(make(rng, part, [*needed, *["load"] * has_load], load))
    rules += [rule for loss in losses for rule in loss.rules]
    rules += [f"loss ~ val({' + '.join(parts)})."] * (len(parts) > 1)

    alarm = 10 ** rng.uniform(-4, -1), rng.uniform(0.5, 0.99)
    rules += [f"alarm ~ bernoulli({alarm[state]!r}) := b0={state}." for state in (0, 1)]
    evidence = {"alarm": str(rng.integers(2))} if rng.random() < 0.4 else {}

    weights, moments = [], []
    for in_storm, *failed in product((0, 1), repeat=len(names) + 2):
        failures = dict(zip(["load", *names], failed, strict=True))
        pairs = [(storm, in_storm), (load.chance, failures["load"])]
        pairs += [(chances[name][in_storm], failures[name]) for name in names]
        pairs += [(alarm[failures["b0"]], int(state)) for state in evidence.values()]
        weights.append(math.prod(chance if happens else 1 - chance for chance, happens in pairs))
        moments.append(np.sum([loss.moments(failures) for loss in losses], axis=0))
    shares, (means, variances) = np.divide(weights, sum(weights)), np.transpose(moments)
    mean = float(shares @ means)
    deviation = math.sqrt(shares @ (variances + (means - mean) ** 2))
    return Trap(cf.loads("\n".join(rules)), evidence, {"loss": [mean, deviation]}, math.log(sum(weights)))


def _load(rng: Generator) -> _Load:
    laws: list[tuple[str, Any]] = [
        ("exponential(0.5)", stats.expon(scale=2)),
        ("gaussian(20, 9)", stats.norm(20, 3)),
        ("gamma(4, 10)", stats.gamma(4, scale=10)),
        ("lognormal(0, 0.25)", stats.lognorm(0.5)),
    ]
    (text, law), chance = laws[rng.integers(len(laws))], 10 ** rng.uniform(-9, -2)
    threshold = float(law.isf(chance))
    decay = (np.arange(40_000) + 0.5) / 1000  # the tail beyond each value is exp(-decay) of that beyond it
    excess, masses = law.isf(chance * np.exp(-decay)) - threshold, np.exp(-decay) / np.exp(-decay).sum()
    mean = float(masses @ excess)
    return _Load(f"load ~ {text}.", threshold, chance, (mean, float(masses @ (excess - mean) ** 2)))


def _amount(rng: Generator, size: float) -> tuple[str, Moments]:
    """A law whose values are about this large."""
    shape = float(rng.integers(1, 11))
    laws = [
        (f"val({size!r})", (size, 0.0)),
        (f"gaussian({size!r}, {size**2 / 16!r})", (size, size**2 / 16)),
        (f"uniform(0, {2 * size!r})", (size, size**2 / 3)),
        (f"gamma({shape!r}, {size / shape!r})", (size, size**2 / shape)),
        (f"lognormal({math.log(size) - 0.125!r}, 0.25)", (size, size**2 * math.expm1(0.25))),
    ]
    return laws[rng.integers(len(laws))]


def _test(name: str, fails: bool, load: _Load) -> str:
    return f"load{'>' if fails else '=<'}{load.threshold!r}" if name == "load" else f"{name}={int(fails)}"


def _first_to_hold(needed: Sequence[str], load: _Load) -> list[str]:
    """A rule's body for each barrier being the first that holds, and last the one in which all fail."""
    failed = [_test(name, True, load) for name in needed]
    held = [", ".join([*failed[:place], _test(name, False, load)]) for place, name in enumerate(needed)]
    return [*held, ", ".join(failed)]


def _by_rules(rng: Generator, name: str, needed: Sequence[str], load: _Load) -> _Loss:
    (usual, small), size = _amount(rng, 10 ** rng.uniform(-1, 2)), 10 ** rng.uniform(3, 11)
    rare, large = _amount(rng, size)
    if "load" in needed and rng.random() < 0.5:
        rare = f"val({size!r} * (load - {load.threshold!r}))"
        large = size * load.excess[0], size**2 * load.excess[1]
    *held, failed = _first_to_hold(needed, load)
    rules = []
    if rng.random() < 0.4:
        rules = [f"{name}_top ~ bernoulli({int(body == failed)}) := {body}." for body in (*held, failed)]
        held, failed = [f"{name}_top=0"], f"{name}_top=1"
    rules += [*(f"{name} ~ {usual} := {body}." for body in held), f"{name} ~ {rare} := {failed}."]
    return _Loss(rules, lambda failures: large if all(failures[each] for each in needed) else small)


def _by_layers(rng: Generator, name: str, needed: Sequence[str], load: _Load) -> _Loss:
    """A barrier that holds lets through a share of what reaches it, which may be none."""
    (source, (mean, variance)), (usual, small) = _amount(rng, 10 ** rng.uniform(4, 11)), _amount(rng, 10.0)
    leaks = [float(rng.choice([0, 0, 1e-4])) for _ in needed]
    rules = [
        f"{name}_0 ~ {source}. {name}_usual ~ {usual}. {name} ~ val({name}_usual + {name}_{len(needed)})."
    ]
    for place, (barrier, leak) in enumerate(zip(needed, leaks, strict=True)):
        for fails, share in (True, 1.0), (False, leak):
            rules.append(
                f"{name}_{place + 1} ~ val({share!r} * {name}_{place}) := {_test(barrier, fails, load)}."
            )

    def moments(failures: Failures) -> Moments:
        share = math.prod(1.0 if failures[each] else leak for each, leak in zip(needed, leaks, strict=True))
        return small[0] + share * mean, small[1] + share**2 * variance

    return _Loss(rules, moments)
