"""The order of steps for sequential Monte Carlo, and what it keeps."""

import numpy as np
import pytest

import cslw_fast as cf
from cslw_fast.compiler.stages import depths_of_evidence, in_stages
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.planner import Planner
from tests.networks import problem_of
from tools.sequences import sequence


@pytest.mark.parametrize("seed", range(3))
def test_the_stages_are_the_slices_whatever_the_names_and_the_order_of_the_rules(seed):
    rng = np.random.default_rng(seed)
    states, readings = ([f"v{number}" for number in half] for half in rng.permutation(16).reshape(2, 8))
    rules = [f"{states[0]} ~ bernoulli(0.5)."]
    for child, parent in [*zip(states[1:], states, strict=False), *zip(readings, states, strict=True)]:
        rules.append(f"{child} ~ bernoulli(0.2) := {parent}=0. {child} ~ bernoulli(0.7) := {parent}=1.")
    net = cf.loads("\n".join(rng.permutation(rules)))
    problem, numbers = problem_of(net, [states[-1]], dict.fromkeys(rng.permutation(readings).tolist(), 1))
    slices = [[numbers[state], numbers[reading]] for state, reading in zip(states, readings, strict=True)]
    assert in_stages(problem, list(depths_of_evidence(problem))).steps == slices


def island_plan(steps, targets):
    found = sequence(0, "volatility", steps)
    problem, _ = problem_of(cf.loads(found.rules), targets, found.evidence)
    return Planner(problem, Options.checked(seed=0, method="smc")).choice.plan


def test_a_longer_sequence_needs_no_more_rows():
    short, long = (island_plan(steps, ["x(0)", f"x({steps - 1})"]) for steps in (10, 50))
    assert short.schedule.real_rows == long.schedule.real_rows


def test_a_state_is_moved_only_until_the_next_has_read_it_though_all_are_asked_about():
    lifetimes = island_plan(20, [f"x({step})" for step in range(20)]).lifetimes
    assert set(lifetimes.moved["last"] - lifetimes.moved["born"]) == {1}
    assert len(lifetimes.traced) == 19


def test_a_constant_is_kept_in_place_of_the_copies_that_every_step_makes():
    rules = ["0.5::mode. x(0) ~ gamma(2, 1)."]
    for t in range(1, 30):
        rules += [f"x({t}) ~ gamma(2, x({t - 1}))."]
        rules += [f"y({t}) ~ cauchy(x({t}) + {mode}, 1) := mode={mode}." for mode in (0, 1)]
    problem, _ = problem_of(cf.loads("\n".join(rules)), ["x(29)"], {f"y({t})": 1 for t in range(1, 30)})
    stages = in_stages(problem, list(depths_of_evidence(problem))).steps
    assert max(map(len, stages)) <= 6  # and not one for each step
