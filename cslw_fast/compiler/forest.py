"""A network as flat arrays of rules and parent tests."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cslw_fast.runtime.jit import Flags, Ints, Reals, Record, Records, inline, record

# What a simulation does with a variable.
ABSENT = 0  # nothing: it is fixed, or cannot affect the answer
DRAWN = 1  # draws it; each leaf is a distribution
WEIGHED = 2  # multiplies the sample's weight; the tree has one state, and each leaf is a weight
GUIDED = 3  # draws it from a `Guide`, not from its tree

TREE = record(
    "role",
    "states",  # the length of each leaf's row
    "first_state",  # where the variable starts in arrays that have an element per state
    "first_leaf",
    "leaves",
    "first_split",
    "splits",
    "has_law",  # if so, its tree only says which parents its laws read; see `compiler.lowering`
)
SPLIT = record(
    "parent",
    "first_branch",  # followed by one branch for each further state of the parent
)


class Forest(NamedTuple):
    """A tree per variable, parents first. Each numbers its vertices from 0, as `model.tree.Tree` does."""

    trees: Records  # [variable] TREE
    splits: Records  # [split] SPLIT
    branches: Ints  # [branch] the vertex that it leads to
    leaves: Ints  # [leaf] where its row starts in `entries`
    entries: Reals  # probabilities and weights

    @property
    def state_count(self) -> int:
        """The length of an array that has an element per state."""
        last = self.trees[-1]
        return int(last["first_state"] + last["states"])

    @property
    def vertex_count(self) -> int:
        """A length that is enough for an array with an element per vertex of any one tree."""
        return len(self.leaves) + len(self.splits)

    @property
    def is_drawn_by_table(self) -> Flags:
        """[variable] whether the rows of its leaves are what it is drawn from."""
        return (self.trees["role"] == DRAWN) & (self.trees["has_law"] == 0)

    def leaf_rows(self, variable: int) -> Reals:
        """[leaf, state] of a variable's tree."""
        tree = self.trees[variable]
        starts = self.leaves[tree["first_leaf"] :][: tree["leaves"]]
        return self.entries[starts[:, None] + np.arange(tree["states"])]


def lengthened(array: np.ndarray, extra: int) -> np.ndarray:
    """A copy of one of a forest's arrays, with room for this many more elements."""
    result = np.empty(len(array) + extra, array.dtype)
    result.view(np.uint8)[: array.nbytes] = array.view(np.uint8)  # NumPy copies records field by field
    return result


@inline
def root(tree: Record) -> int:
    return tree.leaves + tree.splits - 1


@inline
def entry(forest: Forest, tree: Record, leaf: int, state: int) -> float:
    return forest.entries[forest.leaves[tree.first_leaf + leaf] + state]
