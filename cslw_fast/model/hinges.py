"""Thresholds that are hidden in expressions.

`max(load - limit, 0)` is two rules in one: it is flat until the load passes the limit. If that is seldom,
samples show nothing of the other side. A count that is nearly always 0, or nearly always all of its trials,
hides its effect in the same way. Such a *hinge* becomes a hidden variable with a cut at the threshold, so
that its rare side can be counted, forced and sampled like a rule.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from cslw_fast.model.expressions import Expression, Operation
from cslw_fast.model.laws import COUNTS, Law
from cslw_fast.model.tree import Tree
from cslw_fast.model.variables import Continuous, Variable, parents_of

_DEFINED_EVERYWHERE = {"+", "-", "*", "neg", "abs", "min", "max"}


def reals_above(variables: Mapping[str, Variable], names: Iterable[str]) -> set[str]:
    """Those of these variables that are drawn reals, the drawn reals that they read or test, and so on."""
    found, pending = set[str](), list(names)
    while pending:
        variable = variables[name := pending.pop()]
        if name not in found and isinstance(variable, Continuous) and variable.laws:
            found.add(name)
            pending += parents_of(variable)
    return found


def with_hinges(variables: Mapping[str, Variable], asked: Iterable[str]) -> dict[str, Variable]:
    """The variables, where the laws above the asked ones read a hidden variable for each hinge."""
    names_above = reals_above(variables, asked)
    above = [v for name, v in variables.items() if name in names_above and isinstance(v, Continuous)]
    cuts: dict[Expression, set[float]] = {}
    for parameter in (each for variable in above for law in variable.laws for each in law.parameters):
        for expression, cut in _thresholds(parameter, variables):
            cuts.setdefault(expression, set()).add(cut)
    names = {expression: f"\0hinge {number}" for number, expression in enumerate(cuts)}

    def rewritten(expression: Expression) -> Expression:
        return names.get(expression) or within(expression)

    def within(expression: Expression) -> Expression:
        if not isinstance(expression, Operation):
            return expression
        return Operation(expression.operator, tuple(map(rewritten, expression.operands)))

    result = dict(variables)
    for variable in above if names else []:
        laws = [replace(law, parameters=tuple(map(rewritten, law.parameters))) for law in variable.laws]
        result[variable.name] = replace(variable, densities=tuple(laws))
    for expression, name in names.items():
        result[name] = hidden_copy(name, within(expression), cuts[expression])
    return result


def hidden_copy(name: str, expression: Expression, cuts: Iterable[float]) -> Continuous:
    """A variable that has an expression's value, and thresholds of its own."""
    laws = (Law("val", (expression,)),)
    return Continuous(name, laws, tuple(sorted(cuts)), Tree(np.ones((1, 1))), hidden=True)


def _thresholds(expression: Expression, variables: Mapping[str, Variable]) -> list[tuple[Expression, float]]:
    """The parts of an expression that are hinges, each with a cut."""
    if isinstance(expression, str):
        return [(expression, cut) for cut in _ends_of_count(variables[expression])]
    if not isinstance(expression, Operation):
        return []
    found = [pair for operand in expression.operands for pair in _thresholds(operand, variables)]
    levels = [operand for operand in expression.operands if isinstance(operand, float)]
    if expression.operator in ("min", "max") and len(levels) == 1:
        found += [(each, levels[0]) for each in expression.operands if each not in levels and _is_safe(each)]
    return found


def _ends_of_count(variable: Variable) -> list[float]:
    """Cuts just above a count's least value, and just below its greatest."""
    counts = [law for law in variable.laws if law.family in COUNTS]
    trials = [law.parameters[0] for law in counts if law.family == "binomial"]
    tops = [most - 1 for most in trials if isinstance(most, float) and most > 0]
    return [0.0, *tops] if counts else []


def _is_safe(expression: Expression) -> bool:
    """A hinge is worked out even where its rule does not fire, so it must have a value there."""
    if not isinstance(expression, Operation):
        return True
    operator, operands = expression.operator, expression.operands
    is_scaled = operator == "/" and isinstance(operands[1], float)
    return (is_scaled or operator in _DEFINED_EVERYWHERE) and all(map(_is_safe, operands))
