"""How users may write variables, states and conditions."""

import numpy as np
import pandas as pd
import pytest

import cslw_fast as cf
from cslw_fast.query.conditions import resolve
from tests.networks import example

NET = cf.loads("""
    flag ~ discrete([0.5:'False', 0.5:'True']).   coin ~ bernoulli(0.5).
    rain ~ discrete([0.2:'<5', 0.3:'5, or so', 0.5:'>=20']).
    'Météo' ~ discrete([0.2:low, 0.3:'LOW', 0.5:'2.0']).
    ab ~ bernoulli(0.5).   'AB' ~ bernoulli(0.5).   t ~ gaussian(0, 1).
""")


def read(conditions):
    return "; ".join(map(str, resolve(NET._engine.names, conditions)))


@pytest.mark.parametrize(
    ("conditions", "meaning"),
    [
        ({" FLAG ": " true"}, "flag=True"),
        ({"flag": True, "coin": 1}, "flag=True; coin=1"),
        ({"flag": np.False_, "coin": np.int8(0)}, "flag=False; coin=0"),
        ({"coin": True}, "coin=1"),
        (pd.Series({"coin": 1.0}), "coin=1"),
        ({"Me\u0301te\u0301o": 2}, "Météo=2.0"),
        ({"météo": "LOW", "AB": 0}, "Météo=LOW; AB=0"),
        ({"rain": {"<5", ">=20"}}, "rain={<5, >=20}"),
        ({"rain": ["<5"]}, "rain=<5"),
        ("rain=<5", "rain=<5"),
        ("rain=>=20", "rain=>=20"),
        ("rain=5, or so", "rain=5, or so"),
        ("rain={<5, >=20}, coin != 1", "rain={<5, >=20}; coin=0"),
        (["coin=1", "t>=0.5 ∧ t=<2"], "coin=1; t>=0.5; t=<2"),
        ({"t": ">-1, <3"}, "t>-1; t<3"),
        ({"t": "0.25"}, "t=0.25"),
    ],
)
def test_spellings(conditions, meaning):
    assert read(conditions) == meaning


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ({"flg": True}, "unknown variable 'flg'; did you mean 'flag'"),
        ("flg=True", "unknown variable 'flg'; did you mean 'flag'"),
        ({"flag": "Ture"}, "flag has no state 'Ture'; did you mean 'True'"),
        ({"rain": 1}, "the choices are '<5', '5, or so' and '>=20'"),  # a number is a name, never a position
        ({"coin": None}, "coin has no state 'None'"),
        ({"Ab": 1}, "ambiguous: it could be 'ab' or 'AB'"),
        ({"Météo": "Low"}, "ambiguous: it could be 'low' or 'LOW'"),
        ({"rain": set()}, "is empty"),
        ({"t": float("nan")}, "expected a finite number"),
        ({"t": ">warm"}, "expected a finite number"),
        ("coin>0", "coin is discrete"),
        ("coin", "write VARIABLE=STATE"),
        ([("coin", 1)], "expected a mapping"),
    ],
)
def test_mistakes(conditions, message):
    with pytest.raises(cf.CSLWError, match=message):
        NET.query("flag", conditions)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"do": {"rain": {"<5", ">=20"}}}, "do needs one value for rain"),
        ({"likelihoods": {"coin": [1]}}, "needs 2 finite numbers"),
        ({"likelihoods": {"coin": [1, -1]}}, "none negative"),
        ({"likelihoods": {"coin": {"0": 1}}}, "has no number for 1"),
        ({"likelihoods": {"coin": [0, 0]}}, "the likelihood of coin has probability 0"),
        ({"likelihoods": {"t": [1]}}, "t is continuous"),
        ({"likelihoods": [1, 2]}, "must map variables"),
    ],
)
def test_mistakes_in_interventions_and_likelihoods(options, message):
    with pytest.raises(cf.CSLWError, match=message):
        NET.query("flag", **options)


def test_the_papers_lower_case_finds_the_files_names():
    post = example("alarm").query("bp", {"hr": "normal"}, seed=0)
    assert post == example("alarm").query(["BP"], {"HR": "NORMAL"}, seed=0)
    assert list(post) == ["BP"]


def test_none_asks_for_every_variable_observed_or_not():
    post = NET.query(None, {"coin": 1}, do={"t": 2.0}, seed=0)
    assert tuple(post) == NET.variables
    assert (post["coin"], post["t"]) == ({"0": 0, "1": 1}, {"mean": 2, "std": 0})
    assert NET.query("coin", {"coin": 0})["coin"] == {"0": 1, "1": 0}
