"""Work that is shared: between the rows of a table, and along a linear Gaussian chain."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import cslw_fast as cf
from bench import models, timing
from bench.report import Row, Table
from bench.sequence_cases import kalman_series
from bench.settings import Settings
from bench.studies.filtering import peak_megabytes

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
        less, more = map(peak_megabytes, calls.values())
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
    series, states = kalman_series(steps), [f"x({step})" for step in range(steps)]
    network, evidence = cf.loads(series.rules), series.readings["y"].rename("y({})".format).to_dict()
    options = {"seed": 0, "threads": 1, "progress": False}
    some = [states[0], states[steps // 2], states[-1]]
    return {
        "load": partial(cf.loads, series.rules),
        "query, three states": partial(network.query, some, evidence, **options),
        "query, all states": partial(network.query, states, evidence, **options),
        "log_evidence": partial(network.log_evidence, evidence, **options),
        "filter": partial(network.filter, "x", series.readings, **options),
    }
