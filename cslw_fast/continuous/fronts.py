"""The order in which sparse equations give up their unknowns, by minimum degree (George and Liu, 1989).

Eliminating an unknown takes all the equations that hold it, and leaves equations over their other unknowns.
That dense piece of work is a *front*. Its *pivots* are the unknowns that it eliminates, and what it leaves
goes to a later front, its *parent*. The next unknown to go is the one whose equations hold the fewest others,
so the fronts of a chain or a tree stay small however long it is.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from heapq import heappop, heappush
from itertools import count
from typing import NamedTuple


class Front(NamedTuple):
    unknowns: list[int]  # in the order in which they go, so its pivots come first
    pivots: int
    equations: list[int]  # the original ones that it takes
    parent: int


def fronts_of(
    scopes: Sequence[set[int]], holds_back: Mapping[int, Collection[int]], last: Collection[int]
) -> list[Front]:
    """The fronts in turn, for equations over these unknowns. The final one has none, and is its own parent.

    `holds_back` has, for every unknown, those that must go after it, which have lower numbers. Those that are
    `last` go after all the others.
    """
    steps = _Elimination(scopes, holds_back, last).steps()
    steps.append(_Step([], set(), [number for number, scope in enumerate(scopes) if not scope]))
    turns = {pivot: turn for turn, pivot in enumerate(pivot for step in steps for pivot in step.pivots)}
    takers = {taken: number for number, step in enumerate(steps) for taken in step.taken}
    return [
        Front(
            unknowns=[*step.pivots, *sorted(step.others, key=turns.__getitem__)],
            pivots=len(step.pivots),
            equations=sorted(taken for taken in step.taken if taken < len(scopes)),
            parent=takers.get(len(scopes) + number, len(steps) - 1),
        )
        for number, step in enumerate(steps)
    ]


class _Step(NamedTuple):
    pivots: list[int]
    others: set[int]  # the scope of what it leaves, which is numbered after all earlier scopes
    taken: list[int]  # the numbers of the scopes that it uses up


class _Elimination:
    """A degree counts a neighbour once for each scope that it shares. That bound is cheap to keep up to date,
    even for a parameter that every step of a chain reads."""

    def __init__(
        self, scopes: Sequence[set[int]], holds_back: Mapping[int, Collection[int]], last: Collection[int]
    ) -> None:
        self._holds_back, self._last = holds_back, last
        self._scopes: list[set[int]] = []
        self._holders = {unknown: set[int]() for unknown in holds_back}  # the scopes that each is still in
        self._degrees, self._waits = dict.fromkeys(holds_back, 0), dict.fromkeys(holds_back, 0)
        self._queue: list[tuple[bool, int, int, int]] = []
        self._clock = count(step=-1)
        for scope in scopes:
            self._add(scope)
        for held in holds_back.values():
            for unknown in held:
                self._waits[unknown] += 1

    def steps(self) -> list[_Step]:
        steps = []
        self._offer(self._holders)
        while self._queue:
            _, degree, _, unknown = heappop(self._queue)
            if unknown in self._holders and degree == self._degrees[unknown]:
                steps.append(step := self._step(unknown))
                self._add(step.others)
                self._offer(step.others)
        return steps

    def _offer(self, unknowns: Collection[int]) -> None:
        """Among equals the latest offer wins, so that one branch is finished before another is begun."""
        for unknown in sorted(unknowns):
            if not self._waits[unknown]:
                entry = unknown in self._last, self._degrees[unknown], next(self._clock), unknown
                heappush(self._queue, entry)

    def _step(self, first: int) -> _Step:
        """Every unknown that would not widen the front goes with the first, so a dense block is one front."""
        front = set[int]().union(*(self._scopes[holder] for holder in self._holders[first]))
        pivots, taken = [first], self._remove(first)
        for unknown in sorted(front - {first}, reverse=True):
            is_ready = not self._waits[unknown] and (unknown in self._last) == (first in self._last)
            if is_ready and self._is_within(unknown, front):
                pivots.append(unknown)
                taken += self._remove(unknown)
        return _Step(pivots, front.difference(pivots), taken)

    def _is_within(self, unknown: int, front: set[int]) -> bool:
        """One that is in very many scopes is not looked into, as that would be done at every step."""
        holders = self._holders[unknown]
        return len(holders) <= len(front) and all(self._scopes[holder] <= front for holder in holders)

    def _add(self, scope: set[int]) -> None:
        number, others = len(self._scopes), len(scope) - 1
        self._scopes.append(scope)
        for unknown in scope:
            self._holders[unknown].add(number)
            self._degrees[unknown] += others

    def _remove(self, pivot: int) -> list[int]:
        """Returns the scopes that go with it."""
        taken = list(self._holders[pivot])
        for number in taken:
            others = len(self._scopes[number]) - 1
            for unknown in self._scopes[number]:
                self._holders[unknown].remove(number)
                self._degrees[unknown] -= others
        del self._holders[pivot]
        for unknown in self._holds_back[pivot]:
            self._waits[unknown] -= 1
        return taken
