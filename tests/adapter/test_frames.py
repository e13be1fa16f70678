"""`predict`, `predict_probability` and `simulate`."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from pgmpy.factors.discrete import TabularCPD
from pgmpy.inference import VariableElimination

import cslw_fast as cf
from cslw_fast.pgmpy import CSLWInference
from cslw_fast.tasks.together import solver
from tests.test_pgmpy import diamond, garden, grid, network

DATA = pd.DataFrame({"d": [True, False, False, True], "a": ["y", "n", "y", "y"]}, index=[9, 3, 3, 1])


def assert_shares(rows, exact):
    counts = rows[exact.variables].value_counts().to_dict()
    for states in itertools.product(*[exact.state_names[name] for name in exact.variables]):
        p = exact.get_value(**dict(zip(exact.variables, states, strict=True)))
        assert abs(counts.get(states, 0) / len(rows) - p) <= 5 * math.sqrt(p * (1 - p) / len(rows))


@pytest.fixture(params=["together", "alone"])
def either_path(request, monkeypatch):
    if request.param == "alone":
        monkeypatch.setattr(solver, "MAX_SHARED_CELLS", 1)


def test_probabilities_are_pgmpys(either_path):
    ours, theirs = CSLWInference(diamond()).predict_probability(DATA), diamond().predict_probability(DATA)
    assert list(ours) == ["b_z", "b_x", "b_y", "c_1", "c_0"]
    pd.testing.assert_frame_equal(ours, theirs[ours.columns])


def test_best_predicts_exactly_under_a_budget_that_auto_samples(either_path):
    exact, best = CSLWInference(diamond(), method="exact"), CSLWInference(diamond(), method="best")
    right, budget = exact.predict_probability(DATA), {"n_samples": 5000, "seed": 0}
    pd.testing.assert_frame_equal(best.predict_probability(DATA, **budget), right, rtol=1e-12, atol=0)
    assert best.predict(DATA, **budget).equals(exact.predict(DATA))
    assert not np.allclose(CSLWInference(diamond()).predict_probability(DATA, **budget), right, 1e-12, 0)


@pytest.mark.parametrize("columns", ["a", "ad", "acd", "abcd"])
def test_each_row_gets_its_most_probable_joint_state(columns, either_path):
    model = diamond()
    cells = itertools.product(*[[*model.states[name], None] for name in columns])
    data = pd.DataFrame(cells, columns=list(columns), dtype=object).rename(index=lambda row: -row)
    found, exact = CSLWInference(model).predict(data), VariableElimination(model)
    assert list(found) == [*columns, *(name for name in "abcd" if name not in columns)]
    assert found.index.equals(data.index)
    for seen, row in zip(data.to_dict("records"), found.to_dict("records"), strict=True):
        evidence = {name: state for name, state in seen.items() if state is not None}
        rest = [name for name in "abcd" if name not in evidence]
        assert row == evidence | (exact.map_query(rest, evidence, show_progress=False) if rest else {})


@pytest.mark.parametrize("seed", range(3))
def test_rows_with_scattered_gaps_get_the_same_states_together_as_alone(seed):
    model = grid(3, 4)
    model.get_cpds("0,0").values[:] = [0, 1]  # a state that elimination leaves out
    ours = CSLWInference(model, likelihoods={"2,3": [1, 5]})
    data = ours.simulate(300, seed=seed).astype(object).iloc[:, :-2]
    data = data.mask(np.random.default_rng(seed).random(data.shape) < 0.5)
    for row, found in zip(
        data.to_dict("records")[-60:], ours.predict(data).to_dict("records")[-60:], strict=True
    ):
        seen = {name: state for name, state in row.items() if isinstance(state, str)}
        assert found == seen | ours.map_query(evidence=seen)


def test_stochastic_predictions_follow_each_rows_joint_posterior():
    data = pd.DataFrame({"a": ["y", None] * 10_000, "d": False})
    found, exact = (
        CSLWInference(diamond(), seed=0).predict(data, stochastic=True),
        VariableElimination(diamond()),
    )
    assert_shares(found[::2], exact.query(["b", "c"], {"a": "y", "d": False}))
    assert_shares(found[1::2], exact.query(["a", "b", "c"], {"d": False}))


@pytest.mark.parametrize("stochastic", [False, True])
def test_a_bad_row_costs_only_itself(stochastic, either_path):
    data = pd.DataFrame({"rain": [0, 1, "drizzle", 1], "hose": [1, 1, 0, None]})
    ours = CSLWInference(garden(), seed=0)
    with pytest.warns(cf.CSLWWarning, match=r"2 of 4 rows \(1 and 2\).*impossible"):
        found = ours.predict(data, stochastic=stochastic)
    assert found["wet"].isna().tolist() == [False, True, True, False]
    assert repr(found[["rain", "hose"]].to_numpy().tolist()) == "[[0, 1], [1, 1], ['drizzle', 0], [1, 0]]"
    with pytest.warns(cf.CSLWWarning, match="2 of 4 rows"):
        assert ours.predict_probability(data)["wet_1"].isna().tolist() == [False, True, True, False]


@pytest.mark.parametrize("method", ["predict", "predict_probability"])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.assign(b="x", c=0), "nothing to predict"),
        (DATA.assign(B="x"), "did you mean 'b'"),
        (DATA[["a", "a"]], "two columns"),
        ([{"a": "y"}], "DataFrame"),
    ],
)
def test_faults_of_the_whole_table(method, data, message):
    with pytest.raises(cf.CSLWError, match=message):
        getattr(CSLWInference(diamond()), method)(data)


def test_any_labels_come_back_as_they_went_in():
    states = {1: [1, "1"], "1": [(0, 1), (1, 0)], ("t", 0): [True, False], 2.5: [None, "None"]}
    ours = CSLWInference(network({1: [], "1": [1], ("t", 0): ["1"], 2.5: [("t", 0), 1]}, states), seed=0)
    rows = ours.simulate(500)
    assert {name: set(map(repr, column)) for name, column in rows.items()} == {
        name: set(map(repr, own)) for name, own in states.items()
    }
    for label in states:
        data = rows.iloc[:1, [name != label for name in states]]
        (seen,) = data.to_dict("records")
        assert repr(ours.predict(data).to_dict("records")) == repr([seen | ours.map_query([label], seen)])


def test_simulated_rows_follow_the_posterior():
    model, soft = diamond(), TabularCPD("b", 3, [[0.2], [0.8], [0.4]], state_names={"b": ["z", "x", "y"]})
    rows = CSLWInference(model, method="exact").simulate(20_000, None, {"d": False}, [soft], seed=0)
    assert (rows.dtypes == "category").all()
    assert not np.any(rows["d"].astype(bool))
    assert_shares(rows, VariableElimination(diamond()).query(["a", "b", "c"], {"d": False}, [soft]))


def test_simulate_intervenes_for_one_call_and_hides_latents():
    model = diamond()
    model.latents = {"c"}
    ours = CSLWInference(model, seed=0)
    rows = ours.simulate(20_000, do={"b": "x"})
    assert (list(rows), set(rows["b"])) == (["a", "b", "d"], {"x"})
    assert_shares(rows, VariableElimination(model).query(["a"]))
    assert_shares(ours.simulate(20_000, include_latents=True), VariableElimination(model).query(["b", "c"]))
