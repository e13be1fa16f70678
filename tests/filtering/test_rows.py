"""How `filter` reads its names, cells and options, and what becomes of rows without an answer."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cslw_fast as cf

LOAF = Path(__file__).parents[1] / "data" / "dialects" / "genie_dynamic.xdsl"
EACH_ROUTE = pytest.mark.parametrize("method", ["auto", "exact", "smc", "cslw"])
STEPS = 5


def machine_rules():
    """A machine that stays broken once it breaks. Only then can it smoke."""
    lines = ["old ~ bernoulli(0.3).", "broken(0) ~ bernoulli(0.2) := old=0."]
    lines.append("broken(0) ~ bernoulli(0.5) := old=1.")
    for t in range(STEPS):
        if t:
            lines.append(f"broken({t}) ~ bernoulli(1) := broken({t - 1})=1.")
            lines.append(f"broken({t}) ~ bernoulli(0.1) := broken({t - 1})=0, old=0.")
            lines.append(f"broken({t}) ~ bernoulli(0.3) := broken({t - 1})=0, old=1.")
        lines.append(f"sign({t}) ~ discrete([0.7:quiet, 0.3:loud, 0:smoke]) := broken({t})=0.")
        lines.append(f"sign({t}) ~ discrete([0:quiet, 0.6:loud, 0.4:smoke]) := broken({t})=1.")
        lines.append(f"heat({t}) ~ gaussian(20, 25) := broken({t})=0.")
        lines.append(f"heat({t}) ~ gaussian(28, 25) := broken({t})=1.")
    return "\n".join(lines) + "\n"


def level_rules():
    lines = [f"x({t}) ~ gaussian(x({t - 1}), 1)." for t in range(1, STEPS)]
    lines += [f"y({t}) ~ gaussian(x({t}), 1)." for t in range(STEPS)]
    return "\n".join(["x(0) ~ gaussian(0, 1).", *lines]) + "\n"


NET = cf.loads(machine_rules())
LEVEL = cf.loads(level_rules())
CASES = pd.DataFrame({"sign": ["quiet", "loud", None, "loud", "loud"]})


def evidence_of(cases):
    return {
        name if name == "old" else f"{name}({t})": cell
        for t, (_, row) in enumerate(cases.iterrows())
        for name, cell in row.dropna().items()
    }


def run(names, cases, method="auto", net=NET, **given):
    return net.filter(names, cases, stderr=True, method=method, samples=50_000, seed=0, **given)


def assert_row_is_the_query(row, name, variable, evidence, net=NET, **given):
    """Exact rows have no errors, and must agree up to rounding."""
    post = net.query(variable, evidence, method="exact", **given)
    expected = {f"{name}_{label}": value for label, value in post[variable].items()}
    expected["log_evidence"] = net.log_evidence(evidence, method="exact", **given).value
    for label, value in expected.items():
        assert row[f"{label}_stderr"] < 0.03
        assert row[label] == pytest.approx(value, abs=5 * row[f"{label}_stderr"] + 1e-9), label


def assert_rows_are_the_queries(frame, name, cases, net=NET):
    for t in range(len(cases)):
        variable = name if name == "old" else f"{name}({t})"
        assert_row_is_the_query(frame.iloc[t], name, variable, evidence_of(cases[: t + 1]), net)


def assert_answers_end_at(frame, row, reason):
    assert frame["error"][:row].isna().all()
    assert reason in frame["error"][row]
    assert frame["error"][row + 1 :].str.contains("an earlier row").all()
    assert frame.filter(regex="^(broken|x)_")[row:].isna().all(axis=None)
    assert list(frame["reliable"]) == [place < row for place in frame.index]


def test_columns_and_index():
    cases = CASES.set_axis(pd.date_range("2020-01-01", periods=STEPS, name="day")[::-1])
    before, frame = cases.copy(), NET.filter(["heat", "broken"], cases)
    labels = ["heat_mean", "heat_std", "broken_0", "broken_1", "log_evidence"]
    assert list(frame.columns) == labels
    pd.testing.assert_index_equal(frame.index, cases.index)
    pd.testing.assert_frame_equal(cases, before)
    assert frame.reset_index(drop=True).equals(NET.filter(["heat", "broken"], CASES))

    more = [*(f"{label}_stderr" for label in labels), "samples", "ess", "reliable", "stopped"]
    assert list(NET.filter(["heat", "broken"], cases, stderr=True).columns) == labels + more


def test_no_names_ask_for_every_variable():
    names = {label.rpartition("_")[0] for label in NET.filter(None, CASES).columns[:-1]}
    assert names == {"old", "broken", "sign", "heat"}


@EACH_ROUTE
def test_no_rows_give_the_columns_alone(method):
    frame = NET.filter("broken", CASES[:0], method=method)
    assert (len(frame), list(frame.columns)) == (0, ["broken_0", "broken_1", "log_evidence"])


def test_columns_that_name_no_variable_pass_through():
    with pytest.warns(cf.CSLWWarning, match="passing through .*'shift'"):
        frame = NET.filter("broken", CASES.assign(shift=list("abcde")))
    assert list(frame.pop("shift")) == list("abcde")
    assert frame.equals(NET.filter("broken", CASES))


def test_a_column_that_is_asked_about_repeats_its_cells_and_predicts_the_empty_ones():
    with pytest.warns(cf.CSLWWarning, match="the cases observe"):
        frame = run("sign", CASES)
    assert_rows_are_the_queries(frame, "sign", CASES)


def test_an_unrolled_file_has_its_slices_in_brackets():
    net, rooms = cf.load(LOAF, slices=4), ["cold", None, "warm", None]
    frame = net.filter(None, pd.DataFrame({"Room": rooms}), stderr=True)
    for t, row in frame.iterrows():
        evidence = {f"(Room, {step})": rooms[step] for step in range(t + 1) if rooms[step]}
        assert_row_is_the_query(row, "Room", f"(Room, {t})", evidence, net)
        assert_row_is_the_query(row, "Yeast", "Yeast", evidence, net)


@pytest.mark.parametrize("empty", [None, math.nan, pd.NA, "", " "], ids=repr)
def test_an_empty_cell_is_not_observed(empty):
    cases = pd.DataFrame({"sign": ["quiet", "loud", empty, "loud", "loud"], "heat": [empty] * STEPS})
    assert NET.filter("broken", cases).equals(NET.filter("broken", CASES))


@EACH_ROUTE
def test_rows_without_columns_are_forecasts(method):
    cases = pd.DataFrame(index=range(STEPS))
    assert_rows_are_the_queries(run("broken", cases, method), "broken", cases)


@EACH_ROUTE
def test_cells_may_be_sets_and_ranges(method):
    signs = [{"quiet", "loud"}, "loud", "{loud, smoke}", None, ["quiet", "smoke"]]
    cases = pd.DataFrame({"sign": signs, "heat": ["<25", 22.5, None, ">24", ">=20"]})
    assert_rows_are_the_queries(run("broken", cases, method), "broken", cases)


@EACH_ROUTE
def test_a_variable_in_no_slice_may_be_asked_about(method):
    assert_rows_are_the_queries(run("old", CASES, method), "old", CASES)


@EACH_ROUTE
@pytest.mark.parametrize("old", [[1] * 5, [1, *[None] * 4], [None, None, 1, None, 1]], ids=str)
@pytest.mark.filterwarnings("ignore:.*each row is a query of its own")
def test_a_variable_in_no_slice_is_known_from_the_first_row_that_observes_it(old, method):
    cases = CASES.assign(old=old)
    assert_rows_are_the_queries(run("broken", cases, method), "broken", cases)


@EACH_ROUTE
def test_a_target_that_a_slice_lacks_is_nan_there(method):
    checks = [f"check({t}) ~ bernoulli({0.2 + 0.6 * s}) := broken({t})={s}." for t in (1, 3) for s in (0, 1)]
    net = cf.loads(machine_rules() + "\n".join(checks))
    frame = run("check", CASES, method, net)
    assert list(frame["check_1"].notna()) == [False, True, False, True, False]
    assert frame["log_evidence"].notna().all()
    assert "error" not in frame
    for t in 1, 3:
        assert_row_is_the_query(frame.iloc[t], "check", f"check({t})", evidence_of(CASES[: t + 1]), net)


@EACH_ROUTE
@pytest.mark.filterwarnings("ignore:.*each row is a query of its own")
def test_a_row_that_reads_a_later_slice_does_not_learn_from_its_readings(method):
    hunches = [
        f"hunch({t}) ~ bernoulli({0.1 + 0.8 * s}) := broken({t + 1})={s}." for t, s in np.ndindex(4, 2)
    ]
    net = cf.loads(machine_rules() + "\n".join(hunches))
    cases = pd.DataFrame({"broken": [0, 0, 1, None]})
    assert_rows_are_the_queries(run("hunch", cases, method, net), "hunch", cases, net)


@EACH_ROUTE
@pytest.mark.parametrize(("name", "slices"), [("broken", range(STEPS)), ("broken(2)", [2])])
def test_an_intervention_is_on_every_slice_or_the_one_named(name, slices, method):
    cases = pd.DataFrame({"sign": ["loud"] * STEPS})
    frame = run(["old", "broken"], cases, method, do={name: 0})
    for t, row in frame.iterrows():
        evidence, do = evidence_of(cases[: t + 1]), {f"broken({step})": 0 for step in slices}
        assert_row_is_the_query(row, "broken", f"broken({t})", evidence, do=do)
        assert_row_is_the_query(row, "old", "old", evidence, do=do)


@EACH_ROUTE
@pytest.mark.parametrize(("name", "slices"), [("broken", range(STEPS)), ("broken(2)", [2])])
def test_likelihoods_are_on_every_slice_or_the_one_named(name, slices, method):
    frame = run("broken", CASES, method, likelihoods={name: [3.0, 0.5]})
    for t, row in frame.iterrows():
        so_far = {f"broken({step})": [3.0, 0.5] for step in slices if step <= t}
        assert_row_is_the_query(
            row, "broken", f"broken({t})", evidence_of(CASES[: t + 1]), likelihoods=so_far
        )


@EACH_ROUTE
def test_an_intervention_on_a_variable_in_no_slice_holds_throughout(method):
    for t, row in run("broken", CASES, method, do={"old": 1}).iterrows():
        assert_row_is_the_query(row, "broken", f"broken({t})", evidence_of(CASES[: t + 1]), do={"old": 1})


@EACH_ROUTE
def test_an_intervention_restarts_a_gaussian_chain(method):
    cases = pd.DataFrame({"y": [0.5, 1.0, 2.5, None, 3.5]})
    for t, row in run("x", cases, method, LEVEL, do={"x(2)": 3}).iterrows():
        assert_row_is_the_query(row, "x", f"x({t})", evidence_of(cases[: t + 1]), LEVEL, do={"x(2)": 3})


@EACH_ROUTE
@pytest.mark.parametrize("row", [0, 2, 4])
@pytest.mark.parametrize(("column", "cell"), [("sign", "lout"), ("heat", "warm")])
def test_a_bad_cell_ends_the_answers(column, cell, row, method):
    cases = CASES.assign(heat=None)
    cases.loc[row, column] = cell
    with pytest.warns(cf.CSLWWarning, match=f"no answer for {STEPS - row} of 5 rows.*{cell}"):
        frame = run("broken", cases, method)
    assert_answers_end_at(frame, row, cell)
    assert frame["log_evidence"][row:].isna().all()
    assert_rows_are_the_queries(frame, "broken", cases[:row])


def test_a_bad_cell_ends_the_answers_of_a_gaussian_chain():
    cases = pd.DataFrame({"y": [0.5, 1.0, "high", 2.0]})
    with pytest.warns(cf.CSLWWarning, match="no answer for 2 of 4 rows"):
        frame = run("x", cases, net=LEVEL)
    assert_answers_end_at(frame, 2, "high")
    assert_rows_are_the_queries(frame, "x", cases[:2], LEVEL)


@EACH_ROUTE
@pytest.mark.parametrize(
    ("columns", "row"),
    [
        ({"sign": ["smoke", "loud", "loud"], "broken": [0, None, None]}, 0),
        ({"sign": ["loud", "smoke", None, "quiet", "loud"]}, 3),
        ({"sign": ["loud", "loud", "loud", "smoke", "quiet"]}, 4),
        ({"sign": ["loud"] * 4, "old": [1, None, 0, None]}, 2),
    ],
    ids=["first", "middle", "last", "constant"],
)
@pytest.mark.filterwarnings("ignore:the cases observe")
@pytest.mark.filterwarnings("ignore:.*each row is a query of its own")
def test_an_impossible_row_ends_the_answers(columns, row, method):
    cases = pd.DataFrame(columns)
    with pytest.warns(cf.CSLWWarning, match=f"no answer for {len(cases) - row} of"):
        frame = run("broken", cases, method)
    assert_answers_end_at(frame, row, "impossible")
    assert (frame["log_evidence"][row:] == -math.inf).all()
    assert_rows_are_the_queries(frame, "broken", cases[:row])


def test_an_impossible_row_ends_the_answers_of_a_gaussian_chain_beside_it():
    net = cf.loads(machine_rules() + level_rules())
    cases = pd.DataFrame({"sign": ["loud", "smoke", "quiet", None], "y": [0.5, 1.0, 2.0, 1.5]})
    with pytest.warns(cf.CSLWWarning, match="no answer for 2 of 4 rows"):
        frame = run("x", cases, net=net)
    assert_answers_end_at(frame, 2, "impossible")
    assert list(frame["log_evidence"][2:]) == [-math.inf] * 2
    assert_rows_are_the_queries(frame, "x", cases[:2], net)


def test_a_reading_of_a_variable_that_its_slice_lacks_ends_the_answers():
    net = cf.loads(machine_rules() + "check(0) ~ bernoulli(0.5).")
    with pytest.warns(cf.CSLWWarning, match="no answer for 2 of 4 rows"):
        frame = run("broken", pd.DataFrame({"check": [1, None, 1, None]}), net=net)
    assert_answers_end_at(frame, 2, "slice 2 has no check")


def test_more_rows_than_slices_are_refused_with_the_remedy():
    with pytest.raises(cf.CSLWError, match=r"3 rows.* 2 slices.*slices=3"):
        cf.load(LOAF).filter("Yeast", pd.DataFrame({"Room": ["cold"] * 3}))


def test_a_network_that_is_not_dynamic_is_refused():
    with pytest.raises(cf.CSLWError, match=r"needs a dynamic network.*query_many"):
        cf.loads("rain ~ bernoulli(0.2).").filter("rain", pd.DataFrame(index=[0]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variables": "brokn"}, "brokn"),
        ({"cases": {"sign": ["loud"]}}, "must be a pandas DataFrame"),
        ({"cases": pd.concat([CASES, CASES], axis=1)}, "both name sign"),
        ({"cases": CASES.assign(log_evidence=0)}, "log_evidence"),
        ({"do": {"brokn": 1}}, "brokn"),
        ({"do": {"broken": "maybe"}}, "maybe"),
        ({"likelihoods": {"brokn": [1, 2]}}, "brokn"),
        ({"likelihoods": {"broken": [1, 2, 3]}}, "broken"),
        ({"likelihoods": {"broken": [1, 2], "broken(1)": [2, 1]}}, "twice"),
        ({"likelihoods": [1, 2]}, "likelihoods must map"),
        ({"method": "kalman"}, "kalman"),
        ({"samples": -1}, "samples"),
    ],
)
def test_a_fault_that_is_no_rows_own_is_raised(arguments, message):
    with pytest.raises(cf.CSLWError, match=message):
        NET.filter(**{"variables": "broken", "cases": CASES} | arguments)


@pytest.mark.parametrize("method", ["auto", "exact", "smc"])
def test_an_observed_gaussian_that_is_asked_about_repeats_its_cell(method):
    net = cf.loads("x(0) ~ gaussian(0, 1).\ny(0) ~ gaussian(x(0), 1).")
    frame = net.filter(None, pd.DataFrame({"y": [1.5]}), method=method, seed=0)
    assert (frame["y_mean"][0], frame["y_std"][0]) == (1.5, 0)


def test_a_first_row_that_no_particle_survives_has_its_reason():
    net = cf.loads("x(0) ~ uniform(0, 1).\ny(0) ~ uniform(x(0), x(0) + 1).")
    with pytest.warns(cf.CSLWWarning, match="no answer for 1 of 1"):
        frame = net.filter("x", pd.DataFrame({"y": [7]}), seed=0)
    assert "impossible" in frame["error"][0]


@pytest.mark.parametrize("name", ["s(1)", "s"])
@pytest.mark.parametrize("rows", [1, 2])
def test_an_intervention_holds_in_slices_beyond_the_last_row(name, rows):
    net = cf.loads(
        "s(1) ~ bernoulli(0.5).\nh(0) ~ bernoulli(0.9) := s(1)=1.\nh(0) ~ bernoulli(0.1) := s(1)=0."
    )
    assert net.filter("h", pd.DataFrame(index=range(rows)), do={name: 1})["h_1"][0] == pytest.approx(0.9)


@pytest.mark.parametrize(("asked", "column"), [("x", "y(0)"), ("x(0)", "y"), (["x", "y(0)"], "y")])
def test_a_name_with_its_slice_is_refused(asked, column):
    net = cf.loads("x(0) ~ gaussian(0, 1). y(0) ~ gaussian(x(0), 1).")
    with pytest.raises(cf.CSLWError, match=r"\(0\) names a slice.* use the name [xy]$"):
        net.filter(asked, pd.DataFrame({column: [1.5]}))


@pytest.mark.parametrize(("asked", "column"), [("Yeast", ("Room", 0)), (("Room", 1), "Room")])
def test_a_pair_with_its_slice_is_refused(asked, column):
    with pytest.raises(cf.CSLWError, match="names a slice"):
        cf.load(LOAF).filter(asked, pd.DataFrame([["cold"]], columns=pd.Index([column], tupleize_cols=False)))


def test_a_query_for_each_row_is_announced_with_its_cause():
    net = cf.loads("m ~ gaussian(0, 1). x(0) ~ gaussian(m, 1). x(1) ~ gaussian(x(0), 1).")
    with pytest.warns(cf.CSLWWarning, match="row 1 observes m, which row 0 has already needed; so each row"):
        net.filter("x", pd.DataFrame({"m": [None, 2.0]}), method="exact")
