"""Holding a run against its scouts, which `proposals.scouts` describes.

Scouts are noisy, and may miss much themselves. So they can cast doubt on a run, but never vouch for it.
If they have found clearly less weight than the run, they are not heard.
"""

from __future__ import annotations

import math

import numpy as np

from cslw_fast.cslw.estimator import Evaluation, standard_errors
from cslw_fast.model.laws import ROUNDING
from cslw_fast.runtime.jit import Flags, Reals
from cslw_fast.trust.comparison import is_clearly_ahead
from cslw_fast.trust.errors import unexplained
from cslw_fast.trust.verdict import Doubt, Verdict, has_even_weights

MOST_MISSED = 0.05  # of the weight. If scouts show that more was missed, wider errors will not do.
_MANY_TIMES = 1.0  # in logs, and beyond the noise


def checked_by_scouts(verdict: Verdict, seen: Evaluation, scouted: Evaluation, doubt: Doubt) -> Verdict:
    """With what they have found in its missed share, and with this doubt if that is too much."""
    missed, is_too_much = _shortfall(seen, scouted)
    return verdict._replace(missed=max(verdict.missed, missed), doubt=doubt if is_too_much else verdict.doubt)


def checked_by_jumps(verdict: Verdict, seen: Evaluation, scouted: Evaluation) -> Verdict:
    """Only their weight counts, since the longest jumps would carry any mean."""
    gap = scouted.log_mean - seen.log_mean
    if scouted.ess and is_clearly_ahead(gap, scouted.noise, seen.noise):
        return verdict._replace(missed=max(verdict.missed, -math.expm1(-gap)), doubt=Doubt.LOST_TRACK)
    return verdict


def _shortfall(seen: Evaluation, scouted: Evaluation) -> tuple[float, bool]:
    gap, are_even = scouted.log_mean - seen.log_mean, has_even_weights(scouted)
    if not scouted.ess or is_clearly_ahead(-gap, seen.noise, scouted.noise):
        return 0.0, False
    if is_clearly_ahead(gap, scouted.noise, seen.noise):
        return -math.expm1(-gap), True
    if not len(seen.probabilities):
        # With no posterior to compare, widen the error until any excess beyond their noise is two errors.
        return max(gap - scouted.noise, 0.0) / 2 if are_even else 0.0, False
    missed = shown_missing(seen.probabilities, scouted.probabilities, np.nan, are_even).max()
    if seen.reals and scouted.reals:
        own, theirs = seen.reals.moments, scouted.reals.moments
        missed = max(missed, shown_missing(own[:, 0], theirs[:, 0], own[:, 1, -1], are_even).max())
    return float(missed), bool(missed > MOST_MISSED)


@np.errstate(all="ignore")
def shown_missing(own: Reals, scouted: Reals, deviations: Reals | float, are_even: Flags | bool) -> Reals:
    """For each of a run's replicated means, the share of the weight that it must have missed if the scouts'
    mean is right. A deviation is NaN where the mean is the share of a state.

    Scouts count if their weights are as even as a run's must be. Even uneven ones count for a state that they
    find many times as heavy as the run does, beyond their noise.
    """
    is_state, value, their_value = np.isnan(deviations), own[:, -1], scouted[:, -1]
    noise, their_noise = standard_errors(own), standard_errors(scouted)
    gaps = np.maximum(abs(value - their_value) - ROUNDING * abs(value), 0.0)
    by_gaps = (
        are_even * unexplained(gaps, np.hypot(noise, their_noise)) / np.where(is_state, 1 / 2, deviations)
    )
    log_ratios = np.log(their_value / value) - _MANY_TIMES
    is_heavier = is_state & is_clearly_ahead(log_ratios, their_noise / their_value, noise / their_value)
    return np.fmin(np.fmax(by_gaps, np.where(is_heavier, their_value, 0.0)), 1.0)
