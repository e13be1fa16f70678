"""What method="auto" picks, and the traps that it must not fall into."""

import itertools
import math
import time

import pytest

import cslw_fast as cf
from cslw_fast.proposals.buckets import Buckets
from cslw_fast.proposals.setting import SMALL_GUIDE_CELLS
from cslw_fast.sampling.budget import Budget, CannotBuild
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.planner import Planner
from cslw_fast.trust.referee import Referee
from tests.networks import case, example, problem_of

# Nearly every sample lacks the disease and has the same tiny weight, yet the disease is nearly certain.
RARE_DISEASE = cf.loads(
    "disease ~ bernoulli(1e-9).\n"
    + "\n".join(f"t{i} ~ bernoulli({p}) := disease={s}." for i in range(4) for s, p in enumerate((1e-3, 0.9)))
)
POSITIVE = {f"t{i}": 1 for i in range(4)}


def choice(name, **options):
    query = case(name)
    problem, _ = problem_of(example(query["network"]), list(query["posterior"]), query["evidence"])
    return Planner(problem, Options.checked(seed=0, **options))


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("andes-paper", "cslw"),
        ("pathfinder-leaves", "tilted"),
        ("pigs-leaves", "buckets"),
        ("barley-leaves", "buckets"),
    ],
)
def test_each_method_wins_where_it_should(name, method):
    one, two = choice(name, threads=1), choice(name, threads=7)
    assert one.choice.plan.method == method
    pilots = [[(each.name, each.pilot.ess) for each in planner.contenders()] for planner in (one, two)]
    assert pilots[0] == pilots[1]
    assert pilots[0][0][0] == "CS-LW"


def test_even_weights_that_hide_a_rare_explanation():
    post = RARE_DISEASE.query("disease", POSITIVE, seed=0)
    exact = 1e-9 * 0.9**4 / (1e-9 * 0.9**4 + (1 - 1e-9) * 1e-12)
    assert post.reliable
    assert abs(post["disease"]["1"] - exact) < 5 * post.stderr["disease"]["1"] < 0.002


@pytest.mark.parametrize("method", ["cslw", "lw"])
def test_the_papers_methods_own_up_to_a_rare_explanation(method):
    with pytest.warns(cf.UnreliableWarning):
        assert not RARE_DISEASE.query("disease", POSITIVE, seed=0, method=method).reliable


def test_a_contradiction_that_only_elimination_finds():
    """Three coins cannot all differ, though any two can."""
    lines = [f"{coin} ~ bernoulli(0.5)." for coin in "abc"]
    for (x, y), (i, j) in itertools.product(["ab", "bc", "ac"], itertools.product(range(2), repeat=2)):
        lines.append(f"{x}{y} ~ bernoulli({int(i != j)}) := {x}={i}, {y}={j}.")
    net, evidence = cf.loads("\n".join(lines)), {"ab": 1, "bc": 1, "ac": 1}
    with pytest.raises(cf.ImpossibleEvidenceError):
        net.query("a", evidence)
    with pytest.raises(cf.ImpossibleEvidenceError):
        net.query("a", evidence, method="exact")
    with pytest.raises(cf.NoSurvivorsError):
        net.query("a", evidence, method="cslw")


def test_a_short_time_budget_limits_the_buckets(monkeypatch):
    monkeypatch.setattr(time, "perf_counter", itertools.count(step=1e-6).__next__)
    entries = choice("link-leaves", seconds=1).choice.plan.schedule.program.guide.entries
    assert 0 < len(entries) < 2**24


@pytest.mark.parametrize("method", ["cslw", "lw"])
def test_so_do_log_evidence_and_sample(method):
    with pytest.warns(cf.UnreliableWarning):
        RARE_DISEASE.log_evidence(POSITIVE, seed=0, method=method)
    with pytest.warns(cf.UnreliableWarning):
        RARE_DISEASE.sample(10**5, POSITIVE, seed=0, method=method)


@pytest.mark.parametrize("seed", range(4))
def test_half_the_weight_on_one_assignment_of_twenty_parents(seed):
    """No state is rare by itself, and the tree is too wide for a table."""
    lines = [f"x{i} ~ bernoulli(0.3)." for i in range(20)]
    for first in range(21):
        body = [f"x{i}=1" for i in range(first)] + [f"x{first}=0"] * (first < 20)
        lines.append(f"e ~ bernoulli({1 if first == 20 else 0.3**20}) := {', '.join(body)}.")
    log = cf.loads("\n".join(lines)).log_evidence("e=1", seed=seed)
    assert log.certified
    assert abs(log.value - math.log(0.3**20 * (2 - 0.3**20))) < 5 * log.stderr + 1e-6  # single precision


