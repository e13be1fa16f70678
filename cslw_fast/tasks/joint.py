"""The joint posterior of several discrete variables: its table, or just its heaviest sampled state."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.elimination import exact
from cslw_fast.errors import CSLWError
from cslw_fast.model.variables import Discrete
from cslw_fast.query.question import Question
from cslw_fast.runtime.jit import Ints, Reals
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.plan import Chunk, Plan
from cslw_fast.sampling.planner import Planner
from cslw_fast.sampling.run import Outcome
from cslw_fast.tasks.draws import Block, Sampler, Weights, plan_draws
from cslw_fast.tasks.solving import exact_outcome, if_exact, sample
from cslw_fast.trust.verdict import Verdict

MAX_CELLS = 2**26
MAX_TALLIED_CELLS = 256  # the kernels tally a table this small; a larger one is counted from samples

_MAX_CANDIDATES = 2**14  # distinct states remembered from one block of samples to the next


def joint_table(
    question: Question, variables: Sequence[Discrete], options: Options
) -> tuple[Reals, Reals, Outcome]:
    """The posterior and its errors, each with an axis per variable, and the facts of the run."""
    shape = [variable.size for variable in variables]
    if (cells := math.prod(shape)) > MAX_CELLS:
        raise CSLWError(
            f"the joint table of these {len(variables)} variables would have about 2^{math.log2(cells):.0f} "
            f"cells, and the limit is 2^{math.log2(MAX_CELLS):.0f}; ask for fewer, or for their marginals"
        )
    free = [variable for variable in variables if variable.name not in question.known]
    table, errors, outcome = _free_table(question, free, options)
    if len(free) == len(variables):
        return table.reshape(shape), errors.reshape(shape), outcome
    both = np.zeros((2, *shape))
    index: Any = (slice(None), *(question.known.get(variable.name, slice(None)) for variable in variables))
    both[index] = np.stack([table, errors]).reshape(both[index].shape)
    return both[0], both[1], outcome


def heaviest_state(
    question: Question, variables: Sequence[Discrete], options: Options
) -> tuple[list[int], float, Outcome]:
    """The joint state of free variables that got the most weight, and about how many effective samples were
    in it. The memory does not grow with the number of states."""
    shape = [variable.size for variable in variables]
    if math.prod(shape) <= MAX_TALLIED_CELLS:
        table, _, outcome = _tallied(question, variables, options)
        return (
            list(map(int, np.unravel_index(table.argmax(), shape))),
            table.max() * outcome.verdict.ess,
            outcome,
        )
    tally = _Heaviest(question, variables)
    outcome = tally.run(options)
    support = tally.masses[0] / tally.weights.total * outcome.verdict.ess
    return tally.states[:1].view(np.uint16).tolist(), support, outcome


def _free_table(
    question: Question, variables: Sequence[Discrete], options: Options
) -> tuple[Reals, Reals, Outcome]:
    problem = question.problem([question.target(variable) for variable in variables])
    if (table := if_exact(exact.joint, problem, options)) is not None:
        return table, np.zeros(table.shape), exact_outcome(Verdict.exact(np.empty(0), 0.0))
    if math.prod(variable.size for variable in variables) <= MAX_TALLIED_CELLS:
        return _tallied(question, variables, options)
    tally = _Table(question, variables)
    outcome = tally.run(options)
    is_open = np.ones(1, np.bool_)
    for target in problem.targets.tolist():
        is_open = np.outer(is_open, problem.possible_states(target)).ravel()
    table, spread = tally.estimates()
    return table, outcome.verdict.errors_of(table, spread, is_open & (is_open.sum() > 1)), outcome


def _tallied(
    question: Question, variables: Sequence[Discrete], options: Options
) -> tuple[Reals, Reals, Outcome]:
    planner = Planner(question.problem([question.joint_target(variables)]), options)
    outcome = sample(planner, options, lambda verdict: verdict.errors.max())
    return outcome.verdict.probabilities[:, -1], outcome.verdict.errors, outcome


class _Counting:
    """A `run.Tally` that looks at each sample."""

    def __init__(self, question: Question, variables: Sequence[Discrete]) -> None:
        self._question, self._variables = question, variables

    def run(self, options: Options) -> Outcome:
        planner = plan_draws(self._question, self._variables, options, all_evidence=False)
        # No probability has a standard error above 1 / sqrt(ess).
        return sample(planner, options, lambda verdict: math.hypot(verdict.ess**-0.5, verdict.missed), self)

    def start(self, plan: Plan, options: Options) -> tuple[Callable[[Any, Chunk], Any], Any, Iterator[Chunk]]:
        self.weights, self.samples, sampler = Weights(), 0, Sampler(self._question, self._variables, plan)
        self._forget()
        return Sampler.draw, sampler, sampler.chunks(options)

    def add(self, result: Block) -> None:
        self._count(np.column_stack(list(result.columns.values())), *self.weights.add(result.log_weights))
        self.samples = self.weights.samples

    def evaluation(self) -> Evaluation:
        return self.weights.evaluation()

    def _forget(self) -> None:
        raise NotImplementedError

    def _count(self, states: Ints, weights: Reals, factor: float) -> None:
        """`states` is [sample, variable], and the rest what `Weights.add` returns."""
        raise NotImplementedError


class _Table(_Counting):
    def _forget(self) -> None:
        self._shape = [variable.size for variable in self._variables]
        self._sums, self._squares = np.zeros((2, math.prod(self._shape)))

    def _count(self, states: Ints, weights: Reals, factor: float) -> None:
        if factor != 1:
            self._sums *= factor
            self._squares *= factor**2
        cells = np.ravel_multi_index(tuple(states.T), self._shape)
        np.add.at(self._sums, cells, weights)
        np.add.at(self._squares, cells, weights * weights)

    def estimates(self) -> tuple[Reals, Reals]:
        """Each cell's share of the weight, and its standard error by the delta method."""
        total = self._sums.sum()
        table = self._sums / total
        variances = self._squares * (1 - 2 * table) + self.weights.squares * table**2
        return table, np.sqrt(np.maximum(variances, 0.0)) / total


class _Heaviest(_Counting):
    def _forget(self) -> None:
        # Rows of 16-bit states, as values to sort.
        self.states = np.empty(0, (np.void, 2 * len(self._variables)))
        self.masses: Reals = np.empty(0)

    def _count(self, states: Ints, weights: Reals, factor: float) -> None:
        rows = states.astype(np.uint16).view(self.states.dtype).ravel()
        distinct, inverse = np.unique(np.concatenate([self.states, rows]), return_inverse=True)
        sums: Any = np.bincount(inverse, np.concatenate([self.masses * factor, weights]))
        kept = np.argsort(-sums, kind="stable")[:_MAX_CANDIDATES]
        self.states, self.masses = distinct[kept], sums[kept]
