"""An answer is right, or says that it may not be."""

import itertools
import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cslw_fast as cf
from bench.studies.trust import tally
from cslw_fast.proposals.buckets import Buckets
from cslw_fast.sampling.planner import Planner
from cslw_fast.trust import referee
from tests.networks import METHODS, case, example
from tools.hybrid_traps import KINDS, hybrid_trap
from tools.rare_causes import trap

FOLDER = Path(__file__).parents[1] / "data" / "traps"
TRAPS = json.loads((FOLDER / "expected.json").read_text())
COOLING, ALARM, TOP = (
    cf.load(FOLDER / "cooling.dc"),
    {"alarm": "1"},
    TRAPS[0]["posterior"]["top"]["1"],
)

pytestmark = pytest.mark.filterwarnings("ignore::cslw_fast.UnreliableWarning")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("query", TRAPS, ids=lambda query: query["name"])
def test_known_traps(query, method):
    net = cf.load(FOLDER / f"{query['name']}.dc")
    post = net.query(list(query["posterior"]), query["evidence"], seed=0, method=method)
    log = net.log_evidence(query["evidence"], seed=0, method=method)
    assert (post.certified and log.certified) or method not in ("auto", "buckets")
    assert not log.reliable or abs(log.value - query["log10_evidence"] * math.log(10)) < 5 * log.stderr + 1e-5
    for name, states in query["posterior"].items():
        for state, right in states.items():
            assert not post.reliable or abs(post[name][state] - right) < 5 * post.stderr[name][state] + 1e-6


@pytest.mark.parametrize(
    ("wide", "count", "methods"), [(False, 150, METHODS), (True, 8, ["auto", "cslw", "tilted"])]
)
def test_random_traps(wide, count, methods):
    for (method, _), found in tally((trap(seed, wide=wide) for seed in range(count)), methods).items():
        assert found["reliable but wrong"] == 0
        assert found["reliable"] == found["asked"] or method != "auto"


def test_random_traps_where_only_the_mean_weight_is_known(monkeypatch):
    def too_wide(*_):
        raise cf.TooWideError

    monkeypatch.setattr(referee.exact, "marginals", too_wide)
    for found in tally(map(trap, range(150, 300)), ["auto", "cslw", "tilted"]).values():
        assert found["reliable but wrong"] == 0 < found["certified"]


def test_a_named_method_says_that_it_missed_weight():
    with pytest.warns(cf.UnreliableWarning, match="missed part of the weight; try .* 'auto'"):
        post = COOLING.query("top", ALARM, samples=10_000, seed=0, method="cslw")
    assert (post.reliable, post.certified, post.ess) == (False, False, pytest.approx(10_000))
    assert "not certified" in str(post)
    assert post.stderr["top"]["1"] > 0.3


def test_auto_changes_proposal_if_only_the_run_shows_the_shortfall(monkeypatch):
    monkeypatch.setattr(Planner, "_easy_choice", lambda self: None if self._dropped else self.contenders()[0])
    for budget in {"samples": 10_000}, {"tolerance": 0.002}:
        post = COOLING.query("top", ALARM, seed=0, **budget)
        assert post.certified
        assert abs(post["top"]["1"] - TOP) < 5 * post.stderr["top"]["1"] < 0.05
    frame = COOLING.sample(10_000, ALARM, seed=0)
    assert frame.attrs["certified"]
    assert frame["_weight"].mean() == pytest.approx(
        10 ** TRAPS[0]["log10_evidence"],
        rel=5 * frame["_weight"].std() / frame["_weight"].mean() / 100 + 1e-5,
    )


def test_every_path_to_an_answer_is_judged():
    many = [name for name in COOLING.variables if name != "alarm"]
    for method, is_trusted in ("auto", True), ("lw", False):
        options = {"samples": 20_000, "seed": 0, "method": method}
        frames = [
            COOLING.sample(evidence=ALARM, **options),
            COOLING.joint(["grid", "diesel"], ALARM, **options),
            COOLING.joint(many, ALARM, **options),
            COOLING.query_many("top", pd.DataFrame([ALARM]), **options),
        ]
        assert [frame.attrs["certified"] for frame in frames] == [is_trusted] * 4
        assert COOLING.probability("top=1", ALARM, **options).reliable == is_trusted


def test_a_loose_bound_gives_a_reliable_answer_no_certificate():
    found = trap(6, wide=True)
    post = found.network.query(list(found.posterior), found.evidence, seed=0)
    assert (post.reliable, post.certified) == (True, False)


def test_a_second_opinion_keeps_up_with_a_tolerance():
    found = trap(7, wide=True)
    post = found.network.query("v0", found.evidence, tolerance=0.002, samples=10**8, seed=0, method="tilted")
    assert (post.stopped, post.certified) == ("tolerance", False)


