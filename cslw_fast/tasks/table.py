"""A question for each row of a table of evidence.

Each distinct cell is read once, and each distinct row answered once.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cslw_fast.alerts import warn
from cslw_fast.errors import CSLWError, CSLWWarning, UnreliableWarning, listed
from cslw_fast.model.variables import Variable
from cslw_fast.query.names import Names
from cslw_fast.query.question import Given
from cslw_fast.runtime.jit import Ints, Records
from cslw_fast.sampling.options import Options
from cslw_fast.tasks.asks import LogEvidence, Posteriors
from cslw_fast.tasks.columns import Column, read_column
from cslw_fast.tasks.engine import Engine
from cslw_fast.tasks.filtering.filter import Filter
from cslw_fast.tasks.rows import Cases

ERROR = "error"
SHOWN_FACTS = ("samples", "ess", "reliable", "stopped")

_MAX_NAMED = 10
_CURE = "try more samples, or query one such row to learn why"
_FILTER_CURE = (
    "try a larger budget, or check the first such row's readings, which may need a rule for wild readings "
    "or for jumps; a model with a constant parameter may need query with the method 'tilted'"
)


class _Layout(NamedTuple):
    """What a table's columns may name, and what its answer shows."""

    names: Names
    asked: Sequence[Variable]
    labels: list[str]
    error_labels: list[str]
    with_facts: bool
    cure: str = _CURE  # for an unreliable row

    @classmethod
    def of_posteriors(cls, names: Names, ask: Posteriors, more: Sequence[str], *, stderr: bool) -> _Layout:
        labels = [*ask.labels, *more]
        error_labels = [f"{label}_stderr" for label in labels] if stderr else []
        return cls(names, ask.variables, labels, error_labels, with_facts=stderr)


def answer_cases(
    engine: Engine,
    variables: Sequence[Variable],
    cases: pd.DataFrame,
    given: Given,
    options: Options,
    *,
    stderr: bool,
) -> pd.DataFrame:
    """The posteriors for each row of `cases`. What is `given` holds in every row."""
    ask = Posteriors(variables)
    layout = _Layout.of_posteriors(engine.names, ask, (), stderr=stderr)
    return _answer(Cases(engine, ask, given, options), layout, cases, options)


def filter_cases(
    engine: Engine,
    variables: Sequence[Variable],
    cases: pd.DataFrame,
    given: Given,
    options: Options,
    *,
    stderr: bool,
) -> pd.DataFrame:
    """The posteriors in each slice, given the rows of `cases` up to its own. The variables have no slice."""
    timeline = engine.timeline
    ask = Posteriors(variables)
    timeline.refuse_slices(cases.columns if isinstance(cases, pd.DataFrame) else ())
    layout = _Layout.of_posteriors(timeline.names, ask, LogEvidence().labels, stderr=stderr)
    return _answer(Filter(engine, ask.variables, given), layout._replace(cure=_FILTER_CURE), cases, options)


def score_cases(engine: Engine, cases: pd.DataFrame, given: Given, options: Options) -> pd.DataFrame:
    """The log of the probability of each row of `cases`, with what is `given`."""
    ask = LogEvidence()
    layout = _Layout(engine.names, asked=(), labels=ask.labels, error_labels=["stderr"], with_facts=False)
    return _answer(Cases(engine, ask, given, options), layout, cases, options)


