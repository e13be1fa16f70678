"""Holding a run against an exact answer, or against a run from another proposal."""

from __future__ import annotations

import math

import numpy as np

from cslw_fast.compiler.problem import Problem
from cslw_fast.cslw.estimator import Evaluation, standard_errors
from cslw_fast.model.laws import ROUNDING
from cslw_fast.runtime.jit import Flags, Reals
from cslw_fast.trust.errors import unexplained, unexplained_states
from cslw_fast.trust.verdict import MAX_SHARE, SIGMAS, Doubt, has_enough_islands

SLACK = 1e-3  # a difference that is this small only widens the errors, however certain it is
FAR_BEHIND = 5  # in logs. By Markov's inequality, a mean weight is so much too high with a chance below 1%.


@np.errstate(over="ignore", invalid="ignore")  # moments beyond the floats are refused if they are shown
def compare(seen: Evaluation, other: Evaluation, problem: Problem) -> tuple[float, Doubt | None]:
    """The share that `seen` must have missed to differ as it does, and a doubt if that is too much.

    All proposals have the same true mean weight and the same posterior. `other` may have only the first.
    """
    allowed = SLACK + SIGMAS / min(seen.ess, other.ess)
    gap, noise = abs(other.log_mean - seen.log_mean), math.hypot(seen.noise, other.noise)  # both in logs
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


def compare_with_scouts(
    seen: Evaluation, scouted: Evaluation, problem: Problem
) -> tuple[float, Doubt | None]:
    """Likewise. Scouts are noisy and may miss much themselves. So their answers are an opinion only if their
    islands are even, and they have found as much weight as the run."""
    if not scouted.ess or is_short_of(seen.log_weight, scouted.log_weight):
        return 0.0, None
    gap, can_tell = scouted.log_mean - seen.log_mean, has_enough_islands(scouted)
    if is_short_of(scouted.log_weight, seen.log_weight):
        return -math.expm1(-gap), Doubt.FALLS_SHORT
    if not len(seen.probabilities):  # no answer can show a light mode, so any excess counts as two errors
        return max(gap - scouted.noise, 0.0) / 2 if can_tell else 0.0, None
    missed, doubt = compare(seen, scouted, problem) if can_tell else (0.0, None)
    missed = max(missed, float(in_unseen_states(seen.probabilities, scouted.probabilities).max()))
    return missed, Doubt.FALLS_SHORT if missed > MAX_SHARE else doubt


def in_unseen_states(own: Reals, other: Reals) -> Reals:
    """The other's share in each state that a run has never drawn. However rough, it is all that is known."""
    return np.where(own[:, -1] == 0, other[:, -1], 0.0)


def is_short_of(other: Reals, own: Reals) -> Flags:
    """Is a replicated log mean weight below the other, by more than chance allows? A noisy other counts too,
    if it is far ahead."""
    noise = standard_errors(own)
    by_chance = np.fmin(SIGMAS * np.hypot(noise, standard_errors(other)), SIGMAS * noise + FAR_BEHIND)
    return other[..., -1] - own[..., -1] > by_chance + SLACK


def _gaps(own: Reals, other: Reals) -> tuple[Reals, Reals]:
    """Between replicated estimates, and the spread that chance would give them."""
    return np.abs(own[..., -1] - other[..., -1]), np.hypot(standard_errors(own), standard_errors(other))
