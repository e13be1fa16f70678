"""`cslw sample` and `cslw query --cases`."""

import io
import math
import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cslw_fast as cf
from cslw_fast.cli import sample
from cslw_fast.cli.formulas import defused, restored
from cslw_fast.formats.rules.names import quote

PLAIN = "wet,sky,heat\n1,None,12.5\n0,NA,\n,grün,-3.125\n"
EVIDENCE = ["wet=1, sky=None, heat=12.5", "wet=0, sky=NA", "sky=grün, heat=-3.125"]


@pytest.fixture
def answer(cslw):
    def run(content, flags=""):
        Path("cases.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return cslw(f"query garden.dc rain --cases cases.csv -n 4000 --seed 0 --method cslw {flags}")

    return run


def rain(evidence, **given):
    """With a method named, a row is exactly what `query` gives."""
    post = cf.load("garden.dc").query("rain", evidence, samples=4000, seed=0, method="cslw", **given)
    return str(post["rain"]["1"])


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace(",", ";").replace(".", ",").encode("cp1252"),
        PLAIN.replace(",", " | "),
        "sep=:\n" + PLAIN.replace(",", ":"),
        "Garden log,,\nheat\n\n" + PLAIN.replace("\n0", "\n,,\n\n0") + ",,\n,,",
        PLAIN.replace("\n", ",,\n"),
        ' WET ,"Sky", heat\nTRUE,none, "12,5"\nFALSE,NA\n,GRÜN,"-3,125"',
        PLAIN.replace("\n1,", "\n1.0,"),
    ],
)
def test_spreadsheets_ways_of_saving_give_the_same_answers(answer, content):
    outcome = answer(content)
    assert outcome.status == 0
    assert [row["rain_1"] for row in outcome.rows] == [rain(evidence) for evidence in EVIDENCE]


@pytest.mark.parametrize("missing", ["NA", "NaN", "nan", "#N/A", "<NA>", "NULL"])
def test_a_missing_value_as_other_programs_write_it(answer, missing):
    outcome = answer(f'"","wet","sky","heat"\n"1",{missing},"NA",12.5\n"2",1,"None",{missing}\n')
    assert [row["rain_1"] for row in outcome.rows] == [rain("sky=NA, heat=12.5"), rain("wet=1, sky=None")]
    assert outcome.rows[0]["wet"] == missing


def test_flags_hold_in_every_row(answer):
    [row] = answer("wet\n1\n", "-e sky=NA --do hose=1 --stderr").rows
    assert (row["rain_1"], row["samples"], row["reliable"]) == (
        rain("sky=NA, wet=1", do="hose=1"),
        "4000",
        "True",
    )
    assert float(row["rain_1_stderr"]) > 0


def test_best_answers_the_rows_exactly(answer):
    rows = answer(PLAIN, "--method best --stderr").rows
    exact = [cf.load("garden.dc").query("rain", each, method="exact")["rain"]["1"] for each in EVIDENCE]
    assert [float(row["rain_1"]) for row in rows] == pytest.approx(exact, rel=1e-12)
    assert {(row["stopped"], row["rain_1_stderr"]) for row in rows} == {("exact", "0.0")}


def test_other_columns_pass_through_and_never_as_formulas(answer):
    status, out, [message] = answer('id,wet,=note,id\n007,1,"=1+1\nmore",-1.5\n')
    assert out.startswith("id,wet,'=note,id,rain_0,rain_1\n007,1,\"'=1+1\nmore\",-1.5,0.")
    assert (status, "'id', '=note' and 'id'" in message) == (0, True)


def test_bad_rows_are_reported_by_line_and_cost_no_others(answer):
    outcome = answer('Title\nwet,hose,rain\n"1\n",,\nsoaked,,\n1,0,0\n1,0,,1\n"1,,\n0\n')
    assert outcome.status == 1
    assert [row["rain_1"] for row in outcome.rows] == [rain("wet=1"), "", "", "", "", rain("wet=0")]
    assert [bool(row["error"]) for row in outcome.rows] == [False, True, True, True, True, False]
    expected = [
        "warning: cases.csv, line 1: skipped",
        "warning: cases.csv, line 9: fewer cells",
        "warning: the cases observe 'rain'",
        "error: cases.csv, line 5: wet has no state 'soaked'",
        "error: cases.csv, line 6: impossible evidence",
        "error: cases.csv, line 7: 4 cells, but the header has 3",
        "error: cases.csv, line 8: misplaced quote",
    ]
    for message, start in zip(outcome.messages, expected, strict=True):
        assert message.startswith(f"cslw: {start}")


