"""Mini-buckets with a loose bound, on findings that contradict one another."""

from functools import partial

import pytest

from bench.studies.trust import tally
from cslw_fast.elimination.annealing import log_lower_bound
from cslw_fast.proposals import buckets
from cslw_fast.sampling import planner
from cslw_fast.sampling.options import Options
from cslw_fast.trust import referee
from cslw_fast.trust.verdict import Doubt, Ground
from tests.networks import problem_of
from tools.contradictions import contradiction

pytestmark = pytest.mark.filterwarnings("ignore::cslw_fast.UnreliableWarning")

SMALL = [contradiction(seed, most=16, grouped=0) for seed in range(40)]


@pytest.fixture
def too_wide(monkeypatch):
    """Shrink every table, so that small networks are beyond elimination."""
    monkeypatch.setattr(planner, "Buckets", partial(buckets.Buckets, cells=2**10))
    monkeypatch.setattr(buckets, "LARGER_SIZES", ())
    monkeypatch.setattr(referee.Referee, "_eliminated", lambda *_: None)


def planned(found, method):
    problem, _ = problem_of(found.network, list(found.posterior), found.evidence)
    return planner.Planner(problem, Options.checked(seed=0, method=method))


def test_elimination_settles_what_no_bound_does():
    for found in tally((contradiction(seed, most=21, grouped=0) for seed in range(4)), ["auto"]).values():
        assert (found["certified"], found["reliable but wrong"]) == (4, 0)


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
        found.log_evidence - log_lower_bound(planned(found, "lw").setting.elimination.factors, 0)
        for found in SMALL[:12]
    ]
    assert min(gaps) > -1e-9
    assert sorted(gaps)[len(gaps) // 2] < 0.05
