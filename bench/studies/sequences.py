"""State-space models: how often an answer is reliable, and whether it is then right."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

import cslw_fast as cf
from bench.cases import Case, case_files
from bench.report import Row, Table
from bench.sequence_answers import FILTER, QUESTIONS, Answer, Origin, answers_about
from bench.settings import Settings
from tools.sequences import KINDS

_LENGTHS = (10, 25, 60, 150, 300)
_SEEDS = 3  # for each kind and length, with a disturbance and without
_THREADS = 2


def sequences(settings: Settings) -> Iterator[Table]:
    """Random state-space models, such as --only 'growth-60*', then those of --data's cases/sequences.json."""
    if origins := list(_origins(settings)):
        answers = [answer for origin in origins for answer in answers_about(origin)]
        title = f"{len(origins):,} sequences at the default budget"
        yield Table(f"{title}, by the default method", _by_kind(answers, QUESTIONS))
        yield Table(f"{title}: the rows of filter, by smc", _by_kind(answers, (FILTER,)))
        if wrong := _wrong_ones(answers):
            yield Table("Reliable but wrong: the worst number of each question", wrong)

    if "sequences" in case_files(settings.data) and (cases := settings.cases("sequences")):
        seconds = settings.seconds or 10
        for case in cases:
            _errors(case, 0.1)  # loads the kernels
        title = f"Errors after {seconds:g} s on {_THREADS} threads; those of moments are in true deviations"
        yield Table(title, [_errors(case, seconds) for case in cases])


def _origins(settings: Settings) -> Iterator[Origin]:
    """The sequences of a kind all have different seeds, which neither --only nor --rounds changes."""
    for kind in KINDS:
        shapes = product(range(settings.rounds or _SEEDS), _LENGTHS, (False, True))
        for seed, (_, steps, disturbed) in enumerate(shapes):
            origin = Origin(kind, seed, steps, disturbed)
            if settings.selects(kind) or settings.selects(origin.name):
                yield origin


def _by_kind(answers: list[Answer], questions: tuple[str, ...]) -> list[Row]:
    asked = [answer for answer in answers if answer.question in questions]
    kinds: dict[str, list[Answer]] = {}
    for answer in asked:
        kinds.setdefault(answer.origin.kind, []).append(answer)
    return [{"kind": kind, **_summary(own, questions)} for kind, own in (kinds | {"all": asked}).items()]


def _summary(answers: list[Answer], questions: tuple[str, ...]) -> Row:
    row: Row = {"answers": len(answers)}
    for question in questions:
        row[f"reliable: {question}"] = _share([one.reliable for one in answers if one.question == question])
    reliable = [answer for answer in answers if answer.reliable]
    uncertain = [number for answer in reliable for number in answer.numbers if number.is_uncertain]
    return row | {
        "reliable but wrong": sum(answer.is_wrong for answer in reliable),
        "uncertain numbers": len(uncertain),
        "within 1.96 standard errors": _share([number.is_covered for number in uncertain]),
    }


def _share(flags: list[bool]) -> str | None:
    return f"{sum(flags) / len(flags):.1%}" if flags else None


def _wrong_ones(answers: list[Answer]) -> list[Row]:
    """The wrong rows of one filter share a line."""
    groups: dict[tuple[Origin, str], list[Answer]] = {}
    for answer in answers:
        if answer.reliable and answer.is_wrong:
            groups.setdefault((answer.origin, answer.question), []).append(answer)
    rows = []
    for (origin, question), own in groups.items():
        worst = max((number for answer in own for number in answer.numbers), key=lambda one: one.excess)
        row = origin._asdict() | {"question": question, "answers": len(own), "number": worst.label}
        rows.append(row | {"truth": worst.truth, "error": worst.value - worst.truth, "stderr": worst.stderr})
    return rows


def _errors(case: Case, seconds: float) -> Row:
    """One query asks for both of the case's states, and another for the log density."""
    options: dict[str, Any] = {"seconds": seconds, "threads": _THREADS, "seed": 0, "progress": False}
    try:
        post = case.network.query(case.targets, case.evidence, **options)
        log = case.network.log_evidence(case.evidence, **options)
    except cf.NoSurvivorsError:
        return {"case": case.name, "method": "no sample survived"}
    row: Row = {"case": case.name, "method": post.method, "reliable": post.reliable}
    for place, name in ("first", case.targets[0]), ("last", case.targets[-1]):
        truth = case.truth[name]
        for moment in "mean", "std":
            row[f"{place} {moment}"] = abs(post[name][moment] - truth[moment]) / truth["std"]
    return row | {
        "log10 density error": abs(log.value / math.log(10) - case.log10_evidence),
        "density reliable": log.reliable,
        "longer run, s": max(post.seconds, log.seconds),
    }
