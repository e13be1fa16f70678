"""The rule of trust: how much weight a run may have missed, and whether a bound shows it.

A run's own spread says nothing of a region that it has never drawn, and such a region can hold nearly all
of the weight. So each run is held against something that does not come from its samples:

1. *The largest possible weight.* A region that n samples are likely to miss has a chance of about 1 / n at
   most, so it holds about (largest weight / n) at most. If that is small beside the mean weight, nothing
   that matters was missed.
2. *Elimination.* Where it is cheap it gives the answer itself, and otherwise the true mean weight or an upper
   bound on it. What the run missed is at most its shortfall from that, give or take its own noise.
3. *A second opinion.* If both bounds are loose, a pilot from the mini-buckets estimates the mean weight. They
   start from an upper bound, so they err toward covering every mode. But that is a forecast, and no proof.

What may have been missed goes into the errors. A run that is shown to have missed too much *falls short*. One
that has none of the three is *unchecked*, and no more reliable, unless it is from the mini-buckets itself.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.program import LANES
from cslw_fast.cslw.estimator import Evaluation, standard_errors
from cslw_fast.elimination import exact
from cslw_fast.elimination.solver import CYCLES_PER_CELL
from cslw_fast.errors import TooWideError
from cslw_fast.proposals.buckets import PASSES
from cslw_fast.proposals.candidates import BUCKET_SIZES, PILOT, PILOT_SHARE, SOUND, Candidate, Candidates
from cslw_fast.runtime.jit import Flags, Reals
from cslw_fast.runtime.lazy import cached_property
from cslw_fast.sampling.budget import OutOfTime
from cslw_fast.sampling.plan import Chunk, Plan
from cslw_fast.sampling.sums import Sums
from cslw_fast.trust.verdict import (
    MIN_ESS,
    MIN_ESS_WITH_TAIL,
    SIGMAS,
    TAIL_SHARE,
    Ruling,
    Verdict,
    has_even_weights,
    verdict_of,
)

# A region that holds `SIGMAS` errors of this many largest weights each expects 15 samples, and gets none with
# chance exp(-15): as seldom as a normal estimate is off by `SIGMAS` errors.
_WEIGHTS_PER_ERROR = 3
# What may have been missed, in units of 1 / sqrt(ess), where a probability's own error is up to 1/2:
_NEGLIGIBLE = 0.25  # this widens that error by 3%, so no more proof is sought
_COVERED = 2.0  # beyond this, a bound is too loose to be of use
SLACK = 1e-3  # a shortfall that is this small only widens the errors, however certain it is

# An elimination of up to the fewest cells is always done, and one of up to the most if it takes no more than
# this share of the run's work. The answer is worth more than the total, which leaves the errors wider.
_ANSWER_CELLS, _ANSWER_SHARE = (1 << 13, PASSES * BUCKET_SIZES[0]), 0.5
_TOTAL_CELLS, _TOTAL_SHARE = (PASSES * BUCKET_SIZES[0], BUCKET_SIZES[-1]), 0.1

_ROUGH = 4  # effective samples, with which a pilot may yet grow into a second opinion
_PILOT_WORK = 1e8  # cycles, that it may take beside even the shortest run

_BY_WEIGHT = "no weight can be so large that the run could have missed much"
_BY_ANSWER = "elimination gives the exact answer"
_BY_TOTAL = "elimination gives the exact mean weight"
_BY_BOUND = "mini-buckets bound the mean weight closely"
_BY_OPINION = "no bound is close, but a pilot from a proposal that seeks out the modes gives a second opinion"
_BY_ITSELF = "no bound is close, but the proposal itself seeks out the modes"
_BY_NOTHING = "no bound is close, and no proposal that seeks out the modes is even enough to give an opinion"


class _Exact(NamedTuple):
    log_mean: float
    probabilities: Reals | None  # of the targets' states


class Referee:
    """Judges runs on one problem. It does the work that a ruling needs, once, and no more."""

    def __init__(self, candidates: Candidates, tolerance: float | None) -> None:
        self._candidates, self._tolerance = candidates, tolerance
        self._slack = min(SLACK, tolerance / 2) if tolerance else SLACK
        self._work = 0.0  # the cycles of the run in hand
        self._pilots: dict[Plan, tuple[int, Sums]] = {}  # that have grown, with their numbers of chunks

    def verdict(self, candidate: Candidate, seen: Evaluation) -> Verdict:
        return verdict_of(seen, self._open_states, lambda: self.ruling(candidate, seen))

    def ruling(self, candidate: Candidate, seen: Evaluation, growth: float = 1.0) -> Ruling:
        """On a run with survivors, or on one `growth` times as long, as far as this one can tell."""
        ruling = self._on_weights(candidate, seen, growth)
        mixture = self._candidates.mixture if seen.reals and len(self._candidates.rare_regimes) else None
        if (
            mixture
            and mixture.plan is not candidate.plan
            and mixture.pilot
            and has_even_weights(mixture.pilot)
        ):
            return self._with_real_gaps(ruling, seen, mixture.pilot)
        return ruling

    def _on_weights(self, candidate: Candidate, seen: Evaluation, growth: float) -> Ruling:
        log_mean = float(seen.log_weight[-1])
        unit = 1 / math.sqrt(seen.ess * growth)
        ratio = math.exp(min(candidate.log_largest - log_mean, 700.0))
        # A region of light weights can be missed too, so no bound on the heavy ones gives less than this.
        least = _WEIGHTS_PER_ERROR / (seen.fresh * growth)
        if candidate.is_even and least <= self._slack:
            return Ruling(_BY_WEIGHT)
        # The largest weight is an upper bound on the mean as well, which serves where weights are even.
        noise = _noise(seen)
        by_weight = max(least, min(least * ratio, max(noise, 1 - 1 / ratio)))
        if by_weight <= _NEGLIGIBLE * unit and not candidate.is_even:
            return Ruling(_BY_WEIGHT, by_weight, log_error=by_weight)

        self._work = candidate.plan.cost * self._candidates.budget.affordable(candidate.plan.cost, seen.share)
        allowed = SIGMAS * max(noise, 1 / seen.ess) + self._slack
        if known := self._exact:
            gap = abs(math.expm1(min(log_mean - known.log_mean, 1.0)))
            if known.probabilities is None or not len(seen.probabilities):
                missed = max(min(by_weight, noise), gap, least)
                return Ruling(_BY_TOTAL, missed, falls_short=gap > allowed, log_error=gap / 2)
            gaps = np.abs(seen.probabilities[:, -1] - known.probabilities)
            errors = np.maximum(standard_errors(seen.probabilities), 1 / seen.ess)
            falls_short = gap > allowed or bool((gaps > SIGMAS * errors + self._slack).any())
            return Ruling(_BY_ANSWER, gap, gaps, falls_short=falls_short, log_error=gap / 2)

        covered = _COVERED * unit + self._slack
        if self._candidates.has_real_evidence and by_weight <= covered:  # an opinion would take far longer
            return Ruling(_BY_WEIGHT, by_weight, log_error=by_weight)
        guided = self._candidates.first_buckets()
        shortfall = -math.expm1(min(log_mean - min(other.log_largest for other in (candidate, *guided)), 0.0))
        by_bound = max(noise, shortfall, least) if shortfall <= allowed else math.inf
        if (missed := min(by_weight, by_bound)) <= covered:
            ground = _BY_WEIGHT if by_weight <= by_bound else _BY_BOUND
            return Ruling(ground, missed, log_error=max(missed / 2, least))
        return self._by_opinion(candidate, seen, noise)

    def _by_opinion(self, candidate: Candidate, seen: Evaluation, noise: float) -> Ruling:
        """All proposals have the same true mean weight, and the usual way to be wrong about it is to fall
        short. So a pilot that found more weight is heard even if it is too rough to vouch for anything."""
        others = [
            other for other in self._candidates.guided if other.plan is not candidate.plan and other.pilot
        ]
        opinions = [(other, self._pilot_of(other, candidate, seen)) for other in others]
        falls_short, heard = False, []
        for other, opinion in (pair for pair in opinions if pair[1].ess):
            excess = float(opinion.log_weight[-1] - seen.log_weight[-1])
            error = math.hypot(noise, _noise(opinion))
            falls_short |= excess > SIGMAS * error + self._slack
            if other.seeks_modes and has_even_weights(opinion):
                heard.append((error, excess, opinion))
        if candidate.seeks_modes:
            return Ruling(_BY_ITSELF, certified=False, falls_short=falls_short)
        if not heard:
            return Ruling(_BY_NOTHING, certified=False, falls_short=falls_short, unchecked=not falls_short)
        error, excess, opinion = min(heard, key=lambda entry: entry[0])
        if self._candidates.has_real_evidence:
            return self._by_comparison(seen, opinion, excess, error)
        missed = max(error, -math.expm1(-max(excess, 0)))
        return Ruling(_BY_OPINION, missed, certified=False, falls_short=falls_short, log_error=missed / 2)

    def _by_comparison(self, seen: Evaluation, opinion: Evaluation, excess: float, error: float) -> Ruling:
        """An adapted mixture's pilot is long and tallies the same targets, so the answers are compared."""
        gaps, differ, slack = None, False, self._slack_between(seen, opinion)
        if states := len(seen.probabilities):
            gaps, differ = _compare(seen.probabilities, opinion.probabilities[:states], slack)
        differ |= excess > SIGMAS * error + slack
        ruling = Ruling(_BY_OPINION, abs(excess), gaps, False, differ, log_error=abs(excess) / 2)
        return self._with_real_gaps(ruling, seen, opinion)

    def _with_real_gaps(self, ruling: Ruling, seen: Evaluation, opinion: Evaluation) -> Ruling:
        if seen.reals is None or opinion.reals is None:
            return ruling
        means, deviations = np.split(opinion.reals.moments[:, :, -1], 2, axis=1)
        floors = self._slack_between(seen, opinion) * deviations + 1e-9 * abs(means)
        real_gaps, differ = _compare(seen.reals.moments, opinion.reals.moments, floors)
        return ruling._replace(real_gaps=real_gaps, falls_short=ruling.falls_short or differ)

    def _slack_between(self, seen: Evaluation, opinion: Evaluation) -> float:
        return self._slack + SIGMAS / min(seen.ess, opinion.ess)

    def _pilot_of(self, other: Candidate, candidate: Candidate, seen: Evaluation) -> Evaluation:
        """A pilot that is too rough to be heard grows, for up to the run's own work. Its noise goes into the
        errors, so toward a tolerance it also grows in step with the run."""
        assert other.pilot
        if candidate.seeks_modes or not other.seeks_modes or other.pilot.ess < _ROUGH:
            return other.pilot
        affordable = min(max(self._work, _PILOT_WORK), self._setup_left() + _PILOT_WORK) / other.plan.cost
        needed = MIN_ESS if other.share > TAIL_SHARE else MIN_ESS_WITH_TAIL
        wanted = 0.0 if has_even_weights(other.pilot) else min(2 * needed / other.share, affordable)
        if self._tolerance and other.share >= SOUND:
            wanted = max(wanted, PILOT_SHARE * seen.samples * candidate.plan.cost / other.plan.cost)
        if wanted <= other.pilot.samples:
            return other.pilot
        chunks, sums = self._pilots.get(other.plan, (0, None))
        while sums is None or sums.samples < wanted:
            more = other.plan.sum_chunk(Chunk(self._candidates.seed, PILOT - chunks, 32 * LANES))
            chunks, sums = chunks + 1, more if sums is None else sums.followed_by(more)
        self._pilots[other.plan] = chunks, sums
        return other.plan.read(sums)

    @property
    def _exact(self) -> _Exact | None:
        if self._candidates.has_real_evidence:
            return None
        if self._eliminated is None and self._candidates.size == math.inf:
            return _Exact(self._candidates.guided[-1].log_largest, None)
        return self._eliminated

    @cached_property
    def _eliminated(self) -> _Exact | None:
        candidates = self._candidates
        if len(candidates.problem.targets) and not candidates.export:
            with suppress(TooWideError):
                found = exact.marginals(
                    candidates.problem, self._affordable(_ANSWER_SHARE / 2, *_ANSWER_CELLS)
                )
                return _Exact(found.log_totals[0], found.probabilities[:, 0])
        with suppress(TooWideError, OutOfTime):
            candidates.budget.check_clock()
            if candidates.size < math.inf and candidates.elimination.faithful:
                log_total = candidates.elimination.log_total(self._affordable(_TOTAL_SHARE, *_TOTAL_CELLS))
                exact.require_possible(log_total)
                return _Exact(log_total, None)
        return None

    def _affordable(self, share: float, fewest: int, most: int) -> float:
        """The cells of a pass that takes this share of the run's work, and of the time left for set-up."""
        return min(max(share * min(self._work, self._setup_left()) / CYCLES_PER_CELL, fewest), most)

    def _setup_left(self) -> float:
        return self._candidates.budget.setup_left(self._candidates.spent)

    @cached_property
    def _open_states(self) -> Flags:
        return self._candidates.problem.open_target_states()


def _compare(own: Reals, other: Reals, floor: float | Reals) -> tuple[Reals, bool]:
    """The gaps between two runs' estimates, and whether any is too large for chance."""
    gaps = np.abs(own[..., -1] - other[..., -1])
    return gaps, bool((gaps > SIGMAS * np.hypot(standard_errors(own), standard_errors(other)) + floor).any())


def _noise(seen: Evaluation) -> float:
    """The standard error of the mean weight, relative to it."""
    if len(seen.log_weight) > 2:
        return float(standard_errors(seen.log_weight))
    return math.sqrt(max(1 / seen.ess - 1 / seen.samples, 0.0))
