import math
from pathlib import Path

import pytest

from cslw_fast import measuring
from cslw_fast.cli import bench
from cslw_fast.errors import TooWideError
from cslw_fast.measuring import Answer, accuracy

RARE = "cause ~ bernoulli(1e-4). sign ~ bernoulli(1) := cause=1. sign ~ bernoulli(0) := cause=0."


@pytest.fixture(autouse=True)
def brief_timing(monkeypatch):
    monkeypatch.setattr(bench, "_RATE_SECONDS", 0.001)


@pytest.fixture
def too_wide(monkeypatch):
    def refuse(*_, **__):
        raise TooWideError("too wide")

    monkeypatch.setattr("cslw_fast.tasks.small.Prepared", refuse)
    monkeypatch.setattr("cslw_fast.elimination.exact.whole", refuse)


def test_errors_are_those_of_a_binomial(cslw):
    runs = 100
    report = cslw(f"bench garden.dc rain -n 1e4 --runs {runs} --method lw --seed 0 --json").json
    assert report["samples_per_second"] > 0
    assert report["reference"]["posterior"]["rain"]["1"] == pytest.approx(0.2, abs=1e-12)
    assert [row["samples"] for row in report["errors"]] == [100, 1000, 10_000]
    for row in report["errors"]:
        sigma = math.sqrt(0.2 * 0.8 / row["samples"])
        assert row["error"] == pytest.approx(sigma * math.sqrt(2 / math.pi), abs=5 * sigma / math.sqrt(runs))
        assert (row["runs"], row["answered"], row["methods"]) == (runs, runs, ["lw"])


@pytest.mark.parametrize("question", ["", "heat", "--event rain=1", "--log-evidence", "wet"])
def test_every_kind_of_question_names_its_reference(cslw, question, too_wide):
    outcome = cslw(f"bench garden.dc {question} -e wet=1 -n 2500 --runs 2 --threads 1 --seed 0")
    assert (outcome.status, outcome.messages) == (0, [])
    lines = outcome.out.splitlines()
    assert lines[0].endswith("samples a second on 1 thread")
    assert [line.split()[0] for line in lines[2:6]] == ["samples", "100", "1,000", "2,500"]
    assert "a longer run and not exact" in lines[-2]
    assert lines[-1].startswith("Reference: 250,000 samples")


def test_the_reference_is_exact_where_that_fits(cslw):
    outcome = cslw("bench garden.dc rain -e wet=1 -n 100 --runs 2 --seed 0")
    assert outcome.out.splitlines()[-1].endswith("from the exact answer.")


def test_a_seed_repeats_the_errors(cslw):
    line = f"bench garden.dc rain -e wet=1 -n 1000 --runs 3 --seed {2**64 - 1} --json"
    first, second = ([row["error"] for row in cslw(line).json["errors"]] for _ in range(2))
    assert first == second


def test_runs_without_survivors_are_counted(cslw):
    Path("rare.dc").write_text(RARE)
    line = "bench rare.dc cause -e sign=1 -n 100 --runs 2 --method lw --seed 0"
    (row,) = cslw(f"{line} --json").json["errors"]
    assert (row["answered"], row["error"]) == (0, None)
    assert cslw(line).out.splitlines()[3].split()[:3] == ["100", "-", "-"]


def test_an_unreliable_reference_is_called_so(cslw, monkeypatch, too_wide):
    monkeypatch.setattr(bench, "_REFERENCE_FACTOR", 2)
    outcome = cslw("bench garden.dc rain -e heat=12 -n 1 --runs 2 --seed 0")
    assert outcome.status == 0
    assert outcome.out.splitlines()[-1].startswith("UNRELIABLE: the reference")
    assert "the reference is unreliable" in outcome.messages[0]


@pytest.mark.parametrize(
    "flags",
    ["--runs 1", "--runs many", "--seconds 1", "--method exact", "--method best", "rain --log-evidence"],
)
def test_mistakes_take_one_line(cslw, flags):
    outcome = cslw(f"bench garden.dc {flags}")
    assert (outcome.status, len(outcome.messages), outcome.out) == (2, 1, "")


def test_accuracy_takes_the_largest_error_of_each_answered_run():
    answers = [
        Answer({"a": {"x": 0.6, "y": 0.2}}, 10, "lw"),
        None,
        Answer({"a": {"x": 0.4, "y": 0.5}}, 30, "cslw", reliable=False),
    ]
    found = accuracy(answers.__getitem__, range(3), {"a": {"x": 0.5, "y": 0.5}})
    assert (found.runs, found.answered, found.reliable, found.methods) == (3, 2, 1, ["cslw", "lw"])
    assert (found.samples, found.error, found.deviation) == pytest.approx((20, 0.2, 0.1))


def test_one_slow_run_does_not_end_the_search_for_a_long_one(monkeypatch):
    pauses = {200: 5.0}

    def seconds_for(samples):
        return 0.01 + samples / 10_000 + pauses.pop(samples, 0)

    monkeypatch.setattr(measuring, "timed", lambda call: (call(), None))
    assert measuring.samples_lasting(1.0, seconds_for) == 12_800
