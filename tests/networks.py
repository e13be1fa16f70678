"""Networks and questions that several test modules use."""

import json
import math
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
from hypothesis import strategies as st

import cslw_fast as cf
from cslw_fast.compiler import costs
from cslw_fast.compiler.program import BY_GUIDE
from cslw_fast.model.tree import TreeBuilder
from cslw_fast.model.variables import Discrete, Model
from cslw_fast.query.question import Given

METHODS = ["cslw", "lw", "tilted", "buckets", "smc", "auto"]

example = cache(cf.example)


def cases(name):
    return json.loads((Path(__file__).parent / "data" / "cases" / f"{name}.json").read_text())


def case(name):
    return next(found for found in cases("paper") + cases("bnlearn") if found["name"] == name)


def problem_of(net, targets, evidence=None):
    """The compiler's view of a query, and each variable's number in it."""
    question = net._engine.question(Given(evidence))
    problem = question.problem([question.target(variable) for variable in net._engine.find_all(targets)])
    return problem, question.compiled.numbers


@contextmanager
def every_tree(method):
    """Overrule the cost model, so that small networks exercise both ways of finding a lane's leaf."""
    choose = costs.choose_methods

    def overruled(*arguments):
        steps, cost = choose(*arguments)
        steps["method"][steps["method"] != BY_GUIDE] = method
        return steps, cost

    with mock.patch.object(costs, "choose_methods", overruled):
        yield


def random_model(rng, sizes, zeros):
    """Random trees, in which subtrees recur and a share of the probabilities are 0."""
    variables = []
    for index, size in enumerate(sizes):
        builder = TreeBuilder()
        parents = [variables[at] for at in rng.permutation(index)[:4]]
        root = _random_subtree(rng, builder, parents, size, zeros)
        variables.append(Discrete(f"v{index}", tuple(f"s{s}" for s in range(size)), builder.finish(root)))
    return Model(variables)


def _random_subtree(rng, builder, parents, size, zeros):
    if not parents or rng.random() < 0.2:
        row = rng.integers(1, 6, size) * (rng.random(size) >= zeros)
        row[rng.integers(size)] += 1
        return builder.leaf(row / row.sum())
    tested, *rest = (parents[at] for at in rng.permutation(len(parents)))
    below = [
        _random_subtree(rng, builder, rest[: rng.integers(4)], size, zeros)
        for _ in range(min(tested.size, 4))
    ]
    return builder.split(tested.name, [below[at] for at in rng.permutation(tested.size) % len(below)])


@st.composite
def small_questions(draw):
    """A model small enough to enumerate, a target, and evidence that may be impossible."""
    sizes = draw(st.lists(st.sampled_from([2, 2, 2, 3, 4, 1, 25, 300]), min_size=2, max_size=9))
    while math.prod(sizes) > 2500:
        sizes.pop()
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    model = random_model(rng, sizes, zeros=draw(st.sampled_from([0.3, 0.0, 0.6])))
    target, *others = map(str, rng.permutation(list(model.variables)))
    observed = others[: draw(st.integers(0, 4))]
    return model, target, {name: str(rng.choice(model.variables[name].states)) for name in observed}


def switches(count):
    """The family with 2 ** count residual sets, its evidence, and the exact P(q=1 | evidence).

    d_i depends on q and the switch s_i, and on b_i only where s_i=1; f_i depends on b_i.
    """
    d_off, d_on, f_given_b, b_prior = (0.50, 0.53), ((0.4, 0.6), (0.6, 0.45)), (0.1, 0.9), (0.7, 0.3)
    lines = ["q ~ bernoulli(0.5)."]
    for i in range(count):
        lines += [f"s{i} ~ bernoulli(0.2).", f"b{i} ~ bernoulli({b_prior[1]})."]
        for x in range(2):
            lines += [
                f"f{i} ~ bernoulli({f_given_b[x]}) := b{i}={x}.",
                f"d{i} ~ bernoulli({d_off[x]}) := s{i}=0, q={x}.",
            ]
            lines += [f"d{i} ~ bernoulli({d_on[x][b]}) := s{i}=1, q={x}, b{i}={b}." for b in range(2)]
    no, yes = (
        sum(b_prior[b] * f_given_b[b] * (0.8 * d_off[q] + 0.2 * d_on[q][b]) for b in range(2))
        for q in range(2)
    )
    evidence = {f"{name}{i}": 1 for name in "df" for i in range(count)}
    return cf.loads("\n".join(lines)), evidence, 1 / (1 + (no / yes) ** count)
