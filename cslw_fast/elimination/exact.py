"""Exact answers to a problem. Each raises `TooWideError` if it needs over `cells`, or too much memory."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.problem import Problem
from cslw_fast.elimination.factorising import MEMORY_BUDGET
from cslw_fast.elimination.factors import Domains
from cslw_fast.elimination.solver import MAX_CELLS, Elimination
from cslw_fast.elimination.sums import Summation
from cslw_fast.errors import ImpossibleEvidenceError, TooWideError
from cslw_fast.runtime.jit import Reals

# Keeping a single target multiplies the tables by its states at most, and a second pass takes about as long
# as three first ones.
_MAX_KEPT_STATES = 4


class Solution(NamedTuple):
    log_totals: Reals  # [case] the log of the evidence's weight; where it is -inf, the rest means nothing
    probabilities: Reals  # [state of each target in turn, case]


def whole(
    problem: Problem, cells: float, kept: Sequence[int] = (), maximised: Sequence[int] = ()
) -> Elimination:
    """The elimination of all of a problem's trees."""
    if (name := needs_integral(problem)) is not None:
        raise TooWideError(
            f"exact inference cannot integrate over {name}: it covers continuous variables with "
            "constant Gaussian or uniform rules, and linear Gaussian ones with few discrete parents; "
            "use the method 'auto'"
        )
    present, largest = problem.forest.trees["role"].nonzero()[0], min(cells, MEMORY_BUDGET >> 5)
    return Elimination(problem, present, largest_table=largest, kept=kept, maximised=maximised)


def needs_integral(problem: Problem) -> str | None:
    """The name of a variable that has a law, and so no table; or None if tables cover the problem."""
    if problem.hybrid is None:
        return None
    roles = problem.forest.trees["role"]
    return next(each.name.partition("\0")[0] for v, each in problem.hybrid.variables.items() if roles[v])


def marginals(problem: Problem, elimination: Elimination, cells: float = MAX_CELLS) -> Solution:
    """The posteriors of all targets, in two passes."""
    layout = elimination.exact_layout(cells, passes=2 if len(problem.targets) else 1)
    log_total, beliefs = Summation(layout, problem.targets.tolist()).marginals(elimination.factors)
    require_possible(log_total)
    return Solution(np.array([log_total]), normalised(problem, elimination.domains, beliefs[:, None]))


def marginals_within(problem: Problem, cells: float) -> Solution:
    """The same, or `TooWideError`. A single target with few states is kept, which spares the second pass."""
    states = problem.forest.trees["states"][problem.targets].tolist()
    if len(states) != 1 or states[0] > _MAX_KEPT_STATES:
        return marginals(problem, whole(problem, cells), cells)
    elimination = whole(problem, cells, problem.targets.tolist())
    log_total, shares = Summation(elimination.exact_layout(states[0] * cells)).joint(elimination.factors)
    require_possible(log_total)
    probabilities = np.zeros((states[0], 1))
    probabilities[elimination.domains.of(problem.targets[0]), 0] = shares
    return Solution(np.array([log_total]), probabilities)


def joint(problem: Problem, elimination: Elimination) -> Reals:
    """The joint posterior, with an axis for each target. The elimination must keep those."""
    log_total, shares = Summation(elimination.exact_layout()).joint(elimination.factors)
    require_possible(log_total)
    return over_all_states(problem, elimination, shares[:, None])[..., 0]


def require_possible(log_total: float) -> None:
    if log_total == -np.inf:
        raise ImpossibleEvidenceError("impossible evidence: the observations cannot hold together")


def over_all_states(problem: Problem, elimination: Elimination, weights: Reals) -> Reals:
    """The last message, [joint state of the kept targets, case], with an axis for each target in turn.

    It comes with an axis for each target that has several possible states, in the order of elimination.
    """
    targets, cases = problem.targets.tolist(), weights.shape[1]
    table = np.zeros((*problem.forest.trees["states"][targets], cases))
    turns = {variable: turn for turn, variable in enumerate(elimination.ordering.variables.tolist())}
    axes = sorted(range(len(targets)), key=lambda axis: turns.get(targets[axis], 0))
    possible = [elimination.domains.of(targets[axis]) for axis in axes]
    table.transpose([*axes, len(axes)])[np.ix_(*possible)] = weights.reshape([*map(len, possible), cases])
    return table


def normalised(problem: Problem, domains: Domains, beliefs: Reals) -> Reals:
    """From [possible state of each target in turn, case] to all of their states."""
    sizes = domains.sizes[problem.targets]
    firsts = sizes.cumsum() - sizes
    beliefs[firsts[sizes == 1]] = 1.0
    # Dividing by each target's own sum, which is 1 but for rounding, makes a certain state exactly 1.
    with np.errstate(invalid="ignore"):
        beliefs /= np.add.reduceat(beliefs, firsts).repeat(sizes, axis=0)
    probabilities = np.zeros((problem.forest.trees["states"][problem.targets].sum(), beliefs.shape[1]))
    probabilities[problem.possible_target_states()] = beliefs
    return probabilities
