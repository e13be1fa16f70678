import gzip
import inspect
import math
import subprocess
import sys
from contextlib import nullcontext
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD
from pgmpy.inference import ApproxInference, CausalInference, Inference, VariableElimination
from pgmpy.models import DiscreteBayesianNetwork, DynamicBayesianNetwork
from pgmpy.readwrite import BIFReader

import cslw_fast as cf
from cslw_fast.formats import limits, model_from_pgmpy
from cslw_fast.pgmpy import CSLWInference
from cslw_fast.tasks import mode
from tests.oracles import enumeration

pytestmark = pytest.mark.filterwarnings("error::cslw_fast.CSLWWarning")

SAMPLES = 200_000


def network(parents, states, seed=0):
    """A pgmpy network with random tables, whose entries are within a factor of 4 of each other."""
    generator, model = np.random.default_rng(seed), DiscreteBayesianNetwork()
    model.add_nodes_from(parents)
    for node, causes in parents.items():
        model.add_edges_from((cause, node) for cause in causes)
        sizes = [len(states[cause]) for cause in causes]
        table = generator.uniform(1, 4, (len(states[node]), math.prod(sizes)))
        names = {name: states[name] for name in [node, *causes]}
        model.add_cpds(TabularCPD(node, len(table), table / table.sum(0), causes, sizes, names))
    return model


def diamond():
    parents = {"a": [], "b": ["a"], "c": ["a"], "d": ["c", "b"]}
    return network(parents, {"a": ["y", "n"], "b": ["z", "x", "y"], "c": [1, 0], "d": [True, False]})


def grid(rows, columns):
    parents = {
        f"{r},{c}": [f"{r - 1},{c}"] * (r > 0) + [f"{r},{c - 1}"] * (c > 0)
        for r in range(rows)
        for c in range(columns)
    }
    return network(parents, dict.fromkeys(parents, ("off", "on")))


def assert_close(factor, exact, spread=4):
    """With weights within a factor of `spread` of each other, a cell's variance is below spread * p / n."""
    assert type(factor) is DiscreteFactor
    assert factor.state_names == {name: list(exact.state_names[name]) for name in factor.variables}
    expected = exact.values.transpose([exact.variables.index(name) for name in factor.variables])
    assert np.all(np.abs(factor.values - expected) <= 5 * np.sqrt(spread * expected / SAMPLES))


def log_probability(model, states):
    return sum(
        math.log(cpd.get_value(**{name: states[name] for name in cpd.variables})) for cpd in model.cpds
    )


def test_importing_the_package_imports_neither_pgmpy_nor_pandas():
    code = "import sys, cslw_fast; print([name for name in ('pgmpy', 'pandas') if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize("method", ["query", "map_query"])
def test_arguments_are_those_of_variable_elimination(method):
    ours, theirs = (inspect.signature(getattr(kind, method)) for kind in (CSLWInference, VariableElimination))
    assert list(ours.parameters) == [*theirs.parameters, "n_samples", "samples", "state_names", "seed"]
    assert issubclass(CSLWInference, Inference)


@pytest.mark.parametrize("variables", [["b"], ["c", "a"], ["b", "a", "c"]])
def test_queries_agree_with_variable_elimination(variables):
    ours, exact = CSLWInference(diamond(), samples=SAMPLES, seed=0), VariableElimination(diamond())
    joint = ours.query(variables, {"d": False})
    assert joint.variables == variables
    assert_close(joint, exact.query(variables, {"d": False}))
    marginals = ours.query(variables, {"d": False}, joint=False)
    assert list(marginals) == variables
    for name in variables:
        assert_close(marginals[name], exact.query([name], {"d": False}))


def test_a_large_joint_is_counted_from_samples():
    model, evidence = grid(3, 4), {"2,3": "on"}
    variables = list(model.nodes())[8::-1]
    ours = CSLWInference(model, samples=SAMPLES, seed=0).query(variables, evidence)
    assert_close(ours, VariableElimination(model).query(variables, evidence))


@pytest.mark.parametrize("budget", [{"tolerance": 0.01}, {"seconds": 0.05}])
def test_a_large_joint_keeps_to_other_budgets(budget):
    model = grid(3, 3)
    assert CSLWInference(model, seed=0, **budget).query(list(model.nodes())).values.sum() == pytest.approx(1)


