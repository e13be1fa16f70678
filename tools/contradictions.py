"""Random networks whose findings contradict one another, with their right answers.

Each finding says, almost surely, that two of 15 to 60 binary variables agree or that they differ. No state
satisfies all of them, so the posterior has a few sharp modes that lie far apart. Mini-buckets and belief
propagation settle on some of those, and have even weights whether or not they have the heaviest.

- In a *band*, findings join variables that are up to 22 places apart, in an order that is then hidden. The
  answer is a sweep along the band.
- With *groups*, findings join all pairs, and no elimination fits. They treat a group's members alike, so the
  answer is a sum over the number of ones in each group.
"""

from __future__ import annotations

import math
from itertools import combinations

import numpy as np
from numpy.random import Generator
from scipy import special

import cslw_fast as cf
from cslw_fast.model.induction import induce_tree
from cslw_fast.model.variables import Discrete, Model
from cslw_fast.runtime.jit import Reals
from tools.rare_causes import Trap

Pulls = dict[tuple[int, int], float]  # by pair: the log odds of its finding, if the two agree

_ASKED = 6
_MOST_IN_ALL_PAIRS = 23


def contradiction(seed: int, *, most: int = 60, grouped: float = 0.15) -> Trap:
    """It has at most this many variables, and this chance of having groups."""
    rng = np.random.default_rng([seed, 3])
    count, sharpness = int(rng.integers(15, most + 1)), 10 ** rng.uniform(0, 1)
    make = _groups if rng.random() < grouped else _band
    priors, pulls, marginals, log_total = make(rng, count, sharpness)

    names = [f"x{number}" for number in rng.permutation(count)]
    causes = [_binary(name, [], np.array(prior)) for name, prior in zip(names, priors, strict=True)]
    findings = [
        _binary(f"{names[a]}_{names[b]}", [names[a], names[b]], special.expit(pull * (2 * np.eye(2) - 1)))
        for (a, b), pull in pulls.items()
    ]
    variables = [*causes, *findings]
    network = cf.Network(Model(variables[place] for place in rng.permutation(len(variables))))
    posterior = {names[variable]: [1 - chance, chance] for variable, chance in marginals.items()}
    return Trap(network, {finding.name: "1" for finding in findings}, posterior, log_total)


def _binary(name: str, parents: list[str], chances: Reals) -> Discrete:
    return Discrete(name, ("0", "1"), induce_tree(parents, np.stack([1 - chances, chances], axis=-1)))


def _band(rng: Generator, count: int, sharpness: float) -> tuple[Reals, Pulls, dict[int, float], float]:
    width = count - 1 if count <= _MOST_IN_ALL_PAIRS else int(rng.integers(12, 22))
    density = rng.choice([1.0, 1.0, 0.6])
    pairs = [(a, b) for a, b in combinations(range(count), 2) if b - a <= width and rng.random() < density]
    sizes = rng.choice([-1, 1], len(pairs)) if rng.random() < 0.5 else rng.normal(size=len(pairs))
    priors, pulls = rng.uniform(0.2, 0.8, count), dict(zip(pairs, (sharpness * sizes).tolist(), strict=True))

    logs = np.zeros(1)  # over the last variables, the earliest changing slowest
    for new, prior in enumerate(priors):
        first, added = max(new - width, 0), np.log([[1 - prior, prior]])
        for earlier in reversed(range(first, new)):
            pull = pulls.get((earlier, new))
            alike, unlike = (0.0, 0.0) if pull is None else special.log_expit([pull, -pull])
            added = np.concatenate([added + [alike, unlike], added + [unlike, alike]])  # noqa: RUF005
        logs = (logs[:, None] + added).ravel()
        if new >= width:
            logs = np.logaddexp(*logs.reshape(2, -1))
    log_total = float(special.logsumexp(logs))
    masses = np.exp(logs - log_total)
    marginals = {count - 1 - back: masses.reshape(-1, 2, 2**back)[:, 1].sum() for back in range(_ASKED)}
    return priors, pulls, marginals, log_total


def _groups(rng: Generator, count: int, sharpness: float) -> tuple[Reals, Pulls, dict[int, float], float]:
    groups = int(rng.integers(5, 8))
    group_of, chances = np.arange(count) % groups, rng.uniform(0.2, 0.8, groups)
    between = rng.normal(0, sharpness / 2, (groups, groups))
    between = np.where(np.eye(groups), abs(between), (between + between.T) / math.sqrt(2))
    pulls = {(a, b): float(between[group_of[a], group_of[b]]) for a, b in combinations(range(count), 2)}

    sizes = np.bincount(group_of)
    ones = np.meshgrid(*(np.arange(size + 1.0) for size in sizes), indexing="ij", sparse=True)
    logs = np.zeros(sizes + 1)
    for g, (size, own, chance) in enumerate(zip(sizes, ones, chances, strict=True)):
        logs += np.log(special.comb(size, own)) + own * math.log(chance) + (size - own) * math.log1p(-chance)
        for h in range(g + 1):
            pairs = size * (size - 1) / 2 if h == g else size * sizes[h]
            unlike = own * (size - own) if h == g else own * (sizes[h] - ones[h]) + (size - own) * ones[h]
            logs += (pairs - unlike) * special.log_expit(between[g, h]) + unlike * special.log_expit(
                -between[g, h]
            )
    log_total = float(special.logsumexp(logs))
    masses = np.exp(logs - log_total)
    marginals = {g: float((masses * ones[g]).sum() / sizes[g]) for g in range(groups)}
    return chances[group_of], pulls, marginals, log_total
