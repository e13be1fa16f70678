"""Turning what a pass has read out after each row into posteriors and their errors.

A *readout* is the share of one state, or the mean and the deviation of a real that is drawn.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cslw_fast.continuous.slices import moments
from cslw_fast.continuous.targets import mixed
from cslw_fast.cslw.estimator import standard_errors
from cslw_fast.model.variables import Continuous, Variable
from cslw_fast.query.question import Question
from cslw_fast.runtime.jit import Flags, Reals
from cslw_fast.tasks.filtering.estimates import Estimates
from cslw_fast.tasks.filtering.sheet import Sheet
from cslw_fast.tasks.filtering.timeline import Row
from cslw_fast.tasks.marginals import certain
from cslw_fast.trust import errors
from cslw_fast.trust.islands import reach_of_tails


class Readouts:
    """Writes posteriors on a sheet. `counts` says how many readouts each target has that is not observed."""

    def __init__(self, question: Question, rows: Sequence[Row], counts: Mapping[str, int]) -> None:
        self._question, self._rows, self._counts = question, rows, counts

    def write_exact(self, sheet: Sheet, count: int, probabilities: Reals) -> None:
        """Of the first rows, whose readouts are all shares."""
        for cells, target, own in self._free_targets(sheet, count):
            sheet.answers.values[cells] = self._from_shares(target, probabilities[own, None])[0][:, -1]
            sheet.answers.errors[cells] = 0.0

    def write_estimates(self, sheet: Sheet, found: Estimates) -> Flags:
        """Returns the rows in which far values carry a deviation."""
        has_heavy_tail = np.zeros(len(found.ess), np.bool_)
        for cells, target, own in self._free_targets(sheet, len(found.ess)):
            row, is_drawn = cells[0], self._question.is_real(target)
            if is_drawn:
                replicated = np.vstack([found.means[own], found.deviations[own]])
                deviation, kurtosis = float(replicated[1, -1]), found.kurtoses[own.start]
                of_tails = reach_of_tails(deviation, kurtosis, found.ess[row], found.missed[row])
                reach: float | None = max(deviation, of_tails)
            else:
                replicated, reach = self._from_shares(target, found.means[own])
            stderr = _errors(replicated, reach, found.missed[row])
            sheet.answers.values[cells], sheet.answers.errors[cells] = replicated[:, -1], stderr
            has_heavy_tail[row] |= is_drawn and errors.has_heavy_tail(replicated, stderr[1], found.ess[row])
        return has_heavy_tail

    def write_observed(self, sheet: Sheet, count: int) -> None:
        for cells, target in sheet.cells_of(self._rows[:count]):
            if target.name in self._question.known:
                sheet.answers.values[cells] = certain(target, self._question.known[target.name]).values
                sheet.answers.errors[cells] = 0.0

    def _free_targets(self, sheet: Sheet, count: int) -> Iterator[tuple[tuple[int, slice], Variable, slice]]:
        """Each with its cells on the sheet, and its readouts."""
        end = 0
        for cells, target in sheet.cells_of(self._rows[:count]):
            if target.name in self._counts:
                start, end = end, end + self._counts[target.name]
                yield cells, target, slice(start, end)

    def _from_shares(self, target: Variable, shares: Reals) -> tuple[Reals, float | None]:
        """[label, replicate]; and for a continuous variable, how far from its mean missed weight may lie."""
        if not isinstance(target, Continuous):
            return shares, None
        centres, variances = moments(target, self._question.slices(target))
        replicated = mixed(shares, centres[:, None], variances[:, None])
        return replicated, float(np.sqrt(variances + (centres - replicated[0, -1]) ** 2).max())


def _errors(replicated: Reals, reach: float | None, missed: float) -> Reals | list[float]:
    if reach is None:
        is_open = np.full(len(replicated), len(replicated) > 1)
        return errors.of_probabilities(replicated[:, -1], standard_errors(replicated), missed, is_open)
    return errors.of_moments(replicated, np.array([missed]), np.array([reach]))
