"""What a resampled run is worth.

Its jackknife is over independent islands, so the spread is true however many ancestors the lanes share. Two
things remain to be put right. A few dozen islands show their own spread only roughly. And the effective
sample size must count a family of lanes as one, or else the missed share would be too small.
"""

from __future__ import annotations

import math

import numpy as np

from cslw_fast.cslw.estimator import Evaluation, Islands, standard_errors
from cslw_fast.kernels.tally import SQUARES, TOTAL
from cslw_fast.runtime.jit import Reals
from cslw_fast.sampling.sums import Sums

_COMMON = 0.4  # a state is common if its share is this near to a half
_NOISE = 2  # by this factor, the least of many sizes that a few dozen islands show may be too low


def as_resampled(seen: Evaluation, sums: Sums, asked_states: int) -> Evaluation:
    """`seen` has been read from the sums with each family as one sample. Its first `asked_states`
    probabilities are of the variables that were asked about."""
    assert sums.sizes is not None
    groups, (squares, totals) = int(np.count_nonzero(sums.sizes)), sums.strata.sums[0, [SQUARES, TOTAL]]
    if not seen.ess:
        return seen._replace(islands=Islands(groups, 0.0, 0.0))
    effective = float(effective_number(totals / totals.max()))
    if asked_states:
        lanes = ess = min(float(totals.sum() ** 2 / squares.sum()), _shown_size(seen, asked_states))
    else:
        lanes, ess = np.inf, 1 / (seen.noise**2 + 1 / seen.samples)
    ess, factor, reals = max(min(seen.ess, ess), 1.0), widening(effective), seen.reals
    if reals:
        reals = reals._replace(
            moments=widened(reals.moments, factor), cumulative=widened(reals.cumulative, factor)
        )
    return seen._replace(
        probabilities=widened(seen.probabilities, factor),
        log_weight=widened(seen.log_weight, factor),
        reals=reals,
        ess=ess,
        islands=Islands(groups, effective, lanes),
        # A lane that shares an ancestor is no fresh chance to find a missed region.
        reused=int(seen.samples - ess) if asked_states else 0,
    )


def effective_number(weights: Reals) -> Reals:
    """Kish's, along the last axis."""
    return weights.sum(axis=-1) ** 2 / np.square(weights).sum(axis=-1)


def widening(effective: Reals | float) -> Reals:
    """The factor on a spread that this many islands show. An estimate is then three errors off about as
    seldom as a normal one is: Student's quantile is z (1 + (z² + 1) / 4n + ...) for n degrees of freedom."""
    return 1 + 2.5 / np.maximum(effective - 1, 1)


def reach_of_tails(deviation: float, kurtosis: float, ess: float, missed: float) -> float:
    """A far mode may hang on a handful of heavy lanes, and a run that has none of those has too small a
    spread. But its light lanes still show the mode, by the kurtosis. So the variance gets the error that such
    tails would add for independent samples, but no more than its own size:

        missed * reach**2 = variance * min(sqrt((kurtosis - 3) / ess), 1)
    """
    if not (kurtosis > 3 and missed):
        return 0.0
    return deviation * math.sqrt(min(math.sqrt((kurtosis - 3) / ess), 1.0) / missed)


def widened(replicated: Reals, factor: Reals) -> Reals:
    return replicated[..., -1:] + factor * (replicated - replicated[..., -1:])


@np.errstate(all="ignore")
def shown_sizes(means: Reals, variances: Reals, spreads: Reals) -> Reals:
    """At most how many independent samples would give each mean its spread. The variance is NaN where the
    mean is the share of a state. The spread of a rare state says too little."""
    of_states = np.where(abs(means - 0.5) < _COMMON, means * (1 - means), np.nan)
    sizes = _NOISE * np.where(np.isnan(variances), of_states, variances) / spreads**2
    return np.where(sizes > 0, sizes, np.inf)


@np.errstate(over="ignore")
def _shown_size(seen: Evaluation, asked_states: int) -> float:
    """Families do not show it all: a variable that is drawn late may do little but repeat an early one."""
    means = seen.probabilities[:asked_states]
    variances = np.full(len(means), np.nan)
    if seen.reals:
        means = np.vstack([means, seen.reals.moments[:, 0]])
        variances = np.append(variances, seen.reals.moments[:, 1, -1] ** 2)
    return float(shown_sizes(means[:, -1], variances, standard_errors(means)).min(initial=np.inf))
