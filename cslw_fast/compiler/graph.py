"""The edges that a forest's splits imply."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.forest import ABSENT, Forest, root
from cslw_fast.runtime.jit import Ints, Record, Records, inline, kernel, record

NONE = -1

EDGE = record(
    "parent",
    "child",
    "next_out",  # the parent's next outgoing edge, or NONE
    "bit",  # stands for the edge in sets of the child's edges; 0 from its 64th edge on
    always=np.bool_,  # is the parent known to be tested on every path through the child's tree?
)
NODE = record("first_in", "end_in", "first_out")


class Graph(NamedTuple):
    nodes: Records  # [variable] NODE: its incoming edges are a range, its outgoing ones a linked list
    edges: Records  # [edge] EDGE
    edge_of: Ints  # [split] the edge that it tests


def find_edges(forest: Forest) -> Graph:
    splits = len(forest.splits)
    graph = Graph(np.empty(len(forest.trees), NODE), np.empty(splits, EDGE), np.empty(splits, np.int64))
    count = _find_edges(forest, graph, np.empty(forest.vertex_count, np.int64))
    return Graph(graph.nodes, graph.edges[:count], graph.edge_of)


@kernel
def _find_edges(forest: Forest, graph: Graph, tested: Ints) -> int:
    for node in graph.nodes:
        node.first_out = NONE
    count = 0
    for child in range(len(forest.trees)):
        tree, node = forest.trees[child], graph.nodes[child]
        node.first_in = node.end_in = count
        if tree.role == ABSENT or not tree.splits:  # a guided variable has not even a root
            continue
        for split in range(tree.first_split, tree.first_split + tree.splits):
            parent = forest.splits[split].parent
            if graph.nodes[parent].first_out < node.first_in:
                edge = graph.edges[count]
                edge.parent, edge.child, edge.next_out = parent, child, graph.nodes[parent].first_out
                edge.bit = 1 << (count - node.first_in) if count - node.first_in < 63 else 0
                graph.nodes[parent].first_out = count
                count += 1
            graph.edge_of[split] = graph.nodes[parent].first_out
        node.end_in = count
        always = _tested_on_every_path(forest, graph, tree, tested)
        for index in range(node.first_in, node.end_in):
            graph.edges[index].always = (always & graph.edges[index].bit) != 0
    return count


@inline
def _tested_on_every_path(forest: Forest, graph: Graph, tree: Record, tested: Ints) -> int:
    for leaf in range(tree.leaves):
        tested[leaf] = 0
    for index in range(tree.splits):
        split = forest.splits[tree.first_split + index]
        below = -1
        for state in range(forest.trees[split.parent].states):
            below &= tested[forest.branches[split.first_branch + state]]
        tested[tree.leaves + index] = below | graph.edges[graph.edge_of[tree.first_split + index]].bit
    return tested[root(tree)]
