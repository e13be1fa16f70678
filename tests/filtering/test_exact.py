"""`filter` where it is exact: the forward algorithm and Kalman's filter."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import cslw_fast as cf

ROUNDING = 1e-9
EXACT_METHODS = pytest.mark.parametrize("method", ["auto", "exact"])

# Each variable's number of states, and its parents with how many slices back they lie.
HIDDEN_MARKOV = {"s": (3, [("s", 1)]), "o": (4, [("s", 0)])}
FACTORIAL = {
    "a": (2, [("a", 1)]),
    "b": (3, [("b", 1)]),
    "c": (2, [("c", 1)]),
    "o": (3, [("a", 0), ("b", 0), ("c", 0)]),
}
SECOND_ORDER = {"s": (3, [("s", 1), ("s", 2)]), "o": (2, [("s", 0), ("s", 1)])}
FEEDBACK = {"s": (2, [("s", 1), ("o", 1)]), "o": (3, [("s", 0), ("o", 1)])}


def discrete_rules(shape, steps, rng, zeros=0.0):
    """With tables of its own in each slice, and about this share of zeros in them."""
    lines = []
    for t, (name, (size, parents)) in itertools.product(range(steps), shape.items()):
        tests = [
            [f"{parent}({t - lag})=v{state}" for state in range(shape[parent][0])]
            for parent, lag in parents
            if lag <= t
        ]
        for context in itertools.product(*tests):
            weights = rng.uniform(0.05, 1, size) * (rng.random(size) >= zeros)
            weights[rng.integers(size)] += 0.5
            law = ", ".join(f"{weight / weights.sum()}:v{state}" for state, weight in enumerate(weights))
            lines.append(f"{name}({t}) ~ discrete([{law}]) := {', '.join(context) or 'true'}.")
    return "\n".join(lines)


def random_shape(rng):
    names, shape = list("abcde"[: rng.integers(2, 6)]), {}
    for place, name in enumerate(names):
        choices = [*((each, 0) for each in names[:place]), *itertools.product(names, (1, 2))]
        chosen = rng.permutation(len(choices))[: rng.integers(4)]
        shape[name] = int(rng.integers(2, 4)), [choices[each] for each in chosen]
    return shape


def simulated(net, names, steps, seed, missing=0.0):
    drawn, rng = net.sample(1, seed=seed).iloc[0], np.random.default_rng(seed)
    cases = pd.DataFrame({name: [drawn[f"{name}({t})"] for t in range(steps)] for name in names})
    return cases.mask(rng.random(cases.shape) < missing)


def level_rules(steps, prior=4.0, stride=0.5, noise=1.5):
    lines = [f"x({t}) ~ gaussian(x({t - 1}), {stride})." for t in range(1, steps)]
    lines += [f"y({t}) ~ gaussian(x({t}), {noise})." for t in range(steps)]
    return "\n".join([f"x(0) ~ gaussian(0, {prior}).", *lines])


def track_rules(steps, prior=4.0):
    """A position and a speed, with a sensor for the first and one for a mix of both."""
    lines = [f"x(0) ~ gaussian(1, {prior}).", f"v(0) ~ gaussian(-1, {prior})."]
    for t in range(steps):
        if t:
            lines.append(f"v({t}) ~ gaussian(0.2 + 0.9 * v({t - 1}) - 0.1 * x({t - 1}), 0.3).")
            lines.append(f"x({t}) ~ gaussian(x({t - 1}) + 0.5 * v({t}), 0.1).")
        lines += [f"y({t}) ~ gaussian(x({t}), 2).", f"z({t}) ~ gaussian(3 + 2 * v({t}) - x({t}), 0.7)."]
    return "\n".join(lines)


def level_filter(readings, prior, stride, noise):
    """The textbook recursion, in whatever kind of number it is given."""
    mean, variance, log_evidence, rows = 0, prior, 0.0, []
    for reading in readings:
        spread, surprise = variance + noise, reading - mean
        log_evidence -= (surprise**2 / spread + math.log(2 * math.pi * spread)) / 2
        mean, variance = mean + variance / spread * surprise, variance * noise / spread
        rows.append((float(mean), math.sqrt(variance), log_evidence))
        variance += stride
    return np.array(rows)


def assert_each_row_is_the_query_of_its_prefix(net, names, cases, method="auto", static=()):
    frame, evidence = net.filter([*names, *static], cases, stderr=True, method=method), {}
    for t, (_, row) in enumerate(frame.iterrows()):
        evidence |= {f"{name}({t})": cell for name, cell in cases.iloc[t].dropna().items()}
        own = {name: f"{name}({t})" for name in names} | {name: name for name in static}
        post = net.query(list(own.values()), evidence, method="exact")
        expected = {f"{name}_{label}": value for name in own for label, value in post[own[name]].items()}
        expected["log_evidence"] = net.log_evidence(evidence, method="exact").value if evidence else 0
        assert row[list(expected)].to_dict() == pytest.approx(expected, abs=ROUNDING), f"row {t}"
    assert (frame.filter(like="_stderr") == 0).all(axis=None)
    assert frame["reliable"].all()
    assert set(frame["stopped"]) == {"exact"}
    assert frame.attrs["certified"]


def test_the_umbrella_world_has_its_textbook_answers():
    lines = ["rain(0) ~ bernoulli(0.5).", "rain(1) ~ bernoulli(0.7) := rain(0)=1."]
    lines.append("rain(1) ~ bernoulli(0.3) := rain(0)=0.")
    for t, (rain, chance) in itertools.product(range(2), enumerate([0.2, 0.9])):
        lines.append(f"umbrella({t}) ~ bernoulli({chance}) := rain({t})={rain}.")
    frame = cf.loads("\n".join(lines)).filter("rain", pd.DataFrame({"umbrella": [1, 1]}))
    assert list(frame["rain_1"]) == pytest.approx([9 / 11, 621 / 703])
    assert list(np.exp(frame["log_evidence"])) == pytest.approx([0.55, 0.3515])


@EXACT_METHODS
@pytest.mark.parametrize("missing", [0, 0.4])
@pytest.mark.parametrize(
    "shape", [HIDDEN_MARKOV, FACTORIAL, SECOND_ORDER, FEEDBACK], ids=["one", "three", "second", "feedback"]
)
def test_hidden_chains_agree_with_elimination(shape, missing, method):
    net = cf.loads(discrete_rules(shape, 10, np.random.default_rng(0)))
    hidden = [name for name in shape if name != "o"]
    assert_each_row_is_the_query_of_its_prefix(net, hidden, simulated(net, "o", 10, 0, missing), method)


@pytest.mark.parametrize("seed", range(12))
def test_random_networks_with_zeros_and_empty_cells_agree_with_elimination(seed):
    shape = random_shape(rng := np.random.default_rng(seed))
    net = cf.loads(discrete_rules(shape, 7, rng, zeros=0.3))
    assert_each_row_is_the_query_of_its_prefix(net, shape, simulated(net, shape, 7, seed, missing=0.6))


def test_sets_of_states_agree_with_elimination():
    net = cf.loads(discrete_rules(FEEDBACK, 5, np.random.default_rng(0)))
    cases = pd.DataFrame({"o": [{"v0", "v2"}, "v1", ["v1", "v2"], None, {"v0", "v1", "v2"}]})
    assert_each_row_is_the_query_of_its_prefix(net, ["s", "o"], cases)


@EXACT_METHODS
@pytest.mark.parametrize("missing", [0, 0.4, 1])
def test_a_level_agrees_with_the_joint_gaussian(missing, method):
    net = cf.loads(level_rules(10))
    assert_each_row_is_the_query_of_its_prefix(net, ["x"], simulated(net, "y", 10, 0, missing), method)


@EXACT_METHODS
@pytest.mark.parametrize(
    ("asked", "observed", "missing"),
    [("xvz", "y", 0), ("xv", "yz", 0), ("xvyz", "yz", 0.4), ("x", "vyz", 0.6)],
)
def test_a_position_and_a_speed_agree_with_the_joint_gaussian(asked, observed, missing, method):
    net = cf.loads(track_rules(10))
    assert_each_row_is_the_query_of_its_prefix(net, asked, simulated(net, observed, 10, 0, missing), method)


@pytest.mark.parametrize("prior", [1e6, 1e12, 1e20, 1e40])
def test_a_vague_prior_costs_no_digits(prior):
    readings = [1003.25, 1001.5, 1004.0, 998.75, 1000.125]
    frame = cf.loads(level_rules(5, prior)).filter("x", pd.DataFrame({"y": readings}))
    expected = level_filter(map(Fraction, readings), *map(Fraction, (prior, 0.5, 1.5)))
    assert frame.to_numpy() == pytest.approx(expected, abs=ROUNDING)


def test_a_vague_prior_on_two_dimensions_is_forgotten_after_two_readings():
    """A prior of variance V moves the posterior by about 1 / V, and the log evidence by -log(V)."""
    cases = pd.DataFrame({"y": [3.0, None, 4.5, 2.0, 6.0]})
    vague, vaguer = (cf.loads(track_rules(5, prior)).filter(["x", "v"], cases) for prior in (1e14, 1e24))
    vaguer["log_evidence"] += math.log(1e10)
    assert vaguer[2:].to_numpy() == pytest.approx(vague[2:].to_numpy(), abs=ROUNDING)


def test_a_constant_gaussian_parameter_is_learnt_along_the_way():
    rules = level_rules(8).replace("), 0.5)", ") + drift, 0.5)")
    net = cf.loads(f"drift ~ gaussian(0.3, 2).\n{rules}")
    assert_each_row_is_the_query_of_its_prefix(net, ["x"], simulated(net, "y", 8, 0, 0.2), static=["drift"])


@EXACT_METHODS
def test_a_discrete_and_a_gaussian_chain_side_by_side(method):
    net = cf.loads(f"{discrete_rules(HIDDEN_MARKOV, 8, np.random.default_rng(0))}\n{level_rules(8)}")
    assert_each_row_is_the_query_of_its_prefix(net, ["x", "s"], simulated(net, "oy", 8, 0, 0.3), method)


@EXACT_METHODS
def test_a_discrete_chain_with_gaussian_readings_and_ranges(method):
    lines = [discrete_rules({"s": (3, [("s", 1)])}, 6, np.random.default_rng(0))]
    lines += [f"y({t}) ~ gaussian({2 * s}, {1 + s}) := s({t})=v{s}." for t in range(6) for s in range(3)]
    cases = pd.DataFrame({"y": [0.3, ">3", None, 25.0, "<-1", 2.5]})
    assert_each_row_is_the_query_of_its_prefix(cf.loads("\n".join(lines)), ["s", "y"], cases, method)


@pytest.mark.parametrize("seed", range(4))
def test_later_rows_never_change_earlier_ones(seed):
    shape = random_shape(rng := np.random.default_rng(seed))
    net = cf.loads(f"{discrete_rules(shape, 8, rng, zeros=0.3)}\n{track_rules(8)}")
    cases = simulated(net, [*shape, "y", "z"], 8, seed, missing=0.6)
    whole = net.filter(None, cases)
    assert whole[["x_mean", "v_std", "a_v0", "log_evidence"]].notna().all(axis=None)
    for rows in range(1, 8):
        pd.testing.assert_frame_equal(net.filter(None, cases[:rows]), whole[:rows], rtol=0, atol=ROUNDING)


def test_thousands_of_discrete_steps_do_not_underflow():
    steps, moves, sensor = 3000, np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([[0.8, 0.2], [0.01, 0.99]])
    lines = ["s(0) ~ bernoulli(0.5)."]
    for t, state in itertools.product(range(steps), range(2)):
        lines += [f"s({t}) ~ bernoulli({moves[state, 1]}) := s({t - 1})={state}."] if t else []
        lines.append(f"o({t}) ~ bernoulli({sensor[state, 1]}) := s({t})={state}.")
    readings = np.random.default_rng(0).integers(2, size=steps)
    belief, log_evidence, expected = np.full(2, 0.5), 0.0, []
    for reading in readings:
        belief = belief * sensor[:, reading]
        log_evidence += math.log(belief.sum())
        expected.append([*belief / belief.sum(), log_evidence])
        belief = belief / belief.sum() @ moves
    assert math.exp(log_evidence) == 0

    frame = cf.loads("\n".join(lines)).filter("s", pd.DataFrame({"o": readings}))
    assert frame.to_numpy() == pytest.approx(np.array(expected), rel=ROUNDING)


def test_thousands_of_gaussian_steps_do_not_underflow():
    readings = np.random.default_rng(0).normal(size=3000).cumsum()
    frame = cf.loads(level_rules(3000)).filter("x", pd.DataFrame({"y": readings}))
    assert math.exp(frame["log_evidence"].iloc[-1]) == 0
    assert frame.to_numpy() == pytest.approx(level_filter(readings, 4, 0.5, 1.5), rel=ROUNDING, abs=ROUNDING)


def test_a_state_comes_back_from_beyond_the_range_of_floats():
    """The first half of the readings puts the odds at 1e-600, and the second half undoes that."""
    lines = ["coin ~ bernoulli(0.5)."]
    for t in range(400):
        lines += [f"o({t}) ~ bernoulli(0.999) := coin=1.", f"o({t}) ~ bernoulli(0.001) := coin=0."]
    frame = cf.loads("\n".join(lines)).filter("coin", pd.DataFrame({"o": [0] * 200 + [1] * 200}))
    assert list(frame["coin_1"][[199, 399]]) == pytest.approx([0, 0.5], abs=ROUNDING)


def test_exact_refuses_a_sensor_that_is_not_linear_and_auto_samples_it():
    net = cf.loads(level_rules(3).replace("), 1.5)", ") ** 2, 1.5)"))
    cases = pd.DataFrame({"y": [1.0, 2.0, 0.5]})
    with pytest.raises(cf.TooWideError, match=r"over x\(0\) exactly: Kalman's filter takes"):
        net.filter("x", cases, method="exact")
    assert set(net.filter("x", cases, stderr=True, seed=0)["stopped"]) == {"samples"}


def tied_chains(count):
    """Each reading ties two of the chains together, until the belief is one table over all of them."""
    shape = {f"s{i}": (2, [(f"s{i}", 1)]) for i in range(count)}
    shape |= {f"o{i}": (2, [(f"s{i}", 0), (f"s{(i + 1) % count}", 0)]) for i in range(count)}
    net = cf.loads(discrete_rules(shape, 3, np.random.default_rng(0)))
    return net, simulated(net, list(shape)[count:], 3, 0)


@pytest.mark.parametrize("budget", [{"samples": 10**8}, {"seconds": 100}, {"tolerance": 1e-4}])
def test_best_eliminates_wider_slices_under_a_larger_budget(budget):
    net, cases = tied_chains(16)
    exact = net.filter("s0", cases, stderr=True, method="exact")
    assert net.filter("s0", cases, stderr=True, method="best", **budget).equals(exact)


def test_best_is_auto_where_particles_are_quicker():
    net, cases = tied_chains(16)
    sampled = net.filter("s0", cases, stderr=True, seed=0)
    assert set(sampled["stopped"]) == {"samples"}
    assert net.filter("s0", cases, stderr=True, seed=0, method="best").equals(sampled)


def test_exact_refuses_wide_slices_and_auto_samples_them():
    net, cases = tied_chains(40)
    with pytest.raises(cf.TooWideError):
        net.filter("s0", cases, method="exact")
    assert set(net.filter("s0", cases, stderr=True, seed=0)["stopped"]) == {"samples"}


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_log_density_beyond_the_range_of_floats_is_minus_infinity():
    net = cf.loads("x(0) ~ gaussian(0, 1).\ny(0) ~ gaussian(x(0), 1).")
    assert net.filter("x", pd.DataFrame({"y": [1e200]}))["log_evidence"][0] == -math.inf
