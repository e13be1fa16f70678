"""The plans that a network keeps for small exact questions."""

import itertools
import math
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from copy import copy

import pytest
from hypothesis import given, settings

import cslw_fast as cf
from cslw_fast.elimination.prepared import Prepared
from cslw_fast.tasks import small
from cslw_fast.tasks.engine import Engine
from tests.networks import example, small_questions
from tests.oracles import enumeration

EXACT = {"method": "exact", "seed": 0}
OBSERVED = "HR", "CVP", "SAO2"


@pytest.fixture
def alarm():
    """With no plan yet."""
    return copy(example("alarm"))


def every_state(net, names):
    return [dict(zip(names, states, strict=True)) for states in itertools.product(*map(net.states, names))]


def answers(net, evidence):
    return (
        net.query(["BP", "HR", "LVFAILURE"], evidence, **EXACT).to_dict() | {"seconds": None},
        net.probability({"BP": {"LOW", "HIGH"}, "CO": "LOW"}, evidence, **EXACT).value,
        net.log_evidence(evidence, **EXACT).value,
        net.joint(["CO", "HYPOVOLEMIA"], evidence, **EXACT).to_dict(),
    )


def kept(net):
    return net._engine._plans.plan.cache_info()


def precisely(value):
    return pytest.approx(value, rel=1e-9, abs=1e-300)


@settings(max_examples=60)
@given(small_questions())
def test_one_plan_equals_enumeration_for_each_state_of_the_evidence(question):
    model, target, observed = question
    net, rows = cf.Network(model), list(enumeration.joint(model))
    free = [name for name in model.variables if name not in observed][::-1]
    event = {target: model.variables[target].states[-1]}
    for evidence in every_state(net, observed)[:6]:
        agreeing = [(row, weight) for row, weight in rows if enumeration.holds(model, row, evidence)]
        total = sum(weight for _, weight in agreeing)

        def chance(conditions, agreeing=agreeing, total=total):
            return (
                sum(weight for row, weight in agreeing if enumeration.holds(model, row, conditions)) / total
            )

        if not total:
            for ask, what in (net.query, free), (net.joint, free), (net.probability, event):
                with pytest.raises(cf.ImpossibleEvidenceError):
                    ask(what, evidence, **EXACT)
            continue
        assert net.log_evidence(evidence, **EXACT).value == pytest.approx(math.log(total), abs=1e-9)
        assert net.probability(event, evidence, **EXACT).value == precisely(chance(event))
        post = net.query(None, evidence, **EXACT)
        for name in model.variables:
            assert post[name][net.states(name)[0]] == precisely(chance({name: net.states(name)[0]}))
        for row in net.joint(free[:3], evidence, **EXACT).head(6).to_dict("records"):
            assert row["probability"] == precisely(chance({name: row[name] for name in free[:3]}))


def test_warm_equals_cold_to_the_digit(alarm):
    cases = every_state(alarm, OBSERVED)
    warm = [answers(alarm, evidence) for evidence in cases]
    assert (kept(alarm).misses, kept(alarm).hits) == (4, 4 * len(cases) - 4)
    for evidence, expected in list(zip(cases, warm, strict=True))[::5]:
        assert answers(copy(alarm), evidence) == expected
        assert answers(alarm, dict(reversed(evidence.items()))) == expected


def test_a_plan_and_the_general_way_give_the_same_result(alarm, monkeypatch):
    evidence = {"HR": "LOW", "CVP": "HIGH"}
    for ask, what in (alarm.query, ["BP", "HR"]), (alarm.probability, "BP=LOW"):
        planned = ask(what, evidence, **EXACT)
        with monkeypatch.context() as patched:
            patched.setattr(small.PreparedStore, "question", lambda *_: None)
            general = ask(what, evidence, **EXACT)
        assert str(planned).splitlines()[:-1] == str(general).splitlines()[:-1]
        assert planned.to_dict().keys() == general.to_dict().keys()
    assert (kept(alarm).misses, kept(alarm).hits) == (2, 0)
    facts = "samples", "ess", "reliable", "certified", "method", "seed", "stopped"
    assert [getattr(planned, fact) for fact in facts] == [getattr(general, fact) for fact in facts]


def test_threads_share_the_plans(alarm):
    cases = every_state(alarm, OBSERVED)
    expected = [dict(example("alarm").query("BP", evidence, **EXACT)["BP"]) for evidence in cases]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(lambda case: dict(alarm.query("BP", case, **EXACT)["BP"]), cases * 20))
    finally:
        sys.setswitchinterval(interval)
    assert found == expected * 20


def test_a_question_that_starts_amid_another_does_not_disturb_it(alarm, monkeypatch):
    low, high = ({"HR": state} for state in ("LOW", "HIGH"))
    expected, joint, inner = alarm.probability("BP=LOW", low, **EXACT).value, Prepared._joint, []

    def interrupted(plan, room):
        monkeypatch.undo()
        inner.append(alarm.probability("BP=LOW", high, **EXACT).value)
        return joint(plan, room)

    monkeypatch.setattr(Prepared, "_joint", interrupted)
    assert alarm.probability("BP=LOW", low, **EXACT).value == expected != inner[0]


