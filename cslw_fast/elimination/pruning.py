"""Marginals from several narrow eliminations in place of one wide one.

A target's posterior depends only on its own ancestors and those of the evidence (Shachter, 1986). One
elimination for all targets must also join the parents of each other target, which can make it far wider than
all of theirs together.
"""

from __future__ import annotations

import numpy as np

from cslw_fast.compiler.problem import Problem, informed_by
from cslw_fast.elimination import exact
from cslw_fast.elimination.solver import CYCLES_PER_SCALED_CELL, Elimination
from cslw_fast.runtime.jit import Ints

_CYCLES_PER_CELL = 2 * CYCLES_PER_SCALED_CELL  # in both passes
_SET_UP = 5e5  # cycles, for any elimination


def narrowest(problem: Problem, whole: Elimination, cells: float) -> list[Elimination]:
    """Pruned eliminations that cover the targets, if they take less time than this many cells and half the
    time of `whole`, whose order may yet improve. Otherwise only `whole`."""
    left = _CYCLES_PER_CELL * min(cells, whole.ordering.cells / 2)
    set_up = _SET_UP + len(whole.factors.values)
    if left < 2 * set_up or len(sets := _ancestral_sets(problem, most=int(left / set_up))) < 2:
        return [whole]
    left, found = left - len(sets) * set_up, []
    for variables in sorted(sets, key=len, reverse=True):  # the likeliest to be too wide go first
        found.append(pruned := whole.of_only(variables))
        left -= pruned.search_cycles + _CYCLES_PER_CELL * pruned.ordering.cells
        if left < 0:
            return [whole]
    return found


def marginals(problem: Problem, *eliminations: Elimination) -> exact.Solution:
    """Each target's posterior comes from the first elimination that has it."""
    if len(eliminations) == 1:
        return exact.marginals(problem, eliminations[0])
    targets, states = problem.targets, problem.forest.trees["states"][problem.targets]
    probabilities, is_open = np.empty((states.sum(), 1)), np.ones(len(targets), np.bool_)
    for elimination in eliminations:
        is_own = is_open & (elimination.factors.sizes[targets] > 0)
        found = exact.marginals(problem._replace(targets=targets[is_own]), elimination)
        probabilities[is_own.repeat(states)] = found.probabilities
        is_open &= ~is_own
    return exact.Solution(found.log_totals, probabilities)


def _ancestral_sets(problem: Problem, most: int) -> list[Ints]:
    """The variables that each target needs, unless another needs them too. Empty if there are too many."""
    sets: list[Ints] = []
    evidence, is_covered = problem.weighed, np.zeros(len(problem.forest.trees), np.bool_)
    for target in sorted(problem.targets.tolist(), reverse=True):  # children before their parents
        if not is_covered[target]:
            if len(sets) == most:
                return []
            sets.append(informed_by(problem, np.append(evidence, target)))
            is_covered[sets[-1]] = True
    return sets
