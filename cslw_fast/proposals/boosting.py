"""Drawing rare things more often than the model would, so that every island has some lanes with them.

A fault with a chance of one in a million at each step may be the only explanation of a whole sequence. A
second mode may lie five deviations out in the tail of a Gaussian step. No island would draw either, and all
would agree on a wrong answer. Tables are boosted here, and laws in `kernels.boosts`.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.stages import random_variables
from cslw_fast.proposals.rewrite import corrected, with_rows
from cslw_fast.runtime.jit import Reals


class Boost(NamedTuple):
    spacing: int  # one lane in this many draws from a law's tails, and twice as many take each rare state
    most_spent: float  # the rare draws that a lane may expect in one stage's tables; and as many in its laws

    @property
    def least_chance(self) -> float:
        return 2 / self.spacing


GENTLE = Boost(256, 0.1)  # a batch is all but sure to have each rare state, and loses few lanes by it


def boosted(problem: Problem, stages: Sequence[Collection[int]], boost: Boost) -> tuple[Problem, range]:
    """The problem with the draws of these stages boosted, and the corrections that make up for its rules."""
    forest, first = problem.forest, len(problem.forest.trees)
    has_table = forest.is_drawn_by_table
    own: dict[int, Reals] = {}
    drawn: dict[int, Reals] = {}
    for steps in stages:
        own |= (rows := {variable: forest.leaf_rows(variable) for variable in steps if has_table[variable]})
        drawn |= _raised(rows, boost)
    if drawn:
        variables = np.array(list(drawn))
        weights = [np.divide(own[v], row, out=np.ones_like(row), where=row > 0) for v, row in drawn.items()]
        problem = with_rows(problem, variables, np.concatenate(list(drawn.values()), axis=None))
        problem = corrected(problem, variables, np.concatenate(weights, axis=None))
    if problem.hybrid:
        by_law = random_variables(problem).intersection(problem.with_laws)
        of_stages = ([variable for variable in steps if variable in by_law] for steps in stages)
        spacings = {
            v: spacing for found in of_stages if (spacing := _spacing(len(found), boost)) for v in found
        }
        problem = problem._replace(hybrid=problem.hybrid._replace(boosted=spacings))
    return problem, range(first, first + len(drawn))


def _spacing(laws: int, boost: Boost) -> int:
    """For a stage with this many laws; or 0, if not even the widest can be afforded."""
    spacing = boost.spacing
    while laws > boost.most_spent * spacing:
        spacing *= 2
    return spacing if spacing <= GENTLE.spacing else 0


def _raised(rows: dict[int, Reals], boost: Boost) -> dict[int, Reals]:
    """The rules of those of a stage's variables that have a chance of under half of the least."""
    rare = (((own > 0) & (own < boost.least_chance)).sum(axis=1).max() for own in rows.values())
    least, raised = min(boost.least_chance, boost.most_spent / max(int(sum(rare)), 1)), {}
    for variable, own in rows.items():
        if (is_low := (own > 0) & (own < least / 2)).any():
            chances = np.where(is_low, least, own)
            raised[variable] = chances / chances.sum(axis=1, keepdims=True)
    return raised
