"""What to tell the user of a run: its estimates, their errors, and how far to trust them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cslw_fast.cslw.estimator import Evaluation, RealEstimates, standard_errors
from cslw_fast.runtime.jit import Flags, Reals

SIGMAS = 5  # standard errors, beyond which a difference is not put down to chance

# The jackknife needs this many effective samples, or half of a run that is too short for that.
MIN_ESS = 100
# Where under 1% of the samples are effective, the weights have a tail whose end is not yet in sight.
TAIL_SHARE, MIN_ESS_WITH_TAIL = 0.01, 1000
MAX_SHARE = 0.05  # of the weight, on one sample
# A variance rests on the squares of the values, which may be far less even than the weights. Its own error is
# of use if it is this small beside the deviation, as it is for 400 normal samples; or no more than this
# many times that of as many normal samples as the run has.
MAX_RELATIVE_ERROR, MAX_TIMES_NORMAL = 0.035, 2.5

_LARGEST_ERROR = 0.5  # that anything between 0 and 1 can have
GAP_IN_ERRORS = 3  # an estimate whose true error is known is stated to be within this many standard errors


class Ruling(NamedTuple):
    """What `trust.Referee` finds."""

    ground: str
    missed: float = 0.0  # a standard error for the share of the weight that the run may have missed
    gaps: Reals | None = None  # [state] the true errors, where a better answer is at hand
    certified: bool = True  # does a bound show it?
    falls_short: bool = False
    real_gaps: Reals | None = None  # [real target, moment] like `gaps`
    log_error: float = 0.0  # the least standard error of the log of the mean weight
    unchecked: bool = False  # was there nothing to hold the run against?


_UNHEARD = Ruling("a few heavy weights carry the estimate", certified=False)


class Verdict(NamedTuple):
    probabilities: Reals  # [state of each target in turn, replicate] as in `Evaluation`
    errors: Reals  # [state]
    floors: Reals  # [state] the part of those that is for what the samples cannot show
    log_mean: float  # of the weights
    log_error: float
    samples: int
    ess: float
    reliable: bool
    certified: bool
    falls_short: bool = False
    missed: float = 0.0  # as in `Ruling`
    reals: RealEstimates | None = None
    real_errors: Reals = np.empty((0, 2))  # [real target, mean or deviation]
    has_heavy_tail: bool = False
    unchecked: bool = False  # its weights are even, but nothing vouches for it

    @classmethod
    def exact(cls, probabilities: Reals, log_mean: float) -> Verdict:
        zeros = np.zeros(len(probabilities))
        return cls(
            probabilities[:, None].repeat(2, axis=1), zeros, zeros, log_mean, 0.0, 0, math.inf, True, True
        )

    def errors_of(self, values: Reals, spread: Reals, is_open: Flags) -> Reals:
        """The errors of other probabilities from the same samples, whose spread alone gives `spread`."""
        return _errors(values, spread, is_open, self.missed, self.ess)[0]


def has_even_weights(seen: Evaluation) -> bool:
    """Are there enough effective samples for their spread to mean anything?"""
    return _has_enough(seen) and seen.ess >= min(TAIL_SHARE * seen.samples, MIN_ESS_WITH_TAIL)


def _has_enough(seen: Evaluation) -> bool:
    return seen.ess >= min(seen.samples / 2, MIN_ESS) and seen.heaviest <= MAX_SHARE


def verdict_of(seen: Evaluation, is_open: Flags, rule: Callable[[], Ruling]) -> Verdict:
    """`is_open` says which of the targets' states the zeros in the trees do not settle."""
    ruling = rule() if seen.ess and _has_enough(seen) else _UNHEARD
    # Where the true errors are known, a tail of weights can hide nothing.
    is_even = _has_enough(seen) if ruling.certified and ruling.gaps is not None else has_even_weights(seen)
    missed = ruling.missed if ruling.gaps is None else 0.0  # true errors say more
    errors = floors = values = seen.probabilities[:, -1]
    if len(values):
        errors, floors = _errors(values, standard_errors(seen.probabilities), is_open, missed, seen.ess)
    if ruling.gaps is not None:
        errors, floors = (
            np.maximum(sizes, is_open * ruling.gaps / GAP_IN_ERRORS) for sizes in (errors, floors)
        )
    noise = float(standard_errors(seen.log_weight)) if len(seen.log_weight) > 1 else 0.0
    real_errors, has_heavy_tail = _real_errors(seen, ruling)
    reliable = is_even and not (ruling.falls_short or ruling.unchecked or has_heavy_tail)
    return Verdict(
        seen.probabilities,
        errors,
        floors,
        float(seen.log_weight[-1]),
        max(noise, ruling.log_error),
        seen.samples,
        seen.ess,
        reliable,
        reliable and ruling.certified and not seen.reals,  # no bound on weights is one on values
        ruling.falls_short,
        missed,
        seen.reals,
        real_errors,
        has_heavy_tail,
        is_even and ruling.unchecked,
    )


def _errors(values: Reals, spread: Reals, is_open: Flags, missed: float, ess: float) -> tuple[Reals, Reals]:
    """Standard errors, and their floors.

    Weight that was missed may lie all in a state, or all outside it. And a state that few samples or none
    have hit shows next to no spread, so its error is at least the weight of one effective sample.
    """
    unseen = np.maximum(values, 1 - values) * is_open * missed
    floors = np.maximum(unseen, is_open * (1 / max(ess, 2)))
    return np.minimum(np.maximum(np.hypot(spread, unseen), floors), _LARGEST_ERROR), floors


def _real_errors(seen: Evaluation, ruling: Ruling) -> tuple[Reals, bool]:
    """The errors of the real targets' means and deviations, and whether a few far values carry one."""
    if seen.reals is None or not seen.ess:
        return np.empty((0, 2)), False
    deviations, errors = seen.reals.moments[:, 1:, -1], standard_errors(seen.reals.moments)
    allowed = max(MAX_RELATIVE_ERROR, MAX_TIMES_NORMAL / math.sqrt(2 * seen.ess))
    has_heavy_tail = bool(
        (errors[:, 1:] > allowed * deviations + 1e-9 * abs(seen.reals.moments[:, :1, -1])).any()
    )
    if ruling.real_gaps is None:
        return np.hypot(errors, ruling.missed * deviations), has_heavy_tail
    return np.maximum(errors, ruling.real_gaps / GAP_IN_ERRORS), has_heavy_tail
