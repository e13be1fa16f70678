import itertools
import multiprocessing
import operator
import os
import signal
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing, nullcontext

import dask
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import cslw_fast as cf
from cslw_fast.runtime import executors
from cslw_fast.runtime.executors import in_order
from tools.sequences import sequence

NET = cf.example("alarm")
EVIDENCE = {"HR": "NORMAL", "CVP": "NORMAL"}
CASES = pd.DataFrame(itertools.product(NET.states("HR"), NET.states("CVP")), columns=["HR", "CVP"])
GROWTH = sequence(0, "growth", 12)
CHAIN = cf.loads(GROWTH.rules)
SPAWN = multiprocessing.get_context("spawn")
LARGE = bytes(range(200)) * 100


def is_large(argument):
    return isinstance(argument, bytes) and len(argument) >= len(LARGE)


def facts(result):
    return result.to_dict() | {"seconds": None}


QUESTIONS = {
    "query": lambda **options: facts(NET.query("BP", EVIDENCE, samples=3_000_001, **options)),
    "tolerance": lambda **options: facts(NET.query("BP", EVIDENCE, tolerance=0.001, **options)),
    "probability": lambda **options: facts(NET.probability({"BP": "LOW"}, EVIDENCE, samples=1e6, **options)),
    "log_evidence": lambda **options: facts(NET.log_evidence(EVIDENCE, samples=1e6, **options)),
    "query_many": lambda **options: NET.query_many("BP", CASES, stderr=True, **options).to_dict(),
    "sample": lambda **options: pd.util.hash_pandas_object(NET.sample(200_000, EVIDENCE, **options)).tolist(),
    "smc": lambda **options: facts(CHAIN.query(["x(0)", "x(11)"], GROWTH.evidence, samples=5e5, **options)),
    "filter": lambda **options: CHAIN.filter("x", pd.DataFrame({"y": GROWTH.readings}), **options).to_dict(),
}


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(3) as pool:
        yield pool


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, SPAWN) as pool:
        yield pool


@pytest.fixture(scope="module")
def cluster():
    loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None, **loopback) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(params=["threads", "processes", "cluster"])
def executor(request):
    return request.getfixturevalue(request.param)


class Dealer(Executor):
    """Deals tasks to one-process pools in a fixed order, and counts those that carry a large argument."""

    _max_workers = 2

    def __init__(self, turns):
        self.turns, self.large = turns, 0

    def submit(self, function, *arguments):
        self.large += any(map(is_large, arguments))
        return next(self.turns).submit(function, *arguments)


@pytest.mark.filterwarnings("ignore:.*unreliable for 1 of 12 rows")  # which has a faint second mode
@pytest.mark.parametrize("question", QUESTIONS)
def test_an_executor_changes_nothing_in_the_answer(question, executor):
    assert QUESTIONS[question](seed=3, executor=executor) == QUESTIONS[question](seed=3, threads=1)


def test_results_come_in_order_and_endless_jobs_can_be_dropped(executor):
    with closing(in_order(operator.add, (0,), ((job,) for job in itertools.count()), 1, executor)) as results:
        assert list(itertools.islice(results, 100)) == [(0, job) for job in range(100)]


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("jobs", [0, 1, 2, 20])
def test_any_number_of_jobs_runs_locally(jobs, threads):
    assert list(in_order(operator.mul, 2, range(jobs), threads, None)) == list(range(0, 2 * jobs, 2))


def test_a_workers_error_reaches_the_caller(executor):
    with pytest.raises(ZeroDivisionError):
        list(in_order(operator.truediv, 1, [2, 1, 0, 3], 1, executor))


@pytest.mark.parametrize(("opening", "most"), [([], 2), ([0, 0], 4)])
def test_the_shared_object_goes_to_a_pool_about_once_per_worker(opening, most):
    """With the opening, one worker takes both of the first copies, so the other has to ask."""
    with ProcessPoolExecutor(1, SPAWN) as first, ProcessPoolExecutor(1, SPAWN) as second:
        turns = itertools.chain(opening, itertools.cycle([1, 0]))
        dealer = Dealer([first, second][turn] for turn in turns)
        assert list(in_order(operator.getitem, LARGE, range(200), 1, dealer)) == list(range(200))
    assert 2 <= dealer.large <= most


def test_the_shared_object_goes_to_each_cluster_worker_once(cluster, monkeypatch):
    receivers, run, submit = [], cluster.run, cluster.submit

    def counting_run(function, *arguments, **options):
        replies = run(function, *arguments, **options)
        receivers.extend(replies if any(map(is_large, arguments)) else [])
        return replies

    def checked_submit(function, *arguments, **options):
        assert not any(map(is_large, arguments))
        return submit(function, *arguments, **options)

    monkeypatch.setattr(cluster, "run", counting_run)
    monkeypatch.setattr(cluster, "submit", checked_submit)
    assert list(in_order(operator.getitem, LARGE, range(200), 1, cluster)) == list(range(200))
    assert sorted(receivers) == sorted(cluster.nthreads())


def test_cluster_workers_that_lose_the_shared_object_get_it_again(cluster):
    results = in_order(operator.getitem, LARGE, range(200), 1, cluster)
    first = next(results)
    cluster.run(lambda: executors._kept.clear())
    assert [first, *results] == list(range(200))


@pytest.mark.skipif(os.name != "posix", reason="sends SIGKILL")
def test_killing_a_worker_changes_nothing_in_the_answer(cluster, monkeypatch):
    expected = facts(NET.query("BP", EVIDENCE, samples=5e7, seed=0))
    victims = list(cluster.run(os.getpid).values())[:1]

    def kill_midway(done):
        if done > 1e7 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    monkeypatch.setattr("cslw_fast.sampling.run.progress_bar", lambda *_: nullcontext(kill_midway))
    with dask.config.set({"distributed.comm.timeouts.connect": "2s"}):  # to give up on the dead one sooner
        assert facts(NET.query("BP", EVIDENCE, samples=5e7, seed=0, executor=cluster)) == expected
    assert not victims
    cluster.wait_for_workers(2)
