"""What is known of a run beyond what its samples say."""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import Enum
from typing import Any, NamedTuple

from cslw_fast.cslw.estimator import Evaluation, RealEstimates
from cslw_fast.runtime.jit import Reals

SIGMAS = 5  # standard errors, beyond which a difference is not put down to chance
# A region with a chance of `SIGMAS` times this many in n expects 15 of n samples, and gets none with chance
# exp(-15): as seldom as a normal estimate is off by `SIGMAS` errors.
UNSEEN = 3

MIN_ESS = 100  # that the jackknife needs, or half of a run that is too short for that
MAX_SHARE = 0.05  # of the weight on one sample, which must not decide the answer
# Where under 1% of the samples are effective, the weights have a tail whose end is not yet in sight.
TAIL_SHARE, MIN_ESS_WITH_TAIL = 0.01, 1000
# Where lanes are resampled, the jackknife needs this many islands, and this share of them to be effective.
MIN_ISLANDS, EFFECTIVE_ISLANDS = 16, 0.4
MAX_TAIL = 0.7  # Pareto's shape, beyond which an average converges too slowly to use; see `trust.pareto`


class Ground(Enum):
    """What a run was held against. The first four are bounds, and so certify it."""

    LARGEST_WEIGHT = "no weight can be so large that the run could have missed much"
    EXACT_ANSWER = "elimination gives the exact answer"
    EXACT_TOTAL = "elimination gives the exact mean weight"
    CLOSE_BOUND = "mini-buckets bound the mean weight closely"
    OPINION = "no bound is close, but a pilot from another proposal gives a second opinion"
    ITSELF = "no bound is close, but the run has checks of its own, and no pilot contradicts it"
    NOTHING = "no bound is close, and no other proposal is even enough to give an opinion"


_UNPROVEN = Ground.OPINION, Ground.ITSELF, Ground.NOTHING


class Doubt(Enum):
    """Why a run is unreliable."""

    FALLS_SHORT = "its {samples:,} samples missed part of the weight"
    NEVER_DRAWN = "the evidence favours a state that is too rare to be drawn, so its share is unknown"
    LOST_TRACK = "the evidence favours a jump that is too rare to be drawn, so it may have lost track"
    UNEVEN = "a few heavy weights carry it, and its {samples:,} samples are worth {ess:,.0f}"
    UNEVEN_ISLANDS = "its {samples:,} samples were resampled in islands, and a few of those carry it"
    FEW_ANCESTORS = "its {samples:,} samples were resampled, and share too few ancestors for what was asked"
    LONG_TAIL = "its largest weights have a Pareto tail of shape {tail:.2f}, so larger ones may be missing"
    LAGGED = "the moves did not keep up with the tempering, which may have biased it"
    DOUBTFUL_WEIGHT = "it needs the probability of the evidence, which tempering did not settle"
    UNCHECKED = "no bound or second opinion shows that its samples missed nothing"
    ROUNDED = "its linear Gaussian variables differ so much in scale that rounding may have spoilt it"
    TOO_FEW = "{samples:,} samples are too few"
    HEAVY_TAIL = "a few far values carry a continuous variable's deviation, or could"
    SELDOM_DRAWN = "the most probable state was drawn too seldom to be sure of it"


_OF_WEIGHTS = Doubt.UNEVEN, Doubt.UNEVEN_ISLANDS, Doubt.FEW_ANCESTORS, Doubt.LONG_TAIL, Doubt.LAGGED


class Region(NamedTuple):
    """One that is known to hold some of the weight. However little that is, it may carry a deviation."""

    share: float
    values: Reals  # [real target, lane] of some lanes there


class Verdict(NamedTuple):
    missed: float  # a standard error for the share of the weight that the run may have missed
    ground: Ground
    doubt: Doubt | None = None
    has_equal_weights: bool = False  # are all weights provably the same, so that their mean is exact?
    pilot_reals: RealEstimates | None = None  # by a pilot that sees further into their tails than the run
    far_regions: Sequence[Region] = ()  # that the run may or may not have drawn from

    @property
    def reliable(self) -> bool:
        return self.doubt is None

    @property
    def certified(self) -> bool:
        return self.doubt is None and self.ground not in _UNPROVEN

    @property
    def may_fall_short(self) -> bool:
        """Has something shown weight that the run lacks, or that it may lack?"""
        return self.doubt in (Doubt.FALLS_SHORT, Doubt.NEVER_DRAWN, Doubt.LOST_TRACK)

    @property
    def blames_proposal(self) -> bool:
        return self.may_fall_short or self.doubt in _OF_WEIGHTS


EXACT = Verdict(0.0, Ground.EXACT_ANSWER)


def has_enough(seen: Evaluation) -> bool:
    """Are there enough effective samples for their spread to mean anything?"""
    return _has_at_least(MIN_ESS if seen.islands else min(seen.samples / 2, MIN_ESS), seen)


def has_even_weights(seen: Evaluation) -> bool:
    """Even the shortest run in islands has so many lanes that the tail's rule applies to it."""
    needed = MIN_ESS_WITH_TAIL if seen.islands else min(TAIL_SHARE * seen.samples, MIN_ESS_WITH_TAIL)
    return has_enough(seen) and _has_at_least(needed, seen) and seen.tail <= MAX_TAIL


def has_enough_islands(seen: Evaluation) -> bool:
    assert seen.islands
    return bool(are_even_islands(seen.islands.groups, seen.islands.effective)) and not seen.islands.has_lagged


def are_even_islands(islands: int, effective: Any) -> Any:
    """For one effective number, or an array of them."""
    return (islands >= MIN_ISLANDS) & (effective >= EFFECTIVE_ISLANDS * islands)


def doubt_of_weights(seen: Evaluation) -> Doubt:
    """What is wrong with a run whose weights are not even."""
    if seen.tail > MAX_TAIL and has_enough(seen):
        return Doubt.LONG_TAIL
    if seen.islands is None:
        return Doubt.TOO_FEW if seen.ess >= seen.samples / 2 else Doubt.UNEVEN
    if seen.islands.groups < MIN_ISLANDS:
        return Doubt.TOO_FEW
    if seen.islands.has_lagged:
        return Doubt.LAGGED
    return Doubt.FEW_ANCESTORS if has_enough_islands(seen) else Doubt.UNEVEN_ISLANDS


def _has_at_least(ess: float, seen: Evaluation) -> bool:
    """The mean weight of a resampled run rests on its islands alone. Its targets rest on their ancestors."""
    if seen.islands is None:
        return seen.ess >= ess and seen.heaviest <= MAX_SHARE
    has_ancestors = seen.islands.lanes >= ess and seen.heaviest <= MAX_SHARE
    return has_enough_islands(seen) and (has_ancestors or seen.islands.lanes == math.inf)


def weakest(verdicts: list[Verdict], missed: float) -> Verdict:
    """On an estimate that is made of several runs."""
    least_sure = max(verdicts, key=lambda verdict: (not verdict.reliable, not verdict.certified))
    return least_sure._replace(
        missed=missed, has_equal_weights=all(verdict.has_equal_weights for verdict in verdicts)
    )
