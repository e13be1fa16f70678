"""Drawing some variables from another distribution, and making up for it in the weights.

Each such variable gains a weighed child, its *correction*, with a weight for each of the variable's rules
and states. Corrections are evidence like any other, so the kernels need nothing new for them, and the
Bayes ball finds those that are residual.
"""

from __future__ import annotations

import numpy as np

from cslw_fast.compiler.forest import GUIDED, WEIGHED, Forest, entry, lengthened
from cslw_fast.compiler.graph import find_edges
from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.specialise import FREE, specialise
from cslw_fast.runtime.jit import Ints, Reals, Record, Records, inline, kernel, record

_ENDS = record("trees", "splits", "branches", "leaves", "entries")  # the used length of each forest array


def own_rows(forest: Forest, variables: Ints) -> Reals:
    """Every leaf of these variables' trees, end to end: the layout of all rows and weights here."""
    rows = np.empty(int(forest.trees["leaves"][variables] @ forest.trees["states"][variables]))
    _copy_rows(forest, variables, rows)
    return rows


@kernel
def _copy_rows(forest: Forest, variables: Ints, rows: Reals) -> None:
    position = 0
    for variable in variables:
        tree = forest.trees[variable]
        for leaf in range(tree.leaves):
            for state in range(tree.states):
                rows[position] = entry(forest, tree, leaf, state)
                position += 1


def with_rows(problem: Problem, variables: Ints, rows: Reals) -> Problem:
    """The problem with other numbers in these variables' leaves."""
    forest = problem.forest
    result = forest._replace(leaves=forest.leaves.copy(), entries=np.concatenate([forest.entries, rows]))
    _point_at_rows(result, variables, len(forest.entries))
    return problem._replace(forest=result)


@kernel
def _point_at_rows(forest: Forest, variables: Ints, position: int) -> None:
    for variable in variables:
        tree = forest.trees[variable]
        for leaf in range(tree.first_leaf, tree.first_leaf + tree.leaves):
            forest.leaves[leaf] = position
            position += tree.states


def corrected(problem: Problem, variables: Ints, weights: Reals, *, guided: bool = False) -> Problem:
    """The problem with corrections for `variables`, which, if `guided`, lose their own trees."""
    forest = problem.forest
    splits = int(forest.trees["leaves"][variables].sum()) + len(forest.splits)
    larger = Forest(
        lengthened(forest.trees, len(variables)),
        lengthened(forest.splits, splits),
        lengthened(forest.branches, len(weights) + len(forest.branches)),
        lengthened(forest.leaves, len(weights)),
        np.concatenate([forest.entries, weights]),
    )
    _append_corrections(larger, variables, np.array([tuple(map(len, forest))], _ENDS))

    # Specialising merges a correction's equal weights, and drops the tests that they make idle.
    weighed = larger.trees["role"] == WEIGHED
    result = specialise(
        larger, np.where(weighed, 0, FREE), weighed, np.concatenate([problem.targets, variables])
    )
    if guided:
        for field, value in ("role", GUIDED), ("leaves", 0), ("splits", 0):
            result.trees[field][variables] = value
    possible = np.ones(result.state_count, np.bool_)
    possible[: len(problem.possible)] = problem.possible[: len(possible)]
    return problem._replace(forest=result, graph=find_edges(result), possible=possible)


@kernel
def _append_corrections(forest: Forest, variables: Ints, ends: Records) -> None:
    for variable in variables:
        _append_correction(forest, variable, ends[0])


@inline
def _append_correction(forest: Forest, variable: int, end: Record) -> None:
    """Append a copy of the variable's tree, with a test of the variable itself in place of each leaf."""
    source, tree, last = forest.trees[variable], forest.trees[end.trees], forest.trees[end.trees - 1]
    tree.role, tree.states, tree.first_state = WEIGHED, 1, last.first_state + last.states
    tree.first_leaf, tree.leaves = end.leaves, source.leaves * source.states
    tree.first_split, tree.splits = end.splits, source.leaves + source.splits
    tree.has_law = False
    end.trees += 1
    for _ in range(tree.leaves):
        forest.leaves[end.leaves] = end.entries
        end.leaves += 1
        end.entries += 1
    for leaf in range(source.leaves):
        first = _append_split(forest, variable, end)
        for state in range(source.states):
            forest.branches[first + state] = leaf * source.states + state
    for index in range(source.first_split, source.first_split + source.splits):
        split = forest.splits[index]
        first = _append_split(forest, split.parent, end)
        for state in range(forest.trees[split.parent].states):
            forest.branches[first + state] = tree.leaves + forest.branches[split.first_branch + state]


@inline
def _append_split(forest: Forest, parent: int, end: Record) -> int:
    split = forest.splits[end.splits]
    split.parent, split.first_branch = parent, end.branches
    end.splits += 1
    end.branches += forest.trees[parent].states
    return split.first_branch
