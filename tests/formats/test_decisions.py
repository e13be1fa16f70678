"""Influence diagrams: decisions that the user sets, and utilities."""

import math

import numpy as np
import pandas as pd
import pytest

import cslw_fast as cf
from cslw_fast.formats import parse_model, read_model
from tests.formats.inspection import DATA, edited, refusal, table

RUN = {"seed": 0, "threads": 1}


@pytest.fixture(scope="module")
def oil():
    return cf.load(DATA / "rules/version_2.dc")


@pytest.mark.parametrize("how", ["evidence", "do"])
def test_a_decision_is_set_and_a_utility_has_its_expectation(oil, how):
    found = oil.query(["strike", "gain"], **{how: {"Drill?": "yes"}}, **RUN)
    assert found["strike"]["1"] == pytest.approx(0.4, abs=5 * found.stderr["strike"]["1"])
    assert found["gain"]["mean"] == pytest.approx(
        0.4 * 200.5 - 0.6 * 70, abs=5 * found.stderr["gain"]["mean"]
    )
    assert set(oil.sample(100, **{how: {"Drill?": "yes"}}, **RUN)["gain"]) == {-70, 200.5}


def test_a_decision_is_no_evidence(oil):
    found = oil.log_evidence({"Drill?": "no", "survey": "closed"}, **RUN)
    assert found.value == pytest.approx(math.log(0.25), abs=5 * found.stderr + 1e-9)


def test_a_question_that_does_not_depend_on_it_needs_no_decision(oil):
    found = oil.query("oil", {"survey": "closed"}, **RUN)
    assert found["oil"]["dry"] == pytest.approx(0.2, abs=5 * found.stderr["oil"]["dry"])


@pytest.mark.parametrize(
    "ask",
    [
        lambda net: net.query(),
        lambda net: net.query("Drill?"),
        lambda net: net.query("gain"),
        lambda net: net.query("oil", {"strike": 0}),
        lambda net: net.query("strike", {"Drill?": {"yes", "no"}}),
        lambda net: net.query("strike", likelihoods={"Drill?": [1, 2]}),
        lambda net: net.probability({"strike": 1}),
        lambda net: net.log_evidence({"strike": 0}),
        lambda net: net.sample(5),
    ],
)
def test_an_unset_decision_is_named(oil, ask):
    with pytest.raises(cf.CSLWError, match=r"depends on the decision Drill\?: set it"):
        ask(oil)


def test_each_case_sets_its_own_decision(oil):
    cases = pd.DataFrame({"Drill?": ["no", None, None], "strike": [0, 0, None]})
    with pytest.warns(cf.CSLWWarning):
        found = oil.query_many("oil", cases, samples=2000, **RUN)
    assert found["oil_dry"][[0, 2]].tolist() == pytest.approx([0.5, 0.5], abs=5 * math.sqrt(0.25 / 2000))
    assert "depends on the decision Drill?" in found["error"][1]


def test_a_utility_is_observed_by_its_mass(oil):
    with pytest.raises(cf.ImpossibleEvidenceError, match=r"gain=12\.25"):
        oil.query("oil", {"gain": 12.25, "Drill?": "yes"})
    assert oil.query("oil", {"gain": 200.5, "Drill?": "yes"}, **RUN)["oil"]["dry"] == 0
    assert oil.query("oil", "gain>0", do={"Drill?": "yes"}, **RUN)["oil"]["dry"] == 0


def test_pyagrums_influence_diagram(tmp_path):
    gum = pytest.importorskip("pyagrum")
    diagram = gum.fastID("O[3]->*D->C[4]->$U<-D;O->C")
    diagram.cpt("C").fillWith(np.arange(1.0, 25).tolist()).normalizeAsCPT()
    diagram.utility("U").fillWith(np.arange(8.0).tolist())
    gum.saveID(diagram, str(tmp_path / "id.bifxml"))
    model = read_model(tmp_path / "id.bifxml")
    assert (model.decisions, model.parents("D")) == (("D",), ("O",))
    values = [density.value for density in model.variables["U"].densities]
    for o, d, c in np.ndindex(3, 2, 4):
        state = {"O": o, "D": d, "C": c}
        assert table(model, "C", "OD")[o, d, c] == pytest.approx(diagram.cpt("C")[state], abs=1e-5)
        assert table(model, "U", "DC")[d, c] @ values == diagram.utility("U")[state | {"U": 0}]


def test_a_utility_that_is_no_table_is_left_out():
    extra = '<utility id="U"><utilities>1</utilities></utility><mau id="Total"><parents>U</parents></mau>'
    with pytest.warns(cf.CSLWWarning, match="left out .*: Total"):
        model = parse_model(edited("formats/genie_cpt.xdsl", "</nodes>", f"{extra}</nodes>"))
    assert list(model.variables)[-1] == "U"


def test_a_utility_is_no_cause():
    text = "utility U {} node A { states = (x); } potential (U) {} potential (A | U) {}"
    assert refusal(text).cause == "parent U of A is a utility"