def test_a_joint_too_large_to_build_is_refused():
    model = grid(5, 10)
    with pytest.raises(cf.CSLWError, match="joint table of these 50 variables"):
        CSLWInference(model).query(list(model.nodes()))


def test_labels_come_back_as_they_went_in():
    states = {1: [1, "1"], "1": [(0, 1), (1, 0)], ("t", 0): [True, False], 2.5: [None, "None"]}
    model = network({1: [], "1": [1], ("t", 0): ["1"], 2.5: [("t", 0), 1]}, states)
    ours, exact = CSLWInference(model, samples=SAMPLES, seed=0), VariableElimination(model)
    for evidence in [{1: "1"}, {1: 1}, {"1": (1, 0)}, {2.5: None}, {("t", 0): np.False_}]:
        variables = [name for name in states if name not in evidence]
        joint, expected = ours.query(variables, evidence), exact.query(variables, evidence)
        assert_close(joint, expected)
        assert repr(joint.state_names) == repr({name: states[name] for name in variables})
        assert repr(ours.map_query(variables, evidence)) == repr(
            dict(expected.assignment([expected.values.argmax()])[0])
        )


@pytest.mark.parametrize(
    "virtual",
    [
        TabularCPD("b", 3, [[0.2], [0.8], [0.4]], state_names={"b": ["z", "x", "y"]}),
        TabularCPD("b", 3, [[0.2], [0.8], [0.4]]),
        DiscreteFactor(["b"], [3], [0.8, 0.4, 0.2], {"b": ["x", "y", "z"]}),
    ],
)
def test_virtual_evidence(virtual):
    named = TabularCPD("b", 3, [[0.2], [0.8], [0.4]], state_names={"b": ["z", "x", "y"]})
    ours = CSLWInference(diamond(), samples=SAMPLES, seed=0)
    assert_close(
        ours.query(["a", "b"], None, [virtual]),
        VariableElimination(diamond()).query(["a", "b"], None, [named]),
    )
    assert ours.map_query(["b"], None, [virtual]) == VariableElimination(diamond()).map_query(
        ["b"], None, [named]
    )
    assert_close(ours.query(["b"]), VariableElimination(diamond()).query(["b"]))


def test_interventions_and_likelihoods_in_the_constructor():
    model = diamond()
    ours = CSLWInference(model, samples=SAMPLES, seed=0, do={"c": 0}, likelihoods={"d": {False: 1, True: 3}})
    given = {"do": {"c": "0"}, "likelihoods": {"d": [3, 1]}}
    exact = enumeration.posterior(model_from_pgmpy(model), "b", **given)
    table = [[0, p] for p in exact.values()]
    assert_close(ours.query(["b", "c"]), DiscreteFactor(["b", "c"], [3, 2], table, model.states))
    assert ours.map_query(["b", "c"]) == {"b": max(exact, key=exact.get), "c": 0}
    assert ours.map_query(["c"]) == {"c": 0}


def test_a_call_may_set_the_samples_and_the_seed():
    def values(inference, **options):
        return list(inference.query(["a"], **options).values)

    plain, fixed = CSLWInference(diamond()), CSLWInference(diamond(), samples=1000, seed=3)
    assert values(plain, n_samples=1000, seed=3) == values(fixed) != values(fixed, n_samples=1001)


def test_changes_to_the_model_are_seen():
    model = diamond()
    ours = CSLWInference(model, seed=0)
    model.get_cpds("a").values[:] = [0, 1]
    assert list(ours.query(["a"]).values) == [0, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([[]], "at least one variable"),
        (["a"], "must be a list"),
        ([["A"]], "did you mean 'a'"),
        ([["a"], {"a": "y"}], "both"),
        ([["a"], {"c": "1"}], r"no state '1'; its states are \[1, 0\]"),
        ([["a"], ["c"]], "expected a dict"),
        ([["a"], None, [[0.5, 0.5]]], "TabularCPD or DiscreteFactor"),
        ([["a"], None, [TabularCPD("b", 2, [[0.5], [0.5]])]], "needs 3"),
        ([["a"], None, [TabularCPD("c", 2, [[0.1], [0.9]])]], "unclear"),
        ([["a"], None, [TabularCPD("a", 2, [[0.1], [0.9]])] * 2], "two likelihoods"),
    ],
)
def test_bad_queries_are_refused(arguments, message):
    with pytest.raises(cf.CSLWError, match=message):
        CSLWInference(diamond()).query(*arguments)


