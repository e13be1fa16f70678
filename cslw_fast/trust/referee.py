"""The share of the weight that a run may have missed, and whether a bound shows it.

A run's own spread says nothing of a region that it has never drawn, and such a region can hold nearly all
of the weight. So each run is held against something that does not come from its samples. The referee goes
from the cheapest to the dearest, and stops at the first that settles the matter:

1. *The largest possible weight.* A region that n samples all miss has a chance of about 3 / n at most, so it
   holds at most 3 / n times the largest weight. That may be small beside the mean weight.
2. *Elimination*, where it is cheap, gives the answer itself or the true mean weight.
3. *Mini-buckets* give an upper bound on the mean weight, and the run cannot have missed more than the rest.
4. *Elimination* again, for up to some tenths of a second.
5. *A second opinion* from another proposal (`trust.opinions`). That is no proof, and certifies nothing.
   So a run from mini-buckets keeps a loose bound from step 1 if the opinion is no narrower.

Steps 2 to 4 need tables, so a problem with real-valued evidence has only the first and the last.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from cslw_fast.compiler.problem import Problem
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.elimination import exact
from cslw_fast.elimination.factorising import SMALL_TABLE
from cslw_fast.elimination.solver import CYCLES_PER_SCALED_CELL
from cslw_fast.errors import TooWideError
from cslw_fast.proposals.guides import MAX_GUIDE_CELLS, PASSES
from cslw_fast.proposals.proposal import Ladder, Proposal
from cslw_fast.proposals.setting import SMALL_GUIDE_CELLS, Setting
from cslw_fast.sampling.budget import SIDE_SHARE, CannotBuild
from cslw_fast.sampling.plans import SummingPlans
from cslw_fast.trust.comparison import SLACK, compare
from cslw_fast.trust.opinions import Opinions
from cslw_fast.trust.verdict import (
    MIN_ESS,
    MIN_ESS_WITH_TAIL,
    SIGMAS,
    UNSEEN,
    Ground,
    Verdict,
    doubt_of_weights,
    has_enough,
    has_even_weights,
)

# Limits on the missed share, in units of 1 / sqrt(ess), where a probability's own error is up to 1/2:
_NEGLIGIBLE = 0.25  # this widens that largest error by 3%, so no more proof is sought
_USEFUL = 2.0  # beyond this, something narrower is sought

_LOOSE = 1 / math.sqrt(MIN_ESS)  # a missed share as large as the noise of the weakest second opinion

_MAX_LOG = 700.0  # whose exponential is still a float
_CHEAP_CELLS = PASSES * SMALL_GUIDE_CELLS  # an elimination that takes no longer than the smallest buckets


class Referee:
    """Judges runs on one problem. It hears the proposals of the planner's `ladders` that are built, and may
    have the cheap ones among the `seekers` built, which seek out the modes."""

    def __init__(self, setting: Setting, ladders: Sequence[Ladder], seekers: Ladder) -> None:
        self._ladders = dict.fromkeys([*ladders, seekers])
        self._setting, self._seekers, self._opinions = setting, seekers, Opinions(setting)
        self._exact: Evaluation | None = None
        self._has_tried_answer, self._cells_tried = False, 0.0

    def built(self) -> list[Proposal]:
        return [proposal for ladder in self._ladders for proposal in ladder.built]

    def verdict(self, proposal: Proposal, seen: Evaluation) -> Verdict:
        if not has_enough(seen):
            return Verdict(1 / max(seen.ess, 1), Ground.NOTHING, doubt_of_weights(seen))
        verdict = self.forecast(proposal, seen, seen.samples)
        # Where the true errors are known, a tail of weights can hide nothing.
        if has_even_weights(seen) or verdict.ground is Ground.EXACT_ANSWER or verdict.blames_proposal:
            return verdict
        return verdict._replace(doubt=doubt_of_weights(seen))

    def forecast(self, proposal: Proposal, seen: Evaluation, samples: float) -> Verdict:
        """On a run of this many samples, as far as its start or a pilot can tell, if its weights are even."""
        growth = samples / seen.samples
        ess, unseen = seen.ess * growth, UNSEEN / (seen.fresh * growth)
        verdict = _by_largest_weight(seen, proposal.log_bound, unseen, _NEGLIGIBLE / math.sqrt(ess))
        if verdict.missed > _NEGLIGIBLE / math.sqrt(ess):
            # A loose bound would only widen the errors of real moments, which it cannot certify.
            needs_no_bound = proposal.has_own_checks and self._setting.problem.has_real_targets
            useful = 0.0 if needs_no_bound else _USEFUL / math.sqrt(ess) + SLACK
            verdict = self._beyond_the_weights(proposal, seen, samples, verdict, useful)
        # A region of light weights can be missed too, so only the true errors can show less than `unseen`.
        least = 1 / ess if verdict.ground is Ground.EXACT_ANSWER else max(unseen, 1 / ess)
        missed = min(max(verdict.missed, least), 1.0)
        regions = [region for own in (proposal, *self.built()) for region in own.far_regions]
        return verdict._replace(
            missed=missed, has_equal_weights=proposal.has_equal_weights, far_regions=regions
        )

    def is_cheap_to_judge(self, proposal: Proposal) -> bool:
        """Will the first two steps do for its run?"""
        pilot, cost = proposal.pilot, proposal.plan.cost
        samples = self._setting.budget.affordable(cost, pilot.ess_share)
        return outgrows_its_weights(proposal, pilot, samples) or bool(
            self._eliminated(SIDE_SHARE * cost * samples)
        )

    def _beyond_the_weights(
        self, proposal: Proposal, seen: Evaluation, samples: float, by_weight: Verdict, useful: float
    ) -> Verdict:
        """Steps 2 to 5. A bound is taken if the share that it leaves open is at most `useful`."""
        setting, cost = self._setting, proposal.plan.cost
        if known := self._eliminated(SIDE_SHARE * cost * setting.budget.affordable(cost, seen.ess_share)):
            return _by_elimination(seen, known, setting.problem, by_weight)
        if setting.has_real_evidence and by_weight.missed <= useful:  # it has no mini-buckets
            return by_weight

        needs_any = setting.has_real_evidence and not proposal.has_own_checks
        while (seeker := self._seekers.next()) and (needs_any or not seeker.is_expensive):
            self._seekers.climb(seeker)
        lowest = min(other.log_bound for other in (proposal, *self.built()))
        by_bound = Verdict(_by_bound(seen, lowest), Ground.CLOSE_BOUND)
        if (bounded := min(by_weight, by_bound, key=lambda each: each.missed)).missed <= useful:
            return bounded

        if known := self._eliminated(math.inf):
            return _by_elimination(seen, known, setting.problem, by_weight)
        if bounded.missed <= _LOOSE and proposal.seeks_modes and not proposal.has_own_checks:
            return self._opinion_or(bounded, proposal, seen, samples)
        return self._opinions.on(proposal, seen, samples, self.built())

    def _opinion_or(self, bounded: Verdict, proposal: Proposal, seen: Evaluation, samples: float) -> Verdict:
        """A loose bound stands unless an opinion can be had in time, and is narrower or condemns the run."""
        if self._setting.budget.is_late() and not self._opinions.has_begun:
            return bounded
        opinion = self._opinions.on(proposal, seen, samples, self.built())
        is_narrower = opinion.reliable and opinion.missed < bounded.missed
        return opinion if is_narrower or opinion.blames_proposal else bounded

    def _eliminated(self, cycles: float) -> Evaluation | None:
        """The exact answer, or else the exact mean weight, if that takes about this many cycles."""
        if self._exact is None and not self._setting.has_real_evidence:
            cells = min(
                min(cycles, self._setting.budget.setup_left()) / CYCLES_PER_SCALED_CELL, MAX_GUIDE_CELLS
            )
            self._exact = self._exact_answer(cells) or self._exact_total(max(cells, _CHEAP_CELLS))
        return self._exact

    def _exact_answer(self, cells: float) -> Evaluation | None:
        """It is tried once, and only where the kernels tally the targets."""
        problem = self._setting.problem
        is_first, self._has_tried_answer = not self._has_tried_answer, True
        if is_first and len(problem.targets) and isinstance(self._setting.plans, SummingPlans):
            with suppress(TooWideError):
                found = exact.marginals_within(problem, min(max(cells, SMALL_TABLE), _CHEAP_CELLS))
                return Evaluation.exact(found.probabilities[:, 0], found.log_totals[0])
        return None

    def _exact_total(self, cells: float) -> Evaluation | None:
        if totals := [proposal.log_bound for proposal in self.built() if proposal.has_equal_weights]:
            return Evaluation.exact(np.empty(0), totals[0])
        if cells > self._cells_tried:
            self._cells_tried = cells
            with suppress(TooWideError, CannotBuild):
                self._setting.budget.check_clock()
                if self._setting.elimination.faithful:
                    exact.require_possible(log_total := self._setting.elimination.log_total(cells))
                    return Evaluation.exact(np.empty(0), log_total)
        return None


def outgrows_its_weights(proposal: Proposal, pilot: Evaluation, samples: float) -> bool:
    """Will a run of this many samples be certified by the largest weight, however uneven its pilot is?"""
    ess = pilot.ess_share * samples
    if not has_enough(pilot) or ess < MIN_ESS_WITH_TAIL:
        return False
    unseen, negligible = UNSEEN * pilot.samples / (pilot.fresh * samples), _NEGLIGIBLE / math.sqrt(ess)
    return _by_largest_weight(pilot, proposal.log_bound, unseen, negligible).missed <= negligible


def _by_largest_weight(seen: Evaluation, log_bound: float, unseen: float, negligible: float) -> Verdict:
    """A region with the chance `unseen` holds at most that times the largest weight, over the mean weight."""
    if seen.islands:  # which holds only for independent samples
        return Verdict(_by_bound(seen, log_bound), Ground.CLOSE_BOUND)
    missed = unseen * math.exp(min(max(log_bound - seen.log_mean, 0.0), _MAX_LOG))
    if missed > negligible:  # the largest weight also bounds the mean weight, which may come close to it
        missed = min(missed, max(unseen, _by_bound(seen, log_bound)))
    return Verdict(missed, Ground.LARGEST_WEIGHT)


def _by_bound(seen: Evaluation, log_bound: float) -> float:
    """If the run's mean weight is within chance of an upper bound, it missed no more than the difference."""
    shortfall = -math.expm1(min(seen.log_mean - log_bound, 0.0))
    if shortfall > SIGMAS * max(seen.noise, 1 / seen.ess) + SLACK:
        return math.inf
    return max(shortfall, seen.noise)


def _by_elimination(seen: Evaluation, known: Evaluation, problem: Problem, by_weight: Verdict) -> Verdict:
    missed, doubt = compare(seen, known, problem)
    if len(known.probabilities) or not len(problem.targets):
        return Verdict(missed, Ground.EXACT_ANSWER, doubt)
    # A share as large as the noise in the run's mean weight could be missing without showing there.
    gap = abs(math.expm1(min(seen.log_mean - known.log_mean, 1.0)))
    return Verdict(max(missed, gap, min(seen.noise, by_weight.missed)), Ground.EXACT_TOTAL, doubt)
