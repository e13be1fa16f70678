"""A proposal from weighted mini-buckets (Liu, Fisher and Ihler, 2015).

The evidence's ancestors are eliminated one by one, and then drawn in the opposite order, each given those
drawn before it. Where a bucket is whole, that draw is from the exact posterior. Where it is split, it is
from the weighted geometric mean of its mini-buckets' conditionals. That mean sums to at most 1, and a
sample's weight is the mini-buckets' bound on the total times all of those sums. So no weight exceeds the
bound, and a lane's weight so far is known after each step, which lets poor lanes be resampled away.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence

import numpy as np

from cslw_fast.compiler import costs
from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.program import LANES
from cslw_fast.elimination.messages import LEAST_ENTRY
from cslw_fast.elimination.solver import CYCLES_PER_LOG_CELL, CYCLES_PER_VARIABLE, Elimination
from cslw_fast.proposals.guides import (
    MAX_GUIDE_CELLS,
    PASSES,
    Tables,
    corrected_guide,
    sequential_guide,
    tabulated,
)
from cslw_fast.proposals.island_size import Resampled
from cslw_fast.proposals.proposal import Proposal
from cslw_fast.proposals.rare_part import can_be_refuted, common_part
from cslw_fast.proposals.rules import EASY
from cslw_fast.proposals.setting import SMALL_GUIDE_CELLS, Setting
from cslw_fast.proposals.tilt import OWN_SHARE, tilted
from cslw_fast.runtime.jit import Ints
from cslw_fast.sampling.budget import CannotBuild
from cslw_fast.sampling.island_plan import IslandPlan
from cslw_fast.sampling.plan import BasePlan

LARGER_SIZES = MAX_GUIDE_CELLS >> 4, MAX_GUIDE_CELLS
_CYCLES_PER_CELL = 1.25 * PASSES * CYCLES_PER_LOG_CELL  # with the search for an order
_SHORT_OF_TIME = 3 * _CYCLES_PER_CELL * LARGER_SIZES[0]  # for set-up: the next size, its rival and pilots


class Buckets(Proposal):
    """Tables of this many cells in all. Without an `elimination`, it searches for the best order."""

    def __init__(
        self, setting: Setting, cells: float = SMALL_GUIDE_CELLS, elimination: Elimination | None = None
    ) -> None:
        super().__init__(setting)
        self._cells, self._elimination = cells, elimination

    @property
    def is_expensive(self) -> bool:
        return self._cells > SMALL_GUIDE_CELLS

    def build(self) -> None:
        self.tables = tables = self._tabulated()
        self.log_bound, self.has_equal_weights = tables.log_bound, tables.are_exact
        self.seeks_modes = not tables.elimination.lost_a_tree
        self.plan = self._plan()
        self.name = self._name()

    def best_efficiency(self) -> float:
        return self.setting.budget.efficiency(self._least_cost(), 1.0, self._setup())

    def least_cycles(self) -> float:
        """Before it is built: for the set-up and the run."""
        return self._setup() + self._least_cost() * self.setting.budget.affordable(self._least_cost())

    def can_wait(self, built: Sequence[Proposal]) -> bool:
        """Tempering sums long noisy-ORs out, where buckets that have had to split them do badly."""
        has_failed = any(isinstance(other, Buckets) and not other.is_sound for other in built)
        return self.is_expensive or (has_failed and self.setting.has_noisy_ors)

    def dearer(self) -> Proposal | None:
        if self.has_equal_weights:
            return None
        return self._for_the_rare_part() or self.resampled() or self.larger()

    def resampled(self) -> Proposal | None:
        """The same tables, if resampling could help them. Rows for users stay independent where they can."""
        if self.setting.plans.exports and self.is_sound:
            return None
        if self.ess_share < EASY and self.tables.layout.splits > 1 and self.origin.faithful:
            return ResampledBuckets(self.setting, self._cells, self.origin, self.tables)
        return None

    def larger(self) -> Proposal | None:
        """The next size, or as large a step toward it as there is time for."""
        affordable = self.setting.budget.setup_left() / _CYCLES_PER_CELL
        sizes = (min(size, affordable) for size in LARGER_SIZES)
        return next((Buckets(self.setting, int(size)) for size in sizes if size > 2 * self._cells), None)

    def rival(self) -> Proposal:
        """In another order, other buckets are split."""
        return type(self)(self.setting, self._cells, self.origin.reordered())

    @property
    def origin(self) -> Elimination:
        assert self._elimination
        return self._elimination

    def _tabulated(self) -> Tables:
        budget, started = self.setting.budget, time.perf_counter()
        budget.check_clock()
        if self._elimination is None:
            self._elimination = self._new_elimination()
            self._elimination.search(PASSES * self._cells, budget.check_clock)
        tables = tabulated(self._elimination, self._cells, budget)
        budget.spend(self._setup(), time.perf_counter() - started)
        return tables

    def _plan(self) -> BasePlan:
        return self.setting.plans.plan("buckets", *corrected_guide(self._problem(), self.tables))

    def _for_the_rare_part(self) -> Proposal | None:
        """Where time is short and tilted rules would lose samples, larger tables are the better bet."""
        setting = self.setting
        if self.is_expensive or self.is_sound:
            return None
        common = common_part(setting.problem, setting.informed, setting.beliefs)
        is_short = setting.budget.setup_left() < _SHORT_OF_TIME
        if is_short and can_be_refuted(setting.problem, common):
            return None
        is_a_part = 0 < len(common) < np.count_nonzero(setting.elimination.domains.sizes)
        return BucketsForTheRarePart(self, common) if is_a_part else None

    def _least_cost(self) -> float:
        states = self.setting.problem.forest.trees["states"][self.setting.informed]
        return costs.GUIDE_ENTRY * float(states.sum() + len(states) + 1) / LANES

    def _setup(self) -> float:
        """In cycles. Before the first are built, there may be no order, and they are presumed to be tiny."""
        needed = self.setting.elimination.ordering.cells if self.is_expensive or self._elimination else 0.0
        cells = min(self._cells, needed / PASSES if needed <= MAX_GUIDE_CELLS else math.inf)
        return CYCLES_PER_VARIABLE * len(self.setting.informed) + _CYCLES_PER_CELL * cells

    def _new_elimination(self) -> Elimination:
        return self.setting.elimination

    def _problem(self) -> Problem:
        return self.setting.problem

    def _name(self) -> str:
        kind = "Exact buckets" if self.has_equal_weights else "Mini-buckets"
        return f"{kind} of {len(self.tables.entries):,} cells"


class ResampledBuckets(Buckets, Resampled):
    """Mini-buckets whose lanes are resampled on the way. They may take over the `tables` of plain ones."""

    def __init__(
        self, setting: Setting, cells: float, elimination: Elimination, tables: Tables | None = None
    ) -> None:
        super().__init__(setting, cells, elimination)
        self._given = tables

    def best_efficiency(self) -> float:
        return math.inf

    def dearer(self) -> Proposal | None:
        return self.larger()

    def instead(self) -> Proposal | None:
        return self.larger() if self._given else None

    def _tabulated(self) -> Tables:
        return self._given or super()._tabulated()

    def _plan(self) -> IslandPlan:
        """No corrections make up for the tables here, so an entry that was raised must not matter."""
        problem, guide, stages = sequential_guide(self.setting.problem, self.setting.informed, self.tables)
        plan = self.fitted(self.setting.plans.in_islands("buckets", problem, stages, guide))
        is_loose = self.pilot.log_mean - self.log_bound < math.log(LEAST_ENTRY) / 2
        if is_loose and (self.tables.entries == LEAST_ENTRY).any():
            raise CannotBuild
        return plan

    def _name(self) -> str:
        return f"{super()._name()}, with resampling"


class BucketsForTheRarePart(Buckets):
    """The `common` variables are drawn afterwards, from tilted rules; see `proposals.rare_part`."""

    def __init__(self, whole: Buckets, common: Ints, elimination: Elimination | None = None) -> None:
        super().__init__(whole.setting, elimination=elimination)
        self._whole, self._common = whole, common

    def best_efficiency(self) -> float:
        return math.inf

    def dearer(self) -> Proposal | None:
        return (None if self.is_sound else self._whole.resampled()) or self.larger()

    def rival(self) -> Proposal:
        return BucketsForTheRarePart(self._whole, self._common, self.origin.reordered())

    def _new_elimination(self) -> Elimination:
        return self.setting.elimination_without(self._common.tolist())

    def _problem(self) -> Problem:
        return tilted(self.setting.problem, self._common, self.setting.beliefs, OWN_SHARE)

    def _name(self) -> str:
        return "Buckets for the rare part, and tilted rules for the rest"
