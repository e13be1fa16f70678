"""Rows with real cells, which share their linear Gaussian blocks."""

import itertools
import math
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from scipy import special

import cslw_fast as cf
from cslw_fast.query.question import Given
from cslw_fast.sampling.options import Options
from cslw_fast.tasks.rows import Cases
from cslw_fast.tasks.table import answer_cases
from tests.oracles import gaussian

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore:the cases observe", "ignore:no answer"
)

PLANT = cf.loads("""
    mode ~ discrete([0.6:idle, 0.3:run, 0.1:burst]).
    lamp ~ bernoulli(0) := mode=idle. lamp ~ bernoulli(0.9) := mode=run. lamp ~ bernoulli(0.5) := mode=burst.
    load ~ gaussian(0, 1) := mode=idle. load ~ gaussian(3, 2) := mode=run.
    load ~ gaussian(9, 9) := mode=burst.
    heat ~ gaussian(2 * load + 1, 1).
    gauge ~ gaussian(heat, 0.5) := lamp=0. gauge ~ gaussian(heat - load, 2) := lamp=1.
    margin ~ val(30 - heat - load).
    clicks ~ poisson(exp(load / 9)).
    room ~ gaussian(20, 4).
    cost ~ val(1) := lamp=0. cost ~ val(7) := lamp=1.
""")
LINEAR = ["mode", "lamp", "load", "heat", "gauge", "margin", "room", "cost"]
READINGS = pd.DataFrame(
    itertools.product([None, "run", "idle"], [None, 1], [None, 0.5], [None, 4.0], [None, 19.0]),
    columns=["mode", "lamp", "load", "gauge", "room"],
)


@pytest.fixture
def alone(monkeypatch):
    """The rows that got a question of their own."""
    rows, answer = [], Cases._answer_each
    monkeypatch.setattr(Cases, "_answer_each", lambda self, cases: rows.extend(cases) or answer(self, cases))
    return rows


def assert_rows_are_queries(net, asked, cases, **options):
    options |= {"method": "best", "seed": 0, "samples": 5000}
    frame, scores = net.query_many(asked, cases, **options), net.log_evidence_many(cases, **options)
    for place, row in enumerate(cases.to_dict("records")):
        evidence = {name: cell for name, cell in row.items() if not pd.isna(cell)}
        try:
            post = net.query(asked, evidence, **options)
        except cf.CSLWError as error:
            is_impossible = isinstance(error, cf.ImpossibleEvidenceError)
            assert frame["error"].iloc[place] == str(error)  # noqa: PT017
            if scores["log_evidence"].iloc[place] == -math.inf:
                assert is_impossible
            else:
                assert not is_impossible or "precision of floats" in scores["error"].iloc[place]
                assert math.isnan(scores["log_evidence"].iloc[place])
            continue
        numbers = [number for name in post for number in post[name].values()]
        assert list(frame.iloc[place, : len(numbers)]) == pytest.approx(numbers, rel=1e-9, abs=1e-11)
        log = net.log_evidence(evidence, **options).value
        assert scores["log_evidence"].iloc[place] == pytest.approx(log, rel=1e-11, abs=1e-11)


def test_rows_with_gaps_against_exact_fractions(alone):
    """Two coins pick between four networks. Some rows share their gaps, and most do not."""
    rng, sides = np.random.default_rng(0), list(itertools.product([0, 1], repeat=2))
    for _ in range(5):
        heads, tails = (gaussian.random_laws(rng, 6, vals=[3]) for _ in range(2))
        rules = ["c0 ~ bernoulli(0.3). c1 ~ bernoulli(0.3)."]
        for (side, laws), number in itertools.product(enumerate([heads, tails]), range(6)):
            rules.append(f"x{number} ~ {laws[f'x{number}']} := c{number % 2}={side}.")
        nets = [{x: (heads, tails)[side[n % 2]][x] for n, x in enumerate(heads)} for side in sides]
        cases = pd.DataFrame([gaussian.draw(rng, heads) | {"c1": 1} for _ in range(12)]).drop(columns="x3")
        cases = cases.mask(rng.random(cases.shape) < 0.4 * (cases.index > 3)[:, None])

        net = cf.loads("\n".join(rules))
        frame = net.query_many(["c0", *heads], cases, method="exact")
        scores = net.log_evidence_many(cases)["log_evidence"]
        for label, row in cases.iterrows():
            logs, moments = zip(
                *(gaussian.posterior(n, row.dropna().filter(like="x")) for n in nets), strict=True
            )
            priors = [
                0.3 ** sum(side) * 0.7 ** (2 - sum(side)) * (row["c1"] != 1 or side[1]) for side in sides
            ]
            total = special.logsumexp(logs, b=priors)
            assert scores[label] == pytest.approx(total, abs=1e-10)
            shares = np.exp(np.subtract(logs, total, where=np.array(priors) > 0, out=np.zeros(4))) * priors
            assert frame["c0_1"][label] == pytest.approx(shares[2:].sum(), abs=1e-10)
            for name in heads:
                means, deviations = np.array([own[name] for own in moments]).T
                right = shares @ means, (shares @ (deviations**2 + (means - shares @ means) ** 2)) ** 0.5
                assert list(frame.loc[label].filter(like=name)) == pytest.approx(right, abs=1e-10)
    assert not alone


