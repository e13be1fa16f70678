"""Elimination over part of a problem, set up once for layouts of any size."""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Sequence
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from cslw_fast.compiler.graph import NONE
from cslw_fast.compiler.problem import Problem
from cslw_fast.elimination.factorising import MEMORY_BUDGET, StandIn, factorise, too_wide
from cslw_fast.elimination.layout import Layout, lay_out
from cslw_fast.elimination.messages import NO_CONDITIONALS, Checkpoint, Messages, no_checkpoint
from cslw_fast.elimination.ordering import KEPT, MAXIMISED, SUMMED_FIRST, min_fill, sweep
from cslw_fast.elimination.sums import Summation
from cslw_fast.runtime.jit import Ints

MAX_CELLS = 1 << 28  # in all of them, which takes a few seconds. Few layouts this large fit the memory.

# The cost model's cycles.
CYCLES_PER_LOG_CELL = 20  # in one pass in logs
CYCLES_PER_SCALED_CELL = 5  # in one in plain numbers
CYCLES_PER_VARIABLE = 1e4
_CYCLES_PER_SEARCH_STEP = 40

_SEARCH_SHARE = 0.25  # a better order is worth a search that costs this part of the passes
_MAX_SEARCH_STEPS = 1 << 22  # between checkpoints
_SETTLED = 0.05  # a round that lowers the log bound by less is the last


class Elimination:
    """The trees of `variables`, as `factorise` gives them. The variables of `replaced` go first."""

    def __init__(
        self,
        problem: Problem,
        variables: Ints,
        *,
        largest_table: float,
        stand_in: StandIn | None = None,
        replaced: Sequence[int] = (),
        kept: Sequence[int] = (),
        maximised: Sequence[int] = (),
    ) -> None:
        found = factorise(problem, variables, largest_table, stand_in, replaced)
        self.domains, self.factors, self.lost_a_tree = found.domains, found.factors, found.lost_a_tree
        self.faithful = not (found.lost_a_tree or len(replaced))  # do the factors multiply to the trees?
        self._owners = found.owners
        self.first_auxiliary = len(problem.forest.trees)  # the chains' variables are numbered from here
        self.phases = np.zeros(len(self.domains.sizes), np.int64)
        for phase, members in (SUMMED_FIRST, replaced), (MAXIMISED, maximised), (KEPT, kept):
            if len(members):
                self.phases[members] = phase
        self._take_first_order()

    def _take_first_order(self) -> None:
        self.ordering = min_fill(self.factors, self.phases, range(1))
        self._attempts, self._searched, self._has_swept = 1, self.ordering.work, False

    def of_only(self, variables: Ints) -> Elimination:
        """The elimination of some of its variables, which must include their own parents."""
        is_member = np.zeros(self.first_auxiliary, np.bool_)
        is_member[variables] = True
        other, is_kept = copy.copy(self), is_member[self._owners]
        other.factors, other._owners = self.factors.only(is_kept), list(compress(self._owners, is_kept))
        other._take_first_order()
        return other

    @property
    def search_cycles(self) -> float:
        """The cycles that the search for an order has taken so far."""
        return self._searched * _CYCLES_PER_SEARCH_STEP

    def search(
        self,
        cells: float,
        checkpoint: Checkpoint = no_checkpoint,
        cycles_per_cell: float = CYCLES_PER_LOG_CELL,
    ) -> None:
        """Look for a better order, for as long as is worth it before passes over at most this many cells."""
        while True:
            steps = (
                _SEARCH_SHARE * min(cells, self.ordering.cells) * cycles_per_cell / _CYCLES_PER_SEARCH_STEP
            )
            each = self._searched / self._attempts + 1
            count = min(int(min(steps - self._searched, _MAX_SEARCH_STEPS + each) / each), self._attempts)
            if count < 1:
                return
            attempts = range(self._attempts, self._attempts + count)
            found = min_fill(self.factors, self.phases, attempts, self.ordering.cells)
            self._attempts, self._searched = attempts.stop, self._searched + found.work
            if found.cells < self.ordering.cells:
                self.ordering = found
            self._sweep()
            checkpoint()

    def can_fit(self, cells: float) -> bool:
        """Look for an order within this many cells. The further off the order so far is, the less likely the
        search is to succeed, so one that is k times too wide gets 1/k of the usual search."""
        if self.ordering.cells > cells:
            self._sweep()
        before = math.inf
        while cells < self.ordering.cells < before:
            before = self.ordering.cells
            self.search(cells * (cells / before), cycles_per_cell=CYCLES_PER_SCALED_CELL)
        return self.ordering.cells <= cells

    def _sweep(self) -> None:
        if not self._has_swept:
            self._has_swept, to_beat = True, min(self.ordering.cells, MAX_CELLS)
            if (found := sweep(self.factors, self.phases, to_beat)).cells < to_beat:
                self.ordering = found

    def reordered(self) -> Elimination:
        """A copy with the best of as many other orders as this one's search has tried."""
        other, first = copy.copy(self), self._attempts + 2  # the first two attempts are not random
        other.ordering = min_fill(self.factors, self.phases, range(first, first + self._attempts))
        return other

    def exact_layout(self, cells: float = MAX_CELLS, *, passes: int = 1) -> Layout:
        """A layout without splits, or `TooWideError` if that needs more cells or memory than allowed."""
        most = min(cells, MAX_CELLS >> 1)  # a refusal must be quick
        self.search(most, cycles_per_cell=CYCLES_PER_SCALED_CELL)
        if self.ordering.cells > cells:
            raise too_wide(self.ordering.cells)
        layout = lay_out(self.factors, self.ordering.variables, self.phases, np.inf)
        check_memory(layout, passes)
        return layout

    def layout(self, cells: float) -> Layout:
        """Mini-buckets with at most this many cells in all, as far as the factors' own sizes allow."""
        limit = cells if self.ordering.cells <= cells else cells / 8
        while True:
            layout = lay_out(self.factors, self.ordering.variables, self.phases, limit)
            if layout.cells <= cells or limit < 2:
                return layout
            limit /= min(max(layout.cells / cells, 1.4), 16)

    def log_total(self, cells: float = MAX_CELLS) -> float:
        """The log of the product of the trees, summed over all assignments."""
        return Summation(self.exact_layout(cells)).joint(self.factors).log_total

    def log_bound(
        self,
        layout: Layout,
        rounds: int,
        conditionals: NDArray[np.float32] = NO_CONDITIONALS,
        checkpoint: Checkpoint = no_checkpoint,
        deadline: float = math.inf,
    ) -> float:
        """An upper bound on `log_total`, tightened in up to this many rounds, as far as the clock allows."""
        started = time.perf_counter()
        messages = Messages(layout, self.factors.logs(), checkpoint)
        bound, untallied = float(messages.forward(conditionals)[0]), np.full(len(layout.sizes), NONE)
        one_round = 2 * (time.perf_counter() - started)
        for _ in range(rounds if layout.splits and bound > -math.inf else 0):
            if time.perf_counter() + one_round > deadline:
                break
            messages.backward(untallied, np.empty((0, 1)))
            before, bound = bound, float(messages.forward(conditionals)[0])
            if not _SETTLED < before - bound < math.inf:
                break
        return bound


def check_memory(layout: Layout, passes: int) -> None:
    """The second pass keeps a belief beside each message."""
    size = 8 * (passes * layout.size + 2 * layout.largest)
    if layout.splits or size > MEMORY_BUDGET:
        raise too_wide(layout.cells, size)
