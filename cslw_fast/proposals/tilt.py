"""Tilted rules: each rule's distribution is bent toward the evidence below it.

The idea is EPIS-BN's (Yuan and Druzdzel, 2003). A tilted variable keeps its tree, so tilting works where no
table could be built, and CS-LW's saving on residual evidence carries over.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.forest import DRAWN, Forest
from cslw_fast.compiler.problem import Problem
from cslw_fast.proposals.propagation import Beliefs, likelihood
from cslw_fast.proposals.rewrite import corrected, own_rows, with_rows
from cslw_fast.runtime.jit import Flags, Ints, Reals, inline, kernel

# Belief propagation can be very sure and wrong. So a rule keeps the first of these shares of its own
# distribution or, if that fails, the second.
OWN_SHARES = 0.04, 0.3

FLAT = 0.9  # a lambda whose entries are all above this is not worth a correction


class Tilt(NamedTuple):
    """A proposal. The arrays are laid out like `own_rows`."""

    variables: Ints
    rows: Reals
    weights: Reals  # each rule's own probability of a state, over its tilted one


def tilt(problem: Problem, informed: Ints, beliefs: Beliefs, own_share: float) -> Tilt:
    forest = problem.forest
    lambdas, variables = np.empty(forest.state_count), np.empty_like(informed)
    variables = variables[: _find_tilted(forest, problem.possible, informed, beliefs, lambdas, variables)]
    weights = own_rows(forest, variables)
    rows = np.empty_like(weights)
    _tilt(forest, variables, lambdas, own_share, rows, weights)
    return Tilt(variables, rows, weights)


def tilted(problem: Problem, proposal: Tilt) -> Problem:
    return corrected(
        with_rows(problem, proposal.variables, proposal.rows), proposal.variables, proposal.weights
    )


@kernel
def _find_tilted(
    forest: Forest, possible: Flags, informed: Ints, beliefs: Beliefs, lambdas: Reals, variables: Ints
) -> int:
    count = 0
    for variable in informed:
        tree, lowest = forest.trees[variable], 1.0
        likelihood(tree, possible, beliefs, lambdas)
        for state in range(tree.first_state, tree.first_state + tree.states):
            lowest = min(lowest, lambdas[state])
        if tree.role == DRAWN and lowest < FLAT:
            variables[count] = variable
            count += 1
    return count


@kernel
def _tilt(
    forest: Forest, variables: Ints, lambdas: Reals, own_share: float, rows: Reals, weights: Reals
) -> None:
    """`weights` comes holding the rules' own rows."""
    start = 0
    for variable in variables:
        tree = forest.trees[variable]
        for _ in range(tree.leaves):
            row, own = rows[start : start + tree.states], weights[start : start + tree.states]
            _tilt_rule(own, lambdas[tree.first_state :], own_share, row)
            _to_weights(own, row)
            start += tree.states


@inline
def _tilt_rule(own: Reals, lambdas: Reals, own_share: float, row: Reals) -> None:
    bent = possible = 0.0
    for state in range(len(own)):
        bent += own[state] * lambdas[state]
        possible += own[state] * (lambdas[state] > 0)
    for state in range(len(own)):
        if bent == 0:  # the rule is ruled out, or as good as. The evidence will see to its lanes.
            row[state] = own[state]
        else:
            kept = own[state] / possible if lambdas[state] > 0 else 0.0
            row[state] = (1 - own_share) * (own[state] * lambdas[state] / bent) + own_share * kept


@inline
def _to_weights(own: Reals, row: Reals) -> None:
    """A state that is never drawn copies a neighbour's weight, so that more of the correction can merge."""
    weight = 1.0
    for state in range(len(own)):
        if row[state] > 0:
            weight = own[state] = own[state] / row[state]
    for state in range(len(own)):
        if row[state] == 0:
            own[state] = weight
