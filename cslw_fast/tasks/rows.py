"""Answering many cases, in blocks that are spread over threads or an executor.

Those that can go together do so first, and each of the others is then a question of its own. A case runs on
one thread, with the same seed as every other, so its answer owes nothing to its neighbours.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cslw_fast.elimination.exact import require_possible
from cslw_fast.errors import CSLWError, ImpossibleEvidenceError
from cslw_fast.query.conditions import resolve
from cslw_fast.query.question import Given
from cslw_fast.runtime.executors import in_order
from cslw_fast.runtime.jit import Ints, Reals, Records
from cslw_fast.runtime.progress import progress_bar
from cslw_fast.sampling.options import Options
from cslw_fast.tasks.asks import Ask
from cslw_fast.tasks.columns import Column, distinct_rows
from cslw_fast.tasks.engine import Engine
from cslw_fast.tasks.solving import EXACT_FACTS
from cslw_fast.tasks.together.solver import Solver
from cslw_fast.trust.verdict import MAX_SHARE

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

FACTS_IF_EXACT = tuple(map(EXACT_FACTS.get, FACTS.names or ()))  # with no error

# A block of cases is one job: long enough to dwarf the cost of sending it, short enough to share out evenly.
_SAMPLES_PER_BLOCK = 2_000_000
_MAX_ALONE_PER_BLOCK = 128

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


class Cases:
    """What all cases share, and so what travels to each worker once."""

    def __init__(self, engine: Engine, ask: Ask, given: Given, options: Options) -> None:
        self._engine, self._ask = engine, ask
        self._evidence = resolve(engine.names, given.evidence)
        self._given = Given(self._evidence, resolve(engine.names, given.do), given.likelihoods)
        self._options = replace(options, threads=1, executor=None, progress=False)
        engine.question(self._given)  # finds the faults that are no case's own
        self._columns: Sequence[Column] = ()
        self._solver: Solver | None = None
        self.abandoned = False

    def answer(self, columns: Sequence[Column], cases: Ints, options: Options) -> Answers:
        """`cases` is [case, column]. Each distinct one is answered once. Call it only once."""
        self._columns, ask = columns, self._ask
        with suppress(CSLWError):
            if ask.may_go_together(options):
                self._solver = Solver(
                    self._engine, self._given, ask.variables, columns, maximises=ask.maximises
                )
        distinct, kinds = distinct_rows(cases)
        with progress_bar(options.progress, len(distinct), "cases") as report:
            answers = self._answer_distinct(distinct, options, report)
        return Answers._make(each[kinds] for each in answers) if len(distinct) < len(cases) else answers

    def _answer_distinct(self, cases: Ints, options: Options, report: Callable[[int], object]) -> Answers:
        answers, is_done = Answers.blank(len(cases), len(self._ask.labels)), np.zeros(len(cases), np.bool_)

        def run(work: Callable[[Cases, Ints], Answers], places: Ints, size: int, threads: int) -> None:
            blocks = [places[start : start + size] for start in range(0, len(places), size)]
            jobs, done = (cases[block] for block in blocks), int(is_done.sum())
            with closing(in_order(work, self, jobs, threads, options.executor)) as results:
                try:
                    for block, part in zip(blocks, results, strict=True):
                        answers.values[block], answers.errors[block], answers.facts[block] = part
                        is_done[block] = part.facts["stopped"].astype(bool) | part.facts["error"].astype(bool)
                        report(done := done + int(is_done[block].sum()))
                except BaseException:
                    self.abandoned = True
                    raise

        if self._solver and len(shared := self._solver.covers(cases).nonzero()[0]):
            run(Cases._answer_together, shared, self._solver.rows_at_a_time, options.threads)
        if len(left := (~is_done).nonzero()[0]):
            # Short cases spend their time planning, in the interpreter, so threads would only fight over it.
            draws = options.sample_limit * len(self._engine.model.variables)
            threads = 1 if options.method == "exact" or draws < _SHORT_DRAWS else options.threads
            most = min(
                _SAMPLES_PER_BLOCK // options.sample_limit, len(left) // (4 * threads), _MAX_ALONE_PER_BLOCK
            )
            run(Cases._answer_each, left, max(most, 1), threads)
        return answers

    def _answer_together(self, cases: Ints) -> Answers:
        """A case that needs a question of its own after all is left blank."""
        assert self._solver
        answers, solved = Answers.blank(len(cases), len(self._ask.labels)), self._solver.solve(cases)
        values, errors, samples = self._ask.together(solved, self._options)
        rows, is_enough = solved.has_answer, samples * MAX_SHARE >= 1
        answers.values[rows], answers.errors[rows] = values, errors
        answers.facts[rows] = (
            (samples, samples, is_enough, is_enough, "samples", None) if samples else FACTS_IF_EXACT
        )
        for at in solved.is_impossible.nonzero()[0].tolist():
            if not self.abandoned:
                self._answer_alone(cases[at], answers, at, is_hopeless=True)
        return answers

    def _answer_each(self, cases: Ints) -> Answers:
        answers = Answers.blank(len(cases), len(self._ask.labels))
        for at, case in enumerate(cases):
            if not self.abandoned:
                self._answer_alone(case, answers, at, is_hopeless=False)
        return answers

    def _answer_alone(self, case: Ints, answers: Answers, at: int, *, is_hopeless: bool) -> None:
        """A case that is known to be impossible comes here for the reason."""
        cells = [column.cell(number) for column, number in zip(self._columns, case.tolist(), strict=True)]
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
            has_value = isinstance(error, ImpossibleEvidenceError) and self._ask.if_impossible is not None
            if has_value and (is_hopeless or not self._is_beyond_floats(given, options)):
                answers.values[at], answers.errors[at] = self._ask.if_impossible, 0.0
                answers.facts[at] = FACTS_IF_EXACT
            else:
                answers.facts["error"][at] = str(error)
            return
        if run.stopped == "interrupt":
            raise KeyboardInterrupt
        answers.facts[at] = run.samples, run.ess, run.reliable, run.certified, run.stopped, None

    def _is_beyond_floats(self, given: Given, options: Options) -> bool:
        try:
            return self._engine.question(given, options=options).has_cut_off_weights
        except ImpossibleEvidenceError:
            return False


@dataclass(frozen=True, kw_only=True)
class _CaseOptions(Options):
    """Ctrl-C reaches only the main thread. A case on another runs out of time once all are abandoned."""

    cases: Cases

    @property
    def time_limit(self) -> float:
        return 0.0 if self.cases.abandoned else super().time_limit
