"""A question on a model with laws. It is put to a model of its own, which holds just what it needs."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from cslw_fast.compiler.lowering import CompiledModel
from cslw_fast.compiler.problem import Hybrid
from cslw_fast.continuous.linear import solved
from cslw_fast.continuous.reduction import reduced, with_real_lanes
from cslw_fast.model.hinges import hidden_copy, with_hinges
from cslw_fast.model.variables import Continuous, Model, Variable
from cslw_fast.query.conditions import Condition, Point, Range, States, first_values, resolve
from cslw_fast.query.names import Names
from cslw_fast.query.question import Given, Question
from cslw_fast.runtime.collector import collector_paused


class HybridQuestion(Question):
    """`asked` must hold every variable that will be a target. With `solve`, linear Gaussian blocks are
    solved, and unless `jointly`, only their marginals are then right."""

    @collector_paused()
    def __init__(
        self,
        model: Model,
        names: Names,
        given: Given,
        event: Sequence[Condition],
        asked: Sequence[Variable],
        *,
        solve: bool,
        jointly: bool,
    ) -> None:
        evidence, actions = resolve(names, given.evidence), resolve(names, given.do)
        soft = (
            [names.find(name) for name in given.likelihoods] if isinstance(given.likelihoods, Mapping) else []
        )
        wanted = [variable.name for variable in asked]
        involved = [
            variable.name for variable in (*(c.variable for c in (*evidence, *actions, *event)), *soft)
        ]
        observed, acted = first_values(evidence), first_values(actions)
        variables = reduced(model, [*wanted, *involved] or model.order[:1], observed, acted)

        cuts: dict[str, set[float]] = {}
        for condition in (*evidence, *event):
            name = condition.variable.name
            if not (isinstance(condition, States) or name in observed or name in acted):
                cuts.setdefault(name, set()).update(filter(math.isfinite, _ends(condition)))
        spoilt: list[str] = []
        if solve:
            seen = {name: value for name, value in observed.items() if name not in acted}
            variables, spoilt = solved(variables, seen, {*wanted, *involved}, cuts, jointly=jointly)
        variables = {variable.name: variable for variable in with_real_lanes(variables)}
        if not jointly:
            variables = with_hinges(variables, set(wanted) - observed.keys() - acted.keys())
        copies = [
            hidden_copy(_copy_name(name), name, own) for name, own in cuts.items() if variables[name].laws
        ]
        self._real_targets: dict[int, None] = {}
        compiled = CompiledModel(Model([*variables.values(), *copies]))
        self._spoilt = [compiled.numbers[name] for name in spoilt]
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
        reals = [target for target in targets if target in self._real_targets]
        return Hybrid(with_laws, values, reals, spoilt=self._spoilt)

    def _tests(self, condition: Condition) -> dict[str, list[bool]]:
        if isinstance(condition, States) or not self.is_real(condition.variable):
            return super()._tests(condition)
        variable = self.own(condition.variable)
        copy = self.compiled.model.variables[_copy_name(variable.name)]
        assert isinstance(copy, Continuous)
        tests = super()._tests(condition) if isinstance(condition, Point) else {}
        if variable.cuts:  # the copy decides, but only this shows which of the children's rules are left
            tests[variable.name] = [low < high for low, high in variable.intervals(*_ends(condition))]
        return tests | {copy.name: [condition.allows(high) for high in (*copy.cuts, math.inf)]}


def _ends(condition: Point | Range) -> tuple[float, float]:
    if isinstance(condition, Range):
        return condition.low, condition.high
    return math.nextafter(condition.value, -math.inf), condition.value


def _copy_name(name: str) -> str:
    """Of the copy of a variable that has the question's own thresholds."""
    return f"{name}\0copy"
