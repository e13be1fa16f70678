"""ProbLog programs, against ProbLog's own answers and against enumerated worlds."""

import itertools
import math
import random
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest
from problog import get_evaluatable
from problog.errors import InconsistentEvidenceError
from problog.formula import LogicDAG, LogicFormula
from problog.program import PrologString
from scipy.sparse.csgraph import shortest_path

import cslw_fast as cf
from cslw_fast.formats import limits
from cslw_fast.formats.problog.circuit import TRUE, Circuit, Gate
from cslw_fast.formats.problog.cycles import Definition, translated
from tests.formats.inspection import assert_valid, refusal
from tools.random_problog import random_program

ALARM = """
0.1::burglary. 0.2::quake(big); 0.3::quake(small).
0.9::alarm :- burglary.
0.5::alarm :- quake(big).
calm :- \\+ alarm.
loud :- alarm.
sure. never :- fail.
0.5::rumour. told :- rumour.
evidence(calm, false). evidence(\\+ quake(small)).
query(burglary). query(quake(_)). query(\\+ loud). query(sure). query(never). query(told). query(rumour).
"""


def opened(text, **options):
    return cf.from_problog(PrologString(text), **options)


def exactly(network, evidence):
    return {name: states[1] for name, states in network.query(None, evidence, method="exact").items()}


def by_problog(text):
    """Empty where an assertion fails within ProbLog, as one does on some cycles."""
    with suppress(AssertionError):
        return {
            str(atom): p for atom, p in get_evaluatable().create_from(PrologString(text)).evaluate().items()
        }
    return {}


@pytest.mark.parametrize(
    "form",
    [
        lambda program: program,
        LogicFormula.create_from,
        LogicDAG.create_from,
        lambda program: LogicDAG.create_from(program, keep_all=True),
    ],
)
def test_the_atoms_are_the_variables(form):
    network, evidence = cf.from_problog(form(PrologString(ALARM)))
    right = by_problog(ALARM)
    assert evidence == {"calm": "0", "quake(small)": "0"}
    assert network.variables == (*right, "calm")
    assert {network.states(name) for name in network.variables} == {("0", "1")}
    assert exactly(network, evidence) == pytest.approx(right | {"calm": 0})
    assert exactly(cf.loads(network.to_rules()), evidence) == pytest.approx(right | {"calm": 0})
    assert_valid(network._engine.model)


