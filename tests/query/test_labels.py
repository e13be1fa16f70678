"""Keys as users hold them: numbers, truth values, intervals, tuples and arrays."""

import json
import math
import pickle

import numpy as np
import pandas as pd
import pytest

import cslw_fast as cf
from cslw_fast.query.conditions import resolve

STATES = {
    "age": ["(0, 30]", "(30, 60]", "(60.0, 90.5]"],
    "flag": ["FALSE", "TRUE"],
    "bit": ["0", "1"],
    "dose": ["0.1", "0.20000000298023224", "0.3333333333333333", "0.50000001"],
    "id": ["7", "9007199254740992", "9007199254740995", "9007199254740996"],
    "code": ["250.1", "401", "007"],
    "note": ["a", "a, b", "c)", "{d}"],
    "(Rain, 0)": ["no", "yes"],
    "(rain, 0)": ["no", "yes"],
    "3": ["(1, 2)", "x"],
}
NET = cf.loads(
    "".join(
        f"'{name}' ~ discrete([{', '.join(f'{1 / len(states)}:{state!r}' for state in states)}]).\n"
        for name, states in STATES.items()
    )
)


def read(conditions):
    return "; ".join(map(str, resolve(NET._engine.names, conditions)))


KEYS = [
    ("AGE", pd.Interval(0.0, 30.0), "age", "(0, 30]"),
    ("age", "(60,90.5]", "age", "(60.0, 90.5]"),
    ("age", "'(30, 60]'", "age", "(30, 60]"),
    ("flag", 1, "flag", "TRUE"),
    ("flag", np.float32(0), "flag", "FALSE"),
    ("flag", "1.0", "flag", "TRUE"),
    ("bit", "true", "bit", "1"),
    ("bit", np.array(1), "bit", "1"),
    ("dose", np.float32(0.1), "dose", "0.1"),
    ("dose", float(np.float32(0.1)), "dose", "0.1"),
    ("dose", 0.2, "dose", "0.20000000298023224"),
    ("dose", np.float32(1 / 3), "dose", "0.3333333333333333"),
    ("id", 9007199254740995, "id", "9007199254740995"),
    ("id", 2.0**53, "id", "9007199254740992"),
    ("code", 7, "code", "007"),
    ("code", "401.0", "code", "401"),
    (("Rain", 0), "YES", "(Rain, 0)", "yes"),
    (("rain", np.int64(0)), "no", "(rain, 0)", "no"),
    (3, (1, 2), "3", "(1, 2)"),
    (3.0, "X", "3", "x"),
]


@pytest.mark.parametrize(("variable", "state", "name", "meaning"), KEYS)
def test_a_key_means_the_same_in_a_question_a_result_and_a_cell(variable, state, name, meaning):
    assert read({variable: state}) == f"{name}={meaning}"

    post = NET.query(variable, {variable: state}, samples=1000, seed=0)
    assert list(post) == [name]
    assert (post[variable][state], post[variable].get(state), post.stderr[variable][state]) == (1, 1, 0)
    assert variable in post
    assert state in post[variable]

    cases = pd.Series([state], dtype=object).to_frame().set_axis(pd.Series([variable], dtype=object), axis=1)
    assert NET.query_many(None, cases, samples=1000, seed=0)[f"{name}_{meaning}"][0] == 1


@pytest.mark.parametrize(
    ("conditions", "meaning"),
    [
        ({"age": np.array(["(0, 30]"])}, "age=(0, 30]"),
        ({"age": pd.IntervalIndex.from_breaks([0, 30, 60])}, "age={(0, 30], (30, 60]}"),
        ({"code": pd.Series([401, 7])}, "code={401, 007}"),
        ({"bit": {0, 1}, "flag": [False, True]}, "bit={0, 1}; flag={FALSE, TRUE}"),
        ({"bit": range(1, 2)}, "bit=1"),
        ({3: [(1, 2)]}, "3=(1, 2)"),
        ("age=(30, 60], bit=1", "age=(30, 60]; bit=1"),
        ("bit=1, age!=(0,30], flag=0", "bit=1; age={(30, 60], (60.0, 90.5]}; flag=FALSE"),
        ("age={(0, 30], (30, 60]}, bit=0", "age={(0, 30], (30, 60]}; bit=0"),
        ("note=a, b, (Rain, 0)=yes,(rain,0)=no", "note=a, b; (Rain, 0)=yes; (rain, 0)=no"),
        ("note={c), a, b, {d}}, bit=1", "note={a, b, c), {d}}; bit=1"),
    ],
)
def test_sets_and_joined_text(conditions, meaning):
    assert read(conditions) == meaning


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ({"id": 9007199254740993}, "has no state"),
        ({"id": "9007199254740993.0"}, "has no state"),
        ({"id": float(9007199254740995)}, "ambiguous"),
        ({"dose": 0.5}, "has no state"),
        ({"flag": 2}, "has no state"),
        ({"age": pd.Interval(0, 30, closed="left")}, "has no state"),
        ({("RAIN", 0): "no"}, "ambiguous"),
        ({"bit": [0.2, 0.8]}, "likelihoods"),
        ({"note": np.array([0, 1, 0, 0])}, "likelihoods"),
        ({"bit": {0: 0.2, 1: 0.8}}, "likelihoods"),
        ("bit=1, age=(30, 70], flag=1", r"age has no state '\(30, 70\]'"),
        ("age=(30, 60], flg=1", "unknown variable 'flg'"),
        ("age={(0, 30], (3, 6]}", r"age has no state '\(3, 6\]'"),
        ("bit={}", "is empty"),
    ],
)
def test_refusals(conditions, message):
    with pytest.raises(cf.CSLWError, match=message):
        read(conditions)


