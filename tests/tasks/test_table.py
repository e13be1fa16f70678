import os
import signal
import threading

import numpy as np
import pandas as pd
import pytest

import cslw_fast as cf
from cslw_fast.formats import parse_model, read_example
from cslw_fast.query.question import Given
from cslw_fast.sampling.options import Options
from cslw_fast.tasks.engine import Engine
from cslw_fast.tasks.table import answer_cases
from tests.oracles import enumeration

ASKS_WHAT_IT_OBSERVES = pytest.mark.filterwarnings("ignore:the cases observe")

ASIA = read_example("asia")
NET = cf.Network(ASIA)
CASES = pd.DataFrame(
    {"xray": ["yes", "no", None, "yes", None], "smoke": ["no", None, "yes", "no", None]},
    index=pd.Index(["p", "q", "q", "r", "s"], name="patient"),
)
MIXED = """
pain ~ discrete([0.2:'None', 0.3:'NA', 0.5:'Severe']).
grade ~ discrete([0.5:1, 0.25:2, 0.25:3]).
t ~ gaussian(0, 1).
"""


def evidence_of(cases):
    return [row.dropna().to_dict() for _, row in cases.iterrows()]


def test_rows_agree_with_enumeration():
    given = {"do": {"bronc": "yes"}, "likelihoods": {"dysp": [0.9, 0.2]}}
    frame = NET.query_many(["lung", "tub"], CASES, stderr=True, seed=0, **given)
    for (_, row), evidence in zip(frame.iterrows(), evidence_of(CASES), strict=True):
        for name in ["lung", "tub"]:
            exact = enumeration.posterior(ASIA, name, evidence, **given)["yes"]
            assert abs(row[f"{name}_yes"] - exact) <= 5 * row[f"{name}_yes_stderr"]


@pytest.mark.parametrize("threads", [1, 3])
def test_a_row_is_the_query_with_the_same_seed(threads):
    frame = NET.query_many("lung", CASES, stderr=True, samples=50_000, seed=7, threads=threads, method="cslw")
    for (_, row), evidence in zip(frame.iterrows(), evidence_of(CASES), strict=True):
        post = NET.query("lung", evidence, samples=50_000, seed=frame.attrs["seed"], method="cslw")
        numbers = [*post["lung"].values(), *post.stderr["lung"].values()]
        assert list(row) == [*numbers, post.samples, post.ess, post.reliable, post.stopped]


@ASKS_WHAT_IT_OBSERVES
def test_columns_and_index():
    frame = NET.query_many(["lung", "xray"], CASES, seed=0)
    assert list(frame.columns) == ["lung_yes", "lung_no", "xray_yes", "xray_no"]
    pd.testing.assert_index_equal(frame.index, CASES.index)
    assert list(frame["xray_yes"].iloc[:2]) == [1, 0]

    empty = NET.query_many("lung", CASES.iloc[:0], stderr=True)
    assert empty.shape == (0, 8)
    assert list(empty.columns[2:]) == [
        "lung_yes_stderr",
        "lung_no_stderr",
        "samples",
        "ess",
        "reliable",
        "stopped",
    ]
    assert NET.query_many("lung", CASES[[]], seed=0).shape == (5, 2)


def test_equal_rows_are_computed_once(monkeypatch):
    calls, posterior = [], Engine.posterior
    monkeypatch.setattr(Engine, "posterior", lambda *args: calls.append(args) or posterior(*args))
    cases = pd.DataFrame({"xray": ["yes", " YES", None, np.nan, pd.NA, "", "  ", {"yes"}]})
    frame = NET.query_many("lung", cases, seed=0, method="cslw")
    assert len(calls) == 2
    assert list(frame["lung_yes"] == frame["lung_yes"][0]) == [True] * 2 + [False] * 5 + [True]


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@ASKS_WHAT_IT_OBSERVES
def test_states_named_like_missing_values_are_states(dtype):
    cases = pd.DataFrame({"pain": pd.Series(["None", "NA", None], dtype=dtype)})
    frame = cf.loads(MIXED).query_many("pain", cases, seed=0)
    assert frame.iloc[:2].to_numpy().tolist() == [[1, 0, 0], [0, 1, 0]]
    assert 0 < frame["pain_None"][2] < 1


@pytest.mark.parametrize("dtype", [object, "float64", "float32", "Int64"])
@ASKS_WHAT_IT_OBSERVES
def test_numbers_find_their_states(dtype):
    cases = pd.DataFrame({"grade": pd.Series([1.0, 3.0, None], dtype=dtype)})
    frame = cf.loads(MIXED).query_many("grade", cases, seed=0)
    assert frame.iloc[:2].to_numpy().tolist() == [[1, 0, 0], [0, 0, 1]]
    assert 0 < frame["grade_1"][2] < 1


