"""The cost model: processor cycles per batch, roughly, on a core with 512-bit vectors.

It chooses between masks and look-ups, sizes chunks, and weighs one proposal against another. Counting
operations rather than reading a clock makes all three choices the same on every machine.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.forest import DRAWN, GUIDED, WEIGHED, Forest, entry, root
from cslw_fast.compiler.graph import Graph
from cslw_fast.compiler.program import BY_GUIDE, BY_LOOKUP, BY_RULES, CELLS, LANES, MAX_CODE, STEP
from cslw_fast.runtime.jit import Ints, Reals, Record, Records, inline, kernel

CYCLES_PER_SECOND = 3e9

BRANCH = 8  # following one branch of a split
LINK = 20  # one move of the ball, in all its sweeps
NOISE = 190  # independent lanes: the random planes of one draw
THRESHOLD = 45  # comparing those with one cumulative probability
LATIN_NOISE, LATIN_THRESHOLD = 30, 15  # the same for Latin lanes
WEIGHT_BIT = 130  # one bit's share of looking up every lane's weights
MOMENTS = 700  # summing the weights and their squares
PASS = 250  # summing the weights of one state
AXIS = 150  # adding one parent to each lane's index
CONVERSION = 300  # a value from planes to codes, or back
GATHER = 1200  # fetching one number per lane
ALIAS_DRAW = 3000
ROW = 700  # one pass over a row of reals
REAL_DRAW = 12_000  # a draw or a density in every lane, or a histogram's tally
STAGE = 8000  # bringing the weights up to date after a stage, with its share of the resampling
GUIDE_ENTRY = 2500  # one state of one of a bucket's tables, with its share of the draw

# For tempering, once and not for each batch:
CIRCUIT = 4e5  # writing a variable into the circuit, in Python
INSTRUCTION = 5e4  # making and listing one of its instructions
LEAD_SWEEP = 1e6  # tuning the moves and ranking the lanes
LISTING = 30  # finding out whether one move runs it

# A look-up table may be no larger than this, nor this many times the tree that it stands for.
MAX_LOOKUP_CELLS = 1 << 20
MAX_CELLS_PER_BRANCH = 64


class _Traffic(NamedTuple):
    """Where lanes go, on the pretence that parents are independent."""

    states: Reals  # [state] its share of the lanes
    vertices: Reals  # [vertex] likewise, in the tree in hand


def choose_methods(forest: Forest, graph: Graph, order: Ints, latin: bool) -> tuple[Records, float]:
    """Steps that have their cheapest method and its cost filled in, and the cost of a batch."""
    steps = np.zeros(len(forest.trees), STEP)
    traffic = _Traffic(np.zeros(forest.state_count), np.empty(forest.vertex_count))
    return steps, _choose_methods(forest, graph, order, latin, traffic, steps)


@kernel
def _choose_methods(
    forest: Forest, graph: Graph, order: Ints, latin: bool, traffic: _Traffic, steps: Records
) -> float:
    total = 0.0
    for variable in order:
        tree, step = forest.trees[variable], steps[variable]
        if tree.role == GUIDED:
            step.method = BY_GUIDE
            for state in range(tree.states):
                traffic.states[tree.first_state + state] = 1 / tree.states
            continue
        by_rules = _cost_of_splits(forest, tree, traffic) + _cost_of_leaves(forest, tree, latin, traffic)
        by_lookup = _cost_of_lookup(forest, graph, variable)
        step.method = BY_RULES if by_rules <= by_lookup else BY_LOOKUP
        step.cost = min(by_rules, by_lookup)
        total += step.cost + (WEIGHT_BIT * np.log2(tree.leaves) if tree.role == WEIGHED else 0.0)
    return total


@inline
def _cost_of_splits(forest: Forest, tree: Record, traffic: _Traffic) -> float:
    for vertex in range(root(tree)):
        traffic.vertices[vertex] = 0.0
    traffic.vertices[root(tree)] = 1.0
    cost = float(root(tree))
    for index in range(tree.splits - 1, -1, -1):
        split, share = forest.splits[tree.first_split + index], traffic.vertices[tree.leaves + index]
        parent = forest.trees[split.parent]
        cost += parent.states * BRANCH
        for state in range(parent.states):
            below = forest.branches[split.first_branch + state]
            traffic.vertices[below] += share * traffic.states[parent.first_state + state]
    return cost


@inline
def _cost_of_leaves(forest: Forest, tree: Record, latin: bool, traffic: _Traffic) -> float:
    noise, threshold = (LATIN_NOISE, LATIN_THRESHOLD) if latin else (NOISE, THRESHOLD)
    cost = float(noise if tree.role == DRAWN else 0)
    for leaf in range(tree.leaves):
        share, outcomes = traffic.vertices[leaf], 0
        for state in range(tree.states):
            traffic.states[tree.first_state + state] += share * entry(forest, tree, leaf, state)
            outcomes += entry(forest, tree, leaf, state) > 0
        thresholds = max(outcomes - 1, 0)
        cost += _chance_of_a_lane(share) * (BRANCH + threshold * thresholds)
        if not latin:  # each threshold leaves half a cell over, and the lanes there search all the outcomes
            cost += share * LANES * min(thresholds / 2 / CELLS, 1.0) * outcomes
    _normalise(traffic.states[tree.first_state : tree.first_state + tree.states])
    return cost


@inline
def _normalise(shares: Reals) -> None:
    """A child multiplies its parents' totals, so a rounding error would grow with the number of paths."""
    total = 0.0
    for share in shares:
        total += share
    for state in range(len(shares)):
        shares[state] = shares[state] / total if total > 0 else 0.0


@inline
def _cost_of_lookup(forest: Forest, graph: Graph, variable: int) -> float:
    tree, node = forest.trees[variable], graph.nodes[variable]
    if tree.role == WEIGHED and tree.leaves > MAX_CODE:
        return np.inf
    cost = float(2 * CONVERSION + (GATHER if tree.role == WEIGHED else ALIAS_DRAW + BRANCH * tree.states))
    cells, branches = 1.0, 1
    for edge in range(node.first_in, node.end_in):
        cells *= forest.trees[graph.edges[edge].parent].states
        cost += AXIS
    for split in range(tree.first_split, tree.first_split + tree.splits):
        branches += forest.trees[forest.splits[split].parent].states
    return cost if cells <= MAX_LOOKUP_CELLS and cells <= MAX_CELLS_PER_BRANCH * branches else np.inf


@inline
def _chance_of_a_lane(share: float) -> float:
    return LANES * share / (1 + LANES * share)
