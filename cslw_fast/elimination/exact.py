"""Exact answers to a problem. Each raises `TooWideError` if it needs over `cells`, or too much memory."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.graph import NONE
from cslw_fast.compiler.problem import Problem
from cslw_fast.elimination.factorising import MEMORY_BUDGET
from cslw_fast.elimination.factors import Domains, Factor
from cslw_fast.elimination.layout import Layout, lay_out
from cslw_fast.elimination.messages import Messages
from cslw_fast.elimination.ordering import KEPT
from cslw_fast.elimination.solver import MAX_CELLS, Elimination, check_memory
from cslw_fast.elimination.sums import Summation
from cslw_fast.elimination.tables import FAR_BELOW
from cslw_fast.errors import ImpossibleEvidenceError, TooWideError
from cslw_fast.runtime.jit import Flags, Ints, Reals

_MAX_LANES = 256
_FEW_STATES = 8  # joint ones of the targets, which multiply the tables between them
_LOGS_OF_FLAGS = np.array([-np.inf, 0.0])
_CELLS_IN_CACHE = 1 << 18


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
    return Solution(np.array([log_total]), _normalised(problem, elimination.domains, beliefs[:, None]))


def marginals_within(problem: Problem, cells: float) -> Solution:
    """The same, or `TooWideError`. A single target with few states is kept, which spares the second pass."""
    states = problem.forest.trees["states"][problem.targets].tolist()
    if len(states) != 1 or states[0] > _FEW_STATES // 2:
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
    return _over_all_states(problem, elimination, shares[:, None])[..., 0]


class ManyCases:
    """Answers for `lanes` cases at a time, which allow the `observed` variables different states.

    The case is one more variable, which is kept, and is the fastest axis of every table. So each operation
    runs across the cases in vector lanes, and the order and layout are made once. Targets with few
    joint states are kept too, which saves the second pass.
    """

    def __init__(
        self, problem: Problem, observed: Sequence[int], cells: float, maximised: Sequence[int] = ()
    ) -> None:
        is_few = (
            not maximised
            and math.prod(problem.forest.trees["states"][problem.targets].tolist()) <= _FEW_STATES
        )
        elimination = whole(problem, cells, problem.targets.tolist() if is_few else (), maximised)
        elimination.search(cells)
        self._kept = elimination if is_few else None
        self.lanes = lanes = min(max(_CELLS_IN_CACHE // elimination.exact_layout(cells).cells, 8), _MAX_LANES)
        self._problem, self._domains = problem, elimination.domains
        sizes, order = self._domains.sizes, elimination.ordering.variables
        case = len(sizes)
        # A table of the states that each case allows brings in their axis. A second pass needs it everywhere.
        indicated = [*observed, *([] if is_few else np.setdiff1d(order, observed).tolist())]
        indicators = [Factor((v, case), np.ones((sizes[v], lanes))) for v in indicated]
        factors = elimination.factors.including(
            np.append(sizes, lanes), [*indicators, Factor([case], np.ones(lanes))]
        )
        self._layout = lay_out(factors, np.append(order, case), np.append(elimination.phases, KEPT), np.inf)
        check_memory(self._layout, 2)
        self._logs, self._first_indicator = factors.logs(), len(elimination.factors.values)
        self._is_possible = np.concatenate([np.empty(0, bool), *map(problem.possible_states, observed)])

    def __call__(self, allowed: Sequence[Flags | Reals], count: int) -> Solution:
        """`allowed` has an array [state, case] for each observed variable, with `count` cases. It holds
        flags, or likelihoods from 0 to 1."""
        logs = self._given(allowed, count)
        if self._kept:
            found = _one_pass(self._problem, self._kept, self._layout, logs, self.lanes)
        else:
            found = _two_passes(self._problem, self._domains, self._layout, logs, self.lanes)
        return Solution(found.log_totals[:count], found.probabilities[:, :count])

    def modes(self, allowed: Sequence[Flags], count: int) -> tuple[Reals, Ints]:
        """With the targets `maximised`: the log weight of each case's mode, and [target, case] the mode."""
        messages = Messages(self._layout, self._given(allowed, count))
        targets = self._problem.targets
        log_best = messages.forward()[:count]
        positions = np.array([messages.best_states(case)[targets] for case in range(count)])
        return log_best, self._domains.states[self._domains.first[targets] + positions].T

    def _given(self, allowed: Sequence[Flags | Reals], count: int) -> Reals:
        logs = self._logs.copy()
        flags = np.concatenate([np.empty((0, count), bool), *allowed])[self._is_possible]
        indicators = logs[self._first_indicator :][: len(flags) * self.lanes].reshape(-1, self.lanes)
        with np.errstate(divide="ignore"):
            are_flags = flags.dtype == bool
            indicators[:, :count] = _LOGS_OF_FLAGS.take(flags.view(np.uint8)) if are_flags else np.log(flags)
        return logs


def require_possible(log_total: float) -> None:
    if log_total == -np.inf:
        raise ImpossibleEvidenceError("impossible evidence: the observations cannot hold together")


def _one_pass(
    problem: Problem, elimination: Elimination, layout: Layout, logs: Reals, cases: int
) -> Solution:
    """With the targets kept."""
    logs = Messages(layout, logs).forward().reshape(-1, cases)
    top = np.maximum(logs.max(axis=0), FAR_BELOW)
    table = _over_all_states(problem, elimination, np.exp(logs - top))
    axes = range(len(problem.targets))
    sums = [table.sum(axis=(*axes[:axis], *axes[axis + 1 :])) for axis in axes]
    with np.errstate(divide="ignore", invalid="ignore"):
        probabilities = np.concatenate([np.empty((0, cases)), *(own / own.sum(axis=0) for own in sums)])
        return Solution(top + np.log(table.sum(axis=tuple(axes))), probabilities)


def _over_all_states(problem: Problem, elimination: Elimination, weights: Reals) -> Reals:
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


def _two_passes(problem: Problem, domains: Domains, layout: Layout, logs: Reals, cases: int) -> Solution:
    messages, targets = Messages(layout, logs), problem.targets
    log_totals = messages.forward()
    if not len(targets):
        return Solution(log_totals, np.empty((0, cases)))
    first, sizes = np.full(len(domains.sizes), NONE), domains.sizes[targets]
    first[targets] = sizes.cumsum() - sizes
    beliefs = np.zeros((sizes.sum(), cases))
    messages.backward(first, beliefs)
    return Solution(log_totals, _normalised(problem, domains, beliefs))


def _normalised(problem: Problem, domains: Domains, beliefs: Reals) -> Reals:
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
