"""The studies, as briefly as they can run, so that they do not rot. Those of a fixed size are left out."""

import json
import math
import random
from importlib import import_module

import pytest

import cslw_fast as cf
from bench import jags_peer
from bench.__main__ import main
from bench.cases import ROOT, read_cases
from bench.revisions import checked_out
from bench.samplers import AgrumLoopy, AgrumWeighting, BnlearnQuery, BnlearnSamples, PgmpyWeighting
from bench.sequence_answers import Number
from bench.studies.regression import is_slower
from bench.timing import Rounds
from cslw_fast.measuring import largest_error
from tools.random_network import random_bif
from tools.sequences import sequence

BRIEFLY = ["--seconds", "0.005", "--rounds", "2", "--only", "alarm", "--only", "alarm-[pl]*"]
BRIEFLY += ["--only", "ecoli70", "--only", "smokers-12", "--samples", "2e5"]


@pytest.fixture(autouse=True)
def _untimed_only(request):
    if not request.config.getoption("benchmark_disable"):
        pytest.skip("a check, not a benchmark")


@pytest.mark.parametrize(
    "study",
    [
        "peers",
        "throughput",
        "threads",
        "limit",
        "exact",
        "hybrid",
        "logic",
        "gain",
        "context",
        "coverage",
        "loading",
        "paper",
        "unlikely",
        "accuracy",
    ],
)
def test_study_runs(study, tmp_path):
    main([study, *BRIEFLY, "--output", str(tmp_path)])
    tables = json.loads((tmp_path / f"{study}.json").read_text("utf-8"))["tables"]
    assert tables
    assert all(tables.values())


def rows_of(study, folder, *words):
    """The rows of each of the study's tables."""
    main([study, "--rounds", "1", *words, "--output", str(folder)])
    return list(json.loads((folder / f"{study}.json").read_text("utf-8"))["tables"].values())


def test_sequences_runs(tmp_path):
    queries, filters = rows_of("sequences", tmp_path, "--only", "regimes-10*", "--only", "counts-10")
    assert [(row["kind"], row["answers"]) for row in queries] == [("counts", 3), ("regimes", 6), ("all", 9)]
    assert filters[-1]["answers"] == 30
    assert filters[-1]["uncertain numbers"] > 0


def test_sequences_lists_wrong_answers(tmp_path, monkeypatch):
    monkeypatch.setattr("tools.sequences.Sequence.log_evidence", [1.0] * 10)
    queries, _, wrong = rows_of("sequences", tmp_path, "--only", "counts-10")
    assert queries[-1]["reliable but wrong"] == 1
    found = [(row["kind"], row["seed"], row["steps"], row["question"]) for row in wrong]
    assert found == [("counts", 0, 10, "log_evidence"), ("counts", 0, 10, "filter")]


def test_sequences_reads_given_cases(tmp_path):
    case = sequence(0, "counts", 5)
    truth = {f"x({t})": dict(zip(("mean", "std"), case.smoothed[t], strict=True)) for t in (0, 4)}
    entry = {"name": "given", "network": "given.dc", "evidence": case.evidence, "posterior": truth}
    (tmp_path / "given.dc").write_text(case.rules, "utf-8")
    (tmp_path / "cases").mkdir()
    (tmp_path / "cases" / "sequences.json").write_text(json.dumps([entry]), "utf-8")
    ((row,),) = rows_of("sequences", tmp_path, "--data", str(tmp_path), "--only", "given", "--seconds", "0.2")
    assert row["last mean"] < 0.5


@pytest.fixture
def a_published_model(tmp_path):
    """The mean is 1 and the deviation sqrt(1/2), but the reference has the wrong density."""
    truth = {"x": {"mean": 1.0, "std": 0.5**0.5}}
    entry = {"name": "pumps", "network": "given.dc", "evidence": {"y": 2.0}, "posterior": truth}
    (tmp_path / "given.dc").write_text("x ~ gaussian(0, 1). y ~ gaussian(x^1, 1).", "utf-8")
    (tmp_path / "cases").mkdir()
    entry |= {"slack": 0.002, "log10_evidence": 0.0}
    (tmp_path / "cases" / "published.json").write_text(json.dumps([entry]), "utf-8")
    return "--data", str(tmp_path)


def test_published_runs(tmp_path, a_published_model):
    counts, wrong, *_ = rows_of("published", tmp_path, *a_published_model, "--seconds", "0.5")
    assert counts[-1]["and near"] == 1
    assert [row["number"] for row in wrong] == ["log evidence"]


