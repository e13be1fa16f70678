"""How long each value is needed in a run that resamples, so that no other is moved or kept.

A value is *moved* at each resampling until the last stage that reads it. The targets are an exception,
since they are read at the very end. They are left where they are, and *traced* through the ancestors once.
So asking for every state of a sequence costs a move for each, and not one for each pair of them.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.graph import NONE
from cslw_fast.compiler.laws import Laws
from cslw_fast.compiler.problem import Problem, parents_in
from cslw_fast.compiler.program import BY_GUIDE, BY_LAW, BY_LOOKUP, Program
from cslw_fast.compiler.stages import Parents, Stages
from cslw_fast.model.laws import WITH_MASSES
from cslw_fast.model.variables import Continuous
from cslw_fast.runtime.jit import Records, record

PLANE, CODES, REALS, KINDS = range(4)  # the kinds of place that hold a value

PLACE = record(
    "kind",
    "index",  # of the plane or the row, in a batch's workspace
    "bits",  # that a lane's value may take, unless it is real
    "born",  # the stage that writes it
    "last",  # the last stage that reads it, other than for the targets
    "is_count",  # is it a real that takes only discrete values?
)
ROW = record("stage", "first_readout", "end_readout")  # of a filter, which ends with that stage
# A plane whose share a filter reports, or a row whose moments it does.
READOUT = record("kind", "index", "bits")

_Place = tuple[int, int, int]  # the first fields of a PLACE


class Lifetimes(NamedTuple):
    moved: Records  # PLACE, by `born`
    traced: Records  # PLACE, by `last`
    first_asked: int  # the earliest stage that draws a variable that is asked about
    rows: Records  # ROW
    readouts: Records  # READOUT, of each row in turn


def lifetimes(problem: Problem, stages: Stages, program: Program, laws: Laws | None) -> Lifetimes:
    places, final = _Places(problem, program, laws), len(stages.steps) - 1
    born = {variable: stage for stage, steps in enumerate(stages.steps) for variable in steps}
    last: dict[tuple[int, _Place], int] = {}  # by the variable, and one of its places
    for stage, steps in enumerate(stages.steps[:-1]):
        for variable in steps:
            last |= dict.fromkeys(places.read_by(variable), stage)
        for target in stages.readouts.get(stage, ()):
            last |= {(target, place): stage for place in places.reported(target)}
    for variable in stages.steps[-1][: stages.last_evidence]:  # only what is moved can be spared
        last |= dict.fromkeys(places.read_by(variable), final)
    at_end = [read for variable in stages.steps[-1] for read in places.read_by(variable)]
    at_end += [(target, place) for target in program.targets.tolist() for place in places.of(target)]

    counts = _counts(problem, born)

    def lifetime(variable: int, place: _Place) -> tuple[int, ...]:
        is_count = place[0] == REALS and variable in counts
        return *place, born[variable], last.get((variable, place), born[variable]), is_count

    moved = [lifetime(v, place) for (v, place), stage in last.items() if stage > born[v]]
    traced = [lifetime(v, place) for v, place in set(at_end) if born[v] < final]
    watched = set(problem.hybrid.watched if problem.hybrid else ())
    rows, readouts = [], list[_Place]()
    for stage, targets in stages.readouts.items():
        reported = [place for target in targets for place in places.reported(target)]
        rows.append((stage, len(readouts), len(readouts) + len(reported)))
        readouts += reported
    return Lifetimes(
        moved=np.sort(np.array(moved, PLACE), order="born"),
        traced=np.sort(np.array(traced, PLACE), order="last"),
        first_asked=min((born[v] for v in program.targets.tolist() if v not in watched), default=final),
        rows=np.array(rows, ROW),
        readouts=np.array(readouts, READOUT),
    )


def shared_rows(problem: Problem, stages: Stages) -> dict[int, int]:
    """A row number for each drawn variable with laws. One that is no longer needed hands its row on, so that
    a sequence of any length works in a few rows, which stay in the processor's cache."""
    parents, drawn = parents_in(problem), set(problem.with_laws) - set(problem.weighed.tolist())
    kept = {parent for variable in stages.steps[-1] for parent in parents[variable]}
    if not stages.readouts:
        kept.update(problem.targets.tolist())
    uses = list(_uses(stages, parents))
    last_use = {variable: turn for turn, (_, used) in enumerate(uses) for variable in used}
    rows, free, count = dict[int, int](), list[int](), 0
    for turn, (variable, used) in enumerate(uses):
        if variable in drawn:
            rows[variable], count = (free.pop(), count) if free else (count, count + 1)
        free += [rows[each] for each in used if each in drawn and each not in kept and last_use[each] == turn]
    return rows


