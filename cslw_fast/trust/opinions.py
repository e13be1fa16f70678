"""Second opinions, for a run that no bound covers.

A second opinion is a pilot with even weights, from a proposal that overlooks other modes than the run's
does. One of the two must seek out the modes. If they agree, a mode that matters would have had to escape
both, and a share as large as the noise of the comparison counts as missed. Before that, a search for heavy
states may prove that the run falls short.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain

from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.elimination.annealing import log_lower_bound
from cslw_fast.proposals.proposal import LONGEST_PILOT, SOUND, Ladder, Proposal
from cslw_fast.proposals.rules import LikelihoodWeighting
from cslw_fast.proposals.setting import Setting
from cslw_fast.runtime.lazy import cached_property
from cslw_fast.sampling.budget import SIDE_SHARE
from cslw_fast.sampling.plan import MAX_CHUNK_CYCLES, PILOT, Chunk
from cslw_fast.sampling.sums import Sums
from cslw_fast.trust.comparison import SLACK, compare, finds_more
from cslw_fast.trust.mixtures import held_against
from cslw_fast.trust.scouts import MOST_MISSED, checked_by_jumps, checked_by_scouts
from cslw_fast.trust.verdict import SIGMAS, Doubt, Ground, Verdict, has_enough_islands, has_even_weights


class Opinions:
    def __init__(self, setting: Setting) -> None:
        self._setting, self.has_begun = setting, False
        self._grown: dict[Proposal, Sums] = {}
        self._rivals: dict[Proposal, list[Proposal]] = {}

    def on(self, proposal: Proposal, seen: Evaluation, samples: float, built: list[Proposal]) -> Verdict:
        """On a run that will have this many samples. The proposals that are `built` are asked first, and then
        a rival of the run's own. Scouts have the last word, even if they are another proposal's."""
        self.has_begun = True
        verdict = self._by_pilots(proposal, seen, samples, built)
        heard = (other for other in built if other.seeks_modes or other.is_sound)
        for each in dict.fromkeys([proposal, *heard]):
            if not proposal.witness:  # which has counted the unseen states itself
                verdict = _after_unseen(verdict, seen, each)
            verdict = _after_scouts(verdict, seen, each)
        return verdict

    def _by_pilots(
        self, proposal: Proposal, seen: Evaluation, samples: float, built: list[Proposal]
    ) -> Verdict:
        if (excess := self._log_lower_bound - seen.log_mean) > SIGMAS * seen.noise + SLACK:
            return Verdict(-math.expm1(-excess), Ground.OPINION, Doubt.FALLS_SHORT)
        has_own_rules = any(isinstance(each, LikelihoodWeighting) for each in built)
        if not (has_own_rules or self._setting.has_real_evidence) and finds_more(self._plain_pilot, seen):
            return self._short_of(self._plain_pilot, seen)
        others = [other for other in (*built, *chain(*self._rivals.values())) if other is not proposal]
        if objection := self._objection(others, seen):
            return objection
        if proposal.witness:
            return held_against(proposal.witness, seen, samples)
        if self._needs_no_opinion(proposal, others):
            return self._unless_contradicted(seen, others)
        for other in self._judges(proposal, others):
            if verdict := self._opinion_of(other, proposal, seen, samples):
                return verdict
        return Verdict(0.0, Ground.NOTHING, Doubt.UNCHECKED)

    def _judges(self, proposal: Proposal, others: list[Proposal]) -> Iterator[Proposal]:
        """Those that may check it, in the order in which they should be the quickest to."""
        others = [other for other in others if _may_check(other, proposal)]
        others.sort(key=lambda other: -other.ess_share / other.plan.cost)
        sound = [other for other in others if _can_vouch(other.pilot) or other.is_sound]
        yield from sound
        if proposal.seeks_modes and proposal not in self._rivals:
            self._rivals[proposal] = self._built_rival(proposal)
            yield from (rival for rival in self._rivals[proposal] if rival.ess_share > 0)
        yield from (other for other in others if other not in sound)

    def _built_rival(self, proposal: Proposal) -> list[Proposal]:
        """One, or none if there is no time or room for it."""
        if self._setting.budget.is_late() or (rival := proposal.rival()) is None:
            return []
        ladder = Ladder(rival)
        ladder.climb(rival)
        return ladder.built

    @cached_property
    def _plain_pilot(self) -> Evaluation:
        """Buckets in every order may overlook a mode that plain sampling meets at once."""
        proposal = LikelihoodWeighting(self._setting)
        proposal.build()
        return proposal.pilot

    def _short_of(self, pilot: Evaluation, seen: Evaluation) -> Verdict:
        return Verdict(compare(seen, pilot, self._setting.problem)[0], Ground.OPINION, Doubt.FALLS_SHORT)

    @cached_property
    def _log_lower_bound(self) -> float:
        """On the mean weight."""
        setting = self._setting
        if setting.has_real_evidence or not setting.elimination.faithful:
            return -math.inf
        return log_lower_bound(setting.elimination.factors, setting.plans.seed, setting.budget.for_a_check())

    def _objection(self, others: list[Proposal], seen: Evaluation) -> Verdict | None:
        """The usual way to be wrong is to fall short. So any pilot that found more weight is heard."""
        heavier = (other.pilot for other in others if finds_more(other.pilot, seen))
        return next((self._short_of(pilot, seen) for pilot in heavier), None)

    def _opinion_of(
        self, other: Proposal, proposal: Proposal, seen: Evaluation, samples: float
    ) -> Verdict | None:
        """None if the other cannot tell."""
        opinion = self._grown_pilot(other, proposal, seen, samples)
        missed, doubt = compare(seen, opinion, self._setting.problem)
        if finds_more(opinion, seen):
            return Verdict(missed, Ground.OPINION, Doubt.FALLS_SHORT)
        if _can_vouch(opinion) and not finds_more(seen, opinion):
            return Verdict(max(missed, math.hypot(seen.noise, opinion.noise)), Ground.OPINION, doubt)
        return None

    def _needs_no_opinion(self, proposal: Proposal, others: list[Proposal]) -> bool:
        """On a discrete problem, only where the weights of all independent samples have collapsed."""
        if not proposal.vouches_for_itself or self._setting.has_real_evidence:
            return proposal.vouches_for_itself
        has_even_pilot = any(other.is_sound and not other.resamples for other in others)
        return not has_even_pilot and self._plain_pilot.ess_share < SOUND

    def _unless_contradicted(self, seen: Evaluation, others: list[Proposal]) -> Verdict:
        """It must still give the answers of each sound pilot that seeks out the modes. A fitted mixture
        also meets light modes far away, which a resampled run is too short for."""
        pilot_reals = None
        for other in others:
            if other.seeks_modes and other.is_sound and not finds_more(seen, other.pilot):
                missed, doubt = compare(seen, other.pilot, self._setting.problem)
                if doubt:
                    return Verdict(missed, Ground.OPINION, doubt)
            if other.witness and other.is_sound and other.pilot.reals:
                pilot_reals = other.pilot.reals
        return Verdict(0.0, Ground.ITSELF, pilot_reals=pilot_reals)

    def _grown_pilot(
        self, other: Proposal, proposal: Proposal, seen: Evaluation, samples: float
    ) -> Evaluation:
        """A pilot grows until its weights are even, for as long as the run may take. Its noise goes into the
        errors, so it also grows in step with the run. It starts afresh, since it takes the same streams."""
        budget, plan, cost = self._setting.budget, other.plan, proposal.plan.cost
        most = max(cost * budget.affordable(cost, seen.ess_share), MAX_CHUNK_CYCLES) / plan.cost
        in_step = SIDE_SHARE * samples * cost / plan.cost
        sums = self._grown.get(other)
        opinion = other.pilot if sums is None else plan.read(sums)
        while opinion.samples < (min(in_step, most) if _can_vouch(opinion) else most):
            if budget.is_late() or (_can_vouch(opinion) and budget.setup_left() <= 0):
                break
            size = math.ceil(LONGEST_PILOT / plan.unit) * plan.unit
            more = plan.sum_chunk(
                Chunk(self._setting.plans.seed, PILOT - (sums.samples // size if sums else 0), size)
            )
            sums = self._grown[other] = sums.followed_by(more) if sums else more
            opinion = plan.read(sums)
        return opinion


def _after_unseen(verdict: Verdict, seen: Evaluation, proposal: Proposal) -> Verdict:
    """A run that finds no more weight than this proposal's pilot lacks the same states."""
    if verdict.reliable and proposal.unseen_share > verdict.missed and not finds_more(seen, proposal.pilot):
        doubt = Doubt.NEVER_DRAWN if proposal.unseen_share > MOST_MISSED else None
        return verdict._replace(missed=proposal.unseen_share, doubt=doubt)
    return verdict


def _after_scouts(verdict: Verdict, seen: Evaluation, proposal: Proposal) -> Verdict:
    """Each kind is sent only while the run still seems reliable."""
    if verdict.reliable and proposal.bold_scouts:
        verdict = checked_by_scouts(verdict, seen, proposal.bold_scouts, Doubt.FALLS_SHORT)
    # A run that is ahead of the pilot draws things that the pilot does not, so leaks cannot judge it.
    if verdict.reliable and not finds_more(seen, proposal.pilot) and proposal.leaky_scouts:
        verdict = checked_by_scouts(verdict, seen, proposal.leaky_scouts, Doubt.NEVER_DRAWN)
    if verdict.reliable and proposal.jumping_scouts:
        verdict = checked_by_jumps(verdict, seen, proposal.jumping_scouts)
    return verdict


def _can_vouch(opinion: Evaluation) -> bool:
    """Is its mean weight to be trusted?"""
    return has_enough_islands(opinion) if opinion.islands else has_even_weights(opinion)


def _may_check(other: Proposal, proposal: Proposal) -> bool:
    is_independent = other.origin is not proposal.origin
    return is_independent and (other.seeks_modes or proposal.seeks_modes) and other.ess_share > 0
