"""`filter` where it samples."""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cslw_fast as cf
from tools.sequences import KINDS, sequence

MAY_BE_UNRELIABLE = pytest.mark.filterwarnings("ignore::cslw_fast.UnreliableWarning")
MOMENTS = ["x_mean", "x_std", "log_evidence"]


def chain(steps):
    """A sticky two-state chain, with a two-state and a Gaussian reading."""
    lines = ["s(0) ~ bernoulli(0.4)."]
    for t in range(steps):
        for state, (move, alarm) in enumerate([(0.1, 0.2), (0.8, 0.7)]):
            lines += [f"s({t}) ~ bernoulli({move}) := s({t - 1})={state}."] if t else []
            lines.append(f"o({t}) ~ bernoulli({alarm}) := s({t})={state}.")
            lines.append(f"y({t}) ~ gaussian({state}, 1) := s({t})={state}.")
    return cf.loads("\n".join(lines))


def level(steps):
    lines = [f"x({t}) ~ gaussian(0.9 * x({t - 1}), 0.5)." for t in range(1, steps)]
    lines += [f"y({t}) ~ gaussian(x({t}), 1.5)." for t in range(steps)]
    return cf.loads("\n".join(["x(0) ~ gaussian(0, 4).", *lines]))


def simulated(net, names, steps, missing=0.2):
    drawn, rng = net.sample(1, seed=0).iloc[0], np.random.default_rng(0)
    cases = pd.DataFrame({name: [drawn[f"{name}({t})"] for t in range(steps)] for name in names})
    return cases.mask(rng.random(cases.shape) < missing)


def errors_of(frame, labels):
    return frame[[f"{label}_stderr" for label in labels]].set_axis(list(labels), axis=1)


def assert_within_errors(frame, truth):
    excess = abs(frame[truth.columns] - truth) - 5 * errors_of(frame, truth.columns) - 0.002
    assert (excess <= 0).all(axis=None), excess[~(excess <= 0).all(axis=1)]


def from_the_grid(case):
    return pd.DataFrame(np.column_stack([case.filtered, case.log_evidence]), columns=MOMENTS)


@pytest.fixture(scope="module")
def counts():
    """The filter of a model that has no exact answer."""
    case = sequence(0, "counts", 12)
    net, cases = cf.loads(case.rules), pd.DataFrame({"y": case.readings})
    return lambda **options: net.filter("x", cases, stderr=True, **options), from_the_grid(case)


@pytest.mark.parametrize(
    ("model", "target", "observed", "steps"),
    [(chain, "s", "oy", 30), (level, "x", "y", 30), (chain, "s", "oy", 1000), (level, "x", "y", 1000)],
)
def test_particles_agree_with_the_exact_filter(model, target, observed, steps):
    """A typical row has a tenth of its samples effective or more, and no deviation is much above 1. So its
    errors are below 0.01. Those of the log evidence add up as a random walk."""
    cases = simulated(net := model(steps), observed, steps)
    frame = net.filter(target, cases, stderr=True, method="smc", samples=100_000, seed=0)
    truth = net.filter(target, cases, method="exact")
    assert_within_errors(frame, truth)
    errors = errors_of(frame, truth.columns)
    assert (errors.pop("log_evidence") < 0.01 * np.sqrt(frame.index + 1)).all()
    assert (errors > 0).all(axis=None)
    assert (errors.median() < 0.01).all()
    assert set(frame["samples"]) == {100_000}
    assert set(frame["stopped"]) == {"samples"}
    assert not frame.attrs["certified"]


