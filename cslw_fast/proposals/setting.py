"""What all proposals for one problem share."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import reduce

from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.stages import depths_of_evidence
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.elimination.solver import Elimination
from cslw_fast.proposals.propagation import Beliefs, propagate, stand_ins
from cslw_fast.proposals.rewrite import informed_by
from cslw_fast.runtime.executors import in_order
from cslw_fast.runtime.jit import Ints
from cslw_fast.runtime.lazy import cached_property
from cslw_fast.sampling.plan import PILOT, Plan
from cslw_fast.sampling.plans import Plans
from cslw_fast.sampling.sums import Sums

SMALL_GUIDE_CELLS = 1 << 19  # of the smallest buckets, which take hundredths of a second: any budget has that
_MOST_LEVELS = 4  # of a hierarchical model. Evidence at more depths is taken for a sequence.


class Setting:
    def __init__(self, problem: Problem, plans: Plans) -> None:
        self.problem, self.plans, self.budget = problem, plans, plans.budget
        self.threads = 1  # for pilots and scouts

    @contextmanager
    def pilots_on(self, threads: int) -> Iterator[None]:
        """Only within this block, since a pilot that starts during a run would add to the run's threads."""
        self.threads = threads
        try:
            yield
        finally:
            self.threads = 1

    def pilot_run(self, plan: Plan, samples: int) -> Evaluation:
        """Draw a pilot's samples. It has the chunks of any run, on streams that count down from `PILOT`, so
        the number of threads does not change it."""
        chunks = (own._replace(number=PILOT - own.number) for own in plan.chunks(self.plans.seed, samples))
        first = plan.sum_chunk(next(chunks))  # in this thread, so that Ctrl-C can stop the compiler
        with closing(in_order(type(plan).sum_chunk, plan, chunks, self.threads, executor=None)) as rest:
            return plan.read(reduce(Sums.followed_by, rest, first))

    @cached_property
    def informed(self) -> Ints:
        """The evidence and its ancestors."""
        return informed_by(self.problem, self.problem.weighed)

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
        """Does real evidence lie along a chain, at more depths than a hierarchy has levels?"""
        return self.has_real_evidence and len(set(self.depths.values())) > _MOST_LEVELS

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