def test_jags_runs_with_or_without_its_peer(tmp_path, a_published_model):
    ((row,),) = rows_of("jags", tmp_path, *a_published_model)
    assert 0 < row["ours"] < math.inf
    assert (row["JAGS"] is not None) == jags_peer.is_installed()


def test_exact_and_nearly_certain_numbers_do_not_count_for_coverage():
    assert Number("mean", 1.0, 0.01, 1.0).is_uncertain
    assert not Number("mean", 1.0, 0.0, 1.0).is_uncertain
    assert not Number("chance", 1.0, 0.01, 0.9995, is_probability=True).is_uncertain


def test_particles_runs_without_its_peer(tmp_path, monkeypatch):
    def refuse(_):
        raise OSError("this check installs nothing")

    monkeypatch.setattr("bench.particles_peer.installed", refuse)
    monkeypatch.setattr(import_module("bench.studies.particles"), "STEPS", 10)
    (ours, oracle), (against,) = rows_of("particles", tmp_path, "--samples", "1e4")
    assert float(ours["log density"]) == pytest.approx(float(oracle["log density"]), abs=0.1)
    assert against["smc ÷ peer"] is None


def test_filter_runs(tmp_path, monkeypatch):
    monkeypatch.setattr("bench.studies.filtering.LENGTHS", (5, 20))
    (rows,) = rows_of("filter", tmp_path, "--samples", "1e4")
    assert [row["reliable rows of 20"] for row in rows] == [20, 20, 20]


def test_tables_runs(tmp_path, monkeypatch):
    study = import_module("bench.studies.tables")
    monkeypatch.setattr(study, "DISCRETE_ROWS", 50)
    monkeypatch.setattr(study, "GAUSSIAN_ROWS", 50)
    discrete, gaussian = rows_of("tables", tmp_path, "--only", "ecoli70")
    assert [row["targets"] for row in discrete] == ["one", "all"]
    assert [row["columns"] for row in gaussian] == [5, 23, 41]


def test_chain_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(import_module("bench.studies.tables"), "STEPS", (5, 50))
    (rows,) = rows_of("chain", tmp_path)
    assert [row["MB"] > 0 for row in rows] == [True] * 5


def test_hard_runs(tmp_path):
    (rows,) = rows_of("hard", tmp_path, "--seconds", "0.1")
    assert [row["case"] for row in rows] == ["link-leaves", "all"]


def test_an_absent_peer_is_reported(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(BnlearnSamples, "package", "no_such_package")
    main(["throughput", *BRIEFLY, "--output", str(tmp_path)])
    assert "| absent |" in capsys.readouterr().out


@pytest.mark.parametrize("peer", [BnlearnQuery, BnlearnSamples, PgmpyWeighting, AgrumWeighting, AgrumLoopy])
def test_peer_answers_the_same_question(peer):
    if not peer.installed():
        pytest.skip(f"{peer.name} is absent")
    case = next(case for case in read_cases("paper") if case.source == "win95pts")
    answer = peer(case).draw(1000)
    assert answer.samples == 1000
    assert largest_error(answer.values, case.truth) < 0.1


def test_a_slow_down_of_15_per_cent_is_told_from_noise_of_10():
    noise = random.Random(0).lognormvariate
    found = {
        slowing: sum(is_slower([slowing * noise(0, 0.1) for _ in range(41)]) for _ in range(1000))
        for slowing in (1.0, 1.15)
    }
    assert found[1.0] == 0
    assert found[1.15] > 900


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is no checkout")
def test_against_fails_on_a_slow_down(tmp_path, monkeypatch):
    """The other side is the working tree too, which saves compiling it."""
    monkeypatch.setattr("bench.studies.regression.checked_out", lambda *_: ROOT)
    monkeypatch.setattr("bench.studies.regression.TOLERANCE", 0.0)
    with pytest.raises(SystemExit, match="slower than HEAD: alarm-paper, cslw; "):
        main(["against", "HEAD", "--only", "alarm-paper", "--rounds", "7", "--output", str(tmp_path)])
    assert (checked_out("HEAD", tmp_path) / "cslw_fast" / "network.py").is_file()


def test_ratios_are_paired():
    assert Rounds(ours=[1, 2, 9], theirs=[2, 1, 3]).ratio("ours", "theirs") == 2


def test_random_network_loads():
    assert len(cf.loads("".join(random_bif(200))).variables) == 200
