"""Loopy belief propagation (Pearl, 1988; Murphy, Weiss and Jordan, 1999), run on the trees themselves.

With independent parents, all of a tree's messages come from two passes over its vertices: the *value* of
going on from each, upwards, and the chance to *reach* each, downwards. No table is built.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.forest import DRAWN, Forest, entry, root
from cslw_fast.compiler.graph import Graph
from cslw_fast.compiler.problem import Problem
from cslw_fast.elimination.factors import Factor
from cslw_fast.runtime.jit import Flags, Ints, Reals, Record, inline, long_kernel, routine

MAX_SWEEPS = 12
SETTLED = 0.1  # the change in a log message below which sweeping stops
FLOOR = 1e-12  # of every message, relative to its largest entry: only `possible` may rule a state out


class Beliefs(NamedTuple):
    priors: Reals  # [state] Pearl's pi: the support from above
    log_likelihoods: Reals  # [state] the log of Pearl's lambda: the support from all children
    messages: Reals  # the log of each edge's part in that, for each state of its parent
    first_message: Ints  # [edge]


class _Scratch(NamedTuple):
    incoming: Reals  # [state] what each variable tells the tree in hand
    outgoing: Reals  # [state] and what the tree answers
    value: Reals  # [vertex]
    reach: Reals  # [vertex]


def propagate(problem: Problem, informed: Ints) -> Beliefs:
    """Beliefs about `informed`, which must be in order and include its members' parents."""
    forest, graph = problem.forest, problem.graph
    sizes = forest.trees["states"][graph.edges["parent"]]
    ends = sizes.cumsum()
    states, vertices = forest.state_count, forest.vertex_count
    messages = np.zeros(ends[-1] if len(ends) else 0)
    beliefs = Beliefs(np.zeros(states), np.zeros(states), messages, ends - sizes)
    scratch = _Scratch(np.empty(states), np.empty(states), np.empty(vertices), np.empty(vertices))
    _propagate(forest, graph, problem.possible, informed, beliefs, scratch)
    return beliefs


def posteriors(problem: Problem, informed: Ints) -> Reals:
    """[state] as propagation has them; 0 outside `informed`."""
    beliefs, firsts = propagate(problem, informed), problem.forest.trees["first_state"]
    sizes = np.diff(firsts, append=problem.forest.state_count)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(beliefs.priors * problem.possible) + beliefs.log_likelihoods
        return np.nan_to_num(np.exp(logs - np.logaddexp.reduceat(logs, firsts).repeat(sizes)))


def stand_ins(problem: Problem, beliefs: Beliefs, variable: int) -> list[Factor]:
    """In place of a tree, its messages in belief propagation. None of them has a zero."""
    trees, (first, end, _) = problem.forest.trees, problem.graph.nodes[variable].item()
    supports = {variable: beliefs.priors[trees["first_state"][variable] :][: trees["states"][variable]]}
    for edge in range(first, end):
        parent = int(problem.graph.edges["parent"][edge])
        supports[parent] = np.exp(beliefs.messages[beliefs.first_message[edge] :][: trees["states"][parent]])
    return [
        Factor([member], row[problem.possible_states(member)].clip(1e-100))
        for member, row in supports.items()
    ]


@long_kernel
def _propagate(
    forest: Forest, graph: Graph, possible: Flags, informed: Ints, beliefs: Beliefs, scratch: _Scratch
) -> None:
    for sweep in range(MAX_SWEEPS):
        for variable in informed:
            tree = forest.trees[variable]
            if tree.role == DRAWN:
                _listen_to_parents(forest, graph, possible, variable, beliefs, scratch.incoming)
                _find_reach(forest, tree, scratch)
                _tell_children(forest, tree, beliefs, scratch)
        change, damping = 0.0, 0.0 if sweep < 2 else 0.4  # at first the news only has to get around
        for variable in informed[::-1]:
            tree = forest.trees[variable]
            likelihood(tree, possible, beliefs, scratch.incoming)
            _listen_to_parents(forest, graph, possible, variable, beliefs, scratch.incoming)
            _find_reach(forest, tree, scratch)
            _find_values(forest, tree, scratch)
            change = max(change, _tell_parents(forest, graph, variable, damping, beliefs, scratch))
        if change < SETTLED:
            return


@inline
def likelihood(tree: Record, possible: Flags, beliefs: Beliefs, result: Reals) -> None:
    """Write a variable's lambda to its states in `result`, divided by its largest."""
    for state in range(tree.first_state, tree.first_state + tree.states):
        result[state] = beliefs.log_likelihoods[state]
    _exponentiate(tree, possible, result)


