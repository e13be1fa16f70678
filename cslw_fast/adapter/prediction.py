"""Filling in what a table lacks: its empty cells, and the variables that have no column."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cslw_fast.adapter.frames import MISSING, Table, frame_of, labelled, read_table
from cslw_fast.adapter.translation import Translation
from cslw_fast.alerts import warn
from cslw_fast.errors import CSLWError
from cslw_fast.model.variables import Discrete
from cslw_fast.query.question import Given
from cslw_fast.results import MostProbable
from cslw_fast.runtime.jit import Ints, Records
from cslw_fast.sampling.options import Options
from cslw_fast.tasks.asks import Ask, Modes, Posteriors
from cslw_fast.tasks.rows import Answers, Cases
from cslw_fast.tasks.solving import deliver
from cslw_fast.tasks.table import ERROR, warn_of_rows

_NOTHING_TO_PREDICT = "no variable is missing in the data, so there is nothing to predict; drop a column"
_IF_FAILED = "their predictions are NaN"
_ONLY_SEARCHED = "the network is too wide to maximise exactly, so a more probable state than {} may exist"


def most_probable(
    translation: Translation, variables: Sequence[Discrete], given: Given, options: Options
) -> MostProbable:
    """pgmpy's results have no field to say that they are inexact, so a warning does."""
    best = deliver(translation.engine.most_probable(variables, given, options), options)
    if best._is_local and best.reliable:
        warn(_ONLY_SEARCHED.format("the one that a local search found"))
    return best


class Prediction:
    def __init__(self, translation: Translation, data: pd.DataFrame, given: Given, options: Options) -> None:
        self._translation, self._data, self._given, self._options = translation, data, given, options
        self._absent = translation.others(data.columns)

    def probabilities(self) -> pd.DataFrame:
        """The marginals of the variables that have no column."""
        table = read_table(self._translation, self._data, list(self._data.columns))
        if not self._absent:
            raise CSLWError(_NOTHING_TO_PREDICT)
        values, _, facts = self._ask(Posteriors(list(self._absent.values())), table, self._options)
        warn_of_rows(facts, self._data.index, self._options, _IF_FAILED)
        names = [f"{label}_{state}" for label in self._absent for state in self._translation.states[label]]
        return pd.DataFrame(values, self._data.index, names)

    def states(self, *, stochastic: bool) -> pd.DataFrame:
        """The data, completed by each row's most probable joint state, or by a draw from its posterior."""
        table = read_table(self._translation, self._data, [*self._data.columns, *self._absent])
        if not (self._absent or (table.numbers == MISSING).any()):
            raise CSLWError(_NOTHING_TO_PREDICT)
        is_empty = table.numbers == MISSING
        places = [place for place, label in enumerate(table.labels) if is_empty[:, place].any()]
        facts = self._draw(table, places) if stochastic else self._maximise(table, places)
        warn_of_rows(facts, self._data.index, self._options, _IF_FAILED)

        columns = dict(self._data.reset_index(drop=True).items())
        for place, label in enumerate(table.labels):
            if label in self._absent or place in places:
                states = self._translation.states[label]
                positions = table.numbers[:, place] - 1
                is_unread = positions >= len(states)
                filled = labelled(states, np.where(is_unread, -1, positions))
                columns[label] = filled.mask(is_unread, columns[label]) if is_unread.any() else filled
        return frame_of(columns).set_axis(self._data.index)

    def _maximise(self, table: Table, places: list[int]) -> Records:
        variables = [self._translation.variable(table.labels[place]) for place in places]
        values, _, facts = self._ask(Modes(variables), table, self._options)
        if searched := np.count_nonzero(facts["reliable"] & ~facts["certified"]):
            warn(_ONLY_SEARCHED.format(f"those predicted for {searched:,} of the rows"))
        table.numbers[:, places] = np.where(np.isnan(values), table.numbers[:, places], 1 + values)
        return facts

    def _draw(self, table: Table, places: list[int]) -> Records:
        """By the chain rule: each variable in turn, given the row and what has been drawn for it."""
        generator, before = np.random.default_rng(self._options.seed), table.numbers.copy()
        facts = Answers.blank(len(table.numbers), 0).facts
        facts["reliable"] = True
        for place in places:
            rows: Ints = ((table.numbers[:, place] == MISSING) & ~facts[ERROR].astype(bool)).nonzero()[0]
            options = replace(self._options, seed=int(generator.integers(2**63)))
            part = table._replace(numbers=table.numbers[rows])
            values, _, found = self._ask(Posteriors([table.columns[place].variable]), part, options)
            found["reliable"] &= facts["reliable"][rows]
            facts[rows], ends = found, values.cumsum(axis=1)
            table.numbers[rows, place] = 1 + (ends <= generator.random((len(rows), 1)) * ends[:, -1:]).sum(1)
        failed = facts[ERROR].astype(bool)
        table.numbers[failed] = before[failed]
        return facts

    def _ask(self, ask: Ask, table: Table, options: Options) -> Answers:
        used = (table.numbers != MISSING).any(axis=0).nonzero()[0]
        columns = [table.columns[place] for place in used]
        rows = Cases(self._translation.engine, ask, self._given, options)
        return rows.answer(columns, table.numbers[:, used], options)
