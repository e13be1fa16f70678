"""`sample(weighted=False)`."""

import math

import numpy as np
import pandas as pd
import pytest

import cslw_fast as cf
from cslw_fast.formats import read_example
from cslw_fast.tasks import draws, resampling
from cslw_fast.tasks.draws import Block, Weighing
from tests.networks import METHODS
from tests.oracles import enumeration

ASIA = read_example("asia")
NET = cf.Network(ASIA)
GIVEN = {"evidence": {"xray": "yes"}, "do": {"bronc": "no"}, "likelihoods": {"dysp": [0.9, 0.2]}}


@pytest.mark.parametrize("method", METHODS)
def test_rows_follow_the_posterior(method):
    frame = NET.sample(20_000, **GIVEN, weighted=False, seed=0, method=method)
    assert (tuple(frame), len(frame), frame.attrs["reliable"]) == (NET.variables, 20_000, True)
    for rows in frame, frame[:2000]:
        for name in NET.variables:
            p = enumeration.posterior(ASIA, name, **GIVEN)["yes"]
            assert abs((rows[name] == "yes").mean() - p) <= 5 * math.sqrt(2 * p * (1 - p) / len(rows))


def test_a_single_row_is_drawn_from_a_whole_pool():
    net = cf.loads("0.01::a. 0.99::b := a=1. 0.0::b := a=0.")
    assert net.sample(1, "b=1", weighted=False, seed=0, method="lw")["a"].tolist() == ["1"]


def test_no_draw_is_repeated_where_that_can_be_avoided():
    net = cf.loads("t ~ gaussian(0, 1). 0.9::hot := t>1. 0.1::hot := t=<1.")
    assert net.sample(5000, "hot=1", weighted=False, seed=0, method="lw")["t"].is_unique


def test_too_few_distinct_draws_warn(monkeypatch):
    monkeypatch.setattr(resampling, "_MOST_DRAWS_FOR_FEW_ROWS", 1)
    net = cf.loads("0.005::a. 0.9::b := a=1. 0.00001::b := a=0.")
    with pytest.warns(cf.UnreliableWarning, match="of the 20,000 rows are distinct draws"):
        frame = net.sample(20_000, "b=1", weighted=False, seed=0, method="lw")
    assert (len(frame), frame.attrs["reliable"]) == (20_000, False)


def test_threads_change_nothing_and_without_evidence_neither_does_the_flag(monkeypatch):
    monkeypatch.setattr(draws, "_MAX_BATCHES_PER_BLOCK", 2)
    one, three = (NET.sample(9000, **GIVEN, weighted=False, seed=1, threads=n) for n in (1, 3))
    pd.testing.assert_frame_equal(one, three)
    pd.testing.assert_frame_equal(NET.sample(100, weighted=False, seed=1), NET.sample(100, seed=1))


@pytest.mark.parametrize("rows", [1, 7, 1000])
def test_each_draw_is_taken_its_share_of_times_rounded(rows):
    logs = np.random.default_rng(0).normal(-900, 2, 60)
    logs[:25] = logs[-3:] = -np.inf
    pool = [Block({"x": part}, logs[part]) for part in np.arange(60).reshape(3, 20)]
    weights = Weighing(None)
    for block in pool:
        weights.add(block)
    blocks, distinct = zip(*resampling.resample(pool, weights, rows, 0), strict=True)
    copies = np.bincount(np.concatenate([block.columns["x"] for block in blocks]), minlength=60)
    assert (copies.sum(), sum(distinct)) == (rows, np.count_nonzero(copies))
    assert np.all(np.abs(copies - rows * np.exp(logs - np.logaddexp.reduce(logs))) < 1)
