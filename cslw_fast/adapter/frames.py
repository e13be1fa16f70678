"""Tables in pgmpy's manner: a column for each variable, with the model's own labels in both."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cslw_fast.adapter.translation import Assignment, Translation, UnknownStateError, pairs
from cslw_fast.errors import CSLWError
from cslw_fast.query.conditions import States
from cslw_fast.query.names import find_state
from cslw_fast.runtime.jit import Ints, Reals
from cslw_fast.tasks.columns import Cell, Column, is_missing, number_cells
from cslw_fast.tasks.joint import MAX_JOINT_CELLS
from cslw_fast.tasks.sample import WEIGHT

MISSING = 0  # the number of an empty cell. States follow in their order, and then cells that cannot be read.


class Table(NamedTuple):
    labels: list[Any]
    columns: list[Column]
    numbers: Ints  # [row, column] of the cell


def check_frame(data: object) -> pd.DataFrame:
    if not isinstance(data, pd.DataFrame):
        raise CSLWError(
            f"expected a pandas DataFrame with a column per variable, not a {type(data).__name__}"
        )
    if data.columns.has_duplicates:
        raise CSLWError(f"two columns are named {data.columns[data.columns.duplicated()][0]!r}; drop one")
    return data


def read_table(translation: Translation, data: pd.DataFrame, labels: Sequence[Any]) -> Table:
    """The cells of these variables. Those that `data` lacks are empty."""
    given = dict(data.items())
    table = Table(list(labels), [], np.full((len(data), len(labels)), MISSING, np.int64))
    for place, label in enumerate(labels):
        variable = translation.variable(label)
        cells: list[Cell] = [(), *((States(variable, frozenset([state])),) for state in range(variable.size))]
        numbers = {cell: number for number, cell in enumerate(cells)}
        if label in given:
            table.numbers[:, place] = number_cells(given[label], partial(_cell, translation, label), numbers)
        table.columns.append(Column(variable, list(numbers)))
    return table


def _cell(translation: Translation, label: Any, value: object) -> Cell:
    """A column may have respelt the model's own label, as float32 does."""
    variable = translation.variable(label)
    try:
        state = translation.position(label, value)
    except UnknownStateError:
        if is_missing(value):
            return ()
        try:
            state = find_state(variable, value)
        except CSLWError as error:
            return str(error)
    return (States(variable, frozenset([state])),)


def count_samples(
    translation: Translation, samples: pd.DataFrame, labels: list[Any], evidence: Assignment | None
) -> Reals:
    """The share of each joint state among the samples that do not contradict the evidence."""
    if absent := [label for label in labels if label not in set(samples.columns)]:
        raise CSLWError(f"the samples have no column {absent[0]!r}")
    observed = {label: 1 + translation.position(label, state) for label, state in pairs(evidence)}
    table = read_table(translation, samples, [*labels, *observed])
    for column in table.columns:
        if faults := [cell for cell in column.cells if isinstance(cell, str)]:
            raise CSLWError(f"in the samples, {faults[0]}")
    states, seen = np.hsplit(table.numbers, [len(labels)])
    if (states == MISSING).any():
        raise CSLWError(f"the samples have gaps in {labels[(states == MISSING).any(axis=0).argmax()]!r}")
    weights = ((seen == MISSING) | (seen == list(observed.values()))).all(axis=1).astype(float)
    if WEIGHT in set(samples.columns) and WEIGHT not in translation.variables:
        weights *= samples[WEIGHT].to_numpy(float)
    if not weights.sum() > 0:
        raise CSLWError("no sample with any weight agrees with the evidence")
    if math.prod(shape := [translation.variable(label).size for label in labels]) > MAX_JOINT_CELLS:
        raise CSLWError(f"the joint table would have over {MAX_JOINT_CELLS:,} cells; ask for fewer variables")
    counts = np.zeros(shape)
    np.add.at(counts, tuple(states.T - 1), weights)
    return counts / weights.sum()


def labelled(states: list[Any], positions: Ints) -> Any:
    """A column of the states at these positions, with NaN at -1. That must not turn 1 into 1.0."""
    own = pd.Index(states, tupleize_cols=False)
    if (positions >= 0).all() and len(set(map(type, states))) == 1:
        return own.array.take(positions)
    return pd.Series(np.fromiter([*states, np.nan], object)[positions], dtype=object)


def categorical(states: list[Any], positions: Ints) -> Any:
    categories = pd.Index(states, None if len(set(map(type, states))) == 1 else object, tupleize_cols=False)
    if categories.hasnans:  # None can be a state, but no category
        return labelled(states, positions)
    return pd.Categorical.from_codes(positions, categories)


def frame_of(columns: Mapping[Any, Any]) -> pd.DataFrame:
    """Labels that are tuples stay single labels."""
    frame = pd.DataFrame(dict(enumerate(columns.values())), copy=False)
    return frame.set_axis(pd.Index(list(columns), tupleize_cols=False), axis=1)
