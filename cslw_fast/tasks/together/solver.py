"""Exact answers for many rows at once.

Each linear Gaussian block is solved for each row and regime, which gives the row a likelihood of the regimes.
One elimination takes those and the rows' states across its vector lanes. It gives the posteriors of the
discrete variables, and of the regimes, by which a block's answers are mixed. That takes microseconds a row,
where planning a run takes hundreds.

The work is laid out from the columns' names alone, so a row's answer owes nothing to the other rows.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cslw_fast.compiler.lowering import CompiledModel
from cslw_fast.elimination.many_cases import ManyCases
from cslw_fast.model.variables import Discrete, Model, Variable
from cslw_fast.query.conditions import resolve
from cslw_fast.query.question import Given, Question
from cslw_fast.runtime.jit import Flags, Ints, Reals
from cslw_fast.tasks.columns import Column
from cslw_fast.tasks.engine import Engine
from cslw_fast.tasks.together.division import CannotShare, Division, divided
from cslw_fast.tasks.together.regimes import InRegimes, SharedBlock, shared_blocks

MAX_SHARED_CELLS = 1 << 16  # beyond this, a row is quicker alone, where its evidence prunes the network
_MAX_ROWS, _MAX_CELLS = 1024, 1 << 21  # at a time: in all, and in an array over rows, regimes and members
_ROUNDING = 1e-13  # of a log total, beside 1 or itself


class BlockPosterior(NamedTuple):
    """The posteriors of some members of one block."""

    names: Sequence[str]
    shares: Reals  # [row, regime]
    means: Reals  # [row, regime, name]
    deviations: Reals  # [row, regime, name]


class RowAnswers(NamedTuple):
    """The first two are about all rows, and the others about those that have an answer."""

    has_answer: Flags
    is_impossible: Flags  # a row that is neither is beyond the precision of the shared work
    logs: Reals  # [row] of its probability, if nothing is asked about
    discrete: Mapping[str, Reals]  # [row, state] of each free variable; or [row, 1], its place in the mode
    mixtures: Sequence[BlockPosterior]
    known: Mapping[str, float]


class Solver:
    """Raises `CSLWError` unless the rows can share their work. It finds a joint mode if it `maximises`."""

    def __init__(
        self,
        engine: Engine,
        given: Given,
        asked: Sequence[Variable],
        columns: Sequence[Column],
        *,
        maximises: bool,
    ) -> None:
        division = divided(engine, given, asked, [column.variable for column in columns])
        self._known, self._maximises = division.known, maximises
        free = [variable for variable in asked if variable.name not in division.known]
        self._blocks = list(shared_blocks(division, {variable.name for variable in free}))
        self._helpers = {block: block.helper() for block in self._blocks if block.regimes > 1}
        self.rows_at_a_time = min(1 + _MAX_CELLS // (1 + sum(each.cells for each in self._blocks)), _MAX_ROWS)

        self._places = {column.variable.name: place for place, column in enumerate(columns)}
        shared = {
            column.variable.name: column for column in columns if column.variable.name in division.observed
        }
        self._values = {name: each.values() for name, each in shared.items() if name in division.members}
        self._states = {
            name: each.allowed_states() for name, each in shared.items() if name not in self._values
        }
        filled = {name for block in self._blocks for name in (*block.filled, *block.settled)}
        self._covered = [self._covered_cells(each, each.variable.name in filled) for each in columns]

        self._targets = [variable for variable in free if isinstance(variable, Discrete)]
        if maximises and (self._blocks or len(self._targets) < len(asked)):
            raise CannotShare
        self._targets += [helper for block, helper in self._helpers.items() if block.asked]
        self._cases, self._log_constant = None, 0.0
        if len(division.variables) > len(division.members):
            observed = [*(shared[name].variable for name in self._states), *self._helpers.values()]
            question = _question_of_rest(engine, given, division, list(self._helpers.values()))
            self._cases = self._elimination(question, observed, all_evidence=not asked)
            self._log_constant = question.log_constant

    def covers(self, cases: Ints) -> Flags:
        """Which of these rows, [row, column], `solve` can take."""
        is_covered = np.ones(len(cases), np.bool_)
        for cells, numbers in zip(self._covered, cases.T, strict=True):
            if not cells.all():
                is_covered &= cells[numbers]
        return is_covered

    @np.errstate(invalid="ignore")  # in rows that get no answer
    def solve(self, cases: Ints) -> RowAnswers:
        count = len(cases)
        values = {name: own[cases[:, self._places[name]]] for name, own in self._values.items()}
        allowed = {name: own[:, cases[:, self._places[name]]] for name, own in self._states.items()}
        parts = {block: block.solve(values, allowed, count) for block in self._blocks}
        tops = {block: part.logs.max(axis=1) for block, part in parts.items()}
        is_sound = np.ones(count, np.bool_)
        for block, part in parts.items():
            is_sound &= part.is_sound & np.isfinite(tops[block])

        likelihoods = {block: np.exp(parts[block].logs.T - tops[block]) for block in self._helpers}
        likelihoods = {block: np.where(is_sound, own, 0.0) for block, own in likelihoods.items()}
        logs, found = self._eliminate([*allowed.values(), *likelihoods.values()], count)
        is_sound &= ~self._rests_on_underflow(allowed, likelihoods, parts, logs)
        kept = is_sound & (logs > -math.inf)

        discrete = self._by_target(found.T[kept])
        mixtures = [
            self._mixture(block, part, kept, discrete) for block, part in parts.items() if block.asked
        ]
        logs = sum(tops.values(), logs + self._log_constant)
        return RowAnswers(kept, is_sound & ~kept, logs[kept], discrete, mixtures, self._known)

    def _by_target(self, found: Reals) -> dict[str, Reals]:
        """From [row, state of each target in turn]."""
        ends = np.cumsum([1 if self._maximises else target.size for target in self._targets], dtype=int)
        return dict(zip((each.name for each in self._targets), np.split(found, ends, axis=1), strict=False))

    def _mixture(
        self, block: SharedBlock, solved: InRegimes, kept: Flags, discrete: dict[str, Reals]
    ) -> BlockPosterior:
        """The shares of its regimes are the posterior of its helper, which is taken out of `discrete`."""
        helper = self._helpers.get(block)
        shares = discrete.pop(helper.name) if helper else np.ones((kept.sum(), 1))
        return BlockPosterior(block.asked, shares, solved.means[kept], solved.deviations[kept])

    def _covered_cells(self, column: Column, must_be_filled: bool) -> Flags:
        if (name := column.variable.name) in self._values:
            return ~np.isnan(self._values[name]) | (column.gaps() & (not must_be_filled))
        if name in self._states:
            counts = self._states[name].sum(axis=0)
            if self._blocks:  # beside real variables, a set of states is answered alone, as a range is
                return (counts == 1) | (column.gaps() & (not must_be_filled))
            return counts > 0
        return column.gaps()

    def _elimination(
        self, question: Question, observed: Sequence[Variable], *, all_evidence: bool
    ) -> ManyCases:
        if question.needs_all_evidence or question.unset_decisions:
            raise CannotShare
        involved = dict.fromkeys(map(question.target, [*self._targets, *observed]))
        problem = question.problem(list(involved), all_evidence=all_evidence)
        maximised = problem.targets.tolist() if self._maximises else []
        problem = problem._replace(targets=problem.targets[: len(self._targets)])
        return ManyCases(problem, list(map(question.target, observed)), MAX_SHARED_CELLS, maximised)

    def _eliminate(self, weights: Sequence[Flags | Reals], count: int) -> tuple[Reals, Reals]:
        """The rows' log totals, and their posteriors or modes, given weights [state, row]."""
        if self._cases is None:
            return np.zeros(count), np.empty((0, count))
        answer: Callable[..., tuple[Any, Any]] = self._cases.modes if self._maximises else self._cases
        lanes = self._cases.lanes
        parts = [
            answer([own[:, start : start + lanes] for own in weights], min(lanes, count - start))
            for start in range(0, count, lanes)
        ]
        logs, found = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
        return logs, found

    def _rests_on_underflow(
        self,
        allowed: Mapping[str, Flags],
        likelihoods: Mapping[SharedBlock, Reals],
        parts: Mapping[SharedBlock, InRegimes],
        logs: Reals,
    ) -> Flags:
        """A regime whose likelihood no float holds may be all that the rest of the row leaves. If it is not,
        the total stays the same when that likelihood is rounded up."""
        raised, rests = [], np.zeros(len(logs), np.bool_)
        for block, own in likelihoods.items():
            raised.append(np.maximum(own, sys.float_info.min * parts[block].is_allowed.T))
            rests |= (raised[-1] > own).any(axis=0)
        if len(rows := rests.nonzero()[0]):
            most, _ = self._eliminate([own[:, rows] for own in (*allowed.values(), *raised)], len(rows))
            rests[rows] = ~np.isclose(logs[rows], most, _ROUNDING, _ROUNDING)
        return rests


def _question_of_rest(
    engine: Engine, given: Given, division: Division, helpers: Sequence[Variable]
) -> Question:
    """The question that is left once the blocks are taken out, and their helpers put in."""
    if engine.compiled and not division.members:
        return engine.question(given)
    rest = [variable for name, variable in division.variables.items() if name not in division.members]
    evidence = resolve(engine.names, given.evidence)
    evidence = [condition for condition in evidence if condition.variable.name not in division.members]
    return Question(CompiledModel(Model([*rest, *helpers])), engine.names, given._replace(evidence=evidence))
