"""Linear Gaussian blocks: against exact fractions, at the limits of the floats, and at length."""

import math

import numpy as np
import pytest

import cslw_fast as cf
from cslw_fast.continuous.block import Block
from cslw_fast.continuous.fronts import fronts_of
from cslw_fast.model.laws import Linear
from tests.oracles import gaussian
from tests.oracles.gaussian import Law


def amplifier(stages):
    return "x0 ~ gaussian(5, 1). " + " ".join(f"x{i + 1} ~ gaussian(100 * x{i}, 1)." for i in range(stages))


@pytest.mark.parametrize("stages", [4, 8, 20])
def test_a_chain_that_amplifies_keeps_its_digits(stages):
    found = cf.loads(amplifier(stages)).query(f"x{stages}", method="exact")[f"x{stages}"]
    deviation = sum(1e4**power for power in range(stages + 1)) ** 0.5
    assert (found["mean"], found["std"]) == pytest.approx((5 * 100.0**stages, deviation), rel=1e-12)


@pytest.mark.parametrize("stages", [4, 8, 20])
def test_evidence_at_the_end_of_a_chain_that_amplifies(stages):
    gain = 100.0**stages
    net = cf.loads(f"{amplifier(stages)} y ~ gaussian(x{stages}, {gain**2}).")
    post = net.query("x0", {"y": 6 * gain}, seed=0)
    assert abs(post["x0"]["mean"] - (5 + 1 / (2 + 1 / 9999))) < 5 * post.stderr["x0"]["mean"] + 1e-6


def assert_solved(laws, evidence, rounding):
    """A mean is good to the rounding of the largest numbers that it is made of."""
    net, (log, moments) = cf.loads(gaussian.rules_of(laws)), gaussian.posterior(laws, evidence)
    post = net.query(None, evidence, method="exact")
    largest = max(1, *(abs(mean) for mean, _ in moments.values()))
    for name, (mean, deviation) in moments.items():
        assert post[name]["mean"] == pytest.approx(mean, abs=rounding * (largest + deviation))
        assert post[name]["std"] == pytest.approx(deviation, rel=rounding, abs=0)
    assert net.log_evidence(evidence, method="exact").value == pytest.approx(log, rounding, rounding)


@pytest.mark.parametrize(("decades", "rounding"), [(1, 1e-11), (12, 1e-6)])
def test_random_blocks_against_exact_fractions(decades, rounding):
    """The library promises 1e-6. With variances near 1, a few digits are all that the slopes can cost."""
    rng = np.random.default_rng(0)
    for size in rng.integers(2, 13, 40):
        laws = gaussian.random_laws(rng, size, decades=decades, vals=rng.integers(size, size=2))
        seen = [name for name, law in laws.items() if law.variance and rng.random() < 0.3]
        assert_solved(laws, {name: float(rng.normal()) for name in seen}, rounding)


@pytest.mark.parametrize(("prior", "step"), [(1e30, 1.0), (1.0, 1e-24), (1e20, 1e-20)])
def test_a_vague_prior_and_a_stiff_chain_keep_their_digits(prior, step):
    laws = {"x0": Law(0.0, {}, prior)} | {f"x{t}": Law(0.5, {f"x{t - 1}": 0.9}, step) for t in range(1, 6)}
    laws |= {f"y{t}": Law(0.0, {f"x{t}": 1.0}, 2.0) for t in range(6)}
    assert_solved(laws, {"y1": 3.0, "y2": 1.0, "y4": -2.0}, 1e-11)


def test_a_difference_of_vague_variables_keeps_its_digits():
    laws = {
        "a": Law(0.0, {}, 1e20),
        "b": Law(1.0, {"a": 1.0}, 1.0),
        "gap": Law(0.0, {"b": 1.0, "a": -1.0}, 0),
    }
    assert_solved(laws, {}, 1e-9)


def test_a_block_that_rounding_would_spoil_is_not_called_exact():
    """Both readings are of one sum, so only the priors bear on the rest, and those are below rounding."""
    laws = {"a": Law(0.0, {}, 1e40), "b": Law(0.0, {}, 1e40)}
    laws |= {f"y{i}": Law(0.0, {"a": 0.3, "b": 0.7}, 1.0 + i) for i in range(5)}
    with pytest.raises(cf.TooWideError):
        cf.loads(gaussian.rules_of(laws)).query("a", {f"y{i}": i for i in range(5)}, method="exact")


def test_a_val_whose_terms_cancel_is_a_constant():
    net = cf.loads("""
        a ~ gaussian(0.1, 3). b ~ gaussian(0.7 * a, 2). total ~ val(a + b). y ~ gaussian(total + 0.3 * a, 1).
        rest ~ val(total - a - b). twice ~ val(2 * rest + 5).
    """)
    assert net.query("twice", {"y": 1.3}, method="exact")["twice"] == {"mean": 5, "std": 0}
    assert net.probability("rest>0", {"y": 1.3}, method="exact").value == 0


