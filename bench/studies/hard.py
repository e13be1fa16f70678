"""The hardest discrete cases, when time is short."""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from contextlib import suppress

import cslw_fast as cf
from bench.cases import Case, case_files
from bench.report import Row, Table
from bench.settings import Settings
from bench.studies.accuracy import THREADS, errors

_SEEDS = 5


def hard(settings: Settings) -> Iterator[Table]:
    """Link and the cases of --data's cases/hard.json in 1 s on two threads, over several seeds."""
    cases = settings.cases("hard") if "hard" in case_files(settings.data) else []
    cases += [case for case in settings.cases("bnlearn") if case.name == "link-leaves"]
    seconds, seeds = settings.seconds or 1, settings.rounds or _SEEDS
    runs = {}
    for case in cases:
        _runs(case, seconds, 1)  # loads the kernels
        runs[case.name] = _runs(case, seconds, seeds)
    rows = [{"case": name, **_summary(own, seeds)} for name, own in runs.items()]
    if rows:
        every_run = [run for own in runs.values() for run in own]
        rows.append({"case": "all", **_summary(every_run, seeds * len(cases))})
    yield Table(f"{seeds} seeds of {seconds:g} s on {THREADS} threads", rows)


def _runs(case: Case, seconds: float, seeds: int) -> list[Row]:
    """Each seed has a fresh copy of the network. Those on which no sample survives are left out."""
    options, runs = {"seconds": seconds, "threads": THREADS, "progress": False}, []
    for seed in range(seeds):
        with suppress(cf.NoSurvivorsError):
            runs.append(errors(pickle.loads(pickle.dumps(case.network)), case, seed, options))
    return runs


def _summary(runs: list[Row], asked: int) -> Row:
    def largest(heading: str) -> float | None:
        return max((run[heading] for run in runs), default=None)

    return {
        "methods": ", ".join(sorted({run["method"] for run in runs})),
        "asked": asked,
        "answered": len(runs),
        "reliable": sum(run["reliable"] for run in runs),
        "P(e) reliable": sum(run["P(e) reliable"] for run in runs),
        "largest error of a marginal": largest("largest error"),
        "of log10 P(e)": largest("log10 P(e) error"),
        "longest run, s": largest("longer run, s"),
    }
