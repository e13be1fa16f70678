"""The most probable joint state of some variables.

Among dozens of variables hardly any state is sampled twice, so samples alone cannot rank them. Elimination
does, wherever it fits; elsewhere the heaviest sampled state is only the start of a local search.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cslw_fast.elimination.maxima import Maximiser
from cslw_fast.elimination.solver import MAX_CELLS
from cslw_fast.errors import TooWideError
from cslw_fast.model.variables import Discrete
from cslw_fast.query.question import Question
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.run import Outcome
from cslw_fast.tasks.joint import heaviest_state
from cslw_fast.tasks.solving import exact_outcome
from cslw_fast.trust.verdict import MIN_ESS, Verdict

MAX_TABLE_CELLS = 2**20  # in a step of the local search
_TABLES_IF_EXACT = 16  # exact elimination may take this many such tables, unless it is asked for by name


class Mode(NamedTuple):
    states: list[int]
    exact: bool
    outcome: Outcome
    doubt: str = ""  # why it is unreliable, beyond what the outcome says


def find_mode(question: Question, variables: Sequence[Discrete], options: Options) -> Mode:
    free = [variable for variable in variables if variable.name not in question.known]
    mode = _of_free(question, free, options)
    chosen = question.known | {
        variable.name: state for variable, state in zip(free, mode.states, strict=True)
    }
    return mode._replace(states=[int(chosen[variable.name]) for variable in variables])


def _of_free(question: Question, variables: Sequence[Discrete], options: Options) -> Mode:
    problem, maximiser = question.problem([question.target(variable) for variable in variables]), None
    with suppress(*[] if options.method == "exact" else [TooWideError]):
        maximiser = Maximiser(problem)
        states = maximiser.best(
            MAX_CELLS if options.method == "exact" else _TABLES_IF_EXACT * MAX_TABLE_CELLS
        )
        return Mode(states, True, exact_outcome(Verdict.exact(np.empty(0), 0.0)))

    half = replace(options, seconds=options.seconds and options.seconds / 2)  # the rest is for the search
    start, support, outcome = heaviest_state(question, variables, half)
    if maximiser and outcome.stopped != "interrupt":
        seconds = options.seconds or np.inf
        if (
            better := maximiser.improved(start, MAX_TABLE_CELLS, lambda: options.elapsed() < seconds)
        ) is not None:
            return Mode(better, False, outcome)
    doubt = f"the most probable state is unreliable: the samples that chose it are worth {support:,.0f}"
    return Mode(start, False, outcome, doubt if support < MIN_ESS else "")
