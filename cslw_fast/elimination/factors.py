"""A problem's trees as tables over the possible states of their variables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.forest import DRAWN, Forest, entry, root
from cslw_fast.compiler.graph import Graph
from cslw_fast.compiler.problem import Problem
from cslw_fast.elimination.tables import AXIS, TABLE
from cslw_fast.runtime.jit import Flags, Ints, Reals, Record, Records, inline, kernel


class Factor(NamedTuple):
    """A table that is made in Python."""

    scope: Sequence[int]  # the variable of each axis
    values: Reals


class Domains(NamedTuple):
    """Elimination numbers a variable's possible states from 0. One that has a single state gets no axis."""

    sizes: Ints  # [variable] its number of possible states; 0 if it is weighed, or takes no part
    first: Ints  # [variable] where they start in `states`
    states: Ints

    def of(self, variable: int) -> Ints:
        return self.states[self.first[variable] : self.first[variable] + self.sizes[variable]]

    def with_variables(self, sizes: Sequence[int]) -> Domains:
        """These domains and those of more variables, all of whose states are possible."""
        return Domains(
            np.concatenate([self.sizes, sizes]),
            np.concatenate([self.first, np.full(len(sizes), len(self.states))]),
            np.concatenate([self.states, np.arange(max(sizes))]),
        )


class Factors(NamedTuple):
    sizes: Ints  # [variable] as in `Domains`
    tables: Records  # TABLE
    axes: Records  # AXIS
    values: Reals

    def logs(self) -> Reals:
        logs = np.empty_like(self.values)
        _take_logs(self.values, logs)
        return logs

    def including(self, sizes: Ints, more: Sequence[Factor]) -> Factors:
        """These factors and more, over variables of these sizes."""
        tables, axes, first = [], list[tuple[int, int]](), len(self.values)
        for scope, values in more:
            first_axis, stride = len(self.axes) + len(axes), values.size
            for variable, size in zip(scope, values.shape, strict=True):
                stride //= size
                axes += [(variable, stride)] * (size > 1)
            tables.append((first, values.size, first_axis, len(self.axes) + len(axes) - first_axis, 0))
            first += values.size
        return Factors(
            sizes,
            np.concatenate([self.tables, np.array(tables, TABLE)]),
            np.concatenate([self.axes, np.array(axes, AXIS)]),
            np.concatenate([self.values, *(values for _, values in more)], axis=None),
        )

    def only(self, is_kept: Flags) -> Factors:
        """Some of the tables, whose cells stay where they are. A variable that loses its axes has size 0."""
        tables, axes = self.tables[is_kept], self.axes[is_kept.repeat(self.tables["axes"])]
        tables["first_axis"] = tables["axes"].cumsum() - tables["axes"]
        sizes = np.where(self.sizes > 1, 0, self.sizes)
        sizes[axes["variable"]] = self.sizes[axes["variable"]]
        return Factors(sizes, tables, axes, self.values)

    def holding(self, variables: Ints, positions: Ints) -> Factors:
        """The factors with these variables held, each at this position among its possible states."""
        sizes, held = self.sizes.copy(), np.zeros_like(self.sizes)
        sizes[variables], held[variables] = 1, positions
        tables = self.tables.copy()
        owners = np.arange(len(tables)).repeat(tables["axes"])
        np.add.at(tables["first"], owners, held[self.axes["variable"]] * self.axes["stride"])
        is_free = sizes[self.axes["variable"]] > 1
        tables["axes"] = np.bincount(owners[is_free], minlength=len(tables))
        tables["first_axis"] = tables["axes"].cumsum() - tables["axes"]
        return Factors(sizes, tables, self.axes[is_free], self.values)


