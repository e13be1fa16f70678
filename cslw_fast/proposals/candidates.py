"""The methods, each as a way to build a `Plan` for a problem and to try it in a pilot."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.costs import CYCLES_PER_SECOND, REAL_DRAW
from cslw_fast.compiler.forest import DRAWN
from cslw_fast.compiler.laws import log_largest_density
from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.program import LANES
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.cslw.weighting import contextual_plan, plain_plan
from cslw_fast.elimination.solver import CYCLES_PER_CELL, CYCLES_PER_VARIABLE, Elimination
from cslw_fast.proposals.adaptation import MODEL_SHARE, adapted_plan
from cslw_fast.proposals.buckets import MAX_GUIDE_CELLS, PASSES, build_buckets, stand_ins
from cslw_fast.proposals.propagation import Beliefs, propagate
from cslw_fast.proposals.rare_part import common_part
from cslw_fast.proposals.rewrite import informed_by
from cslw_fast.proposals.tilt import OWN_SHARES, tilt, tilted
from cslw_fast.runtime.jit import Ints
from cslw_fast.runtime.lazy import cached_property
from cslw_fast.sampling.budget import Budget, OutOfTime
from cslw_fast.sampling.plan import Chunk, Plan

PILOT = -2  # a stream number; more pilots count down from it. The run's own chunks count up from 0.
PILOT_BATCHES = (4, 32)  # the fewest and the most; between them, a pilot is this share of the run:
PILOT_SHARE = 1 / 8
SOUND = 0.02  # with a smaller share of effective samples, a pilot has seen too few heavy weights to judge

# The cells of the mini-buckets. The first size takes hundredths of a second, and any budget affords it.
BUCKET_SIZES = (MAX_GUIDE_CELLS >> 7, MAX_GUIDE_CELLS >> 4, MAX_GUIDE_CELLS)
BUCKET_CYCLES_PER_CELL = 1.25 * PASSES * CYCLES_PER_CELL  # with the search for an order

RARE_REGIME = 1e-3  # a chance; or, in a short run, one that it would meet less often than this:
_OFTEN = 20

MIN_POOLED_TILT = 2e6  # cycles. In a shorter run, tilted weights are too even to repay a survey.


class Candidate(NamedTuple):
    name: str
    plan: Plan
    log_largest: float  # a bound on any sample's weight
    pilot: Evaluation | None = None
    seeks_modes: bool = False  # was it built to cover every mode, which a pilot cannot check?
    is_even: bool = False  # are all its weights provably the same?

    @property
    def share(self) -> float:
        """Of its samples that are effective. However bad a proposal is, a pilot has a heaviest one or two."""
        return max(self.pilot.ess - 3, 0) / self.pilot.samples if self.pilot else 0.0


class Candidates:
    """Builds plans for one problem, sharing what they have in common."""

    def __init__(self, problem: Problem, seed: int, budget: Budget, *, export: bool) -> None:
        self.problem, self.seed, self.budget, self.export = problem, seed, budget, export
        self.guided: list[Candidate] = []  # the buckets built so far
        self.size = 0.0  # of those; inf once they are exact
        self.spent = 0.0  # cycles, on building them
        self.pace = CYCLES_PER_SECOND  # at which this machine got through those

    def lw(self) -> Candidate:
        plan = plain_plan("lw", self.problem, self.seed, self.budget, export=self.export)
        return Candidate("LW", plan, self._log_largest(plan), is_even=not len(self.problem.weighed))

    def cslw(self, *, thrifty: bool = False) -> Candidate:
        """Its pilot is the survey, which is short and knows nothing of pooling."""
        plan, survey = contextual_plan(
            "cslw", self.problem, self.seed, self.budget, export=self.export, thrifty=thrifty
        )
        return Candidate(
            "CS-LW", plan, self._log_largest(plan), survey, is_even=not len(self.problem.weighed)
        )

    def tilted(self, name: str, own_share: float) -> Candidate:
        problem = tilted(self.problem, tilt(self.problem, self.informed, self.beliefs, own_share))
        plan = plain_plan("tilted", problem, self.seed, self.budget, export=self.export)
        if plan.cost * self.budget.affordable(plan.cost) >= MIN_POOLED_TILT:
            plan, _ = contextual_plan("tilted", problem, self.seed, self.budget, export=self.export)
        return self.piloted(Candidate(name, plan, plan.schedule.log_scale, is_even=not len(problem.weighed)))

    def first_buckets(self) -> list[Candidate]:
        """All buckets so far. Time allowing: the smallest and, if those are unsound, some for the rare part.

        Where laws stand in their way, an adapted mixture takes their place.
        """
        if self.size:
            return self.guided
        if self.has_real_evidence:
            self.size = math.inf
            self.guided += [self.mixture] if self.mixture else []
            return self.guided
        self.size = BUCKET_SIZES[0]
        with suppress(OutOfTime):
            if self.buckets(BUCKET_SIZES[0]).share < SOUND:
                common = common_part(self.problem, self.informed, self.beliefs)
                if 0 < len(common) < np.count_nonzero(self.elimination.domains.sizes):
                    self.guided.append(self._rare_part(common))
        return self.guided

    def buckets(self, cells: float) -> Candidate:
        """Raises `OutOfTime` if the clock runs out."""
        self.budget.check_clock()
        started, elimination = time.perf_counter(), self.elimination
        built = build_buckets(self.problem, elimination, cells, self.budget.check_clock, self.budget.deadline)
        plan = plain_plan("buckets", built.problem, self.seed, self.budget, built.guide, export=self.export)
        self.spent += (cycles := self.setup_of_buckets(cells))
        self.pace, self.size = cycles / (time.perf_counter() - started), math.inf if built.exact else cells
        name = f"{'Exact buckets' if built.exact else 'Mini-buckets'} of {len(built.guide.entries):,} cells"
        candidate = Candidate(name, plan, built.log_bound, None, not elimination.lost_a_tree, built.exact)
        self.guided.append(self.piloted(candidate))
        return self.guided[-1]

    def _rare_part(self, common: Ints) -> Candidate:
        self.budget.check_clock()
        rest = tilted(self.problem, tilt(self.problem, common, self.beliefs, OWN_SHARES[0]))
        elimination = self._elimination(common.tolist())
        built = build_buckets(
            rest, elimination, BUCKET_SIZES[0], self.budget.check_clock, self.budget.deadline
        )
        plan = plain_plan("buckets", built.problem, self.seed, self.budget, built.guide, export=self.export)
        name = "Buckets for the rare part, and tilted rules for the rest"
        return self.piloted(Candidate(name, plan, math.inf, seeks_modes=not elimination.lost_a_tree))

    @cached_property
    def mixture(self) -> Candidate | None:
        """Adapted to the evidence, and to the rare regimes."""
        mixed = np.union1d(self.informed if self.has_real_evidence else self.informed[:0], self.rare_regimes)
        plan = adapted_plan(self.problem, mixed, self.seed, self.budget.deadline, export=self.export)
        if plan is None:
            return None
        log_largest = self._log_largest(plan) - math.log(MODEL_SHARE)
        mixture = Candidate("An adapted mixture", plan, log_largest, seeks_modes=self.has_real_evidence)
        return self.piloted(mixture, PILOT_BATCHES[-1])

    @cached_property
    def rare_regimes(self) -> Ints:
        """Where real values are tallied, the variables with a state that a run would seldom draw.

        However little weight it has, it may lead to values that carry a mean or a deviation.
        """
        forest, trees, found = self.problem.forest, self.problem.forest.trees, []
        if self.problem.hybrid and self.problem.hybrid.targets and not self.export:
            rare = max(RARE_REGIME, _OFTEN / self.budget.affordable(REAL_DRAW))
            for variable in ((trees["role"] == DRAWN) & (trees["has_law"] == 0)).nonzero()[0].tolist():
                starts = forest.leaves[trees["first_leaf"][variable] :][: trees["leaves"][variable]]
                chances = forest.entries[starts[:, None] + np.arange(trees["states"][variable])]
                found += [variable] * bool(((chances > 0) & (chances < rare)).any())
        return np.array(found, np.int64)

    def _log_largest(self, plan: Plan) -> float:
        """Of a plan that draws from the model's own rules."""
        return plan.schedule.log_scale + log_largest_density(self.problem)

    def setup_of_buckets(self, cells: float) -> float:
        """In cycles. Until there is an order, the buckets are presumed to be small."""
        needed = self.elimination.ordering.cells if "elimination" in vars(self) else 0.0
        whole = needed if needed <= MAX_GUIDE_CELLS else math.inf
        return CYCLES_PER_VARIABLE * len(self.informed) + BUCKET_CYCLES_PER_CELL * min(cells, whole / PASSES)

    def piloted(self, candidate: Candidate, fewest: int = PILOT_BATCHES[0]) -> Candidate:
        plan, most = candidate.plan, PILOT_BATCHES[-1]
        batches = min(max(PILOT_SHARE * self.budget.affordable(plan.cost) / LANES, fewest), most)
        in_time = self.budget.setup_left(0, self.pace) / (plan.cost * LANES)
        chunk = Chunk(self.seed, PILOT, LANES * int(max(min(batches, in_time), 1)))
        return candidate._replace(pilot=plan.read(plan.sum_chunk(chunk)))

    @cached_property
    def informed(self) -> Ints:
        return informed_by(self.problem, self.problem.weighed)

    @cached_property
    def has_real_evidence(self) -> bool:
        """Has the evidence, or any of its ancestors, a law?"""
        return bool(self.problem.hybrid and self.problem.forest.trees["has_law"][self.informed].any())

    @cached_property
    def beliefs(self) -> Beliefs:
        return propagate(self.problem, self.informed)

    @cached_property
    def elimination(self) -> Elimination:
        return self._elimination([])

    def _elimination(self, replaced: list[int]) -> Elimination:
        return Elimination(
            self.problem,
            self.informed,
            largest_table=BUCKET_SIZES[0],
            stand_in=lambda variable: stand_ins(self.problem, self.beliefs, variable),
            replaced=replaced,
        )
