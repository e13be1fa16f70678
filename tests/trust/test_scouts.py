"""Modes that need several unlikely things at once, which the islands of a run all tend to miss."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import cslw_fast as cf
from cslw_fast.cslw.estimator import Evaluation, Islands
from cslw_fast.trust.scouts import checked_by_scouts
from cslw_fast.trust.verdict import EXACT, Doubt

pytestmark = [
    pytest.mark.filterwarnings("ignore::cslw_fast.UnreliableWarning"),
    pytest.mark.usefixtures("untempered"),
]

SMC = {"method": "smc", "seed": 0}


def pumps(count, law, up="up"):
    rules = ["one ~ uniform(0.99999, 1.00001).", f":- cslw_combine({up}, noisy_or)."]
    return rules + [f"p{at} ~ {law}. 1.0::{up} := p{at}=0." for at in range(count)]


LOADS = [f"x{at} ~ gaussian(0, 1)." for at in range(3)]
# A cause that is rarer by far than the others, but that a run draws, since it takes only one boost.
METEOR = ["1e-30::hit.", "1::up := wet=1, hit=0.", "0::up := wet=1, hit=1.", "0::up := wet=0."]
# The rules that say whether a plant is up, and the chance that it is down.
PLANTS = {
    "three pumps": (pumps(3, "bernoulli(0.001)"), 1e-9),
    "five pumps": (pumps(5, "bernoulli(0.01)"), 1e-10),
    "twenty pumps": (pumps(20, "bernoulli(0.1)"), 1e-20),
    "twenty pumps or a meteor": (pumps(20, "bernoulli(0.1)", "wet") + METEOR, 1e-20),
    "pumps with laws": (pumps(3, "bernoulli(0.001 * one)"), 1e-9),
    "three loads": (
        [*LOADS, "0::up := min(x0, x1, x2) > 3.", "1::up := min(x0, x1, x2) =< 3."],
        special.ndtr(-3) ** 3,
    ),
}
COUNTS = stats.nbinom(20, 1 / 1.05).rvs(120, random_state=0)  # of a plant that is down


def watched(plant):
    """The network; and after each count, the chance that the plant is down and the log evidence."""
    rules, chance = PLANTS[plant]
    for t in range(len(COUNTS)):
        rules = [*rules, f"g({t}) ~ gamma(20, 0.05).", f"z({t}) ~ poisson(3 * g({t})) := up=1."]
        rules.append(f"z({t}) ~ poisson(g({t})) := up=0.")
    logs = [
        np.log(prior) + stats.nbinom.logpmf(COUNTS, 20, 1 / (1 + 0.05 * rate)).cumsum()
        for prior, rate in ((chance, 1), (1 - chance, 3))
    ]
    return cf.loads("\n".join(rules)), special.softmax(logs, axis=0)[0], np.logaddexp(*logs)


def lengths(down):
    """Enough counts to make a failure worth reporting, to make it likely, and all of them."""
    return [*(np.argmax(down > share) + 1 for share in (0.01, 0.1, 0.5)), len(COUNTS)]


def is_honest(reliable, value, error, right):
    return np.all(~np.asarray(reliable) | (abs(value - right) <= 5 * error + 0.002))


@pytest.mark.slow
@pytest.mark.parametrize("plant", PLANTS)
def test_a_query_does_not_deny_that_all_have_failed(plant):
    net, down, logs = watched(plant)
    assert down[-1] > 0.99
    for length in lengths(down):
        evidence = {f"z({t})": count for t, count in enumerate(COUNTS[:length].tolist())}
        post = net.query("up", evidence, **SMC)
        assert is_honest(post.reliable, post["up"]["0"], post.stderr["up"]["0"], down[length - 1])
        log = net.log_evidence(evidence, **SMC)
        assert is_honest(log.reliable, log.value, log.stderr, logs[length - 1])


@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.slow
def test_nor_does_a_filter(plant):
    net, down, _ = watched(plant)
    for rows in lengths(down):
        found = net.filter("up", pd.DataFrame({"z": COUNTS[:rows]}), stderr=True, **SMC)
        assert is_honest(found["reliable"], found["up_0"], found["up_0_stderr"], down[:rows])


@pytest.mark.parametrize("plant", PLANTS)
def test_scouts_raise_no_alarm_over_a_plant_that_is_up(plant):
    net, counts = watched(plant)[0], stats.nbinom(20, 1 / 1.15).rvs(60, random_state=0)
    log = net.log_evidence({f"z({t})": count for t, count in enumerate(counts.tolist())}, **SMC)
    assert log.reliable
    assert abs(log.value - stats.nbinom.logpmf(counts, 20, 1 / 1.15).sum()) < 5 * log.stderr < 0.5
    assert net.filter("up", pd.DataFrame({"z": counts}), stderr=True, **SMC)["reliable"].all()


THREE = "p0=1, p1=1, p2=1", ["p0=0", "p0=1, p1=0", "p0=1, p1=1, p2=0"]
CROWD = [f"c{at} ~ gamma(2, 1)." for at in range(13)]
CROWD.append(f"one ~ val(1 + 1e-9 * ({' + '.join(f'c{at}' for at in range(13))})).")
# The causes, the condition in which the plant is down, and those in which it is up.
UNNAMED = {
    "three pumps": ([f"0.001::p{at}." for at in range(3)], *THREE),
    "pumps with laws": (CROWD + [f"p{at} ~ bernoulli(0.001 * one)." for at in range(3)], *THREE),
    "three loads": (LOADS, "min(x0, x1, x2) > 3", ["min(x0, x1, x2) =< 3"]),
}


@pytest.mark.parametrize("plant", UNNAMED)
def test_bold_scouts_find_a_failure_that_has_no_variable_of_its_own(plant):
    causes, down, ups = UNNAMED[plant]
    rules = list(causes)
    for t in range(len(COUNTS)):
        rules.append(f"g({t}) ~ gamma(20, 0.05). z({t}) ~ poisson(g({t})) := {down}.")
        rules += [f"z({t}) ~ poisson(3 * g({t})) := {up}." for up in ups]
    net = cf.loads("\n".join(rules))
    with pytest.warns(cf.UnreliableWarning, match="missed part of the weight"):
        net.log_evidence({f"z({t})": count for t, count in enumerate(COUNTS.tolist())}, **SMC)
    assert net.log_evidence({f"z({t})": 3 for t in range(len(COUNTS))}, **SMC).reliable


@pytest.mark.parametrize("stops", [False, True])
def test_a_failure_of_all_that_may_come_at_any_step_and_then_lasts(stops):
    rules = ["0::down(0)."]
    for t in range(1, 50):
        rules.append(f":- cslw_combine(runs({t}), noisy_or).")
        rules += [f"0.1::p{at}({t}). 1.0::runs({t}) := p{at}({t})=0." for at in range(12)]
        rules.append(f"1::down({t}) := down({t - 1})=1. 1::down({t}) := down({t - 1})=0, runs({t})=0.")
        rules.append(f"0::down({t}) := down({t - 1})=0, runs({t})=1. g({t}) ~ gamma(20, 0.05).")
        rules += [f"z({t}) ~ poisson({3 - 2 * down} * g({t})) := down({t})={down}." for down in (0, 1)]
    evidence = {f"z({t})": 0 if stops and t > 20 else 3 for t in range(1, 50)}
    post = cf.loads("\n".join(rules)).query("down(49)", evidence, **SMC)
    # The 29 zeros favour a failure by e^53, against odds of e^-28.
    assert is_honest(post.reliable, post["down(49)"]["1"], post.stderr["down(49)"]["1"], float(stops))
    assert post.reliable or stops


# How `down(t)` follows from the wear `x(t)`: its rules, and the chance that a sound machine goes down.
WEARS = {
    "a threshold": ("1::down({t}) := x({t}) > 25. 0::down({t}) := x({t}) =< 25.", lambda x: x > 25),
    "a hazard": (
        "1::down({t}) := down({s})=1. down({t}) ~ bernoulli(logistic(3 * (x({t}) - 30))) := down({s})=0.",
        lambda x: special.expit(3 * (x - 30)),
    ),
}


@pytest.mark.parametrize("kind", WEARS)
def test_scouts_follow_a_slow_drift_that_no_lane_of_a_run_makes(kind):
    """After twenty steps, the readings call for a random walk to be six deviations from its start."""
    (rule, chance), grid, readings = WEARS[kind], np.arange(-60, 60, 0.1) + 0.05, [0.0] * 20 + [2.0] * 16
    rules, step = ["x(0) ~ gaussian(0, 1). 0::down(0)."], stats.norm.pdf(grid[:, None] - grid)
    state, right = np.outer([1, 0], stats.norm.pdf(grid)), []
    for t, reading in enumerate(readings):
        rules += [f"y({t}) ~ gaussian({2 * down}, 1) := down({t})={down}." for down in (0, 1)]
        if t:
            rules += [f"x({t}) ~ gaussian(x({t - 1}), 1).", rule.format(t=t, s=t - 1)]
            up, down = state @ step
            up, down = (up, down) if kind == "a hazard" else (up + down, 0)
            state = np.array([up * (1 - chance(grid)), down + up * chance(grid)])
        state *= stats.norm.pdf(reading, [[0], [2]])
        right.append(state[1].sum() / state.sum())
    assert right[-1] > 0.99
    net = cf.loads("\n".join(rules))
    found = net.filter("down", pd.DataFrame({"y": readings}), stderr=True, **SMC)
    assert is_honest(found["reliable"], found["down_1"], found["down_1_stderr"], np.array(right))
    post = net.query("down(35)", {f"y({t})": y for t, y in enumerate(readings)}, **SMC)
    assert is_honest(post.reliable, post["down(35)"]["1"], post.stderr["down(35)"]["1"], right[-1])
    assert net.filter("down", pd.DataFrame({"y": [0.0] * 36}), stderr=True, **SMC)["reliable"].all()


def test_the_warning_says_that_a_state_was_too_rare():
    evidence = {f"z({t})": count for t, count in enumerate(COUNTS.tolist())}
    with pytest.warns(cf.UnreliableWarning, match="a state that is too rare to be drawn"):
        watched("twenty pumps")[0].query("up", evidence, **SMC)


def test_auto_does_not_escape_the_scouts_by_turning_to_another_proposal(monkeypatch):
    monkeypatch.undo()  # tempering has its turn
    net, down, _ = watched("twenty pumps")
    length = np.argmax(down > 0.99) + 1
    evidence = {f"z({t})": count for t, count in enumerate(COUNTS[:length].tolist())}
    post = net.query("up", evidence, seed=0)
    assert is_honest(post.reliable, post["up"]["0"], post.stderr["up"]["0"], down[length - 1])


def test_a_state_that_was_never_drawn_counts_against_the_proposal():
    """Otherwise a loose bound would overrule the scouts, and `auto` would try nothing else."""
    assert EXACT._replace(doubt=Doubt.NEVER_DRAWN).blames_proposal


def test_nothing_leaks_into_a_state_that_zeros_rule_out():
    """A clock says day, then night, and the readings say the opposite."""
    rules = ["1::day(0)."]
    rules += [f"0::day({t}) := day({t - 1})=1. 1::day({t}) := day({t - 1})=0." for t in range(1, 40)]
    for t in range(40):
        rules.append(f"g({t}) ~ gamma(20, 0.05).")
        rules += [f"z({t}) ~ poisson({1 + 2 * day} * g({t})) := day({t})={day}." for day in (0, 1)]
    net, counts = cf.loads("\n".join(rules)), [1, 3] * 20
    assert net.filter("g", pd.DataFrame({"z": counts}), stderr=True, **SMC)["reliable"].all()
    assert net.log_evidence({f"z({t})": count for t, count in enumerate(counts)}, **SMC).reliable


def test_a_law_is_not_blamed_for_what_it_would_do_in_a_state_that_was_only_leaked_into():
    rules = ["x ~ gaussian(-100, 1).", "1::high := x > 0. 0::high := x =< 0."]
    for t in range(20):
        rules.append(f"g({t}) ~ gamma(20, 0.05). z({t}) ~ poisson(g({t})) := high=0.")
        rules.append(f"z({t}) ~ poisson(x * g({t})) := high=1.")
    net, counts = cf.loads("\n".join(rules)), COUNTS[:20]
    for seed in range(5):
        evidence = {f"z({t})": count for t, count in enumerate(counts.tolist())}
        log = net.log_evidence(evidence, method="smc", seed=seed)
        assert log.reliable
        assert abs(log.value - stats.nbinom.logpmf(counts, 20, 1 / 1.05).sum()) < 5 * log.stderr


@pytest.mark.parametrize("count", [2, 4])
def test_switches_that_are_each_denied_are_kept_together(count):
    """Early readings speak against each switch, and later ones call for all of them."""
    switches = [f"s{at}" for at in range(count)]
    rules, evidence = [f"0.5::{switch}." for switch in switches], {}
    for t in range(8 + 8 * count):
        rules.append(f"0.5::noise({t}). 0::all({t}) := noise({t})=0.")
        rules.append(f"1::all({t}) := noise({t})=1, {', '.join(f'{switch}=1' for switch in switches)}.")
        for at, switch in enumerate(switches):
            before = "".join(f", {earlier}=1" for earlier in switches[:at])
            rules.append(f"0::all({t}) := noise({t})=1{before}, {switch}=0.")
        if t >= 8:
            rules.append(f"0.9::z({t}) := all({t})=1. 0.05::z({t}) := all({t})=0.")
            evidence[f"z({t})"] = 1
        for switch, on, noise in ((s, *bits) for s in switches * (t < 8) for bits in np.ndindex(2, 2)):
            chance = (0.8 - 0.7 * on) * (1 - noise / 2)
            rules.append(f"{chance}::y_{switch}({t}) := {switch}={on}, noise({t})={noise}.")
            evidence[f"y_{switch}({t})"] = 1
    text = "\n".join(rules)
    right = cf.loads(text).log_evidence(evidence, method="exact").value
    # A real parameter keeps elimination from checking the run.
    text = text.replace("0.5::s0.", "half ~ uniform(0.49999, 0.50001). s0 ~ bernoulli(half).")
    log = cf.loads(text).log_evidence(evidence, **SMC)
    assert is_honest(log.reliable, log.value, log.stderr, right)
    assert log.reliable or count > 2


def test_a_constant_differs_from_that_of_the_scouts_only_by_rounding():
    rules = ["0.5::s(0). x(0) ~ gamma(2, 1)."]
    rules += [f"0.3::s({t}). x({t}) ~ gamma(2, 1 + x({t - 1}) / 4)." for t in range(1, 20)]
    for t in range(20):
        rules += [f"y({t}) ~ poisson({1 + on} * x({t})) := s({t})={on}." for on in (0, 1)]
        rules.append(f"c({t}) ~ val(0.1 + 0 * x({t})).")
    found = cf.loads("\n".join(rules)).filter("c", pd.DataFrame({"y": [3] * 20}), stderr=True, **SMC)
    assert found["reliable"].all()


@pytest.mark.parametrize(("lanes", "doubts"), [(60, False), (6000, True)])
def test_scouts_with_few_ancestors_do_not_overrule_a_run(lanes, doubts):
    def run(share, lanes):
        shares = np.repeat([[share], [1 - share]], 17, axis=1)
        return Evaluation(shares, np.zeros(17), 32768, lanes, heaviest=0.01, islands=Islands(16, 15, lanes))

    assert checked_by_scouts(EXACT, run(0.5, 20_000), run(0.7, lanes), Doubt.FALLS_SHORT).reliable != doubts
