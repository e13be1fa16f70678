import math
import os
import socket
import sys
from pathlib import Path

import pytest

import cslw_fast as cf
from cslw_fast.cli import cluster, query
from cslw_fast.sampling.plan import Plan


def timeless(answer):
    return {key: value for key, value in answer.items() if key != "seconds"}


@pytest.mark.parametrize(
    ("flags", "ask"),
    [
        ("rain -e wet=1 hose", lambda net, **run: net.query(["rain", "hose"], {"wet": 1}, **run)),
        ("-e 'heat>12' --method lw", lambda net, **run: net.query(None, "heat>12", method="lw", **run)),
        ("rain --do hose=0 -e wet=0", lambda net, **run: net.query("rain", "wet=0", do="hose=0", **run)),
        (
            "rain --likelihood SKY=1,2,5",
            lambda net, **run: net.query("rain", likelihoods={"sky": [1, 2, 5]}, **run),
        ),
        (
            "--event rain=1 --event hose=0 -e wet=1",
            lambda net, **run: net.probability("rain=1, hose=0", "wet=1", **run),
        ),
        ("--log-evidence -e wet=1,sky=NA", lambda net, **run: net.log_evidence("wet=1, sky=NA", **run)),
    ],
)
def test_json_is_what_the_library_answers(cslw, flags, ask):
    seed = 2**64 - 1
    answer = cslw(f"query garden.dc {flags} --samples 2e4 --seed {seed} --threads 1 --json").json
    assert timeless(answer) == timeless(ask(cf.load("garden.dc"), samples=20_000, seed=seed).to_dict())


def test_table_shows_the_posterior(cslw):
    outcome = cslw("query garden.dc rain -e wet=1 --seed 0")
    state, value, _, error, _ = outcome.out.splitlines()[2].split()
    assert (outcome.status, outcome.messages, state) == (0, [], "1")
    assert math.isclose(float(value), 0.18 / 0.42, abs_tol=5 * float(error))


@pytest.mark.parametrize(
    ("flag", "stopped"), [("--tolerance 0.01", "tolerance"), ("--seconds 0.01", "seconds")]
)
def test_budgets(cslw, flag, stopped):
    assert cslw(f"query garden.dc rain -n 1e15 {flag} --seed 0 --json").json["stopped"] == stopped


def test_evidence_file_numbers_variables_and_states(cslw):
    Path("a.evid").write_text("2 2 1 3 2")
    answer = cslw("query garden.dc --evidence-file a.evid -e hose=0 --seed 0 --json").json["posterior"]
    assert (answer["wet"]["1"], answer["sky"]["grün"], answer["hose"]["0"]) == (1, 1, 1)


def test_a_file_wins_over_an_example_but_a_folder_does_not(cslw):
    Path("asia").write_text("coin ~ bernoulli(0.5).")
    Path("cancer").mkdir()
    assert "coin" in cslw("rules asia").out
    assert "Smoker" in cslw("rules cancer").out


def test_rules_are_utf8_whatever_was_read(cslw):
    Path("greek.dc").write_text("'βροχή' ~ bernoulli(0.25).", "iso8859_7")
    assert cslw("rules greek.dc --encoding iso8859_7 -o out.dc") == (0, "", [])
    assert Path("out.dc").read_text("utf-8") == cf.loads("'βροχή' ~ bernoulli(0.25).").to_rules()


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("", 2, "name a command"),
        ("ask alarm", 2, "invalid choice"),
        ("query", 2, "NETWORK"),
        ("query garden.dc --sample 5", 2, "--sample"),
        ("query garden.dc -n many", 2, "expected a number"),
        ("query garden.dc rain --event wet=1", 2, "not both"),
        ("query garden.dc --event wet=1 --log-evidence", 2, "not allowed"),
        ("query garden.dc --log-evidence --plot a.png", 2, "--plot cannot go with --log-evidence"),
        ("query garden.dc --cases a.csv --json", 2, "--cases cannot go with --json"),
        ("query garden.dc --stderr", 2, "--cases"),
        ("query garden.dc --plot a.txt", 2, ".png"),
        ("query garden.dc --likelihood rain", 2, "a weight for each state"),
        ("sample garden.dc --seconds 1", 2, "--seconds"),
        ("query garden.dc -n 0.5", 1, "whole number"),
        ("query alarn", 1, "did you mean alarm"),
        ("query 'no\nfile.bif'", 1, r"no\nfile.bif: cannot read"),
        ("query garden.dc rian", 1, "did you mean 'rain'"),
        ("query garden.dc -e rain", 1, "VARIABLE=STATE"),
        ("query garden.dc -e rain=0,hose=0,wet=1", 1, "impossible evidence"),
        ("query garden.dc --likelihood rain=1,2 --likelihood RAIN=2,1", 1, "twice"),
        ("query garden.dc --likelihood rian=1,2", 1, "unknown variable 'rian'"),
        ("query garden.dc --evidence-file variable.evid", 1, "variable.evid: no variable 5"),
        ("query garden.dc --evidence-file state.evid", 1, "(rain) has no state number 2"),
        ("query garden.dc -o nowhere/a.txt", 1, "cannot write to nowhere/a.txt"),
        ("query garden.dc --plot nowhere/a.png", 1, "cannot write to nowhere/a.png"),
        ("query garden.dc --scheduler nonsense://", 1, "unknown address scheme"),
        ("rules garden.dc -o .", 1, "cannot write to ."),
    ],
)
def test_an_error_is_one_line(cslw, line, status, cause):
    Path("variable.evid").write_text("1 5 0")
    Path("state.evid").write_text("1 0 2")
    outcome = cslw(line)
    assert (outcome.status, outcome.out, len(outcome.messages)) == (status, "", 1)
    assert cause in outcome.messages[0]


