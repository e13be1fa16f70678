"""Drawing rare things more often than the model would, so that every island has some lanes with them.

A fault with a chance of one in a million at each step may be the only explanation of a whole sequence. A
second mode may lie five deviations out in the tail of a Gaussian step. No island would draw either, and all
would agree on a wrong answer. Tables are boosted here, and laws in `kernels.boosts`.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from cslw_fast.compiler.forest import DRAWN
from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.stages import random_variables
from cslw_fast.kernels.boosts import LEAST_CHANCE, TAIL_SPACING
from cslw_fast.proposals.rewrite import corrected, with_rows
from cslw_fast.runtime.jit import Reals

_MOST_SPENT = 0.1  # of the lanes in one stage, on its rare rules; and as much on its tails


def boosted(problem: Problem, stages: Sequence[Collection[int]]) -> tuple[Problem, range]:
    """The problem with the draws of these stages boosted, and the corrections that make up for its rules."""
    forest, first = problem.forest, len(problem.forest.trees)
    has_table = (forest.trees["role"] == DRAWN) & (forest.trees["has_law"] == 0)
    own: dict[int, Reals] = {}
    drawn: dict[int, Reals] = {}
    for steps in stages:
        own |= (rows := {variable: forest.leaf_rows(variable) for variable in steps if has_table[variable]})
        drawn |= _raised(rows)
    if drawn:
        variables = np.array(list(drawn))
        weights = [np.divide(own[v], row, out=np.ones_like(row), where=row > 0) for v, row in drawn.items()]
        problem = with_rows(problem, variables, np.concatenate(list(drawn.values()), axis=None))
        problem = corrected(problem, variables, np.concatenate(weights, axis=None))
    if problem.hybrid:
        by_law = random_variables(problem).intersection(problem.with_laws)
        of_stages = ([variable for variable in steps if variable in by_law] for steps in stages)
        chosen = [each for found in of_stages if len(found) <= _MOST_SPENT * TAIL_SPACING for each in found]
        problem = problem._replace(hybrid=problem.hybrid._replace(boosted=chosen))
    return problem, range(first, first + len(drawn))


def _raised(rows: dict[int, Reals]) -> dict[int, Reals]:
    """The rules of those of a stage's variables that have a chance of under half of the least."""
    rare_states = sum(int(((own > 0) & (own < LEAST_CHANCE)).sum(axis=1).max()) for own in rows.values())
    least, raised = min(LEAST_CHANCE, _MOST_SPENT / max(rare_states, 1)), {}
    for variable, own in rows.items():
        if (is_low := (own > 0) & (own < least / 2)).any():
            chances = np.where(is_low, least, own)
            raised[variable] = chances / chances.sum(axis=1, keepdims=True)
    return raised
