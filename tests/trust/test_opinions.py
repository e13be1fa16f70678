"""Mini-buckets with a loose bound, on findings that contradict one another."""

import itertools
import math
from functools import partial

import pytest

import cslw_fast as cf
from bench.studies.trust import tally
from cslw_fast.elimination.annealing import log_lower_bound
from cslw_fast.proposals import buckets
from cslw_fast.sampling import planner
from cslw_fast.sampling.budget import Budget
from cslw_fast.sampling.options import Options
from cslw_fast.trust import opinions, referee
from cslw_fast.trust.verdict import Doubt, Ground
from tests.networks import problem_of
from tools.contradictions import contradiction

pytestmark = pytest.mark.filterwarnings("ignore::cslw_fast.UnreliableWarning")

SMALL = [contradiction(seed, most=16, grouped=0) for seed in range(40)]


@pytest.fixture
def no_elimination(monkeypatch):
    monkeypatch.setattr(referee.Referee, "_eliminated", lambda *_: None)


@pytest.fixture
def too_wide(no_elimination, monkeypatch):
    """Shrink every table, so that small networks are beyond elimination."""
    monkeypatch.setattr(planner, "Buckets", partial(buckets.Buckets, cells=2**10))
    monkeypatch.setattr(buckets, "LARGER_SIZES", ())


def planned(found, method):
    problem, _ = problem_of(found.network, list(found.posterior), found.evidence)
    return planner.Planner(problem, Options.checked(seed=0, method=method))


def test_elimination_settles_what_no_bound_does():
    for found in tally((contradiction(seed, most=21, grouped=0) for seed in range(4)), ["auto"]).values():
        assert (found["certified"], found["reliable but wrong"]) == (4, 0)


def test_larger_buckets_are_built_where_the_smallest_cannot_be_resampled():
    found = contradiction(25)
    assert found.network.query(list(found.posterior), found.evidence, seed=0).certified


@pytest.mark.slow
def test_opinions_let_nothing_wrong_pass(too_wide):
    for found in tally(iter(SMALL), ["auto", "buckets", "tilted"]).values():
        assert found["reliable but wrong"] == 0 < found["reliable"] - found["certified"]


def test_buckets_are_never_their_own_opinion(too_wide, monkeypatch):
    monkeypatch.setattr(buckets.Buckets, "rival", lambda self: None)
    plans = [planned(found, "buckets") for found in SMALL]
    forecasts = [
        forecast
        for plan in plans
        if (forecast := plan.forecast_by_pilot(plan.choice)) and not forecast.certified
    ]
    assert {forecast.doubt for forecast in forecasts} == {Doubt.UNCHECKED, Doubt.FALLS_SHORT}
    assert Ground.ITSELF not in {forecast.ground for forecast in forecasts}


def test_annealing_bounds_the_total_and_nearly_reaches_it_where_modes_are_sharp():
    gaps = [
        found.log_evidence - log_lower_bound(planned(found, "lw").setting.elimination.factors, 0, math.inf)
        for found in SMALL[:12]
    ]
    assert min(gaps) > -1e-9
    assert sorted(gaps)[len(gaps) // 2] < 0.05


def with_loose_bound(left_open):
    """The verdict on a pilot of exact buckets, as if their bound left this share open."""
    plan = planned(contradiction(0, most=15, grouped=0), "buckets")
    proposal, pilot = plan.choice, plan.choice.pilot
    assert proposal.has_equal_weights
    proposal.log_bound += math.log(left_open * pilot.samples / 3)
    return plan.referee.verdict(proposal, pilot)


def test_an_opinion_takes_the_place_of_a_looser_bound(no_elimination):
    verdict = with_loose_bound(0.08)
    assert (verdict.ground, verdict.doubt) == (Ground.OPINION, None)
    assert verdict.missed < 0.08


def test_a_loose_bound_stands_without_an_opinion(no_elimination, monkeypatch):
    monkeypatch.setattr(buckets.Buckets, "rival", lambda self: None)
    verdict = with_loose_bound(0.08)
    assert verdict.certified
    assert verdict.missed == pytest.approx(0.08, rel=1e-4)
    assert with_loose_bound(0.3).doubt is Doubt.UNCHECKED


def test_no_opinion_is_begun_when_time_is_up(no_elimination, monkeypatch):
    monkeypatch.setattr(Budget, "is_late", lambda self: True)
    monkeypatch.setattr(Budget, "check_clock", lambda self: None)
    monkeypatch.setattr(opinions, "log_lower_bound", lambda *_: pytest.fail("annealing was begun"))
    assert with_loose_bound(0.08).certified


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cslw_fast.UnreliableWarning")
def test_buckets_are_heard_against_the_networks_own_rules():
    """A node fires if two of its three neighbours do. In every order, buckets overlook most of the weight."""
    from problog.program import PrologString

    starts = [1e-4, 0.2, 0.01, 1e-4, 1e-4, 0.001, 0.2, 0.01, 0.01, 1e-4, 0.01, 0.2]
    neighbours = ["479", "924", "a95", "ba1", "761", "674", "813", "b41", "0a3", "b57", "389", "053"]
    lines = [f"{chance:f}::s({node})." for node, chance in enumerate(starts)] + ["a(X) :- s(X)."]
    for node, digits in enumerate(neighbours):
        lines += [
            f"a({node}) :- a({int(x, 16)}), a({int(y, 16)})." for x, y in itertools.combinations(digits, 2)
        ]
    lines += ["evidence(a(0)). evidence(a(1)). evidence(s(0), false). query(a(_)). query(s(_))."]
    network, evidence = cf.from_problog(PrologString(" ".join(lines)))
    post = network.query("s(11)", evidence, method="buckets", samples=20_000, seed=0)
    assert (
        not post.reliable or abs(post["s(11)"][1] - 0.52202) < 5 * post.stderr["s(11)"][1]
    )  # by enumeration
