"""What all proposals for one problem share."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import reduce
from typing import TypeVar

import numpy as np

from cslw_fast.compiler import costs
from cslw_fast.compiler.problem import Problem, informed_by, parents_in
from cslw_fast.compiler.program import LANES
from cslw_fast.compiler.stages import depths_of_evidence, random_variables
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.elimination.shrinking import shrinking_cycles, shrunk
from cslw_fast.elimination.solver import Elimination
from cslw_fast.model.variables import Continuous
from cslw_fast.proposals.propagation import Beliefs, propagate, stand_ins
from cslw_fast.runtime.executors import in_order
from cslw_fast.runtime.jit import Ints
from cslw_fast.runtime.lazy import cached_property
from cslw_fast.sampling.budget import OVERHEAD, SIDE_SHARE
from cslw_fast.sampling.plan import PILOT, BasePlan, Chunk
from cslw_fast.sampling.plans import Plans
from cslw_fast.sampling.sums import Sums

SMALL_GUIDE_CELLS = 1 << 19  # of the smallest buckets, which take hundredths of a second: any budget has that
MOST_LEVELS = 4  # of a hierarchical model. Evidence at more depths is taken for a sequence.
_FEW_VARIABLES = 16  # whose tempering takes tenths of a second
_LONG_CHAIN = 8  # of a noisy-OR's causes. Buckets are narrow enough for shorter ones.

AnyPlan = TypeVar("AnyPlan", bound=BasePlan)
Result = TypeVar("Result")


class Setting:
    def __init__(self, problem: Problem, plans: Plans, progress: bool | None = False) -> None:
        self.problem, self.plans, self.budget = problem, plans, plans.budget
        self.threads = 1  # for pilots and scouts
        self.progress = progress  # as in `Options`, for set-up that takes long
        self.remark = ""  # for the user, if the answer turns out unreliable

    @contextmanager
    def pilots_on(self, threads: int) -> Iterator[None]:
        """Only within this block, since a pilot that starts during a run would add to the run's threads."""
        self.threads = threads
        try:
            yield
        finally:
            self.threads = 1

    def pilot_run(self, plan: BasePlan, samples: int) -> Evaluation:
        with closing(
            self.pilot_work(type(plan).sum_chunk, plan, plan.chunks(self.plans.seed, samples))
        ) as sums:
            return plan.read(reduce(Sums.followed_by, sums))

    def pilot_work(
        self, work: Callable[[AnyPlan, Chunk], Result], plan: AnyPlan, chunks: Iterable[Chunk]
    ) -> Generator[Result, None, None]:
        """A pilot has chunks as any run does, on streams that count down from `PILOT`, so the number of
        threads does not change it."""
        chunks = (own._replace(number=PILOT - own.number) for own in chunks)
        yield work(plan, next(chunks))  # in this thread, so that Ctrl-C can stop the compiler
        yield from in_order(work, plan, chunks, self.threads, executor=None)

    @cached_property
    def repays_shrinking(self) -> bool:
        """Is the run so long that shrinking its problem, and planning for that, are a small part of it?"""
        problem = self.problem
        if problem.hybrid or not self.plans.stratifies(problem):
            return False
        present = problem.forest.trees["role"].nonzero()[0]
        cost = (costs.choose_methods(problem.forest, problem.graph, present, True)[1] + costs.MOMENTS) / LANES
        return SIDE_SHARE * cost * self.budget.affordable(cost) >= OVERHEAD + shrinking_cycles(problem)

    @cached_property
    def simplified(self) -> Problem:
        """A smaller problem whose simulations have the same weights and answers, for the paper's methods."""
        return shrunk(self.problem, collapse=False) if self.repays_shrinking else self.problem

    @cached_property
    def collapsed(self) -> Setting:
        """The setting of a problem with the same posterior and mean weight, and less to draw."""
        problem = shrunk(self.simplified, collapse=True) if self.repays_shrinking else self.problem
        return self if problem is self.problem else Setting(problem, self.plans)

    @cached_property
    def informed(self) -> Ints:
        """The evidence and its ancestors."""
        return informed_by(self.problem, self.problem.weighed)

    @cached_property
    def random(self) -> set[int]:
        """Those of them that are drawn, and that their parents do not settle."""
        return random_variables(self.problem).intersection(self.informed.tolist())

    @property
    def has_few_variables(self) -> bool:
        return len(self.random) <= _FEW_VARIABLES

    @cached_property
    def has_real_evidence(self) -> bool:
        """Has any of those a law? Then neither belief propagation nor elimination applies."""
        return bool(self.problem.hybrid and self.problem.forest.trees["has_law"][self.informed].any())

    @cached_property
    def depths(self) -> dict[int, int]:
        """Of the evidence, in the order in which it can be weighed."""
        return depths_of_evidence(self.problem)

    @cached_property
    def has_real_sequence(self) -> bool:
        """Does real evidence lie along a chain, at more depths than a hierarchy has levels? It does not count
        if the random reals are far fewer than the depths, and so are parameters that all steps share."""
        depths = len(set(self.depths.values())) if self.has_real_evidence else 0
        if depths <= MOST_LEVELS:
            return False
        return not 0 < len(self.reals_among(self.random)) <= depths / 2

    def reals_among(self, variables: Iterable[int]) -> set[int]:
        with_laws = self.problem.hybrid.variables if self.problem.hybrid else {}
        return {own for own in variables if isinstance(with_laws.get(own), Continuous)}

    @cached_property
    def has_noisy_ors(self) -> bool:
        """Is any observation at the end of a long chain of random binary variables, each of which nothing
        else reads and which can make the next one certain?"""
        parents, forest = parents_in(self.problem), self.problem.forest
        readers, lengths = Counter(parent for own in parents.values() for parent in own), dict[int, int]()
        for variable in self.informed.tolist():
            chances = forest.leaf_rows(variable)[:, -1] if parents[variable] else np.zeros(1)
            if forest.trees["states"][variable] <= 2 and chances.max() == 1 and (chances % 1).any():
                lengths[variable] = 1 + max(
                    lengths.get(own, 0) * (readers[own] == 1) for own in parents[variable]
                )
        return any(lengths.get(variable, 0) >= _LONG_CHAIN for variable in self.problem.weighed.tolist())

    @cached_property
    def beliefs(self) -> Beliefs:
        return propagate(self.problem, self.informed)

    @cached_property
    def elimination(self) -> Elimination:
        return self.elimination_without([])

    def elimination_without(self, replaced: Sequence[int]) -> Elimination:
        """Belief propagation stands in for these variables' trees, and for any that is too wide."""
        return Elimination(
            self.problem,
            self.informed,
            largest_table=SMALL_GUIDE_CELLS,
            stand_in=lambda variable: stand_ins(self.problem, self.beliefs, variable),
            replaced=replaced,
        )
