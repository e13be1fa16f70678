"""The network's own rules as the proposal: the paper's two methods."""

from __future__ import annotations

from cslw_fast.compiler.laws import log_largest_density
from cslw_fast.cslw.weighting import contextual_plan, survey
from cslw_fast.proposals.proposal import Proposal
from cslw_fast.proposals.setting import Setting
from cslw_fast.sampling.budget import OVERHEAD
from cslw_fast.sampling.plan import Plan
from cslw_fast.sampling.plans import SummingPlans

EASY = 0.05  # with this share of effective samples, CS-LW needs no contest, which would double a short query


class LikelihoodWeighting(Proposal):
    name = "LW"

    def build(self) -> None:
        problem = self.setting.problem
        self.plan = self._plan()
        self.log_bound = self.plan.schedule.log_scale + log_largest_density(problem)
        self.has_equal_weights = not len(problem.weighed)

    def _plan(self) -> Plan:
        return self.setting.plans.plan("lw", self.setting.problem)


class ContextSpecific(LikelihoodWeighting):
    """If `thrifty`, it tracks no residual sets where that takes longer than it could save."""

    name = "CS-LW"

    def __init__(self, setting: Setting, *, thrifty: bool = False) -> None:
        super().__init__(setting)
        self._is_thrifty = thrifty

    def _plan(self) -> Plan:
        problem, plans = self.setting.problem, self.setting.plans
        if not isinstance(plans, SummingPlans):
            return plans.plan("cslw", problem)
        surveyed = survey("cslw", problem, plans)
        cost, share = surveyed.plan.cost, surveyed.seen.ess_share
        if share >= 2 * EASY:  # so clearly that no longer pilot is needed
            self.pilot = surveyed.seen
        samples = plans.budget.affordable(cost)
        is_futile = share > 1 / 2  # pooling could not even double it
        if self._is_thrifty and is_futile and cost * samples < OVERHEAD and not plans.is_long(problem):
            return surveyed.plan
        return contextual_plan(surveyed, samples)
