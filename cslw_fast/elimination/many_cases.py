"""One elimination for many cases at once, in logs."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from cslw_fast.compiler.graph import NONE
from cslw_fast.compiler.problem import Problem
from cslw_fast.elimination.exact import Solution, normalised, over_all_states, whole
from cslw_fast.elimination.factors import Domains, Factor
from cslw_fast.elimination.layout import Layout, lay_out
from cslw_fast.elimination.messages import Messages
from cslw_fast.elimination.ordering import KEPT
from cslw_fast.elimination.solver import Elimination, check_memory
from cslw_fast.elimination.tables import FAR_BELOW
from cslw_fast.runtime.jit import Flags, Ints, Reals

_MAX_LANES = 256
_FEW_STATES = 8  # joint ones of the targets, which multiply the tables between them
_LOGS_OF_FLAGS = np.array([-np.inf, 0.0])
_CELLS_IN_CACHE = 1 << 18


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


def _one_pass(
    problem: Problem, elimination: Elimination, layout: Layout, logs: Reals, cases: int
) -> Solution:
    """With the targets kept."""
    logs = Messages(layout, logs).forward().reshape(-1, cases)
    top = np.maximum(logs.max(axis=0), FAR_BELOW)
    table = over_all_states(problem, elimination, np.exp(logs - top))
    axes = range(len(problem.targets))
    sums = [table.sum(axis=(*axes[:axis], *axes[axis + 1 :])) for axis in axes]
    with np.errstate(divide="ignore", invalid="ignore"):
        probabilities = np.concatenate([np.empty((0, cases)), *(own / own.sum(axis=0) for own in sums)])
        return Solution(top + np.log(table.sum(axis=tuple(axes))), probabilities)


def _two_passes(problem: Problem, domains: Domains, layout: Layout, logs: Reals, cases: int) -> Solution:
    messages, targets = Messages(layout, logs), problem.targets
    log_totals = messages.forward()
    if not len(targets):
        return Solution(log_totals, np.empty((0, cases)))
    first, sizes = np.full(len(domains.sizes), NONE), domains.sizes[targets]
    first[targets] = sizes.cumsum() - sizes
    beliefs = np.zeros((sizes.sum(), cases))
    messages.backward(first, beliefs)
    return Solution(log_totals, normalised(problem, domains, beliefs))
