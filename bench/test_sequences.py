"""Sequential Monte Carlo and the filter through the public call, on one thread."""

from functools import partial

import pytest

import cslw_fast as cf
from bench.sequence_cases import kalman_series, markov_series, volatility_sequence, volatility_series

STEPS = 100
OPTIONS = {"samples": 10**5, "seed": 0, "threads": 1}


def measured(benchmark, call):
    call()
    benchmark.group = f"sequences: {STEPS} steps"
    return benchmark(call)


def test_smc(benchmark):
    case, last = volatility_sequence(STEPS), f"x({STEPS - 1})"
    ask = partial(cf.loads(case.rules).query, last, case.evidence, method="smc", **OPTIONS)
    assert measured(benchmark, ask)[last]["mean"] == pytest.approx(case.filtered[-1, 0], abs=0.05)


@pytest.mark.parametrize(
    ("make", "method"), [(markov_series, "exact"), (kalman_series, "exact"), (volatility_series, "smc")]
)
def test_filter(benchmark, make, method):
    series = make(STEPS)
    ask = partial(cf.loads(series.rules).filter, "x", series.readings, method=method, **OPTIONS)
    assert measured(benchmark, ask)["log_evidence"].count() == STEPS
