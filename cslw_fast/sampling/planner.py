"""Choosing a proposal: by name, or for `method="auto"` by pilots.

The planner goes through the proposals from the cheapest to build to the dearest. It builds the next only if
the best so far cannot be trusted, or if the next could be clearly more precise for the work. A long run
always tries tilted rules too. Work is counted by the cost model, so without `seconds` the choice is the same
on any machine.
"""

from __future__ import annotations

import math
from enum import IntEnum
from itertools import product

from cslw_fast.compiler.problem import Problem
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.proposals.buckets import Buckets
from cslw_fast.proposals.mixture import FittedMixture
from cslw_fast.proposals.proposal import Ladder, Proposal
from cslw_fast.proposals.rules import EASY, ContextSpecific, LikelihoodWeighting
from cslw_fast.proposals.sequential import SequentialMonteCarlo
from cslw_fast.proposals.setting import Setting
from cslw_fast.proposals.tempering import Tempering
from cslw_fast.proposals.tilt import TiltedRules
from cslw_fast.sampling.budget import Budget
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.plans import Plans, SummingPlans
from cslw_fast.trust.comparison import FAR_BEHIND
from cslw_fast.trust.referee import Referee, outgrows_its_weights
from cslw_fast.trust.verdict import Ground, Verdict

_TRIED_BY_LONG_RUNS = "cslw", "tilted"  # however well CS-LW does
TRIED_BY_AUTO = *_TRIED_BY_LONG_RUNS, "buckets", "smc"  # CS-LW first, and then by the time to build them
CLEARLY_BETTER = 2  # times as precise, in effective samples for the work


class _Standing(IntEnum):
    """How far a proposal can be trusted, by its pilot."""

    FALLS_SHORT = 0
    TOO_UNEVEN = 1  # to tell
    UNCHECKED = 2
    RELIABLE = 3
    SAFEST = 4  # certified, or reliable and built to cover every mode


def proposals_for(method: str, setting: Setting) -> tuple[list[Ladder], Ladder]:
    """The proposals that a method may draw from; and those that seek out the modes, for the referee."""
    is_auto = method == "auto"
    particle_filter = SequentialMonteCarlo(setting, wanted=method == "smc" or setting.has_real_sequence)
    tempering = Tempering(
        setting,
        thrifty=method in ("auto", "smc"),
        # A filter never moves a model's parameters, and could overlook their mode without a sign.
        otherwise=None if setting.has_real_evidence else particle_filter,
    )
    guided = Ladder(FittedMixture(tempering) if setting.has_real_evidence else Buckets(setting))
    filtered = Ladder(particle_filter)
    by_name = {
        "lw": [Ladder(LikelihoodWeighting(setting))],
        "cslw": [Ladder(ContextSpecific(setting, for_auto=is_auto))],
        "tilted": [guided if setting.has_real_evidence else Ladder(TiltedRules(setting, for_auto=is_auto))],
        "buckets": [guided],
        "smc": [filtered, Ladder(tempering)] if setting.has_real_sequence else [Ladder(tempering)],
    }
    names = TRIED_BY_AUTO if is_auto else [method]
    ladders = list(dict.fromkeys(ladder for name in names for ladder in by_name[name]))
    return ladders, filtered if setting.has_real_sequence else guided


