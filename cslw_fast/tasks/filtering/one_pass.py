"""One pass over the rows of a filter, by elimination or by particles."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from cslw_fast.compiler.problem import with_prior_support
from cslw_fast.cslw.estimator import standard_errors
from cslw_fast.elimination.solver import CYCLES_PER_LOG_CELL, MAX_CELLS
from cslw_fast.errors import ImpossibleEvidenceError, NoSurvivorsError, TooWideError
from cslw_fast.query.question import Question
from cslw_fast.runtime.jit import Reals
from cslw_fast.sampling.budget import SETUP_SHARE, Budget
from cslw_fast.sampling.options import DEFAULT_SAMPLES, Options
from cslw_fast.sampling.run import Run, run
from cslw_fast.tasks.filtering.forward import forward
from cslw_fast.tasks.filtering.order import NumberedRow
from cslw_fast.tasks.filtering.particles import ParticleFilter
from cslw_fast.tasks.filtering.readouts import Readouts
from cslw_fast.tasks.filtering.sheet import Sheet
from cslw_fast.tasks.filtering.timeline import Row
from cslw_fast.tasks.rows import FACTS_IF_EXACT
from cslw_fast.trust import errors

_NARROW = 1 << 18  # cells in a row, whose elimination takes about as long as the default budget's particles


class OnePass:
    """The rows as one problem. `question` has the evidence of all of them, and was told of all their targets.

    `log_solved` is, for each row, the log evidence of the parts that were left out as already solved.
    """

    def __init__(self, question: Question, rows: Sequence[Row], log_solved: Reals) -> None:
        free = {each.name: each for row in rows for each in row.asked if each.name not in question.known}
        numbers = {name: question.target(variable) for name, variable in free.items()}
        problem = question.problem(list(numbers.values()), all_evidence=True)
        # Later evidence may have ruled states out.
        self._problem = problem._replace(possible=np.ones_like(problem.possible))

        row_of = {name: place for place, row in reversed(list(enumerate(rows))) for name in row.observed}
        evidence, log_units = [list[int]() for _ in rows], np.zeros(len(rows))
        for variable in problem.weighed.tolist():
            evidence[row_of[question.observations[variable].variable.name]].append(variable)
        for name, log_unit in question.log_units:
            log_units[row_of[name]] += log_unit
        targets = ([numbers[each.name] for each in row.asked if each.name in free] for row in rows)
        self._rows, self._logs = list(map(NumberedRow, evidence, targets)), log_solved + log_units.cumsum()

        states = problem.forest.trees["states"].tolist()
        counts = {name: 1 if question.is_real(own) else states[numbers[name]] for name, own in free.items()}
        self._readouts = Readouts(question, rows, counts)

    def fill(self, sheet: Sheet, options: Options) -> None:
        self._readouts.write_observed(sheet, len(self._rows))
        if options.method == "exact":
            return self._eliminate(sheet, MAX_CELLS)
        if options.method == "auto":
            with suppress(TooWideError):
                return self._eliminate(sheet, self._cells_worth_eliminating(options))
        return self._sample(sheet, options)

    def _cells_worth_eliminating(self, options: Options) -> float:
        """In a row. Under `best` they grow with the budget, but leave the particles time after a refusal."""
        if not options.prefers_exact:
            return _NARROW
        budget = Budget(options)
        like_particles = _NARROW * min(budget.samples, budget.effective_samples) / DEFAULT_SAMPLES
        in_time = SETUP_SHARE * budget.cycles / (CYCLES_PER_LOG_CELL * len(self._rows))
        return max(_NARROW, min(like_particles, in_time, MAX_CELLS))

    def _eliminate(self, sheet: Sheet, cells: float) -> None:
        probabilities, log_totals = forward(self._problem, self._rows, cells)
        self._readouts.write_exact(sheet, count := len(log_totals), probabilities)
        sheet.write_log_evidence(self._logs[:count] + log_totals, 0.0)
        sheet.answers.facts[:count] = FACTS_IF_EXACT
        if count < len(self._rows):
            cause = "impossible evidence: the observations so far cannot hold together"
            sheet.end_at(count, ImpossibleEvidenceError(cause))

    def _sample(self, sheet: Sheet, options: Options) -> None:
        # Scouts must not leak into a state that no rule can reach.
        part = ParticleFilter(with_prior_support(self._problem), self._rows, options)
        (done,) = run([part], options, partial(self._largest_error, sheet, part))
        if done.stopped == "interrupt":
            raise KeyboardInterrupt
        found = part.tally.estimates()
        count, has_heavy_tail = len(found.ess), self._readouts.write_estimates(sheet, found)
        stderr = errors.error(standard_errors(found.log_evidence), found.missed, 1.0)
        sheet.write_log_evidence(self._logs[:count] + found.log_evidence[:, -1], stderr)
        facts = sheet.answers.facts[:count]
        facts["samples"], facts["ess"], facts["stopped"] = done.seen.samples, found.ess, done.stopped
        facts["reliable"] = found.is_reliable & ~has_heavy_tail
        if count < len(self._rows):
            cause = f"none of the {done.seen.samples:,} samples is consistent with the evidence so far"
            sheet.end_at(count, NoSurvivorsError(f"{cause}, which is impossible or very unlikely"))

    def _largest_error(self, sheet: Sheet, part: ParticleFilter, _: list[Run]) -> float:
        """A tolerance is for the posteriors. The error of the log evidence grows with the rows."""
        self._readouts.write_estimates(sheet, part.tally.estimates())
        return float(np.nan_to_num(sheet.answers.errors[:, :-1]).max(initial=0.0))
