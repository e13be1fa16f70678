"""Rows that share one elimination."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cslw_fast as cf
from cslw_fast.tasks.engine import Engine
from tests.networks import case, example, small_questions
from tests.oracles import enumeration
from tests.sampling.test_planner import POSITIVE, RARE_DISEASE


@pytest.fixture
def alone(monkeypatch):
    """The rows that were left to the planner."""
    calls, posterior = [], Engine.posterior
    monkeypatch.setattr(Engine, "posterior", lambda *arguments: calls.append(1) or posterior(*arguments))
    return calls


def leaves(count):
    return example("alarm").sample(count, seed=0)[list(case("alarm-leaves")["evidence"])].drop_duplicates()


@settings(max_examples=40)
@given(small_questions(), st.integers(0, 2**32))
@pytest.mark.filterwarnings("ignore:no answer")
def test_rows_against_enumeration(question, seed):
    (model, target, _), rng = question, np.random.default_rng(seed)
    others = [variable for variable in model.variables.values() if variable.name != target]
    rows = [{v.name: str(rng.choice(v.states)) for v in others if rng.random() < 0.4} for _ in range(12)]
    frame = cf.Network(model).query_many(target, pd.DataFrame(rows), stderr=True, samples=20_000, seed=0)
    for evidence, (_, answer) in zip(rows, frame.iterrows(), strict=True):
        if enumeration.evidence_probability(model, evidence) > 0:
            for state, exact in enumeration.posterior(model, target, evidence).items():
                label = f"{target}_{state}"
                assert abs(answer[label] - exact) <= 6 * answer[f"{label}_stderr"] + 1e-7


def test_unlikely_rows_are_drawn_together_and_their_errors_are_honest(alone):
    net, cases = example("alarm"), leaves(150)
    frame = net.query_many("HYPOVOLEMIA", cases, stderr=True, samples=10_000, seed=0)
    assert frame["reliable"].all()
    assert frame.attrs["certified"]
    assert not alone
    exact = net.query_many("HYPOVOLEMIA", cases, stderr=True, samples=10**5, seed=1, method="buckets")
    errors = np.hypot(frame["HYPOVOLEMIA_TRUE_stderr"], exact["HYPOVOLEMIA_TRUE_stderr"])
    assert (abs(frame["HYPOVOLEMIA_TRUE"] - exact["HYPOVOLEMIA_TRUE"]) < 5 * errors + 0.002).all()


@pytest.mark.parametrize("samples", [None, 10**15])
def test_rows_are_drawn_together_under_any_budget(samples, alone):
    net, cases, drawn = example("alarm"), leaves(150), samples or 100_000
    frame = net.query_many("TPR", cases, stderr=True, samples=samples, seed=0)
    exact = net.query_many("TPR", cases, method="best")["TPR_LOW"]
    assert not alone
    assert frame[["samples", "ess", "stopped"]].drop_duplicates().to_numpy().tolist() == [
        [drawn, drawn, "samples"]
    ]
    assert (frame["TPR_LOW"] != exact).all()
    assert (abs(frame["TPR_LOW"] - exact) < 5 * frame["TPR_LOW_stderr"]).all()
    assert (frame["TPR_LOW_stderr"] < 5 * np.sqrt(0.25 / drawn)).all()


def test_a_row_owes_nothing_to_its_neighbours_or_the_threads():
    def answers(cases, threads):
        return example("alarm").query_many(
            ["TPR", "SHUNT"], cases, stderr=True, samples=5000, seed=3, threads=threads
        )

    cases = leaves(100)
    assert answers(cases, 1).loc[cases.index[::-3]].equals(answers(cases[::-3], 2))


def test_a_rare_explanation_is_not_missed():
    frame = RARE_DISEASE.query_many("disease", pd.DataFrame([POSITIVE]), stderr=True, seed=0)
    assert abs(frame["disease_1"][0] - 0.6561 / 0.6571) < 5 * frame["disease_1_stderr"][0] < 0.002


@settings(max_examples=40)
@given(small_questions(), st.integers(0, 2**32))
@pytest.mark.filterwarnings("ignore::cslw_fast.CSLWWarning")
def test_exact_rows_equal_enumeration(question, seed):
    """The rows observe sets of states, and the target too."""
    (model, target, _), rng = question, np.random.default_rng(seed)
    variables = list(model.variables.values())
    rows = [
        {v.name: set(rng.choice(v.states, 2).tolist()) for v in variables if rng.random() < 0.4}
        for _ in range(6)
    ]
    given = {"likelihoods": {target: (1 + rng.random(model.variables[target].size)).tolist()}}
    frame = cf.Network(model).query_many(target, pd.DataFrame(rows), stderr=True, method="exact", **given)
    for evidence, (_, answer) in zip(rows, frame.iterrows(), strict=True):
        if enumeration.evidence_probability(model, evidence) == 0:
            assert "impossible" in answer["error"]
            continue
        for state, exact in enumeration.posterior(model, target, evidence, **given).items():
            assert answer[f"{target}_{state}"] == pytest.approx(exact, rel=1e-9, abs=0)
            assert answer[f"{target}_{state}_stderr"] == 0


@pytest.mark.parametrize("together", [True, False])
def test_exact_rows_equal_exact_queries_across_several_passes(together, alone, monkeypatch):
    monkeypatch.setattr("cslw_fast.tasks.together.solver.MAX_SHARED_CELLS", 10**6 * together)
    net, cases = example("alarm"), leaves(1500)
    frame = net.query_many("TPR", cases, method="exact")
    assert len(cases) > 256
    assert len(alone) == (0 if together else len(cases))
    for label in cases.index[::37]:
        post = net.query("TPR", cases.loc[label], method="exact")
        assert list(frame.loc[label]) == pytest.approx(list(post["TPR"].values()), rel=1e-10)


def test_the_errors_of_sampled_rows_cover_the_truth():
    net, cases, runs = example("alarm"), leaves(1), 400
    exact = net.query_many("TPR", cases, method="exact")["TPR_LOW"].item()
    rows = pd.concat([net.query_many("TPR", cases, stderr=True, samples=10_000, seed=s) for s in range(runs)])
    squares = (((rows["TPR_LOW"] - exact) / rows["TPR_LOW_stderr"]) ** 2).mean()
    assert squares == pytest.approx(1, abs=5 * (2 / runs) ** 0.5)