class Planner:
    def __init__(self, problem: Problem, options: Options, plans: type[Plans] = SummingPlans) -> None:
        self.setting = Setting(problem, plans(options.seed, Budget(options)), options.progress)
        self._ladders, seekers = proposals_for(options.method, self.setting)
        self.referee = Referee(self.setting, self._ladders, seekers)
        self._forecasts: dict[Proposal, Verdict | None] = {}
        self._dropped: list[Proposal] = []
        threads = options.threads if options.executor is None else 1  # planning is never sent away
        with self.setting.pilots_on(threads):
            self.choice = self._contest() or self._last_resort()

    def forecast(self, proposal: Proposal, seen: Evaluation) -> Verdict:
        """On the whole run of which this is the start."""
        samples = self.setting.budget.affordable(proposal.plan.cost, seen.ess_share)
        return self.referee.forecast(proposal, seen, samples)

    def forecast_by_pilot(self, proposal: Proposal) -> Verdict | None:
        """The forecast from a proposal's pilot, or None if that is too uneven to tell."""
        if proposal not in self._forecasts:
            pilot = proposal.pilot
            samples = self.setting.budget.affordable(proposal.plan.cost, pilot.ess_share)
            can_tell = proposal.is_sound or outgrows_its_weights(proposal, pilot, samples)
            self._forecasts[proposal] = self.forecast(proposal, pilot) if can_tell else None
        return self._forecasts[proposal]

    def change_proposal(self) -> bool:
        """The choice has failed in its run. Returns whether there is a sound one to take its place."""
        self._dropped.append(self.choice)
        best = self._contest()
        if best is None or (forecast := self.forecast_by_pilot(best)) is None or forecast.blames_proposal:
            return False
        self.choice = best
        return True

    def contenders(self) -> list[Proposal]:
        return [proposal for ladder in self._ladders for proposal in ladder.built]

    def _contest(self) -> Proposal | None:
        """Those that can wait have their turn after all the others."""
        tried_anyway = self._ladders[: len(_TRIED_BY_LONG_RUNS) if self.setting.repays_shrinking else 1]
        for is_second_round, ladder in product((False, True), self._ladders):
            if ladder not in tried_anyway and self._easy_choice():
                break
            while (proposal := ladder.next()) and (is_second_round or not proposal.can_wait(self._left())):
                if not self._is_worth_building(proposal):
                    break
                ladder.climb(proposal)
        return self._best()

    def _last_resort(self) -> Proposal:
        """Where the proposal that was named cannot be built."""
        self._ladders = [ladder := Ladder(proposal := ContextSpecific(self.setting))]
        ladder.climb(proposal)
        return proposal

    def _easy_choice(self) -> Proposal | None:
        """CS-LW, which `auto` tries first, if it is so good that nothing dear need be tried."""
        for proposal in self._ladders[0].built[::-1]:
            if isinstance(proposal, ContextSpecific) and proposal.ess_share >= EASY and not self._dropped:
                forecast = self.forecast_by_pilot(proposal)
                if forecast and forecast.certified:
                    return proposal
        return None

    def _is_worth_building(self, proposal: Proposal) -> bool:
        """What needs no forecast is asked first, since a forecast may need a second opinion."""
        left = self._left()
        if proposal.resamples and not any(other.is_sound for other in left):
            return True  # the weights have collapsed
        if proposal.best_efficiency() > CLEARLY_BETTER * max(
            map(self._forecast_efficiency, left), default=0.0
        ):
            return True
        best = self._best()
        if best is None or (forecast := self.forecast_by_pilot(best)) is None or not forecast.reliable:
            return True
        return proposal.best_efficiency() > CLEARLY_BETTER * self._forecast_efficiency(best)

    def _left(self) -> list[Proposal]:
        return [proposal for proposal in self.contenders() if proposal not in self._dropped]

    def _best(self) -> Proposal | None:
        """The most trustworthy, and among those the one that takes the least time to a given error."""
        if len(left := self._left()) <= 1:
            return next(iter(left), None)
        left.sort(key=self._measured_efficiency, reverse=True)
        easy = self._easy_choice()  # if so, a rival is not worth a dear check
        heard = (own for own in left if easy in (None, own) or self.referee.is_cheap_to_judge(own))
        safest = (proposal for proposal in heard if self._merit(proposal)[0] is _Standing.SAFEST)
        return next(safest, None) or max(left, key=self._merit)

    def _merit(self, proposal: Proposal) -> tuple[_Standing, float]:
        standing = _standing(proposal, self.forecast_by_pilot(proposal))
        if standing <= _Standing.TOO_UNEVEN:  # then the evenest weights are the safest
            most = max((other.pilot.log_mean for other in self._left() if other.pilot.ess), default=-math.inf)
            is_behind = proposal.pilot.log_mean < most - FAR_BEHIND
            return _Standing.FALLS_SHORT if is_behind else standing, proposal.ess_share
        return standing, self._measured_efficiency(proposal)

    def _measured_efficiency(self, proposal: Proposal) -> float:
        return self.setting.budget.efficiency(proposal.plan.cost, proposal.worth, proposal.setup_cycles)

    def _forecast_efficiency(self, proposal: Proposal) -> float:
        """By the weights alone, as it is foretold for a proposal that is not yet built."""
        return self.setting.budget.efficiency(proposal.plan.cost, proposal.ess_share, proposal.setup_cycles)


def _standing(proposal: Proposal, forecast: Verdict | None) -> _Standing:
    if forecast is None:
        return _Standing.TOO_UNEVEN
    if not forecast.reliable:
        return _Standing.FALLS_SHORT if forecast.may_fall_short else _Standing.UNCHECKED
    is_safest = forecast.certified or proposal.seeks_modes or forecast.ground is Ground.ITSELF
    return _Standing.SAFEST if is_safest else _Standing.RELIABLE
