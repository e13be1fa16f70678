"""Thresholds that are hidden in expressions.

`max(load - limit, 0)` is two rules in one: it is flat until the load passes the limit. If that is seldom,
samples show nothing of the other side. A count that is nearly always 0, or nearly always all of its trials,
hides its effect in the same way. Such a *hinge* becomes a hidden variable with a cut at the threshold, so
that its rare side can be counted, forced and sampled like a rule.

A hinge only watches. The kernels still compute each law as it was written, so a hinge changes no value and
causes no error. Only the probe, which moves hinges across their cuts, reads a law's `hinged` form.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from cslw_fast.model.expressions import Expression, Operation
from cslw_fast.model.laws import COUNTS, Law
from cslw_fast.model.tree import Tree
from cslw_fast.model.variables import Continuous, Variable, parents_of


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
    """The variables, with a hidden one for each hinge in the laws above the asked ones."""
    names_above = reals_above(variables, asked)
    above = [v for name, v in variables.items() if name in names_above and isinstance(v, Continuous)]
    cuts: dict[Expression, set[float]] = {}
    for parameter in (each for variable in above for law in variable.laws for each in law.parameters):
        for expression, cut in _thresholds(_with_constant_levels(parameter), variables):
            cuts.setdefault(expression, set()).add(cut)
    names = {expression: f"\0hinge {number}" for number, expression in enumerate(cuts)}

    def rewritten(expression: Expression) -> Expression:
        return names.get(expression) or within(expression)

    def within(expression: Expression) -> Expression:
        if not isinstance(expression, Operation):
            return expression
        return Operation(expression.operator, tuple(map(rewritten, expression.operands)))

    def hinged(law: Law) -> Law:
        return replace(law, hinged=tuple(rewritten(_with_constant_levels(each)) for each in law.parameters))

    result = dict(variables)
    for variable in above if names else []:
        result[variable.name] = replace(variable, densities=tuple(map(hinged, variable.laws)))
    for expression, name in names.items():
        result[name] = hidden_copy(name, expression, cuts[expression], (within(expression),))
    return result


def hidden_copy(
    name: str, expression: Expression, cuts: Iterable[float], hinged: tuple[Expression, ...] = ()
) -> Continuous:
    """A variable that has an expression's value, and thresholds of its own."""
    law = Law("val", (expression,), hinged=hinged, is_checked=False)
    return Continuous(name, (law,), tuple(sorted(cuts)), Tree(np.ones((1, 1))), hidden=True)


def _with_constant_levels(expression: Expression) -> Expression:
    """The same function, where each `max`, `min` and `abs` compares one expression with a constant."""
    if not isinstance(expression, Operation):
        return expression
    operator, operands = expression.operator, tuple(map(_with_constant_levels, expression.operands))
    if operator == "abs":
        return Operation("-", (Operation("max", (*operands, 0.0)), Operation("min", (*operands, 0.0))))
    if operator not in ("min", "max"):
        return Operation(operator, operands)
    found, *others = sorted(operands, key=lambda operand: isinstance(operand, float))
    for other in others:
        if isinstance(other, float):
            found = Operation(operator, (found, other))
        else:
            found = Operation("+", (other, Operation(operator, (Operation("-", (found, other)), 0.0))))
    return found


def _thresholds(expression: Expression, variables: Mapping[str, Variable]) -> list[tuple[Expression, float]]:
    """The parts of an expression that are hinges, each with a cut."""
    if isinstance(expression, str):
        return [(expression, cut) for cut in _ends_of_count(variables[expression])]
    if not isinstance(expression, Operation):
        return []
    found = [pair for operand in expression.operands for pair in _thresholds(operand, variables)]
    match expression:
        case Operation("min" | "max", (part, float(level))):
            found.append((part, level))
    return found


def _ends_of_count(variable: Variable) -> list[float]:
    """Cuts just above a count's least value, and just below its greatest."""
    counts = [law for law in variable.laws if law.family in COUNTS]
    trials = [law.parameters[0] for law in counts if law.family == "binomial"]
    tops = [most - 1 for most in trials if isinstance(most, float) and most > 0]
    return [0.0, *tops] if counts else []
