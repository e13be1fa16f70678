"""Thresholds that are hidden in expressions.

`max(load - 14, 0)` is two rules in one: it is flat until the load passes 14. If that seldom happens, samples
show nothing of the other side. A count that is nearly always 0 hides its effect in the same way.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from cslw_fast.model.expressions import Expression, Operation, affine, names_in
from cslw_fast.model.laws import COUNTS
from cslw_fast.model.tree import Split, Tree
from cslw_fast.model.variables import Continuous, Variable


class Hinge(NamedTuple):
    variable: str
    cut: float
    acts_above: bool  # is it above the cut that the variable makes a difference, or below?

    def acts_in(self, low: float, high: float) -> bool:
        return low >= self.cut if self.acts_above else high <= self.cut


def read_by(variables: Mapping[str, Variable], names: Iterable[str]) -> set[str]:
    """These variables, those that their laws read, and so on."""
    found, pending = set[str](), list(names)
    while pending:
        if (name := pending.pop()) not in found:
            found.add(name)
            pending += [parent for law in variables[name].laws for parent in law.reads]
    return found


def hinges_of(variable: Variable) -> Iterator[Hinge]:
    """Those in its laws, and its own if it is a count."""
    if any(law.family in COUNTS for law in variable.laws):
        yield Hinge(variable.name, 0.0, acts_above=True)
    for law in variable.laws:
        for parameter in law.parameters:
            yield from _hinges_in(parameter)


def with_hinges(variables: Mapping[str, Variable], asked: Iterable[str]) -> dict[str, Variable]:
    """The variables, with a cut at each hinge that the asked ones depend on."""
    cuts: dict[str, set[float]] = {}
    for name in read_by(variables, asked):
        for hinge in hinges_of(variables[name]):
            cuts.setdefault(hinge.variable, set()).add(hinge.cut)

    result, coarser = dict(variables), {}  # for each new interval, the old one that it is in
    for name, points in cuts.items():
        old = variables[name]
        assert isinstance(old, Continuous)
        result[name] = new = replace(old, cuts=tuple(sorted(points.union(old.cuts))))
        coarser[name] = [old.interval_of(high) for _, high in new.intervals()]
    for name, variable in result.items() if cuts else ():
        splits = [
            Split(parent, tuple(branches[old] for old in coarser.get(parent, range(len(branches)))))
            for parent, branches in variable.tree.splits
        ]
        result[name] = replace(variable, tree=Tree(variable.tree.leaves, tuple(splits)))
    return result


def _hinges_in(expression: Expression) -> Iterator[Hinge]:
    """Each `max` or `min` of a constant and an affine function of one variable."""
    if not isinstance(expression, Operation):
        return
    for operand in expression.operands:
        yield from _hinges_in(operand)
    if expression.operator not in ("max", "min") or len(names := set(names_in(expression))) != 1:
        return
    (name,) = names
    for line in (affine(operand, names) for operand in expression.operands):
        slope, offset = (line.slopes.get(name), line.offset) if line else (None, None)
        for level in expression.operands:
            if isinstance(level, float) and isinstance(slope, float) and isinstance(offset, float) and slope:
                hinge = Hinge(name, (level - offset) / slope, (slope > 0) == (expression.operator == "max"))
                yield from [hinge] * math.isfinite(hinge.cut)
