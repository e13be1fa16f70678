"""The part of a model with laws that one question needs, in its simplest form.

Known values go into the expressions, which makes many of them constants. A variable that is left with closed
forms alone, and that no law reads, needs no real-valued lanes, and is treated as in any other model.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from cslw_fast.model.choices import ONLY_ONE, choosing, rebuilt
from cslw_fast.model.densities import Constant, Density
from cslw_fast.model.laws import Law, as_law, in_domain, simplest
from cslw_fast.model.noise import with_noise
from cslw_fast.model.numpy_laws import observed_at
from cslw_fast.model.tree import Tree
from cslw_fast.model.variables import Continuous, Model, Variable, parents_of


def reduced(
    model: Model, wanted: Iterable[str], observed: Mapping[str, float], acted: Mapping[str, float]
) -> dict[str, Variable]:
    """The wanted variables and their remaining ancestors. `observed` and `acted` hold states and values."""
    known = {**observed, **acted}
    states = {name: _state(model.variables[name], value) for name, value in known.items()}
    values = {name: float(value) for name, value in known.items()}
    found: dict[str, Variable] = {}
    pending = list(wanted)
    while pending:
        if (name := pending.pop()) not in found:
            variable = model.variables[name]
            found[name] = _without_causes(variable) if name in acted else _given(variable, states, values)
            pending += parents_of(found[name])
    readers = Counter(
        parent for variable in found.values() for law in variable.laws for parent in set(law.reads)
    )
    for name in observed.keys() - acted.keys():
        if isinstance(variable := found[name], Continuous):
            laws = [with_noise(variable, place, found, readers) for place in range(len(variable.densities))]
            found[name] = replace(variable, densities=_weighed(laws, values[name]))
    return {name: found[name] for name in model.order if name in found}


def with_real_lanes(variables: Mapping[str, Variable]) -> list[Variable]:
    """The variables, where each that has a law or is read by one has nothing but laws."""
    read = {name for variable in variables.values() for law in variable.laws for name in law.reads}
    return [
        replace(variable, densities=tuple(map(as_law, variable.densities)))
        if isinstance(variable, Continuous) and (variable.laws or variable.name in read)
        else variable
        for variable in variables.values()
    ]


def _weighed(rules: Sequence[Density | Law], value: float) -> tuple[Density | Law, ...]:
    """An observed variable needs no lanes if each of its rules gives the value a constant weight."""
    closed = []
    for rule in rules:
        if (weight := observed_at(rule, value) if isinstance(rule, Law) else rule) is None:
            return tuple(rules)
        closed.append(weight)
    return tuple(closed)


def _state(variable: Variable, value: float) -> int:
    return variable.interval_of(value) if isinstance(variable, Continuous) else int(value)


def _without_causes(variable: Variable) -> Variable:
    """An intervention fixes it, so its rules only hold its place."""
    if isinstance(variable, Continuous):
        return replace(variable, densities=(Constant(0.0),), tree=ONLY_ONE)
    return replace(variable, laws=(), tree=Tree(np.full((1, variable.size), 1 / variable.size)))


def _given(variable: Variable, states: Mapping[str, int], values: Mapping[str, float]) -> Variable:
    if states.keys().isdisjoint(parents_of(variable)):
        return variable
    tree = rebuilt(variable.tree, states, variable.tree.leaves.__getitem__)
    picks = tree.leaves.argmax(axis=1).tolist()
    if isinstance(variable, Continuous):
        densities = [variable.densities[pick] for pick in picks]
        tree, distinct = choosing(
            tree, [simplest(d.given(values)) if isinstance(d, Law) else d for d in densities]
        )
        return replace(variable, tree=tree, densities=distinct)
    if not variable.laws:
        return replace(variable, tree=tree)
    laws = [variable.laws[pick].given(values) for pick in picks]
    rows = [law.numbers for law in laws if law.numbers and in_domain(law.family, law.numbers)]
    if len(rows) == len(laws):
        return replace(
            variable, laws=(), tree=rebuilt(tree, {}, lambda leaf: np.divide(rows[leaf], np.sum(rows[leaf])))
        )
    tree, distinct_laws = choosing(tree, laws)
    return replace(variable, tree=tree, laws=distinct_laws)
