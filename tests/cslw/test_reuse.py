"""Draws that few lanes read serve several batches, and the errors and counts own up to it."""

import math
from itertools import islice

import numpy as np
import pytest

import cslw_fast as cf
from cslw_fast.compiler.program import LANES
from cslw_fast.cslw.estimator import standard_errors
from cslw_fast.cslw.weighting import contextual_plan, survey
from cslw_fast.sampling.budget import Budget
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.plan import Chunk
from cslw_fast.sampling.plans import Plans, SummingPlans
from tests.networks import problem_of
from tools.switching_network import Switch

SWITCH = Switch.random(chains=20, length=20)
RULES = "".join(SWITCH.rules())
NET = cf.loads(RULES)


def budget(samples):
    return Budget(Options.checked(samples, seed=0))


def plan_for(samples, net=NET, targets="output", evidence="sensor=1", seed=0):
    problem, numbers = problem_of(net, targets, evidence)
    return contextual_plan(survey("cslw", problem, SummingPlans(seed, budget(samples))), samples), numbers


def periods(plan, numbers):
    program = plan.schedule.program
    levels = (np.arange(len(program.order))[:, None] < program.starts).sum(axis=1)
    found = dict(zip(program.order.tolist(), (2**levels).tolist(), strict=True))
    return {name: found[number] for name, number in numbers.items() if number in found}


def test_a_variable_is_redrawn_about_as_often_as_it_is_read():
    plan, numbers = plan_for(10**7)
    found = periods(plan, numbers)
    assert {found.pop(name) for name in ("mode", "output", "sensor")} == {1}
    assert set(found.values()) <= {8, 16, 32}  # a lane in 20 reads each
    plain = SummingPlans(0, budget(10**7)).plan("lw", problem_of(NET, "output", "sensor=1")[0])
    assert plan.cost < plain.cost / 4


def test_a_child_is_redrawn_with_its_parent():
    """Only chain 0 is asked for, but chain 1 hangs from it."""
    start = next(line for line in RULES.splitlines() if line.startswith("c1_0 "))
    net = cf.loads(RULES.replace(start, "c1_0 ~ bernoulli(0.1) := c0_0=0. c1_0 ~ bernoulli(0.8) := c0_0=1."))
    found = periods(*plan_for(10**7, net, ["output", "c0_0"]))
    assert found["c1_19"] == 1 < found["c2_19"]


def test_short_runs_and_exports_reuse_nothing():
    problem = problem_of(NET, "output", "sensor=1")[0]
    for plan in plan_for(10**5)[0], Plans(0, budget(10**8)).plan("cslw", problem):
        assert (plan.schedule.program.latin, plan.schedule.program.period) == (False, 1)


def test_a_reused_draw_counts_once():
    plan, _ = plan_for(10**7, evidence=None)  # all weights are 1
    period = plan.schedule.program.period * LANES
    assert all(chunk.samples % period == 0 for chunk in islice(plan.chunks(0, 10**12), 200))
    sums = plan.sum_chunk(Chunk(0, 0, 3 * period)).followed_by(plan.sum_chunk(Chunk(0, 1, period + 100)))
    seen = plan.read(sums)
    assert seen.fresh == 4 * LANES + 100
    assert seen.samples / 2.3 < seen.ess < seen.samples / 1.25


@pytest.mark.parametrize("batches", [3, 100], ids=["part of a period", "several periods"])
def test_stated_errors_include_the_reuse(batches):
    runs, squares = 200, []
    for seed in range(runs):
        plan, _ = plan_for(10**7, seed=seed)
        ones = plan.read(plan.sum_chunk(Chunk(seed, 0, batches * LANES))).probabilities[1]
        squares.append(((ones[-1] - SWITCH.exact()[0]) / standard_errors(ones)) ** 2)
    assert np.mean(squares) == pytest.approx(1.05, abs=5 * math.sqrt(2.5 / runs))  # Student's t


def test_evidence_on_unread_chains_is_weighed_right():
    """Each finding is residual unless its chain is selected."""
    findings = [f"f{i} ~ bernoulli({p}) := c{i}_19={s}." for i in range(20) for s, p in enumerate((0.3, 0.6))]
    net, evidence = cf.loads(RULES + "\n".join(findings)), {f"f{i}": 1 for i in range(20)}
    exact = 0.0
    for chance, steps in zip(SWITCH.starts, SWITCH.steps, strict=True):
        for if_0, if_1 in steps[:-1]:
            chance = (1 - chance) * if_0 + chance * if_1
        chance = 0.6 * chance / (0.6 * chance + 0.3 * (1 - chance))
        exact += ((1 - chance) * steps[-1][0] + chance * steps[-1][1]) / 20
    plan, _ = plan_for(10**10, net, evidence=evidence)
    assert plan.schedule.program.period > 1
    ones = plan.read(plan.sum_chunk(Chunk(0, 0, 4 * 10**6))).probabilities[1]
    assert abs(ones[-1] - exact) < 5 * standard_errors(ones) < 0.003
