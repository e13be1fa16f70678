"""Trees whose leaves each *pick* one of a variable's heads: its densities or its laws."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cslw_fast.model.tree import Tree, TreeBuilder

Head = TypeVar("Head")

ONLY_ONE = Tree(np.ones((1, 1)))  # the tree of a variable that has one head

_MAX_PATHS = 10_000  # to one head, that `pick_alongside` follows


def choosing(tree: Tree, heads: Sequence[Head]) -> tuple[Tree, tuple[Head, ...]]:
    """A tree like this one whose leaves each pick a head, given the head of each; and the distinct heads."""
    places = {head: place for place, head in enumerate(dict.fromkeys(heads))}
    rows = np.eye(len(places))
    return rebuilt(tree, {}, lambda leaf: rows[places[heads[leaf]]]), tuple(places)


def rebuilt(tree: Tree, states: Mapping[str, int], row_of: Callable[[int], ArrayLike]) -> Tree:
    """The tree with these parents in these states, and new rows in its leaves."""
    builder = TreeBuilder()
    handles = [builder.leaf(row_of(leaf)) for leaf in range(len(tree.leaves))]
    for parent, branches in tree.splits:
        below = [handles[branch] for branch in branches]
        handles.append(below[states[parent]] if parent in states else builder.split(parent, below))
    return builder.finish(handles[-1])


def picks_in(tree: Tree, states: Mapping[str, NDArray[np.int64]], count: int) -> NDArray[np.int64]:
    """The head that a tree picks in each of `count` joint states."""
    vertices = np.full(count, tree.root)
    for vertex, (parent, branches) in reversed(list(enumerate(tree.splits, len(tree.leaves)))):
        vertices = np.where(vertices == vertex, np.array(branches)[states[parent]], vertices)
    return tree.leaves.argmax(axis=1)[vertices]


def pick_alongside(tree: Tree, other: Tree, place: int) -> int | None:
    """The one head that `tree` picks wherever `other` picks this place, if there plainly is one."""
    if not tree.splits:
        return int(tree.leaves[0].argmax())
    contexts = list(islice((allowed for pick, allowed in _paths(other, {}) if pick == place), _MAX_PATHS))
    picks = {pick for allowed in contexts for pick, _ in _paths(tree, allowed)}
    return picks.pop() if len(picks) == 1 and len(contexts) < _MAX_PATHS else None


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
