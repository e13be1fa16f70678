"""`filter`: for each row of a table, the posteriors in its slice, given that row and all before it."""

from __future__ import annotations

import time
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

from cslw_fast.errors import CSLWError, TooWideError
from cslw_fast.model.variables import Variable, parents_of
from cslw_fast.query.conditions import Condition
from cslw_fast.query.question import Given
from cslw_fast.runtime.collector import collector_paused
from cslw_fast.runtime.jit import Ints
from cslw_fast.runtime.progress import progress_bar
from cslw_fast.sampling.options import Options
from cslw_fast.tasks.asks import LogEvidence, Posteriors
from cslw_fast.tasks.engine import Engine
from cslw_fast.tasks.filtering.kalman import kalman_filter
from cslw_fast.tasks.filtering.one_pass import LaterEvidence, OnePass
from cslw_fast.tasks.filtering.sheet import Sheet
from cslw_fast.tasks.filtering.timeline import Row, Timeline, given_by, runs_forward
from cslw_fast.tasks.rows import Answers, Column

# The other methods have no way to go on from one row to the next, so each row is a question of its own.
_IN_ONE_PASS = ("auto", "smc", "exact")


class Filter:
    """`variables` are the timeline's stand-ins. What is `given` holds in every row."""

    def __init__(
        self, engine: Engine, timeline: Timeline, variables: Sequence[Variable], given: Given
    ) -> None:
        self._engine, self._timeline, self._variables, self._given = engine, timeline, variables, given

    @collector_paused()
    def answer(self, columns: Sequence[Column], cases: Ints, options: Options) -> Answers:
        """`cases` is [row, column]. The last label is the log evidence."""
        if len(cases) > self._timeline.length:
            raise CSLWError(
                f"the cases have {len(cases):,} rows, and the network only {self._timeline.length:,} slices; "
                f"unroll it further, as with slices={len(cases)} (--slices in the command)"
            )
        rows, self._actions = self._timeline.spread(self._given, len(cases))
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
        cells = [column.cells[number] for column, number in zip(columns, case, strict=True)]
        if faults := [cell for cell in cells if isinstance(cell, str)]:
            raise CSLWError("; ".join(faults))
        return [
            self._timeline.in_row(each, row) for cell in cells if not isinstance(cell, str) for each in cell
        ]

    def _fill(self, sheet: Sheet, rows: list[Row], options: Options) -> None:
        if options.method not in _IN_ONE_PASS or not runs_forward(self._engine.model, rows):
            return self._row_by_row(sheet, rows, options)
        try:
            one_pass = self._prepared(sheet, rows, options)
        except LaterEvidence:
            return self._row_by_row(sheet, rows, options)
        except CSLWError:
            first = bisect_left(range(len(rows)), True, key=lambda row: bool(self._fault(rows[: row + 1])))
            if (fault := self._fault(rows[: first + 1])) is None:
                raise
            sheet.end_at(first, fault)
            return self._fill(sheet, rows[:first], options) if first else None
        return one_pass.fill(sheet, options)

    def _prepared(self, sheet: Sheet, rows: list[Row], options: Options) -> OnePass:
        """The pass for whatever Kalman's filter leaves. To that, the values that it has weighed are given."""
        model, actions = self._engine.model, self._actions
        if model.has_laws and options.method != "smc":
            solved = kalman_filter(model, rows, actions)
            sheet.take(rows, solved.moments, solved.log_evidence)
            others = (own for name, own in model.variables.items() if name not in solved.names)
            read = {parent for own in others for parent in parents_of(own)}
            weighed = (each for row in rows for each in row.evidence if each.variable.name in solved.names)
            actions = [*actions, *(each for each in weighed if each.variable.name in read)]
            rows = [row.without(solved.names) for row in rows]
        asked = list(dict.fromkeys(target for row in rows for target in row.asked))
        return OnePass(self._engine.question(given_by(rows, actions), (), asked, jointly=True), rows)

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
                    self._answer_alone(sheet, rows[: place + 1], options, 2 * (len(rows) - place))
                except TooWideError:
                    raise
                except CSLWError as error:
                    return sheet.end_at(place, error)
                report(place + 1)
        return None

    def _answer_alone(self, sheet: Sheet, rows: Sequence[Row], options: Options, questions_left: int) -> None:
        given, place, results = given_by(rows, self._actions), len(rows) - 1, []
        for ask in [LogEvidence(), *([Posteriors(rows[-1].asked)] if rows[-1].asked else [])]:
            seconds = options.seconds and max(options.seconds - options.elapsed(), 1e-3) / questions_left
            own = replace(options, seconds=seconds, started=time.perf_counter(), progress=False)
            values, errors, result = ask.alone(self._engine, given, own)
            if result.stopped == "interrupt":
                raise KeyboardInterrupt
            labels = sheet.labels_of(rows[-1]) if ask.variables else [-1]
            sheet.answers.values[place, labels], sheet.answers.errors[place, labels] = values, errors
            results.append(result)
        trust = all(each.reliable for each in results), all(each.certified for each in results)
        sheet.answers.facts[place] = result.samples, result.ess, *trust, result.stopped, None
