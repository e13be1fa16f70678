"""What can be asked of each row of a table, and how each is answered: alone, or together with others."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from cslw_fast.model.variables import Continuous, Discrete, Variable
from cslw_fast.query.question import Given, Question
from cslw_fast.results import Result
from cslw_fast.runtime.jit import Flags, Reals
from cslw_fast.sampling.options import Options
from cslw_fast.tasks.engine import Engine
from cslw_fast.tasks.marginals import MOMENTS
from cslw_fast.tasks.together import MAX_CELLS, Together
from cslw_fast.trust.verdict import MAX_SHARE


class Facts(NamedTuple):
    samples: int
    ess: float
    reliable: bool
    certified: bool
    stopped: str


EXACT = Facts(0, math.inf, True, True, "exact")


class Found(NamedTuple):
    """The answers to rows that were taken together."""

    is_possible: Flags  # [row]
    values: Reals  # [possible row, label]
    errors: Reals | float
    facts: Facts


class Ask(ABC):
    """A question whose answer is a number, with its error, for each of `labels`."""

    labels: list[str]
    if_impossible: float | None = None  # the answer to impossible evidence, if it has one

    @abstractmethod
    def alone(
        self, engine: Engine, given: Given, options: Options
    ) -> tuple[list[float], list[float], Result]:
        """One row's numbers, their errors, and the facts of its run."""

    @abstractmethod
    def prepare(
        self, question: Question, observed: Sequence[Variable], options: Options, *, is_short: bool
    ) -> Together | None:
        """An elimination for all rows, if the options allow one. Raises `CSLWError` if none will serve."""

    @abstractmethod
    def together(self, elimination: Together, allowed: Sequence[Flags], rows: int, options: Options) -> Found:
        """`allowed` has an array [state, row] for each observed variable."""


class Posteriors(Ask):
    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = variables
        self.labels = [
            f"{variable.name}_{state}"
            for variable in variables
            for state in (MOMENTS if isinstance(variable, Continuous) else variable.states)
        ]

    def alone(
        self, engine: Engine, given: Given, options: Options
    ) -> tuple[list[float], list[float], Result]:
        post = engine.posterior(self.variables, given, options)
        values, errors = (
            [number for row in table.values() for number in row.values()]
            for table in (post._values, post._errors)
        )
        return values, errors, post

    def prepare(
        self, question: Question, observed: Sequence[Variable], options: Options, *, is_short: bool
    ) -> Together | None:
        may_sample = is_short and options.method == "auto" and not (options.seconds or options.tolerance)
        return Together(question, self.variables, observed) if may_sample or wants_exact(options) else None

    def together(self, elimination: Together, allowed: Sequence[Flags], rows: int, options: Options) -> Found:
        log_totals, probabilities = elimination.exact(allowed, rows)
        is_possible, samples = log_totals > -math.inf, options.sample_limit
        if wants_exact(options):
            return Found(is_possible, probabilities.T[is_possible], 0.0, EXACT)
        values, errors = elimination.sampled(probabilities.T[is_possible], samples, options.seed)
        is_enough = 1 / samples <= MAX_SHARE
        return Found(is_possible, values, errors, Facts(samples, samples, is_enough, is_enough, "samples"))


class LogEvidence(Ask):
    """Under the best proposal every weight equals the answer. So where that is cheap, `auto` is exact."""

    if_impossible = -math.inf

    def __init__(self) -> None:
        self.labels = ["log_evidence"]

    def alone(
        self, engine: Engine, given: Given, options: Options
    ) -> tuple[list[float], list[float], Result]:
        if options.method == "auto":
            options = replace(options, exact_cells=max(options.exact_cells, MAX_CELLS))
        estimate = engine.log_evidence(given, options)
        return [estimate.value], [estimate.stderr], estimate

    def prepare(
        self, question: Question, observed: Sequence[Variable], options: Options, *, is_short: bool
    ) -> Together | None:
        is_allowed = options.method in ("auto", "exact")
        return Together(question, [], observed, all_evidence=True) if is_allowed else None

    def together(self, elimination: Together, allowed: Sequence[Flags], rows: int, options: Options) -> Found:
        log_totals = elimination.exact(allowed, rows).log_totals + elimination.log_constant
        is_possible = log_totals > -math.inf
        return Found(is_possible, log_totals[is_possible, None], 0.0, EXACT)


class Modes(Ask):
    """The most probable joint state of some variables, as the position of each one's state.

    A column of any other variable must observe a single state in every row.
    """

    def __init__(self, variables: Sequence[Discrete]) -> None:
        self.variables = variables
        self.labels = [variable.name for variable in variables]

    def alone(
        self, engine: Engine, given: Given, options: Options
    ) -> tuple[list[float], list[float], Result]:
        best = engine.most_probable(self.variables, given, options)
        positions = [float(variable.states.index(best[variable.name])) for variable in self.variables]
        return positions, [0.0] * len(positions), best

    def prepare(
        self, question: Question, observed: Sequence[Variable], options: Options, *, is_short: bool
    ) -> Together | None:
        return Together(question, self.variables, observed, maximise=True)

    def together(self, elimination: Together, allowed: Sequence[Flags], rows: int, options: Options) -> Found:
        log_best, states = elimination.modes(allowed, rows)
        is_possible = log_best > -math.inf
        return Found(is_possible, states.T[is_possible], 0.0, EXACT)


def wants_exact(options: Options) -> bool:
    return options.method == "exact" or options.exact_cells > 0