def _counts(problem: Problem, in_order: Iterable[int]) -> set[int]:
    """The variables with laws that draw counts, or that compute their values from nothing but counts."""
    with_laws = problem.hybrid.variables if problem.hybrid else {}
    counts, others = set[int](), set[str]()
    for number in (v for v in in_order if isinstance(with_laws.get(v), Continuous)):
        variable = with_laws[number]
        computed_from = (name for law in variable.laws if law.family == "val" for name in law.reads)
        if all(law.family in WITH_MASSES for law in variable.laws) and others.isdisjoint(computed_from):
            counts.add(number)
        else:
            others.add(variable.name)
    return counts


def _uses(stages: Stages, parents: Parents) -> Iterator[tuple[int, Collection[int]]]:
    """Each step or readout in turn: the variable that it writes, if any, and all that it touches."""
    for stage, steps in enumerate(stages.steps):
        for variable in steps:
            yield variable, (variable, *parents[variable])
        yield NONE, dict.fromkeys(stages.readouts.get(stage, ()))


class _Places:
    """Where the kernels keep each variable's value."""

    def __init__(self, problem: Problem, program: Program, laws: Laws | None) -> None:
        self._parents, self._guide = parents_in(problem), program.guide
        self._methods, self._states, self._planes, self._codes = (
            program.steps[field].tolist() for field in ("method", "states", "first_plane", "code_row")
        )
        rows = (laws.first_row + laws.steps["row"]).tolist() if laws else []
        self._reals: Mapping[int, int] = {variable: rows[variable] for variable in problem.with_laws}
        self._real_targets = set(problem.hybrid.targets if problem.hybrid else ())

    def read_by(self, variable: int) -> list[tuple[int, _Place]]:
        method = self._methods[variable]
        if method == BY_GUIDE:
            return [(axis, self._codes_of(axis, 1)) for axis in self._guide.read_by(variable)]
        if method == BY_LOOKUP:  # it needs no planes, but `kernels.sparing` does
            return [
                (parent, place)
                for parent in self._parents[variable]
                for place in (self._codes_of(parent), *self._changing_planes(parent))
            ]
        return [
            (parent, place)
            for parent in self._parents[variable]
            for place in (self._row(parent) if method == BY_LAW else []) or self._changing_planes(parent)
        ]

    def of(self, target: int) -> list[_Place]:
        codes = [] if self._codes[target] == NONE else [self._codes_of(target)]
        real = self._row(target) if target in self._real_targets else []
        return [*self._changing_planes(target), *codes, *real]

    def reported(self, target: int) -> list[_Place]:
        return self._row(target) if target in self._real_targets else self._all_planes(target)

    def _codes_of(self, variable: int, row: int = 0) -> _Place:
        return CODES, self._codes[variable] + row, max(self._states[variable] - 1, 1).bit_length()

    def _row(self, variable: int) -> list[_Place]:
        return [(REALS, self._reals[variable], 0)] if variable in self._reals else []

    def _changing_planes(self, variable: int) -> list[_Place]:
        return self._all_planes(variable) if self._states[variable] > 1 else []

    def _all_planes(self, variable: int) -> list[_Place]:
        first = self._planes[variable]
        return [] if first == NONE else [(PLANE, first + state, 1) for state in range(self._states[variable])]