@pytest.mark.parametrize(
    "content", ['heat,wet\n"1,234",1\n', "heat;wet\n1.234;1\n", "heat\twet\n1.234\t1\n2,5\t1"]
)
def test_a_doubtful_decimal_mark_is_refused(answer, content):
    status, _, [message] = answer(content)
    assert (status, "line 2" in message, "ambiguous" in message) == (1, True, True)


@pytest.mark.parametrize(
    ("content", "cause"),
    [("\n", "empty"), ("a,b\n1,2\n", "line 1: expected a header"), ("wet,WET\n1,0\n", "both name wet")],
)
def test_a_bad_file_leaves_the_output_alone(answer, content, cause):
    Path("old.csv").write_text("old")
    status, _, [message] = answer(content, "-o old.csv")
    assert (status, cause in message, Path("old.csv").read_text()) == (1, True, "old")


def test_no_cases_give_a_header(answer):
    assert answer("wet\n") == (0, "wet,rain_0,rain_1\n", [])


def test_numbered_variables_are_not_taken_for_states(cslw):
    Path("n.uai").write_text("BAYES 2 2 2 2 1 0 1 1 2 0.5 0.5 2 0.5 0.5")
    Path("cases.csv").write_text("id,1\n0,1\n1,0\n")
    assert [row["1_1"] for row in cslw("query n.uai 1 --cases cases.csv").rows] == ["1.0", "0.0"]


def test_samples_are_those_of_the_library(cslw):
    out = cslw("sample garden.dc -n 140000 -e wet=1 --seed 0").out  # more than one block
    expected = cf.load("garden.dc").sample(140_000, "wet=1", seed=0)
    assert pd.read_csv(io.StringIO(out), dtype=str, na_filter=False).equals(expected.astype(str))


def test_samples_read_back_as_cases(cslw):
    states = [
        "-1",
        ">=20",
        "=x",
        "'=x",
        "@a",
        "+b",
        "-",
        "a,b",
        "a;b",
        'say "hi"',
        " a",
        "a",
        "None",
        "{a}",
        "1,5",
    ]
    quoted = ", ".join(f"{1 / len(states)}:{quote(state)}" for state in states)
    Path("odd.dc").write_text(f"'=v' ~ discrete([{quoted}]).")
    assert cslw("sample odd.dc -n 500 --seed 0 -o odd.csv") == (0, "", [])
    written = pd.read_csv("odd.csv", dtype=str, na_filter=False)["'=v"]
    assert {cell for cell in written if cell[0] in "=+-@"} == {"-1"}

    answers = pd.read_csv(io.StringIO(cslw("query odd.dc --cases odd.csv -n 1000").out), index_col=0)
    assert (
        answers.to_numpy().argmax(axis=1).tolist()
        == cf.load("odd.dc").sample(500, seed=0)["=v"].cat.codes.tolist()
    )


def test_a_failure_in_mid_stream_leaves_the_old_file(cslw, monkeypatch):
    def failing(*arguments, original=sample.sample_frames):
        yield from original(*arguments)
        raise cf.CSLWError("lost")

    monkeypatch.setattr(sample, "sample_frames", failing)
    Path("old.csv").write_text("old")
    assert cslw("sample garden.dc -n 10 -o old.csv") == (1, "", ["cslw: error: lost"])
    assert (Path("old.csv").read_text(), sorted(os.listdir())) == ("old", ["garden.dc", "old.csv"])


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.text("'=+-@ \t1.x", max_size=5))
def test_defusing_can_be_undone(text):
    assert restored(defused(text)) == text


def test_unweighted_rows_are_those_of_the_library(cslw):
    rows = pd.DataFrame(cslw("sample garden.dc -n 300 -e wet=1 --unweighted --seed 0").rows)
    frame = cf.load("garden.dc").sample(300, "wet=1", weighted=False, seed=0)
    assert rows.to_dict("list") == frame.map(str).to_dict("list")


def test_rows_are_scored(cslw):
    Path("cases.csv").write_text("id,rain,hose\na,1,0\nb,0,0\nc,,1\n")
    outcome = cslw("query garden.dc --cases cases.csv --log-evidence -e wet=1")
    assert (outcome.status, list(outcome.rows[0])) == (0, ["id", "rain", "hose", "log_evidence", "stderr"])
    assert [math.exp(float(row["log_evidence"])) for row in outcome.rows] == pytest.approx([0.09, 0, 0.33])
