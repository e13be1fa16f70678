"""`joint`: the joint posterior of several discrete variables, as a table."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cslw_fast.elimination import exact
from cslw_fast.errors import CSLWError
from cslw_fast.model.variables import Discrete
from cslw_fast.query.question import Question
from cslw_fast.results import Joint
from cslw_fast.runtime.jit import Reals
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.plan import BasePlan
from cslw_fast.sampling.planner import Planner
from cslw_fast.sampling.run import Part, Run, Work
from cslw_fast.tasks.draws import Block, Sampler, Weighing, plan_draws
from cslw_fast.tasks.solving import facts, if_exact, sample
from cslw_fast.trust import errors
from cslw_fast.trust.islands import widening

MAX_JOINT_CELLS = 2**26
MAX_TALLIED_CELLS = 256  # the kernels tally a table this small; a larger one is counted from samples


def joint(question: Question, variables: Sequence[Discrete], options: Options) -> Joint:
    shape = [variable.size for variable in variables]
    if (cells := math.prod(shape)) > MAX_JOINT_CELLS:
        raise CSLWError(
            f"the joint table of these {len(variables)} variables would have about 2^{math.log2(cells):.0f} "
            f"cells, and the limit is 2^{math.log2(MAX_JOINT_CELLS):.0f}; "
            "ask for fewer, or for their marginals"
        )
    free = [variable for variable in variables if variable.name not in question.known]
    problem = question.problem([question.target(variable) for variable in free])
    if (found := if_exact(exact.joint, problem, options, kept=problem.targets.tolist())) is None:
        found, stderr, run = sampled_table(question, free, options)
    else:
        stderr, run = np.zeros(found.shape), Run.exact(problem)
    table, table_errors = np.zeros(shape), np.zeros(shape)
    index: Any = tuple(question.known.get(variable.name, slice(None)) for variable in variables)
    table[index], table_errors[index] = (each.reshape([v.size for v in free]) for each in (found, stderr))
    states = {variable.name: variable.states for variable in variables}
    return Joint(states=states, table=table, errors=table_errors, **facts(run, options))


def sampled_table(question: Question, free: Sequence[Discrete], options: Options) -> tuple[Reals, Reals, Run]:
    """Each joint state's probability and its error, the last variable changing fastest."""
    if math.prod(variable.size for variable in free) <= MAX_TALLIED_CELLS:
        part = Part(Planner(question.problem([question.joint_target(free)]), options))
        (run,) = sample([part], options, lambda runs: _errors_of_tallied(runs[0]).max())
        return run.seen.probabilities[:, -1], _errors_of_tallied(run), run
    tally = _JointTable(question, free)
    run = count(question, free, tally, options)
    is_possible = np.ones(1, np.bool_)
    for target in run.problem.targets.tolist():
        is_possible = np.outer(is_possible, run.problem.possible_states(target)).ravel()
    table, spread = tally.estimates()
    is_open = is_possible & (is_possible.sum() > 1)
    return table, errors.of_probabilities(table, spread, run.verdict.missed, is_open), run


def count(question: Question, free: Sequence[Discrete], tally: Weighing, options: Options) -> Run:
    """Give the tally each sample. No probability has a spread above 1 / sqrt(ess)."""
    part = Part(plan_draws(question, free, options, all_evidence=False), tally=tally)
    return sample(
        [part], options, lambda runs: errors.error(runs[0].seen.ess ** -0.5, runs[0].verdict.missed, 1)
    )[0]


def _errors_of_tallied(run: Run) -> Reals:
    return errors.of_states(run.seen, run.verdict, run.problem)


class _JointTable(Weighing):
    def __init__(self, question: Question, free: Sequence[Discrete]) -> None:
        super().__init__(Sampler(question, free))
        self._shape = [variable.size for variable in free]

    def start(self, plan: BasePlan) -> Work:
        # Over the independent units, which are samples or whole islands: the sum of a unit's weight in each
        # cell, of its square, and of its product with all of the unit's weight; and of the square of that.
        self._sums, self._squares, self._products = np.zeros((3, math.prod(self._shape)))
        self._total_squares = 0.0
        return super().start(plan)

    def keep(self, block: Block, weights: Reals, factor: float) -> None:
        if factor != 1:
            self._sums *= factor
            self._squares *= factor**2
            self._products *= factor**2
        cells = np.asarray(np.ravel_multi_index(tuple(block.columns.values()), self._shape))
        units, totals = np.arange(len(cells)), weights
        if block.sums and block.sums.islands:
            units, size = units // self.plan.unit, len(self._sums)
            totals = np.bincount(units, weights).astype(float)
            pairs, places = np.unique(units * size + cells, return_inverse=True)
            (units, cells), weights = np.divmod(pairs, size), np.bincount(places, weights).astype(float)
        np.add.at(self._sums, cells, weights)
        np.add.at(self._squares, cells, weights * weights)
        np.add.at(self._products, cells, weights * totals[units])
        self._total_squares = self._total_squares * factor**2 + float(totals @ totals)

    def estimates(self) -> tuple[Reals, Reals]:
        """Each cell's share of the weight, and its spread by the delta method."""
        total, islands = self._sums.sum(), self.evaluation().islands
        table = self._sums / total
        variances = self._squares - 2 * table * self._products + self._total_squares * table**2
        factor = widening(islands.effective) if islands else 1.0
        return table, factor * np.sqrt(np.maximum(variances, 0.0)) / total
