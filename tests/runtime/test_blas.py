"""BLAS has one thread during a question, and the user's own setting afterwards."""

import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import ThreadpoolController

import cslw_fast as cf
from cslw_fast.cli import main
from cslw_fast.query.question import Question
from cslw_fast.runtime import blas
from cslw_fast.runtime.blas import one_blas_thread
from cslw_fast.runtime.executors import in_order
from tests.networks import example

OURS = ThreadpoolController().select(filepath=[library.filepath for library in blas._libraries()])
USERS = 3  # threads
CASES = pd.DataFrame({"xray": ["yes", "no"]})
SLICES = (
    "x(0) ~ gaussian(0, 1). y(0) ~ gaussian(x(0), 1). x(1) ~ gaussian(x(0), 1). y(1) ~ gaussian(x(1), 1)."
)

pytestmark = pytest.mark.skipif(not OURS.lib_controllers, reason="this BLAS cannot be limited")


def setting(*_):
    return max(library.num_threads for library in OURS.lib_controllers)


@pytest.fixture(autouse=True)
def users_setting():
    with OURS.limit(limits=USERS):
        yield
        assert setting() == USERS


class Block:
    """A block that a thread of its own enters, and leaves when it is told to."""

    def __init__(self):
        self._pool, self._block = ThreadPoolExecutor(1), one_blas_thread()
        self._pool.submit(self._block.__enter__).result()

    def setting(self):
        return self._pool.submit(setting).result()

    def leave(self):
        self._pool.submit(self._block.__exit__, None, None, None).result()


def adapter():
    from pgmpy.factors.discrete import TabularCPD
    from pgmpy.models import DiscreteBayesianNetwork

    from cslw_fast.pgmpy import CSLWInference

    model = DiscreteBayesianNetwork([("a", "b")])
    model.add_cpds(
        TabularCPD("a", 2, [[0.5], [0.5]]), TabularCPD("b", 2, [[0.1, 0.6], [0.9, 0.4]], ["a"], [2])
    )
    return CSLWInference(model, method="auto", seed=0)


CALLS = {
    "query": lambda net: net.query("lung", seed=0),
    "probability": lambda net: net.probability("smoke=yes", seed=0),
    "log_evidence": lambda net: net.log_evidence("smoke=yes", seed=0),
    "joint": lambda net: net.joint(["lung", "tub"], seed=0),
    "most_probable": lambda net: net.most_probable(),
    "query_many": lambda net: net.query_many("lung", CASES, seed=0),
    "log_evidence_many": lambda net: net.log_evidence_many(CASES),
    "sample": lambda net: net.sample(5),
    "filter": lambda _: cf.loads(SLICES).filter("x", pd.DataFrame({"y": [0.5, 1.0]})),
    "explain": lambda _: main(["explain", "asia", "lung"]),
    "predict": lambda infer: infer.predict(pd.DataFrame({"b": [0]})),
    "predict_probability": lambda infer: infer.predict_probability(pd.DataFrame({"b": [0]})),
    "simulate": lambda infer: infer.simulate(5),
}


@pytest.mark.parametrize("name", CALLS)
def test_every_question_is_limited_from_its_start(name, monkeypatch):
    asked = example("asia") if hasattr(cf.Network, name) or name == "explain" else adapter()
    seen, translate = set(), Question.__init__
    monkeypatch.setattr(Question, "__init__", lambda *a, **k: seen.add(setting()) or translate(*a, **k))
    CALLS[name](asked)
    assert seen == {1}


def test_an_error_puts_the_setting_back():
    with pytest.raises(cf.ImpossibleEvidenceError):
        example("asia").query("xray", "lung=yes, either=no")
    assert setting() == USERS


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_the_last_of_two_overlapping_calls_puts_it_back(order):
    blocks = Block(), Block()
    early, late = (blocks[place] for place in order)
    early.leave()
    assert late.setting() == 1
    late.leave()
    assert setting() == USERS


def test_a_setting_that_the_user_makes_meanwhile_stands():
    with OURS.limit(limits=USERS):
        with one_blas_thread():
            OURS.limit(limits=USERS + 1)
        assert setting() == USERS + 1


def test_where_each_thread_has_its_own_setting_each_gets_it_back(monkeypatch):
    class Local(threading.local):
        filepath, internal_api, num_threads = "libmkl_rt.so", "mkl", USERS

        def set_num_threads(self, count):
            self.num_threads = count

    library = Local()
    monkeypatch.setattr(blas, "_libraries", lambda: [library])
    monkeypatch.setattr(OURS, "lib_controllers", [library])
    first, second = Block(), Block()
    assert (first.setting(), second.setting(), setting()) == (1, 1, USERS)
    first.leave()
    assert (first.setting(), second.setting()) == (USERS, 1)
    second.leave()
    assert second.setting() == USERS


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_workers_are_limited_during_our_jobs_and_no_longer():
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        with one_blas_thread():  # the worker is forked in here
            assert list(in_order(setting, None, range(3), 1, pool)) == [1] * 3
        assert pool.submit(setting).result() == USERS


def test_sums_are_rounded_alike_under_any_setting():
    numbers, sums = np.random.default_rng(0).random((20, 10**5)), set()
    for count in 1, 2, 3:
        with OURS.limit(limits=count), one_blas_thread():
            sums.add(tuple(row @ row for row in numbers))
    assert len(sums) == 1
