"""`filter`: for each row of a table, the posteriors in its slice, given that row and all before it."""

from __future__ import annotations

import time
from bisect import bisect_left
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from cslw_fast.alerts import warn
from cslw_fast.errors import CSLWError, TooWideError
from cslw_fast.model.variables import Model, Variable, parents_of
from cslw_fast.query.conditions import Condition
from cslw_fast.query.question import Given
from cslw_fast.runtime.collector import collector_paused
from cslw_fast.runtime.jit import Ints
from cslw_fast.runtime.progress import progress_bar
from cslw_fast.sampling.options import Options
from cslw_fast.tasks.asks import Ask, LogEvidence, Posteriors
from cslw_fast.tasks.columns import Column
from cslw_fast.tasks.engine import Engine
from cslw_fast.tasks.filtering.kalman import kalman_filter
from cslw_fast.tasks.filtering.one_pass import OnePass
from cslw_fast.tasks.filtering.order import late_observation
from cslw_fast.tasks.filtering.sheet import Sheet
from cslw_fast.tasks.filtering.timeline import Row, given_by
from cslw_fast.tasks.rows import Answers

# The other methods have no way to go on from one row to the next, so each row is a question of its own.
_IN_ONE_PASS = ("auto", "smc", "exact")


class _NoSinglePass(Exception):
    """Says why a pass would let some row learn from a later one."""


