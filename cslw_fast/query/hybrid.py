"""A question on a model with laws. It is put to a model of its own, which holds just what it needs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from cslw_fast.compiler.lowering import CompiledModel
from cslw_fast.compiler.problem import Hybrid
from cslw_fast.continuous.linear import solved
from cslw_fast.continuous.reduction import reduced, with_real_lanes
from cslw_fast.errors import CSLWError
from cslw_fast.model.laws import COUNTS, Law, as_law
from cslw_fast.model.tree import Tree
from cslw_fast.model.variables import Continuous, Model, Variable
from cslw_fast.query.conditions import Condition, Point, Range, States, resolve
from cslw_fast.query.names import Names
from cslw_fast.query.question import Given, Question

_WITH_MASSES = {"val", *COUNTS}


class HybridQuestion(Question):
    """`asked` must hold every variable that will be a target. With `solve`, linear Gaussian blocks are
    solved, and unless `jointly`, only their marginals are then right."""

    def __init__(
        self,
        model: Model,
        names: Names,
        given: Given,
        event: Sequence[Condition],
        asked: Iterable[Variable],
        *,
        solve: bool,
        jointly: bool,
    ) -> None:
        evidence, actions = resolve(names, given.evidence), resolve(names, given.do)
        # An event may be any value with a mass. As evidence, only a count beside a `val` lacks a weight.
        event = _as_ranges(event, lambda families: not families.isdisjoint(_WITH_MASSES))
        evidence = _as_ranges(evidence, lambda families: {"val"} < families <= _WITH_MASSES)
        soft = (
            [names.find(name) for name in given.likelihoods] if isinstance(given.likelihoods, Mapping) else []
        )
        wanted = [variable.name for variable in asked]
        involved = [
            variable.name for variable in (*(c.variable for c in (*evidence, *actions, *event)), *soft)
        ]
        observed, acted = _values(evidence), _values(actions)
        variables = reduced(model, [*wanted, *involved] or model.order[:1], observed, acted)

        cuts: dict[str, set[float]] = {}
        for condition in (*evidence, *event):
            if isinstance(condition, Range) and (name := condition.variable.name) not in observed | acted:
                cuts.setdefault(name, set()).update(filter(math.isfinite, (condition.low, condition.high)))
        if solve:
            seen = {name: value for name, value in observed.items() if name not in acted}
            variables = solved(variables, seen, {*wanted, *involved}, cuts, jointly=jointly)
        variables = {variable.name: variable for variable in with_real_lanes(variables)}
        copies = [_copy(name, sorted(points)) for name, points in cuts.items() if variables[name].laws]
        self._real_targets: dict[int, None] = {}
        compiled = CompiledModel(Model([*variables.values(), *copies]))
        super().__init__(compiled, names, Given(evidence, actions, given.likelihoods), event)
        self.model = model

    def is_real(self, variable: Variable) -> bool:
        return isinstance(variable, Continuous) and bool(self.own(variable).laws)

    def target(self, variable: Variable) -> int:
        if not self.is_real(variable):
            return super().target(variable)
        self._real_targets[number := self.compiled.numbers[variable.name]] = None
        return number

    def _hybrid(self, targets: Sequence[int]) -> Hybrid:
        with_laws = self.compiled.with_laws
        values = {
            number: self.known[each.name] for number, each in with_laws.items() if each.name in self.known
        }
        return Hybrid(with_laws, values, [target for target in targets if target in self._real_targets])

    def _observe_value(self, point: Point) -> None:
        if not self.is_real(point.variable):
            super()._observe_value(point)
        elif self._fix(point, point.value):
            name, families = point.variable.name, {law.family for law in self.own(point.variable).laws}
            if "val" in families:
                raise CSLWError(
                    f"{point} cannot be weighed, as {name} has no density of its own; observe a range"
                )
            if families.intersection(COUNTS) and families.difference(COUNTS):
                raise CSLWError(
                    f"{point} cannot be weighed, as {name} has a mass in some rules and a density in others; "
                    "observe a range"
                )
            self.observations[self.compiled.numbers[name]] = point

    def _test(self, condition: States | Range) -> tuple[str, list[bool]]:
        if isinstance(condition, States) or not self.is_real(condition.variable):
            return super()._test(condition)
        copy = self.compiled.model.variables[_copy_name(condition.variable.name)]
        assert isinstance(copy, Continuous)
        return copy.name, [condition.allows(high) for high in (*copy.cuts, math.inf)]


def _values(conditions: Sequence[Condition]) -> dict[str, float]:
    """The first value that each variable is given. `Question` reports any that disagree."""
    return {c.variable.name: c.only_value for c in reversed(conditions) if c.only_value is not None}


def _as_ranges(conditions: Iterable[Condition], applies: Callable[[set[str]], bool]) -> list[Condition]:
    """The conditions, with two ranges in place of a value where its variable's families call for that."""
    found: list[Condition] = []
    for condition in conditions:
        if isinstance(condition, Point) and applies({as_law(d).family for d in condition.variable.densities}):
            variable, value = condition
            found.append(Range(variable, math.nextafter(value, -math.inf), math.inf))
            found.append(Range(variable, -math.inf, value))
        else:
            found.append(condition)
    return found


def _copy(name: str, cuts: Sequence[float]) -> Continuous:
    """A copy of a variable, with the question's own thresholds."""
    return Continuous(
        _copy_name(name), (Law("val", (name,)),), tuple(cuts), Tree(np.ones((1, 1))), hidden=True
    )


def _copy_name(name: str) -> str:
    return f"{name}\0copy"
