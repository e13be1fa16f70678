"""Trees in the forms that the kernels draw from and weigh with."""

from __future__ import annotations

import numpy as np

from cslw_fast.compiler.aliases import Columns, build_table
from cslw_fast.compiler.forest import Forest, entry, root
from cslw_fast.compiler.graph import NONE, Graph
from cslw_fast.compiler.latin import encode_cuts
from cslw_fast.compiler.program import (
    BY_LOOKUP,
    BY_RULES,
    CELLS,
    CODE_BITS,
    EVERY_LANE,
    FIRST_FREE_PLANE,
    MAX_CODE,
    Lookups,
    Program,
    Rules,
)
from cslw_fast.runtime.jit import Ints, Reals, Record, Records, inline, kernel


def encode(forest: Forest, graph: Graph, program: Program, live: Ints, seed: int) -> None:
    """Fill in the program's rules, weights and look-ups. `live` is the plane of each edge's live lanes."""
    order, steps, rules, lookups = program.order, program.steps, program.rules, program.lookups
    _encode_arcs(forest, graph, order, steps, live, rules, np.empty(forest.vertex_count + 1, np.int64))
    _number_weights(forest, program.weighed, steps, rules.heads, program.weights)
    if program.latin:
        encode_cuts(forest, order, steps, rules, seed)
    else:
        _encode_outcomes(forest, order, steps, rules)
    if len(lookups.cells):
        states, widest = np.empty(len(forest.trees), np.int64), int(steps["columns"].max())
        scratch = Columns(np.empty(widest), np.empty(widest, np.int64), np.empty(widest, np.int64))
        _encode_lookups(forest, graph, order, steps, rules.heads, lookups, states, scratch)


@kernel
def _encode_arcs(
    forest: Forest, graph: Graph, order: Ints, steps: Records, live: Ints, rules: Rules, places: Ints
) -> None:
    """Sort each tree's branches by the vertex that they lead to."""
    count = 0
    for variable in order:
        step = steps[variable]
        if step.method != BY_RULES:
            continue
        for vertex in range(step.leaves + step.splits):
            places[vertex] = 0
        for index in range(step.first_split, step.first_split + step.splits):
            split, plane = forest.splits[index], live[graph.edge_of[index]]
            rules.tests[index].live = NONE if plane == EVERY_LANE else plane
            for state in range(steps[split.parent].states):
                places[forest.branches[split.first_branch + state]] += 1
        for leaf in range(step.leaves):
            count = _reserve_arcs(rules.heads[step.first_leaf + leaf], places, leaf, count)
        for index in range(step.splits):
            count = _reserve_arcs(rules.tests[step.first_split + index], places, step.leaves + index, count)
        for index in range(step.splits - 1, -1, -1):
            split, test = forest.splits[step.first_split + index], rules.tests[step.first_split + index]
            _place_test(test, FIRST_FREE_PLANE + index, rules.arcs)
            for state in range(steps[split.parent].states):
                vertex = forest.branches[split.first_branch + state]
                arc = rules.arcs[places[vertex]]
                arc.source, arc.test = test.plane, steps[split.parent].first_plane + state
                places[vertex] += 1


@inline
def _place_test(test: Record, own_plane: int, arcs: Records) -> None:
    """The root has every lane, and a split that one branch of the root leads to has those of that state."""
    test.plane = EVERY_LANE if test.end_arc == test.first_arc else own_plane
    if test.end_arc == test.first_arc + 1 and arcs[test.first_arc].source == EVERY_LANE:
        test.plane, test.end_arc = arcs[test.first_arc].test, test.first_arc


@inline
def _reserve_arcs(owner: Record, places: Ints, vertex: int, first: int) -> int:
    """Turn the vertex's count of arcs into the place of its first."""
    owner.first_arc, owner.end_arc = first, first + places[vertex]
    places[vertex] = first
    return owner.end_arc


