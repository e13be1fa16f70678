"""A linear Gaussian block as a system of equations, laid out once for any regimes, values and gaps.

`fronts` chooses the order, and `rotations` does the arithmetic. This module gives them numbers for names, and
decides whether rounding has spoilt an answer.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from cslw_fast.continuous import rotations
from cslw_fast.continuous.fronts import Front, fronts_of
from cslw_fast.continuous.rotations import COLUMN, DEVIATION, FRONT, TERM, Found, Inputs, System, Workspace
from cslw_fast.elimination.factorising import MEMORY_BUDGET
from cslw_fast.model.densities import LOG_SMALLEST
from cslw_fast.model.laws import Linear
from cslw_fast.runtime.jit import Flags, Ints, Reals

_MAX_ROUNDING = 1e-6  # the relative error that rounding may cause
_SAFE_CONDITION = 1e7  # times the precision of floats, it is far below that
_NUDGE = 2.0**-44  # of a deviation: enough to change every rounding, and too little to change an answer
_REPEATS = 8  # What is left of a cancellation has few bits, so one other rounding may well give the same.
_SAME_DIGITS = 2.0**-30  # of a mean or a misfit: far more than a nudge moves it
_LOG_ROUNDING = 2.0**-48  # of a log density, which is a sum of many squares
_MAX_LANES = 128  # cases that share their rotations. More would only leave the cache.
_TERM_BYTES = 2000  # that a term of a law takes on its way to the kernels
_NO_PLACE = -1


class BlockSolution(NamedTuple):
    logs: Reals  # [case] of the evidence's density
    means: Reals  # [case, asked]
    deviations: Reals  # [case, asked]
    is_sound: Flags  # [case] if not, rounding or overflow has spoilt it


class Block:
    """`laws` has the members, parents first. Those that are `observed` have a value in some cases, and those
    that are `known` in all. A known variable that the laws read need not be a member.

    The members that are `chained` go last, so their `conditionals` read only one another. With a `val`, they
    must include its parents.
    """

    def __init__(
        self,
        laws: Mapping[str, Sequence[Linear]],
        observed: Collection[str],
        known: Collection[str],
        chained: Collection[str] = (),
    ) -> None:
        reads = [list(dict.fromkeys(name for law in own for name in law.slopes)) for own in laws.values()]
        self.names = list(dict.fromkeys([*laws, *(name for own in reads for name in own)]))
        self._numbers = numbers = {name: number for number, name in enumerate(self.names)}
        terms = [[member, *map(numbers.__getitem__, own)] for member, own in enumerate(reads)]
        unknowns = {number for name, number in numbers.items() if name not in known}
        vals = {numbers[name] for name, own in laws.items() if not own[0].variance}
        last = {numbers[name] for name in chained}

        # A `val` must go before its parents, to be substituted. A member with no evidence below it then keeps
        # its own law, and so every digit, however much a chain amplifies its input. And a chain that is
        # drawn should run the way that it was written.
        barren = _barren(terms, {numbers[name] for name in laws if name in observed})
        self.informed = sorted(set(range(len(laws))) - barren)  # the members on which the density depends
        forward = vals | last | barren
        holds_back: dict[int, Collection[int]] = dict.fromkeys(unknowns, ())
        for member in forward:
            holds_back[member] = (last if member in last else unknowns).intersection(terms[member][1:])
        fronts = fronts_of([unknowns.intersection(own) for own in terms], holds_back, last)

        law_numbers, self._first_laws, self._law_sizes = _law_numbers(list(laws.values()), reads)
        self._layout = layout = _Layout(fronts, terms, vals)
        self._system = System(
            fronts=np.array(layout.fronts, FRONT),
            columns=np.array(layout.columns, COLUMN),
            equations=np.array(layout.equations, np.int64),
            terms=np.array([term for own in layout.terms for term in own], TERM),
            first_terms=np.array([0, *accumulate(map(len, terms))], np.int64),
            numbers=law_numbers,
        )
        self._law_counts = [len(own) for own in laws.values()]
        self._chain = [front for front in fronts if front.pivots and front.unknowns[0] in last]

    def fits(self, regimes: int) -> bool:
        """Is there memory for its workspace, and for its `conditionals` in so many regimes?"""
        terms = sum(len(front.unknowns) - place for front in self._chain for place in range(front.pivots))
        floats = 2 * self._layout.cells + self._layout.slopes
        return 8 * floats + _TERM_BYTES * regimes * terms <= MEMORY_BUDGET

    @np.errstate(all="ignore")
    def solve(
        self, picks: Ints, values: Reals, regimes: Ints, rows: Ints, asked: Sequence[str]
    ) -> BlockSolution:
        """`picks` is [regime, member], the place of its law; and `values` is [row, name], with NaN for a gap.
        Each case is one of the regimes with one of the rows."""
        gaps = np.packbits(np.isnan(values), axis=1)
        order = np.lexsort((*gaps[rows].T, regimes)) if len(values) > 1 else np.arange(len(rows))
        cases = self._cases(picks, values, regimes, rows, order, asked)
        found = self._found(self._system, cases)
        logs = found.log_peaks - found.misfits / 2
        is_sound = np.isfinite(
            found.log_peaks + found.conditions + (found.means + found.deviations).sum(axis=1)
        )
        is_sound &= ~np.isnan(logs)  # a density too small for floats is no fault
        # The further the evidence is from what was expected, the more rounding can pull on a mean.
        magnified = found.conditions * (1 + np.sqrt(found.misfits))
        doubtful = order[(magnified > _SAFE_CONDITION)[order]]
        for attempt in range(1, _REPEATS + 1):
            if len(doubtful := doubtful[is_sound[doubtful]]):
                is_sound[doubtful] = self._is_repeated(found, cases._replace(order=doubtful), attempt)
        return BlockSolution(logs, found.means, found.deviations, is_sound)

    def conditionals(self, picks: Ints, values: Reals) -> dict[str, Linear]:
        """The posterior of the chained members in one regime, as a law for each given some of the others."""
        only, work = np.zeros(1, np.int64), self._workspace(1)
        cases = self._cases(picks[None], values[None], only, only, only, ())
        rotations.solve(self._system, cases, work, _blank(cases))
        laws = {}
        for front in self._chain:
            names = [self.names[member] for member in front.unknowns]
            for place, member in enumerate(front.unknowns[: front.pivots]):
                slopes = work.slopes[self._layout.first_slopes[member] :][place + 1 : len(names)].tolist()
                laws[names[place]] = Linear(
                    offset=float(work.offsets[member]),
                    slopes={name: s for name, s in zip(names[place + 1 :], slopes, strict=True) if s},
                    variance=float(work.noises[member] ** 2),
                )
        return laws

    def _cases(
        self, picks: Ints, values: Reals, regimes: Ints, rows: Ints, order: Ints, asked: Sequence[str]
    ) -> Inputs:
        """The kernel is compiled for arrays of one layout."""
        laws = self._first_laws + self._law_sizes * picks
        members = np.array([self._numbers[name] for name in asked], np.int64)
        return Inputs._make(map(np.ascontiguousarray, (laws, values, regimes, rows, order, members)))

    def _found(self, system: System, cases: Inputs) -> Found:
        found = _blank(cases)
        rotations.solve(system, cases, self._workspace(min(len(cases.values), _MAX_LANES)), found)
        return found

    def _is_repeated(self, found: Found, cases: Inputs, attempt: int) -> Flags:
        """The condition is only a bound, and a vague prior is often harmless. So these cases are solved again
        with every deviation nudged, and they stand if the other rounding gives the same."""
        sizes = self._law_sizes.repeat(self._law_counts)
        numbers = self._system.numbers.copy()
        numbers[sizes.cumsum() - sizes + DEVIATION] *= 1 + _NUDGE * np.sin(
            attempt * np.arange(1, len(sizes) + 1)
        )
        again, which = self._found(self._system._replace(numbers=numbers), cases), cases.order
        allowed = _MAX_ROUNDING * found.deviations[which]
        is_same = np.isclose(again.deviations[which], found.deviations[which], 0, allowed)
        is_same &= np.isclose(again.means[which], found.means[which], _SAME_DIGITS, allowed)
        return (
            is_same.all(axis=1)
            & np.isclose(again.log_peaks[which], found.log_peaks[which], 0, _MAX_ROUNDING)
            & np.isclose(again.misfits[which], found.misfits[which], _SAME_DIGITS, _MAX_ROUNDING)
        )

    def _workspace(self, lanes: int) -> Workspace:
        layout, members = self._layout, len(self.names)
        return Workspace(
            triangles=np.zeros(layout.cells + layout.rows * lanes),
            row=np.zeros(layout.rows + lanes),
            loadings=np.empty(layout.cells),
            slopes=np.empty(layout.slopes),
            offsets=np.empty(members * lanes),
            means=np.empty(members * lanes),
            misfits=np.empty(lanes),
            noises=np.empty(members),
            deviations=np.empty(members),
            largest=np.empty(members),
            is_known=np.empty(members, np.bool_),
        )


def has_precise_ratios(logs: Reals) -> Flags:
    """[row] of log densities [row, regime]. A huge misfit that the regimes share rounds away their
    differences, unless those are so large that they do not matter."""
    ordered = np.sort(logs, axis=1)[:, ::-1]
    rounding = _LOG_ROUNDING * abs(ordered[:, :1])
    with np.errstate(invalid="ignore"):  # between regimes that are ruled out
        are_close = ordered[:, :-1] - ordered[:, 1:] < rounding - 2 * LOG_SMALLEST
    return np.count_nonzero(are_close & (rounding > _MAX_ROUNDING), axis=1) == 0


def _blank(cases: Inputs) -> Found:
    count = len(cases.rows)
    return Found(*np.empty((3, count)), *np.empty((2, count, len(cases.asked))))


def _barren(terms: Sequence[Sequence[int]], observed: set[int]) -> set[int]:
    """The members that are not observed, and have no observed member below them."""
    informed = set(observed)
    for member in reversed(range(len(terms))):
        if member in informed:
            informed.update(terms[member])
    return set(range(len(terms))) - informed


def _law_numbers(
    laws: Sequence[Sequence[Linear]], reads: Sequence[Sequence[str]]
) -> tuple[Reals, Ints, Ints]:
    """The numbers of all laws; and for each member, where its first law starts, and the size of one."""
    numbers: list[float] = []
    firsts = []
    for own, parents in zip(laws, reads, strict=True):
        firsts.append(len(numbers))
        for offset, slopes, variance in own:
            numbers += offset, math.sqrt(variance), math.log(variance or 1.0) / 2, 1.0
            numbers += [-slopes.get(parent, 0.0) for parent in parents]
    sizes = [rotations.COEFFICIENTS + 1 + len(parents) for parents in reads]
    return np.array(numbers), np.array(firsts), np.array(sizes)


class _Layout:
    """The records of `rotations`, and how many cells, rows and slopes its workspace needs."""

    def __init__(self, fronts: Sequence[Front], terms: Sequence[Sequence[int]], vals: set[int]) -> None:
        self.fronts: list[tuple[int, ...]] = []
        self.columns: list[tuple[int, int, int]] = []
        self.equations: list[int] = []
        self.terms: list[list[tuple[int, int]]] = [[]] * len(terms)
        self.first_slopes: dict[int, int] = {}
        self.cells = self.rows = self.slopes = 0
        places = [{member: place for place, member in enumerate(front.unknowns)} for front in fronts]
        for front, own, room in zip(fronts, places, self._rooms(fronts), strict=True):
            width, gaussians = len(own), [member for member in front.equations if member not in vals]
            starts = len(self.columns), len(self.equations)
            self.fronts.append((front.parent, width, front.pivots, *starts, len(gaussians), *room))
            self.equations += gaussians
            for member in front.equations:
                self.terms[member] = [(term, own.get(term, _NO_PLACE)) for term in terms[member]]
            for member in front.unknowns[: front.pivots]:
                self.columns.append((member, _NO_PLACE, self.slopes))
                self.first_slopes[member] = self.slopes
                self.slopes += width
            above = places[front.parent]
            self.columns += [(member, above[member], _NO_PLACE) for member in front.unknowns[front.pivots :]]

    def _rooms(self, fronts: Sequence[Front]) -> list[tuple[int, int]]:
        """Each front's first cell and row. Fronts of about the same width take turns in one room."""
        rooms: dict[int, tuple[int, int]] = {}
        vacant = defaultdict[int, list[tuple[int, int]]](list)
        sizes = [_rounded_up(len(front.unknowns)) for front in fronts]
        for number, front in enumerate(fronts):
            for needed in number, front.parent:
                if needed not in rooms:
                    size = sizes[needed]
                    rooms[needed] = vacant[size].pop() if vacant[size] else self._new_room(size)
            vacant[sizes[number]].append(rooms[number])
        return [rooms[number] for number in range(len(fronts))]

    def _new_room(self, size: int) -> tuple[int, int]:
        room = self.cells, self.rows
        self.cells, self.rows = self.cells + size * size, self.rows + size
        return room


def _rounded_up(width: int) -> int:
    """To four binary digits."""
    step = 1 << max(width.bit_length() - 4, 0)
    return -(-width // step) * step
