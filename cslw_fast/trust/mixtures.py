"""Holding a run from a fitted mixture against the tempered particles.

The particles are samples of the posterior, and those that were held out of the fit count for half. The weight
that the mixture gives to each says how seldom it goes there, so they show what share of the posterior a run
is too short to meet. The two also estimate the same answers, and must agree as far as the particles can tell.
"""

from __future__ import annotations

import math

import numpy as np

from cslw_fast.cslw.estimator import Evaluation, standard_errors
from cslw_fast.model.laws import ROUNDING
from cslw_fast.proposals.proposal import Witness
from cslw_fast.trust.comparison import SLACK, finds_more
from cslw_fast.trust.scouts import MOST_MISSED
from cslw_fast.trust.verdict import SIGMAS, UNSEEN, Doubt, Ground, Verdict, has_even_weights


def held_against(witness: Witness, seen: Evaluation, samples: float) -> Verdict:
    """On a run that will have this many samples. Tempered islands tend to fall short of the mean weight, so
    theirs counts only if it is the higher. If they are known to lack weight, their answers do not count."""
    missed, pilot = _unmet_share(witness, seen.log_mean, samples), witness.pilot
    can_tell = has_even_weights(pilot) and witness.unseen_share < SLACK and not finds_more(seen, pilot)
    falls_short = missed > MOST_MISSED or finds_more(pilot, seen) or (can_tell and _differ(seen, pilot))
    return Verdict(missed, Ground.OPINION, Doubt.FALLS_SHORT if falls_short else None)


@np.errstate(over="ignore", invalid="ignore")  # moments beyond the floats are refused if they are shown
def _differ(seen: Evaluation, pilot: Evaluation) -> bool:
    """In a probability or a mean. A pilot that lacks a light mode shows too small a spread, so it has at
    least that of as many independent samples."""
    if not (len(seen.probabilities) and len(pilot.probabilities)):
        return False
    own, theirs = seen.probabilities, pilot.probabilities
    deviations = np.sqrt(own[:, -1] * (1 - own[:, -1]))
    if seen.reals and pilot.reals:
        own, theirs = (
            np.vstack([own, seen.reals.moments[:, 0]]),
            np.vstack([theirs, pilot.reals.moments[:, 0]]),
        )
        deviations = np.append(deviations, seen.reals.moments[:, 1, -1])
    noise = np.hypot(
        standard_errors(own), np.maximum(standard_errors(theirs), deviations / math.sqrt(pilot.ess))
    )
    rounding = ROUNDING * abs(own[:, -1]) + SLACK * (np.arange(len(own)) < len(seen.probabilities))
    return bool((abs(own[:, -1] - theirs[:, -1]) > SIGMAS * noise + rounding).any())


@np.errstate(over="ignore", invalid="ignore")
def _unmet_share(witness: Witness, log_mean: float, samples: float) -> float:
    """A particle's weight over the mean weight is the ratio of its share of the posterior to the mixture's
    chance there. So the heaviest add up to a region with a known chance, which may be too small to be met."""
    order = np.argsort(-witness.log_weights)
    shares = witness.shares[order]
    expected = samples * np.cumsum(shares * np.exp(log_mean - witness.log_weights[order]))
    return float(shares[expected < UNSEEN].sum())