@pytest.mark.parametrize(
    "given",
    [{}, {"do": {"heat": 2.0}}, {"do": {"cost": 3.0}, "likelihoods": {"mode": [1, 5, 0.1]}}],
    ids=["nothing", "do", "likelihoods"],
)
def test_rows_are_their_queries(given, alone):
    assert_rows_are_queries(PLANT, LINEAR, READINGS, **given)
    assert not alone


def test_only_the_rows_that_need_it_are_answered_alone(alone):
    shared = [{"gauge": 4.0}, {"gauge": "2.5", "mode": "run"}, {"gauge": 1.0, "mode": "idle", "lamp": 1}, {}]
    others = [
        {"gauge": ">3"},
        {"mode": {"idle", "burst"}},
        {"clicks": 2},
        {"margin": 1.0},
        {"cost": 7},
        {"gauge": "high"},
        {"mode": "rnu"},
    ]
    assert_rows_are_queries(PLANT, ["mode", "heat"], pd.DataFrame([*shared, *others], dtype=object))
    assert len(alone) == 2 * len(others)


def test_a_column_of_a_variable_that_is_set_must_agree(alone):
    cases = pd.DataFrame({"lamp": [None, 1, 0], "heat": [None, 2.0, None], "gauge": 1.0})
    assert_rows_are_queries(PLANT, LINEAR, cases, do={"heat": 2.0, "lamp": 1})
    assert len(alone) == 2 * 2


def test_evidence_for_all_rows_may_be_asked_about(alone):
    """The command's -e gives such evidence."""
    engine, evidence = PLANT._engine, {"heat": 2.0, "lamp": 1}
    cases, options = pd.DataFrame({"gauge": [1.0, None]}), Options.checked(method="exact")
    frame = answer_cases(engine, engine.find_all(LINEAR), cases, Given(evidence), options, stderr=False)
    pd.testing.assert_frame_equal(frame, PLANT.query_many(LINEAR, cases.assign(**evidence), method="exact"))
    assert not alone


def test_best_samples_only_the_rows_that_have_no_exact_answer():
    cases = pd.DataFrame({"gauge": [4.0, 4.0], "clicks": [None, 2]})
    best, auto = (PLANT.query_many("heat", cases, stderr=True, seed=0, method=m) for m in ("best", "auto"))
    assert list(best["stopped"]) == ["exact", "samples"]
    assert best[1:].equals(auto[1:])


def test_contradictory_values_of_a_function_are_impossible():
    net = cf.loads("a ~ gaussian(0, 1). twice ~ val(2 * a). y ~ gaussian(twice, 1).")
    cases = pd.DataFrame({"a": [1.0, 1.0, 1.0, None], "twice": [None, 2.0, 3.0, 2.0]})
    frame = net.query_many("y", cases, method="exact")
    assert list(frame["y_mean"]) == pytest.approx([2, 2, math.nan, math.nan], nan_ok=True)
    assert "impossible evidence" in frame["error"][2]
    assert "no density" in frame["error"][3]


def test_a_threshold_keeps_its_variable_out_of_the_blocks(alone):
    net = cf.loads("""
        t ~ gaussian(0, 1). x ~ gaussian(1, 1) := t>0. x ~ gaussian(-1, 2) := t=<0. y ~ gaussian(x, 1).
    """)
    assert_rows_are_queries(net, "x", pd.DataFrame({"t": [None, None, 0.5], "y": [1.0, -3.0, 1.0]}))
    assert len(alone) == 2


@pytest.mark.parametrize("value", [40.0, 1e3, 1e6, 1e100, 1e200, math.inf])
def test_far_values(value):
    """In the third row, the lamp leaves only regimes that explain the value far worse than another."""
    cases = pd.DataFrame({"load": value, "mode": [None, "idle", None], "gauge": [None, 1.0, None]})
    assert_rows_are_queries(PLANT, ["mode", "heat"], cases)
    assert_rows_are_queries(PLANT, "lamp", cases[:2].rename(columns={"load": "room"}))
    net = cf.loads("""
        0.5::wide. x ~ gaussian(0, 1) := wide=0. x ~ gaussian(0, 100) := wide=1. y ~ gaussian(x, 1).
        sign ~ bernoulli(0.5) := wide=0. sign ~ bernoulli(1) := wide=1.
    """)
    assert_rows_are_queries(net, ["wide", "y"], pd.DataFrame({"x": value, "sign": [None, 1, 0]}))


