"""`cslw query --cases --filter`."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import cslw_fast as cf

LOAF = Path(__file__).parents[1] / "data" / "dialects" / "genie_dynamic.xdsl"


def weather_rules(steps):
    """Nobody is wet without rain, nor dry in it."""
    lines = ["rain(0) ~ bernoulli(0.5)."]
    for t in range(steps):
        for rain, (chance, coat) in enumerate([(0.3, "0.6:dry, 0.4:damp"), (0.7, "0.3:damp, 0.7:wet")]):
            lines += [f"rain({t}) ~ bernoulli({chance}) := rain({t - 1})={rain}."] if t else []
            lines.append(f"coat({t}) ~ discrete([{coat}]) := rain({t})={rain}.")
            lines.append(f"heat({t}) ~ gaussian({20 - 5 * rain}, 16) := rain({t})={rain}.")
    return "\n".join(lines)


RULES = weather_rules(5)
NET = cf.loads(RULES)
LOG = "coat,heat\ndamp,18.5\nwet,\n,12\ndamp,>21\n"
CASES = pd.DataFrame({"coat": ["damp", "wet", None, "damp"], "heat": [18.5, None, 12, ">21"]})


@pytest.fixture
def follow(cslw):
    Path("weather.dc").write_text(RULES)

    def run(content, flags="", variables="rain"):
        Path("log.csv").write_bytes(content.encode())
        return cslw(f"query weather.dc {variables} --cases log.csv --filter {flags}")

    return run


def assert_has_the_numbers(outcome, frame):
    """In its first rows, and to the last digit."""
    written = {label: [row[label] for row in outcome.rows[: len(frame)]] for label in frame.columns}
    assert written == {label: list(map(str, column.tolist())) for label, column in frame.items()}


def test_best_follows_the_readings_exactly(follow):
    assert_has_the_numbers(follow(LOG, "--method best"), NET.filter("rain", CASES, method="exact"))


def test_the_readings_come_out_with_the_answers_beside_them(follow):
    outcome = follow(LOG)
    assert (outcome.status, outcome.messages) == (0, [])
    assert list(outcome.rows[0]) == ["coat", "heat", "rain_0", "rain_1", "log_evidence"]
    assert [f"{row['coat']},{row['heat']}" for row in outcome.rows] == LOG.splitlines()[1:]
    assert_has_the_numbers(outcome, NET.filter("rain", CASES))


def test_without_variables_all_are_asked_about(follow):
    assert_has_the_numbers(follow(LOG, variables=""), NET.filter(None, CASES))


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--method smc -n 30000 --threads 2", {"method": "smc", "samples": 30_000}),
        ("--method smc --tolerance 0.004", {"method": "smc", "tolerance": 0.004}),
        ("--method lw -n 5000", {"method": "lw", "samples": 5000}),
    ],
)
def test_a_sampler_gives_the_librarys_numbers_and_errors(follow, flags, options):
    outcome = follow(LOG, f"--stderr --seed 4 {flags}")
    frame = NET.filter("rain", CASES, stderr=True, seed=4, **options)
    assert outcome.status == 0
    assert list(outcome.rows[0])[2:] == list(frame.columns)
    assert_has_the_numbers(outcome, frame)


@pytest.mark.parametrize(
    ("flags", "given"),
    [
        ("--do rain=1", {"do": {"rain": 1}}),
        ("--do 'rain(2)=0'", {"do": {"rain(2)": 0}}),
        ("--likelihood rain=1,3", {"likelihoods": {"rain": [1, 3]}}),
        ("--likelihood 'rain(2)=1,3'", {"likelihoods": {"rain(2)": [1, 3]}}),
    ],
)
def test_interventions_and_likelihoods_may_name_a_slice(follow, flags, given):
    assert_has_the_numbers(follow(LOG, flags), NET.filter("rain", CASES, **given))


@pytest.mark.parametrize(("name", "coats"), [("coat", ["damp"] * 3), ("coat(1)", [None, "damp", None])])
def test_evidence_is_as_if_it_were_in_the_table(follow, name, coats):
    frame = NET.filter("rain", pd.DataFrame({"heat": [18, 12, 21], "coat": coats}))
    assert_has_the_numbers(follow("heat\n18\n12\n21\n", f"-e '{name}=damp'"), frame)


@pytest.mark.parametrize(
    "content",
    [
        "coat\nwet\n\n\ndamp\n",
        "coat\r\nwet\r\n\r\n\r\ndamp\r\n",
        "coat,heat\nwet,\n\n,\ndamp,\n",
        "coat;heat\nwet;NA\n;\nNA;NA\ndamp;\n",
        "coat\nwet\n\n\ndamp\n\n\n\n",
    ],
)
def test_an_empty_line_within_the_table_is_a_step_without_readings(follow, content):
    outcome = follow(content)
    assert (outcome.status, len(outcome.rows)) == (0, 4)
    assert_has_the_numbers(outcome, NET.filter("rain", pd.DataFrame({"coat": ["wet", None, None, "damp"]})))


def test_other_columns_pass_through(follow):
    outcome = follow("day,coat\nMon,damp\nTue,\n")
    assert [row["day"] for row in outcome.rows] == ["Mon", "Tue"]
    assert (outcome.status, len(outcome.messages)) == (0, 1)
    assert "'day'" in outcome.messages[0]
    assert_has_the_numbers(outcome, NET.filter("rain", pd.DataFrame({"coat": ["damp", None]})))


@pytest.mark.parametrize(
    ("line", "reason"), [("soaked,12", "soaked"), ("wet,12,7", "cells"), ('wet,"1,234"', "ambiguous")]
)
def test_a_bad_line_is_reported_once_and_ends_the_answers(follow, line, reason):
    outcome = follow(f"coat,heat\ndamp,18.5\nwet,\n{line}\ndamp,20\n")
    (message,) = outcome.messages
    assert outcome.status == 1
    assert "log.csv, line 4" in message
    assert reason in message
    assert reason in outcome.rows[2]["error"]
    assert "an earlier row" in outcome.rows[3]["error"]
    assert [bool(row["error"]) for row in outcome.rows] == [False, False, True, True]
    assert {row[label] for row in outcome.rows[2:] for label in ("rain_1", "log_evidence")} == {""}
    assert_has_the_numbers(outcome, NET.filter("rain", CASES[:2]))


def test_an_impossible_line_has_a_log_evidence_of_minus_infinity(follow):
    outcome = follow("coat\nwet\ndry\ndamp\n", "--do rain=1")
    (message,) = outcome.messages
    assert outcome.status == 1
    assert "line 3" in message
    assert "impossible" in message
    assert [(row["rain_1"], row["log_evidence"]) for row in outcome.rows[1:]] == [("", "-inf")] * 2


def test_the_answers_can_go_to_a_file(follow):
    outcome = follow(LOG, "-o answers.csv")
    assert (outcome.status, outcome.out) == (0, "")
    assert Path("answers.csv").read_text("utf-8-sig").splitlines() == follow(LOG).out.splitlines()


def test_more_rows_than_slices_need_the_flag_that_the_message_names(cslw):
    shutil.copy(LOAF, "loaf.xdsl")
    Path("log.csv").write_text("Room\ncold\nmild\nwarm\n")
    outcome = cslw(line := "query loaf.xdsl Yeast --cases log.csv --filter")
    assert (outcome.status, outcome.out) == (1, "")
    assert "--slices" in outcome.messages[0]

    frame = cf.load(LOAF, slices=3).filter("Yeast", pd.read_csv("log.csv"))
    assert_has_the_numbers(cslw(f"{line} --slices 3"), frame)


def test_a_network_that_is_not_dynamic_is_refused(cslw):
    Path("log.csv").write_text("wet\n1\n")
    outcome = cslw("query garden.dc rain --cases log.csv --filter")
    assert (outcome.status, outcome.out) == (1, "")
    assert "needs a dynamic network" in outcome.messages[0]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("rain", "--filter needs --cases"),
        ("--cases log.csv --log-evidence", "--filter cannot go with --log-evidence"),
        ("rain --cases log.csv --json", "cannot go with --json"),
        ("--cases log.csv --event rain=1", "cannot go with --event"),
        ("rain --cases log.csv --plot rain.png", "cannot go with --plot"),
        ("rain --cases log.csv --joint", "--joint cannot go with"),
        ("rain --cases log.csv --most-probable", "--most-probable cannot go with"),
        ("heat --cases log.csv --quantiles 0.5", "--quantiles cannot go with"),
    ],
)
def test_flags_that_do_not_go_with_it_are_refused_before_any_file_is_read(cslw, flags, message):
    outcome = cslw(f"query absent.dc {flags} --filter")
    assert (outcome.status, outcome.out) == (2, "")
    assert message in "\n".join(outcome.messages)
