"""The paper's queries, and others on the repository's networks, against their exact answers."""

import math

import numpy as np
import pytest

import cslw_fast as cf
from tests.networks import case, cases, example


def by_name(name):
    return pytest.mark.parametrize("query", cases(name), ids=lambda query: query["name"])


def misses(post, query, slack):
    return [
        (variable, state)
        for variable, states in query["posterior"].items()
        for state, exact in states.items()
        if abs(post[variable][state] - exact) > 5 * post.stderr[variable][state] + slack
    ]


def errors_over_seeds(query, method):
    """The absolute errors and the stated ones, in 400 runs of 10,000 samples."""
    ((variable, state),) = query["event"].items()
    ask = example(query["network"]).probability
    runs = [
        ask(query["event"], query["evidence"], samples=10**4, seed=seed, method=method) for seed in range(400)
    ]
    exact = query["posterior"][variable][state]
    return np.array([abs(run.value - exact) for run in runs]), np.array([run.stderr for run in runs])


@by_name("paper")
@pytest.mark.parametrize("method", ["cslw", "lw", "auto"])
def test_the_papers_queries(query, method):
    net, options = example(query["network"]), {"samples": 10**7, "seed": 0, "method": method}
    post = net.query(list(query["event"]), query["evidence"], **options)
    assert post.reliable
    assert post.method == (
        method if method != "auto" else "tilted" if query["network"] == "munin1" else "cslw"
    )
    assert not misses(post, query, slack=5e-8)  # the answers have seven decimals
    log = net.log_evidence(query["evidence"], **options)
    assert abs(log.value - query["log10_evidence"] * math.log(10)) < 5 * log.stderr + 1.2e-5  # and these five


@by_name("paper")
@pytest.mark.filterwarnings("ignore::cslw_fast.UnreliableWarning")
def test_stated_errors_cover_the_truth(query):
    errors, stated = errors_over_seeds(query, "cslw")
    assert 0.92 <= np.mean(errors <= 1.96 * stated) <= 0.98


@pytest.mark.filterwarnings("ignore::cslw_fast.UnreliableWarning")
def test_the_papers_gain():
    assert errors_over_seeds(case("alarm-paper"), "cslw")[0].mean() <= 0.0100
    assert errors_over_seeds(case("alarm-paper"), "lw")[0].mean() >= 0.0200
    assert errors_over_seeds(case("andes-paper"), "cslw")[0].mean() <= 0.0060


@by_name("bnlearn")
@pytest.mark.filterwarnings("ignore::cslw_fast.UnreliableWarning")
def test_cslw_is_right_or_says_that_it_may_not_be(query):
    try:
        post = example(query["network"]).query(
            list(query["posterior"]), query["evidence"], samples=10**6, seed=0, method="cslw"
        )
    except cf.NoSurvivorsError:
        assert query["log10_evidence"] < -10
    else:
        assert not (post.reliable and misses(post, query, slack=0.002))
        assert post.reliable or query["name"].endswith("leaves")


@by_name("bnlearn")
def test_auto_is_right_and_reliable(query):
    net = example(query["network"])
    post = net.query(list(query["posterior"]), query["evidence"], samples=10**5, seed=0)
    assert post.reliable
    assert not misses(post, query, slack=0.002)
    log = net.log_evidence(query["evidence"], samples=10**5, seed=0)
    assert abs(log.value - query["log10_evidence"] * math.log(10)) < 5 * log.stderr + 1.2e-5