def test_even_weights_need_no_elimination(monkeypatch):
    monkeypatch.setattr(referee.Referee, "_eliminated", None)
    monkeypatch.setattr(Buckets, "build", None)
    query = case("munin1-paper")
    assert example("munin1").query(list(query["event"]), query["evidence"], samples=10_000, seed=0).certified


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_random_hybrid_traps(kind):
    for (method, _), found in tally((hybrid_trap(seed, kind) for seed in range(6)), ["auto", "cslw"]).items():
        assert found["reliable but wrong"] == 0
        assert found["reliable"] > found["asked"] / 2 or method != "auto"


def multiplexer(lines):
    """A rare cause sets off an alarm, as loudly as the one of many lines that a switch picks."""
    rules = [f"switch ~ discrete([{', '.join(f'{1 / lines!r}:k{line}' for line in range(lines))}])."]
    rules += ["cause ~ bernoulli(1e-6). alarm ~ bernoulli(1e-7) := cause=0."]
    for line in range(lines):
        rules.append(f"x{line} ~ bernoulli(0.5).")
        rules += [
            f"alarm ~ bernoulli({0.8 + x / 5}) := cause=1, switch=k{line}, x{line}={x}." for x in (0, 1)
        ]
    return cf.loads("\n".join(rules)), 9e-7 / (9e-7 + 1e-7 * (1 - 1e-6))


@pytest.mark.parametrize("lines", [30, 120])
def test_a_wide_switch_keeps_its_bound(lines):
    net, right = multiplexer(lines)
    assert net.query("cause", ALARM, method="exact")["cause"]["1"] == pytest.approx(right, rel=1e-9)
    post = net.query("cause", ALARM, seed=0)
    assert post.certified
    assert abs(post["cause"]["1"] - right) < 5 * post.stderr["cause"]["1"] < 0.02


@pytest.mark.parametrize("method", METHODS)
def test_buckets_that_have_lost_a_tree_vouch_for_nothing(method, monkeypatch):
    monkeypatch.setattr("cslw_fast.elimination.factorising.star", lambda *_: None)
    assert not multiplexer(40)[0].query("cause", ALARM, samples=20_000, seed=0, method=method).reliable


def test_even_weights_that_nothing_can_check_are_unreliable():
    """The checks are noise or the parities of a codeword, which is far likelier but is never drawn."""
    rng = np.random.default_rng(0)
    rules = ["coded ~ bernoulli(0.5).", *(f"x{bit} ~ bernoulli(0.5)." for bit in range(60))]
    for check in range(80):
        bits = rng.choice(60, 5, replace=False)
        rules.append(f"c{check} ~ bernoulli(0.5) := coded=0.")
        for values in itertools.product((0, 1), repeat=5):
            body = ", ".join(f"x{bit}={value}" for bit, value in zip(bits, values, strict=True))
            rules.append(f"c{check} ~ bernoulli({sum(values) % 2}) := coded=1, {body}.")
    net, evidence = cf.loads("\n".join(rules)), {f"c{check}": 0 for check in range(80)}
    with pytest.warns(cf.UnreliableWarning, match="no bound or second opinion"):
        post = net.query("coded", evidence, samples=20_000, seed=0, method="cslw")
    assert post.ess > 0.4 * post.samples


@pytest.mark.parametrize(("chance", "samples"), [(0.1, 30), (0.02, 100), (0.006, 500), (0.003, 1000)])
def test_a_short_run_may_miss_light_weights_too(chance, samples):
    net = cf.loads(f"a ~ bernoulli({chance}). e ~ bernoulli(0.9) := a=0. e ~ bernoulli(0.001) := a=1.")
    for seed in range(100):
        log = net.log_evidence("e=1", samples=samples, seed=seed, method="lw")
        assert abs(log.value - math.log(0.9 - 0.899 * chance)) < 5 * log.stderr


def test_a_state_that_a_short_run_seldom_hits_is_within_its_errors():
    net = cf.loads("a ~ bernoulli(0.0224).")
    for seed in range(1000):
        post = net.query("a", samples=300, seed=seed)
        assert abs(post["a"]["1"] - 0.0224) < 5 * post.stderr["a"]["1"]


def test_findings_with_many_shared_causes_are_eliminated_together():
    """Each finding lists its causes in an order of its own. The right value is by inclusion and exclusion."""
    rng = np.random.default_rng(0)
    strengths = 0.5 * (rng.random((12, 150)) < 0.5)
    rules = [f"d{cause} ~ bernoulli(0.02)." for cause in range(150)]
    for finding, row in enumerate(strengths):
        rules.append(f":- cslw_combine(f{finding}, noisy_or).")
        rules += [
            f"f{finding} ~ bernoulli(0.5) := d{cause}=1." for cause in rng.permutation(row.nonzero()[0])
        ]
    subsets = np.array(list(itertools.product((0, 1), repeat=12)))
    right = (-1) ** subsets.sum(axis=1) @ (0.98 + 0.02 * np.exp(subsets @ np.log1p(-strengths))).prod(axis=1)
    log = cf.loads("\n".join(rules)).log_evidence({f"f{finding}": 1 for finding in range(12)}, method="exact")
    assert log.value == pytest.approx(math.log(right), abs=1e-8)
