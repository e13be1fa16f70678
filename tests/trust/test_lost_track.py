"""Models that allow for wild readings, in which a run that has lost its state keeps even weights."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import cslw_fast as cf
from cslw_fast.tasks.filtering.checks import LAG, checked_for_lag
from cslw_fast.tasks.filtering.estimates import Estimates
from tests.trust.test_scouts import SMC, is_honest
from tools.grid_filter import solve, walk_chain
from tools.sequence_parts import Noise, Sensor, additive, either, fallible

pytestmark = pytest.mark.filterwarnings("ignore::cslw_fast.UnreliableWarning")

STEPS, SHIFTED = 40, 15
STRIDE, SOUND, WILD = Noise(0.2), Noise(0.3), Noise(10.0)
GRID = np.arange(-12, 20, 0.02)


def in_clutter(text, curve):
    """A sensor whose wild readings have nothing to do with the state."""
    return Sensor(
        lambda t: either(f"y({t})", f"w({t})", 0.05, SOUND.text(text.format(x=f"x({t})")), WILD.text(0)),
        lambda rng, x: curve(x) + SOUND.draw(rng),
        lambda y, x: np.log(0.95 * SOUND.density(y - curve(x)) + 0.05 * WILD.density(y)),
    )


SENSORS = {
    "a rule for wild readings": fallible(SOUND, WILD, 0.05),
    "heavy tails": additive(Noise(0.3, 4)),
    "a variance that is drawn": additive(Noise(0.3, 4))._replace(
        rules=lambda t: f"g({t}) ~ gamma(2, 0.5). y({t}) ~ gaussian(x({t}), 0.09 / g({t}))."
    ),
    "a curve in clutter": in_clutter("{x} + logistic({x})", lambda x: x + special.expit(x)),
}


def walk(sensor, first):
    rules = [f"x({t}) ~ {STRIDE.text(f'x({t - 1})') if t else first.text(0)}." for t in range(STEPS)]
    return cf.loads("\n".join(rules + [sensor.rules(t) for t in range(STEPS)]))


def shifted_readings(sensor, shift):
    rng = np.random.default_rng(0)
    states = STRIDE.scale * rng.normal(size=STEPS).cumsum() + shift * (np.arange(STEPS) >= SHIFTED)
    return [float(sensor.draw(rng, x)) for x in states]


def answers(sensor, start, readings):
    return solve(walk_chain(GRID, start * 0.02, STRIDE.density, 8.0), sensor.log_likelihood, readings)


def evidence(readings):
    return {f"y({t})": y for t, y in enumerate(readings) if y is not None}


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0, 3, 12])
@pytest.mark.parametrize("kind", SENSORS)
def test_a_run_that_misses_a_shift_does_not_call_it_wild_readings(kind, shift):
    sensor, last = SENSORS[kind], f"x({STEPS - 1})"
    net, readings = walk(sensor, Noise(1.0)), shifted_readings(sensor, shift)
    right = answers(sensor, stats.norm.pdf(GRID), readings)
    found = net.filter("x", pd.DataFrame({"y": readings}), stderr=True, **SMC)
    assert is_honest(found["reliable"], found["x_mean"], found["x_mean_stderr"], right.filtered[:, 0])
    post, log = net.query(last, evidence(readings), **SMC), net.log_evidence(evidence(readings), **SMC)
    assert is_honest(post.reliable, post[last]["mean"], post.stderr[last]["mean"], right.filtered[-1, 0])
    assert is_honest(log.reliable, log.value, log.stderr, right.log_evidence[-1])
    assert shift or (found["reliable"].all() and post.reliable and log.reliable)


# How a state of about 100 moves on, by about 1 or less.
STEPS_FROM = {
    "gaussian": "x({t}) ~ gaussian({x}, 0.5).",
    "uniform": "x({t}) ~ uniform({x} - 1, {x} + 1).",
    "truncated": "x({t}) ~ truncated_gaussian({x}, 0.5, 0, inf).",
    "exponential": "up({t}) ~ exponential(2). x({t}) ~ val({x} + up({t}) - 0.5).",
    "poisson": "up({t}) ~ poisson(0.5). x({t}) ~ val({x} + up({t}) - 0.5).",
    "binomial": "up({t}) ~ binomial(500, 0.001). x({t}) ~ val({x} + up({t}) - 0.5).",
}


@pytest.mark.parametrize("family", STEPS_FROM)
def test_steps_of_any_family_jump(family):
    rules = ["x(0) ~ gaussian(100, 1)."]
    rules += [STEPS_FROM[family].format(t=t, x=f"x({t - 1})") for t in range(1, 30)]
    rules += [
        either(f"y({t})", f"w({t})", 0.01, f"gaussian(x({t}), 1)", "uniform(0, 300)") for t in range(30)
    ]
    net = cf.loads("\n".join(rules))
    assert net.log_evidence(evidence([100.0] * 30), **SMC).reliable
    with pytest.warns(cf.UnreliableWarning, match="may have lost track"):
        net.log_evidence(evidence([100.0] * 10 + [250.0] * 20), **SMC)


@pytest.mark.parametrize("noises", [(1e-5, 1.0), (1.0, 1e-5)])
def test_scouts_are_guided_by_every_reading_that_guides_the_run(noises):
    """Otherwise they would fall far behind it at each reading of the sharp sensor."""

    def rules(t):
        return "\n".join(
            either(f"y{at}({t})", f"w{at}({t})", 0.05, Noise(noise).text(f"x({t})"), WILD.text(f"x({t})"))
            for at, noise in enumerate(noises)
        )

    net = walk(additive(SOUND)._replace(rules=rules), Noise(1.0))
    for shift in 0, 12:
        states = [0.1 * (t % 2) + shift * (t >= STEPS - 10) for t in range(STEPS)]
        readings = {f"y{at}({t})": x for t, x in enumerate(states) for at in range(len(noises))}
        assert net.query(f"x({STEPS - 1})", readings, **SMC).reliable == (not shift)


def test_nor_is_a_run_trusted_that_never_found_its_state():
    """The prior is vague, and the first reading, which could have guided x(0), is missing."""
    sensor, vague, last = in_clutter("{x}", lambda x: x), Noise(1e8), f"x({STEPS - 1})"
    readings = shifted_readings(sensor, 0)[1:]
    right = answers(sensor, vague.density(GRID), readings).filtered[-1, 1]
    post = walk(sensor, vague).query(last, evidence([None, *readings]), **SMC)
    assert is_honest(post.reliable, post[last]["std"], post.stderr[last]["std"], right)


def test_the_rows_after_an_unreliable_one_are_doubted_for_a_while():
    rows, unused = np.arange(100), np.empty(0)
    found = Estimates(unused, unused, unused, np.zeros((100, 17)), np.ones(100), unused, rows != 10)
    is_doubted = ~checked_for_lag(found, found).is_reliable
    assert rows[is_doubted].tolist() == list(range(10, 11 + LAG))
