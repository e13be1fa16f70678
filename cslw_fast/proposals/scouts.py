"""Scouts: islands that go out of their way to find weight, to check a run that does not.

A plant may be down only if three pumps have all failed. A run tries each failure, but hardly ever the three
at once, and then all of its islands agree on a wrong answer. Three kinds of scout look for such a mode, and
`trust.scouts` holds the run against each.

*Bold* scouts take several rare draws at a time, and keep lanes at every distance from the mean and with every
combination of states. That makes them too noisy to give the answer. But their mean weight is unbiased too, so
if it is far above the run's, the run has missed something.

*Leaky* scouts need not find the causes at all. A state that no lane draws, such as "down", may still have a
chance of about three over the number of lanes. They give it that chance outright. That is another model, so
they show only that the state could matter, and not that it does. On data from the true model, the *leak* into
such states keeps its share of the weight on average. By Markov's inequality, a leak of 1 in 10,000 then grows
to 5% in at most one case of 500.

*Jumping* scouts leak about as much into far values of a real. They are for a run that has lost track of its
state. If the model allows for wild readings, every lane can then call the readings wild, and the weights stay
even. A scout that jumps to where the readings point soon outweighs them all.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from cslw_fast.compiler.graph import NONE
from cslw_fast.compiler.problem import Problem
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.kernels.islands import Results
from cslw_fast.model.expressions import value_of
from cslw_fast.model.variables import Continuous
from cslw_fast.proposals.boosting import GENTLE, Boost
from cslw_fast.proposals.island_planner import IslandPlanner
from cslw_fast.proposals.rewrite import with_rows
from cslw_fast.runtime.executors import in_order
from cslw_fast.runtime.jit import Ints
from cslw_fast.sampling.island_plan import IslandPlan, Shape
from cslw_fast.sampling.plan import SCOUTS, Chunk
from cslw_fast.trust.verdict import MIN_ISLANDS, UNSEEN

_BOLD = Boost(spacing=4, most_spent=4)
_JUMPING = Boost(spacing=8, most_spent=0.5)  # many lanes jump, so that some land near the readings
_SHAPE = Shape(spared=1.0, nearest=2.0, rings=30)  # of all kinds
_LEAK = UNSEEN / (MIN_ISLANDS * _SHAPE.samples)  # into all undrawn states together; or into all jumps

_State = tuple[int, int]  # a variable, and one of its states


class Findings(NamedTuple):
    plan: IslandPlan
    islands: Results
    sizes: Ints  # as `IslandPlan.sizes`

    def evaluation(self) -> Evaluation:
        return self.plan.read(self.plan.sums(self.islands, self.sizes))


class Scouts(NamedTuple):
    """Sends scouts through a planner's problem."""

    planner: IslandPlanner
    threads: int = 1
    executor: Any = None

    @property
    def problem(self) -> Problem:
        return self.planner.problem

    def bold(self) -> Findings:
        return self._sent(self.planner.plan(self.problem, _BOLD), _SHAPE._replace(spares_combinations=True))

    def leaky(self, plan: IslandPlan) -> Findings | None:
        """To check a run of this plan."""
        undrawn = self._undrawn(plan)
        if not undrawn:
            return None
        return self._sent(self.planner.plan(_leaking(self.problem, undrawn), GENTLE), _SHAPE)

    def jumping(self) -> Findings | None:
        """None unless a reading may be wild. Otherwise a run that is lost shows it by its own weights."""
        hybrid, weighed = self.problem.hybrid, set(self.problem.weighed.tolist())
        if hybrid is None:
            return None
        reals = {v: own for v, own in hybrid.variables.items() if isinstance(own, Continuous)}
        drawn = sum(v in reals and v not in weighed for steps in self.planner.draws for v in steps)
        if not (drawn and any(_allows_wild_readings(reals[v]) for v in weighed & reals.keys())):
            return None
        leaking = self.problem._replace(hybrid=hybrid._replace(has_leaks=True, jump_chance=_LEAK / drawn))
        return self._sent(self.planner.plan(leaking, _JUMPING), _SHAPE)

    def _undrawn(self, plan: IslandPlan) -> list[_State]:
        """The states that a trial run never draws. It spares no more lanes than the true run does."""
        first_planes = plan.schedule.program.steps["first_plane"].tolist()
        candidates = [(v, state) for v, state in self._excluded_states() if first_planes[v] != NONE]
        if not candidates:
            return []
        drawn = set(np.flatnonzero(self._sent(plan, Shape()).islands.drawn.any(axis=0)).tolist())
        return [(v, state) for v, state in candidates if first_planes[v] + state not in drawn]

    def _excluded_states(self) -> Iterator[_State]:
        """The possible states that some rule of a table excludes. Boosts reach all others."""
        forest, has_table = self.problem.forest, self.problem.forest.is_drawn_by_table
        for variable in (v for steps in self.planner.draws for v in steps if has_table[v]):
            is_excluded = (forest.leaf_rows(variable) == 0).any(axis=0)
            for state in np.flatnonzero(is_excluded & self.problem.possible_states(variable)).tolist():
                yield variable, state

    def _sent(self, plan: IslandPlan, shape: Shape) -> Findings:
        """Each island is a chunk, since Ctrl-C waits for one."""
        plan = plan.reshaped(shape)
        chunks = [Chunk(self.planner.plans.seed, SCOUTS - at, shape.samples) for at in range(MIN_ISLANDS)]
        with closing(in_order(IslandPlan.results, plan, chunks, self.threads, self.executor)) as islands:
            return Findings(plan, Results.of_all(list(islands)), np.full(MIN_ISLANDS, shape.samples))


def _allows_wild_readings(reading: Continuous) -> bool:
    """By a rule of their own, by heavy tails, or by a spread that may grow."""
    law, *others = reading.laws
    has_free_spread = law.family in ("gaussian", "lognormal") and value_of(law.parameters[1]) is None
    return bool(others) or law.family in ("student_t", "cauchy") or has_free_spread


def _leaking(problem: Problem, states: Sequence[_State]) -> Problem:
    """The problem in which no rule excludes these states."""
    rows = {variable: problem.forest.leaf_rows(variable) for variable, _ in states}
    for variable, state in states:
        rows[variable][rows[variable][:, state] == 0, state] = _LEAK / len(states)
    chances = [own / own.sum(axis=1, keepdims=True) for own in rows.values()]
    problem = with_rows(problem, np.array(list(rows)), np.concatenate(chances, axis=None))
    return problem._replace(hybrid=problem.hybrid and problem.hybrid._replace(has_leaks=True))