@ASKS_WHAT_IT_OBSERVES
def test_cells_take_sets_values_and_bounds():
    net = cf.loads(MIXED)
    rows = [{"grade": ["1", "2"], "t": 0.5}, {"grade": "{2, 3}", "t": ">=0,<1"}]
    frame = net.query_many(["grade", "t"], pd.DataFrame(rows), seed=0)
    assert list(frame.columns[-2:]) == ["t_mean", "t_std"]
    for (_, row), evidence in zip(frame.iterrows(), rows, strict=True):
        post = net.query(["grade", "t"], evidence, seed=0)
        assert list(row) == [*post["grade"].values(), *post["t"].values()]


@ASKS_WHAT_IT_OBSERVES
def test_shared_evidence_holds_in_every_row():
    engine, cases = Engine(parse_model(MIXED)), pd.DataFrame({"grade": ["{1, 2}", "{1, 3}"]})
    given, options = Given("grade!=1"), Options.checked(seed=0)
    frame = answer_cases(engine, engine.find_all("grade"), cases, given, options, stderr=False)
    assert frame.to_numpy().tolist() == [[0, 1, 0], [0, 0, 1]]


def test_bad_rows_are_reported_and_the_others_kept():
    cases = pd.DataFrame(
        {"lung": ["yes", "yse", "yes", "no"], "either": ["yes", None, "no", None]}, index=[10, 20, 30, 40]
    )
    with pytest.warns(cf.CSLWWarning, match=r"2 of 4 rows \(20 and 30\)") as caught:
        frame = NET.query_many("smoke", cases, stderr=True, seed=0)
    assert [warning.filename for warning in caught] == [__file__]
    assert "lung has no state 'yse'" in frame["error"][20]
    assert "impossible" in frame["error"][30]
    assert list(frame["smoke_yes"].notna()) == list(frame["error"].isna()) == list(frame["reliable"])
    good = NET.query_many("smoke", cases.loc[[10, 40]], seed=0)
    assert frame.loc[[10, 40], good.columns].equals(good)


def test_unreliable_rows_share_one_warning():
    with pytest.warns(cf.UnreliableWarning, match="5 of 5 rows") as caught:
        frame = NET.query_many(
            "smoke", CASES[["xray"]], stderr=True, samples=10, seed=0
        )  # each has 10% of the weight
    assert len(caught) == 1
    assert not frame["reliable"].any()


def test_a_tolerance_applies_to_each_row():
    frame = NET.query_many("lung", CASES, stderr=True, tolerance=0.001, seed=0)
    assert set(frame["stopped"]) == {"tolerance"}
    assert frame["lung_yes_stderr"].max() < 0.001


def test_other_columns_pass_through():
    cases = CASES.assign(note=list("abcde"), age=pd.array([1, 2, None, 4, 5], "Int8"))
    with pytest.warns(cf.CSLWWarning, match="'note' and 'age'") as caught:
        frame = NET.query_many("lung", cases, seed=0)
    assert [warning.filename for warning in caught] == [__file__]
    pd.testing.assert_frame_equal(frame.iloc[:, :2], cases[["note", "age"]])


@pytest.mark.parametrize(
    ("cases", "options", "message"),
    [
        ([{"xray": "yes"}], {}, "DataFrame"),
        (CASES.assign(XRAY="no"), {}, "both name xray"),
        (CASES.assign(lung_yes=0.5), {}, "'lung_yes'"),
        (CASES.assign(error=""), {}, "'error'"),
        (CASES, {"do": {"bronk": "yes"}}, "unknown variable 'bronk'"),
    ],
)
def test_faults_of_the_whole_table_are_errors(cases, options, message):
    with pytest.raises(cf.CSLWError, match=message):
        NET.query_many("lung", cases, **options)


def test_colliding_result_columns_are_refused():
    net = cf.loads("a ~ discrete([0.5:b_c, 0.5:d]). a_b ~ discrete([0.5:c, 0.5:e]).")
    with pytest.raises(cf.CSLWError, match="'a_b_c'"):
        net.query_many(None, pd.DataFrame(index=[0]))


@pytest.mark.skipif(os.name != "posix", reason="sends itself a signal")
@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("options", [{"seconds": 1e6}, {"method": "cslw"}], ids=["auto", "cslw"])
def test_an_interrupt_ends_rows_that_would_run_for_ever(threads, options, monkeypatch, ctrl_c):
    """With no budget but its samples, `auto` would answer these rows together and at once."""
    once, posterior = threading.Lock(), Engine.posterior

    def interrupting(*args):
        if once.acquire(blocking=False):
            threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGINT]).start()
        return posterior(*args)

    NET.query("lung", {"xray": "yes"})  # compiles
    monkeypatch.setattr(Engine, "posterior", interrupting)
    with pytest.raises(KeyboardInterrupt):
        NET.query_many("lung", CASES, samples=10**15, threads=threads, **options)
    for thread in threading.enumerate():
        if thread.name.startswith("cslw"):
            thread.join()