@pytest.mark.parametrize(
    ("conditions", "meaning", "message"),
    [
        ({"code": "250.10"}, "code=250.1", "'250.10'; taking '250.1'"),
        ("code=7, bit=1", "code=007; bit=1", "'7'; taking '007'"),
        ({"code": ["0401"]}, "code=401", "'0401'; taking '401'"),
        ({"bit": [0, 1]}, "bit={0, 1}", "likelihoods"),
        ({"flag": np.array([1.0, 0.0])}, "flag={FALSE, TRUE}", "likelihoods"),
    ],
)
def test_what_was_probably_meant_otherwise_warns_at_the_callers_line(conditions, meaning, message):
    with pytest.warns(cf.CSLWWarning, match=message) as caught:
        assert read(conditions) == meaning
    assert [warning.filename for warning in caught] == [__file__]


def test_a_tuple_of_names_is_still_several_variables():
    assert list(NET.query(("bit", 3), samples=1000, seed=0)) == ["bit", "3"]


def test_a_likelihood_cannot_name_a_state_twice():
    with pytest.raises(cf.CSLWError, match="two numbers for TRUE"):
        NET.query("flag", likelihoods={"flag": {"true": 1, 1: 2, 0: 1}})


def test_a_result_lacks_what_was_not_asked_and_is_plain_data():
    post = pickle.loads(pickle.dumps(NET.query(("Rain", 0), samples=1000, seed=0)))
    row = post["Rain", 0]
    assert ("rain", 0) not in post  # another variable, though it differs only by case
    assert (post.get("bit"), row.get("maybe", 5)) == (None, 5)
    with pytest.raises(KeyError):
        row[1]
    assert pickle.loads(pickle.dumps(row))["YES"] == json.loads(json.dumps(row))["yes"]
    assert type(post.to_dict()["posterior"]["(Rain, 0)"]) is dict


def chances(name, column):
    frame = NET.query_many(None, pd.DataFrame({name: column}), samples=1000, seed=0)
    return (frame[[f"{name}_{state}" for state in STATES[name]]] > 0).to_numpy().tolist()


def test_one_gap_in_a_binned_column_costs_nothing():
    assert chances("age", pd.cut([10, 45, math.nan], [0, 30, 60])) == [[1, 0, 0], [0, 1, 0], [1, 1, 1]]


def test_cells_that_print_alike_stay_apart():
    first, second = np.full((2, 2000), 7)
    second[1000] = 401
    assert chances("code", pd.Series([first, second])) == [[0, 0, 1], [0, 1, 1]]


def test_arrow_columns():
    arrow = pytest.importorskip("pyarrow")
    lists = arrow.array([["a"], ["a", "c)"], None])
    assert chances("note", pd.arrays.ArrowExtensionArray(lists)) == [[1, 0, 0, 0], [1, 0, 1, 0], [1] * 4]
    assert chances("dose", pd.array([0.1, None], "float32[pyarrow]")) == [[1, 0, 0, 0], [1] * 4]
    assert read({"note": lists[1], "bit": arrow.array([1]), "flag": arrow.scalar(1)}) == (
        "note={a, c)}; bit=1; flag=TRUE"
    )


def test_a_column_that_is_also_asked_about_warns_unless_it_is_empty():
    with pytest.warns(cf.CSLWWarning, match="observe 'bit', which the query also asks about"):
        NET.query_many("bit", pd.DataFrame({"BIT": [1, None], "flag": 1}), seed=0)
    NET.query_many("bit", pd.DataFrame({"bit": [None, ""], "flag": 1}), seed=0)
