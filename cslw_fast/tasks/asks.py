"""What can be asked of each row of a table, and how each is answered: alone, or together with others.

Together, rows run across the vector lanes of one elimination. That takes microseconds a row, where planning a
run takes hundreds. So short rows under `auto` go together too. They stay samples, drawn from each variable's
exact posterior, which is the best proposal that there is.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cslw_fast.elimination.exact import ManyCases
from cslw_fast.errors import CSLWError
from cslw_fast.model.variables import Continuous, Discrete, Variable
from cslw_fast.query.question import Given, Question
from cslw_fast.results import Result
from cslw_fast.runtime.jit import Flags, Reals
from cslw_fast.sampling.options import Options
from cslw_fast.tasks.engine import Engine
from cslw_fast.tasks.marginals import MOMENTS
from cslw_fast.trust import errors

MAX_SHARED_CELLS = 1 << 16  # beyond this, a row is quicker alone, where its evidence prunes the network

Alone = tuple[list[float], list[float], Result]  # one row's numbers, their errors, and the facts of its run


class Together(NamedTuple):
    is_possible: Flags  # [row]
    values: Reals  # [possible row, label]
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
    def may_go_together(self, options: Options, *, is_short: bool) -> bool: ...

    @abstractmethod
    def together(self, allowed: Sequence[Flags], rows: int, options: Options) -> Together:
        """After `prepare`. `allowed` has an array [state, row] for each observed variable."""

    def prepare(self, question: Question, observed: Sequence[Variable]) -> None:
        """Raises `CSLWError` unless one small elimination serves every row."""
        involved = dict.fromkeys([*self.variables, *observed])
        is_plain = all(isinstance(v, Discrete) and v.name not in question.known for v in involved)
        if question.model.has_laws or question.needs_all_evidence or question.unset_decisions or not is_plain:
            raise CSLWError("the rows need questions of their own")
        problem = question.problem(list(map(question.target, involved)), all_evidence=not self.variables)
        maximised = problem.targets.tolist() if self.maximises else []
        problem = problem._replace(targets=problem.targets[: len(self.variables)])
        self._cases = ManyCases(problem, list(map(question.target, observed)), MAX_SHARED_CELLS, maximised)
        self._log_constant = question.log_constant

    def _eliminate(self, allowed: Sequence[Flags], rows: int) -> tuple[Flags, Reals, Reals]:
        """Which rows are possible; and their log weights, and their posteriors or modes."""
        answer: Callable[..., tuple[Any, Any]] = self._cases.modes if self.maximises else self._cases
        lanes = self._cases.lanes
        parts = [
            answer([flags[:, start : start + lanes] for flags in allowed], min(lanes, rows - start))
            for start in range(0, rows, lanes)
        ]
        logs, found = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
        is_possible = logs > -math.inf
        return is_possible, logs[is_possible], found.T[is_possible]


class Posteriors(Ask):
    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = variables
        self.labels = [
            f"{variable.name}_{state}"
            for variable in variables
            for state in (MOMENTS if isinstance(variable, Continuous) else variable.states)
        ]

    def alone(self, engine: Engine, given: Given, options: Options) -> Alone:
        post = engine.posterior(self.variables, given, options)
        values = [number for row in post._values.values() for number in row.values()]
        return values, [number for row in post._errors.values() for number in row.values()], post

    def may_go_together(self, options: Options, *, is_short: bool) -> bool:
        may_sample = is_short and options.method == "auto" and not (options.seconds or options.tolerance)
        return may_sample or options.wants_exact

    def together(self, allowed: Sequence[Flags], rows: int, options: Options) -> Together:
        is_possible, _, exact = self._eliminate(allowed, rows)
        if options.wants_exact:
            return Together(is_possible, exact)
        samples, sizes = options.sample_limit, np.array([variable.size for variable in self.variables])
        values = _shares_of_draws(exact, sizes, samples, options.seed)
        spread = np.sqrt(values * (1 - values) / samples)
        missed = errors.unexplained_states(values - exact, spread, sizes.cumsum() - sizes).clip(1 / samples)
        stderr = errors.of_probabilities(values, spread, missed[:, None], (exact > 0) & (exact < 1))
        return Together(is_possible, values, stderr, samples)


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

    def may_go_together(self, options: Options, *, is_short: bool) -> bool:
        return options.method in ("auto", "exact")

    def together(self, allowed: Sequence[Flags], rows: int, options: Options) -> Together:
        is_possible, logs, _ = self._eliminate(allowed, rows)
        return Together(is_possible, logs[:, None] + self._log_constant)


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

    def may_go_together(self, options: Options, *, is_short: bool) -> bool:
        return True

    def together(self, allowed: Sequence[Flags], rows: int, options: Options) -> Together:
        is_possible, _, positions = self._eliminate(allowed, rows)
        return Together(is_possible, positions)


def _shares_of_draws(exact: Reals, sizes: np.ndarray, samples: int, seed: int) -> Reals:
    """Of this many draws from posteriors [row, state of each variable in turn]. Every row has this seed."""
    is_state = np.arange(sizes.max()) < sizes[:, None]
    padded = np.zeros((len(exact), *is_state.shape))
    padded[:, is_state] = exact
    order = padded.argsort(axis=-1, kind="stable")  # the last state takes what rounding leaves over
    ordered = np.take_along_axis(padded, order, -1)
    generator = np.random.Generator(np.random.SFC64(seed))
    start = generator.bit_generator.state
    for row in ordered:
        generator.bit_generator.state = start
        row[:] = generator.multinomial(samples, row)
    np.put_along_axis(padded, order, ordered / samples, -1)
    return padded[:, is_state]
