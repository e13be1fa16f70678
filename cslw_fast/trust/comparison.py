"""Holding a run against an exact answer, or against a run from another proposal."""

from __future__ import annotations

import math

import numpy as np

from cslw_fast.compiler.problem import Problem
from cslw_fast.cslw.estimator import Evaluation, standard_errors
from cslw_fast.model.laws import ROUNDING
from cslw_fast.runtime.jit import Flags, Reals
from cslw_fast.trust.errors import unexplained, unexplained_states
from cslw_fast.trust.verdict import SIGMAS, Doubt

SLACK = 1e-3  # a difference that is this small only widens the errors, however certain it is
FAR_BEHIND = 5  # in logs. By Markov's inequality, a mean weight is so much too high with a chance below 1%.


@np.errstate(over="ignore", invalid="ignore")  # moments beyond the floats are refused if they are shown
def compare(seen: Evaluation, other: Evaluation, problem: Problem) -> tuple[float, Doubt | None]:
    """The share that `seen` must have missed to differ as it does, and a doubt if that is too much.

    All proposals have the same true mean weight and the same posterior. `other` may have only the first.
    """
    allowed = SLACK + SIGMAS / min(seen.ess, other.ess)
    gap, noise = abs(other.log_mean - seen.log_mean), math.hypot(seen.noise, other.noise)  # both in logs
    gap *= not (seen.has_doubtful_mean or other.has_doubtful_mean)
    missed, differs = min(float(unexplained(gap, noise)), 1.0), gap > SIGMAS * noise + allowed

    if len(seen.probabilities) and len(other.probabilities):
        gaps, spread = _gaps(seen.probabilities, other.probabilities)
        firsts = np.array([rows.start for rows in problem.target_rows().values()])
        missed = max(missed, float(unexplained_states(gaps, spread, firsts)))
        differs |= bool((gaps > SIGMAS * spread + allowed).any())
    if seen.reals and other.reals:
        gaps, spread = _gaps(seen.reals.moments, other.reals.moments)
        means, deviations = np.split(other.reals.moments[:, :, -1], 2, axis=1)
        differs |= bool((gaps > SIGMAS * spread + allowed * deviations + ROUNDING * abs(means)).any())
    return (max(missed, -math.expm1(-gap)), Doubt.FALLS_SHORT) if differs else (missed, None)


def finds_more(one: Evaluation, other: Evaluation) -> bool:
    """Is its mean weight larger, by more than chance allows?"""
    noise = math.hypot(one.noise, other.noise)
    if other.has_doubtful_mean:
        return False
    return one.ess > 0 and one.log_mean - other.log_mean > SIGMAS * max(noise, 1 / one.ess) + SLACK


def is_clearly_ahead(gap: Reals | float, leader_noise: Reals | float, trailer_noise: Reals | float) -> Flags:
    """Like `finds_more`, for scouts, and elementwise. One island often carries their weight, so their noise
    is huge however much they found. A lead of `FAR_BEHIND` beyond the trailer's noise counts all the same."""
    by_noise = SIGMAS * np.hypot(leader_noise, trailer_noise)
    return np.asarray(gap > SLACK + np.fmin(by_noise, FAR_BEHIND + SIGMAS * trailer_noise))


def _gaps(own: Reals, other: Reals) -> tuple[Reals, Reals]:
    """Between replicated estimates, and the spread that chance would give them."""
    return np.abs(own[..., -1] - other[..., -1]), np.hypot(standard_errors(own), standard_errors(other))
