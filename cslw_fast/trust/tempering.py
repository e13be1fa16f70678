"""What a tempered run is worth. Its posterior settles long before its mean weight, so they are judged apart.

The mean weight needs islands that agree on it, and lanes that kept up with their powers. Islands that lag
agree and are too low together, so the lag goes into the error.

The posterior needs neither, if it is the same whichever islands one believes. Where a few would carry all the
weight, they are weighed more evenly, and the errors grow to cover what the true weights would have given.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cslw_fast.cslw.estimator import Evaluation, standard_errors
from cslw_fast.kernels.islands import LEAST_EFFECTIVE
from cslw_fast.kernels.tally import SQUARES, TOTAL, Totals
from cslw_fast.runtime.jit import Reals
from cslw_fast.sampling.sums import Sums
from cslw_fast.trust.islands import as_resampled, effective_number, widened
from cslw_fast.trust.verdict import EFFECTIVE_ISLANDS, SIGMAS

# In logs. Below this the mean weight is short by about the lag, and above it by many times that.
MAX_LAG = 0.5


def as_tempered(
    read: Callable[[Sums], Evaluation], sums: Sums, asked_states: int, *, is_mixed: bool
) -> Evaluation:
    """If the lanes mix at the full power, they forget any lag. If not, it may have favoured one mode."""
    seen, lag = read(sums), max(sums.lag / sums.islands, 0.0)
    log_weight = widened(seen.log_weight, np.hypot(1, lag / max(seen.noise, 1e-300)))
    totals, has_lagged = sums.strata.sums[0, TOTAL], lag > MAX_LAG
    if len(seen.probabilities) and seen.ess:
        sums = _levelled(sums)
        seen = _covering(read(sums), seen)
    seen = as_resampled(seen._replace(log_weight=log_weight), sums, asked_states)
    assert seen.islands
    is_uneven = (
        seen.ess > 0 and effective_number(totals / totals.max()) < EFFECTIVE_ISLANDS * seen.islands.groups
    )
    return seen._replace(
        islands=seen.islands._replace(has_lagged=has_lagged and not (asked_states and is_mixed)),
        has_doubtful_mean=bool(has_lagged or is_uneven),
    )


def _levelled(sums: Sums) -> Sums:
    """The groups' weights, to the highest of the powers 1, 1/2, 1/4 and so on that makes them even."""
    assert sums.sizes is not None
    totals, power = sums.strata.sums[0, TOTAL], 1.0
    is_alive = sums.strata.sums[0, SQUARES] > 0
    means = totals[is_alive] / sums.sizes[is_alive]
    while effective_number((means / means.max()) ** power) < LEAST_EFFECTIVE * len(means):
        power /= 2
    factors = np.zeros(len(totals))
    factors[is_alive] = (means / means.max()) ** (power - 1)
    levelled = sums.strata.sums * factors
    levelled[0, SQUARES] *= factors
    return sums._replace(strata=Totals(levelled, sums.strata.exponents))


@np.errstate(all="ignore")
def _covering(seen: Evaluation, weighed: Evaluation) -> Evaluation:
    """Widen the spread of each answer until the one by the true weights is within three errors of it. That
    leaves two of `SIGMAS` for the noise of the latter."""

    def factors(own: Reals, other: Reals) -> Reals:
        times = abs(own[..., -1] - other[..., -1]) / ((SIGMAS - 2) * standard_errors(own))
        return np.where(np.isfinite(times), np.maximum(times, 1), 1)[..., None]

    probabilities = widened(seen.probabilities, factors(seen.probabilities, weighed.probabilities))
    reals = seen.reals
    if reals and weighed.reals:
        reals = reals._replace(
            moments=widened(reals.moments, factors(reals.moments, weighed.reals.moments)),
            cumulative=widened(reals.cumulative, factors(reals.cumulative, weighed.reals.cumulative)),
        )
    return seen._replace(probabilities=probabilities, reals=reals)