def test_a_long_chain_against_the_smoother_of_rauch_tung_and_striebel():
    """It has more members than a dense solution could take."""
    steps, readings = 3000, np.random.default_rng(0).normal(size=3000).tolist()
    laws = {"x0": Law(0.0, {}, 4.0)} | {f"x{t}": Law(0.0, {f"x{t - 1}": 0.9}, 0.5) for t in range(1, steps)}
    laws |= {f"y{t}": Law(0.0, {f"x{t}": 1.0}, 1.0) for t in range(steps)}
    filtered, log, mean, variance = [], 0.0, 0.0, 4.0
    for reading in readings:
        log -= ((reading - mean) ** 2 / (variance + 1) + math.log(math.tau * (variance + 1))) / 2
        filtered.append((mean + variance / (variance + 1) * (reading - mean), variance / (variance + 1)))
        mean, variance = 0.9 * filtered[-1][0], 0.81 * filtered[-1][1] + 0.5
    smoothed = [filtered[-1]]
    for mean, variance in filtered[-2::-1]:
        ahead, (later_mean, later_variance) = 0.81 * variance + 0.5, smoothed[-1]
        gain = 0.9 * variance / ahead
        smoothed.append(
            (mean + gain * (later_mean - 0.9 * mean), variance + gain**2 * (later_variance - ahead))
        )

    net, evidence = cf.loads(gaussian.rules_of(laws)), {f"y{t}": value for t, value in enumerate(readings)}
    post = net.query([f"x{t}" for t in range(0, steps, 7)], evidence, method="exact")
    found = [(post[name]["mean"], post[name]["std"] ** 2) for name in post]
    assert np.array(found) == pytest.approx(np.array(smoothed[::-1][::7]), abs=1e-12)
    assert net.log_evidence(evidence, method="exact").value == pytest.approx(log, rel=1e-12)


def test_the_conditionals_of_some_members_have_their_joint_posterior():
    """They are a network again, in which the density of any values is that of all over the evidence's."""
    rng = np.random.default_rng(0)
    for _ in range(20):
        laws = gaussian.random_laws(rng, 9, vals=[4])
        values, order = gaussian.draw(rng, laws), rng.permutation([x for x in laws if x != "x4"]).tolist()
        evidence, chained = ({name: values[name] for name in part} for part in (order[:2], order[2:6]))
        block = Block({name: [Linear(*law)] for name, law in laws.items()}, evidence, evidence, chained)
        known = np.array([evidence.get(name, math.nan) for name in laws])
        log = 0.0
        for name, (offset, slopes, variance) in block.conditionals(np.zeros(9, int), known).items():
            gap = chained[name] - offset - sum(slope * chained[other] for other, slope in slopes.items())
            log -= (gap**2 / variance + math.log(math.tau * variance)) / 2
        right = gaussian.posterior(laws, evidence | chained)[0] - gaussian.posterior(laws, evidence)[0]
        assert log == pytest.approx(right, abs=1e-10)


def test_samples_of_a_val_of_vals_keep_their_relation():
    net = cf.loads("""
        a ~ gaussian(0, 1). b ~ gaussian(a, 1). s ~ val(a + b). t ~ val(2 * s - b + 1). y ~ gaussian(t, 1).
    """)
    frame = net.sample(5000, {"y": 12.0}, seed=0)
    assert frame["t"].to_numpy() == pytest.approx(2 * frame["a"] + frame["b"] + 1)
    assert abs(frame["t"].mean() - 11) < 5 * frame["t"].sem()


@pytest.mark.parametrize(
    ("parents", "widest"),
    [
        (lambda v: [v - 1], 2),
        (lambda v: [0, v - 1], 3),
        (lambda v: [(v - 1) // 2], 2),
        (lambda v: [2 * v - 1001, 2 * v - 1002], 3),
    ],
    ids=["a chain", "a chain with a parameter", "a tree", "sums of sums"],
)
def test_fronts_stay_narrow(parents, widest):
    scopes = [{v, *(parent for parent in parents(v) if parent >= 0)} for v in range(1001)]
    fronts = fronts_of(scopes, dict.fromkeys(range(1001), ()), ())
    assert max(len(front.unknowns) for front in fronts) == widest
    assert sorted(v for front in fronts for v in front.unknowns[: front.pivots]) == list(range(1001))


def test_a_running_sum_needs_memory_in_proportion_to_its_length(monkeypatch):
    """Written out in its steps, the 400 sums alone would take 640,000 bytes."""
    monkeypatch.setattr("cslw_fast.continuous.block.MEMORY_BUDGET", 100 * 400)
    rules = ["s0 ~ val(0)."]
    for t in range(1, 401):
        rules.append(f"e{t} ~ gaussian(0, 1). s{t} ~ val(s{t - 1} + e{t}). y{t} ~ gaussian(s{t}, 2).")
    net, evidence = cf.loads("\n".join(rules)), {f"y{t}": 0.0 for t in range(1, 401)}
    # The filter's variance settles where v = 1 / (1 / (v + 1) + 1 / 2).
    assert net.query("s400", evidence, method="exact")["s400"]["std"] == pytest.approx(1, rel=1e-12)
    monkeypatch.setattr("cslw_fast.continuous.block.MEMORY_BUDGET", 400)
    with pytest.raises(cf.TooWideError):
        net.query("s400", evidence, method="exact")