def test_the_clock_cuts_set_up_short(monkeypatch):
    """On a machine so slow that the smallest buckets use up the time for set-up, no others are started."""
    clock = itertools.count(step=0.2)
    monkeypatch.setattr(time, "perf_counter", lambda: next(clock))
    assert (
        len(choice("link-leaves", seconds=4).choice.plan.schedule.program.guide.entries) <= SMALL_GUIDE_CELLS
    )


def test_a_build_that_overruns_is_abandoned(monkeypatch):
    def overrun(_):
        raise CannotBuild

    monkeypatch.setattr(Budget, "check_clock", overrun)
    planner = choice("link-leaves", seconds=1000)
    assert {proposal.plan.method for proposal in planner.referee.built()} == {"cslw", "tilted", "smc"}


def test_auto_keeps_uneven_weights_that_a_long_run_will_certify():
    """Gates leave mini-buckets useless, so nothing could vouch for tilted rules."""
    from problog.program import PrologString

    from bench.logic_programs import smokers

    network, evidence = cf.from_problog(PrologString(smokers(100)))
    post = network.query("smokes(0)", evidence, samples=10**6, seed=0)
    assert (post.method, post.certified) == ("cslw", True)
    assert post.ess < 0.01 * post.samples


def test_resampled_buckets_that_work_need_no_particle_filter():
    planner = choice("link-leaves")
    assert planner.choice.name.endswith("with resampling")
    assert "smc" not in [each.plan.method for each in planner.contenders()]


@pytest.mark.parametrize(
    ("name", "winner"),
    [("alarm-paper", "CS-LW on the collapsed network"), ("munin1-paper", "Tilted rules")],
)
def test_a_long_run_takes_what_is_most_precise_for_the_work(name, winner):
    short, long = choice(name), choice(name, samples=10**8)
    assert [each.name for each in short.contenders()] == ["CS-LW"]
    assert long.choice.name == winner
    assert long.forecast_by_pilot(long.choice).certified


def test_a_samples_worth_counts_what_stratifying_gains():
    """Of 64 lanes, 19 or 20 are heads, and the second with chance 0.2. That has the variance 0.2 * 0.8."""
    problem, _ = problem_of(cf.loads("coin ~ bernoulli(0.3)."), "coin")
    proposal = Planner(problem, Options.checked(10**9, seed=0)).choice
    assert proposal.ess_share <= 1
    assert proposal.worth == pytest.approx(64 * 0.3 * 0.7 / (0.2 * 0.8), rel=4 * math.sqrt(2 / 63))


def test_the_whole_network_stays_in_the_contest_since_collapsing_may_lose_a_context():
    """The switch nearly always cuts off a grid that cannot be collapsed, so CS-LW seldom redraws that."""
    cells = list(itertools.product(range(12), repeat=2))
    lines = ["switch ~ bernoulli(0.001).", "out ~ bernoulli(0.5) := switch=0."]
    for row, column in cells:
        above = [f"c{r}_{c}" for r, c in [(row - 1, column), (row, column - 1)] if min(r, c) >= 0]
        for states in itertools.product(range(2), repeat=len(above)):
            body = " := " * bool(above) + ", ".join(map("{}={}".format, above, states))
            lines.append(f"c{row}_{column} ~ bernoulli({0.2 + 0.3 * sum(states)}){body}.")
    lines += [f"out ~ bernoulli({0.1 + 0.8 * state}) := switch=1, c11_11={state}." for state in range(2)]
    problem, _ = problem_of(cf.loads("\n".join(lines)), "out")
    plain, collapsed = Planner(problem, Options.checked(10**9, seed=0)).contenders()
    assert plain.plan.cost < collapsed.plan.cost / 3


def test_a_rival_of_a_certified_run_gets_no_dear_check(monkeypatch):
    monkeypatch.setattr(Referee, "is_cheap_to_judge", lambda *_: False)
    assert choice("munin1-paper", samples=10**8).choice.plan.method == "cslw"


def test_buckets_get_credit_for_their_spread_only_where_that_cannot_prolong_the_call():
    def buckets(**budget):
        proposal = Buckets(choice("alarm-paper", samples=10**8, **budget).setting)
        proposal.build()
        return proposal

    untimed, stoppable = buckets(), buckets(tolerance=1e-5)
    assert untimed.worth == untimed.ess_share
    assert stoppable.worth > stoppable.ess_share
