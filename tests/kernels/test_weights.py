"""Products of thousands of weights stay in range."""

import math

import numpy as np
import pytest

import cslw_fast as cf
from cslw_fast.compiler.program import BY_LOOKUP, BY_RULES
from cslw_fast.model.tree import Tree, TreeBuilder
from cslw_fast.model.variables import Discrete, Model
from tests.networks import METHODS, every_tree
from tests.oracles import enumeration


def findings(cause, count, prefix, chances):
    return [
        f"{prefix}{i} ~ bernoulli({p}) := {cause}={s}." for i in range(count) for s, p in enumerate(chances)
    ]


@pytest.mark.parametrize("trees", [BY_RULES, BY_LOOKUP], ids=["masks", "look-ups"])
@pytest.mark.parametrize("method", METHODS)
def test_2000_observations_that_pull_apart_and_come_back(method, trees):
    """Half-way through, the lanes with c=0 weigh 10^-954 of the others; at the end, 9 times as much."""
    lines = [
        "c ~ bernoulli(0.7).",
        *findings("c", 1000, "a", (0.1, 0.9)),
        *findings("c", 1001, "b", (0.9, 0.1)),
    ]
    net = cf.loads("\n".join(lines))
    evidence = dict.fromkeys(net.variables[1:], 1)
    with every_tree(trees):
        post = net.query("c", evidence, samples=20_000, seed=0, method=method)
        log = net.log_evidence(evidence, samples=20_000, seed=0, method=method)
    assert post.reliable
    assert abs(post["c"]["1"] - 0.07 / 0.34) < 5 * post.stderr["c"]["1"] < 0.03
    assert abs(log.value - 1000 * math.log(0.09) - math.log(0.34)) < 5 * log.stderr + 1e-9 < 0.05


@pytest.mark.parametrize("samples", [20_000, 3_000_000], ids=["estimated", "summed exactly"])
def test_a_residual_set_of_2000_observations(samples):
    """One stratum has all of these weights and the other none, so they cannot share a scale."""
    lines = ["s ~ bernoulli(0.5).", "b ~ bernoulli(0.5).", "q ~ bernoulli(0.2) := s=0."]
    lines += ["q ~ bernoulli(0.1) := s=1, b=0.", "q ~ bernoulli(0.9) := s=1, b=1."]
    net = cf.loads(
        "\n".join([*lines, *findings("b", 1000, "x", (0.1, 0.9)), *findings("b", 1001, "y", (0.9, 0.1))])
    )
    post = net.query("q", dict.fromkeys(net.variables[3:], 1), samples=samples, seed=0, method="cslw")
    assert abs(post["q"]["1"] - (0.1 + 0.5 * (0.9 * 0.1 + 0.1 * 0.9))) < 5 * post.stderr["q"]["1"] < 0.03


@pytest.mark.parametrize("method", METHODS)
def test_weights_near_the_smallest_float(method):
    net = cf.loads("\n".join(["c ~ bernoulli(0.5).", *findings("c", 5, "a", (1e-300, 2e-300))]))
    evidence = dict.fromkeys(net.variables[1:], 1)
    post, log = (ask(evidence=evidence, seed=0, method=method) for ask in (net.query, net.log_evidence))
    assert abs(post["c"]["1"] - 32 / 33) < 5 * post.stderr["c"]["1"] < 0.01
    assert abs(log.value - 5 * math.log(1e-300) - math.log(16.5)) < 5 * log.stderr + 1e-9 < 0.02


def test_an_observation_with_more_rules_than_a_code_can_number():
    """Its 300 x 300 weights are looked up in two ranges."""
    chances = np.random.default_rng(0).uniform(0.0, 1.0, (300, 300)) * np.linspace(0, 1, 300)[:, None]
    builder, states = TreeBuilder(), tuple(map(str, range(300)))
    rows = [builder.split("b", [builder.leaf(np.array([1 - p, p])) for p in row]) for row in chances]
    parents = [Discrete(name, states, Tree(np.full((1, 300), 1 / 300))) for name in "ab"]
    net = cf.Network(Model([*parents, Discrete("e", ("0", "1"), builder.finish(builder.split("a", rows)))]))
    log = net.log_evidence({"e": "1"}, samples=50_000, seed=0, method="lw")
    assert abs(log.value - math.log(chances.mean())) < 5 * log.stderr < 0.03


def test_batches_that_skip_a_wide_weight_keep_the_same_unit():
    """Only one batch in five has a lane that reaches f, whose weights span 500 bits."""
    net = cf.loads("""
        q ~ bernoulli(0.5).  s ~ bernoulli(0.0001).  b ~ bernoulli(0.5).
        d ~ bernoulli(0.0001) := s=0, q=0.  d ~ bernoulli(0.00001) := s=0, q=1.  d ~ bernoulli(0) := s=1, q=0.
        d ~ bernoulli(0.9) := s=1, q=1, b=1.  d ~ bernoulli(0.8) := s=1, q=1, b=0.
        f ~ bernoulli(1e-150) := b=0.  f ~ bernoulli(0.9) := b=1.
    """)
    post = net.query("q", "d=1, f=1", samples=10**8, seed=0, method="cslw")
    exact = enumeration.posterior(net._engine.model, "q", {"d": "1", "f": "1"})["1"]
    assert abs(post["q"]["1"] - exact) < 5 * post.stderr["q"]["1"] < 0.1  # mixed units are off by 0.25


@pytest.mark.parametrize("light", ["0", "1"])
def test_a_state_with_a_tiny_share_of_the_weight_keeps_its_digits(light):
    """The last state's sum is a difference where that is safe, which it is not here."""
    rules = [f"e ~ bernoulli({1e-30 if state == light else 0.5}) := q={state}." for state in "01"]
    post = cf.loads("\n".join(["q ~ bernoulli(0.5).", *rules])).query("q", "e=1", method="lw", seed=0)
    assert post["q"][light] / 2e-30 == pytest.approx(1, abs=5 * 2 / math.sqrt(post.samples))
