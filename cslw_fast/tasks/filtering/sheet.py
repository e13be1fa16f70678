"""The answers of a filter, as its passes fill them in."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, pairwise

from cslw_fast.errors import CSLWError, ImpossibleEvidenceError
from cslw_fast.model.variables import Discrete, Variable
from cslw_fast.runtime.jit import Reals
from cslw_fast.tasks.filtering.timeline import Row
from cslw_fast.tasks.rows import Answers

AFTER_A_FAULT = "it depends on an earlier row, which has no answer"


class Sheet:
    """The table of answers, by row and label. Each variable has a label for each state, or for its mean and
    its deviation. The last label is the log evidence."""

    def __init__(self, variables: Sequence[Variable], rows: int) -> None:
        ends = [0, *accumulate(own.size if isinstance(own, Discrete) else 2 for own in variables)]
        self.labels = [slice(start, end) for start, end in pairwise(ends)]  # [variable]
        self.answers = Answers.blank(rows, ends[-1] + 1)
        self.length = rows  # of those that may have an answer

    def cells_of(self, rows: Sequence[Row]) -> Iterator[tuple[tuple[int, slice], Variable]]:
        """Each target of the first rows, with its row and its labels."""
        for place, row in enumerate(rows):
            for labels, target in zip(self.labels, row.targets, strict=True):
                if target:
                    yield (place, labels), target

    def labels_of(self, row: Row) -> list[int]:
        """Those of the variables that its slice has."""
        return [label for (_, own), _ in self.cells_of([row]) for label in range(own.start, own.stop)]

    def write_moments(self, rows: Sequence[Row], moments: Sequence[Mapping[str, Sequence[float]]]) -> None:
        """Exact ones, of some targets of each row."""
        for cells, target in self.cells_of(rows):
            if found := moments[cells[0]].get(target.name):
                self.answers.values[cells], self.answers.errors[cells] = found, 0.0

    def write_log_evidence(self, logs: Reals, stderr: Reals | float) -> None:
        """Of the first rows."""
        self.answers.values[: len(logs), -1], self.answers.errors[: len(logs), -1] = logs, stderr

    def end_at(self, row: int, error: CSLWError) -> None:
        """A row has no answer, and so no later one has, since each is given all before it."""
        blank = Answers.blank(len(self.answers.facts) - row, self.answers.values.shape[1])
        blank.facts["error"] = AFTER_A_FAULT
        blank.facts["error"][0] = str(error)
        if isinstance(error, ImpossibleEvidenceError):
            blank.values[:, -1], blank.errors[:, -1] = -math.inf, 0.0
        for array, own in zip(self.answers, blank, strict=True):
            array[row:] = own
        self.length = row
