"""Whether the default method is right, and whether it knows when it is not."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import cslw_fast as cf
from bench.cases import Case, case_files
from bench.processes import ProcessError, in_new_process
from bench.report import Row, Table
from bench.settings import Settings
from cslw_fast import formats
from cslw_fast.measuring import largest_error

THREADS = 2
_SEEDS, _SAMPLES = 10, 10**5
_AGREEING_SEEDS = 5
_SIGMAS, _SLACK = 5, 0.002  # an estimate is wrong if it is off by more than these standard errors plus this


def accuracy(settings: Settings) -> Iterator[Table]:
    """Errors on every case, confident wrong answers, and agreement where no answer is known."""
    cases = [case for case in settings.cases(*case_files(settings.data)) if not case.is_continuous]
    seconds, seeds = settings.seconds or 10, settings.rounds or _SEEDS
    options = {"seconds": seconds, "threads": THREADS, "progress": False}

    rows = [_confident_errors(case, seeds) for case in cases]  # first, so that the kernels are compiled
    totals = {key: sum(row[key] for row in rows) for key in ("answered", "reliable", "reliable but wrong")}
    yield Table(f"{seeds} seeds at {_SAMPLES:,} samples", [*rows, {"case": "all", **totals}])
    yield Table(f"{seconds:g} s on {THREADS} threads", [_timed_errors(case, options) for case in cases])

    if settings.data is not None:
        paths = [
            path for path in sorted(settings.data.glob("networks/*.evid")) if settings.selects(path.stem)
        ]
        yield Table(
            f"Agreement of {_AGREEING_SEEDS} seeds on all marginals, at {seconds:g} s each",
            [_agreement(path, options) for path in paths],
        )


def _confident_errors(case: Case, seeds: int) -> Row:
    posteriors = []
    for seed in range(seeds):
        with suppress(cf.NoSurvivorsError):
            posteriors.append(case.network.query(case.targets, case.evidence, samples=_SAMPLES, seed=seed))
    reliable = [posterior for posterior in posteriors if posterior.reliable]
    wrong = sum(_is_wrong(posterior, case) for posterior in reliable)
    return {
        "case": case.name,
        "answered": len(posteriors),
        "reliable": len(reliable),
        "reliable but wrong": wrong,
    }


def _is_wrong(posterior: cf.Posterior, case: Case) -> bool:
    return any(
        _too_far(posterior[variable][state] - right, posterior.stderr[variable][state], case.stderr)
        for variable, states in case.truth.items()
        for state, right in states.items()
    )


def _too_far(gap: float, *stderrs: float) -> bool:
    return abs(gap) > _SIGMAS * math.hypot(*stderrs) + _SLACK


def _timed_errors(case: Case, options: dict[str, Any]) -> Row:
    try:
        row, megabytes = in_new_process(partial(_errors, case, options))
    except ProcessError as error:
        return {"case": case.name, "method": str(error)}
    return row | {"peak, MB": megabytes}


def _errors(case: Case, options: dict[str, Any]) -> Row:
    return errors(case.network, case, 0, options)


def errors(network: cf.Network, case: Case, seed: int, options: dict[str, Any]) -> Row:
    """The errors of one run for the case's marginals, and of another for its evidence."""
    posterior = network.query(case.targets, case.evidence, seed=seed, **options)
    evidence = network.log_evidence(case.evidence, seed=seed, **options)
    return {
        "case": case.name,
        "method": posterior.method,
        "largest error": largest_error(posterior, case.truth),
        "reliable": posterior.reliable,
        "log10 P(e) error": abs(evidence.value / math.log(10) - case.log10_evidence),
        "P(e) reliable": evidence.reliable,
        "longer run, s": max(posterior.seconds, evidence.seconds),
    }


def _agreement(evidence_file: Path, options: dict[str, Any]) -> Row:
    """The network's file is named like the evidence file."""
    network = cf.load(next(evidence_file.parent.glob(f"{evidence_file.stem}.uai*")))
    observed = {network.variables[number]: state for number, state in formats.read_evidence(evidence_file)}
    evidence = {name: network.states(name)[state] for name, state in observed.items()}
    posteriors = [network.query(None, evidence, seed=seed, **options) for seed in range(_AGREEING_SEEDS)]
    gaps = [
        (abs(one[name][state] - other[name][state]), one.stderr[name][state], other.stderr[name][state])
        for one, other in combinations(posteriors, 2)
        for name in network.variables
        for state in network.states(name)
    ]
    return {
        "network": evidence_file.stem,
        "methods": ", ".join(sorted({posterior.method for posterior in posteriors})),
        "reliable": sum(posterior.reliable for posterior in posteriors),
        "largest gap": max(gaps)[0],
        "agree": not any(_too_far(*gap) for gap in gaps),
    }