def test_causal_inference():
    model = diamond()
    ours = CausalInference(model).query(
        ["d"],
        do={"b": "x"},
        inference_algo=CSLWInference(model, samples=SAMPLES, seed=0),
        show_progress=False,
    )
    assert_close(ours, CausalInference(model).query(["d"], do={"b": "x"}, show_progress=False))


def test_predict_agrees_with_variable_elimination_on_alarm():
    packed = (files("pgmpy") / "utils/example_models/alarm.bif.gz").read_bytes()
    model = BIFReader(string=gzip.decompress(packed).decode()).get_model()
    data = cf.from_pgmpy(model).sample(30, seed=0).astype(object).drop(columns=list(model.nodes())[::5])
    pd.testing.assert_frame_equal(model.predict(data, algo=CSLWInference), model.predict(data, n_jobs=1))


def test_stochastic_predict():
    class Seeded(CSLWInference):
        def __init__(self, model):
            super().__init__(model, seed=0)

    model, rows = diamond(), 4000
    data = pd.DataFrame({"a": ["y"] * rows, "d": [False] * rows})
    predicted = model.predict(data, algo=Seeded, stochastic=True, seed=0, n_samples=SAMPLES)
    exact = VariableElimination(model).query(["b", "c"], {"a": "y", "d": False})
    for (b, c), share in predicted.value_counts(["b", "c"], normalize=True).items():
        p = exact.get_value(b=b, c=c)
        assert abs(share - p) <= 5 * math.sqrt(p / rows + 4 * p / SAMPLES)


@pytest.mark.parametrize("step", [1, 2, 5])
def test_map_sums_out_the_other_variables(step):
    model, evidence = grid(3, 4), {"2,3": "on"}
    variables = list(model.nodes())[:-1:step]
    assert CSLWInference(model).map_query(variables, evidence) == VariableElimination(model).map_query(
        variables, evidence, show_progress=False
    )


@pytest.mark.parametrize("cells", [8, 2**20])
def test_map_over_fifty_variables_is_bettered_by_no_single_change(cells, monkeypatch):
    monkeypatch.setattr(mode, "MAX_TABLE_CELLS", cells)
    model, evidence = grid(3, 17), {"1,8": "on"}
    with pytest.warns(cf.CSLWWarning, match="local search") if cells == 8 else nullcontext():
        found = CSLWInference(model, samples=2000, seed=0).map_query(evidence=evidence)
    assert len(found) == 50
    best = log_probability(model, found | evidence)
    for name, state in found.items():
        assert log_probability(model, found | evidence | {name: "on" if state == "off" else "off"}) < best


@pytest.mark.parametrize("count", [2, 9])
def test_map_falls_back_on_the_heaviest_sampled_state(count, monkeypatch):
    monkeypatch.setattr(mode, "MAX_TABLE_CELLS", 1)
    model, evidence = grid(3, 4), {"2,3": "on"}
    variables = list(model.nodes())[:count]
    found = CSLWInference(model, samples=SAMPLES, seed=0).map_query(variables, evidence)
    exact = VariableElimination(model).query(variables, evidence)
    top = exact.values.max()
    assert top - exact.get_value(**found) <= 5 * math.sqrt(2 * 4 * top / SAMPLES)


def test_a_sampled_map_on_thin_support_warns(monkeypatch):
    monkeypatch.setattr(mode, "MAX_TABLE_CELLS", 1)
    model = grid(3, 17)
    with pytest.warns(cf.UnreliableWarning, match="most probable state"):
        CSLWInference(model, samples=2000, seed=0).map_query(list(model.nodes())[10:])