def test_a_file_may_consult_those_beside_it(tmp_path):
    (tmp_path / "facts.pl").write_text("0.3::a.\n0.2::b :- c.")
    (tmp_path / "main.pl").write_bytes(":- consult(facts).\r\n% ±\r\nquery(a).".encode("utf-16"))
    assert exactly(*cf.from_problog(tmp_path / "main.pl")) == {"a": pytest.approx(0.3)}
    (tmp_path / "main.pl").write_text(":- consult(facts). query(b).")
    with pytest.raises(cf.FormatError, match=r"facts\.pl, line 2: UnknownClause"):
        cf.from_problog(str(tmp_path / "main.pl"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cslw_fast.UnreliableWarning")
def test_random_programs():
    """Of the first-order programs only the small ones, since ProbLog's solver takes minutes on others."""
    compared = 0
    for seed in range(240):
        if "object(c)" in (text := random_program(seed)) and seed % 2:
            continue
        try:
            network, evidence = opened(text)
            found, right = exactly(network, evidence), by_problog(text)
        except cf.TooWideError:
            continue
        except cf.ImpossibleEvidenceError:
            with suppress(InconsistentEvidenceError):
                assert not by_problog(text), seed
            continue
        except cf.FormatError as error:
            if "NegativeCycle" in error.cause:  # which ProbLog finds in a few stratified programs
                continue
            raise
        compared += bool(right)
        assert exactly(cf.loads(network.to_rules()), evidence) == pytest.approx(found, abs=1e-9), seed
        assert {name: found[name] for name in right} == pytest.approx(right, abs=1e-9), seed
        for method in "cslw", "lw", "tilted", "buckets":
            post = network.query(list(right) or None, evidence, method=method, samples=20_000, seed=seed)
            for name, chance in right.items():
                assert post[name][1] == pytest.approx(chance, abs=5 * post.stderr[name][1] + 1e-9), seed
    assert compared >= 130


@pytest.mark.parametrize("seed", range(60))
def test_the_circuit_has_the_least_fixpoint_in_every_world(seed):
    rng, facts, nodes = random.Random(seed), range(1, 7), range(7, 7 + 3 + seed // 3)
    children = [*nodes, *nodes, *facts, *(-fact for fact in facts)]
    definitions = {
        key: Definition(rng.random() < 0.45, rng.sample(children, rng.randint(1, 3)), None) for key in nodes
    }
    circuit = Circuit()
    literals = {fact: circuit.choose([0.5, 0.5])[0] for fact in facts}
    literals = translated(definitions, nodes, circuit, literals)

    worlds = np.array(list(itertools.product([False, True], repeat=len(facts)))).T
    right = dict(zip(facts, worlds, strict=True)) | dict.fromkeys(nodes, worlds[0] & False)
    found = {TRUE: worlds[0] | True}

    def combined(is_and, keys, values):
        return (np.all if is_and else np.any)([values[abs(key)] ^ (key < 0) for key in keys], axis=0)

    for key in [*nodes] * len(nodes):
        right[key] = combined(*definitions[key][:2], right)
    for number, node in circuit.nodes.items():
        found[number] = (
            combined(not node.decider, node.inputs, found) if isinstance(node, Gate) else worlds[node.choice]
        )
    for key in nodes:
        assert combined(True, [literals[key]], found).tolist() == right[key].tolist()


@pytest.mark.parametrize(
    ("side", "rule"), [(7, "path(X,Y) :- link(X,Z), path(Z,Y)."), (2, "path(X,Y) :- path(X,Z), path(Z,Y).")]
)
def test_reachability_with_cycles_is_that_of_simulated_graphs(side, rule):
    size, count = side * side, 3000
    edges = [(a, b) for a in range(size) for b in (a + 1, a + side) if b < size and (b % side or b > a + 1)]
    facts = " ".join(f"0.55::edge({a},{b})." for a, b in edges)
    rules = f"link(X,Y) :- edge(X,Y) ; edge(Y,X). path(X,Y) :- link(X,Y). {rule}"
    text = f"{facts} {rules} query(path(0,{size - 1}))."
    found = opened(text)[0].probability({f"path(0,{size - 1})": 1}, seed=0)
    rng, graph, joined = np.random.default_rng(0), np.zeros((size, size)), 0
    for _ in range(count):
        graph[tuple(np.transpose(edges))] = rng.random(len(edges)) < 0.55
        joined += shortest_path(graph, directed=False, indices=0)[-1] < math.inf
    assert found.value == pytest.approx(joined / count, abs=5 * math.hypot(found.stderr, 0.5 / count**0.5))


def test_evidence_on_a_probabilistic_clause_weighs_and_does_not_reject():
    signs = " ".join(f"0.3::sign({i}) :- ill. 0.2::sign({i}). evidence(sign({i}))." for i in range(30))
    network, evidence = opened(f"1e-9::ill. {signs} query(ill).")
    odds = 1e-9 / (1 - 1e-9) * (0.44 / 0.2) ** 30
    assert exactly(network, evidence)["ill"] == pytest.approx(odds / (1 + odds))
    found = network.log_evidence(evidence, do={"ill": 0}, method="lw", samples=100, seed=0)
    assert found.value == pytest.approx(30 * math.log(0.2))


@pytest.mark.parametrize("zeros", [0, 0.5])
def test_a_hidden_markov_model_is_one_variable_a_step(zeros):
    rng, size, steps = np.random.default_rng(0), 10, 12
    moves = rng.random((size, size)) * (rng.random((size, size)) >= zeros) + np.eye(size, k=1) + np.eye(size)
    moves, signs = moves / moves.sum(axis=1, keepdims=True), rng.dirichlet(np.ones(3), size)
    seen = rng.integers(3, size=steps)

    def heads(name, time, row):
        return "; ".join(f"{p!r}::{name}({time},{state})" for state, p in enumerate(row.tolist()) if p)

    lines = [f"{heads('at', 0, np.full(size, 1 / size))}.", f"query(at({steps - 1},_))."]
    lines += [f"{heads('at', 'T', row)} :- T > 0, S is T - 1, at(S,{i})." for i, row in enumerate(moves)]
    lines += [f"{heads('sign', 'T', row)} :- at(T,{i})." for i, row in enumerate(signs)]
    network, evidence = opened(
        "\n".join([*lines, *(f"evidence(sign({t},{s}))." for t, s in enumerate(seen))])
    )
    right = signs[:, seen[0]]
    for sign in seen[1:]:
        right = right @ moves * signs[:, sign]
    assert sum(each.hidden for each in network._engine.model.variables.values()) == 2 * steps
    found, post = exactly(network, evidence), network.query(None, evidence, seed=0)
    for state, chance in enumerate(right / right.sum()):
        name = f"at({steps - 1},{state})"
        assert found[name] == pytest.approx(chance)
        assert post[name][1] == pytest.approx(chance, abs=5 * post.stderr[name][1])


def test_random_tables_with_gaps_overlaps_and_other_readers():
    for seed in range(150):
        rng, lines, atoms = (
            random.Random(seed),
            ["0.3::v(0,0); 0.5::v(0,1). 0.4::f."],
            ["v(0,0)", "v(0,1)", "f"],
        )
        for variable in range(1, 5):
            parent, other = rng.randrange(variable), rng.choice(atoms)
            bodies = [f"v({parent},0)", f"v({parent},1), {other}", f"v({parent},1), \\+{other}", other]
            bodies += [f"\\+v({parent},0), v({variable},2)"]  # which a row of the same table proves
            lines += [f"0.6::v({variable},0); 0.1::v({variable},1); 0.2::v({variable},2) :- {bodies[0]}."]
            for body in rng.sample(bodies[1:], rng.randint(1, 2)):
                heads = [f"0.{rng.randint(1, 4)}::v({variable},{rng.randrange(2)})" for _ in range(2)]
                lines += [f"{'; '.join(heads)} :- {body}."]
            atoms += [f"v({variable},{state})" for state in range(3)]
        text = "\n".join(
            [
                *lines,
                *(f"query({atom})." for atom in rng.sample(atoms, 3)),
                "both :- v(4,0), v(3,1). query(both).",
            ]
        )
        assert exactly(*opened(text)) == pytest.approx(by_problog(text), abs=1e-9), seed


def test_a_body_may_depend_on_another_row_of_its_own_table():
    text = "0.5::x. 0.6::a; 0.3::b :- x. g :- b. g :- y. 0.4::y. 0.2::a :- \\+x, g. query(a)."
    assert exactly(*opened(text)) == pytest.approx(by_problog(text))


def test_tiny_probabilities():
    network, evidence = opened("10**(-200)::a. 10**(-200)::b. c :- a, b. evidence(c).")
    assert network.log_evidence(evidence, method="exact").value == pytest.approx(-400 * math.log(10))
    with pytest.warns(cf.CSLWWarning, match="1.4e-15 on line 2 is read as 1e-15"):
        opened("0.0::z. % 1e-20\n1.4e-15::a. query(a).")


def test_threads_keep_their_programs_apart():
    text = ":- use_module(library(assert)). seen(none). query(seen(_))."
    text += " :- between(1,40,_), assertz(seen({})), fail ; true."
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda number: opened(text.format(number))[0].variables, range(8)))
    assert [set(names) for names in found] == [{"seen(none)", f"seen({number})"} for number in range(8)]


def test_wide_gates_and_deep_recursion():
    text = "0.001::a(X) :- between(1,700,X). any :- a(_). query(any). query(upto(1500))."
    text += " upto(0). 0.999::upto(N) :- N > 0, M is N - 1, upto(M)."
    assert exactly(*opened(text)) == pytest.approx({"any": 1 - 0.999**700, "upto(1500)": 0.999**1500})


def test_a_full_disjunction_leaves_nothing_over():
    network, evidence = opened("0.1::a; 0.2::b; 0.7::c. some :- a ; b ; c. evidence(some, false). query(a).")
    with pytest.raises(cf.ImpossibleEvidenceError):
        exactly(network, evidence)


@pytest.mark.parametrize(
    "text",
    [
        "0.2::a; 0.5::b; 0.3::a. evidence(a, false). evidence(b, false).",
        "0.2::a; 0.5::b; 0.3::c. 0.4::x; 0.6::y :- a. 0.1::x; 0.9::y :- b. 0.7::x; 0.3::y :- c. "
        "evidence(x, false). evidence(y, false).",
    ],
)
def test_a_contradiction_among_heads_is_found_though_the_query_does_not_need_them(text):
    network, evidence = opened(f"{text} 0.5::apart. query(apart).")
    with pytest.raises(cf.ImpossibleEvidenceError):
        network.query("apart", evidence, seed=0)


def test_a_gate_that_every_outcome_decides_is_a_constant():
    network, _ = opened(
        "0.2::a; 0.5::b. both :- a, b. not_both :- \\+a ; \\+b. query(both). query(not_both)."
    )
    assert_valid(network._engine.model)
    assert exactly(cf.loads(network.to_rules()), {}) == {"both": 0, "not_both": 1}


def test_only_facts_can_be_set():
    network, _ = opened(
        ALARM + "who(ann). 0.3::tired(X) :- who(X). yawn :- tired(ann). query(yawn). query(tired(_))."
    )
    for each in network, cf.loads(network.to_rules()):
        post = each.query(["told", "yawn"], do={"rumour": 1, "tired(ann)": 1}, method="exact")
        assert (post["told"][1], post["yawn"][1]) == (1, 1)
        for atom in "told", "calm", "quake(big)", "sure", "yawn":
            with pytest.raises(cf.CSLWError, match="is no probabilistic fact"):
                each.query("rumour", do={atom: 1})
    assert network.to_rules().startswith(":- cslw_format(1).")
    renamed, _ = cf.from_problog(LogicDAG.create_from(PrologString("0.3::a. b :- a. query(b).")))
    with pytest.raises(cf.CSLWError, match="is no probabilistic fact"):
        renamed.query("b", do={"b": 1})


def test_a_cascade_in_which_each_step_needs_the_last_two():
    """Every conjunction is lagged, and the last step is reached only in the last round."""
    text = "0.9::on(0). 0.9::on(1). on(0) :- on(11). on(1) :- on(11). query(on(11))."
    text += " 0.9::on(N) :- between(2,11,N), A is N - 1, B is N - 2, on(A), on(B)."
    assert exactly(*opened(text))["on(11)"] == pytest.approx(0.9**12)


def test_evidence_that_is_neither_true_nor_false():
    with pytest.warns(cf.CSLWWarning, match="neither true nor false.*: a"):
        network, evidence = opened("0.5::a. evidence(a, ture).")
    assert (network.variables, evidence) == (("a",), {})


@pytest.mark.parametrize(
    ("text", "cause", "line"),
    [
        ("?::go. utility(go, 3).", "is a decision", 2),
        ("?::go; ?::stay. query(a).", "is a decision", 2),
        ("t(_)::b :- a. query(b).", "is a learnable weight", 2),
        ("t(0.5)::b. query(a).", "is a learnable weight", 2),
        ("(4,5)::b. query(b).", "other semirings", 2),
        ("normal(0,1)::b. query(b).", "normal(0,1) is no probability", 2),
        (
            ":- use_module(library(aproblog)). :- use_semiring(p,t,z,o,n,true,false). query(a).",
            "semiring",
            None,
        ),
        ("1.5::b. query(b).", "1.5 is not between 0 and 1", 2),
        ("0.6::b; 0.6::c. query(b). query(c).", "sum to 1.2", 2),
        ("b :- a, . query(b).", "ParseError", 2),
        ("b :- c. query(b).", "No clauses found for 'c/0'", 2),
        ("b :- a, \\+ c. c :- \\+ b. query(b).", "Negative cycle", 2),
        ("b :- X is 1 / 0. query(b).", "ArithmeticError", 2),
        ("evidence(a, true). evidence(a, false).", "both true and false", 2),
        ("b :- a.", "no query", None),
        ("0.3::p(((a;b);c)). 0.8::p((a;(b;c))). query(p(_)).", "two different atoms", None),
    ],
)
def test_refusals(text, cause, line, tmp_path):
    (path := tmp_path / "model.pl").write_text(f"0.5::a.\n{text}")
    with pytest.raises(cf.FormatError) as caught:
        cf.from_problog(path)
    assert cause in caught.value.cause
    assert (caught.value.file, caught.value.line) == (str(path), line)


def test_a_ground_program_with_a_negation_in_a_cycle_is_refused():
    formula = LogicFormula()
    node = formula.add_or([formula.add_atom("a", 0.5)], readonly=False)
    formula.add_disjunct(node, -node)
    formula.add_query("b", node)
    with pytest.raises(cf.FormatError, match="a cycle through b has a negation"):
        cf.from_problog(formula)


@pytest.mark.parametrize(
    "text",
    [
        "p(N) :- M is N + 1, p(M). query(p(0)).",
        "n(0). n(s(X)) :- n(X). query(n(_)).",
        "p(X) :- p(f(X, X)). query(p(a)).",
        "p :- between(1, 1000000000000, _). query(p).",
    ],
)
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # an interrupted finaliser
def test_a_grounding_that_never_ends_is_stopped(text):
    with pytest.raises(cf.FormatError, match="may never end"):
        opened(text, grounding_seconds=0.2)
    assert "cslw supervised" not in [thread.name for thread in threading.enumerate()]


@pytest.mark.parametrize(("name", "most"), [("GATES", 5), ("VARIABLES", 5), ("ENTRIES", 2), ("STATES", 2)])
def test_limits(name, most, monkeypatch):
    monkeypatch.setattr(limits, name, limit := getattr(limits, name)._replace(most=most))
    with pytest.raises(cf.FormatError, match=f"limit of {most} {limit.unit}"):
        opened(ALARM)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_grounding_that_fills_the_memory_is_stopped(monkeypatch):
    monkeypatch.setattr(limits, "GROUNDING_OBJECTS", limits.GROUNDING_OBJECTS._replace(most=100_000))
    with pytest.raises(cf.FormatError, match="limit of 100,000 Python objects"):
        opened("p :- between(1, 1000000000000, _). query(p).")


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        ("0.5::a. query(a).", {}, "PrologString"),
        (3, {}, "expected a path or a problog program"),
        ("absent.pl", {}, "cannot read the file"),
        ("absent.pl", {"grounding_seconds": 0}, "must be a number above 0"),
    ],
)
def test_bad_arguments(source, options, cause):
    with pytest.raises(cf.CSLWError, match=cause):
        cf.from_problog(source, **options)


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "problog.engine", None)
    for module in "reader", "grounding":
        monkeypatch.delitem(sys.modules, f"cslw_fast.formats.problog.{module}", raising=False)
    with pytest.raises(cf.CSLWError, match="extra 'problog'"):
        cf.from_problog("any.pl")


@pytest.mark.parametrize(
    "text",
    [
        ALARM,
        "0.8::ice. 0.9::skid :- ice.",
        "0.8::ice. query(ice).",
        "0.8::ice. 0.9::grip :- \\+ ice.",
        "0.5::wet(X) :- road(X). road(a).",
        "0.2::a; 0.3::b.",
        "t(_)::a.",
        "?::go.",
        "edge('A', [1]).\nquery(edge(_, _)).",
        "rain.\nquery(rain).",
        ":- use_module(library(lists)).\nP::heads(P) :- member(P, [0.5]).",
    ],
)
def test_load_points_to_from_problog(text):
    assert refusal(text).cause.count("from_problog") == 1
