"""method="best" gives the answer of "exact" where that is quicker, and elsewhere that of "auto"."""

import itertools
from functools import cache

import pandas as pd
import pytest

import cslw_fast as cf
from cslw_fast.elimination import factorising
from cslw_fast.elimination.exact import whole
from cslw_fast.elimination.solver import MAX_CELLS
from tests.networks import example, problem_of
from tools.diagnosis import diagnosis


@cache
def tangle(count, strength=0.51):
    """Coins, and a finding on each pair of them. Given all findings, elimination takes 2 ** count cells."""
    lines = [f"c{i} ~ bernoulli(0.3)." for i in range(count)]
    pairs = list(itertools.combinations(range(count), 2))
    for (i, j), a, b in itertools.product(pairs, (0, 1), (0, 1)):
        lines.append(f"f{i}_{j} ~ bernoulli({strength if a == b else 0.5}) := c{i}={a}, c{j}={b}.")
    return cf.loads("\n".join(lines)), {f"f{i}_{j}": 1 for i, j in pairs}


def digits(result):
    if isinstance(result, pd.DataFrame):
        return result.to_dict() | result.attrs | {"seconds": None}
    return result.to_dict() | {"seconds": None}


QUESTIONS = {
    "query": lambda net, *given, **options: net.query(["c0", "c1"], *given, **options),
    "probability": lambda net, *given, **options: net.probability("c0=1, c1=0", *given, **options),
    "log_evidence": lambda net, *given, **options: net.log_evidence(*given, **options),
    "joint": lambda net, *given, **options: net.joint(["c1", "c0"], *given, **options),
    "most_probable": lambda net, *given, **options: net.most_probable(["c0", "c1"], *given, **options),
}


@pytest.mark.parametrize("more", [{}, {"do": "c2=1"}, {"likelihoods": {"c3": [0.4, 0.6]}}], ids=str)
@pytest.mark.parametrize(("count", "method"), [(5, "exact"), (30, "auto")])
@pytest.mark.parametrize("question", QUESTIONS)
def test_every_question_is_answered_as_by_the_quicker_method(question, count, method, more):
    best, other = (
        digits(QUESTIONS[question](*tangle(count), method=m, seed=1, **more)) for m in ("best", method)
    )
    assert best == other
    assert (best["method"] == "exact") == (method == "exact")


@pytest.mark.parametrize(
    ("budget", "is_exact"),
    [
        ({"samples": 10**4}, False),
        ({"samples": 10**9}, True),
        ({"tolerance": 0.02}, False),
        ({"tolerance": 1e-5}, True),
        ({"seconds": 60}, True),
        ({"seconds": 60, "samples": 10**4}, False),
    ],
    ids=str,
)
def test_a_larger_budget_pays_for_a_wider_elimination(budget, is_exact):
    net, evidence = tangle(21)
    assert (net.query("c0", evidence, method="best", seed=0, **budget).method == "exact") == is_exact


@pytest.mark.filterwarnings("ignore::cslw_fast.UnreliableWarning")
def test_a_short_time_is_not_spent_on_a_long_elimination():
    net, evidence = tangle(24)
    assert net.query("c0", evidence, method="best", seconds=0.02).stopped == "seconds"


def test_the_smallest_budget_gets_a_small_exact_answer():
    for budget in {"samples": 1}, {"seconds": 1e-9}, {"tolerance": 10}:
        assert example("alarm").query("BP", "HR=LOW", do="CO=LOW", method="best", **budget).method == "exact"


def test_unlikely_evidence_pays_for_a_wider_elimination():
    def method(net, evidence):
        return net.query("c0", evidence, method="best", seed=0).method

    assert method(*tangle(21)) != "exact"
    assert method(*tangle(21, strength=0.9)) == "exact"


def test_an_order_that_only_the_sweep_finds():
    found = diagnosis(0, diseases=150, positive=9, causes=80)
    assert whole(problem_of(found.network, "d0", found.evidence)[0], MAX_CELLS).ordering.cells > MAX_CELLS
    post = found.network.query("d0", found.evidence, method="best")
    assert (post.method, list(post["d0"].values())) == (
        "exact",
        pytest.approx(found.posterior["d0"], rel=1e-9),
    )


def test_a_wide_tree_is_cut_up_only_if_the_budget_has_time_for_that(monkeypatch):
    lines = [f"x{i} ~ bernoulli(0.002)." for i in range(300)]
    lines += [f"any ~ bernoulli(1) := {''.join(f'x{j}=0, ' for j in range(i))}x{i}=1." for i in range(300)]
    net = cf.loads("\n".join([*lines, f"any ~ bernoulli(0) := {', '.join(f'x{j}=0' for j in range(300))}."]))
    exact = net.query("any", method="best", samples=10**9)
    assert (exact.method, exact["any"]["0"]) == ("exact", pytest.approx(0.998**300))
    monkeypatch.delattr(factorising, "chain")
    assert net.query("any", method="best", samples=10**4, seed=0).method == "cslw"


def test_it_samples_where_the_tables_would_not_fit_in_memory(monkeypatch):
    monkeypatch.setattr("cslw_fast.elimination.solver.MEMORY_BUDGET", 1000)
    for ask in QUESTIONS.values():
        assert digits(ask(*tangle(8), method="best", seed=0))["method"] == "cslw"


@pytest.mark.parametrize(
    ("rules", "method"),
    [
        ("x ~ gaussian(0, 1). y ~ gaussian(2 * x, 1).", "exact"),
        ("x ~ uniform(0, 1). y ~ gaussian(0, 1) := x<0.5. y ~ gaussian(1, 1) := x>=0.5.", "exact"),
        ("x ~ gaussian(0, 1). y ~ gaussian(x * x, 1).", "auto"),
    ],
)
def test_continuous_variables_are_exact_where_they_have_a_closed_form(rules, method):
    net = cf.loads(rules)
    for ask, what in (net.query, ["x"]), (net.probability, ["x>0.2"]), (net.log_evidence, []):
        best, other = (digits(ask(*what, "y=0.5", method=m, seed=0)) for m in ("best", method))
        assert best == other


@pytest.mark.parametrize("weighted", [True, False])
def test_samples_are_those_of_auto(weighted):
    best, auto = (
        example("asia").sample(500, "xray=yes", weighted=weighted, method=m, seed=0) for m in ("best", "auto")
    )
    assert best.equals(auto)


def test_advice_does_not_name_the_sampler_that_ran():
    net, evidence = tangle(30)
    with pytest.warns(cf.UnreliableWarning, match="; try more samples$"):
        net.query("c0", evidence, method="best", samples=5, seed=0)


def test_impossible_evidence_is_an_error_either_way():
    with pytest.raises(cf.ImpossibleEvidenceError):
        example("asia").query("xray", "lung=yes, either=no", do="smoke=no", method="best")
    net, evidence = tangle(30)
    with pytest.raises(cf.ImpossibleEvidenceError):
        net.query("c0", evidence, likelihoods={"f0_1": [1, 0]}, method="best")
