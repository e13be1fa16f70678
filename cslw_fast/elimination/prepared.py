"""An elimination that serves any states of the same observed variables.

Specialising the trees to the evidence makes tables smaller, but their shapes then depend on the states, and
finding them takes far longer than a small elimination does. Here the trees stay whole. An observed variable
has a single possible state, and so no axis, whichever state that is. The order and the layout are then made
once, and new states only fill the tables anew.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.forest import Forest, lengthened
from cslw_fast.compiler.graph import Graph
from cslw_fast.compiler.lowering import CompiledModel
from cslw_fast.compiler.problem import Problem, informed_by
from cslw_fast.elimination.factorising import too_wide
from cslw_fast.elimination.factors import Domains, Factors, measure, refill, tabulate
from cslw_fast.elimination.layout import Layout, lay_out
from cslw_fast.elimination.ordering import KEPT, min_fill
from cslw_fast.elimination.solver import check_memory
from cslw_fast.elimination.sums import Summation, Summed
from cslw_fast.runtime.jit import Flags

_ATTEMPTS = range(2)  # at an order: those that are not random


class _Room(NamedTuple):
    """All that changes with the states."""

    domains: Domains
    factors: Factors
    summation: Summation


class Prepared:
    """One question's elimination. It weighs all of the evidence, so its total is 0 if that is impossible.

    Threads may share it. No variable may be named twice. It raises `TooWideError` beyond `limit` cells.
    """

    def __init__(
        self, compiled: CompiledModel, targets: list[int], observed: list[int], limit: float, *, jointly: bool
    ) -> None:
        possible = _with_one_state(compiled.forest, observed)
        self._network = network = Problem(
            compiled.forest, compiled.graph, np.array(targets, np.int64), possible
        )
        variables = informed_by(network, np.array(targets + observed, np.int64))
        self._domains, cells = measure(network, variables)
        if (total := cells.sum()) > limit / 2:  # each is written, and then read in its bucket
            raise too_wide(total)
        changes = _reading(compiled.graph, observed)[variables]
        self._changing, self._places = variables[changes], self._domains.first[observed]
        variables = np.concatenate([self._changing, variables[~changes]])
        self._factors = tabulate(network, variables, self._domains, int(total))
        self._layout, order = _laid_out(self._factors, targets if jointly else [], limit)
        self._targets, self._is_joint = targets, jointly
        # The last message has an axis for each target in this order. One with a single state may go anywhere.
        turns = {variable: turn for turn, variable in enumerate(order)} if jointly else {}
        self._slowest_first = sorted(targets, key=lambda target: turns.get(target, 0))
        self._idle: deque[_Room] = deque(maxlen=1)

    def solve(self, states: Sequence[int]) -> Summed:
        """Given a state for each observed variable. If it was prepared `jointly`, the shares have an axis for
        each target. Otherwise they are those of each target's states in turn."""
        room = self._take_room()
        room.domains.states[self._places] = states
        refill(self._network, self._changing, room.domains, room.factors)
        found = self._joint(room) if self._is_joint else room.summation.marginals(room.factors)
        self._idle.append(room)
        return found

    def _take_room(self) -> _Room:
        try:
            return self._idle.pop()
        except IndexError:  # this is the first call, or another thread is using it
            sizes, tables, axes, values = self._factors
            return _Room(
                self._domains._replace(states=self._domains.states.copy()),
                Factors(sizes, lengthened(tables, 0), lengthened(axes, 0), values.copy()),
                Summation(self._layout, [] if self._is_joint else self._targets),
            )

    def _joint(self, room: _Room) -> Summed:
        log_total, shares = room.summation.joint(room.factors)
        table = shares.reshape(self._domains.sizes[self._slowest_first])
        return Summed(log_total, table.transpose([*map(self._slowest_first.index, self._targets)]))


def _laid_out(factors: Factors, kept: list[int], limit: float) -> tuple[Layout, list[int]]:
    """The layout, and its order."""
    phases = np.zeros(len(factors.sizes), np.int64)
    phases[kept] = KEPT
    ordering = min_fill(factors, phases, _ATTEMPTS, to_beat=limit)
    if ordering.cells >= limit:
        raise too_wide(limit)
    layout = lay_out(factors, ordering.variables, phases, limit)
    if layout.cells > limit:
        raise too_wide(layout.cells)
    check_memory(layout, passes=2)
    return layout.compact(), ordering.variables.tolist()


def _reading(graph: Graph, observed: list[int]) -> Flags:
    """[variable] is it observed, or a child of one that is?"""
    flags = np.zeros(len(graph.nodes), np.bool_)
    flags[observed] = True
    flags[graph.edges["child"][flags[graph.edges["parent"]]]] = True
    return flags


def _with_one_state(forest: Forest, observed: list[int]) -> Flags:
    """[state] all are possible, but for those of an observed variable after its first."""
    trees, is_observed = forest.trees, np.zeros(len(forest.trees), np.bool_)
    is_observed[observed] = True
    possible = ~is_observed.repeat(trees["states"])
    possible[trees["first_state"]] = True
    return possible
