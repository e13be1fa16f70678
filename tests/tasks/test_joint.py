"""Joint tables and most probable states."""

import numpy as np
import pytest

import cslw_fast as cf
from cslw_fast.tasks import mode
from tests.networks import case, example

EVIDENCE = {"BP": "LOW", "HR": "HIGH"}
SIX = ["CO", "TPR", "SAO2", "LVEDVOLUME", "SHUNT", "INTUBATION"]


@pytest.mark.parametrize("names", [SIX[:2], SIX, ["HR", "CO"], ["HR"]])
def test_a_sampled_table_agrees_with_the_exact_one(names):
    net = example("alarm")
    sampled, exact = net.joint(names, EVIDENCE, seed=0), net.joint(names, EVIDENCE, method="exact")
    assert list(sampled.columns) == [*names, "probability", "stderr"]
    assert sampled[names].equals(exact[names])
    assert sampled.attrs["certified"]
    assert (abs(sampled["probability"] - exact["probability"]) <= 5 * sampled["stderr"]).all()
    assert sampled["stderr"].max() < 0.01


def test_a_rows_states_go_with_its_probability():
    frame = example("alarm").joint(["TPR", "CO"], EVIDENCE, method="exact")
    for row in frame.itertuples():
        event = example("alarm").probability({"TPR": row.TPR, "CO": row.CO}, EVIDENCE, method="exact")
        assert row.probability == pytest.approx(event.value)


def test_the_errors_of_a_large_table_are_not_inflated():
    exact, runs = example("alarm").joint(SIX, EVIDENCE, method="exact")["probability"], 100
    top = exact.idxmax()
    rows = [example("alarm").joint(SIX, EVIDENCE, samples=10_000, seed=s).loc[top] for s in range(runs)]
    squares = np.mean([((row["probability"] - exact[top]) / row["stderr"]) ** 2 for row in rows])
    assert squares == pytest.approx(1, abs=5 * (2 / runs) ** 0.5)


def test_the_most_probable_state_is_a_mapping():
    net = cf.loads("""
        a ~ discrete([0.4:x, 0.6:y]). t ~ gaussian(0, 1). c ~ bernoulli(0.5).
        b ~ bernoulli(1) := a=x. b ~ bernoulli(0.5) := a=y.
    """)
    best = net.most_probable(None, {"c": 0})
    assert dict(best) == best.to_dict()["states"] == {"a": "x", "c": "0", "b": "1"}
    assert (best["A"], best.exact, best.certified, best.samples) == ("x", True, True, 0)
    assert dict(net.most_probable("a")) == {"a": "y"}
    assert str(best).splitlines()[0].split() == ["a", "x"]
    assert best.to_frame()["state"]["b"] == "1"
    for ask in net.joint, net.most_probable:
        with pytest.raises(cf.CSLWError, match="t is continuous"):
            ask(["a", "t"])


def test_a_local_search_says_that_it_is_one(monkeypatch):
    net, evidence = example("alarm"), case("alarm-leaves")["evidence"]
    exact = net.most_probable(None, evidence)
    monkeypatch.setattr(mode, "MAX_TABLE_CELLS", 9)
    found = net.most_probable(None, evidence, seed=0)
    assert (exact.exact, found.exact, found.certified) == (True, False, False)
    best = net.log_evidence(found, method="exact").value
    assert best <= net.log_evidence(exact, method="exact").value + 1e-9
    for name in set(net.variables) - set(evidence):
        frame = net.joint(
            [name], {other: state for other, state in found.items() if other != name}, method="exact"
        )
        assert frame[name][frame["probability"].idxmax()] == found[name]


def test_a_variable_named_like_a_column_is_refused():
    with pytest.raises(cf.CSLWError, match="'probability'"):
        cf.loads("probability ~ bernoulli(0.5).").joint(["probability"])
