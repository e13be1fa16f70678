"""Firing rare rules more often than they would, so that every island has some lanes that take them.

A fault with a chance of one in a million at each step may be the only explanation of a whole sequence. No
island would draw it, and all would agree on a wrong answer.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from cslw_fast.compiler.forest import DRAWN
from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.program import LANES
from cslw_fast.proposals.rewrite import corrected, with_rows

LEAST_CHANCE = 16 / LANES  # so that a batch is all but sure to have such a lane
_MOST_SPENT = 0.1  # of the lanes in one stage, on all of its rare rules together


def boosted(problem: Problem, stages: Iterable[Iterable[int]]) -> tuple[Problem, range]:
    """The problem with the rare rules of these stages boosted, and the corrections that make up for that."""
    forest, has_table = (
        problem.forest,
        (problem.forest.trees["role"] == DRAWN) > problem.forest.trees["has_law"],
    )
    variables, rows, weights = [], [], []
    for steps in stages:
        own_rows = {variable: forest.leaf_rows(variable) for variable in sorted(steps) if has_table[variable]}
        is_rare = {variable: (own > 0) & (own < LEAST_CHANCE) for variable, own in own_rows.items()}
        rare_states = sum(int(flags.sum(axis=1).max()) for flags in is_rare.values())
        least = min(LEAST_CHANCE, _MOST_SPENT / max(rare_states, 1))
        for variable, own in own_rows.items():
            if (is_low := is_rare[variable] & (own < least / 2)).any():
                drawn = np.where(is_low, least, own)
                drawn /= drawn.sum(axis=1, keepdims=True)
                variables.append(variable)
                rows.append(drawn.ravel())
                weights.append(np.divide(own, drawn, out=np.ones_like(own), where=own > 0).ravel())
    first = len(forest.trees)
    if variables:
        numbers = np.array(variables)
        problem = corrected(
            with_rows(problem, numbers, np.concatenate(rows)), numbers, np.concatenate(weights)
        )
    return problem, range(first, first + len(variables))
