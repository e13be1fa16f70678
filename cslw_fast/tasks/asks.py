"""What can be asked of each row of a table, and how each is answered: alone, or together with others."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from cslw_fast.model.variables import Continuous, Discrete, Variable
from cslw_fast.query.question import Given
from cslw_fast.results import Result
from cslw_fast.runtime.jit import Reals
from cslw_fast.sampling.options import Options
from cslw_fast.tasks.engine import Engine
from cslw_fast.tasks.marginals import MOMENTS, certain
from cslw_fast.tasks.together.estimates import Columns, exact_readings, sampled_readings
from cslw_fast.tasks.together.solver import RowAnswers

Alone = tuple[list[float], list[float], Result]  # one row's numbers, their errors, and the facts of its run


class Together(NamedTuple):
    values: Reals  # [row that has an answer, label]
    errors: Reals | float = 0.0
    samples: int = 0  # of each row; none if they are exact


class Ask(ABC):
    """A question whose answer is a number, with its error, for each of `labels`."""

    labels: list[str]
    variables: Sequence[Variable] = ()
    if_impossible: float | None = None  # the answer to impossible evidence, if it has one
    maximises = False

    @abstractmethod
    def alone(self, engine: Engine, given: Given, options: Options) -> Alone: ...

    @abstractmethod
    def may_go_together(self, options: Options) -> bool: ...

    @abstractmethod
    def together(self, solved: RowAnswers, options: Options) -> Together: ...


class Posteriors(Ask):
    def __init__(self, variables: Sequence[Variable]) -> None:
        states = [MOMENTS if isinstance(each, Continuous) else each.states for each in variables]
        pairs = list(zip(variables, states, strict=True))
        self.variables, self.labels = (
            variables,
            [f"{each.name}_{state}" for each, own in pairs for state in own],
        )
        spans = pairwise(accumulate(map(len, states), initial=0))
        self._places = {each.name: range(*span) for each, span in zip(variables, spans, strict=True)}

    def alone(self, engine: Engine, given: Given, options: Options) -> Alone:
        post = engine.posterior(self.variables, given, options)
        values = [number for row in post._values.values() for number in row.values()]
        return values, [number for row in post._errors.values() for number in row.values()], post

    def may_go_together(self, options: Options) -> bool:
        return options.may_eliminate or (
            options.method == "auto" and not (options.seconds or options.tolerance)
        )

    def together(self, solved: RowAnswers, options: Options) -> Together:
        samples = 0 if options.may_eliminate else options.sample_limit
        readings = [*(sampled_readings(solved, samples, options.seed) if samples else exact_readings(solved))]
        for variable in self.variables:
            if variable.name in solved.known:
                numbers = certain(variable, solved.known[variable.name]).values
                readings.append(Columns([variable.name], np.tile(numbers, (len(solved.logs), 1))))
        names = [name for reading in readings for name in reading.names]
        order = np.argsort([place for name in names for place in self._places[name]])
        values = np.concatenate([reading.values for reading in readings], axis=1).take(order, axis=1)
        if all(reading.errors is None for reading in readings):
            return Together(values, 0.0, samples)
        errors = [np.zeros_like(each.values) if each.errors is None else each.errors for each in readings]
        return Together(values, np.concatenate(errors, axis=1).take(order, axis=1), samples)


class LogEvidence(Ask):
    """Under the best proposal every weight equals the answer. So where that is cheap, `auto` is exact."""

    if_impossible = -math.inf

    def __init__(self) -> None:
        self.labels = ["log_evidence"]

    def alone(self, engine: Engine, given: Given, options: Options) -> Alone:
        if options.method == "auto":
            options = replace(options, prefers_exact=True)
        estimate = engine.log_evidence(given, options)
        return [estimate.value], [estimate.stderr], estimate

    def may_go_together(self, options: Options) -> bool:
        return options.method in ("auto", "exact")

    def together(self, solved: RowAnswers, options: Options) -> Together:
        return Together(solved.logs[:, None])


class Modes(Ask):
    """The most probable joint state of some variables, as the position of each one's state.

    A column of any other variable must observe a single state in every row.
    """

    variables: Sequence[Discrete]
    maximises = True

    def __init__(self, variables: Sequence[Discrete]) -> None:
        self.variables, self.labels = variables, [variable.name for variable in variables]

    def alone(self, engine: Engine, given: Given, options: Options) -> Alone:
        best = engine.most_probable(self.variables, given, options)
        positions = [float(variable.states.index(best[variable.name])) for variable in self.variables]
        return positions, [0.0] * len(positions), best

    def may_go_together(self, options: Options) -> bool:
        return True

    def together(self, solved: RowAnswers, options: Options) -> Together:
        return Together(np.concatenate([solved.discrete[name] for name in self.labels], axis=1))
