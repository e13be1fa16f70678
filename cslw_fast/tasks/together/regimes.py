"""A linear Gaussian block, solved for each row of a table in each regime that the row allows.

To the discrete part of the network, the block is then a likelihood of its *switches*, the parents that choose
its laws. A helper variable stands for their joint state, and takes that likelihood.

The helper's table grows as the square of those states. Where they are too many, the rows must bring them
down, as they would in questions of their own: by giving each switch that has a column one state, and if that
is not enough, by giving values at which the block comes apart. A row that does not is answered alone.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.continuous.block import Block, has_precise_ratios
from cslw_fast.continuous.linear import blocks_of, joint_states, picks_of, switches_of
from cslw_fast.continuous.slices import LARGEST
from cslw_fast.model.tree import table_tree
from cslw_fast.model.variables import Discrete
from cslw_fast.runtime.jit import Flags, Reals
from cslw_fast.tasks.columns import distinct_rows
from cslw_fast.tasks.together.division import CannotShare, Division

MAX_OPEN_REGIMES = 128  # so that a helper leaves most of the shared elimination's cells to the network


class InRegimes(NamedTuple):
    logs: Reals  # [row, regime] the density of the row's values; -inf if its states rule the regime out
    is_allowed: Flags  # [row, regime]
    means: Reals  # [row, regime, asked]
    deviations: Reals  # [row, regime, asked]
    is_sound: Flags  # [row]


class SharedBlock:
    """A row must give a value to each variable that is `filled`, and one state to each that is `settled`."""

    def __init__(
        self, division: Division, names: Sequence[str], asked: Collection[str], filled: Collection[str]
    ) -> None:
        laws, switches = (
            {name: division.members[name] for name in names},
            switches_of(names, division.variables),
        )
        has_many = math.prod(switches.values()) > MAX_OPEN_REGIMES
        self.settled = [name for name in switches if has_many and name in division.observed]
        self._open = {name: size for name, size in switches.items() if name not in self.settled}
        self.regimes = math.prod(self._open.values())
        if self.regimes > MAX_OPEN_REGIMES:
            raise CannotShare
        self._known = {name: division.known[name] for name in names if name in division.known}
        observed = {*self._known, *(name for name in names if name in division.observed)}
        reads = {*names, *(parent for own in laws.values() for law in own for parent in law.slopes)}
        self.filled = [name for name in reads if name in filled]
        self._block = Block(laws, observed, known={*self._known, *self.filled})
        if not self._block.fits(1):
            raise CannotShare
        self._trees = [division.variables[name].tree for name in names]
        self.asked = [name for name in names if name in asked]
        self.cells = self.regimes * len(reads)  # that a row takes, in each of a few arrays

    def helper(self) -> Discrete:
        """The variable whose state is the regime."""
        states = tuple(map(str, range(self.regimes)))
        return Discrete(
            f"{self._block.names[0]}\0regime", states, table_tree(self._open, np.eye(self.regimes))
        )

    def solve(self, values: Mapping[str, Reals], allowed: Mapping[str, Flags], count: int) -> InRegimes:
        """For `count` rows, whose columns have these `values` [row] and `allowed` states [state, row]."""
        states, is_allowed = joint_states(self._open), np.ones((count, self.regimes), np.bool_)
        for name in states.keys() & allowed.keys():
            is_allowed &= allowed[name][states[name]].T
        rows, regimes = is_allowed.nonzero()

        settled = np.array([allowed[name].argmax(axis=0) for name in self.settled]).reshape(-1, count)
        kinds, kind_of = distinct_rows(settled.T)
        states = {name: np.tile(own, len(kinds)) for name, own in states.items()}
        states |= dict(zip(self.settled, kinds.T.repeat(self.regimes, axis=1), strict=True))
        picks = picks_of(self._trees, states, len(kinds) * self.regimes)

        table = np.empty((len(self._block.names), count))
        for own, name in zip(table, self._block.names, strict=True):
            own[:] = values[name] if name in values else self._known.get(name, math.nan)
        solution = self._block.solve(picks, table.T, kind_of[rows] * self.regimes + regimes, rows, self.asked)
        is_sound = solution.is_sound & (np.maximum(abs(solution.means), solution.deviations) < LARGEST).all(1)
        logs = _spread_out(solution.logs, is_allowed, -math.inf)
        return InRegimes(
            logs=logs,
            is_allowed=is_allowed,
            means=_spread_out(solution.means, is_allowed, 0.0),
            deviations=_spread_out(solution.deviations, is_allowed, 0.0),
            is_sound=_spread_out(is_sound, is_allowed, True).all(axis=1) & has_precise_ratios(logs),
        )


def shared_blocks(division: Division, asked: Collection[str]) -> Iterator[SharedBlock]:
    for names in blocks_of(division.members):
        switches = switches_of(names, division.variables)
        unseen = math.prod(size for name, size in switches.items() if name not in division.observed)
        if unseen <= MAX_OPEN_REGIMES:
            yield SharedBlock(division, names, asked, filled=())
            continue
        laws = {name: division.members[name] for name in names}
        parents = {parent for own in laws.values() for law in own for parent in law.slopes}
        filled = parents.intersection(division.observed)
        for part in blocks_of(laws, known=filled):
            yield SharedBlock(division, part, asked, filled)


def _spread_out(found: np.ndarray, is_allowed: Flags, otherwise: float) -> np.ndarray:
    """From an axis of the allowed pairs of a row and a regime, to an axis for each."""
    shape = *is_allowed.shape, *found.shape[1:]
    if is_allowed.all():
        return found.reshape(shape)
    spread = np.full(shape, otherwise, found.dtype)
    spread[is_allowed] = found
    return spread