def _answer(rows: Cases | Filter, layout: _Layout, cases: pd.DataFrame, options: Options) -> pd.DataFrame:
    names, asked, labels, error_labels, with_facts, _ = layout
    if not isinstance(cases, pd.DataFrame):
        raise CSLWError(f"cases must be a pandas DataFrame with a row per case, not a {type(cases).__name__}")
    observed = _observed_variables(names, cases.columns)
    passed = cases.iloc[:, [position for position in range(cases.shape[1]) if position not in observed]]
    _refuse_collisions([*labels, *error_labels, *(SHOWN_FACTS if with_facts else ()), ERROR], passed.columns)
    if passed.shape[1]:
        warn(f"passing through the columns that name no variable: {_some(passed.columns, None)}")

    columns, numbers = [], np.zeros((len(cases), len(observed)), np.int64, order="F")
    every_column = [column for _, column in cases.items()]
    for place, (position, name) in enumerate(observed.items()):
        column, numbers[:, place] = read_column(names, name, every_column[position])
        columns.append(column)
    # To ask for all variables is to expect some to be observed.
    if len(asked) < len(names.visible):
        _warn_of_known_answers(asked, columns)
    values, errors, facts = rows.answer(columns, numbers, options)
    failed = facts[ERROR].astype(bool)
    warn_of_rows(facts, cases.index, options, f"the column {ERROR!r} says why", layout.cure)

    parts = [passed.reset_index(drop=True), pd.DataFrame(values, columns=labels, copy=False)]
    if error_labels:
        parts.append(pd.DataFrame(errors, columns=error_labels, copy=False))
    if with_facts:
        parts.append(pd.Series(pd.arrays.IntegerArray(facts["samples"].copy(), failed), name="samples"))
        parts += [pd.Series(facts[fact].copy(), name=fact) for fact in ("ess", "reliable")]
        parts.append(pd.Series(facts["stopped"].tolist(), name="stopped"))
    if failed.any():
        parts.append(pd.Series(facts[ERROR].tolist(), name=ERROR))
    frame = pd.concat(parts, axis=1).set_axis(cases.index)
    frame.attrs |= {"seed": options.seed, "certified": bool(facts["certified"][~failed].all())}
    return frame


def _observed_variables(names: Names, labels: pd.Index) -> dict[int, str]:
    """The variable that each column observes, by the column's position."""
    positions: dict[str, int] = {}
    for position, label in enumerate(labels):
        variable = names.lookup(label)
        if variable and (first := positions.setdefault(variable.name, position)) != position:
            raise CSLWError(
                f"the columns {labels[first]!r} and {label!r} both name {variable.name}; drop one"
            )
    return {position: name for name, position in positions.items()}


def _refuse_collisions(made: list[str], passed: pd.Index) -> None:
    if twice := [label for label, count in Counter(made).items() if count > 1]:
        raise CSLWError(
            f"two columns of the result would be named {twice[0]!r}; ask for the variables in separate calls"
        )
    if taken := sorted(set(made) & set(passed)):
        raise CSLWError(f"the result needs the column name {taken[0]!r}; rename or drop it in the cases")


def _warn_of_known_answers(variables: Sequence[Variable], columns: Sequence[Column]) -> None:
    asked = set(variables)
    if known := [
        column.variable.name for column in columns if column.variable in asked and not column.is_empty
    ]:
        warn(
            f"the cases observe {_some(pd.Index(known), _MAX_NAMED)}, which the query also asks about, so "
            "those rows only repeat their cells; to predict a variable, drop its column"
        )


def warn_of_rows(
    facts: Records, index: pd.Index, options: Options, if_failed: str, cure: str = _CURE
) -> None:
    """One warning for each kind of trouble. `if_failed` says what became of the rows without an answer."""

    def report(rows: Ints, problem: str, detail: str, category: type[CSLWWarning]) -> None:
        which = f"{len(rows):,} of {len(index):,} rows ({_some(index[rows], _MAX_NAMED)})"
        warn(category(f"{problem} for {which}; {detail}"))

    has_error = facts[ERROR].astype(bool)
    if len(failed := has_error.nonzero()[0]):
        detail = f"{if_failed}. The first: {facts[ERROR][failed[0]]}"
        report(failed, "no answer", detail, CSLWWarning)
    if len(shaky := (~facts["reliable"] & ~has_error).nonzero()[0]):
        detail = f"it may have missed part of the weight; {cure}"
        report(shaky, "the estimate is unreliable", detail, UnreliableWarning)
    if len(capped := (facts["reliable"] & (facts["stopped"] == "cap")).nonzero()[0]):
        detail = "give samples or seconds as well to set your own limit"
        report(capped, f"tolerance {options.tolerance:g} was not reached before the cap", detail, CSLWWarning)


def _some(labels: pd.Index, most: int | None) -> str:
    named = [repr(label) for label in labels[:most].tolist()]
    return listed([*named, f"{len(labels) - len(named):,} more"] if len(named) < len(labels) else named)