@MAY_BE_UNRELIABLE
@pytest.mark.parametrize("disturbed", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_particles_agree_with_the_grid_filter(kind, disturbed):
    """An error is about a deviation over the root of `ess`. In a typical row, five of them must be less than
    a quarter of a deviation, which takes 400 effective samples."""
    case = sequence(0, kind, 8 if kind == "herd" else 30, disturbed=disturbed)
    frame = cf.loads(case.rules).filter("x", pd.DataFrame({"y": case.readings}), stderr=True, seed=0)
    truth, is_reliable = from_the_grid(case), frame["reliable"]
    assert_within_errors(frame[is_reliable], truth[is_reliable])
    if not disturbed:
        errors = errors_of(frame, MOMENTS)
        assert is_reliable.mean() >= 0.9
        assert (errors[MOMENTS[:2]].div(truth["x_std"], axis=0).median() < 0.25 / 5).all()
        assert errors["log_evidence"].max() < 0.02 * math.sqrt(len(frame))
    assert is_reliable[0]


def test_stated_errors_are_those_seen_over_seeds(counts):
    """The squared scores of one row are chi-squared over the seeds. A mean over rows varies less."""
    (run, truth), seeds = counts, 60
    frames = [run(samples=30_000, seed=seed) for seed in range(seeds)]
    scores = np.array([(frame[MOMENTS] - truth) / errors_of(frame, MOMENTS) for frame in frames])
    low, high = stats.chi2.ppf([1e-4, 1 - 1e-4], seeds) / seeds
    for label, own in zip(MOMENTS, scores.T, strict=True):
        assert low < np.mean(own**2) < high, label
        assert abs(own.mean(axis=1)).max() < 5 / math.sqrt(seeds), label


@MAY_BE_UNRELIABLE
def test_a_constant_parameter_over_a_long_sequence_is_right_or_unreliable():
    steps = 600
    lines = [f"x({t}) ~ gaussian(drift + 0.5 * x({t - 1}), 0.5)." for t in range(1, steps)]
    lines += [f"y({t}) ~ gaussian(x({t}), 1)." for t in range(steps)]
    net = cf.loads("\n".join(["drift ~ gaussian(0, 1).", "x(0) ~ gaussian(0, 1).", *lines]))
    cases = simulated(net, "y", steps)
    frame = net.filter(["drift", "x"], cases, stderr=True, method="smc", seed=0)
    truth, is_reliable = net.filter(["drift", "x"], cases, method="exact"), frame["reliable"]
    assert is_reliable[:3].all()
    assert_within_errors(frame[is_reliable], truth[is_reliable])


def test_a_reading_that_no_particle_explains_is_unreliable_and_earlier_rows_are_not():
    net, cases = level(5), pd.DataFrame({"y": [0.5, -0.3, 1.0, 60.0, 0.0]})
    with pytest.warns(cf.UnreliableWarning, match="unreliable for.*the first such row's readings"):
        frame = net.filter("x", cases, stderr=True, method="smc", seed=0)
    assert list(frame["reliable"][:4]) == [True, True, True, False]
    assert_within_errors(frame[:3], net.filter("x", cases[:3], method="exact"))


def test_a_row_that_no_particle_survives_ends_the_answers():
    lines = ["x(0) ~ uniform(0, 1).", "x(1) ~ uniform(x(0), x(0) + 1).", "x(2) ~ uniform(x(1), x(1) + 1)."]
    net = cf.loads("\n".join([*lines, *(f"y({t}) ~ uniform(x({t}), x({t}) + 1)." for t in range(3))]))
    with pytest.warns(cf.CSLWWarning, match="no answer for 2 of 3 rows"):
        frame = net.filter("x", pd.DataFrame({"y": [1, 7, 2]}), stderr=True, seed=0)
    assert_within_errors(frame[:1], pd.DataFrame([[0.5, 12**-0.5, 0]], columns=MOMENTS))
    assert "impossible or very unlikely" in frame["error"][1]
    assert "an earlier row" in frame["error"][2]
    assert frame[MOMENTS[:2]][1:].isna().all(axis=None)


def test_particles_learn_nothing_from_later_rows():
    """The state never changes, and the last reading gives it away."""
    lines = ["s(0) ~ bernoulli(0.3)."]
    for t, state in np.ndindex(4, 2):
        lines += [f"s({t}) ~ bernoulli({state}) := s({t - 1})={state}."] if t else []
        lines.append(f"o({t}) ~ bernoulli({state if t == 3 else 0.5}) := s({t})={state}.")
    cases = pd.DataFrame({"o": [1, 0, None, 1]})
    frame = cf.loads("\n".join(lines)).filter("s", cases, stderr=True, method="smc", seed=0)
    truth = pd.DataFrame({"s_1": [0.3, 0.3, 0.3, 1], "log_evidence": np.log([0.5, 0.25, 0.25, 0.075])})
    assert_within_errors(frame, truth)
    assert errors_of(frame, truth.columns).max(axis=None) < 0.02


def test_sets_ranges_interventions_and_likelihoods_reach_the_particles():
    cases = pd.DataFrame({"o": [1, {0, 1}, None, 0, None], "y": [">1", 0.2, "<-0.5", None, None]})
    net, given = chain(5), {"do": {"s(2)": 1}, "likelihoods": {"s": [0.5, 2.0]}}
    frame = net.filter(None, cases, stderr=True, method="smc", seed=0, **given)
    truth = net.filter(None, cases, method="exact", **given)
    assert_within_errors(frame, truth)
    assert errors_of(frame, truth.columns).max(axis=None) < 0.02


def test_a_range_on_a_gaussian_chain_is_weighed_by_its_probability():
    """x(0) is a half-normal of scale 2, and x(1) is a step on from it."""
    frame = level(2).filter(None, pd.DataFrame({"x": [">0", None]}), stderr=True, seed=0)
    mean, variance = stats.halfnorm.stats(scale=2)
    rows = [(mean, variance**0.5, -math.log(2)), (0.9 * mean, (0.81 * variance + 0.5) ** 0.5, -math.log(2))]
    assert_within_errors(frame, pd.DataFrame(rows, columns=MOMENTS))
    assert errors_of(frame, MOMENTS).max(axis=None) < 0.02


@pytest.mark.parametrize("method", ["lw", "cslw", "tilted", "buckets"])
def test_under_other_samplers_a_row_is_the_query_of_its_prefix(method):
    net, readings = chain(4), [1, 0, 0, 1]
    options = {"method": method, "samples": 20_000, "seed": 3}
    frame = net.filter("s", pd.DataFrame({"o": readings}), stderr=True, **options)
    for t, row in frame.iterrows():
        evidence = {f"o({step})": readings[step] for step in range(t + 1)}
        post, estimate = net.query(f"s({t})", evidence, **options), net.log_evidence(evidence, **options)
        assert (row["s_1"], row["s_1_stderr"]) == (post[f"s({t})"]["1"], post.stderr[f"s({t})"]["1"])
        assert (row["log_evidence"], row["log_evidence_stderr"]) == (estimate.value, estimate.stderr)


@pytest.mark.parametrize("budget", [{"samples": 300_001}, {"tolerance": 0.001}], ids=str)
def test_a_seed_gives_the_same_frame_on_any_threads(counts, budget):
    run, _ = counts
    alone = run(seed=5, threads=1, **budget)
    assert run(seed=5, threads=3, **budget).equals(alone)
    with ThreadPoolExecutor(2) as pool:
        assert run(seed=5, executor=pool, **budget).equals(alone)


def test_a_seed_gives_the_same_frame_in_other_processes(counts):
    run, _ = counts
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert run(seed=5, samples=300_001, executor=pool).equals(run(seed=5, samples=300_001, threads=1))


def test_the_frame_has_the_seed_that_repeats_it(counts):
    run, _ = counts
    frame = run(seed=8)
    assert frame.attrs["seed"] == 8
    assert run(seed=frame.attrs["seed"]).equals(frame)
    assert (run(seed=9)["x_mean"] != frame["x_mean"]).all()


def test_a_tolerance_holds_for_the_posteriors_of_every_row(counts):
    run, truth = counts
    loose, tight = run(tolerance=0.004, seed=0), run(tolerance=0.0005, seed=0)
    for frame, tolerance in (loose, 0.004), (tight, 0.0005):
        assert set(frame["stopped"]) == {"tolerance"}
        assert errors_of(frame, MOMENTS[:2]).max(axis=None) <= tolerance
        assert_within_errors(frame, truth)
    assert loose["samples"].max() < tight["samples"].min()


@MAY_BE_UNRELIABLE
def test_seconds_end_a_pass_that_answers_every_row(counts):
    run, _ = counts
    frame = run(seconds=0.2, samples=1e12, seed=0)
    assert set(frame["stopped"]) == {"seconds"}
    assert frame["samples"].nunique() == 1
    assert frame.notna().all(axis=None)


def test_samples_end_a_pass_before_a_tolerance_that_is_out_of_reach(counts):
    run, _ = counts
    frame = run(samples=50_000, tolerance=1e-7, seed=0)
    assert set(zip(frame["samples"], frame["stopped"], strict=True)) == {(50_000, "samples")}


@pytest.mark.filterwarnings("ignore::cslw_fast.UnreliableWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_constant_that_the_readings_move_away_from_is_right_or_unreliable(seed):
    net = cf.loads("\n".join(["d ~ gaussian(0, 1).", *(f"y({t}) ~ gaussian(d, 1)." for t in range(600))]))
    drawn = net.sample(1, seed=0).iloc[0]
    cases = pd.DataFrame({"y": [drawn[f"y({t})"] + (t >= 300) for t in range(600)]})
    cases = cases.mask(np.random.default_rng(0).random(cases.shape) < 0.2)
    frame, truth = (
        net.filter("d", cases, stderr=True, method="smc", samples=5000, seed=seed),
        net.filter("d", cases),
    )
    for label in truth:
        is_right = abs(frame[label] - truth[label]) <= 5 * frame[f"{label}_stderr"] + 0.002
        assert is_right[frame["reliable"]].all(), label
