"""A particle filter: the islands of sequential Monte Carlo, read after each row.

It goes through the one loop of `sampling.run`, so budgets, threads, executors and seeds work as in any run.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from cslw_fast.compiler.problem import Problem, parents_in
from cslw_fast.compiler.program import LANES
from cslw_fast.compiler.stages import first_needed, in_rows
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.kernels.islands import EFFECTIVE, FOURTH, LOG_MEAN, MEAN, VARIANCE, Results
from cslw_fast.proposals.boosting import GENTLE
from cslw_fast.proposals.island_planner import IslandPlanner
from cslw_fast.proposals.island_size import ISLANDS, budgeted_lanes, most_batches, shaped
from cslw_fast.proposals.parameters import may_overlook_parameters
from cslw_fast.proposals.scouts import Findings, Scouts
from cslw_fast.proposals.setting import Setting
from cslw_fast.runtime.jit import Ints
from cslw_fast.sampling.budget import Budget
from cslw_fast.sampling.island_plan import IslandPlan
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.plan import BasePlan, Chunk
from cslw_fast.sampling.plans import SummingPlans
from cslw_fast.sampling.run import BasePart, Run, Tally, Work
from cslw_fast.tasks.filtering.checks import checked, checked_for_lag
from cslw_fast.tasks.filtering.estimates import Estimates, Histories, combined
from cslw_fast.tasks.filtering.order import NumberedRow
from cslw_fast.trust.verdict import Doubt, Ground, Verdict

_MOSTLY = 0.99  # of the rows. A long sequence has a few surprising ones, which are not worth a second pass.


class Recording(Tally):
    """Keeps what the islands have read out, row by row. If they may have overlooked a parameter, they are
    *blind*, and no row is reliable."""

    _histories: Histories
    _estimates: Estimates | None

    def __init__(
        self,
        problem: Problem,
        rows: Sequence[NumberedRow],
        scouts: Scouts,
        plan: IslandPlan,
        *,
        is_blind: bool,
    ) -> None:
        self.is_blind = is_blind
        states = problem.forest.trees["states"].tolist()
        reals = set(problem.hybrid.targets if problem.hybrid else ())
        is_real = [
            [v in reals for v in row.targets for _ in range(1 if v in reals else states[v])] for row in rows
        ]
        self._row_of = np.arange(len(rows)).repeat([len(own) for own in is_real])  # each readout
        self._is_real = np.array([flag for own in is_real for flag in own], np.bool_)
        self._scouted = [self._read(each) for each in (scouts.bold(), scouts.leaky(plan)) if each]
        self._jumped = self._read(findings) if (findings := scouts.jumping()) else None

    def start(self, plan: BasePlan) -> Work:
        assert isinstance(plan, IslandPlan)
        self.samples, self._plan, self._estimates = 0, plan, None
        return partial(_run_chunk, plan)

    def chunks(self, seed: int, samples: int) -> Iterator[Chunk]:
        return self._plan.chunks(seed, samples)

    def add(self, result: Histories) -> None:
        self._histories = self._histories.followed_by(result, self._row_of) if self.samples else result
        self.samples, self._estimates = int(self._histories.sizes.sum()), None

    def estimates(self) -> Estimates:
        if self._estimates is None:
            found = combined(self._histories, self._row_of, self._is_real)
            found = checked(found, self._scouted, self._row_of, self._is_real)
            found = found._replace(is_reliable=found.is_reliable & (not self.is_blind))
            self._estimates = checked_for_lag(found, self._jumped) if self._jumped else found
        return self._estimates

    def evaluation(self) -> Evaluation:
        """Of the weakest row."""
        ess = float(self.estimates().ess.min(initial=self.samples))
        return Evaluation(np.empty((0, 1)), np.zeros(1), self.samples, ess, heaviest=0.0)

    def _read(self, findings: Findings) -> Estimates:
        return combined(_histories(*findings), self._row_of, self._is_real)


class ParticleFilter(BasePart):
    """The pass as a part of the one loop. It has no pilot to size its islands. If rows turn out unreliable,
    the pass is made once more, with islands as large as they may be."""

    tally: Recording

    def __init__(self, problem: Problem, rows: Sequence[NumberedRow], options: Options) -> None:
        self._problem, self._budget = problem, Budget(options)
        planner = IslandPlanner(
            problem,
            SummingPlans(options.seed, self._budget),
            evidence=[variable for row in rows for variable in row.evidence],
            staging=lambda version, corrections: in_rows(version, rows, corrections),
            first_rows=first_needed((row.named for row in rows), parents_in(problem).__getitem__),
        )
        self._plan = planner.plan(problem, GENTLE)
        affordable = budgeted_lanes(self._plan, self._budget) / (ISLANDS * LANES)
        self._most = most_batches(self._plan, self._budget)
        self._plan = shaped(self._plan, min(max(int(affordable), 1), self._most), self._budget)
        scouts = Scouts(planner, options.threads, options.executor)
        is_blind = may_overlook_parameters(Setting(problem, planner.plans))
        super().__init__(options.seed, 1.0, Recording(problem, rows, scouts, self._plan, is_blind=is_blind))

    @property
    def plan(self) -> BasePlan:
        return self._plan

    def so_far(self, stopped: str) -> Run:
        is_reliable = self.tally.estimates().is_reliable
        doubt = None if is_reliable.sum() > _MOSTLY * len(is_reliable) else Doubt.UNEVEN_ISLANDS
        return Run(self._problem, self.tally.evaluation(), Verdict(0.0, Ground.ITSELF, doubt), "smc", stopped)

    def change_proposal(self) -> bool:
        may_help = not self.tally.is_blind and self._budget.seconds == math.inf
        if has_room := may_help and self._plan.shape.batches < self._most:
            self._plan = shaped(self._plan, self._most, self._budget)
            self._start()
        return has_room


def _run_chunk(plan: IslandPlan, chunk: Chunk) -> Histories:
    return _histories(plan, plan.results(chunk), chunk.sizes(plan.unit))


def _histories(plan: IslandPlan, found: Results, sizes: Ints) -> Histories:
    is_alive = found.rows[:, :, LOG_MEAN] > -math.inf
    return Histories(
        sizes=sizes,
        logs=np.where(is_alive, found.rows[:, :, LOG_MEAN] + plan.log_scales, -math.inf),
        concentrations=np.where(is_alive, 1 / found.rows[:, :, EFFECTIVE], 1.0),
        means=np.nan_to_num(found.readouts[:, :, MEAN]),
        variances=np.nan_to_num(found.readouts[:, :, VARIANCE]),
        fourths=np.nan_to_num(found.readouts[:, :, FOURTH]),
    )
