"""How many lanes an island needs.

The variance of an island's weight grows with the length of the evidence, and falls in inverse proportion to
its lanes. Once it nears 1, a few islands carry the whole run, and more of them hardly help. So an island
gets more batches until pilots show a small variance.
"""

from __future__ import annotations

import math

from cslw_fast.compiler.program import LANES
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.proposals.proposal import Proposal
from cslw_fast.sampling.budget import Budget
from cslw_fast.sampling.island_plan import IslandPlan, Shape
from cslw_fast.sampling.plan import MAX_CHUNK_CYCLES
from cslw_fast.trust.verdict import MIN_ESS_WITH_TAIL, MIN_ISLANDS, has_enough_islands

ISLANDS = 48  # that a run should have, so that their spread is known to about a tenth
_VARIANCE = 0.25  # of an island's weight, relative to the mean, that is sought
_MARGIN = 1.5  # times the effective lanes that a run needs, since a pilot shows them only roughly
_GRANTED_BATCHES = 8  # that an island may have if it needs them, however few samples are asked for
MAX_ISLAND_CYCLES = 10 * MAX_CHUNK_CYCLES  # since Ctrl-C waits for an island
_MAX_ISLAND_BYTES = 1 << 28


class Resampled(Proposal):
    """A proposal whose plan runs in islands."""

    plan: IslandPlan
    resamples = True

    @property
    def is_sound(self) -> bool:
        """Will its run have even islands, and leave each target enough ancestors?"""
        lanes = self.setting.budget.affordable(self.plan.cost, self.pilot.ess_share) * self._lanes_per_sample
        has_ancestors = not self.plan.asked_states or super().ess_share * lanes >= MIN_ESS_WITH_TAIL
        return has_enough_islands(self.pilot) and has_ancestors

    @property
    def has_collapsed(self) -> bool:
        """Does one island carry its pilot, if any survives?"""
        assert self.pilot.islands
        return self.pilot.islands.effective < 2

    @property
    def ess_share(self) -> float:
        """Of the run's samples, which may be fewer than its lanes."""
        return min(super().ess_share * self._lanes_per_sample, 1.0)

    @property
    def _lanes_per_sample(self) -> float:
        return self.plan.shape.batches * LANES / self.plan.unit

    def fitted(self, plan: IslandPlan) -> IslandPlan:
        """The plan, with islands of the size that it needs. This also sets the pilot."""
        budget = self.setting.budget
        batches, most, self.pilot = 1, most_batches(plan, budget), self._pilot(plan, 1)
        while (wanted := min(batches * self._growth(plan, batches), most)) > batches:
            batches = wanted
            if MIN_ISLANDS * batches * plan.batch_cost > self._pilot_cycles():
                break
            self.pilot = self._pilot(plan, batches)
        return shaped(plan, batches, budget)

    def _pilot(self, plan: IslandPlan, batches: int) -> Evaluation:
        plan = plan.reshaped(Shape(batches, batches * LANES))
        return self.setting.pilot_run(plan, MIN_ISLANDS * plan.unit)

    def _pilot_cycles(self) -> float:
        """What a further pilot may take. A discrete problem gains more if that goes to larger buckets."""
        budget = self.setting.budget
        return budget.setup_left() if self.setting.has_real_evidence else budget.for_a_check()

    def _growth(self, plan: IslandPlan, batches: int) -> int:
        """By the pilot. More lanes also leave an early variable more ancestors."""
        pilot = self.pilot
        growth = MIN_ISLANDS * pilot.noise**2 / _VARIANCE
        if plan.asked_states and pilot.ess:
            islands = max(budgeted_lanes(plan, self.setting.budget) / (batches * LANES), ISLANDS)
            growth = max(growth, _MARGIN * MIN_ESS_WITH_TAIL / (pilot.ess * islands / MIN_ISLANDS))
        return max(math.ceil(growth), 1)


def most_batches(plan: IslandPlan, budget: Budget) -> int:
    """That an island may have, if the budget is to leave enough islands."""
    by_samples = max(budgeted_lanes(plan, budget) / (ISLANDS * LANES), _GRANTED_BATCHES)
    by_time = min(budget.cycles / ISLANDS, MAX_ISLAND_CYCLES) / plan.batch_cost
    return max(int(min(by_samples, by_time, _MAX_ISLAND_BYTES / plan.batch_bytes)), 1)


def shaped(plan: IslandPlan, batches: int, budget: Budget) -> IslandPlan:
    return plan.reshaped(Shape(batches, min(batches * LANES, math.ceil(budget.samples / ISLANDS))))


def budgeted_lanes(plan: IslandPlan, budget: Budget) -> float:
    return budget.affordable(plan.batch_cost / LANES)
