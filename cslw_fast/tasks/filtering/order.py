"""Which row of a filter is the first to need each variable, and whether one pass can keep to that order."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cslw_fast.compiler.stages import first_needed
from cslw_fast.model.variables import Model, Variable, parents_of
from cslw_fast.query.conditions import Condition
from cslw_fast.tasks.filtering.timeline import Row


class NumberedRow(NamedTuple):
    """A row, in the numbers of a problem's variables."""

    evidence: Sequence[int]
    targets: Sequence[int]

    @property
    def named(self) -> list[int]:
        return [*self.evidence, *self.targets]


def rows_needing(variables: Mapping[str, Variable], rows: Sequence[Row]) -> dict[str, int]:
    named = ([*row.observed, *(target.name for target in row.asked)] for row in rows)
    return first_needed(named, lambda name: parents_of(variables[name]))


def late_observation(model: Model, rows: Sequence[Row]) -> str | None:
    """In words, any observation of a variable that an earlier row has needed. A pass builds the observations
    into their children's rules, so that earlier row would learn from the later one."""
    needed, known = rows_needing(model.variables, rows), set[Condition]()
    for place, row in enumerate(rows):
        news = [condition.variable.name for condition in row.evidence if condition not in known]
        for name in *news, *row.likelihoods:
            if needed[name] < place:
                return f"row {place} observes {name}, which row {needed[name]} has already needed"
        known.update(row.evidence)
    return None
