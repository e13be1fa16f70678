"""The network's own rules as the proposal: the paper's two methods."""

from __future__ import annotations

from cslw_fast.compiler.laws import log_largest_density
from cslw_fast.compiler.problem import Problem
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
        problem = self._problem()
        self.plan = self._plan(problem)
        self.log_bound = self.plan.schedule.log_scale + log_largest_density(problem)
        self.has_equal_weights = not len(problem.weighed)

    def _problem(self) -> Problem:
        return self.setting.simplified

    def _plan(self, problem: Problem) -> Plan:
        return self.setting.plans.plan("lw", problem)


class ContextSpecific(LikelihoodWeighting):
    """The paper's method. As a choice of `auto`, it tracks no residual sets where that takes longer than it
    could save, and a long run goes on to try it on the collapsed network."""

    name = "CS-LW"

    def __init__(self, setting: Setting, *, for_auto: bool = False) -> None:
        super().__init__(setting)
        self._is_for_auto = for_auto

    def dearer(self) -> Proposal | None:
        setting = self.setting
        if self._is_for_auto and setting.collapsed.problem is not self._problem():
            return Collapsed(setting, for_auto=True)
        return None

    @property
    def origin(self) -> object:
        return ContextSpecific

    def _plan(self, problem: Problem) -> Plan:
        plans = self.setting.plans
        if not isinstance(plans, SummingPlans):
            return plans.plan("cslw", problem)
        surveyed = survey("cslw", problem, plans)
        cost, share = surveyed.plan.cost, surveyed.seen.ess_share
        if share >= 2 * EASY and not self.setting.repays_shrinking:  # no contest needs a longer pilot
            self.pilot = surveyed.seen
        samples = plans.budget.affordable(cost)
        is_futile = share > 1 / 2  # pooling could not even double it
        if self._is_for_auto and is_futile and cost * samples < OVERHEAD and not plans.stratifies(problem):
            return surveyed.plan
        return contextual_plan(surveyed, samples)


class Collapsed(ContextSpecific):
    """CS-LW after `elimination.shrinking` has done all it can. That nearly always wins, but it may have
    summed out the very context that spares most draws."""

    name = "CS-LW on the collapsed network"

    def _problem(self) -> Problem:
        return self.setting.collapsed.problem
