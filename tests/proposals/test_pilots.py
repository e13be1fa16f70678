"""Long pilots, and scouts, are shared among the threads."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from cslw_fast.proposals.sequential import SequentialMonteCarlo
from cslw_fast.query.question import Given
from cslw_fast.sampling.island_plan import IslandPlan
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.plan import PILOT, Plan
from cslw_fast.sampling.planner import Planner
from tests.networks import case, example

METHODS = "buckets", "smc"


def planned(method, **options):
    question = example("munin1")._engine.question(Given(case("munin1-leaves")["evidence"]))
    options = Options.checked(10**6, seed=0, method=method, **options)
    return Planner(question.problem([], all_evidence=True), options)


@pytest.fixture
def chunks(monkeypatch):
    """The number of each chunk that is summed, and the thread that takes it."""
    found = []
    for kind in Plan, IslandPlan:

        def noting(plan, chunk, sum_chunk=kind.sum_chunk):
            found.append((chunk.number, threading.current_thread()))
            return sum_chunk(plan, chunk)

        monkeypatch.setattr(kind, "sum_chunk", noting)
    return found


@pytest.mark.parametrize("method", METHODS)
def test_threads_share_a_pilot_and_change_nothing(method, chunks):
    one = planned(method, threads=1).choice.pilot
    assert {thread for _, thread in chunks} == {threading.current_thread()}
    three = planned(method, threads=3).choice.pilot
    assert len({thread for _, thread in chunks}) > 1
    assert (one.samples, one.log_mean, one.ess) == (three.samples, three.log_mean, three.ess)


def test_threads_share_the_scouts_and_change_nothing(monkeypatch):
    threads, results = set(), IslandPlan.results

    def noting(plan, chunk):
        threads.add(threading.current_thread())
        return results(plan, chunk)

    monkeypatch.setattr(IslandPlan, "results", noting)

    def scouted(count):
        setting = planned("smc", threads=1).setting
        proposal = SequentialMonteCarlo(setting, wanted=True)
        proposal.build()
        with setting.pilots_on(count):
            return proposal.bold_scouts

    one = scouted(1)
    assert threads == {threading.current_thread()}
    three = scouted(3)
    assert len(threads) > 1
    assert (one.samples, one.log_mean, one.ess) == (three.samples, three.log_mean, three.ess)


@pytest.mark.parametrize("method", METHODS)
def test_each_chunk_of_a_pilot_has_a_stream_that_no_run_has(method, chunks):
    planner = planned(method, threads=1)
    chunks.clear()
    plan = planner.choice.plan
    assert planner.setting.pilot_run(plan, 64 * plan.unit).samples == 64 * plan.unit
    assert len(chunks) > 1
    assert [number for number, _ in chunks] == list(range(PILOT, PILOT - len(chunks), -1))


def test_a_pilot_starts_no_thread_once_the_run_may_have_its_own(chunks):
    planner = planned("buckets", threads=3)
    chunks.clear()
    planner.setting.pilot_run(planner.choice.plan, 64 * planner.choice.plan.unit)
    assert len(chunks) > 2
    assert {thread for _, thread in chunks} == {threading.current_thread()}


def test_planning_starts_no_thread_where_there_is_an_executor(chunks):
    with ThreadPoolExecutor(2) as pool:
        assert planned("buckets", threads=3, executor=pool).choice.pilot.ess > 0
    assert {thread for _, thread in chunks} == {threading.current_thread()}
