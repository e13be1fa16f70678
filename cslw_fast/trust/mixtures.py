"""Holding a run from a fitted mixture against the tempered particles.

The particles are samples of the posterior that owe nothing to the mixture's weights. So the weight that the
mixture gives to each says how seldom it goes there, and they show what share of the posterior a run is too
short to meet. The two also estimate the same answers, and must agree as far as the particles can tell.
"""

from __future__ import annotations

import numpy as np

from cslw_fast.compiler.problem import Problem
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.proposals.proposal import Witness
from cslw_fast.runtime.jit import Reals
from cslw_fast.trust.comparison import compare, finds_more
from cslw_fast.trust.scouts import MOST_MISSED
from cslw_fast.trust.verdict import UNSEEN, Doubt, Ground, Verdict, has_enough_islands


def held_against(witness: Witness, seen: Evaluation, samples: float, problem: Problem) -> Verdict:
    """On a run that will have this many samples."""
    missed, pilot = _unmet_share(witness.log_weights - seen.log_mean, samples), witness.pilot
    doubt = Doubt.FALLS_SHORT if missed > MOST_MISSED or finds_more(pilot, seen) else None
    if has_enough_islands(pilot) and not doubt:
        unexplained, doubt = compare(seen, _as_far_as_it_counts(pilot, seen), problem)
        missed = max(missed, unexplained) if doubt else missed
    return Verdict(missed, Ground.OPINION, doubt)


def _as_far_as_it_counts(pilot: Evaluation, seen: Evaluation) -> Evaluation:
    """A few thousand particles tend to fall short of the mean weight, and of a deviation with a long tail. So
    those count only where they are above the run's."""
    if (reals := pilot.reals) and seen.reals:
        moments = reals.moments.copy()
        moments[:, 1] += np.maximum(seen.reals.moments[:, 1, -1:] - moments[:, 1, -1:], 0.0)
        reals = reals._replace(moments=moments)
    return pilot._replace(log_weight=seen.log_weight, reals=reals)


@np.errstate(over="ignore")
def _unmet_share(log_ratios: Reals, samples: float) -> float:
    """A particle stands for a share 1 / n of the posterior, and its weight over the mean weight is the ratio
    of that to the mixture's chance there. So the heaviest add up to a region with a known chance."""
    expected = samples * np.exp(-np.sort(log_ratios)[::-1]).cumsum() / len(log_ratios)
    return np.count_nonzero(expected < UNSEEN) / len(log_ratios)