@inline
def nth_number(count: int) -> int:
    """The number of a step's `count`th weight below 1.

    Numbers are looked up `CODE_BITS` at a time, and each such range keeps its own 0 for the other lanes.
    """
    return ((count - 1) // MAX_CODE << CODE_BITS) + (count - 1) % MAX_CODE + 1


@kernel
def _number_weights(forest: Forest, weighed: Ints, steps: Records, heads: Records, weights: Reals) -> None:
    for variable in weighed:
        step, count = steps[variable], 0
        for leaf in range(step.first_leaf, step.first_leaf + step.leaves):
            weight = forest.entries[forest.leaves[leaf]]
            count += weight < step.largest
            heads[leaf].number = nth_number(count) if weight < step.largest else 0
            weights[step.first_weight + heads[leaf].number] = weight / step.largest


@kernel
def _encode_outcomes(forest: Forest, order: Ints, steps: Records, rules: Rules) -> None:
    count = 0
    for variable in order:
        tree, step = forest.trees[variable], steps[variable]
        if step.method == BY_RULES and not step.weighed:
            step.whole_cells = _whole_cells(forest, tree)
            for leaf in range(tree.leaves):
                head = rules.heads[tree.first_leaf + leaf]
                head.first_outcome = count
                count = _list_outcomes(forest, tree, leaf, step.whole_cells, rules.outcomes, count)
                head.outcomes = count - head.first_outcome
                step.random |= head.outcomes > 1


@inline
def _whole_cells(forest: Forest, tree: Record) -> int:
    fewest = CELLS
    for leaf in range(tree.leaves):
        cells = 0
        for state in range(tree.states):
            cells += int(entry(forest, tree, leaf, state) * CELLS)
        fewest = min(fewest, cells)
    return fewest


@inline
def _list_outcomes(forest: Forest, tree: Record, leaf: int, most: int, outcomes: Records, count: int) -> int:
    first, cells, remainder = count, 0, 0.0
    for state in range(tree.states):
        share = entry(forest, tree, leaf, state) * CELLS
        if share > 0:
            whole = min(int(share), most - cells)
            cells, remainder = cells + whole, remainder + (share - whole)
            outcome = outcomes[count]
            outcome.state, outcome.cells, outcome.remainder = state, cells, remainder
            count += 1
    for index in range(first, count):
        outcomes[index].remainder = outcomes[index].remainder / remainder if remainder > 0 else 1.0
    return count


@kernel
def _encode_lookups(
    forest: Forest,
    graph: Graph,
    order: Ints,
    steps: Records,
    heads: Records,
    lookups: Lookups,
    states: Ints,
    scratch: Columns,
) -> None:
    used = 0  # of the aliases
    for variable in order:
        tree, step = forest.trees[variable], steps[variable]
        if step.method == BY_LOOKUP:
            cells = 1
            for index in range(step.axes):
                axis = lookups.axes[step.first_axis + index]
                axis.variable, axis.stride = graph.edges[graph.nodes[variable].first_in + index].parent, cells
                cells *= steps[axis.variable].states
                states[axis.variable] = 0
            for cell in range(step.first_cell, step.first_cell + cells):
                leaf = leaf_at(forest, tree, states)
                lookups.cells[cell] = (
                    heads[tree.first_leaf + leaf].number if step.weighed else used + leaf * step.columns
                )
                _next_assignment(steps, step, lookups.axes, states)
            for leaf in range(0 if step.weighed else tree.leaves):
                build_table(forest, tree, leaf, step, scratch, lookups.aliases[used:])
                used += step.columns


@inline
def leaf_at(forest: Forest, tree: Record, states: Ints) -> int:
    """The leaf that an assignment of the parents selects."""
    vertex = root(tree)
    while vertex >= tree.leaves:
        split = forest.splits[tree.first_split + vertex - tree.leaves]
        vertex = forest.branches[split.first_branch + states[split.parent]]
    return vertex


@inline
def _next_assignment(steps: Records, step: Record, axes: Records, states: Ints) -> None:
    for index in range(step.first_axis, step.first_axis + step.axes):
        parent = axes[index].variable
        states[parent] += 1
        if states[parent] < steps[parent].states:
            return
        states[parent] = 0
