"""Shrinking changes neither the posterior nor the mean weight, and does what each of its steps says."""

import itertools
import math

import numpy as np
import pytest

import cslw_fast as cf
from cslw_fast.compiler.problem import parents_in
from cslw_fast.elimination import exact
from cslw_fast.elimination.shrinking import shrunk
from cslw_fast.elimination.solver import MAX_CELLS
from cslw_fast.query.question import Given
from tests.networks import cases, example, problem_of, random_model
from tests.oracles import enumeration


def solved(problem):
    found = exact.marginals(problem, exact.whole(problem, MAX_CELLS, ()))
    return found.probabilities[:, 0], found.log_totals[0]


def simulations(problem):
    """The chance of each weight together with each state of the first target, by listing every assignment."""
    forest, weighed = problem.forest, problem.weighed.tolist()
    drawn = [variable for variable in parents_in(problem) if variable not in weighed]

    def row(variable, states):
        tree = forest.trees[variable]
        vertex = tree["leaves"] + tree["splits"] - 1
        while vertex >= tree["leaves"]:
            parent, first = forest.splits[tree["first_split"] + vertex - tree["leaves"]]
            vertex = forest.branches[first + states[parent]]
        return forest.leaf_rows(variable)[vertex]

    chances = {}
    for values in itertools.product(*map(range, forest.trees["states"][drawn])):
        states = dict(zip(drawn, values, strict=True))
        if chance := math.prod(row(variable, states)[states[variable]] for variable in drawn):
            key = math.prod(row(variable, states)[0] for variable in weighed), states[problem.targets[0]]
            chances[key] = chances.get(key, 0) + chance
    return chances


def random_questions(count):
    """Each has evidence that was drawn from its model."""
    for seed in range(count):
        rng = np.random.default_rng(seed)
        model = random_model(rng, rng.choice([1, 2, 2, 2, 3, 4], 7), zeros=rng.choice([0.0, 0.4, 0.8]))
        worlds = [world for world, _ in enumeration.joint(model)]
        world, names = worlds[rng.integers(len(worlds))], rng.permutation(list(model.variables)).tolist()
        targets, observed = names[: rng.integers(1, 3)], names[2 : 2 + rng.integers(5)]
        evidence = {name: f"s{world[name]}" for name in observed}
        question = cf.Network(model)._engine.question(Given(evidence))
        numbers = [question.compiled.numbers[name] for name in targets]
        yield model, targets, evidence, question.problem(numbers, all_evidence=True)


@pytest.mark.parametrize("collapse", [False, True])
def test_random_networks_keep_their_answers(collapse):
    changed = 0
    for model, targets, evidence, problem in random_questions(150):
        smaller = shrunk(problem, collapse=collapse)
        probabilities, log_total = solved(smaller)
        truth = [p for name in targets for p in enumeration.posterior(model, name, evidence).values()]
        assert probabilities == pytest.approx(truth, abs=1e-12)
        assert math.exp(log_total) == pytest.approx(enumeration.evidence_probability(model, evidence))
        changed += smaller is not problem
    assert changed > 30  # or the test would show little


def test_the_papers_methods_get_the_same_weights_with_the_same_chances():
    for *_, problem in random_questions(60):
        assert simulations(shrunk(problem, collapse=False)) == pytest.approx(simulations(problem))


@pytest.mark.parametrize("query", cases("paper") + cases("bnlearn")[:18], ids=lambda query: query["name"])
def test_the_repositorys_networks_keep_theirs(query):
    problem, _ = problem_of(example(query["network"]), list(query["posterior"])[:2], query["evidence"])
    before, after = solved(problem), solved(shrunk(shrunk(problem, collapse=False), collapse=True))
    assert after[0] == pytest.approx(before[0], abs=1e-12)
    assert after[1] == pytest.approx(before[1], abs=1e-10)


def states_left(rules, target, evidence, *, collapse):
    problem, numbers = problem_of(cf.loads(rules), target, evidence)
    trees = shrunk(problem, collapse=collapse).forest.trees
    return {name: trees["states"][at] for name, at in numbers.items() if trees["role"][at]}


def test_states_are_merged_and_functions_substituted():
    rules = """
        die ~ discrete([0.2:a, 0.3:b, 0.5:c, 0:d]).
        high ~ bernoulli(0) := die=a.  high ~ bernoulli(1) := die\\=a.
        left ~ bernoulli(0.1) := high=0.  left ~ bernoulli(0.7) := high=1.
        right ~ bernoulli(0.2) := high=0.  right ~ bernoulli(0.6) := high=1.
    """
    assert list(states_left(rules, "left", {"right": 1}, collapse=False).values()) == [2, 2, 1]


def chain(length, reading):
    lines = ["x0 ~ bernoulli(0.5)."]
    for step, state in itertools.product(range(1, length), range(2)):
        lines.append(f"x{step} ~ bernoulli({(0.2, 0.9)[state]}) := x{step - 1}={state}.")
        lines.append(f"y{step} ~ bernoulli({reading[state]}) := x{step}={state}.")
    return "\n".join(lines), {f"y{step}": 1 for step in range(1, length)}


def test_a_chain_collapses_onto_its_target():
    rules, evidence = chain(30, (0.3, 0.6))
    assert len(states_left(rules, "x15", evidence, collapse=False)) == 59
    assert [name for name in states_left(rules, "x15", evidence, collapse=True) if name[0] == "x"] == ["x15"]


def test_weights_that_would_underflow_stay_apart():
    rules, evidence = chain(60, (1e-100, 3e-100))
    problem, _ = problem_of(cf.loads(rules), "x0", evidence)
    before, after = solved(problem), solved(shrunk(problem, collapse=True))
    assert after[0] == pytest.approx(before[0], rel=1e-12)
    assert after[1] == pytest.approx(before[1], rel=1e-12)


def test_huge_likelihoods_do_not_overflow():
    net, soft = cf.loads(chain(6, (0.3, 0.6))[0]), {f"x{step}": [1e300, 3e300] for step in range(1, 6)}
    truth = net.query("x0", likelihoods=soft, method="exact")["x0"]["1"]
    post = net.query("x0", likelihoods=soft, samples=10**8, tolerance=1e-4, seed=0)
    assert abs(post["x0"]["1"] - truth) < 5 * post.stderr["x0"]["1"]


def test_the_parents_of_a_wide_tree_keep_their_states():
    lines = [f"x{at} ~ discrete([0.5:a, 0.5:b, 0:c])." for at in range(12)]
    for first in range(13):
        body = [f"x{at}=a" for at in range(first)] + [f"x{first}\\=a"] * (first < 12)
        lines.append(f"top ~ bernoulli({first / 12}) := {', '.join(body)}.")
    problem, _ = problem_of(cf.loads("\n".join(lines)), "top")
    assert shrunk(problem, collapse=True) is problem


def test_a_contradiction_that_collapsing_finds_is_still_refused():
    lines = [f"{coin} ~ bernoulli(0.5)." for coin in "abc"]
    for (x, y), (i, j) in itertools.product(["ab", "bc", "ac"], itertools.product(range(2), repeat=2)):
        lines.append(f"{x}{y} ~ bernoulli({int(i != j)}) := {x}={i}, {y}={j}.")
    with pytest.raises(cf.ImpossibleEvidenceError):
        cf.loads("\n".join(lines)).query("a", {"ab": 1, "bc": 1, "ac": 1}, samples=10**8, seed=0)