@inline
def _exponentiate(tree: Record, possible: Flags, values: Reals) -> None:
    top = -np.inf
    for state in range(tree.first_state, tree.first_state + tree.states):
        top = max(top, values[state]) if possible[state] else top
    for state in range(tree.first_state, tree.first_state + tree.states):
        values[state] = max(_exp(values[state] - top), 1e-200) if possible[state] else 0.0


@routine
def _listen_to_parents(
    forest: Forest, graph: Graph, possible: Flags, variable: int, beliefs: Beliefs, incoming: Reals
) -> None:
    """Gather each parent's belief without this child's own part in it."""
    for edge in range(graph.nodes[variable].first_in, graph.nodes[variable].end_in):
        parent = forest.trees[graph.edges[edge].parent]
        first, own = parent.first_state, beliefs.messages[beliefs.first_message[edge] :]
        for state in range(parent.states):
            incoming[first + state] = beliefs.log_likelihoods[first + state] - own[state]
        _exponentiate(parent, possible, incoming)
        total = 0.0
        for state in range(parent.states):
            incoming[first + state] *= beliefs.priors[first + state]
            total += incoming[first + state]
        for state in range(first, first + parent.states):
            incoming[state] /= total


@inline
def _exp(log: float) -> float:
    """Half of our messages' entries are their largest, whose log is 0."""
    return np.exp(log) if log else 1.0


@inline
def _find_reach(forest: Forest, tree: Record, scratch: _Scratch) -> None:
    for vertex in range(root(tree)):
        scratch.reach[vertex] = 0.0
    scratch.reach[root(tree)] = 1.0
    for index in range(tree.splits - 1, -1, -1):
        split, reach = forest.splits[tree.first_split + index], scratch.reach[tree.leaves + index]
        parent = forest.trees[split.parent]
        for state in range(parent.states):
            below = forest.branches[split.first_branch + state]
            scratch.reach[below] += reach * scratch.incoming[parent.first_state + state]


@inline
def _find_values(forest: Forest, tree: Record, scratch: _Scratch) -> None:
    for leaf in range(tree.leaves):
        value = 0.0
        for state in range(tree.states):
            value += entry(forest, tree, leaf, state) * scratch.incoming[tree.first_state + state]
        scratch.value[leaf] = value
    for index in range(tree.splits):
        split, value = forest.splits[tree.first_split + index], 0.0
        parent = forest.trees[split.parent]
        for state in range(parent.states):
            below = forest.branches[split.first_branch + state]
            value += scratch.value[below] * scratch.incoming[parent.first_state + state]
        scratch.value[tree.leaves + index] = value


@inline
def _tell_children(forest: Forest, tree: Record, beliefs: Beliefs, scratch: _Scratch) -> None:
    for state in range(tree.first_state, tree.first_state + tree.states):
        beliefs.priors[state] = 1e-100
    for leaf in range(tree.leaves):
        for state in range(tree.states):
            beliefs.priors[tree.first_state + state] += scratch.reach[leaf] * entry(forest, tree, leaf, state)


@inline
def _tell_parents(
    forest: Forest, graph: Graph, variable: int, damping: float, beliefs: Beliefs, scratch: _Scratch
) -> float:
    """Update the messages up the variable's edges, and return the largest change.

    Fixing a parent's state changes the tree's value only at that parent's splits.
    """
    tree, node, outgoing = forest.trees[variable], graph.nodes[variable], scratch.outgoing
    for edge in range(node.first_in, node.end_in):
        parent = forest.trees[graph.edges[edge].parent]
        for state in range(parent.first_state, parent.first_state + parent.states):
            outgoing[state] = scratch.value[root(tree)]
    for index in range(tree.splits):
        split, vertex = forest.splits[tree.first_split + index], tree.leaves + index
        parent = forest.trees[split.parent]
        for state in range(parent.states):
            gain = scratch.value[forest.branches[split.first_branch + state]] - scratch.value[vertex]
            outgoing[parent.first_state + state] += scratch.reach[vertex] * gain

    change = 0.0
    for edge in range(node.first_in, node.end_in):
        parent, top = forest.trees[graph.edges[edge].parent], 1e-300
        for state in range(parent.first_state, parent.first_state + parent.states):
            top = max(top, outgoing[state])
        for state in range(parent.states):
            message = beliefs.first_message[edge] + state
            fresh = np.log(max(outgoing[parent.first_state + state] / top, FLOOR))
            step = (1 - damping) * (fresh - beliefs.messages[message])
            beliefs.messages[message] += step
            beliefs.log_likelihoods[parent.first_state + state] += step
            change = max(change, abs(step))
    return change
