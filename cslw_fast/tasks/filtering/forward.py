"""The forward algorithm: exact elimination, a row at a time.

A row's tables are multiplied into a *message* over the variables that later rows still need. Rows of the same
structure share their order of elimination and their layout, so a row costs little more than its arithmetic.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.graph import NONE
from cslw_fast.compiler.problem import Problem, parents_in
from cslw_fast.compiler.stages import first_needed
from cslw_fast.elimination.exact import needs_integral
from cslw_fast.elimination.factorising import factorise, too_wide
from cslw_fast.elimination.factors import Factors
from cslw_fast.elimination.layout import Layout, lay_out
from cslw_fast.elimination.messages import Messages
from cslw_fast.elimination.ordering import KEPT, min_fill
from cslw_fast.elimination.solver import check_memory
from cslw_fast.elimination.tables import AXIS, TABLE
from cslw_fast.errors import TooWideError
from cslw_fast.runtime.jit import Ints, Reals
from cslw_fast.tasks.filtering.order import NumberedRow

_ATTEMPTS = 8  # at an order for each kind of row

Axes = tuple[tuple[int, int], ...]  # each a variable and its stride


class _Table(NamedTuple):
    axes: Axes
    logs: Reals


class _Structure(NamedTuple):
    """Of a row, with its variables numbered from 0."""

    sizes: tuple[int, ...]
    tables: tuple[Axes, ...]
    kept: tuple[int, ...]


def forward(problem: Problem, rows: Sequence[NumberedRow], cells: float) -> tuple[Reals, Reals]:
    """The probability of each state of each row's targets in turn, and each row's log of all the weight so
    far. It ends before any row that is impossible, and raises `TooWideError` if one needs more cells."""
    if (name := needs_integral(problem)) is not None:
        raise TooWideError(
            f"filter cannot integrate over {name} exactly: Kalman's filter takes linear Gaussian parts with "
            "no discrete parents, no ranges among their readings and no children of another kind; "
            "use the method 'auto'"
        )
    sizes, tables = _tables_by_row(problem, rows, cells)
    last_use = {
        variable: place for place, own in enumerate(tables) for table in own for variable, _ in table.axes
    }
    for place, row in enumerate(rows):
        last_use |= {target: max(last_use.get(target, 0), place) for target in row.targets}

    eliminator, message = _Eliminator(sizes, cells), _Table((), np.zeros(1))
    probabilities, logs = [np.empty(0)], []
    for place, row in enumerate(rows):
        eliminator.take([message, *tables[place]])
        message = eliminator.message(
            [variable for variable in eliminator.numbers if last_use[variable] > place]
        )
        if (log_total := float(np.logaddexp.reduce(message.logs))) == -math.inf:
            break
        probabilities += eliminator.marginals(row.targets)
        message = message._replace(logs=message.logs - log_total)
        logs.append(log_total)
    return np.concatenate(probabilities), np.cumsum(logs)


def _tables_by_row(
    problem: Problem, rows: Sequence[NumberedRow], cells: float
) -> tuple[list[int], list[list[_Table]]]:
    """Each variable's number of states, and the tables that each row is the first to need."""
    parents = parents_in(problem)
    needed = first_needed((row.named for row in rows), parents.__getitem__)
    _, factors, owners, _ = factorise(problem, np.array(list(parents), np.int64), cells)
    logs, axes, tables = factors.logs(), factors.axes.tolist(), [list[_Table]() for _ in rows]
    for owner, (first, count, first_axis, rank, _) in zip(owners, factors.tables.tolist(), strict=True):
        own = tuple(axes[first_axis : first_axis + rank])
        tables[needed[owner]].append(_Table(own, logs[first : first + count]))
    return factors.sizes.tolist(), tables


class _Eliminator:
    """Eliminates one row's tables after another's."""

    def __init__(self, sizes: Sequence[int], cells: float) -> None:
        self._sizes, self._cells = sizes, cells
        self._layouts: dict[_Structure, tuple[Layout, list[int]]] = {}

    def take(self, tables: Sequence[_Table]) -> None:
        """Move on to the row that has these tables."""
        variables = dict.fromkeys(variable for table in tables for variable, _ in table.axes)
        self.numbers = numbers = {variable: number for number, variable in enumerate(variables)}
        self._structure = _Structure(
            sizes=tuple(self._sizes[variable] for variable in variables),
            tables=tuple(tuple((numbers[v], stride) for v, stride in table.axes) for table in tables),
            kept=(),
        )
        self._logs = np.concatenate([table.logs for table in tables])

    def message(self, kept: Sequence[int]) -> _Table:
        """The product of the tables, summed over all other variables."""
        layout, order = self._layout(self._structure._replace(kept=tuple(self.numbers[v] for v in kept)))
        logs, variables = Messages(layout, self._logs).forward(), list(self.numbers)
        axes, stride = [], len(logs)
        for number in order[len(order) - len(kept) :]:
            stride //= self._structure.sizes[number]
            axes.append((variables[number], stride))
        return _Table(tuple(axes), logs)

    def marginals(self, targets: Sequence[int]) -> list[Reals]:
        first, end = np.full(len(self.numbers), NONE), 0
        for target in (target for target in targets if target in self.numbers):
            first[self.numbers[target]], end = end, end + self._sizes[target]
        beliefs = np.zeros((end, 1))
        if end:
            messages = Messages(self._layout(self._structure)[0], self._logs)
            messages.forward()
            messages.backward(first, beliefs)
        rows = [
            beliefs[first[self.numbers[target]] :, 0][: self._sizes[target]]
            if target in self.numbers
            else np.ones(1)
            for target in targets
        ]
        return [own / own.sum() for own in rows]

    def _layout(self, structure: _Structure) -> tuple[Layout, list[int]]:
        """The layout of the row's tables, and the order in which it eliminates the variables."""
        if structure not in self._layouts:
            factors, phases = _factors(structure), np.zeros(len(structure.sizes), np.int64)
            phases[list(structure.kept)] = KEPT
            ordering = min_fill(factors, phases, range(_ATTEMPTS))
            kept_cells = math.prod(structure.sizes[number] for number in structure.kept)
            if (cells := max(ordering.cells, kept_cells)) > self._cells:
                raise too_wide(cells)
            check_memory(layout := lay_out(factors, ordering.variables, phases, np.inf), passes=2)
            self._layouts[structure] = layout, ordering.variables.tolist()
        return self._layouts[structure]


def _factors(structure: _Structure) -> Factors:
    sizes: Ints = np.array(structure.sizes, np.int64)
    tables, axes, first = [], list[tuple[int, int]](), 0
    for own in structure.tables:
        cells = math.prod(structure.sizes[number] for number, _ in own)
        tables.append((first, cells, len(axes), len(own), NONE))
        axes += own
        first += cells
    return Factors(sizes, np.array(tables, TABLE), np.array(axes, AXIS), np.empty(first))
