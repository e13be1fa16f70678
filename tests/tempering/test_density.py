"""The density that moves see, against SciPy and exact elimination."""

import math

import numpy as np
import pytest
from scipy import special, stats

import cslw_fast as cf
from cslw_fast.model.laws import Law
from cslw_fast.model.masses import Masses
from cslw_fast.query.question import Given
from cslw_fast.tempering.circuit import total, variable
from cslw_fast.tempering.density import Density
from cslw_fast.tempering.likelihoods import is_allowed, log_likelihood
from cslw_fast.tempering.links import link
from cslw_fast.tempering.move_tapes import move_tapes_of
from cslw_fast.tempering.moves import STANDARD
from cslw_fast.tempering.parameters import LawParameters
from cslw_fast.tempering.path import Lead
from cslw_fast.tempering.population import Player
from cslw_fast.tempering.tapes import tape_of
from tools.diagnosis import diagnosis
from tools.vague_models import hierarchy, regression

LAWS = [
    ("gaussian", (3, 4), stats.norm(3, 2)),
    ("lognormal", (1, 0.25), stats.lognorm(0.5, scale=math.e)),
    ("uniform", (-2, 5), stats.uniform(-2, 7)),
    ("exponential", (4,), stats.expon(scale=0.25)),
    ("gamma", (0.2, 3), stats.gamma(0.2, scale=3)),
    ("gamma", (5e4, 3), stats.gamma(5e4, scale=3)),
    ("beta", (0.5, 3), stats.beta(0.5, 3)),
    ("beta", (2, 1e9), stats.beta(2, 1e9)),
    ("cauchy", (1, 2), stats.cauchy(1, 2)),
    ("student_t", (3, 1, 2), stats.t(3, 1, 2)),
    ("student_t", (1e12, 1, 2), stats.norm(1, 2)),
    ("truncated_gaussian", (0, 4, 0, math.inf), stats.halfnorm(scale=2)),
    ("truncated_gaussian", (0, 1, -math.inf, -9), stats.truncnorm(-math.inf, -9)),
    ("truncated_gaussian", (5, 0.01, 0, 6), stats.truncnorm(-50, 10, 5, 0.1)),
    ("poisson", (0.3,), stats.poisson(0.3)),
    ("poisson", (400,), stats.poisson(400)),
    ("binomial", (12, 0.8), stats.binom(12, 0.8)),
    ("binomial", (1e12, 2e-12), stats.poisson(2)),
]
EVERY_LAW = pytest.mark.parametrize(("family", "numbers", "right"), LAWS, ids=[f"{f}{n}" for f, n, _ in LAWS])
STANDARD_NODE, PLAIN_NODE = variable(0), variable(1)


def checked(family, numbers, observed=None):
    return LawParameters({}, Masses({})).of(Law(family, tuple(map(float, numbers))), observed)


@np.errstate(all="ignore")
def linked(family, numbers, fields, standard):
    own = link(checked(family, numbers), STANDARD_NODE, PLAIN_NODE)
    tape = tape_of([getattr(own, field) for field in fields], [STANDARD_NODE], {PLAIN_NODE: own.plain})
    return Player(0, 0).outputs(tape, standard[None])


@EVERY_LAW
def test_the_standard_density_is_that_of_the_law(family, numbers, right):
    step = 2e-4
    values, logs = linked(family, numbers, ["value", "log_density"], np.arange(-40, 40, step))
    for point in *right.ppf([0.01, 0.4, 0.9]), math.inf:
        assert step * np.exp(logs[values <= point]).sum() == pytest.approx(right.cdf(point), abs=1e-3)


@EVERY_LAW
def test_draws_follow_the_law(family, numbers, right):
    count = 50_000
    (values,) = linked(family, numbers, ["value"], linked(family, numbers, ["draw"], np.zeros(count))[0])
    for point in right.ppf([0.01, 0.4, 0.9]):
        chance = right.cdf(point)
        assert abs((values <= point).mean() - chance) < 5 * math.sqrt(chance * (1 - chance) / count)


@EVERY_LAW
def test_the_two_forms_are_each_others_inverse(family, numbers, right):
    standard, step = np.linspace(-2, 2, 9), 1e-5
    back, slopes = linked(family, numbers, ["standard", "slope"], standard)
    ahead, behind = (linked(family, numbers, ["plain"], standard + own)[0] for own in (step, -step))
    np.testing.assert_allclose(back, standard, atol=1e-9)
    np.testing.assert_allclose((ahead - behind) / (2 * step), slopes, rtol=1e-5)


def test_a_vague_precision_keeps_the_half_that_lies_below_the_floats():
    count, vague = 50_000, ("gamma", (0.001, 1000))
    (logs,) = linked(*vague, ["plain"], linked(*vague, ["draw"], np.zeros(count))[0])
    chance = math.exp(0.001 * (-2000 - math.log(1000)) - special.gammaln(1.001))
    assert abs((logs < -2000).mean() - chance) < 5 * math.sqrt(chance / count)