def test_plans_do_not_travel(alarm):
    cold = pickle.dumps(alarm)
    expected = answers(alarm, {"HR": "LOW"})
    assert len(pickle.dumps(alarm)) == len(cold)
    assert answers(pickle.loads(pickle.dumps(alarm)), {"HR": "LOW"}) == expected
    engine = pickle.loads(pickle.dumps(alarm._engine))  # as it goes to a worker, with a table's rows
    assert isinstance(engine, Engine)
    assert engine._plans.plan.cache_info().currsize == 0
    assert engine._plans.compiled is engine.compiled


def test_the_store_is_bounded(alarm):
    first = answers(alarm, {"HR": "LOW"})
    for target, other in itertools.islice(itertools.permutations(alarm.variables, 2), 2 * small.MAX_PLANS):
        alarm.query(target, {other: alarm.states(other)[0]}, **EXACT)
    assert kept(alarm).currsize == small.MAX_PLANS
    assert answers(alarm, {"HR": "LOW"}) == first


def test_no_plan_is_kept_for_a_large_elimination(alarm, monkeypatch):
    expected = example("alarm").query("BP", "HR=LOW", **EXACT)
    monkeypatch.setattr(small, "MAX_PLAN_CELLS", 100)
    monkeypatch.delattr(Prepared, "solve")
    assert dict(alarm.query("BP", "HR=LOW", **EXACT)["BP"]) == precisely(dict(expected["BP"]))


def test_results_share_nothing_that_can_change(alarm):
    evidence = {"HR": "LOW"}
    post, frame = alarm.query("BP", evidence, **EXACT), alarm.joint(["BP", "CO"], evidence, **EXACT)
    before = post.to_dict(), frame.to_dict()
    evidence["HR"] = "HIGH"
    alarm.query("BP", evidence, **EXACT), alarm.joint(["BP", "CO"], evidence, **EXACT)
    assert (post.to_dict(), frame.to_dict()) == before
    assert list(map(str, post._given.evidence)) == ["HR=LOW"]
    frame.loc[:, ["probability", "stderr"]] = 1.0
    assert alarm.joint(["BP", "CO"], "HR=LOW", **EXACT).to_dict() == before[1]


def test_impossible_evidence_is_named_and_leaves_the_plan_sound():
    net = copy(example("asia"))
    possible = {"lung": "no", "either": "no", "smoke": "yes"}
    before = net.query("dysp", possible, **EXACT)["dysp"]
    with pytest.raises(cf.ImpossibleEvidenceError, match="lung=yes and either=no cannot hold together"):
        net.query("dysp", possible | {"lung": "yes"}, **EXACT)
    assert net.query("dysp", possible, **EXACT)["dysp"] == before
    assert kept(net).misses == 1


def test_one_plan_serves_states_that_need_logs_and_states_that_do_not():
    lines = ["x ~ bernoulli(0.3)."]
    for i in range(4):
        lines += [f"a{i} ~ bernoulli({p}) := x={s}." for s, p in enumerate((1e-200, 0.5)[:: (-1) ** i])]
    net = cf.loads("\n".join(lines))
    for state, log_evidence in [(1, 2 * math.log(0.5e-200)), (0, math.log(0.25))] * 2:
        evidence = {f"a{i}": state for i in range(4)}
        assert net.query("x", evidence, **EXACT)["x"]["1"] == precisely(0.3)
        assert net.log_evidence(evidence, **EXACT).value == precisely(log_evidence)
    assert kept(net).misses == 2


@pytest.mark.parametrize(
    ("event", "evidence", "expected"),
    [
        ("smoke=yes", "smoke=yes", 1.0),
        ("smoke=no", "smoke=yes", 0.0),
        ("smoke=yes, smoke=no", None, 0.0),
        ("either=no, lung=yes", None, 0.0),
        ("lung={yes,no}", "xray=yes", 1.0),
        ("lung=yes", "smoke=yes, smoke=yes", 0.1),
        ("lung=yes", "smoke=yes, xray={yes,no}", 0.1),
    ],
)
def test_names_that_recur_and_events_that_are_certain(event, evidence, expected):
    assert example("asia").probability(event, evidence, **EXACT).value == precisely(expected)


def test_evidence_may_be_an_iterator():
    for more in [], ["xray={yes,no}"]:
        post = example("asia").query("lung", iter(["smoke=yes", *more]), **EXACT)
        assert post["lung"]["yes"] == precisely(0.1)


def test_an_event_over_more_variables_than_an_array_has_axes():
    net = cf.loads("\n".join(f"x{i} ~ discrete([1:only])." for i in range(70)))
    assert net.probability(dict.fromkeys(net.variables, "only"), **EXACT).value == 1