def test_even_a_bug_is_one_line(cslw, monkeypatch):
    monkeypatch.setattr(query, "run", lambda arguments: 1 / 0)
    status, _, [message] = cslw("query alarm")
    assert (status, "ZeroDivisionError" in message) == (1, True)


def test_a_warning_is_one_line(cslw):
    status, out, [message] = cslw("query garden.dc rain -e wet=1 -n 10 --seed 0 --method lw")
    assert (status, "UNRELIABLE" in out) == (0, True)
    assert message.startswith("cslw: warning: the estimate is unreliable")


def test_progress_on_request(cslw):
    assert "samples" in "".join(cslw("query garden.dc rain --progress").messages)


def test_interrupt_prints_the_estimate_so_far_and_replaces_nothing(cslw, monkeypatch):
    def interrupting(plan, chunk, original=Plan.sum_chunk):
        if chunk.number == 2:
            raise KeyboardInterrupt
        return original(plan, chunk)

    monkeypatch.setattr(Plan, "sum_chunk", interrupting)
    for name in ("old.txt", "old.png"):
        Path(name).write_text("old")
    status, out, messages = cslw("query garden.dc rain -n 1e12 --threads 1 -o old.txt --plot old.png")
    assert (status, messages) == (130, ["cslw: interrupted"])
    assert out.startswith("rain\n")
    assert out.endswith("interrupted\n")
    assert Path("old.txt").read_text() == Path("old.png").read_text() == "old"
    assert sorted(os.listdir()) == ["garden.dc", "old.png", "old.txt"]


def test_output_keeps_a_link_and_its_file_mode(cslw):
    Path("private.dc").touch(0o600)
    Path("link.dc").symlink_to("private.dc")
    cslw("rules garden.dc -o link.dc")
    assert "rain" in Path("private.dc").read_text("utf-8")
    assert Path("private.dc").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.SVG", b"<?xml"), ("a.pdf", b"%PDF")])
def test_plot(cslw, name, start):
    assert cslw(f"query garden.dc rain heat --plot {name}").out.startswith("rain\n")
    assert Path(name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("module", "flag", "extra"),
    [("matplotlib.figure", "--plot a.png", "'plot'"), ("distributed", "--scheduler unused", "'dask'")],
)
def test_a_missing_extra_is_named_before_the_run(cslw, monkeypatch, module, flag, extra):
    monkeypatch.setitem(sys.modules, module, None)
    status, out, [message] = cslw(f"query garden.dc {flag}")
    assert (status, out, extra in message) == (1, "", True)


def test_scheduler(cslw, monkeypatch):
    from distributed import LocalCluster

    line = "query garden.dc rain -e wet=1 --seed 0 --json"
    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=0, processes=False, scheduler_kwargs={"dashboard": False}, **settings
    ) as local:
        remote = f"{line} --scheduler {local.scheduler_address}"
        with monkeypatch.context() as patch:
            patch.setattr(cluster, "WORKER_PATIENCE", 0.1)
            assert "has no workers" in cslw(remote).messages[-1]
        local.scale(1)
        assert timeless(cslw(remote).json) == timeless(cslw(line).json)
        assert local.scheduler.n_tasks > 0


def test_unreachable_scheduler(cslw, monkeypatch):
    monkeypatch.setattr(cluster, "SCHEDULER_PATIENCE", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        status, _, [message] = cslw(f"query garden.dc --scheduler tcp://127.0.0.1:{deaf.getsockname()[1]}")
    assert (status, "cannot reach a Dask scheduler" in message) == (1, True)


def test_a_joint_table_and_the_most_probable_state(cslw):
    joint = cslw("query garden.dc rain hose -e wet=1 --joint --method exact --json").json["joint"]
    assert [cell["states"] for cell in joint[:2]] == [{"rain": "0", "hose": "0"}, {"rain": "0", "hose": "1"}]
    assert [cell["probability"] for cell in joint] == pytest.approx([0, 24 / 42, 9 / 42, 9 / 42])
    assert "0, 1  0.57" in cslw("query garden.dc rain hose -e wet=1 --joint --seed 0").out
    best = cslw("query garden.dc -e wet=1 --most-probable --json").json
    assert (best["states"], best["exact"]) == ({"rain": "0", "hose": "1", "wet": "1", "sky": "None"}, True)


@pytest.mark.parametrize(
    "flags", ["--joint --most-probable", "--joint --log-evidence", "--most-probable --cases x"]
)
def test_one_kind_of_answer_at_a_time(cslw, flags):
    assert cslw(f"query garden.dc {flags}").status == 2


def test_quantiles(cslw):
    answer = cslw("query garden.dc heat rain -e rain=1 --quantiles 0.5,0.975 --json").json
    assert answer["posterior"]["heat"] == pytest.approx({"mean": 10, "std": 20, "50%": 10, "97.5%": 49.19928})
    assert answer["stderr"]["heat"].keys() == answer["posterior"]["heat"].keys()
    assert "97.5%" in cslw("query garden.dc heat --quantiles 0.975").out
    assert "above 0 and below 1" in cslw("query garden.dc heat --quantiles 50").messages[-1]


@pytest.mark.parametrize("question", ["rain hose --joint", "--most-probable", "heat --do hose=1"])
def test_best_answers_a_small_question_exactly(cslw, question):
    line = f"query garden.dc {question} -e wet=1 --seed 0 --json --method"
    best, exact = (cslw(f"{line} {method}").json | {"seconds": None} for method in ("best", "exact"))
    assert best == exact