def test_map_of_impossible_evidence_is_an_error():
    """Three bits cannot all differ, though each pair can."""
    pairs = {"ab": ["a", "b"], "bc": ["b", "c"], "ac": ["a", "c"]}
    model = network({"a": [], "b": [], "c": [], **pairs}, {name: [0, 1] for name in ["a", "b", "c", *pairs]})
    for name in pairs:
        model.get_cpds(name).values[:] = [np.eye(2), 1 - np.eye(2)]
    with pytest.raises(cf.ImpossibleEvidenceError):
        CSLWInference(model).map_query(["a"], dict.fromkeys(pairs, 1))


def test_with_neither_a_method_nor_a_budget_it_is_exact_where_that_is_cheap():
    def gap(inference, variables, **options):
        exact = VariableElimination(diamond()).query(variables, {"d": False})
        return abs(inference.query(variables, {"d": False}, **options).values - exact.values).max()

    for variables in ["a"], ["a", "b"]:
        assert gap(CSLWInference(diamond(), seed=0), variables) < 1e-12
        assert gap(CSLWInference(diamond(), seed=0, method="auto"), variables) > 1e-12
        assert gap(CSLWInference(diamond(), seed=0), variables, n_samples=1000) > 1e-12
    wide, question = grid(16, 16), (["14,15"], {"15,15": "on"})
    sampled = CSLWInference(wide, seed=0).query(*question)
    exact = CSLWInference(wide, method="exact").query(*question)
    assert 1e-12 < abs(sampled.values - exact.values).max() < 5 * math.sqrt(4 / 100_000)


def test_by_default_it_waits_for_an_elimination_that_sampling_would_beat():
    model, question = grid(12, 12), (["10,11"], {"11,11": "on"})
    exact = CSLWInference(model, method="exact").query(*question).values
    assert abs(CSLWInference(model, seed=0).query(*question).values - exact).max() < 1e-12
    assert abs(CSLWInference(model, seed=0, method="best").query(*question).values - exact).max() > 1e-12


def test_it_also_waits_for_a_wide_tree_to_be_cut_up():
    parents, rows = [f"p{at}" for at in range(18)], np.arange(2**18)
    chances = np.random.default_rng(0).random(1024)[rows >> 8]
    chances[-1] = 0.99  # so that it depends on every parent
    model = DiscreteBayesianNetwork([(parent, "y") for parent in parents])
    roots = [TabularCPD(parent, 2, [[0.5], [0.5]]) for parent in parents]
    model.add_cpds(*roots, TabularCPD("y", 2, [1 - chances, chances], parents, [2] * 18))
    found = CSLWInference(model, seed=0).query(["p0"], {"y": 1}).values
    assert found[0] == pytest.approx(chances[: 2**17].sum() / chances.sum(), rel=1e-12)


@pytest.mark.parametrize("method", ["query", "map_query"])
def test_the_arguments_of_approx_inference_by_position_or_name(method):
    ours = getattr(CSLWInference(diamond()), method)
    theirs = list(inspect.signature(getattr(ApproxInference, method)).parameters)[1:]
    named = {
        "variables": ["b"],
        "n_samples": 5000,
        "samples": None,
        "evidence": {"d": False},
        "virtual_evidence": [TabularCPD("a", 2, [[0.1], [0.9]])],
        "joint": True,
        "state_names": {"b": ["x", "y", "z"]},
        "show_progress": False,
        "seed": 1,
    }
    assert ours(*[named[name] for name in theirs]) == ours(**{name: named[name] for name in theirs})


def test_state_names_choose_and_order_the_states():
    ours = CSLWInference(diamond())
    whole, part = ours.query(["a", "b"]), ours.query(["a", "b"], state_names={"b": ["y", "z"], "c": [0]})
    assert part.state_names == {"a": ["y", "n"], "b": ["y", "z"]}
    assert part.values.tolist() == whole.values[:, [2, 0]].tolist()


