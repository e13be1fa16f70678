"""Lowering: named trees become a `Forest`."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping, Sequence

import numpy as np

from cslw_fast.compiler.forest import DRAWN, SPLIT, TREE, Forest, lengthened
from cslw_fast.compiler.graph import Graph, find_edges
from cslw_fast.model.densities import LOG_FULL_PRECISION, shares_of
from cslw_fast.model.masses import Masses
from cslw_fast.model.tree import Split, Tree, table_tree
from cslw_fast.model.variables import Continuous, Model, Variable
from cslw_fast.model.zeros import implied_states
from cslw_fast.runtime.lazy import cached_property


class CompiledModel:
    """A model's forest, and the number that each name has in it.

    A continuous variable becomes two discrete ones. The first says which of its densities applies. The
    second, which keeps the name, says which interval the value is in; that is all its children's trees ask.

    So does a variable with laws, discrete or not. Its second tree has a path for each law, which tests the
    parents that the law reads and then goes on regardless. So the Bayes ball follows just those edges, and
    only in the lanes where the law applies. Its one leaf allows every state.

    An interval is *far* if a density gives it a mass too small for a float. `far` has the log of the largest
    such mass of each variable that has any. A question that needs them has that variable `redrawn`.
    """

    def __init__(self, model: Model) -> None:
        trees: dict[str, Tree] = {}
        self.far: dict[str, float] = {}
        for name in model.order:
            variable = model.variables[name]
            if variable.laws:
                trees[density_name(name)] = variable.tree
                trees[name] = _reading_tree(variable, model)
            elif isinstance(variable, Continuous):
                trees[density_name(name)] = variable.tree
                logs = (log for row in variable.log_masses() for log in row)
                if far := [log for log in logs if -math.inf < log < LOG_FULL_PRECISION]:
                    self.far[name] = max(far)
                trees[name] = _interval_tree(variable, is_far=bool(far))
            else:
                trees[name] = variable.tree
        self.model = model
        self.numbers = {name: number for number, name in enumerate(trees)}
        self.forest = lower(list(trees.values()), self.numbers)
        self.with_laws = {self.numbers[name]: each for name, each in model.variables.items() if each.laws}
        self.forest.trees["has_law"][list(self.with_laws)] = True
        self._has_hidden = any(map(model.is_hidden, model.order))
        self._implied: dict[tuple[str, int], dict[int, int]] = {}

    @cached_property
    def masses(self) -> Masses:
        return Masses(self.model.variables)

    @cached_property
    def graph(self) -> Graph:
        return find_edges(self.forest)

    def implied(self, name: str, state: int) -> Mapping[int, int]:
        """The hidden variables whose states follow from an observation, by number."""
        if not self._has_hidden:
            return {}
        if (name, state) not in self._implied:
            found = implied_states(self.model, name, state)
            self._implied[name, state] = {self.numbers[step]: value for step, value in found.items()}
        return self._implied[name, state]


def density_name(name: str) -> str:
    """The name of the variable that selects a continuous variable's density."""
    return f"{name}\0density"


def redrawn(
    forest: Forest, variable: int, logs: Sequence[Sequence[float]]
) -> tuple[Forest, list[list[float]]]:
    """The forest in which a far variable draws its intervals in proportion to these masses, except that none
    has a chance below the precision of floats; and those chances. Weights must make up for the change."""
    entries, rows = forest.entries.copy(), []
    for leaf, row in enumerate(logs, int(forest.trees["first_leaf"][variable])):
        pairs = zip(shares_of(row), row, strict=True)
        chances = [max(share, sys.float_info.epsilon) if log > -math.inf else 0.0 for share, log in pairs]
        if any(chances):
            entries[forest.leaves[leaf] :][: len(row)] = chances
        rows.append(chances)
    return forest._replace(entries=entries), rows


def _interval_tree(variable: Continuous, *, is_far: bool) -> Tree:
    """A far variable's densities share no leaves, since rows that are equal as floats may yet differ."""
    selector, rows = density_name(variable.name), variable.chances()
    if is_far and len(rows) > 1:
        return Tree(np.array(rows), (Split(selector, tuple(range(len(rows)))),))
    return table_tree({selector: len(rows)}, rows)


def _reading_tree(variable: Variable, model: Model) -> Tree:
    splits: list[Split] = []
    starts = []
    for law in variable.laws:
        vertex = 0
        for parent in dict.fromkeys(law.reads):
            splits.append(Split(parent, (vertex,) * model.variables[parent].size))
            vertex = len(splits)
        starts.append(vertex)
    if len(starts) > 1:
        splits.append(Split(density_name(variable.name), tuple(starts)))
    return Tree(np.ones((1, variable.size)), tuple(splits))


def lower(trees: Sequence[Tree], numbers: Mapping[str, int], after: Forest | None = None) -> Forest:
    """The forest of these trees, which come parents first, appended to those of `after`."""
    base = after or _NO_TREES
    state, leaf, split = after.state_count if after else 0, len(base.leaves), len(base.splits)
    first_branch, first_entry = len(base.branches), len(base.entries)
    records, splits = [], []
    branches: list[int] = []
    leaves: list[int] = []
    for tree in trees:
        leaf_count, states = tree.leaves.shape
        records.append((DRAWN, states, state, leaf, leaf_count, split, len(tree.splits), False))
        state, leaf, split = state + states, leaf + leaf_count, split + len(tree.splits)
        leaves.extend(range(first_entry, first_entry + tree.leaves.size, states))
        first_entry += tree.leaves.size
        for parent, targets in tree.splits:
            splits.append((numbers[parent], first_branch + len(branches)))
            branches.extend(targets)
    return Forest(
        _appended(base.trees, records),
        _appended(base.splits, splits),
        _appended(base.branches, branches),
        _appended(base.leaves, leaves),
        np.concatenate([base.entries, *(tree.leaves for tree in trees)], axis=None),
    )


def replaced(forest: Forest, trees: Mapping[int, Tree], numbers: Mapping[str, int]) -> Forest:
    """The forest with other trees for these variables, which keep their roles and gain no states."""
    longer, count = lower(list(trees.values()), numbers, after=forest) if trees else forest, len(forest.trees)
    records = longer.trees[:count].copy()
    for field in "states", "first_leaf", "leaves", "first_split", "splits":
        records[field][list(trees)] = longer.trees[field][count:]
    return longer._replace(trees=records)


def _appended(array: np.ndarray, items: Sequence[object]) -> np.ndarray:
    result = lengthened(array, len(items))
    result[len(array) :] = np.array(items, array.dtype)
    return result


_NO_TREES = Forest(
    np.empty(0, TREE), np.empty(0, SPLIT), np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
)
