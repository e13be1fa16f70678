"""A tree with too many parents for a table, as small tables that share auxiliary variables.

A gate over 500 causes has a tree of 500 splits, but no table could hold it. So walk down the tree one parent
at a time, and let an *auxiliary* variable say at which split the walk stands after each stage. A stage's
table ties the auxiliary before it to the one after it, and takes the probability of any leaf that it reaches.
Summing the auxiliaries out gives back the tree exactly.

A switch between many lines has a chain that is wide at every stage. It is smaller as a *star*: one auxiliary
says which path is taken, and a table for each parent says which of its states that path allows.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.forest import DRAWN, Forest
from cslw_fast.elimination.factors import Domains, Factor
from cslw_fast.model.variables import MAX_STATES
from cslw_fast.runtime.jit import Flags, Reals

_DONE = -1  # in place of a split: the walk has reached a leaf


Splits = dict[int, tuple[int, list[int]]]  # each one's parent and branches, the root last


class Pieces(NamedTuple):
    factors: list[Factor]
    sizes: list[int]  # of its auxiliary variables


def chain(
    forest: Forest, variable: int, domains: Domains, first_auxiliary: int, limit: float
) -> Pieces | None:
    """The chain of a variable's tree, or None if it tests nothing or would need more than `limit` cells."""
    splits, leaf_rows = _read(forest, variable, domains)
    if not splits:
        return None
    leaves, states = leaf_rows.shape
    depths = _depths(splits)
    found, before = Pieces([], []), [max(splits)]
    while before != [_DONE]:
        parent = splits[min(before, key=depths.__getitem__)][0]
        moves = [
            splits[at][1] if at != _DONE and splits[at][0] == parent else [at] * domains.sizes[parent]
            for at in before
        ]
        after = sorted({at if at >= leaves else _DONE for row in moves for at in row})
        shape = len(before), len(moves[0]), len(after), states
        if (limit := limit - np.prod(shape)) < 0:
            return None
        table = np.zeros(shape)
        for source, row in enumerate(moves):
            for position, at in enumerate(row):
                target = after.index(at if at >= leaves else _DONE)
                table[source, position, target] = leaf_rows[at] if 0 <= at < leaves else 1.0
        auxiliary = first_auxiliary + len(found.sizes)
        found.factors.append(Factor((auxiliary - 1, parent, auxiliary, variable), table))
        found.sizes.append(len(after))
        before = after
    return found


def star(forest: Forest, variable: int, domains: Domains, auxiliary: int, limit: float) -> Pieces | None:
    """Like `chain`."""
    splits, leaf_rows = _read(forest, variable, domains)
    if not splits:
        return None
    parents = dict.fromkeys(parent for parent, _ in splits.values())
    most = min(limit / (domains.sizes[list(parents)].sum() + leaf_rows.shape[1]), MAX_STATES)
    paths = list(islice(_paths(splits), int(most) + 1))
    if len(paths) > most:
        return None
    tables = {parent: np.ones((len(paths), domains.sizes[parent])) for parent in parents}
    for number, (_, tests) in enumerate(paths):
        for parent, allowed in tests:
            tables[parent][number, ~allowed] = 0.0
    tables[variable] = leaf_rows[[leaf for leaf, _ in paths]]
    return Pieces([Factor((auxiliary, member), table) for member, table in tables.items()], [len(paths)])


def _read(forest: Forest, variable: int, domains: Domains) -> tuple[Splits, Reals]:
    """A tree's splits and the rows of its leaves, over the possible states."""
    tree = forest.trees[variable]
    leaves, first_split = int(tree["leaves"]), int(tree["first_split"])
    splits = {
        vertex: (parent, forest.branches[first_branch + domains.of(parent)].tolist())
        for vertex, (parent, first_branch) in enumerate(
            forest.splits[first_split : first_split + tree["splits"]].tolist(), start=leaves
        )
    }
    states = domains.of(variable) if tree["role"] == DRAWN else np.zeros(1, np.int64)
    return splits, forest.leaf_rows(variable)[:, states]


def _paths(splits: Splits) -> Iterator[tuple[int, list[tuple[int, Flags]]]]:
    """Each path's leaf, and the states that it allows to each parent on the way."""
    pending: list[tuple[int, list[tuple[int, Flags]]]] = [(max(splits), [])]
    while pending:
        vertex, tests = pending.pop()
        if vertex in splits:
            parent, branches = splits[vertex]
            pending += [(below, [*tests, (parent, np.equal(branches, below))]) for below in set(branches)]
        else:
            yield vertex, tests


def _depths(splits: Splits) -> dict[int, float]:
    """The longest way down to each split. Taking the shallowest first keeps a gate's levels together."""
    depths: dict[int, float] = dict.fromkeys(splits, 0)
    for vertex in reversed(splits):
        for below in splits[vertex][1]:
            if below in splits:
                depths[below] = max(depths[below], depths[vertex] + 1)
    return depths | {_DONE: np.inf}
