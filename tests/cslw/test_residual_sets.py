import math

import numpy as np
import pytest

from cslw_fast.cslw import residual_sets
from cslw_fast.cslw.residual_sets import commonest_sets, independent_components
from cslw_fast.kernels.workspace import MAX_POOLED_SETS
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.planner import Planner
from tests.networks import case, example, problem_of, switches


def test_2_to_the_40_residual_sets():
    """Each f_i has a narrow basis, so its expectation is summed exactly. That is what LW lacks here."""
    net, evidence, exact = switches(40)
    post = net.query("q", evidence, samples=10**6, seed=0, method="cslw")
    assert post.reliable
    assert abs(post["q"]["1"] - exact) < 5 * post.stderr["q"]["1"]
    # About 1 sample in 2,000 is effective, so it takes more to be sure of so small an error.
    post = net.query("q", evidence, samples=10**7, seed=0, method="cslw")
    assert abs(post["q"]["1"] - exact) < 5 * post.stderr["q"]["1"] < 0.1


def test_tracking_few_of_many_sets_costs_no_bias(monkeypatch):
    monkeypatch.setattr(residual_sets, "MAX_EXACT_BASIS", -1)
    net, evidence, exact = switches(8)
    plan = Planner(problem_of(net, "q", evidence)[0], Options.checked(seed=0, method="cslw")).choice.plan
    assert 2 < len(plan.tracking.uses) <= 1 + MAX_POOLED_SETS
    post = net.query("q", evidence, samples=4 * 10**7, seed=0, method="cslw")
    assert abs(post["q"]["1"] - exact) < 5 * post.stderr["q"]["1"] < 0.01


def test_stated_errors_include_the_residual_estimates():
    """In log_evidence all evidence is residual, so the estimates' variance is all there is."""
    query, runs = case("alarm-few"), 400
    exact = query["log10_evidence"] * math.log(10)
    logs = [
        example("alarm").log_evidence(query["evidence"], samples=4000, seed=s, method="cslw")
        for s in range(runs)
    ]
    squares = np.mean([((log.value - exact) / log.stderr) ** 2 for log in logs])
    assert squares == pytest.approx(63 / 61, abs=5 * math.sqrt(2.2 / runs))  # Student's t, 63 degrees


def test_commonest_sets_counts_every_lane():
    found = commonest_sets({7: 0b0111, 9: 0b1100}, [7, 9])
    assert found[0] == ((), 2044)
    assert dict(found[1:]) == {(7,): 2, (7, 9): 1, (9,): 1}


def test_evidence_is_grouped_by_shared_bases():
    net, evidence, _ = switches(3)
    problem, numbers = problem_of(net, "q", evidence)
    found = independent_components(problem.graph, [numbers[name] for name in ("f0", "f1", "f2", "d1", "d2")])
    assert found == [((numbers["f0"],), 1), (tuple(numbers[name] for name in ("f1", "f2", "d1", "d2")), 5)]
