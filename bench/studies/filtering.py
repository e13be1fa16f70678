"""How the time and the memory of `filter` grow with the length of the sequence."""

from __future__ import annotations

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import pandas as pd

import cslw_fast as cf
from bench.report import Row, Table
from bench.sequence_cases import Series, kalman_series, markov_series, volatility_series
from bench.settings import Settings
from bench.timing import Rounds
from cslw_fast.measuring import timed

LENGTHS = (1000, 10_000)

_MODELS = {
    "hmm": (markov_series, "exact"),
    "kalman": (kalman_series, "exact"),
    "volatility": (volatility_series, "smc"),
}
_WARM_UP_STEPS = 50


def filter(settings: Settings) -> Iterator[Table]:
    """Time and memory of filter at 1,000 and 10,000 steps; --only picks hmm, kalman or volatility."""
    rows = [
        {"model": name, "method": method, **_row(make, method, settings)}
        for name, (make, method) in _MODELS.items()
        if settings.selects(name)
    ]
    yield Table("Seconds and peak traced memory on one thread, without loading the network", rows)


def _row(make: Callable[[int], Series], method: str, settings: Settings) -> Row:
    """Tracing slows a call down, so time and memory are measured in separate ones."""

    def prepared(series: Series) -> Callable[[], pd.DataFrame]:
        """The network is a fresh one, so that no call gains from the work of another."""
        ask = partial(cf.loads(series.rules).filter, "x", series.readings, stderr=True, method=method)
        return partial(ask, samples=settings.samples, seed=0, threads=1, progress=False)

    prepared(make(_WARM_UP_STEPS))()
    lengths = {f"{steps:,} steps": make(steps) for steps in LENGTHS}
    seconds, megabytes = (Rounds({label: [] for label in lengths}) for _ in range(2))
    for _ in range(settings.rounds or 3):
        for label, series in lengths.items():
            elapsed, frame = timed(prepared(series))
            seconds[label].append(elapsed)
        for label, series in lengths.items():
            megabytes[label].append(peak_megabytes(prepared(series)))
    short, long = lengths
    row: Row = {}
    for unit, found in ("s", seconds), ("MB", megabytes):
        row |= {f"{label}, {unit}": found.median(label) for label in lengths}
        row[f"ratio of {unit}"] = found.ratio(long, short)
    return row | {f"reliable rows of {len(frame):,}": int(frame["reliable"].sum())}


def peak_megabytes(call: Callable[[], object]) -> float:
    """Of what Python and NumPy allocate during the call, which is all, as kernels allocate nothing."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()
