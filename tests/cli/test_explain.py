import math
from pathlib import Path

import pytest

from tools.sequences import sequence

SWITCH = """
q ~ bernoulli(0.5).
s ~ bernoulli(0.25).
b ~ bernoulli(0.3) := p=1.
b ~ bernoulli(0.6) := p=0.
p ~ bernoulli(0.5).
far ~ bernoulli(0.5).
d ~ bernoulli(0.1) := s=0, q=0.
d ~ bernoulli(0.2) := s=0, q=1.
d ~ bernoulli(0.3) := s=1, b=0.
d ~ bernoulli(0.4) := s=1, b=1, q=0.
d ~ bernoulli(0.5) := s=1, b=1, q=1.
f ~ bernoulli(0.7) := b=0.
f ~ bernoulli(0.8) := b=1.
"""
QUESTION = "explain switch.dc q -e d=1,f=1,p=0,far=1 --method cslw --seed 0"


def test_evidence_is_sorted_as_the_paper_does(cslw):
    Path("switch.dc").write_text(SWITCH)
    found = cslw(f"{QUESTION} --json").json
    assert found["network"] == {"variables": 7, "rules": 13, "table_rows": 16}
    assert found["requisite"] == {"variables": 5, "rules": 11, "table_rows": 14}
    assert found["requisite_variables"] == ["q", "s", "b"]
    kinds = [found[f"{kind}_evidence"] for kind in ("diagnostic", "predictive", "irrelevant")]
    assert kinds == [["d=1", "f=1"], ["p=0"], ["far=1"]]
    assert found["method"] == "cslw"

    # The ball reaches b, and through it f, only where s=1.
    common, rare = found["residual_sets"]
    assert (common["evidence"], rare["evidence"], common["share"] + rare["share"]) == (["f=1"], [], 1)
    assert abs(rare["share"] - 0.25) < 5 * math.sqrt(0.25 * 0.75 / found["simulations"])
    assert f"{common['share']:.1%}  f=1\n" in cslw(QUESTION).out


def test_events_log_evidence_and_interventions(cslw):
    assert cslw("explain garden.dc --event wet=1 --json").json["requisite_variables"] == [
        "rain",
        "hose",
        "wet",
    ]
    assert cslw("explain garden.dc --log-evidence -e hose=1 --json").json["diagnostic_evidence"] == ["hose=1"]
    found = cslw("explain garden.dc wet --do rain=1 --json").json
    assert (found["requisite_variables"], found["interventions"]) == (["wet"], ["rain=1"])
    assert found["predictive_evidence"] == []


def test_helpers_show_as_what_was_given(cslw):
    found = cslw("explain garden.dc rain -e heat=12 -e 'sky!=NA' --likelihood wet=1,3 --json").json
    assert found["requisite_variables"] == ["rain", "hose", "wet", "sky"]
    assert found["diagnostic_evidence"] == ["heat=12", "sky={None, grün}", "the likelihood of wet"]


def test_hidden_steps_count_toward_their_variable_and_no_table_is_built(cslw):
    count = 1100  # 2**1100 is beyond a float
    rules = [f"c{i} ~ bernoulli(0.001)." for i in range(count)]
    for i in range(count):
        name = "effect" if i == count - 1 else f"step{i}"
        rules.append(f"{name} ~ bernoulli(1) := c{i}=1.")
        if i == 0:
            rules.append(f"{name} ~ bernoulli(0) := c0=0.")
        else:
            rules += [f"{name} ~ bernoulli({state}) := c{i}=0, step{i - 1}={state}." for state in (0, 1)]
    rules += [f":- cslw_hidden(step{i})." for i in range(count - 1)]
    Path("or.dc").write_text("\n".join(rules))

    outcome = cslw("explain or.dc effect --method cslw --json")
    assert outcome.json["requisite"] == {"variables": 1101, "rules": 4399, "table_rows": 2**count + count}
    assert "step" not in outcome.out
    assert "1.4e+331" in cslw("explain or.dc effect --method cslw").out


def test_plot(cslw):
    Path("switch.dc").write_text(SWITCH)
    assert cslw(f"{QUESTION} --plot switch.svg").out == cslw(QUESTION).out
    assert ">residual in 7" in Path("switch.svg").read_text("utf-8")
    cslw("explain garden.dc --log-evidence -e heat=12,wet=1 --plot garden.png")
    assert Path("garden.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "method", "certified", "words"),
    [
        ("top -e alarm=1", "buckets", True, "missed part of the weight"),
        ("top -e alarm=1 --method cslw", "cslw", False, "should be unreliable"),
        ("top -e alarm=1 --method exact", "exact", True, "cells"),
        ("--event top=1", "tilted", True, "The event is rare"),
        ("top", "cslw", True, "should be certified"),
    ],
)
def test_it_says_whether_the_answer_will_be_certified(cslw, flags, method, certified, words):
    cooling = Path(__file__).parents[1] / "data" / "traps" / "cooling.dc"
    found = cslw(f"explain '{cooling}' {flags} --seed 0 --json").json
    assert (found["method"], found["certified"]) == (method, certified)
    assert words in " ".join(found["reasons"])


def test_it_says_why_lanes_are_resampled(cslw):
    found = sequence(0, "growth", 20)
    Path("growth.dc").write_text(found.rules)
    evidence = " ".join(f"-e {name}={value}" for name, value in found.evidence.items())
    said = " ".join(cslw(f"explain growth.dc x(19) {evidence} --seed 0").out.split())
    assert "Plain weights collapse" in said
    assert "Sequential Monte Carlo should give the most precision" in said


def test_drawn_reals_are_requisite(cslw):
    Path("reals.dc").write_text("a ~ gamma(2, 1). b ~ gamma(a, 1). y ~ gaussian(b, 1). idle ~ gamma(b, 1).")
    assert cslw("explain reals.dc a -e y=2 --json").json["requisite_variables"] == ["a", "b"]


@pytest.mark.parametrize("question", ["x", "--event 'x>0.2'", "--log-evidence"])
@pytest.mark.parametrize(("mean", "is_exact"), [("2 * x", True), ("x * x", False)])
def test_best_is_explained_as_it_is_answered(cslw, question, mean, is_exact):
    Path("curve.dc").write_text(f"x ~ gaussian(0, 1). y ~ gaussian({mean}, 1).")
    flags = f"curve.dc {question} -e y=0.5 --method best --seed 0 --json"
    explanation = cslw(f"explain {flags}").json
    assert explanation["method"] == cslw(f"query {flags}").json["method"]
    assert (explanation["method"] == "exact") == is_exact
    assert explanation["reasons"][0].startswith("Elimination takes" if is_exact else "Elimination would")


@pytest.mark.parametrize("question", ["rain", "wet", "--event rain=1", "--log-evidence"])
def test_best_explains_a_small_question_as_exact(cslw, question):
    flags = f"garden.dc {question} -e wet=1 --method best --json"
    assert cslw(f"explain {flags}").json["method"] == cslw(f"query {flags}").json["method"] == "exact"
