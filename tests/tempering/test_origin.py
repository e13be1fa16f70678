"""Priors so vague that the likelihood is flat, or has overflowed, in nearly every draw."""

import math
import warnings

import numpy as np
import pytest
from scipy import special, stats

import cslw_fast as cf
from cslw_fast.tempering.density import Density
from cslw_fast.tempering.origin import hidden_scales
from cslw_fast.tempering.path import Lead, TooMuchWork
from cslw_fast.tempering.population import Player
from cslw_fast.tempering.starts import Spot
from cslw_fast.tempering.unseen import weigh_unseen
from tests.networks import problem_of

READINGS = [14, 23, 17, 26, 20, 19]
EVIDENCE = {f"y{at}": reading for at, reading in enumerate(READINGS)}
GRID, STEP = np.linspace(-5, 25, 6001, retstep=True)

# The law of a reading, and its log density.
LAWS = {
    "rate": ("poisson(exp(h))", lambda y, h: stats.poisson.logpmf(y, np.exp(h))),
    "variance": ("gaussian(0, exp(h))", lambda y, h: stats.norm.logpdf(y, 0, np.exp(h / 2))),
    "mean": ("gaussian(exp(h), 16)", lambda y, h: stats.norm.logpdf(y, np.exp(h), 4)),
}
PRIORS = {
    "gaussian(0, 1e18)": stats.norm(0, 1e9),
    "uniform(-1e7, 3e7)": stats.uniform(-1e7, 4e7),
    "cauchy(100, 1e8)": stats.cauchy(100, 1e8),
}
VAGUE = "gaussian(0, 1e18)"


def log_joint(law, prior):
    """Of the readings and each cell of the grid."""
    return (
        sum(LAWS[law][1](reading, GRID) for reading in READINGS) + PRIORS[prior].logpdf(GRID) + math.log(STEP)
    )


def plain(law, prior):
    return cf.loads(f"h ~ {prior}. " + "".join(f"{name} ~ {LAWS[law][0]}. " for name in EVIDENCE))


def switched():
    """The other state's fixed law fits far worse, but leads until h is pinned down."""
    rules = (f"{name} ~ poisson(exp(h)) := s=1. {name} ~ poisson(2) := s=0. " for name in EVIDENCE)
    return cf.loads(f"0.5::s. h ~ {VAGUE}. " + "".join(rules))


@pytest.mark.parametrize("method", ["auto", "smc"])
@pytest.mark.parametrize(
    ("law", "prior"), [*((law, VAGUE) for law in LAWS), *(("mean", own) for own in list(PRIORS)[1:])]
)
def test_the_mode_near_zero_is_found(law, prior, method):
    with warnings.catch_warnings():
        if "cauchy" in prior:  # whose tail on the flat side gives the posterior an infinite variance
            warnings.filterwarnings("ignore", ".*a few far values")
        post = plain(law, prior).query("h", EVIDENCE, seed=0, method=method)
    assert (
        abs(post["h"]["mean"] - special.softmax(log_joint(law, prior)) @ GRID) < 5 * post.stderr["h"]["mean"]
    )


@pytest.mark.parametrize("law", LAWS)
def test_the_near_zero_start_leaves_the_evidence_as_it_is(law):
    log = plain(law, VAGUE).log_evidence(EVIDENCE, seed=0)
    assert abs(log.value - special.logsumexp(log_joint(law, VAGUE))) < 5 * log.stderr < 0.5


def test_a_state_that_needs_that_mode_is_weighed():
    logs = [stats.poisson.logpmf(READINGS, 2).sum(), special.logsumexp(log_joint("rate", VAGUE))]
    post = switched().query("s", EVIDENCE, seed=0)
    assert abs(post["s"]["1"] - special.softmax(logs)[1]) < 5 * post.stderr["s"]["1"] < 0.05


def lead_of(network, evidence):
    return Lead(Density(problem_of(network, ["h"], evidence)[0]), Player(0, 0), math.inf, lambda: None)


@pytest.mark.parametrize(("deviation", "covariate"), [(1e9, 1), (1, 1e9), (1e3, 1e6), (30, 1)])
def test_the_scale_is_that_of_the_argument(deviation, covariate):
    """Where every count is 0, the lead rests in the lower half of the prior. The log likelihood there is
    within 1e-6 of 0 until the argument is above -14."""
    lead = lead_of(cf.loads(f"h ~ gaussian(0, {deviation**2}). y ~ poisson(exp({covariate} * h))."), {"y": 0})
    scales = hidden_scales(lead.density, lead.coordinates, lead.player)
    assert list(scales.values()) == pytest.approx([1e-8] if deviation * covariate == 1e9 else [])


def test_each_real_of_a_sum_has_its_own_scale():
    """Shrunk alone, neither gives the likelihood a slope."""
    net = cf.loads("g ~ gaussian(0, 1e8). h ~ gaussian(0, 1e8). y ~ gaussian(logistic(g + 1e4 * h), 1).")
    lead = lead_of(net, {"y": 0.5})
    scales = hidden_scales(lead.density, lead.coordinates, lead.player)
    assert sorted(scales.values()) == pytest.approx([1e-7, 1e-3])


def test_a_narrow_slope_away_from_zero_has_the_scale_of_its_step():
    """It is too narrow for many lanes to be on it at any scale."""
    net = cf.loads("h ~ gaussian(0, 1e10). y ~ gaussian(logistic(2005 - h), 1).")
    lead = lead_of(net, {"y": 0.4})
    assert list(hidden_scales(lead.density, lead.coordinates, lead.player).values()) == pytest.approx([1e-2])


def test_a_mode_near_zero_shares_the_weight_with_the_flat_part():
    """On the flat part the logistic function is 1 in half of the draws, and the other half adds nothing."""
    grid, step = np.linspace(-40, 40, 8001, retstep=True)
    flat = stats.norm.pdf(0.68, 1, 0.06)
    near = (stats.norm.pdf(0.68, special.expit(grid), 0.06) - flat * (grid > 0)).sum() * step
    log = cf.loads("h ~ gaussian(0, 1e12). y ~ gaussian(logistic(h), 0.0036).").log_evidence(
        {"y": 0.68}, seed=0
    )
    assert abs(log.value - math.log(flat / 2 + near * stats.norm.pdf(0, 0, 1e6))) < 5 * log.stderr < 0.1


def test_ranges_that_the_flat_part_meets_by_its_tails():
    net = cf.loads("h ~ gaussian(0, 1e14). a ~ gaussian(exp(h), 4). b ~ gaussian(exp(h), 4).")
    chances = stats.norm.cdf(22, np.exp(GRID), 2) - stats.norm.cdf(18, np.exp(GRID), 2)
    log = net.log_evidence("a>18, a<22, b>18, b<22", seed=0)
    assert (
        abs(log.value - math.log((chances**2).sum() * STEP * stats.norm.pdf(0, 0, 1e7)))
        < 5 * log.stderr
        < 0.5
    )


def test_a_model_is_too_large_if_no_lost_state_can_be_weighed():
    def new_lead(problem, cycles):
        return Lead(
            Density(problem, spots=dict.fromkeys(range(len(problem.forest.trees)), Spot(1e-9))),
            Player(0, 1),
            cycles,
            lambda: None,
        )

    lead = lead_of(switched(), EVIDENCE)
    with pytest.raises(TooMuchWork):
        weigh_unseen(lead, lead.coordinates, new_lead, 0.0)