def test_a_block_with_too_many_regimes_comes_apart_at_its_values(alone):
    rules = ["x0 ~ gaussian(0, 1)."]
    for t in range(1, 9):
        rules.append(f"0.3::s{t}. x{t} ~ gaussian(x{t - 1}, 1) := s{t}=0. x{t} ~ gaussian(1, 9) := s{t}=1.")
    net, rng = cf.loads("\n".join(rules)), np.random.default_rng(0)
    cases = pd.DataFrame(rng.normal(size=(4, 9)), columns=[f"x{t}" for t in range(9)])
    cases.loc[2, "x8"] = cases.loc[3, "x4"] = None
    assert_rows_are_queries(net, ["s4", "x8"], cases)
    assert len(alone) == 2  # the last row, twice

    states = pd.DataFrame(rng.integers(2, size=(4, 8)), columns=[f"s{t}" for t in range(1, 9)], dtype=object)
    states.loc[0, "s2"] = None
    assert_rows_are_queries(net, ["s4", "x4"], cases.join(states))
    assert len(alone) == 4  # and the first


def test_a_row_that_rounding_would_spoil_is_not_called_exact():
    readings = " ".join(f"y{i} ~ gaussian(0.3 * a + 0.7 * b, {1 + i})." for i in range(5))
    net = cf.loads(f"a ~ gaussian(0, 1e40). b ~ gaussian(0, 1e40). {readings}")
    cases = pd.DataFrame({"b": [0.0, None], **{f"y{i}": 3.0 for i in range(5)}})
    frame = net.query_many("a", cases, method="exact")
    assert frame["a_mean"][0] == pytest.approx(10)
    assert "cannot integrate" in frame["error"][1]


@pytest.mark.parametrize("dtype", ["float32", "Float64", "Int8", "uint64", "category", object, "string"])
def test_reals_are_read_from_any_kind_of_column(dtype, alone):
    column = pd.Series([3, 1, 3] if dtype == "uint64" else [3, 1, None], dtype=dtype)
    frame = PLANT.query_many("room", pd.DataFrame({"room": column}), method="exact")
    assert list(frame["room_mean"]) == [3, 1, 3 if dtype == "uint64" else 20]
    assert not alone


def test_sampled_rows_have_the_facts_of_a_query_and_errors_only_where_a_regime_matters(alone):
    cases = pd.DataFrame({"gauge": [4.0, 4.0], "mode": [None, "run"], "lamp": [None, 1]})
    frame = PLANT.query_many(["heat", "gauge", "room"], cases, stderr=True, seed=0)
    assert not alone
    assert frame.attrs["certified"]
    assert frame.iloc[:, -4:].to_numpy().tolist() == [[100_000, 100_000, True, "samples"]] * 2
    assert (frame.filter(like="stderr") > 0).to_numpy().tolist() == [[True] * 2 + [False] * 4, [False] * 6]
    assert frame[["gauge_mean", "gauge_std"]].to_numpy().tolist() == [[4, 0]] * 2


def test_the_errors_of_sampled_moments_cover_the_truth():
    cases, runs = pd.DataFrame({"gauge": [4.0]}), 200
    exact = PLANT.query_many("heat", cases, method="exact")
    rows = pd.concat([PLANT.query_many("heat", cases, stderr=True, seed=seed) for seed in range(runs)])
    for label in exact:
        squares = (((rows[label] - exact[label].item()) / rows[f"{label}_stderr"]) ** 2).mean()
        assert squares == pytest.approx(1, abs=5 * (2 / runs) ** 0.5)


def test_a_regime_too_rare_to_be_drawn_counts_in_the_errors():
    net = cf.loads("1e-9::a. x ~ gaussian(0, 1) := a=0. x ~ gaussian(1e6, 1) := a=1. y ~ gaussian(x, 1e14).")
    cases = pd.DataFrame({"y": [0.0]})
    frame, exact = net.query_many("x", cases, stderr=True, seed=0), net.query_many("x", cases, method="exact")
    for label in exact:
        assert 0 < abs(frame[label] - exact[label]).item() < 5 * frame[f"{label}_stderr"].item()


def test_a_row_owes_nothing_to_its_neighbours_or_to_where_it_runs():
    rng = np.random.default_rng(0)
    cases = PLANT.sample(2500, seed=0)[["lamp", "load", "heat", "gauge", "room"]]
    cases = cases.mask(rng.random(cases.shape) < 0.3)

    def answers(rows, **how):
        return PLANT.query_many(LINEAR, rows, stderr=True, seed=3, **how)

    whole = answers(cases, threads=2)
    for rows in cases[::-3], cases[5:6], cases[7:20]:
        assert answers(rows, threads=1).equals(whole.loc[rows.index])
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert answers(cases, executor=pool).equals(whole)