def measure(problem: Problem, variables: Ints) -> tuple[Domains, Reals]:
    """The domains of these variables, which include their own parents, and the cells of each one's table."""
    count = len(problem.forest.trees)
    domains = Domains(
        np.zeros(count, np.int64), np.empty(count, np.int64), np.empty(len(problem.possible), np.int64)
    )
    cells = np.empty(len(variables))
    _measure(problem.forest.trees, problem.graph, problem.possible, variables, domains, cells)
    return domains, cells


def tabulate(problem: Problem, variables: Ints, domains: Domains, cells: int) -> Factors:
    """The tables of these variables' trees, which have this many cells in all."""
    axes = np.empty(len(problem.graph.edges) + len(variables), AXIS)
    factors = Factors(domains.sizes, np.empty(len(variables), TABLE), axes, np.empty(cells))
    return Factors(
        domains.sizes, factors.tables, axes[: refill(problem, variables, domains, factors)], factors.values
    )


def refill(problem: Problem, variables: Ints, domains: Domains, factors: Factors) -> int:
    """Write these variables' tables at the start of `factors`, and return how many axes they have."""
    positions = np.zeros(len(domains.sizes), np.int64)
    return _tabulate(problem.forest, problem.graph, variables, domains, positions, factors)


@kernel
def _take_logs(values: Reals, logs: Reals) -> None:
    """NumPy's own logs round differently from one processor to the next."""
    for cell in range(len(values)):
        logs[cell] = np.log(values[cell])


@kernel
def _measure(
    trees: Records, graph: Graph, possible: Flags, variables: Ints, domains: Domains, cells: Reals
) -> None:
    for index in range(len(variables)):
        variable = variables[index]
        tree, size = trees[variable], 0
        for state in range(tree.states if tree.role == DRAWN else 0):
            domains.states[tree.first_state + size] = state
            size += possible[tree.first_state + state]
        domains.sizes[variable], domains.first[variable] = size, tree.first_state
        cells[index] = max(size, 1)
        for edge in range(graph.nodes[variable].first_in, graph.nodes[variable].end_in):
            cells[index] *= domains.sizes[graph.edges[edge].parent]


@kernel
def _tabulate(
    forest: Forest, graph: Graph, variables: Ints, domains: Domains, positions: Ints, factors: Factors
) -> int:
    """Returns the number of axes. `positions` counts through the parents' states, and ends at 0 again."""
    cell = axes = 0
    for index in range(len(variables)):
        variable, table = variables[index], factors.tables[index]
        tree, node = forest.trees[variable], graph.nodes[variable]
        table.first, table.cells, table.first_axis, table.axes = cell, 1, axes, 0
        _add_axis(factors, table, variable)
        first_parent = table.first_axis + table.axes
        for edge in range(node.first_in, node.end_in):
            _add_axis(factors, table, graph.edges[edge].parent)
        axes += table.axes

        while cell < table.first + table.cells:
            leaf = _leaf_at(forest, tree, domains, positions)
            for position in range(max(domains.sizes[variable], 1)):
                state = domains.states[domains.first[variable] + position] if tree.role == DRAWN else 0
                factors.values[cell] = entry(forest, tree, leaf, state)
                cell += 1
            for axis in range(first_parent, axes):
                parent = factors.axes[axis].variable
                positions[parent] += 1
                if positions[parent] < domains.sizes[parent]:
                    break
                positions[parent] = 0
    return axes


@inline
def _add_axis(factors: Factors, table: Record, variable: int) -> None:
    if factors.sizes[variable] > 1:
        axis = factors.axes[table.first_axis + table.axes]
        axis.variable, axis.stride = variable, table.cells
        table.axes += 1
        table.cells *= factors.sizes[variable]


@inline
def _leaf_at(forest: Forest, tree: Record, domains: Domains, positions: Ints) -> int:
    vertex = root(tree)
    while vertex >= tree.leaves:
        split = forest.splits[tree.first_split + vertex - tree.leaves]
        state = domains.states[domains.first[split.parent] + positions[split.parent]]
        vertex = forest.branches[split.first_branch + state]
    return vertex
