"""Names that leave the slice out, and what each row of a filter observes and asks."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cslw_fast.errors import CSLWError
from cslw_fast.model.densities import Constant
from cslw_fast.model.slices import in_slice
from cslw_fast.model.tree import Tree
from cslw_fast.model.variables import Continuous, Discrete, Model, Variable
from cslw_fast.query.conditions import Condition, resolve
from cslw_fast.query.names import Names, several_keys
from cslw_fast.query.question import Given
from cslw_fast.runtime.lazy import cached_property

_NO_RULES = Tree(np.ones((1, 1)))


class Row(NamedTuple):
    """What one step of the sequence observes and asks, as variables of the unrolled network."""

    evidence: list[Condition]
    likelihoods: dict[str, Any]  # by the variable's name
    targets: list[Variable | None]  # None where the slice lacks that variable

    @property
    def observed(self) -> list[str]:
        return [*(condition.variable.name for condition in self.evidence), *self.likelihoods]

    @property
    def asked(self) -> list[Variable]:
        return [target for target in self.targets if target]

    def without(self, names: Container[str]) -> Row:
        evidence = [condition for condition in self.evidence if condition.variable.name not in names]
        targets = [None if target and target.name in names else target for target in self.targets]
        return Row(evidence, self.likelihoods, targets)


class Timeline:
    """An unrolled network, seen by slices. `names` has a stand-in for each variable of the slices, such as
    Rain for (Rain, 0), (Rain, 1) and so on. A variable that is in no slice stands for itself."""

    def __init__(self, names: Names) -> None:
        self._unrolled = names
        self._slices: dict[str, dict[int, Variable]] = {}
        stand_ins: dict[str, Variable] = {}
        for name, variable in names.visible.items():
            if own := in_slice(name, or_term=True):
                self._slices.setdefault(name := str(own.variable), {})[own.time] = variable
            if own or name not in stand_ins:
                stand_ins[name] = _stand_in(name, variable)
        if not self._slices:
            raise CSLWError(
                "filter needs a dynamic network, with variables named like (Rain, 0) or rain(0); "
                "for rows that are separate cases, use query_many"
            )
        self.names = Names(Model(stand_ins.values()))
        self.length = 1 + max(max(own) for own in self._slices.values())

    def variable(self, stand_in: Variable, row: int) -> Variable | None:
        if stand_in.name not in self._slices:
            return self._unrolled.visible[stand_in.name]
        found = self._slices[stand_in.name].get(row)
        if found and _states(found) != _states(stand_in):
            raise CSLWError(
                f"{stand_in.name} needs the same states, in the same order, in every slice; "
                f"slice {row} differs from the last"
            )
        return found

    def in_row(self, condition: Condition, row: int) -> Condition:
        if (variable := self.variable(condition.variable, row)) is None:
            raise CSLWError(
                f"slice {row} has no {condition.variable.name}; rows count from slice 0, so leave that cell "
                "empty, put empty rows before it, or number the slices from 0"
            )
        return _moved(condition, variable)

    def refuse_slices(self, keys: Iterable[object]) -> None:
        """Were a column such as rain(3) passed through, its readings would go unused."""
        for key in keys:
            variable = None if self.names.lookup(key) else self._unrolled.lookup(key)
            if variable and (own := in_slice(variable.name, or_term=True)):
                raise CSLWError(
                    f"{variable.name} names a slice, but a filter has a row for each slice; "
                    f"use the name {own.variable}"
                )

    def find_all(self, keys: object) -> list[Variable]:
        """The stand-ins that one key, several keys, or None for all of them name."""
        if keys is not None:
            self.refuse_slices(several_keys(self._unrolled.labels, keys) or [keys])
        return self.names.find_all(keys)

    def actions(self, given: Given) -> list[Condition]:
        actions = resolve(self._all_names, given.do) if given.do is not None else ()
        return [_moved(each, own) for each in actions for _, own in self._places(each.variable, self.length)]

    def rows(self, given: Given, count: int) -> list[Row]:
        """With the evidence and the likelihoods that are given for all of them, and no targets yet."""
        rows = [Row([], {}, []) for _ in range(count)]
        for condition in resolve(self._all_names, given.evidence) if given.evidence else ():
            for row, variable in self._places(condition.variable, count):
                rows[row].evidence.append(_moved(condition, variable))
        if given.likelihoods is not None and not isinstance(given.likelihoods, Mapping):
            raise CSLWError(
                f"likelihoods must map variables to a number per state, not {given.likelihoods!r}"
            )
        for name, numbers in (given.likelihoods or {}).items():
            for row, variable in self._places(self._all_names.find(name), count):
                if rows[row].likelihoods.setdefault(variable.name, numbers) is not numbers:
                    raise CSLWError(f"the likelihoods name {variable.name} twice; multiply them into one")
        return rows

    @cached_property
    def _all_names(self) -> Names:
        """Both with their slices and without."""
        unrolled = {name: _stand_in(name, variable) for name, variable in self._unrolled.visible.items()}
        return Names(Model((unrolled | self.names.visible).values()))

    def _places(self, stand_in: Variable, count: int) -> list[tuple[int, Variable]]:
        """A name without a slice means every slice, and one that is in no slice is known from the start."""
        if stand_in.name in self._slices:
            return [(row, own) for row in range(count) if (own := self.variable(stand_in, row))]
        own_slice = in_slice(stand_in.name, or_term=True)
        row = own_slice.time if own_slice else 0
        return [(row, self._unrolled.visible[stand_in.name])] if row < count else []


def given_by(rows: Sequence[Row], actions: Sequence[Condition]) -> Given:
    evidence = [condition for row in rows for condition in row.evidence]
    return Given(evidence, actions, {name: own for row in rows for name, own in row.likelihoods.items()})


def _moved(condition: Condition, variable: Any) -> Condition:
    """The same condition on a variable of the same kind."""
    return condition._replace(variable=variable)


def _stand_in(name: str, variable: Variable) -> Variable:
    if isinstance(variable, Discrete):
        return Discrete(name, variable.states, _NO_RULES)
    return Continuous(name, (Constant(0.0),), (), _NO_RULES)


def _states(variable: Variable) -> tuple[str, ...] | None:
    return variable.states if isinstance(variable, Discrete) else None
