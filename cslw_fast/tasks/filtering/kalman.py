"""Kalman's filter (1960), for the linear Gaussian blocks that nothing else in the network touches.

It keeps the joint posterior of the variables that later rows still need, as their means plus a matrix times
standard normal noise. Working on that square root of the covariance keeps the digits under a vague prior.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.continuous.linear import blocks_of, linear_members
from cslw_fast.continuous.reduction import reduced
from cslw_fast.model.laws import Linear
from cslw_fast.model.variables import Model, Variable, parents_of
from cslw_fast.query.conditions import Condition, Point, first_values
from cslw_fast.runtime.elementary import HALF_LOG_TAU
from cslw_fast.runtime.jit import Reals
from cslw_fast.tasks.filtering.order import rows_needing
from cslw_fast.tasks.filtering.timeline import Row


class Solved(NamedTuple):
    names: Collection[str]  # the variables that it has dealt with
    moments: list[dict[str, tuple[float, float]]]  # [row] the mean and deviation of its targets among them
    log_evidence: Reals  # [row] of their observations so far


def kalman_filter(model: Model, rows: Sequence[Row], actions: Sequence[Condition]) -> Solved:
    """Each variable joins the belief in the first row that needs it, and leaves after the last."""
    evidence = [condition for row in rows for condition in row.evidence]
    named = [name for row in rows for name in (*row.observed, *(target.name for target in row.asked))]
    observed = first_values(evidence)
    variables = reduced(model, named, observed, first_values(actions))
    laws = _plain_blocks(variables, evidence, actions)

    needed = rows_needing(variables, rows)
    turns, last_use = [list[str]() for _ in rows], dict[str, int]()
    for name in (name for name in variables if name in laws and name in needed):
        turns[needed[name]].append(name)
        for used in name, *laws[name].slopes:
            last_use[used] = max(last_use.get(used, 0), needed[name])
    for place, row in enumerate(rows):
        last_use |= {each.name: max(last_use[each.name], place) for each in row.asked if each.name in laws}

    belief, moments, logs = _Belief(), [], np.zeros(len(rows))
    for place, row in enumerate(rows):
        for name in turns[place]:
            if name in observed:
                logs[place] += belief.observe(laws[name], observed[name])
            else:
                belief.add(name, laws[name])
        asked = (target.name for target in row.asked if target.name in laws)
        moments.append(
            {name: (observed[name], 0.0) if name in observed else belief.moments(name) for name in asked}
        )
        belief.keep([name for name in belief.places if last_use[name] > place])
    return Solved(laws.keys(), moments, logs.cumsum())


def _plain_blocks(
    variables: Mapping[str, Variable], evidence: Sequence[Condition], actions: Sequence[Condition]
) -> dict[str, Linear]:
    """The members of the blocks that have one regime, no other children, and nothing given but values."""
    members = linear_members(variables, first_values(evidence))
    conditions = Counter(condition.variable.name for condition in set(evidence))
    touched = {name for name, count in conditions.items() if count > 1}
    touched.update(each.variable.name for each in evidence if not isinstance(each, Point))
    touched.update(action.variable.name for action in actions)
    for name, variable in variables.items():
        if name not in members or variable.tree.parents:
            touched.update((name, *parents_of(variable)))
    return {
        name: members[name][0] for block in blocks_of(members) if touched.isdisjoint(block) for name in block
    }


class _Belief:
    """A joint Gaussian over the variables that have a place in it."""

    def __init__(self) -> None:
        self.places: dict[str, int] = {}
        self._means, self._root = np.empty(0), np.empty((0, 0))

    def add(self, name: str, law: Linear) -> None:
        mean, self._root = self._joined_by(law)
        self._means, self.places[name] = np.append(self._means, mean), len(self.places)

    def observe(self, law: Linear, value: float) -> float:
        """Returns the log density of the value. The noise is turned so that the value reads one part of it,
        which is then known."""
        mean, root = self._joined_by(law)
        turned = _triangular(np.roll(root, 1, axis=0))
        score = (value - mean) / float(turned[0, 0])
        self._means, self._root = self._means + score * turned[1:, 0], turned[1:, 1:]
        return -score * score / 2 - math.log(abs(turned[0, 0])) - HALF_LOG_TAU

    def moments(self, name: str) -> tuple[float, float]:
        return float(self._means[self.places[name]]), math.hypot(*self._root[self.places[name]].tolist())

    def keep(self, names: Sequence[str]) -> None:
        kept = [self.places[name] for name in names]
        self.places, self._means = {name: place for place, name in enumerate(names)}, self._means[kept]
        self._root = _triangular(self._root[kept])

    def _joined_by(self, law: Linear) -> tuple[float, Reals]:
        """The mean of a variable with this law, and the root with one more row and column for it."""
        parents, slopes = [self.places[name] for name in law.slopes], np.array(list(law.slopes.values()))
        root = np.zeros(np.add(self._root.shape, 1))
        root[:-1, :-1], root[-1, :-1] = self._root, slopes @ self._root[parents]
        root[-1, -1] = math.sqrt(law.variance)
        return law.offset + float(slopes @ self._means[parents]), root


def _triangular(root: Reals) -> Reals:
    """A lower triangular root of the same covariance. Householder's method is accurate for columns of very
    different sizes only if the large ones come first."""
    if not root.size:
        return root[:, :0]
    order = np.argsort(-np.abs(root).max(axis=0), kind="stable")
    return np.asarray(np.linalg.qr(root[:, order].T, mode="r")).T
