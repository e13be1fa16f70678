"""Tilted rules: each rule's distribution is bent toward the evidence below it.

The idea is EPIS-BN's (Yuan and Druzdzel, 2003). A tilted variable keeps its tree, so tilting works where no
table could be built, and CS-LW's saving on residual evidence carries over.
"""

from __future__ import annotations

import numpy as np

from cslw_fast.compiler.forest import DRAWN, Forest
from cslw_fast.compiler.problem import Problem
from cslw_fast.cslw.weighting import contextual_plan, survey
from cslw_fast.proposals.propagation import Beliefs, likelihood
from cslw_fast.proposals.proposal import Proposal
from cslw_fast.proposals.rewrite import corrected, own_rows, with_rows
from cslw_fast.proposals.setting import Setting
from cslw_fast.runtime.jit import Flags, Ints, Reals, inline, kernel
from cslw_fast.sampling.budget import OVERHEAD, CannotBuild
from cslw_fast.sampling.plans import SummingPlans

# Belief propagation can be very sure and wrong. So a rule keeps this share of its own distribution or, if
# that fails, the larger one.
OWN_SHARE, CAUTIOUS_SHARE = 0.04, 0.3

FLAT = 0.9  # a lambda whose entries are all above this is not worth a correction


class TiltedRules(Proposal):
    """As a choice of `auto`, they are built only if some rule is tilted, and they track no residual sets if a
    whole batch has no survivor."""

    def __init__(self, setting: Setting, own_share: float = OWN_SHARE, *, for_auto: bool = False) -> None:
        super().__init__(setting)
        self._own_share, self._is_for_auto = own_share, for_auto

    def build(self) -> None:
        setting, plans = self.setting.collapsed, self.setting.plans
        problem = tilted(setting.problem, setting.informed, setting.beliefs, self._own_share)
        if self._is_for_auto and len(problem.forest.trees) == len(setting.problem.forest.trees):
            raise CannotBuild
        self.name = "Tilted rules" if self._own_share == OWN_SHARE else "Cautiously tilted rules"
        self.plan = plans.plan("tilted", problem)
        samples = plans.budget.affordable(self.plan.cost)
        # In a short run, tilted weights are too even to repay a survey.
        if isinstance(plans, SummingPlans) and self.plan.cost * samples >= 2 * OVERHEAD:
            surveyed = survey("tilted", problem, plans)
            if surveyed.seen.ess or not self._is_for_auto:
                self.plan = contextual_plan(surveyed, samples)
        self.log_bound, self.has_equal_weights = self.plan.schedule.log_scale, not len(problem.weighed)

    def dearer(self) -> Proposal | None:
        if self.is_sound or self._own_share == CAUTIOUS_SHARE or self.setting.budget.setup_left() <= 0:
            return None
        return TiltedRules(self.setting, CAUTIOUS_SHARE, for_auto=self._is_for_auto)


def tilted(problem: Problem, informed: Ints, beliefs: Beliefs, own_share: float) -> Problem:
    """The problem with the rules of `informed` tilted, and with weights that make up for that."""
    forest = problem.forest
    lambdas, variables = np.empty(forest.state_count), np.empty_like(informed)
    variables = variables[: _find_tilted(forest, problem.possible, informed, beliefs, lambdas, variables)]
    weights = own_rows(forest, variables)
    rows = np.empty_like(weights)
    _tilt(forest, variables, lambdas, own_share, rows, weights)
    return corrected(with_rows(problem, variables, rows), variables, weights)


@kernel
def _find_tilted(
    forest: Forest, possible: Flags, informed: Ints, beliefs: Beliefs, lambdas: Reals, variables: Ints
) -> int:
    count = 0
    for variable in informed:
        tree, lowest = forest.trees[variable], 1.0
        likelihood(tree, possible, beliefs, lambdas)
        for state in range(tree.first_state, tree.first_state + tree.states):
            lowest = min(lowest, lambdas[state])
        if tree.role == DRAWN and lowest < FLAT:
            variables[count] = variable
            count += 1
    return count


@kernel
def _tilt(
    forest: Forest, variables: Ints, lambdas: Reals, own_share: float, rows: Reals, weights: Reals
) -> None:
    """`weights` comes holding the rules' own rows, and ends with those over the tilted ones."""
    start = 0
    for variable in variables:
        tree = forest.trees[variable]
        for _ in range(tree.leaves):
            row, own = rows[start : start + tree.states], weights[start : start + tree.states]
            _tilt_rule(own, lambdas[tree.first_state :], own_share, row)
            _to_weights(own, row)
            start += tree.states


@inline
def _tilt_rule(own: Reals, lambdas: Reals, own_share: float, row: Reals) -> None:
    bent = possible = 0.0
    for state in range(len(own)):
        bent += own[state] * lambdas[state]
        possible += own[state] * (lambdas[state] > 0)
    for state in range(len(own)):
        if bent == 0:  # the rule is ruled out, or as good as. The evidence will see to its lanes.
            row[state] = own[state]
        else:
            kept = own[state] / possible if lambdas[state] > 0 else 0.0
            row[state] = (1 - own_share) * (own[state] * lambdas[state] / bent) + own_share * kept


@inline
def _to_weights(own: Reals, row: Reals) -> None:
    """A state that is never drawn copies a neighbour's weight, so that more of the correction can merge."""
    weight = 1.0
    for state in range(len(own)):
        if row[state] > 0:
            weight = own[state] = own[state] / row[state]
    for state in range(len(own)):
        if row[state] == 0:
            own[state] = weight
