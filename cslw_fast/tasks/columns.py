"""The columns of a table of evidence, as numbers.

Each distinct cell of a column is read once and gets a number, so a case is the number of its cell in each
column. Floats are nearly all distinct, and stay in an array.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from cslw_fast.errors import CSLWError
from cslw_fast.model.variables import Continuous, Variable
from cslw_fast.query.conditions import Condition, Point, States, resolve
from cslw_fast.query.labels import members, unboxed
from cslw_fast.query.names import Names
from cslw_fast.runtime.jit import Flags, Ints, Reals

Cell = tuple[Condition, ...] | str  # what a cell observes, or why it cannot be read


class Column(NamedTuple):
    """What a table observes of one variable."""

    variable: Variable
    cells: list[Cell]
    reals: Reals = np.empty(0)  # more cells, numbered after those: each is a value of a continuous variable

    @property
    def is_empty(self) -> bool:
        return not (any(self.cells) or len(self.reals))

    def cell(self, number: int) -> Cell:
        if number < len(self.cells):
            return self.cells[number]
        assert isinstance(self.variable, Continuous)
        return (Point(self.variable, float(self.reals[number - len(self.cells)])),)

    def gaps(self) -> Flags:
        """[cell]"""
        return np.concatenate([[cell == () for cell in self.cells], np.zeros(len(self.reals))]).astype(bool)

    def values(self) -> Reals:
        """[cell] of a continuous variable; NaN for any cell that is not one value."""
        firsts = (cell[0] if len(cell) == 1 else None for cell in self.cells)
        return np.append(
            [first.value if isinstance(first, Point) else np.nan for first in firsts], self.reals
        )

    def allowed_states(self) -> Flags:
        """[state, cell] of a discrete variable; a cell that cannot be read allows none."""
        allowed = np.zeros((self.variable.size, len(self.cells)), np.bool_)
        for number, cell in enumerate(self.cells):
            if not isinstance(cell, str):
                sets = [condition.states for condition in cell if isinstance(condition, States)]
                allowed[list(frozenset.intersection(*sets)) if sets else slice(None), number] = True
        return allowed


def read_column(names: Names, name: str, series: pd.Series) -> tuple[Column, Ints]:
    """The column, and the number of each row's cell."""
    variable, read, cells = names.visible[name], partial(_read_cell, names, name), dict[Cell, int]()
    if isinstance(variable, Continuous) and series.dtype.kind in "fiu":
        numbers, reals = pd.factorize(series.to_numpy(float, na_value=np.nan))
        if np.isfinite(reals).all():
            return Column(variable, [()], reals), numbers + 1  # pandas numbers a gap -1
    numbers = number_cells(series, read, cells)
    return Column(variable, list(cells)), numbers


def number_cells(column: pd.Series, read: Callable[[object], Cell], numbers: dict[Cell, int]) -> Ints:
    """The number of each row's cell. Cells that are new to `numbers` are added to it."""
    keys = column
    if isinstance(column.array, pd.Categorical):
        keys = column.array.codes
    elif column.dtype.kind == "O" and pd.api.types.infer_dtype(column, skipna=True) != "string":
        keys = np.array([_identity(value) for value in keys], object)
    codes, _ = pd.factorize(keys, use_na_sentinel=False)
    examples = np.empty(codes.max(initial=-1) + 1, np.int64)
    examples[codes] = np.arange(len(codes))
    values = column.array
    cells = [
        numbers.setdefault(read(unboxed(values[example])), len(numbers)) for example in examples.tolist()
    ]
    return np.array(cells, np.int64)[codes]


def is_missing(value: object) -> bool:
    return not value.strip() if isinstance(value, str) else pd.api.types.is_scalar(value) and pd.isna(value)


def distinct_rows(numbers: Ints) -> tuple[Ints, Ints]:
    """The distinct rows, and which of them each row is. If all differ, they keep their order."""
    if not numbers.shape[1]:
        return numbers[:1], np.zeros(len(numbers), np.int64)
    narrow = np.ascontiguousarray(numbers, np.min_scalar_type(numbers.max(initial=0)))
    whole_rows = narrow.view((np.void, narrow.itemsize * narrow.shape[1])).ravel()
    _, firsts, kinds = np.unique(whole_rows, return_index=True, return_inverse=True)
    return (numbers[firsts], kinds) if len(firsts) < len(numbers) else (numbers, np.arange(len(numbers)))


def _identity(value: object) -> str:
    """A cell may be unhashable like a set, or equal to another like 1 and True. An array's repr rounds."""
    return repr(value) if isinstance(value, str) else f"{type(value)}{members(value) or value!r}"


def _read_cell(names: Names, name: str, value: object) -> Cell:
    if is_missing(value):
        return ()
    if isinstance(value, np.float64):  # a message would show it by NumPy's name
        value = float(value)
    try:
        return tuple(resolve(names, {name: value}))
    except CSLWError as error:
        return str(error)