@EVERY_LAW
@np.errstate(all="ignore")
def test_an_observed_value_has_its_density_or_a_penalty(family, numbers, right):
    for point in *right.ppf([0.01, 0.4, 0.9]).tolist(), -1.5:
        tape = tape_of([log_likelihood(checked(family, numbers, point))], [], {})
        found = Player(0, 0).outputs(tape, np.empty((0, 1))).item()
        log = right.logpmf(point) if hasattr(right, "logpmf") else right.logpdf(point)
        assert found == pytest.approx(log, abs=1e-5) if log > -math.inf else not is_allowed(found)


def density_of(network, evidence):
    return Density(network._engine.question(Given(evidence)).problem([], all_evidence=True))


def log_targets(density, standard):
    return Player(0, 0).outputs(density.tape_of([total(density.fixed + density.tempered)]), standard)[0]


def test_a_regression_takes_no_longer_for_more_rows():
    few, many = (regression(0, rows) for rows in (10, 400))
    assert len({move_tapes_of(density_of(own.network, own.evidence)).sweep_cost for own in (few, many)}) == 1


def test_a_hidden_markov_chain_is_summed_out():
    readings, stay = np.random.default_rng(0).normal(1, 1, 40), np.array([[0.9, 0.1], [0.3, 0.7]])
    rules = ["mu ~ gaussian(0, 1). 0.5::z0."]
    for t in range(40):
        rules += [f"y{t} ~ gaussian({state} * mu, 1) := z{t}={state}." for state in (0, 1)]
        rules += [f"{stay[state, 1]}::z{t + 1} := z{t}={state}." for state in (0, 1)]
    density = density_of(cf.loads("\n".join(rules)), {f"y{t}": y for t, y in enumerate(readings.tolist())})
    forward = np.full(2, 0.5)
    for reading in readings:
        forward = forward * stats.norm.pdf(reading, [0, 1.5]) @ stay
    right = math.log(forward.sum()) + stats.norm.logpdf(1.5)
    assert log_targets(density, np.array([[1.5]])) == pytest.approx([right])


def test_a_function_of_a_variable_is_tested_through_that_variable():
    rules = [f"s ~ discrete([{', '.join(f'0.01:{at}' for at in range(100))}]). rate ~ gamma(2, 1)."]
    rules += [f"t ~ discrete([1:{at * at % 100}]) := s={at}." for at in range(100)]
    rules += [f"y ~ poisson({1 + at % 3} * rate) := t={at}." for at in {at * at % 100 for at in range(100)}]
    density = density_of(cf.loads("\n".join(rules)), {"y": 3})
    right = np.mean([stats.nbinom.pmf(3, 2, 1 / (2 + at * at % 100 % 3)) for at in range(100)])
    standard = np.arange(-20, 5, 0.01)[None]
    assert 0.01 * np.exp(log_targets(density, standard)).sum() == pytest.approx(right)


def test_the_links_of_a_noisy_or_do_not_move():
    found = diagnosis(0, diseases=12, positive=3, causes=10)
    density = density_of(found.network, found.evidence)
    count = len(density.coordinates)
    assert 0 < count <= 12
    states = (np.arange(2**count) >> np.arange(count)[:, None] & 1).astype(float)
    assert special.logsumexp(log_targets(density, states)) == pytest.approx(found.log_evidence)


def test_a_move_runs_only_what_reads_its_coordinate():
    def cheapest(groups):
        found = hierarchy(0, groups, size=2)
        moves = move_tapes_of(density_of(found.network, found.evidence)).forms[STANDARD].moves
        return np.median(moves["end_changed"] - moves["first_changed"])

    assert cheapest(6) == cheapest(12) < 15


def test_what_moves_keep_is_what_a_whole_evaluation_gives():
    """No law here reads another variable, so there is one form, and a stage never starts afresh."""
    net = cf.loads("""
        s ~ gamma(2, 1). a ~ student_t(3, 0, 1). n ~ poisson(2). b ~ gaussian(0, 1).
        y ~ gaussian(exp(a) + n, 0.1 * s). z ~ gaussian(s * a, 0.1). w ~ cauchy(abs(b) + exp(a), 1).
    """)
    density = density_of(net, {"y": 4.0, "z": 1.0, "w": 3.0})
    assert not density.log_slopes
    lead = Lead(density, Player(0, 0), 1e10, lambda: None)
    whole = Player(0, 0).outputs(density.tape_of([total(density.tempered)]), lead.coordinates)
    np.testing.assert_allclose(lead.particles.tempered, whole[0], atol=1e-9)
