"""The checks on tempered islands and on a fitted mixture, each on numbers that are made to trip it."""

from functools import reduce

import numpy as np
import pytest
from scipy import stats

from cslw_fast.cslw.estimator import Evaluation, Islands, evaluate, standard_errors
from cslw_fast.cslw.residual_sets import NO_TRACKING
from cslw_fast.proposals.proposal import Witness
from cslw_fast.sampling.run import Run
from cslw_fast.sampling.sums import Sums
from cslw_fast.trust.mixtures import held_against
from cslw_fast.trust.pareto import largest, pareto_shape
from cslw_fast.trust.tempering import as_tempered
from cslw_fast.trust.verdict import EXACT, Doubt, doubt_of_weights, has_even_weights

ISLANDS, LANES = 48, 2000


@pytest.mark.parametrize("shape", [0.4, 0.7, 1.2])
def test_the_pareto_shape_is_recovered(shape):
    """Its standard error is (1 + shape) / sqrt(n), for the n = 948 largest."""
    logs = np.log(stats.genpareto(shape).rvs((1, 100_000), random_state=0))
    assert abs(pareto_shape(largest(logs, 100_000)[0], 100_000) - shape) < 5 * (1 + shape) / 948**0.5


def test_a_run_in_chunks_keeps_its_whole_tail():
    logs = np.random.default_rng(0).normal(0, 2, (1, 2**20))
    chunks = [
        Sums.zeros(2**14, 1, 0, 0)._replace(tails=largest(own, 2**14)) for own in np.split(logs, 64, axis=1)
    ]
    kept = reduce(Sums.followed_by, chunks).tails[0]
    assert len(kept) < 10_000
    assert pareto_shape(kept, 2**20) == pareto_shape(logs[0], 2**20) > 0


@pytest.mark.parametrize(
    "logs", [np.zeros(1000), np.full(1000, -np.inf), np.arange(30.0), np.geomspace(1e-12, 1, 1000)]
)
def test_a_flat_or_short_tail_raises_no_alarm(logs):
    assert pareto_shape(logs, len(logs)) == 0


def test_a_long_tail_makes_even_looking_weights_unreliable():
    seen = Evaluation(np.empty((0, 1)), np.zeros(1), samples=10**5, ess=5e4, heaviest=1e-3)
    assert has_even_weights(seen)
    assert not has_even_weights(seen._replace(tail=0.8))
    assert doubt_of_weights(seen._replace(tail=0.8)) is Doubt.LONG_TAIL


def tempered(log_means, shares=None, lag=0.0, is_mixed=True):
    """Islands with these mean weights, and these shares of their lanes in a state."""
    columns = [np.full(ISLANDS, LANES), np.ones(ISLANDS), np.full(ISLANDS, LANES)]
    columns += [] if shares is None else [LANES * shares, LANES * (1 - shares)]
    sums = Sums.of_islands(log_means, np.column_stack(columns), np.full(ISLANDS, LANES), LANES)
    states = len(columns) - 3
    sums = sums._replace(lag=lag * ISLANDS)
    return as_tempered(lambda own: evaluate(own, NO_TRACKING.uses, 0.0), sums, states, is_mixed=is_mixed)


RNG = np.random.default_rng(0)
NOISE, SHARES = RNG.normal(size=ISLANDS), RNG.binomial(LANES, 0.3, ISLANDS) / LANES


def test_islands_that_disagree_on_the_mean_weight_can_agree_on_the_posterior():
    assert not has_even_weights(tempered(5 * NOISE))
    seen = tempered(5 * NOISE, SHARES)
    assert has_even_weights(seen)
    assert not Run(None, seen, EXACT, "smc", "samples").for_its_weight().verdict.reliable
    assert abs(seen.probabilities[0, -1] - 0.3) < 5 * standard_errors(seen.probabilities)[0] < 0.04


def test_one_heavy_island_with_another_answer_is_not_outvoted():
    is_it = np.arange(ISLANDS) == 7
    seen = tempered(20.0 * is_it, np.where(is_it, 0.9, SHARES))
    assert not has_even_weights(seen)
    assert abs(seen.probabilities[0, -1] - 0.9) < 5 * standard_errors(seen.probabilities)[0]


def test_the_lag_counts_against_the_mean_weight_and_against_modes():
    assert tempered(NOISE / 10, lag=0.3).noise > 0.3
    assert doubt_of_weights(tempered(NOISE / 10, lag=1.0)) is Doubt.LAGGED
    assert has_even_weights(tempered(NOISE / 10, SHARES, lag=1.0))
    assert not has_even_weights(tempered(NOISE / 10, SHARES, lag=1.0, is_mixed=False))


def run_with(chance, log_mean=0.0, islands=None):
    return Evaluation(np.full((1, 2), chance), np.full(2, log_mean), 10**5, 5e3, 1e-4, islands=islands)


def witness(heavy=0, chance=0.3, log_mean=0.0):
    """Of 1,000 particles, so many lie where the mixture goes a billion times too seldom."""
    pilot = run_with(chance, log_mean, Islands(16, 15.0, 5e3))
    return Witness(pilot, np.where(np.arange(1000) < heavy, np.log(1e9), 0.0), np.full(1000, 1e-3))


def test_particles_that_the_mixture_would_not_meet_count_as_missed():
    assert held_against(witness(), run_with(0.3), 1e5).missed == 0
    verdict = held_against(witness(heavy=20), run_with(0.3), 1e5)
    assert (verdict.missed, verdict.reliable) == (pytest.approx(0.02), True)
    assert held_against(witness(heavy=200), run_with(0.3), 1e5).doubt is Doubt.FALLS_SHORT
    assert held_against(witness(heavy=200), run_with(0.3), 1e13).missed == 0


def test_the_particles_must_agree_unless_they_lack_weight():
    assert not held_against(witness(chance=0.4), run_with(0.3), 1e5).reliable
    assert not held_against(witness(log_mean=1.0), run_with(0.3), 1e5).reliable
    assert held_against(witness(chance=0.4, log_mean=-1.0), run_with(0.3), 1e5).reliable
