"""The error of every number that is shown.

Let a share m of the weight be missing from an estimate of E[f], and let f lie at most r from the estimate
there. Then the estimate is off by at most m * r, on top of its own spread. `error` says that, and the other
functions only say what r, the *reach*, is for each kind of number.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cslw_fast.compiler.problem import Problem
from cslw_fast.cslw.estimator import Evaluation, standard_errors
from cslw_fast.model.laws import ROUNDING
from cslw_fast.runtime.jit import Flags, Ints, Reals
from cslw_fast.trust.verdict import SIGMAS, Verdict

# A variance rests on the squares of the values, which may be far less even than the weights. Its own error is
# of use if it is this small beside the deviation, as it is for 400 normal samples; or no more than this
# many times that of as many normal samples as the run has.
MAX_RELATIVE_ERROR, MAX_TIMES_NORMAL = 0.035, 2.5

FARTHEST = 1e75  # whose fourth power is still a float


def error(spread: Any, missed: Any, reach: Any) -> Any:
    """The standard error of an estimate, or of each in an array."""
    return np.hypot(spread, missed * reach)


def of_probabilities(values: Reals, spread: Reals, missed: float | Reals, is_open: Flags) -> Reals:
    """What was missed may lie all in a state or all outside it, unless the zeros in the trees settle that."""
    return np.minimum(error(spread, missed, is_open * np.maximum(values, 1 - values)), 0.5)


def of_states(seen: Evaluation, verdict: Verdict, problem: Problem) -> Reals:
    """Of the states of each of the problem's targets in turn."""
    values, spread = seen.probabilities[:, -1], standard_errors(seen.probabilities)
    return of_probabilities(values, spread, verdict.missed, problem.open_target_states())


def of_log_mean(seen: Evaluation, verdict: Verdict) -> float:
    """The missed share is the relative error of the mean weight, unless no weight can differ from that."""
    return float(error(seen.noise, verdict.missed, 0.0 if verdict.has_equal_weights else 1.0))


def of_moments(replicated: Reals, missed: Reals, reaches: Reals) -> list[float]:
    """Of a mean and a deviation, where each of these shares may have been missed at its own distance.

    With shares m at distances r, the mean may be off by sum(m * r), and the variance by sum(m * r**2).
    """
    deviation, total = float(replicated[1, -1]), float(missed.sum()) or 1.0
    widest = math.hypot(deviation, *(np.sqrt(missed) * reaches))
    reach = np.array([missed @ reaches, widest - deviation]) / total  # of all shares as one
    return error(standard_errors(replicated), total, reach).tolist()


def reach_of_region(share: float, distances: Reals, fourth_moment: float, missed: float) -> float:
    """A region with this share of the weight has values at these distances from a run's mean. The run's
    fourth central moment bounds the share that it has drawn from there, and a lead's share is good to a
    factor of about e. Whatever share is then lacking has its variance added to the error:

        missed * reach**2 = lacking * mean(distances**2)
    """
    distances = np.minimum(np.nan_to_num(abs(distances)), FARTHEST)
    if not (missed and (fourth := float(np.mean(distances**4)))):
        return 0.0
    lacking = max(share - math.e * fourth_moment / fourth, 0.0)
    return math.sqrt(lacking * float(np.mean(distances**2)) / missed)


def has_heavy_tail(replicated: Reals, stderr: float, ess: float) -> bool:
    """Do far values carry a deviation with this error: a few that were drawn, or ones that were not?"""
    mean, deviation = replicated[:, -1]
    allowed, rounding = max(MAX_RELATIVE_ERROR, MAX_TIMES_NORMAL / math.sqrt(2 * ess)), ROUNDING * abs(mean)
    return bool(
        standard_errors(replicated[1]) > allowed * deviation + rounding or stderr > deviation + rounding
    )


def unexplained(gaps: Any, spread: Any) -> Any:
    """The inverse of `error`: the least missed share, times its reach, that puts a known truth within
    `SIGMAS` errors, with one to spare."""
    return np.sqrt(np.maximum((gaps / (SIGMAS - 1)) ** 2 - spread**2, 0.0))


def unexplained_states(gaps: Reals, spread: Reals, firsts: Ints) -> Reals:
    """The missed share that explains the gaps [..., state] of every variable, given each one's first state.

    Those of one variable add up, as they do in a utility's mean. No state has a reach below 1/2.
    """
    return 2 * np.add.reduceat(unexplained(gaps, spread), firsts, axis=-1).max(axis=-1)
