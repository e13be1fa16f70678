"""Work that is shared: between the rows of a table, and along a linear Gaussian chain."""

from __future__ import annotations

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import cslw_fast as cf
from bench import models, timing
from bench.report import Row, Table
from bench.settings import Settings

DISCRETE_ROWS, GAUSSIAN_ROWS = 10_000, 5000
STEPS = (2000, 20_000)

_GAUSSIAN_NETWORKS = ("ecoli70", "magic-niab", "magic-irri", "arth150")
_FEW = 5  # columns that are observed, or that are not
_EMPTY_SHARE = 0.1  # of the cells, in a table with gaps


def tables(settings: Settings) -> Iterator[Table]:
    """`query_many` by default, against the exact method on Alarm and against pgmpy on Gaussian networks."""
    rounds = settings.rounds or 5
    yield Table(f"Seconds for {DISCRETE_ROWS:,} distinct rows of Alarm on one thread", list(_alarm(rounds)))
    rows = [row for name in filter(settings.selects, _GAUSSIAN_NETWORKS) for row in _gaussian(name, rounds)]
    yield Table(f"Seconds for {GAUSSIAN_ROWS:,} rows on one thread; pgmpy's never have gaps", rows)


def chain(settings: Settings) -> Iterator[Table]:
    """The time and the memory of questions about a Kalman chain, against its length."""
    short, long = map(_questions_of_chain, STEPS)
    labels, rows = [f"{steps:,} steps" for steps in STEPS], []
    for question in short:
        calls = dict(zip(labels, (short[question], long[question]), strict=True))
        seconds = timing.times(calls, settings.rounds or 3)
        less, more = map(_peak_megabytes, calls.values())
        row = {"": question, **{f"s, {label}": seconds.median(label) for label in labels}}
        rows.append(
            row | {"time ratio": seconds.ratio(*labels[::-1]), "MB": more, "memory ratio": more / less}
        )
    yield Table("A Kalman chain on one thread", rows)


def _alarm(rounds: int) -> Iterator[Row]:
    network, target = cf.example("alarm"), "HYPOVOLEMIA"
    patients = network.sample(100 * DISCRETE_ROWS, seed=0).drop(columns=target)
    cases = patients.iloc[:, ::2].drop_duplicates().head(DISCRETE_ROWS)
    for label, asked in ("one", target), ("all", None):
        ask = partial(network.query_many, asked, cases, seed=0, threads=1, progress=False)
        seconds = timing.times({"auto": ask, "exact": partial(ask, method="exact")}, rounds)
        medians = {method: seconds.median(method) for method in seconds}
        yield {"targets": label, **medians, "auto ÷ exact": seconds.ratio("auto", "exact")}


def _gaussian(name: str, rounds: int) -> Iterator[Row]:
    """As pgmpy does, we give every variable that has no column."""
    network, theirs, generator = cf.example(name), models.gaussian_for_pgmpy(name), np.random.default_rng(0)
    drawn, names = network.sample(GAUSSIAN_ROWS, seed=0), generator.permutation(network.variables).tolist()
    for count in _FEW, len(names) // 2, len(names) - _FEW:
        full = drawn[names[:count]]
        ours = partial(network.query_many, names[count:], seed=0, threads=1, progress=False)
        calls = {
            "ours": partial(ours, full),
            "with gaps": partial(ours, full.mask(generator.random(full.shape) < _EMPTY_SHARE)),
            "pgmpy": partial(theirs.predict, full),
        }
        seconds = timing.times(calls, rounds)
        yield {
            "network": name,
            "columns": count,
            **{label: seconds.median(label) for label in calls},
            **{f"{label} ÷ pgmpy": seconds.ratio(label, "pgmpy") for label in ("ours", "with gaps")},
        }


def _questions_of_chain(steps: int) -> dict[str, Callable[[], object]]:
    states = [f"x({step})" for step in range(steps)]
    rules = ["x(0) ~ gaussian(0, 1e6)."]
    rules += [f"x({step}) ~ gaussian(0.9 * x({step - 1}), 0.5)." for step in range(1, steps)]
    rules += [f"y({step}) ~ gaussian(x({step}), 1)." for step in range(steps)]
    readings = np.random.default_rng(0).normal(size=steps).tolist()
    load = partial(cf.loads, "\n".join(rules))
    network, evidence = load(), {f"y({step})": reading for step, reading in enumerate(readings)}
    options = {"evidence": evidence, "seed": 0, "threads": 1, "progress": False}
    return {
        "load": load,
        "first, middle and last": partial(
            network.query, [states[0], states[steps // 2], states[-1]], **options
        ),
        "all states": partial(network.query, states, **options),
        "log_evidence": partial(network.log_evidence, **options),
    }


def _peak_megabytes(call: Callable[[], object]) -> float:
    """Of what Python and NumPy allocate during the call, which is all, as kernels allocate nothing."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()
