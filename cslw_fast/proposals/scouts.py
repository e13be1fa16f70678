"""Scouts: islands that go out of their way to find weight, to check a run that does not.

A plant may be down only if three pumps have all failed. A run tries each failure, but hardly ever the three
at once, and then all of its islands agree on a wrong answer. Two kinds of scout look for such a mode, and
`trust.scouts` holds the run against each.

*Bold* scouts take several rare draws at a time. That makes them too noisy to give the answer. But their mean
weight is unbiased too, so if it is far above the run's, the run has missed something.

*Leaky* scouts need not find the causes at all. A state that no lane draws, such as "down", may still have a
chance of about three over the number of lanes. They give it that chance outright, and so show whether it
could matter. By Markov's inequality, evidence that comes from the model itself seldom makes it seem to.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from cslw_fast.compiler.forest import DRAWN
from cslw_fast.compiler.lifetimes import PLANE
from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.stages import random_variables
from cslw_fast.kernels.islands import Results
from cslw_fast.proposals.boosting import GENTLE, Boost
from cslw_fast.proposals.rewrite import with_rows
from cslw_fast.runtime.executors import in_order
from cslw_fast.sampling.island_plan import IslandPlan, Shape
from cslw_fast.sampling.plan import SCOUTS, Chunk
from cslw_fast.trust.verdict import MIN_ISLANDS, UNSEEN

_BOLD = Boost(spacing=4, most_spent=4)
_SHAPE = Shape(spared=1.0)  # which is half of the lanes
_LEAK = UNSEEN / (MIN_ISLANDS * _SHAPE.samples)  # into all undrawn states together

_State = tuple[int, int]  # a variable, and one of its states


class Scouted(NamedTuple):
    plan: IslandPlan
    islands: list[Results]


class Scouts(NamedTuple):
    """Of one problem."""

    problem: Problem
    stages: Sequence[Collection[int]]  # with the variables that may be boosted
    planned: Callable[[Problem, Boost], IslandPlan]
    seed: int
    threads: int = 1
    executor: Any = None

    def of_each_kind(self, plan: IslandPlan) -> Iterator[Scouted]:
        """Those that are needed to check a run of this plan."""
        if self._may_add_up():
            yield self._sent(self.planned(self.problem, _BOLD))
        if undrawn := self._undrawn(plan):
            yield self._sent(self.planned(_leaking(self.problem, undrawn), GENTLE))

    def _may_add_up(self) -> bool:
        """Could unlikely draws add up to something? Not where the stages only draw one real each."""
        trees = self.problem.forest.trees
        if np.any((trees["role"] == DRAWN) & (trees["states"] > 1)):
            return True
        random = random_variables(self.problem)
        return any(len(random.intersection(steps)) > 1 for steps in self.stages)

    def _undrawn(self, plan: IslandPlan) -> list[_State]:
        """The states that later stages read, and that a trial run never draws."""
        first_planes, places = plan.schedule.program.steps["first_plane"].tolist(), plan.lifetimes.moved
        carried = set(places["index"][places["kind"] == PLANE].tolist())
        candidates = {
            first_planes[v] + state: (v, state)
            for v, state in self._conditional_states(first_planes, carried)
        }
        if not candidates:
            return []
        drawn = np.vstack([island.drawn for island in self._sent(plan).islands]).any(axis=0)
        return [candidates[plane] for plane in sorted(candidates.keys() - places["index"][drawn].tolist())]

    def _conditional_states(self, first_planes: Sequence[int], carried: Collection[int]) -> Iterator[_State]:
        """The possible states that some rule of a table excludes. Boosts reach all others."""
        forest = self.problem.forest
        has_table = (forest.trees["role"] == DRAWN) & (forest.trees["has_law"] == 0)
        for steps in self.stages:
            for variable in (v for v in steps if has_table[v] and first_planes[v] in carried):
                is_excluded = (forest.leaf_rows(variable) == 0).any(axis=0)
                for state in np.flatnonzero(is_excluded & self.problem.possible_states(variable)).tolist():
                    yield variable, state

    def _sent(self, plan: IslandPlan) -> Scouted:
        """Each island is a chunk, since Ctrl-C waits for one."""
        plan = plan.reshaped(_SHAPE)
        chunks = [Chunk(self.seed, SCOUTS - at, _SHAPE.samples) for at in range(MIN_ISLANDS)]
        with closing(in_order(IslandPlan.results, plan, chunks, self.threads, self.executor)) as islands:
            return Scouted(plan, list(islands))


def _leaking(problem: Problem, states: Sequence[_State]) -> Problem:
    """The problem in which no rule excludes these states."""
    rows = {variable: problem.forest.leaf_rows(variable) for variable, _ in states}
    for variable, state in states:
        rows[variable][rows[variable][:, state] == 0, state] = _LEAK / len(states)
    chances = [own / own.sum(axis=1, keepdims=True) for own in rows.values()]
    problem = with_rows(problem, np.array(list(rows)), np.concatenate(chances, axis=None))
    return problem._replace(hybrid=problem.hybrid and problem.hybrid._replace(has_leaks=True))
