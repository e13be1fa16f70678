"""Seeds, threads, budgets, interrupts, and results that cannot be trusted."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from itertools import islice

import pytest

import cslw_fast as cf
from cslw_fast.results import Interrupted
from cslw_fast.sampling import options as limits
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.plan import MAX_CHUNK_CYCLES
from cslw_fast.sampling.planner import Planner
from tests.networks import METHODS, case, example, problem_of

EVIDENCE = case("alarm-paper")["evidence"]
COINS = cf.loads("\n".join(f"x{i} ~ bernoulli(0.5)." for i in range(3)))


def ask(net=None, **options):
    return (net or example("alarm")).query(["BP", "CO"], EVIDENCE, **{"seed": 0, **options})


def facts(result):
    return {**result.to_dict(), "seconds": None}


@pytest.mark.parametrize("method", METHODS)
def test_a_seed_gives_the_same_answer_on_any_number_of_threads(method):
    one, *others = (facts(ask(samples=2_000_001, method=method, threads=threads)) for threads in (1, 2, 5))
    assert others == [one, one]
    assert facts(ask(samples=2_000_001, method=method, seed=1))["posterior"] != one["posterior"]


def test_a_drawn_seed_is_reported_and_repeats_the_run():
    first, second = ask(seed=None), ask(seed=None)
    assert first.seed != second.seed
    assert facts(ask(seed=first.seed)) == facts(first)


def test_threads_may_share_a_network_and_a_copy_agrees():
    def run(index):
        return facts(ask(seed=index, method=METHODS[index % 5], threads=1))

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(run, range(40))) == list(map(run, range(40)))
    assert facts(ask(pickle.loads(pickle.dumps(example("alarm"))))) == facts(ask())


@pytest.mark.filterwarnings("ignore::cslw_fast.UnreliableWarning")
@pytest.mark.parametrize("samples", [1, 2, 63, 100, 2047, 2049, 700_003])
def test_exactly_that_many_samples_are_counted(samples):
    post = COINS.query(None, samples=samples, seed=0)
    assert (post.samples, post.stopped) == (samples, "samples")
    assert post.ess == pytest.approx(samples)
    for variable in post:
        assert post[variable]["1"] * samples == pytest.approx(round(post[variable]["1"] * samples), abs=1e-6)
        assert 0 < post.stderr[variable]["1"] <= 0.5 + 1e-12


def test_chunks_stay_short_and_their_sums_small():
    plan = Planner(problem_of(example("alarm"), "BP", EVIDENCE)[0], Options.checked(seed=0)).choice.plan
    first, *_, last = islice(plan.chunks(0, 10**15), 1000)
    assert first.samples < last.samples <= MAX_CHUNK_CYCLES / plan.cost
    assert len(pickle.dumps(plan.sum_chunk(last))) == pytest.approx(
        len(pickle.dumps(plan.sum_chunk(first))), abs=8
    )


@pytest.mark.parametrize("method", METHODS)
def test_the_first_budget_met_ends_the_run(method):
    precise = ask(tolerance=0.001, samples=10**10, method=method)
    assert precise.stopped == "tolerance"
    assert precise.reliable
    assert max(error for variable in precise.stderr.values() for error in variable.values()) < 0.001
    assert ask(tolerance=1e-9, samples=10**5, method=method).stopped == "samples"
    assert ask(tolerance=1e-9, samples=10**15, seconds=0.05, method=method).stopped == "seconds"


def test_a_tolerance_out_of_reach_ends_at_the_cap(monkeypatch):
    monkeypatch.setattr(limits, "CAP_SAMPLES", 10**6)
    with pytest.warns(cf.CSLWWarning, match="tolerance 1e-09 was not reached"):
        post = ask(tolerance=1e-9)
    assert (post.stopped, post.samples) == ("cap", 10**6)


@pytest.mark.parametrize("threads", [1, 2])
def test_an_interrupt_carries_the_estimate_so_far(monkeypatch, threads):
    def interrupt(done):
        if done > 10**6:
            raise KeyboardInterrupt

    monkeypatch.setattr("cslw_fast.sampling.run.progress_bar", lambda *_: nullcontext(interrupt))
    with pytest.raises(Interrupted) as caught:
        ask(samples=10**15, threads=threads)
    post = caught.value.result
    assert post.stopped == "interrupt"
    assert abs(post["BP"]["LOW"] - 0.3355886) < 5 * post.stderr["BP"]["LOW"]


def test_progress_shows_only_when_wanted(capsys):
    ask(samples=10**6)
    assert not capsys.readouterr().err
    ask(samples=10**6, progress=True)
    assert "samples" in capsys.readouterr().err


def test_a_few_heavy_weights_warn_once():
    query = case("munin1-leaves")
    with pytest.warns(cf.UnreliableWarning, match="try more samples or the method 'auto'") as caught:
        post = example("munin1").query(None, query["evidence"], seed=0, method="cslw")
    assert [warning.filename for warning in caught] == [__file__]
    assert not post.reliable
    assert all(
        math.isfinite(x) for table in (post, post.stderr) for row in table.values() for x in row.values()
    )


def test_no_survivors_is_an_error_that_says_what_to_try():
    query = case("pigs-leaves")
    with pytest.raises(cf.NoSurvivorsError, match=r"none of the 100,000 samples .* the method 'auto'"):
        example("pigs").query(None, query["evidence"], seed=0, method="lw")


def test_a_state_that_no_sample_hit_still_has_an_error():
    post = cf.loads("x ~ bernoulli(1e-9).").query("x", samples=1000, seed=0)
    assert (post["x"]["1"], post.stderr["x"]["1"]) == (0, pytest.approx(3 / 1000))


@pytest.mark.parametrize(
    "options",
    [
        *({"samples": value} for value in (0, -5, 2.5, "100", True, math.inf, math.nan)),
        *({name: value} for name in ("seconds", "tolerance") for value in (0, -1, math.nan, math.inf, "1")),
        *({"seed": value} for value in (-1, 2**64, 0.5, "a")),
        {"threads": 0},
        {"method": "gibbs"},
        {"executor": 4},
    ],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises(cf.CSLWError, match=f"^{next(iter(options))} must be"):
        ask(**options)
