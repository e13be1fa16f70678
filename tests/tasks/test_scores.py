"""`log_evidence_many`."""

import itertools
import math

import pandas as pd
import pytest

import cslw_fast as cf
from cslw_fast.elimination.many_cases import ManyCases
from cslw_fast.formats import read_example
from cslw_fast.tasks.together import solver
from tests.oracles import enumeration

ASIA = read_example("asia")
NET = cf.Network(ASIA)
CASES = pd.DataFrame(itertools.product(["yes", "no", None], repeat=3), columns=["lung", "either", "xray"])
GIVEN = {"do": {"bronc": "yes"}, "likelihoods": {"dysp": [9.0, 2.0]}}


@pytest.mark.parametrize(("method", "cells"), [("auto", 2**16), ("auto", 1), ("exact", 2**16), ("cslw", 1)])
def test_rows_agree_with_enumeration_and_an_impossible_one_is_minus_infinity(method, cells, monkeypatch):
    monkeypatch.setattr(
        solver, "ManyCases", lambda problem, observed, *_: ManyCases(problem, observed, cells)
    )
    frame = NET.log_evidence_many(CASES[::-1], method=method, seed=0, **GIVEN)
    assert (list(frame), list(frame.index)) == (["log_evidence", "stderr"], list(CASES.index[::-1]))
    for row, (found, error) in frame.iterrows():
        p = enumeration.evidence_probability(ASIA, CASES.loc[row].dropna().to_dict(), **GIVEN)
        assert found == pytest.approx(math.log(p) if p else -math.inf, abs=5 * error + 1e-9)
    assert frame["stderr"].any() == (method == "cslw")


def test_a_continuous_cell_gives_a_density_and_a_misspelt_one_costs_only_its_row():
    net = cf.loads("0.25::a. t ~ gaussian(0, 1).")
    with pytest.warns(cf.CSLWWarning, match="1 of 2 rows"):
        frame = net.log_evidence_many(pd.DataFrame({"a": [1, 2], "t": [1.0, 0.0]}))
    assert frame["log_evidence"][0] == pytest.approx(math.log(0.25) - 0.5 - math.log(2 * math.pi) / 2)
    assert math.isnan(frame["log_evidence"][1])
    assert "no state '2'" in frame["error"][1]


def test_a_misspelt_cell_is_not_taken_for_an_impossible_one():
    with pytest.warns(cf.CSLWWarning, match="no state 'yse'"):
        assert NET.log_evidence_many(pd.DataFrame({"lung": ["yse"]}))["log_evidence"].isna().all()
