"""An order of steps for sequential Monte Carlo, and the places in it where lanes may be resampled.

Resampling can only use the evidence that has been weighed, so each observation comes as early as it can, and
each draw as late. A *stage* ends wherever a random draw follows an observation. Nothing here knows of time
slices: on an unrolled dynamic network they come out as the stages by themselves.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence, Set
from typing import NamedTuple, TypeVar

from cslw_fast.compiler.forest import DRAWN
from cslw_fast.compiler.problem import Problem, parents_in
from cslw_fast.compiler.program import Guide

Key = TypeVar("Key", bound=Hashable)
Parents = Mapping[int, Sequence[int]]


class Stages(NamedTuple):
    steps: list[list[int]]  # [stage] its variables, in order
    corrections: Collection[int] = ()  # the weighed ones that only make up for a boosted draw
    readouts: Mapping[int, Sequence[int]] = {}  # the variables that a filter reports after some stages
    last_evidence: int = 0  # how many steps of the final stage lead up to its evidence


def random_variables(problem: Problem) -> set[int]:
    """The drawn variables whose parents do not settle them."""
    with_laws = problem.hybrid.variables if problem.hybrid else {}

    def is_random(variable: int) -> bool:
        if variable in with_laws:
            return any(law.family != "val" for law in with_laws[variable].laws)
        return bool((problem.forest.leaf_rows(variable).max(axis=1) < 1).any())

    return set(filter(is_random, (problem.forest.trees["role"] == DRAWN).nonzero()[0].tolist()))


def depths_of_evidence(problem: Problem) -> dict[int, int]:
    """The most forks on any path down to each weighed variable, the shallowest first.

    A fork is a variable with several children, as each state of a sequence is. A chain that leads only to
    one observation has none, so it does not put that observation off.
    """
    parents, children = parents_in(problem), dict[int, int]()
    for own in parents.values():
        for parent in own:
            children[parent] = children.get(parent, 0) + 1
    forks: dict[int, int] = {}
    for variable, own in parents.items():
        forks[variable] = max((forks[parent] + (children[parent] > 1) for parent in own), default=0)
    return {variable: forks[variable] for variable in sorted(problem.weighed.tolist(), key=forks.__getitem__)}


def first_needed(rows: Iterable[Iterable[Key]], parents: Callable[[Key], Iterable[Key]]) -> dict[Key, int]:
    """The first row that names each variable, or a descendant of it."""
    found: dict[Key, int] = {}
    for row, named in enumerate(rows):
        pending = list(named)
        while pending:
            if (variable := pending.pop()) not in found:
                found[variable] = row
                pending += parents(variable)
    return found


def in_stages(problem: Problem, evidence: Sequence[int], corrections: Collection[int] = ()) -> Stages:
    """The evidence is weighed in this order, or sooner. Whatever it does not need is drawn at the end."""
    walk = _Walk.through(problem, corrections)
    walk.weigh(evidence, early=True)
    last_evidence = len(walk.stages[-1])
    walk.draw(parents_in(problem))
    return Stages(walk.stages, corrections, last_evidence=last_evidence)


def in_rows(
    problem: Problem, rows: Iterable[tuple[Sequence[int], Sequence[int]]], corrections: Collection[int] = ()
) -> Stages:
    """For a filter, each of whose rows has its evidence and its targets. No evidence comes before its row."""
    walk, readouts = _Walk.through(problem, corrections), {}
    for evidence, targets in rows:
        walk.weigh(evidence, early=False)
        walk.draw(targets)
        readouts[len(walk.stages) - 1] = targets
        walk.end_stage()
    return Stages(walk.stages, corrections, readouts)


def in_guided_stages(problem: Problem, guide: Guide) -> Stages:
    """For a guide that stands for the evidence. A variable with several tables is both drawn and weighed.
    One with a single table is left out, unless some other needs it or it is a target."""
    parents = parents_in(problem)
    own_rules = [variable for variable in parents if problem.forest.trees["role"][variable] == DRAWN]
    parents |= {variable: list(dict.fromkeys(guide.read_by(variable))) for variable in guide.order.tolist()}
    split = guide.order[guide.buckets["tables"][guide.order] > 1].tolist()
    walk = _Walk(parents, parents.keys(), set(split))
    walk.weigh(split, early=False)
    walk.draw([*problem.targets.tolist(), *own_rules])
    return Stages(walk.stages)


class _Walk:
    """Takes each variable when it is wanted, after those of its ancestors that are left."""

    def __init__(
        self, parents: Parents, random: Set[int], weighed: Set[int], corrections: Collection[int] = ()
    ) -> None:
        self.stages: list[list[int]] = [[]]
        self._parents, self._random, self._weighed, self._corrections = parents, random, weighed, corrections
        self._taken: set[int] = set()
        self._settled: set[int] = set()  # those, and the functions of them that have been put off
        self._put_off: set[int] = set()
        self._has_weighed = False  # in this stage
        self._children: dict[int, list[int]] = {variable: [] for variable in parents}
        self._missing = {variable: len(own) for variable, own in parents.items()}
        for variable, own in parents.items():
            for parent in own:
                self._children[parent].append(variable)
        self._eager = set(corrections)  # those that are taken as soon as their parents are

    @classmethod
    def through(cls, problem: Problem, corrections: Collection[int]) -> _Walk:
        return cls(parents_in(problem), random_variables(problem), set(problem.weighed.tolist()), corrections)

    def weigh(self, evidence: Sequence[int], *, early: bool) -> None:
        if early:
            self._eager |= first_needed([evidence], self._parents.__getitem__).keys() - self._random
            self._put_off = self._copies(self._eager - self._weighed)
        for variable in evidence:
            self._take(variable, may_end_stage=True)

    def draw(self, variables: Iterable[int]) -> None:
        """Within the present stage."""
        for variable in variables:
            self._take(variable, may_end_stage=False)

    def end_stage(self) -> None:
        self.stages.append([])
        self._has_weighed = False

    def _take(self, wanted: int, *, may_end_stage: bool) -> None:
        pending = [wanted]
        while pending:
            if (variable := pending[-1]) in self._taken:
                pending.pop()
            elif self._missing[variable]:
                pending += self._parents[variable]
            else:
                if may_end_stage and self._has_weighed and variable in self._random:
                    self.end_stage()
                self._take_with_followers(variable)

    def _take_with_followers(self, first: int) -> None:
        ready = [first]
        while ready:
            if (variable := ready.pop()) == first or variable not in self._put_off:
                self._append(variable)
            if variable not in self._settled:
                self._settled.add(variable)
                for child in self._children[variable]:
                    self._missing[child] -= 1
                    if not self._missing[child] and child in self._eager:
                        ready.append(child)

    def _append(self, wanted: int) -> None:
        """After any of its ancestors that were put off."""
        pending = [wanted]
        while pending:
            if left := [parent for parent in self._parents[pending[-1]] if parent not in self._taken]:
                pending += left
            elif (variable := pending.pop()) not in self._taken:
                self._taken.add(variable)
                self.stages[-1].append(variable)
                self._has_weighed |= variable in self._weighed and variable not in self._corrections

    def _copies(self, functions: Set[int]) -> set[int]:
        """The functions whose parents all have others. It is less to keep those parents than all of these, as
        when each step of a sequence reads one constant."""
        readers = Counter(parent for variable in functions for parent in self._parents[variable])
        return {each for each in functions if all(readers[parent] > 1 for parent in self._parents[each])}
