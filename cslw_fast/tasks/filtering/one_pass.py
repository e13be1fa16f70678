"""One pass over the rows of a filter, by elimination or by particles, and the numbers that it gives."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from cslw_fast.continuous.slices import moments
from cslw_fast.continuous.targets import mixed
from cslw_fast.cslw.estimator import standard_errors
from cslw_fast.elimination.solver import MAX_CELLS
from cslw_fast.errors import ImpossibleEvidenceError, NoSurvivorsError, TooWideError
from cslw_fast.model.variables import Continuous, Variable
from cslw_fast.query.question import Question
from cslw_fast.runtime.jit import Reals
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.run import Run, run
from cslw_fast.tasks.filtering.forward import Step, forward
from cslw_fast.tasks.filtering.particles import ParticleFilter
from cslw_fast.tasks.filtering.pooling import Estimates
from cslw_fast.tasks.filtering.sheet import Sheet
from cslw_fast.tasks.filtering.timeline import Row
from cslw_fast.tasks.marginals import certain
from cslw_fast.tasks.rows import EXACT_FACTS
from cslw_fast.trust import errors

_NARROW = 1 << 18  # cells in a row, whose elimination takes about as long as the default budget's particles


class LaterEvidence(Exception):
    """How the question weighs some observation depends on later ones, so no single pass can answer it."""


class OnePass:
    """`question` has the evidence of all rows, and was told of all their targets."""

    def __init__(self, question: Question, rows: Sequence[Row]) -> None:
        if question.weighs_in_view_of_the_rest:
            raise LaterEvidence
        self._question, self._rows = question, rows
        free = {each.name: each for row in rows for each in row.asked if each.name not in question.known}
        self._numbers = {name: question.target(variable) for name, variable in free.items()}
        problem = question.problem(list(self._numbers.values()), all_evidence=True)
        # Later evidence may have ruled states out.
        self._problem = problem._replace(possible=np.ones_like(problem.possible))

        row_of = {name: place for place, row in reversed(list(enumerate(rows))) for name in row.observed}
        evidence, self._log_constants = [list[int]() for _ in rows], np.zeros(len(rows))
        for variable in problem.weighed.tolist():
            evidence[row_of[question.observations[variable].variable.name]].append(variable)
        for name, log_unit in question.log_units:
            self._log_constants[row_of[name]] += log_unit
        targets = ([self._numbers[each.name] for each in row.asked if each.name in free] for row in rows)
        self._steps = list(map(Step, evidence, targets))

    def fill(self, sheet: Sheet, options: Options) -> None:
        """The log evidence is added to any that the sheet has."""
        logs = np.nan_to_num(sheet.answers.values[: len(self._rows), -1], neginf=-np.inf)
        logs += self._log_constants.cumsum()
        if options.method == "exact":
            return self._eliminate(sheet, logs, MAX_CELLS)
        if options.method == "auto":
            with suppress(TooWideError):
                return self._eliminate(sheet, logs, _NARROW)
        return self._sample(sheet, logs, options)

    def _eliminate(self, sheet: Sheet, logs: Reals, cells: float) -> None:
        probabilities, log_totals = forward(self._problem, self._steps, cells)
        count, means = len(log_totals), probabilities[:, None]
        self._read(sheet, count, means, means, None)
        sheet.answers.values[:count, -1], sheet.answers.errors[:count, -1] = logs[:count] + log_totals, 0.0
        sheet.answers.facts[:count] = EXACT_FACTS
        if count < len(self._rows):
            cause = "impossible evidence: the observations so far cannot hold together"
            sheet.end_at(count, ImpossibleEvidenceError(cause))

    def _sample(self, sheet: Sheet, logs: Reals, options: Options) -> None:
        part = ParticleFilter(self._problem, self._steps, options)
        (done,) = run([part], options, partial(self._largest_error, sheet, part))
        if done.stopped == "interrupt":
            raise KeyboardInterrupt
        found = part.tally.estimates()
        count, facts = len(found.ess), sheet.answers.facts[: len(found.ess)]
        has_heavy_tail = self._read(sheet, count, found.means, found.deviations, found)
        sheet.answers.values[:count, -1] = logs[:count] + found.log_evidence[:, -1]
        sheet.answers.errors[:count, -1] = errors.error(
            standard_errors(found.log_evidence), found.missed, 1.0
        )
        facts["samples"], facts["ess"], facts["stopped"] = done.seen.samples, found.ess, done.stopped
        facts["reliable"] = found.is_reliable & ~has_heavy_tail
        if count < len(self._rows):
            cause = f"none of the {done.seen.samples:,} samples is consistent with the evidence so far"
            sheet.end_at(count, NoSurvivorsError(f"{cause}, which is impossible or very unlikely"))

    def _largest_error(self, sheet: Sheet, part: ParticleFilter, _: list[Run]) -> float:
        """A tolerance is for the posteriors. The error of the log evidence grows with the rows."""
        found = part.tally.estimates()
        self._read(sheet, len(found.ess), found.means, found.deviations, found)
        return float(np.nan_to_num(sheet.answers.errors[:, :-1]).max(initial=0.0))

    def _read(
        self, sheet: Sheet, count: int, means: Reals, deviations: Reals, run: Estimates | None
    ) -> np.ndarray:
        """Write the posteriors of the first rows, from [readout, replicate]. Returns the rows in which far
        values carry a deviation."""
        values, stderr, _ = sheet.answers
        has_heavy_tail, start = np.zeros(count, np.bool_), 0
        for place, row in enumerate(self._rows[:count]):
            for labels, target in zip(sheet.labels, row.targets, strict=True):
                if target is None:
                    continue
                stderr[place, labels] = 0.0
                if target.name in self._question.known:
                    values[place, labels] = certain(target, self._question.known[target.name]).values
                    continue
                own = slice(start, start := start + self._readouts(target))
                replicated, reach = self._replicated(target, means[own], deviations[own])
                values[place, labels] = replicated[:, -1]
                if run:
                    stderr[place, labels] = _errors(replicated, reach, run.missed[place])
                    has_heavy_tail[place] |= self._question.is_real(target) and errors.has_heavy_tail(
                        replicated, stderr[place, labels][1], run.ess[place]
                    )
        return has_heavy_tail

    def _readouts(self, target: Variable) -> int:
        states = self._problem.forest.trees["states"]
        return 1 if self._question.is_real(target) else int(states[self._numbers[target.name]])

    def _replicated(self, target: Variable, means: Reals, deviations: Reals) -> tuple[Reals, float | None]:
        """[label, replicate]; and for a continuous variable, how far from its mean missed weight may lie."""
        if not isinstance(target, Continuous):
            return means, None
        if self._question.is_real(target):
            return np.vstack([means, deviations]), float(deviations[0, -1])
        centres, variances = moments(target, self._question.slices(target))
        replicated = mixed(means, centres[:, None], variances[:, None])
        return replicated, float(np.sqrt(variances + (centres - replicated[0, -1]) ** 2).max())


def _errors(replicated: Reals, reach: float | None, missed: float) -> Reals | list[float]:
    if reach is None:
        is_open = np.full(len(replicated), len(replicated) > 1)
        return errors.of_probabilities(replicated[:, -1], standard_errors(replicated), missed, is_open)
    return errors.of_moments(replicated, np.array([missed]), np.array([reach]))
