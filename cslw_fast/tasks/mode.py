"""`most_probable`: the likeliest joint state of some variables.

Among dozens of variables hardly any state is sampled twice, so samples alone cannot rank them. Elimination
does, wherever it fits; elsewhere the heaviest sampled state is only the start of a local search.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cslw_fast.compiler.problem import Problem
from cslw_fast.elimination.maxima import Maximiser
from cslw_fast.elimination.solver import CYCLES_PER_LOG_CELL, MAX_CELLS
from cslw_fast.errors import TooWideError
from cslw_fast.model.variables import Discrete
from cslw_fast.query.labels import Labelled
from cslw_fast.query.question import Question
from cslw_fast.results import MostProbable
from cslw_fast.runtime.jit import Reals
from cslw_fast.sampling.budget import Budget
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.plan import BasePlan
from cslw_fast.sampling.run import Run, Work
from cslw_fast.tasks.best import sampling_cycles
from cslw_fast.tasks.draws import Block, Sampler, Weighing
from cslw_fast.tasks.joint import MAX_TALLIED_CELLS, count, sampled_table
from cslw_fast.tasks.solving import facts
from cslw_fast.trust.verdict import MIN_ESS, Doubt

MAX_TABLE_CELLS = 2**20  # in a step of the local search
_TABLES_IF_EXACT = 16  # exact elimination may take this many such tables, unless it is asked for by name
_MAX_CANDIDATES = 2**14  # distinct states remembered from one block of samples to the next


def most_probable(question: Question, variables: Sequence[Discrete], options: Options) -> MostProbable:
    free = [variable for variable in variables if variable.name not in question.known]
    positions, run, is_local = _of_free(question, free, options)
    chosen = question.known | {variable.name: state for variable, state in zip(free, positions, strict=True)}
    states = Labelled({v.name: v.states[int(chosen[v.name])] for v in variables}, question.names.labels)
    fields = facts(run, options)
    fields["exact"] = fields["certified"] = run.method == "exact"
    return MostProbable(_states=states, _is_local=is_local, **fields)


def _of_free(question: Question, free: Sequence[Discrete], options: Options) -> tuple[list[int], Run, bool]:
    """Their states, the run, and whether only a local search speaks for them."""
    problem, maximiser = question.problem([question.target(variable) for variable in free]), None
    with suppress(*[] if options.method == "exact" else [TooWideError]):
        maximiser = Maximiser(problem)
        return maximiser.best(_exact_cells(problem, options)), Run.exact(problem), False

    half = replace(options, seconds=options.seconds and options.seconds / 2)  # the rest is for the search
    start, share, run = _heaviest_sampled(question, free, half)
    is_thin = share * run.seen.ess < MIN_ESS
    if maximiser and run.stopped != "interrupt":
        seconds = options.seconds or math.inf
        better = maximiser.improved(start, MAX_TABLE_CELLS, lambda: options.elapsed() < seconds)
        if better is not None:
            return better, run, is_thin
    return start, run.doubting(Doubt.SELDOM_DRAWN) if is_thin else run, False


def _exact_cells(problem: Problem, options: Options) -> float:
    if options.method == "exact":
        return MAX_CELLS
    quicker = sampling_cycles(problem, Budget(options)) / CYCLES_PER_LOG_CELL if options.prefers_exact else 0
    return max(_TABLES_IF_EXACT * MAX_TABLE_CELLS, min(quicker, MAX_CELLS))


def _heaviest_sampled(
    question: Question, free: Sequence[Discrete], options: Options
) -> tuple[list[int], float, Run]:
    """The joint state that got the most weight, and its share."""
    shape = [variable.size for variable in free]
    if math.prod(shape) <= MAX_TALLIED_CELLS:
        table, _, run = sampled_table(question, free, options)
        return list(map(int, np.unravel_index(table.argmax(), shape))), table.max(), run
    tally = _Heaviest(Sampler(question, free))
    run = count(question, free, tally, options)
    return tally.states[:1].view(np.uint16).tolist(), tally.masses[0] / tally.total, run


class _Heaviest(Weighing):
    """Its memory does not grow with the number of states."""

    def start(self, plan: BasePlan) -> Work:
        # Rows of 16-bit states, as values to sort.
        self.states = np.empty(0, (np.void, 2 * len(self._sampler.types)))
        self.masses: Reals = np.empty(0)
        return super().start(plan)

    def keep(self, block: Block, weights: Reals, factor: float) -> None:
        rows = np.column_stack(list(block.columns.values())).astype(np.uint16).view(self.states.dtype).ravel()
        distinct, inverse = np.unique(np.concatenate([self.states, rows]), return_inverse=True)
        sums: Any = np.bincount(inverse, np.concatenate([self.masses * factor, weights]))
        kept = np.argsort(-sums, kind="stable")[:_MAX_CANDIDATES]
        self.states, self.masses = distinct[kept], sums[kept]
