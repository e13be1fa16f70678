"""Budgets, threads, progress and Ctrl-C work during tempering as in any run."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import count

import numpy as np
import pytest

import cslw_fast as cf
from cslw_fast.results import Interrupted
from cslw_fast.tempering.population import Population
from tools.vague_models import regression

FOUND = regression(0, variance=100.0)


def ask(**options):
    return FOUND.network.query("b0", FOUND.evidence, **{"seed": 0, "method": "smc"} | options)


@pytest.mark.parametrize("method", ["smc", "tilted"])
def test_one_answer_for_any_threads_or_executor(method):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        answers = [ask(method=method, **how) for how in ({"threads": 1}, {"threads": 3}, {"executor": pool})]
    assert len({(post["b0"]["mean"], post.stderr["b0"]["std"]) for post in answers}) == 1


@pytest.mark.parametrize("samples", [100, 12_345])
def test_a_small_budget_still_has_its_islands(samples):
    post = ask(samples=samples)
    assert post.reliable  # which takes 16 of them
    assert post.samples == samples >= post.ess
    assert abs(post["b0"]["mean"] - FOUND.posterior["b0"][0]) < 5 * post.stderr["b0"]["mean"]


def test_seconds_and_tolerance_end_it():
    ask()  # which loads the kernels
    assert ask(seconds=2).stopped == "seconds"
    post = ask(tolerance=0.01)
    assert post.stopped == "tolerance"
    assert post.stderr["b0"]["mean"] < 0.01


def test_rows_follow_the_posterior():
    rows = FOUND.network.sample(48_000, FOUND.evidence, weighted=False, seed=0, method="smc")["b0"]
    batches = [own.mean() for own in np.array_split(rows.to_numpy(), 24)]
    assert abs(rows.mean() - FOUND.posterior["b0"][0]) < 5 * np.std(batches, ddof=1) / np.sqrt(24)


def test_each_phase_shows_progress(capsys):
    ask(method="auto", progress=True)
    shown = capsys.readouterr().err
    assert all(unit in shown for unit in ("sweeps", "islands", "samples"))


def interrupt_at(monkeypatch, population):
    """Ctrl-C strikes as this one is drawn."""
    numbers, start = count(1), Population.__init__

    def started(*arguments):
        if next(numbers) == population:
            raise KeyboardInterrupt
        start(*arguments)

    monkeypatch.setattr(Population, "__init__", started)


def test_ctrl_c_during_the_lead_has_no_answer_to_give(monkeypatch):
    interrupt_at(monkeypatch, 1)
    with pytest.raises(KeyboardInterrupt) as caught:
        ask(threads=1)
    assert not isinstance(caught.value, Interrupted)


def test_ctrl_c_during_the_islands_gives_the_answer_so_far(monkeypatch):
    interrupt_at(monkeypatch, 50)
    with pytest.raises(Interrupted) as caught:
        ask(threads=1, samples=10**9)
    post = caught.value.result
    assert abs(post["b0"]["mean"] - FOUND.posterior["b0"][0]) < 5 * post.stderr["b0"]["mean"]


@pytest.mark.parametrize("method", ["auto", "smc", "tilted"])
def test_a_model_that_is_beyond_the_budget_says_so(method, monkeypatch):
    monkeypatch.setattr("cslw_fast.proposals.tempering._CYCLES_PER_SAMPLE", 1)
    with pytest.warns(cf.UnreliableWarning, match="too large to temper.*Stan"):
        assert ask(method=method).method == "cslw"


@pytest.mark.parametrize(
    "question",
    [
        lambda net, **options: net.query("b0", FOUND.evidence, **options),
        lambda net, **options: net.sample(20_000, FOUND.evidence, **options),
        lambda net, **options: net.log_evidence(FOUND.evidence, **options),
    ],
)
def test_every_kind_of_question_checks_the_tail_of_the_mixture(question, monkeypatch):
    monkeypatch.setattr("cslw_fast.sampling.mixture_plan.pareto_shape", lambda *_: 0.9)
    with pytest.warns(cf.UnreliableWarning, match="Pareto tail of shape 0.90"):
        question(FOUND.network, method="tilted", seed=0)


def test_a_lag_spoils_weighted_rows_but_not_those_that_follow_the_posterior(monkeypatch):
    monkeypatch.setattr("cslw_fast.trust.tempering.MAX_LAG", -1)
    sample = partial(FOUND.network.sample, 5000, FOUND.evidence, method="smc", seed=0)
    with pytest.warns(cf.UnreliableWarning, match="needs the probability of the evidence"):
        sample()
    assert sample(weighted=False).attrs["reliable"]


def test_threads_do_not_size_the_pilot_of_an_untimed_run(monkeypatch):
    """A tolerance alone has a cap on its time, which here pays for only a few islands."""
    monkeypatch.setattr("cslw_fast.sampling.tempered_plan._CYCLES_PER_STAGE", 2e8)
    assert (
        len({ask(method="tilted", tolerance=0.02, threads=threads)["b0"]["mean"] for threads in (1, 2)}) == 1
    )
