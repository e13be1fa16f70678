"""method="exact", against enumeration and known answers."""

import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom, norm

import cslw_fast as cf
from cslw_fast.elimination import factorising, solver
from cslw_fast.elimination.chains import chain, star
from cslw_fast.model.tree import TreeBuilder
from cslw_fast.model.variables import Discrete, Model
from tests.networks import cases, example, small_questions
from tests.oracles import enumeration
from tools.rare_causes import trap

EXACT = {"method": "exact"}


def precisely(value):
    return pytest.approx(value, rel=1e-9, abs=0)


def check_every_question(question, seed):
    (model, target, evidence), rng = question, np.random.default_rng(seed)
    acted, soft, other = (model.variables[name] for name in rng.choice(list(model.variables), 3))
    given = {"likelihoods": {soft.name: (rng.integers(0, 4, soft.size) * 2.5).tolist()}}
    given["do"] = {acted.name: acted.states[-1]} if acted.name not in evidence and seed % 2 else {}
    net, rows = cf.Network(model), list(enumeration.weighted(model, evidence, **given))
    if (total := sum(weight for _, weight in rows)) == 0:
        with pytest.raises(cf.ImpossibleEvidenceError):
            net.log_evidence(evidence, **given, **EXACT)
        return

    def table(*names):
        sums = np.zeros([model.variables[name].size for name in names])
        for assignment, weight in rows:
            sums[tuple(assignment[name] for name in names)] += weight / total
        return sums

    assert net.log_evidence(evidence, **given, **EXACT).value == pytest.approx(math.log(total), abs=1e-9)
    post = net.query(None, evidence, **given, **EXACT)
    for name in model.variables:
        assert list(post[name].values()) == precisely(table(name))
        assert not any(post.stderr[name].values())
    event = {target: model.variables[target].states[0]}
    assert net.probability(event, evidence, **given, **EXACT).value == precisely(table(target)[0])
    names = list(dict.fromkeys([target, other.name, soft.name]))
    assert net.joint(names, evidence, **given, **EXACT)["probability"].to_numpy() == precisely(
        table(*names).ravel()
    )
    best = net.most_probable(names, evidence, **given, **EXACT)
    assert table(*names)[tuple(net.states(n).index(best[n]) for n in names)] == precisely(table(*names).max())


@settings(max_examples=150)
@given(small_questions(), st.integers(0, 2**32))
def test_every_question_equals_enumeration(question, seed):
    check_every_question(question, seed)


@pytest.mark.parametrize("pieces", [chain, star])
@settings(max_examples=60)
@given(small_questions(), st.integers(0, 2**32))
def test_so_it_does_with_every_tree_in_pieces(pieces, question, seed):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(factorising, "SMALL_TABLE", 3)
        patch.setattr(factorising, "MAX_EXPANSION", 0)
        patch.setattr(factorising, "chain", lambda *arguments: pieces(*arguments[:-1], 10**6))
        check_every_question(question, seed)


@pytest.mark.parametrize(
    "query",
    [
        query
        for query in cases("paper") + cases("bnlearn")
        if query["name"] not in ("munin1-leaves", "link-leaves")
    ],
    ids=lambda query: query["name"],
)
def test_the_repositorys_answers(query):
    net = example(query["network"])
    post = net.query(list(query["posterior"]), query["evidence"], **EXACT)
    for name, states in query["posterior"].items():
        assert dict(post[name]) == pytest.approx(states, abs=2e-6)  # some rows sum to 1 in six digits only
    log = net.log_evidence(query["evidence"], **EXACT)
    assert log.value / math.log(10) == pytest.approx(query["log10_evidence"], abs=1e-5)


def test_the_facts_of_an_exact_answer():
    post = example("asia").query("lung", {"xray": "yes"}, samples=10, **EXACT)
    facts = post.samples, post.ess, post.reliable, post.certified, post.method, post.stopped
    assert facts == (0, math.inf, True, True, "exact", "exact")
    assert json.loads(json.dumps(post.to_dict(), allow_nan=False))["ess"] is None
    assert "±" not in str(post)
    assert str(post).splitlines()[-1].startswith("exact, ")


def test_a_gate_over_more_causes_than_any_table_could_hold():
    count, needed, builder = 200, 3, TreeBuilder()
    level = [builder.leaf([failed < needed, failed >= needed]) for failed in range(needed + 1)]
    for cause in range(count):
        level = [builder.split(f"x{cause}", [level[n], level[min(n + 1, needed)]]) for n in range(needed + 1)]
    causes = [
        Discrete(f"x{i}", ("0", "1"), (b := TreeBuilder()).finish(b.leaf([1 - 1e-9, 1e-9])))
        for i in range(count)
    ]
    net = cf.Network(Model([*causes, Discrete("top", ("0", "1"), builder.finish(level[0]))]))
    assert net.probability("top=1", **EXACT).value == precisely(binom.sf(needed - 1, count, 1e-9))
    assert net.query("x7", "top=1", **EXACT)["x7"]["1"] == pytest.approx(needed / count, rel=1e-6)


def test_evidence_that_swings_beyond_the_range_of_floats_and_back():
    lines = ["x ~ bernoulli(0.3).", "y ~ bernoulli(1) := x=1.", "y ~ bernoulli(0) := x=0."]
    for i in range(200):
        lines += [f"a{i} ~ bernoulli({p}) := x={s}." for s, p in enumerate((1e-6, 0.5))]
        lines += [f"b{i} ~ bernoulli({p}) := y={s}." for s, p in enumerate((0.5, 1e-6))]
    net, evidence = cf.loads("\n".join(lines)), {f"{name}{i}": 1 for name in "ab" for i in range(200)}
    assert net.query("x", evidence, **EXACT)["x"]["1"] == precisely(0.3)
    assert net.log_evidence(evidence, **EXACT).value == precisely(200 * math.log(0.5e-6))


def test_continuous_variables_with_constant_parameters():
    net = cf.loads("t ~ gaussian(25, 9). b ~ bernoulli(1) := t>30. b ~ bernoulli(0) := t=<30.")
    assert net.query("t", "b=1", **EXACT)["t"]["mean"] == precisely(25 + 3 * norm.pdf(5 / 3) / norm.sf(5 / 3))
    assert net.probability("t>55", **EXACT).value == precisely(norm.sf(10))


def test_what_is_too_wide_is_refused_with_its_size():
    found = trap(1, wide=True)
    for ask in found.network.query, found.network.joint, found.network.most_probable:
        with pytest.raises(cf.TooWideError, match=r"e\+\d+ cells, about .* GiB.*'auto'"):
            ask(["v0", "coin"], found.evidence, **EXACT)


def test_the_memory_budget_binds_as_well(monkeypatch):
    monkeypatch.setattr(solver, "MEMORY_BUDGET", 1000)
    with pytest.raises(cf.TooWideError):
        example("alarm").query(None, **EXACT)


def test_samples_cannot_be_exact():
    with pytest.raises(cf.CSLWError, match="draws no samples"):
        example("asia").sample(10, **EXACT)
