"""Which row of a filter is the first to need each variable, and whether one pass can keep to that order."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

from cslw_fast.model.variables import Model, Variable, parents_of
from cslw_fast.query.conditions import Condition
from cslw_fast.tasks.filtering.timeline import Row

Key = TypeVar("Key", bound=Hashable)


class NumberedRow(NamedTuple):
    """A row, in the numbers of a problem's variables."""

    evidence: Sequence[int]
    targets: Sequence[int]

    @property
    def named(self) -> list[int]:
        return [*self.evidence, *self.targets]


def first_needed(rows: Iterable[Iterable[Key]], parents: Callable[[Key], Iterable[Key]]) -> dict[Key, int]:
    """The first row that names each variable, or a descendant of it."""
    found: dict[Key, int] = {}
    for row, named in enumerate(rows):
        pending = list(named)
        while pending:
            if (variable := pending.pop()) not in found:
                found[variable] = row
                pending += parents(variable)
    return found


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
