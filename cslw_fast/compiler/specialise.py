"""Trees specialised to the evidence.

Fixing the observed parents, and keeping only the observed state's probability of an observed variable,
makes subtrees equal that were not. Merging them removes edges before the Bayes ball ever sees them.
"""

from __future__ import annotations

import numpy as np

from cslw_fast.compiler.forest import ABSENT, DRAWN, WEIGHED, Forest, entry, root
from cslw_fast.runtime.jit import Flags, Ints, Record, inline, kernel, wrapping_product

FREE = -1  # in `fixed`: neither observed nor set by an intervention
_UNREACHED, _REACHED = -1, 0
_EMPTY = -1
_HASH_MULTIPLIER = 0x2545F4914F6CDD1D


def specialise(forest: Forest, fixed: Ints, observed: Flags, targets: Ints) -> Forest:
    """The forest of the targets, the observed variables and their remaining ancestors; the rest is absent.

    `fixed` holds the state of each variable that is observed or intervened on. The result shares the
    entries and offsets of `forest`: no tree grows, so each fits where its source stood.
    """
    wanted = observed.copy()
    wanted[targets] = True
    result = Forest._make([*map(np.empty_like, forest[:-1]), forest.entries])
    image, slots = np.empty(forest.vertex_count, np.int64), np.empty(4 * forest.vertex_count, np.int64)
    _specialise(forest, fixed, wanted, result, image, slots)
    return result


@kernel
def _specialise(forest: Forest, fixed: Ints, wanted: Flags, result: Forest, image: Ints, slots: Ints) -> None:
    """`image` maps the vertices of a source tree to those of its result; `slots` is a hash table."""
    for variable in range(len(forest.trees) - 1, -1, -1):
        source = forest.trees[variable]
        result.trees[variable] = source
        tree = result.trees[variable]
        tree.role, tree.leaves, tree.splits = ABSENT, 0, 0
        if wanted[variable]:
            _find_reached(forest, source, fixed, image)
            if fixed[variable] == FREE:
                tree.role = DRAWN
                _keep_distributions(forest, source, result, tree, image)
            else:
                tree.role, tree.states = WEIGHED, 1
                _merge_weights(forest, source, fixed[variable], result, tree, image, slots)
            _merge_splits(forest, source, fixed, result, tree, image, slots)
            for split in range(tree.first_split, tree.first_split + tree.splits):
                wanted[result.splits[split].parent] = True


@inline
def _find_reached(forest: Forest, source: Record, fixed: Ints, image: Ints) -> None:
    for vertex in range(root(source)):
        image[vertex] = _UNREACHED
    image[root(source)] = _REACHED
    for index in range(source.splits - 1, -1, -1):
        if image[source.leaves + index] == _REACHED:
            split = forest.splits[source.first_split + index]
            for state in range(forest.trees[split.parent].states):
                if fixed[split.parent] == FREE or fixed[split.parent] == state:
                    image[forest.branches[split.first_branch + state]] = _REACHED


@inline
def _keep_distributions(forest: Forest, source: Record, result: Forest, tree: Record, image: Ints) -> None:
    for leaf in range(source.leaves):
        if image[leaf] == _REACHED:
            result.leaves[tree.first_leaf + tree.leaves] = forest.leaves[source.first_leaf + leaf]
            image[leaf] = tree.leaves
            tree.leaves += 1


@inline
def _merge_weights(
    forest: Forest, source: Record, state: int, result: Forest, tree: Record, image: Ints, slots: Ints
) -> None:
    """Give the tree one leaf for each distinct probability of the observed state."""
    mask = _clear_slots(slots, source.leaves)
    for leaf in range(source.leaves):
        if image[leaf] == _REACHED:
            position = forest.leaves[source.first_leaf + leaf] + state
            weight = forest.entries[position]
            slot = _mix(int(np.float64(weight).view(np.int64))) & mask
            while slots[slot] != _EMPTY and entry(result, tree, slots[slot], 0) != weight:
                slot = (slot + 1) & mask
            if slots[slot] == _EMPTY:
                result.leaves[tree.first_leaf + tree.leaves] = position
                slots[slot] = tree.leaves
                tree.leaves += 1
            image[leaf] = slots[slot]


@inline
def _merge_splits(
    forest: Forest, source: Record, fixed: Ints, result: Forest, tree: Record, image: Ints, slots: Ints
) -> None:
    """Give the tree one split for each distinct split that still decides something."""
    mask = _clear_slots(slots, source.splits)
    for index in range(source.splits):
        vertex = source.leaves + index
        if image[vertex] == _UNREACHED:
            continue
        split = forest.splits[source.first_split + index]
        if fixed[split.parent] != FREE:
            image[vertex] = image[forest.branches[split.first_branch + fixed[split.parent]]]
            continue

        states = forest.trees[split.parent].states
        image[vertex] = image[forest.branches[split.first_branch]]
        digest, decides = split.parent, tree.has_law != 0
        for branch in range(split.first_branch, split.first_branch + states):
            result.branches[branch] = image[forest.branches[branch]]
            digest = _mix(digest) ^ result.branches[branch]
            decides |= result.branches[branch] != image[vertex]
        if decides:
            slot = _mix(digest) & mask
            while slots[slot] != _EMPTY and not _same(result, result.splits[slots[slot]], split, states):
                slot = (slot + 1) & mask
            if slots[slot] == _EMPTY:
                slots[slot] = tree.first_split + tree.splits
                result.splits[slots[slot]] = split
                tree.splits += 1
            image[vertex] = tree.leaves + slots[slot] - tree.first_split


@inline
def _same(forest: Forest, one: Record, other: Record, states: int) -> bool:
    same, state = one.parent == other.parent, 0
    while same and state < states:
        same = forest.branches[one.first_branch + state] == forest.branches[other.first_branch + state]
        state += 1
    return same


@inline
def _clear_slots(slots: Ints, keys: int) -> int:
    """Empty a hash table that these keys fill to half at most, and return the mask of its positions."""
    size = 1
    while size < 2 * keys:
        size *= 2
    for slot in range(size):
        slots[slot] = _EMPTY
    return size - 1


@inline
def _mix(key: int) -> int:
    product = wrapping_product(key ^ (key >> 32), _HASH_MULTIPLIER)
    return product ^ (product >> 32)