SWITCHED = "0.5::d. x ~ gaussian(0, 1). y ~ gaussian(x, 1) := d=0. y ~ gaussian(x + 4, 1) := d=1."


@pytest.mark.parametrize("wild", [1e4, 1e7, 999999999.0, -3.4e38])
@pytest.mark.parametrize("method", ["exact", "auto"])
def test_a_wild_cell_does_not_erase_the_rest_of_its_row(wild, method):
    """With x observed, z says nothing of d."""
    net, rows = (
        cf.loads(f"{SWITCHED} z ~ gaussian(x, 1)."),
        pd.DataFrame({"x": [0.0], "y": [4.0], "z": [wild]}),
    )
    row = net.query_many("d", rows, method=method, stderr=True, seed=0).iloc[0]
    assert row["d_1"] == pytest.approx(special.expit(8), abs=5 * row["d_1_stderr"] + 1e-9)


def test_readings_whose_contradiction_would_round_the_regimes_together_are_refused():
    net = cf.loads(f"""{SWITCHED} up ~ gaussian(x, 1). down ~ gaussian(x, 1).
        0.5::e. w ~ gaussian(x, 1) := e=0. w ~ gaussian(x + 2, 1) := e=1.""")
    mild, far, wild = ({"up": size, "down": -size} for size in (1e3, 1e5, 1e9))
    # Given those, x has the variance 1/3, and so y has 4/3.
    assert net.query("d", mild | {"y": 4.0}, method="exact")["d"]["1"] == pytest.approx(special.expit(6))
    with pytest.raises(cf.TooWideError):
        net.query("d", wild | {"y": 4.0}, method="exact")
    assert net.query("w", far, method="exact")["w"]["mean"] == pytest.approx(1, abs=1e-5)  # e is unaffected


@pytest.mark.parametrize("variance", [1e10, 1e20, 1e26, 1e30])
def test_a_mean_that_rounding_has_spoilt_is_not_given(variance):
    """y reads only b's own noise, so a keeps its prior."""
    net = cf.loads(
        f"a ~ gaussian(0, {variance}). b ~ gaussian(-a, 2.5). y ~ gaussian(0.5 * a + 0.5 * b, 0.01)."
    )
    row = net.query_many("a", pd.DataFrame({"y": [4.0]}), method="exact").iloc[0]
    is_refused = variance > 1e10 and math.isnan(row["a_mean"])
    assert is_refused or abs(row["a_mean"]) < 1e-5 * math.sqrt(variance)


def test_the_samples_of_such_a_block_are_not_trusted_either():
    net = cf.loads("a ~ gaussian(0, 1e30). b ~ gaussian(-a, 2.5). y ~ gaussian(0.5 * a + 0.5 * b, 0.01).")
    with pytest.warns(cf.UnreliableWarning, match="rounding may have spoilt it"):
        assert not net.query("a", {"y": 4.0}, seed=0).reliable


def test_a_deviation_that_one_other_rounding_would_confirm_is_not_given():
    """x5 is empty, so x1 has its own noise alone. A table's order may make it a difference of huge ones."""
    net = cf.loads("""
        x0 ~ gaussian(7, 1e100). x1 ~ gaussian(7 - x0, 1). x3 ~ val(-3.5 - x1). x4 ~ gaussian(1, 1e30).
        x5 ~ gaussian(0.7294374218788469 * x4 - 1.0198534106671133 * x1, 2.5).""")
    frame = net.query_many(["x1", "x3"], pd.DataFrame({"x0": [-4.5], "x5": [None]}), method="exact")
    assert frame["x1_std"][0] == pytest.approx(1)


def test_a_row_that_is_only_too_far_out_is_not_scored_as_impossible():
    net = cf.loads("""0.5::a. d ~ bernoulli(0.9) := a=0. d ~ bernoulli(0) := a=1.
        x ~ gaussian(0, 1) := d=0. x ~ gaussian(0, 1e6) := d=1.""")
    rows = pd.DataFrame({"a": [1, 1, 1], "d": [None, None, 1], "x": [1000.0, 1200.0, 0.0]})
    scores = net.log_evidence_many(rows, method="exact")
    assert scores["log_evidence"][0] == pytest.approx(math.log(0.5 / math.sqrt(math.tau)) - 1000**2 / 2)
    assert "precision of floats" in scores["error"][1]
    assert math.isnan(scores["log_evidence"][1])
    assert scores["log_evidence"][2] == -math.inf
