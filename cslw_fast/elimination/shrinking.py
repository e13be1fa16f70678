"""Shrinking a problem before a long run, by exact steps that each concern one variable and its children.

* States that cannot occur are dropped, and those that no child tells apart become one.
* A variable that is a function of its parents is substituted into its children.

Those leave each simulation as it was. If the problem may be *collapsed*, two more steps take randomness out:

* Evidence on a variable and its parents goes into its rules, and leaves a weight for the parents alone
  (Fung and Chang, 1989). This is tilting that is exact, and needs no correction.
* A variable with one child, or with evidence alone below it, is summed out (Shachter, 1986).

No step makes the tables larger in all, and none changes the targets' posterior or the mean weight.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.forest import ABSENT, WEIGHED
from cslw_fast.compiler.lowering import replaced
from cslw_fast.compiler.problem import Problem, Task, focus, parents_in
from cslw_fast.compiler.specialise import FREE
from cslw_fast.elimination.factors import measure, tabulate
from cslw_fast.model.induction import induce_tree
from cslw_fast.runtime.jit import Reals

_CYCLES_PER_TABLE, _CYCLES_PER_CELL = 1e5, 300  # as timed on the repository's networks
_MAX_CELLS = 1 << 10  # of a table. A wider tree is left as it is, since a new one would take long to find.
_SWEEPS = 8  # which keeps the time linear; few problems need more
_LEAST_PRODUCT = 1e-280  # no step is taken that could underflow


class _Table(NamedTuple):
    scope: tuple[int, ...]  # in rising order, so a drawn variable is the last in its own
    values: Reals


def shrinking_cycles(problem: Problem) -> float:
    cells = measure(problem, problem.forest.trees["role"].nonzero()[0])[1]
    return _CYCLES_PER_TABLE * len(cells) + _CYCLES_PER_CELL * float(cells[cells <= _MAX_CELLS].sum())


def shrunk(problem: Problem, *, collapse: bool) -> Problem:
    """A problem with the same targets. It is the very same one if nothing could be done."""
    tables = _Tables(problem)
    for sweep in range(_SWEEPS):
        for variable in sorted(tables.waiting, reverse=sweep % 2 == 1):
            tables.simplify(variable, collapse)
    return tables.as_problem() or problem


class _Tables:
    """The tables of a problem's narrow trees."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._weighed = problem, set(problem.weighed.tolist())
        self._tables = _tables_of(problem)
        self._changed: set[int] = set()
        self._children: defaultdict[int, set[int]] = defaultdict(set)
        self._pinned = set(problem.targets.tolist())  # whose states must stay as they are
        for variable, parents in parents_in(problem).items():
            if variable not in self._tables:
                self._pinned.update(parents)
        for owner, table in self._tables.items():
            for variable in table.scope:
                if variable != owner:
                    self._children[variable].add(owner)
        self.waiting = self._tables.keys() - self._weighed

    def simplify(self, variable: int, collapse: bool) -> None:
        if variable in self._tables:
            if collapse:
                self._absorb_evidence(variable)
            if variable not in self._pinned:
                self._merge_states(variable)
                if not self._substitute(variable) and (collapse or self._is_only_renamed(variable)):
                    self._sum_out(variable)
        self.waiting.discard(variable)

    def as_problem(self) -> Problem | None:
        """None if nothing has changed, or if the evidence has turned out to be impossible."""
        if not self._changed:
            return None
        trees, numbers = {}, {}
        for owner in sorted(self._changed & self._tables.keys()):
            scope, values = self._tables[owner]
            numbers.update({str(variable): variable for variable in scope})
            rows = values[..., None] if owner in self._weighed else values
            trees[owner] = induce_tree(list(map(str, scope)), rows)
        forest = replaced(self._problem.forest, trees, numbers)
        forest.trees["role"][list(self._changed - self._tables.keys())] = ABSENT
        observed = forest.trees["role"] == WEIGHED
        return focus(Task(forest, np.where(observed, 0, FREE), observed, self._problem.targets, True))

    def _merge_states(self, variable: int) -> None:
        own, children = self._tables[variable], sorted(self._children[variable])
        axes = [self._tables[child].scope.index(variable) for child in children]
        below = [
            self._tables[child].values.swapaxes(0, axis) for child, axis in zip(children, axes, strict=True)
        ]
        alike = defaultdict(list)
        for state in np.flatnonzero(own.values.reshape(-1, own.values.shape[-1]).any(axis=0)).tolist():
            alike[b"".join([values[state].tobytes() for values in below])].append(state)
        if len(alike) == own.values.shape[-1]:
            return
        merged = np.stack([own.values[..., states].sum(axis=-1) for states in alike.values()], axis=-1)
        self._put(variable, _Table(own.scope, merged / merged.sum(axis=-1, keepdims=True)))
        for child, axis in zip(children, axes, strict=True):
            scope, values = self._tables[child]
            self._put(child, _Table(scope, values.take([states[0] for states in alike.values()], axis)))

    def _substitute(self, variable: int) -> bool:
        groups = [[child] for child in sorted(self._children[variable])]
        return _is_function(self._tables[variable]) and self._eliminate(variable, groups)

    def _is_only_renamed(self, variable: int) -> bool:
        """Is its only child a function of it alone, as that of an event is? Then the child can be drawn."""
        tables = [self._tables[child] for child in self._children[variable] if child not in self._weighed]
        return len(tables) == 1 and len(tables[0].scope) == 2 and _is_function(tables[0])

    def _sum_out(self, variable: int) -> None:
        children = self._children[variable]
        if len(children) == 1 or children <= self._weighed:
            self._eliminate(variable, [sorted(children)])

    def _eliminate(self, variable: int, groups: Sequence[Sequence[int]]) -> bool:
        """Sum it into each group of its children, whose last takes the place of all. Says whether it did."""
        own = self._tables[variable]
        factors = [[own, *(self._tables[child] for child in group)] for group in groups]
        before = own.values.size + sum([table.values.size for each in factors for table in each[1:]])
        after = [math.prod(_sizes(each).values()) // own.values.shape[-1] for each in factors]
        if sum(after) > before or max(after, default=0) > _MAX_CELLS or any(map(_may_underflow, factors)):
            return False
        for group, each in zip(groups, factors, strict=True):
            self._join(group, _summed(_product(each), variable))
        self._put(variable, None)
        return True

    def _absorb_evidence(self, variable: int) -> None:
        own, tables = self._tables[variable], self._tables
        below = sorted(self._children[variable] & self._weighed)
        evidence = [child for child in below if set(tables[child].scope) <= set(own.scope)]
        if not evidence or _may_underflow(factors := [own, *(tables[child] for child in evidence)]):
            return
        joint = _product(factors)
        weights = _summed(joint, variable)
        totals = weights.values[..., None]
        rows = np.divide(joint.values, totals, out=own.values.copy(), where=totals > 0)
        self._put(variable, _Table(own.scope, rows))
        self._join(evidence, weights)

    def _join(self, owners: Sequence[int], table: _Table) -> None:
        for owner in owners[:-1]:
            self._put(owner, None)
        self._put(owners[-1], table)

    def _put(self, owner: int, table: _Table | None) -> None:
        """Replace or remove a table. Its variables are looked at again."""
        old = self._tables.pop(owner)
        self._changed.add(owner)
        self.waiting.update(old.scope)
        for variable in old.scope:
            self._children[variable].discard(owner)
        if table:
            self._tables[owner] = table
            for variable in table.scope:
                if variable != owner:
                    self._children[variable].add(owner)


def _tables_of(problem: Problem) -> dict[int, _Table]:
    problem = problem._replace(possible=np.ones_like(problem.possible))
    present = problem.forest.trees["role"].nonzero()[0]
    domains, cells = measure(problem, present)
    narrow = present[cells <= _MAX_CELLS]
    factors = tabulate(problem, narrow, domains, int(cells[cells <= _MAX_CELLS].sum()))
    sizes, axes = domains.sizes.tolist(), factors.axes["variable"].tolist()
    tables = {}
    for owner, (first, count, first_axis, rank, _) in zip(
        narrow.tolist(), factors.tables.tolist(), strict=True
    ):
        scope = axes[first_axis : first_axis + rank][::-1] + [owner] * (sizes[owner] == 1)
        values = factors.values[first : first + count].reshape([sizes[variable] for variable in scope])
        order = sorted(range(len(scope)), key=scope.__getitem__)
        tables[owner] = _Table(tuple(sorted(scope)), values.transpose(order))
    return tables


def _sizes(tables: Sequence[_Table]) -> dict[int, int]:
    return {
        variable: size for scope, values in tables for variable, size in zip(scope, values.shape, strict=True)
    }


def _is_function(table: _Table) -> bool:
    return bool(np.count_nonzero(table.values) == table.values.size // table.values.shape[-1])


def _may_underflow(tables: Sequence[_Table]) -> bool:
    return math.prod([values.min(initial=1.0, where=values > 0) for _, values in tables]) < _LEAST_PRODUCT


def _product(tables: Sequence[_Table]) -> _Table:
    """Cell by cell, so that equal rows stay equal, and every processor rounds alike."""
    sizes = sorted(_sizes(tables).items())
    product = np.ones(())
    for scope, values in tables:
        product = product * values.reshape([size if variable in scope else 1 for variable, size in sizes])
    return _Table(tuple([variable for variable, _ in sizes]), product)


def _summed(table: _Table, variable: int) -> _Table:
    axis = table.scope.index(variable)
    return _Table(table.scope[:axis] + table.scope[axis + 1 :], np.asarray(table.values.sum(axis=axis)))
