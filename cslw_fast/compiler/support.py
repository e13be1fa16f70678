"""The states that the evidence rules out through zeros in the trees.

This is generalised arc consistency, run on the trees themselves. A path is *viable* if every test on it
and some non-zero state of its leaf are still possible. A state that no viable path of some tree allows is
impossible, and that is news to the neighbouring trees. It never rules out a possible state, but deciding
that evidence is impossible is NP-hard, so it does not find every contradiction.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.forest import ABSENT, Forest, entry, root
from cslw_fast.compiler.graph import NONE, Graph
from cslw_fast.runtime.jit import Flags, Ints, Record, Records, inline, kernel, record

_VERTEX = record(
    "tested",  # the edges tested on every viable path below
    viable=np.bool_,  # does a viable path go on from here?
    reached=np.bool_,  # and does one come here from the root?
)


class _Search(NamedTuple):
    possible: Flags  # [state]
    allowed: Flags  # [state] by a viable path of the tree in hand
    vertices: Records  # [vertex] _VERTEX, of the tree in hand
    waiting: Flags  # [variable] is its tree in the queue?
    queue: Ints  # a ring with room for every variable


def possible_states(forest: Forest, graph: Graph) -> Flags | None:
    """A flag for each state that is not ruled out, or None if the evidence is contradictory."""
    variables, states = len(forest.trees), forest.state_count
    search = _Search(
        np.empty(states, np.bool_),
        np.zeros(states, np.bool_),
        np.empty(forest.vertex_count, _VERTEX),
        np.zeros(variables, np.bool_),
        np.empty(variables, np.int64),
    )
    search.possible.fill(True)
    return search.possible if _propagate(forest, graph, search) else None


@kernel
def _propagate(forest: Forest, graph: Graph, search: _Search) -> bool:
    head = tail = 0
    for variable in range(len(forest.trees)):
        tail = _enqueue(forest, search, variable, tail)
    while head < tail:
        variable = search.queue[head % len(search.queue)]
        tree, node = forest.trees[variable], graph.nodes[variable]
        _find_viable(forest, graph, search, tree)
        top = search.vertices[root(tree)]
        if not top.viable:
            return False
        _find_allowed(forest, search, tree)
        tail = _narrow(forest, graph, search, variable, True, tail)
        for index in range(node.first_in, node.end_in):
            edge = graph.edges[index]
            tail = _narrow(forest, graph, search, edge.parent, (top.tested & edge.bit) != 0, tail)
        search.waiting[variable] = False
        head += 1
    return True


@inline
def _enqueue(forest: Forest, search: _Search, variable: int, tail: int) -> int:
    if search.waiting[variable] or forest.trees[variable].role == ABSENT:
        return tail
    search.waiting[variable] = True
    search.queue[tail % len(search.queue)] = variable
    return tail + 1


@inline
def _find_viable(forest: Forest, graph: Graph, search: _Search, tree: Record) -> None:
    for leaf in range(tree.leaves):
        vertex = search.vertices[leaf]
        vertex.tested, vertex.viable, vertex.reached = 0, False, False
        for state in range(tree.states):
            if search.possible[tree.first_state + state] and entry(forest, tree, leaf, state) > 0:
                vertex.viable = True
                break
    for index in range(tree.splits):
        split, vertex = forest.splits[tree.first_split + index], search.vertices[tree.leaves + index]
        parent = forest.trees[split.parent]
        vertex.tested, vertex.viable, vertex.reached = -1, False, False
        for state in range(parent.states):
            below = search.vertices[forest.branches[split.first_branch + state]]
            if below.viable and search.possible[parent.first_state + state]:
                vertex.viable = True
                vertex.tested &= below.tested
        vertex.tested |= graph.edges[graph.edge_of[tree.first_split + index]].bit


@inline
def _find_allowed(forest: Forest, search: _Search, tree: Record) -> None:
    search.vertices[root(tree)].reached = True
    for index in range(tree.splits - 1, -1, -1):
        if search.vertices[tree.leaves + index].reached:
            split = forest.splits[tree.first_split + index]
            parent = forest.trees[split.parent]
            for state in range(parent.states):
                below = search.vertices[forest.branches[split.first_branch + state]]
                if below.viable and search.possible[parent.first_state + state]:
                    below.reached = search.allowed[parent.first_state + state] = True
    for leaf in range(tree.leaves):
        if search.vertices[leaf].reached:
            for state in range(tree.states):
                search.allowed[tree.first_state + state] |= entry(forest, tree, leaf, state) > 0


@inline
def _narrow(forest: Forest, graph: Graph, search: _Search, variable: int, binding: bool, tail: int) -> int:
    """Use up the variable's `allowed` flags. They bind unless a viable path avoids testing it."""
    tree, changed = forest.trees[variable], False
    for state in range(tree.first_state, tree.first_state + tree.states):
        if binding and search.possible[state] and not search.allowed[state]:
            search.possible[state], changed = False, True
        search.allowed[state] = False
    if changed:
        tail = _enqueue(forest, search, variable, tail)
        edge = graph.nodes[variable].first_out
        while edge != NONE:
            tail = _enqueue(forest, search, graph.edges[edge].child, tail)
            edge = graph.edges[edge].next_out
    return tail
