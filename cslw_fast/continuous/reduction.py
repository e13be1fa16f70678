"""The part of a model with laws that one question needs, in its simplest form.

Known values go into the expressions, which makes many of them constants. A variable that is left with closed
forms alone, and that no law reads, needs no real-valued lanes, and is treated as in any other model.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import TypeVar

import numpy as np

from cslw_fast.continuous.slices import interval_of
from cslw_fast.model.densities import Constant, Density
from cslw_fast.model.expressions import Expression, affine, apply, names_in
from cslw_fast.model.laws import COUNTS, Law, as_law, in_domain, simplest
from cslw_fast.model.tree import Tree, TreeBuilder
from cslw_fast.model.variables import Continuous, Model, Variable, parents_of

Head = TypeVar("Head")

_ONLY_ONE = Tree(np.ones((1, 1)))
_MAX_PATHS = 10_000  # to one law, that are searched for one on which its noise is off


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
            laws = [_with_noise(variable, place, found, readers) for place in range(len(variable.densities))]
            found[name] = replace(variable, densities=tuple(laws))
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


def choosing(tree: Tree, heads: Sequence[Head]) -> tuple[Tree, tuple[Head, ...]]:
    """A tree like this one whose leaves each pick a head, given the head of each; and the distinct heads."""
    places = {head: place for place, head in enumerate(dict.fromkeys(heads))}
    rows = np.eye(len(places))
    return _rebuilt(tree, {}, lambda leaf: rows[places[heads[leaf]]]), tuple(places)


def _state(variable: Variable, value: float) -> int:
    return interval_of(variable, value) if isinstance(variable, Continuous) else int(value)


def _without_causes(variable: Variable) -> Variable:
    """An intervention fixes it, so its rules only hold its place."""
    if isinstance(variable, Continuous):
        return replace(variable, densities=(Constant(0.0),), tree=_ONLY_ONE)
    return replace(variable, laws=(), tree=Tree(np.full((1, variable.size), 1 / variable.size)))


def _given(variable: Variable, states: Mapping[str, int], values: Mapping[str, float]) -> Variable:
    if states.keys().isdisjoint(parents_of(variable)):
        return variable
    tree = _rebuilt(variable.tree, states, variable.tree.leaves.__getitem__)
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
            variable, laws=(), tree=_rebuilt(tree, {}, lambda leaf: np.divide(rows[leaf], np.sum(rows[leaf])))
        )
    tree, distinct_laws = choosing(tree, laws)
    return replace(variable, tree=tree, laws=distinct_laws)


def _rebuilt(tree: Tree, states: Mapping[str, int], row_of: Callable[[int], np.ndarray]) -> Tree:
    """The tree with these parents in these states, and new rows in its leaves."""
    builder = TreeBuilder()
    handles = [builder.leaf(row_of(leaf)) for leaf in range(len(tree.leaves))]
    for parent, branches in tree.splits:
        below = [handles[branch] for branch in branches]
        handles.append(below[states[parent]] if parent in states else builder.split(parent, below))
    return builder.finish(handles[-1])


def _with_noise(
    variable: Continuous, place: int, variables: Mapping[str, Variable], readers: Mapping[str, int]
) -> Density | Law:
    """An observed `val` has a density if it is affine in *noise*: a hidden variable that no other law reads.

    Then it takes the law of the noise, followed by the offset and the slope, and the noise is never drawn.
    """
    density = variable.densities[place]
    if not isinstance(density, Law) or density.family != "val":
        return density

    def are_counts(expression: Expression) -> list[bool]:
        read = (variables[name] for name in names_in(expression))
        return [all(law.family in COUNTS for law in each.laws) and bool(each.laws) for each in read]

    options = []
    for name in dict.fromkeys(density.reads):
        noise, terms = variables[name], affine(density.parameters[0], [name])
        if noise.hidden and isinstance(noise, Continuous) and readers[name] == 1 and not noise.cuts and terms:
            law, slope = _law_within(noise, variable.tree, place), terms.slopes[name]
            # A count in the slope may be 0. And a count plus a real has a density, but no mass.
            is_whole = isinstance(slope, float) and all(are_counts(terms.offset))
            if (
                law
                and law.family != "val"
                and not any(are_counts(slope))
                and (is_whole or law.family not in COUNTS)
            ):
                options.append((law, terms.offset, slope))
    if not options:
        return density
    law, offset, slope = min(
        options, key=lambda each: (each[0].family in COUNTS, not isinstance(each[2], float))
    )
    if law.family != "gaussian":
        return Law(law.family, (*law.parameters, offset, slope), density.place)
    mean = apply("+", offset, apply("*", slope, law.parameters[0]))
    variance = apply("*", slope, slope, law.parameters[1])
    return simplest(Law("gaussian", (mean, variance), density.place))


def _law_within(noise: Continuous, tree: Tree, place: int) -> Law | None:
    """The one law that the noise has wherever the tree picks this place. Elsewhere it may have any."""
    if len(noise.densities) == 1:
        return as_law(noise.densities[0])
    contexts = list(islice((allowed for pick, allowed in _paths(tree, {}) if pick == place), _MAX_PATHS))
    picks = {pick for allowed in contexts for pick, _ in _paths(noise.tree, allowed)}
    return as_law(noise.densities[picks.pop()]) if len(picks) == 1 and len(contexts) < _MAX_PATHS else None


def _paths(tree: Tree, allowed: Mapping[str, set[int]]) -> Iterator[tuple[int, Mapping[str, set[int]]]]:
    """What each path that these states allow picks, and the states that are then left."""
    pending = [(tree.root, allowed)]
    while pending:
        vertex, allowed = pending.pop()
        if vertex < len(tree.leaves):
            yield int(tree.leaves[vertex].argmax()), allowed
            continue
        parent, branches = tree.splits[vertex - len(tree.leaves)]
        groups: dict[int, set[int]] = {}
        for state in allowed.get(parent, range(len(branches))):
            groups.setdefault(branches[state], set()).add(state)
        pending += [(below, {**allowed, parent: states}) for below, states in groups.items()]
