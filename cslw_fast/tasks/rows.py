"""Answering many cases, in blocks that are spread over threads or an executor.

A case runs on one thread, with the same seed as every other, so its answer owes nothing to its neighbours.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cslw_fast.elimination.exact import require_possible
from cslw_fast.errors import CSLWError, ImpossibleEvidenceError
from cslw_fast.model.variables import Variable
from cslw_fast.query.conditions import Condition, States, resolve
from cslw_fast.query.question import Given
from cslw_fast.runtime.executors import in_order
from cslw_fast.runtime.jit import Flags, Ints, Reals, Records
from cslw_fast.runtime.progress import progress_bar
from cslw_fast.sampling.options import Options
from cslw_fast.tasks.asks import Ask
from cslw_fast.tasks.engine import Engine
from cslw_fast.trust.verdict import MAX_SHARE

Cell = tuple[Condition, ...] | str  # what a cell observes, or why it cannot be read

FACTS = np.dtype(
    [
        ("samples", np.int64),
        ("ess", float),
        ("reliable", bool),
        ("certified", bool),
        ("stopped", object),
        ("error", object),
    ]
)

EXACT_FACTS = 0, math.inf, True, True, "exact", None

# A block of cases is one job: long enough to dwarf the cost of sending it, short enough to share out evenly.
_SAMPLES_PER_BLOCK = 2_000_000
_MAX_ALONE_PER_BLOCK = 128
_MAX_TOGETHER_PER_BLOCK = 1024

_SHORT_DRAWS = 3_000_000  # a case with fewer is mostly planning


class Answers(NamedTuple):
    values: Reals  # [case, label]
    errors: Reals
    facts: Records  # [case] FACTS; "error" is None, or why the case has no answer

    @classmethod
    def blank(cls, cases: int, labels: int) -> Answers:
        facts = np.empty(cases, FACTS)
        facts[:] = 0, math.nan, False, False, None, None
        return cls(np.full((cases, labels), math.nan), np.full((cases, labels), math.nan), facts)


class Column(NamedTuple):
    """What a table observes of one variable. A case gives the number of its cell in each column."""

    variable: Variable
    cells: list[Cell]


class Cases:
    """What all cases share, and so what travels to each worker once."""

    def __init__(self, engine: Engine, ask: Ask, given: Given, options: Options) -> None:
        self._engine, self._ask = engine, ask
        self._evidence = resolve(engine.names, given.evidence)
        self._given = Given(self._evidence, resolve(engine.names, given.do), given.likelihoods)
        self._options = replace(options, threads=1, executor=None, progress=False)
        engine.question(self._given)  # finds the faults that are no case's own
        self._columns: Sequence[Column] = ()
        self._together = False
        self._allowed: list[Flags] = []
        self.abandoned = False

    def answer(self, columns: Sequence[Column], cases: Ints, options: Options) -> Answers:
        """`cases` is [case, column]. Each distinct one is answered once. Call it only once."""
        distinct, kinds = _distinct_rows(cases)
        values, errors, facts = self._answer_distinct(columns, distinct, options)
        return Answers(values[kinds], errors[kinds], facts[kinds])

    def _answer_distinct(self, columns: Sequence[Column], cases: Ints, options: Options) -> Answers:
        self._columns, draws = columns, options.sample_limit * len(self._engine.model.variables)
        is_short = options.wants_exact or draws < _SHORT_DRAWS
        with suppress(CSLWError):
            if self._ask.may_go_together(options, is_short=is_short):
                self._ask.prepare(self._engine.question(self._given), [column.variable for column in columns])
                self._together, self._allowed = True, [_allowed_states(column) for column in columns]
        # Short cases that are planned one by one hold the interpreter, so threads would only fight over it.
        threads = 1 if is_short and not self._together else options.threads
        most = min(
            _SAMPLES_PER_BLOCK // options.sample_limit, len(cases) // (4 * threads), _MAX_ALONE_PER_BLOCK
        )
        size = _MAX_TOGETHER_PER_BLOCK if self._together else max(most, 1)
        blocks = (cases[start : start + size] for start in range(0, len(cases), size))
        parts, done = [Answers.blank(0, len(self._ask.labels))], 0
        with (
            progress_bar(options.progress, len(cases), "cases") as report,
            closing(in_order(Cases._answer_block, self, blocks, threads, options.executor)) as results,
        ):
            try:
                for part in results:
                    parts.append(part)
                    report(done := done + len(part.facts))
            finally:
                self.abandoned = True
        return Answers(*map(np.concatenate, zip(*parts, strict=True)))

    def _answer_block(self, cases: Ints) -> Answers:
        answers = Answers.blank(len(cases), len(self._ask.labels))
        is_possible = self._answer_together(cases, answers) if self._together else None
        for at in range(len(cases)) if is_possible is None else (~is_possible).nonzero()[0].tolist():
            if not self.abandoned:
                self._answer_alone(cases[at], answers, at, is_hopeless=is_possible is not None)
        return answers

    def _answer_together(self, cases: Ints, answers: Answers) -> Flags:
        """Returns which cases have an answer."""
        allowed = [flags[:, cases[:, at]] for at, flags in enumerate(self._allowed)]
        rows, values, errors, samples = self._ask.together(allowed, len(cases), self._options)
        is_enough = samples * MAX_SHARE >= 1
        answers.values[rows], answers.errors[rows] = values, errors
        answers.facts[rows] = (
            (samples, samples, is_enough, is_enough, "samples", None) if samples else EXACT_FACTS
        )
        return rows

    def _answer_alone(self, case: Ints, answers: Answers, at: int, *, is_hopeless: bool) -> None:
        """A case that is known to be unreadable or impossible comes here for the reason."""
        cells = [column.cells[number] for column, number in zip(self._columns, case.tolist(), strict=True)]
        if faults := [cell for cell in cells if isinstance(cell, str)]:
            answers.facts["error"][at] = "; ".join(faults)
            return
        evidence = [condition for cell in cells if not isinstance(cell, str) for condition in cell]
        given = self._given._replace(evidence=self._evidence + evidence)
        options = _CaseOptions(**{**vars(self._options), "started": time.perf_counter()}, cases=self)
        try:
            if is_hopeless:
                if self._ask.if_impossible is None:
                    self._engine.question(given).problem([], all_evidence=True)  # names the culprits
                require_possible(-math.inf)
            answers.values[at], answers.errors[at], run = self._ask.alone(self._engine, given, options)
        except CSLWError as error:
            if isinstance(error, ImpossibleEvidenceError) and self._ask.if_impossible is not None:
                answers.values[at], answers.errors[at] = self._ask.if_impossible, 0.0
                answers.facts[at] = EXACT_FACTS
            else:
                answers.facts["error"][at] = str(error)
            return
        if run.stopped == "interrupt":
            raise KeyboardInterrupt
        answers.facts[at] = run.samples, run.ess, run.reliable, run.certified, run.stopped, None


def _distinct_rows(numbers: Ints) -> tuple[Ints, Ints]:
    """The distinct rows, and which of them each row is."""
    if not numbers.shape[1]:
        return numbers[:1], np.zeros(len(numbers), np.int64)
    narrow = np.ascontiguousarray(numbers, np.min_scalar_type(numbers.max(initial=0)))
    whole_rows = narrow.view((np.void, narrow.itemsize * narrow.shape[1])).ravel()
    _, firsts, kinds = np.unique(whole_rows, return_index=True, return_inverse=True)
    return numbers[firsts], kinds


def _allowed_states(column: Column) -> Flags:
    """[state, cell] of a discrete variable; a cell that cannot be read allows none."""
    allowed = np.zeros((column.variable.size, len(column.cells)), np.bool_)
    for number, cell in enumerate(column.cells):
        if not isinstance(cell, str):
            sets = [condition.states for condition in cell if isinstance(condition, States)]
            allowed[list(frozenset.intersection(*sets)) if sets else slice(None), number] = True
    return allowed


@dataclass(frozen=True, kw_only=True)
class _CaseOptions(Options):
    """Ctrl-C reaches only the main thread. A case on another runs out of time once all are abandoned."""

    cases: Cases

    @property
    def time_limit(self) -> float:
        return 0.0 if self.cases.abandoned else super().time_limit
