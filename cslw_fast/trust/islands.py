"""What a resampled run is worth.

Its jackknife is over independent islands, so the spread is true however many ancestors the lanes share. Two
things remain to be put right. A few dozen islands show their own spread only roughly. And the effective
sample size must count a family of lanes as one, or else the missed share would be too small.
"""

from __future__ import annotations

import numpy as np

from cslw_fast.cslw.estimator import Evaluation, Islands, standard_errors
from cslw_fast.kernels.tally import TOTAL
from cslw_fast.runtime.jit import Reals
from cslw_fast.sampling.sums import Sums


def as_resampled(seen: Evaluation, sums: Sums, asked_states: int) -> Evaluation:
    """`seen` has been read from the sums as if they were of independent lanes. Its first `asked_states`
    probabilities are of the variables that were asked about."""
    assert sums.sizes is not None
    has_targets = asked_states > 0
    totals = sums.strata.sums[0, TOTAL]
    effective = float(effective_number(totals / totals.max())) if seen.ess else 0.0
    seen = seen._replace(islands=Islands(np.count_nonzero(sums.sizes), effective, has_targets))
    if not seen.ess:
        return seen
    ess = max(
        min(
            seen.ess,
            _shown_size(seen, asked_states) if has_targets else 1 / (seen.noise**2 + 1 / seen.samples),
        ),
        1.0,
    )
    factor, reals = widening(effective), seen.reals
    return seen._replace(
        probabilities=_widened(seen.probabilities, factor),
        log_weight=_widened(seen.log_weight, factor),
        reals=reals
        and reals._replace(
            moments=_widened(reals.moments, factor), cumulative=_widened(reals.cumulative, factor)
        ),
        ess=ess,
        reused=int(seen.samples - ess) if has_targets else 0,
    )


def effective_number(weights: Reals) -> Reals:
    """Kish's, along the last axis."""
    return weights.sum(axis=-1) ** 2 / np.square(weights).sum(axis=-1)


def widening(effective: Reals | float) -> Reals:
    """The factor on a spread that this many islands show. An estimate is then three errors off about as
    seldom as a normal one is: Student's quantile is z (1 + (z² + 1) / 4ν + ...) for ν degrees of freedom."""
    return 1 + 2.5 / np.maximum(effective - 1, 1)


def _widened(replicated: Reals, factor: Reals) -> Reals:
    return replicated[..., -1:] + factor * (replicated - replicated[..., -1:])


@np.errstate(all="ignore")
def _shown_size(seen: Evaluation, asked_states: int) -> float:
    """The fewest independent samples that would give some target its spread. Families do not show it all:
    a variable that is drawn late may do little but repeat an early one."""
    asked = seen.probabilities[:asked_states]
    shares = asked[:, -1]
    is_common = (shares > 0.1) & (shares < 0.9)
    sizes = [(shares * (1 - shares) / standard_errors(asked) ** 2)[is_common]]
    if seen.reals:
        sizes.append((seen.reals.moments[:, 1, -1] / standard_errors(seen.reals.moments[:, 0])) ** 2)
    every = np.concatenate(sizes)
    return 2 * float(every[every > 0].min(initial=np.inf))  # since the least of noisy numbers is too low