def test_given_samples_are_counted():
    ours = CSLWInference(diamond())
    rows = pd.DataFrame({"c": [0, 0, 1, 1], "a": ["n", "n", "n", "y"], "d": [True, True, True, False]})
    assert ours.get_distribution(rows, ["a", "c"]).values.tolist() == [[0.25, 0], [0.25, 0.5]]
    assert ours.query(["c"], None, rows, {"d": True}).values == pytest.approx([1 / 3, 2 / 3])
    assert ours.map_query(["a", "c"], samples=rows) == {"a": "n", "c": 0}
    assert ours.map_query(["a", "c"], samples=rows.assign(_weight=[1, 1, 1, 5])) == {"a": "y", "c": 1}
    for bad, message in [
        (rows[["a"]], "no column 'c'"),
        (rows.assign(c=7), "no state"),
        (rows[:0], "no sample"),
    ]:
        with pytest.raises(cf.CSLWError, match=message):
            ours.query(["c"], samples=bad)


@pytest.mark.parametrize("variables", [["b"], ["a", "c"], None])
def test_max_marginal_is_the_largest_cell_of_the_posterior(variables):
    exact = VariableElimination(diamond()).query(variables or ["a", "b", "c"], {"d": True})
    assert CSLWInference(diamond()).max_marginal(variables, {"d": True}) == pytest.approx(exact.values.max())


def test_an_unknown_state_is_a_key_error_as_in_pgmpy():
    with pytest.raises(KeyError, match=r"^'c' has no state 2"):
        CSLWInference(diamond()).query(["a"], {"c": 2})


def garden():
    """No one waters in the rain, it never snows, and only snow brings ice."""
    parents = {
        "rain": [],
        "snow": [],
        "ice": ["snow"],
        "hose": ["rain", "ice"],
        "wet": ["rain", "hose", "snow"],
    }
    model = network(parents, dict.fromkeys(parents, (0, 1)))
    model.get_cpds("snow").values[:] = [1, 0]
    model.get_cpds("ice").values[:] = np.eye(2)
    model.get_cpds("hose").values[:, 1] = [[1], [0]]
    return model


@pytest.mark.parametrize("budget", [{}, {"samples": SAMPLES}])
@pytest.mark.parametrize("do", [{"hose": 1}, {"snow": 1}])
def test_causal_inference_over_tables_with_zeros(do, budget):
    model = garden()
    ours = CSLWInference(model, seed=0, **budget)
    found = CausalInference(model).query(["wet"], do=do, inference_algo=ours, show_progress=False)
    exact = enumeration.posterior(model_from_pgmpy(model), "wet", do=dict.fromkeys(do, "1"))
    assert_close(found, DiscreteFactor(["wet"], [2], list(exact.values())))
    with pytest.raises(cf.ImpossibleEvidenceError):
        ours.query(["wet"], {"rain": 1, **do})
    with pytest.raises(cf.ImpossibleEvidenceError):
        CausalInference(model).query(["wet"], evidence={"rain": 1, "hose": 1}, inference_algo=ours)


def test_a_dynamic_network_is_unrolled_as_far_as_a_call_reaches():
    step = np.array([[0.9, 0.3], [0.1, 0.7]])
    model = DynamicBayesianNetwork([(("x", 0), ("x", 1))])
    model.add_cpds(TabularCPD(("x", 0), 2, [[0.2], [0.8]]), TabularCPD(("x", 1), 2, step, [("x", 0)], [2]))
    ours, five_steps = CSLWInference(model, seed=0), np.linalg.matrix_power(step, 5)
    assert ours.query([("x", 7)], {("x", 2): 1}).values == pytest.approx(five_steps[:, 1])
    late = [TabularCPD(("x", 5), 2, [[1], [0]])]
    backward = five_steps[0] * [0.2, 0.8]
    assert ours.query([("x", 0)], None, late).values == pytest.approx(backward / backward.sum())
    assert ours.map_query(evidence={("x", 2): 1}) == {("x", 0): 1, ("x", 1): 1}
    assert list(ours.simulate(2, n_time_slices=3)) == [("x", 0), ("x", 1), ("x", 2)]
    assert ours.predict(pd.DataFrame([[1]], columns=[("x", 2)])).to_dict("list")["x", 1] == [1]


def test_a_model_in_memory_has_no_limit_on_its_entries(monkeypatch):
    monkeypatch.setattr(limits, "ENTRIES", limits.Limit(3, "entries"))
    assert cf.from_pgmpy(diamond()).variables == ("a", "b", "c", "d")