class Filter:
    """Answers the rows of a table as the steps of one sequence. `variables` are the timeline's stand-ins, and
    what is `given` holds in every row."""

    def __init__(self, engine: Engine, variables: Sequence[Variable], given: Given) -> None:
        self._engine, self._timeline, self._variables, self._given = engine, engine.timeline, variables, given
        self._actions = self._timeline.actions(given)

    @collector_paused()
    def answer(self, columns: Sequence[Column], cases: Ints, options: Options) -> Answers:
        """`cases` is [row, column]. The last label is the log evidence."""
        if len(cases) > self._timeline.length:
            raise CSLWError(
                f"the cases have {len(cases):,} rows, and the network only {self._timeline.length:,} slices; "
                f"unroll it further with slices={len(cases)} (--slices in the command), or write more steps "
                "if it is made of rules"
            )
        rows = self._timeline.rows(self._given, len(cases))
        if self._actions or any(row.observed for row in rows):
            self._engine.question(given_by(rows, self._actions))  # finds the faults that are no row's own
        sheet = Sheet(self._variables, len(rows))
        for place, (row, case) in enumerate(zip(rows, cases.tolist(), strict=True)):
            row.targets.extend(self._timeline.variable(variable, place) for variable in self._variables)
            try:
                row.evidence.extend(self._read(columns, case, place))
            except CSLWError as error:
                sheet.end_at(place, error)
                break
        if rows := rows[: sheet.length]:
            self._fill(sheet, rows, options)
        return sheet.answers

    def _read(self, columns: Sequence[Column], case: Sequence[int], row: int) -> list[Condition]:
        cells = [column.cell(number) for column, number in zip(columns, case, strict=True)]
        if faults := [cell for cell in cells if isinstance(cell, str)]:
            raise CSLWError("; ".join(faults))
        return [
            self._timeline.in_row(each, row) for cell in cells if not isinstance(cell, str) for each in cell
        ]

    def _fill(self, sheet: Sheet, rows: list[Row], options: Options) -> None:
        if options.method not in _IN_ONE_PASS:
            return self._row_by_row(sheet, rows, options)
        try:
            one_pass = self._start_pass(sheet, rows, options)
        except _NoSinglePass as cause:
            warn(f"{cause}; so each row is a query of its own, which is slow for a long sequence")
            return self._row_by_row(sheet, rows, options)
        except CSLWError as error:
            self._end_at_first_fault(sheet, rows, error)
            return self._fill(sheet, rows[: sheet.length], options) if sheet.length else None
        return one_pass.fill(sheet, options)

    def _start_pass(self, sheet: Sheet, rows: list[Row], options: Options) -> OnePass:
        """Write what Kalman's filter solves, and return the pass for the rest."""
        model, actions, log_solved = self._engine.model, self._actions, np.zeros(len(rows))
        if cause := late_observation(model, rows):
            raise _NoSinglePass(cause)
        if model.has_laws and options.method != "smc":
            solved = kalman_filter(model, rows, actions)
            sheet.write_moments(rows, solved.moments)
            actions, log_solved = [*actions, *_still_read(model, rows, solved.names)], solved.log_evidence
            rows = [row.without(solved.names) for row in rows]
        asked = list(dict.fromkeys(target for row in rows for target in row.asked))
        question = self._engine.question(given_by(rows, actions), (), asked, jointly=True)
        if question.weighs_in_view_of_the_rest:
            raise _NoSinglePass("later rows bear on whether a mass or a density explains an observed value")
        return OnePass(question, rows, log_solved)

    def _end_at_first_fault(self, sheet: Sheet, rows: Sequence[Row], error: CSLWError) -> None:
        """All rows together have raised this error. It is raised again if no row is to blame."""
        first = bisect_left(range(len(rows)), True, key=lambda row: bool(self._fault(rows[: row + 1])))
        if (fault := self._fault(rows[: first + 1])) is None:
            raise error
        sheet.end_at(first, fault)

    def _fault(self, rows: Sequence[Row]) -> CSLWError | None:
        """Why the last of these rows has no answer, if that shows before any run."""
        try:
            question = self._engine.question(given_by(rows, self._actions), (), rows[-1].asked, jointly=True)
            free = [target for target in rows[-1].asked if target.name not in question.known]
            question.problem(list(map(question.target, free)), all_evidence=True)
        except CSLWError as error:
            return error
        return None

    def _row_by_row(self, sheet: Sheet, rows: Sequence[Row], options: Options) -> None:
        with progress_bar(options.progress, len(rows), "rows") as report:
            for place in range(len(rows)):
                try:
                    self._answer_last(sheet, rows[: place + 1], options, rows_left=len(rows) - place)
                except TooWideError:
                    raise
                except CSLWError as error:
                    return sheet.end_at(place, error)
                report(place + 1)
        return None

    def _answer_last(self, sheet: Sheet, rows: Sequence[Row], options: Options, rows_left: int) -> None:
        """By one question for its log evidence and one for its posteriors. All share any `seconds`."""
        given, place, results = given_by(rows, self._actions), len(rows) - 1, []
        asks: list[Ask] = [LogEvidence(), *([Posteriors(rows[-1].asked)] if rows[-1].asked else [])]
        for ask in asks:
            share = 1 / (rows_left * len(asks))
            seconds = options.seconds and share * max(options.seconds - options.elapsed(), 1e-3)
            own = replace(options, seconds=seconds, started=time.perf_counter(), progress=False)
            values, errors, result = ask.alone(self._engine, given, own)
            if result.stopped == "interrupt":
                raise KeyboardInterrupt
            labels = sheet.labels_of(rows[-1]) if ask.variables else [-1]
            sheet.answers.values[place, labels], sheet.answers.errors[place, labels] = values, errors
            results.append(result)
        facts, last = sheet.answers.facts[place], results[-1]
        facts["samples"], facts["ess"], facts["stopped"] = last.samples, last.ess, last.stopped
        facts["reliable"] = all(result.reliable for result in results)
        facts["certified"] = all(result.certified for result in results)


def _still_read(model: Model, rows: Sequence[Row], solved: Collection[str]) -> list[Condition]:
    """The solved observations that other variables read. They have been weighed, so now they are only set."""
    others = (variable for name, variable in model.variables.items() if name not in solved)
    read = {parent for variable in others for parent in parents_of(variable) if parent in solved}
    return [condition for row in rows for condition in row.evidence if condition.variable.name in read]
