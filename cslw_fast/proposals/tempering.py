"""Tempered sequential Monte Carlo as a proposal; `cslw_fast.tempering` has the idea."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from itertools import count

import numpy as np

from cslw_fast.compiler import costs
from cslw_fast.compiler.program import LANES
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.proposals.island_size import ISLANDS, MAX_ISLAND_CYCLES
from cslw_fast.proposals.proposal import SOUND, Proposal
from cslw_fast.proposals.setting import Setting
from cslw_fast.runtime.jit import Reals
from cslw_fast.runtime.lazy import cached_property
from cslw_fast.runtime.progress import progress_bar
from cslw_fast.sampling.budget import GRACE, SETUP_SHARE, SIDE_SHARE, CannotBuild
from cslw_fast.sampling.options import DEFAULT_SAMPLES
from cslw_fast.sampling.plan import TEMPERING, Chunk
from cslw_fast.sampling.tempered_plan import TemperedIsland, TemperedPlan, TemperedShape
from cslw_fast.tempering.faults import check_domains, is_too_coarse
from cslw_fast.tempering.leads import Leads
from cslw_fast.tempering.path import LEAD_LANES, Ending, TooMuchWork
from cslw_fast.tempering.population import Player
from cslw_fast.tempering.readout import Readout, real_targets
from cslw_fast.tempering.sharpening import better_fit
from cslw_fast.tempering.tapes import WIDTH
from cslw_fast.tempering.unseen import weigh_runner_up, weigh_unseen
from cslw_fast.trust.tempering import MAX_LAG
from cslw_fast.trust.verdict import MIN_ISLANDS, Region

# For each sample of a budget, the cycles that the lead may take: two seconds in all at the default budget.
# The run's islands get more lanes than their least as far as the same work pays for them.
_CYCLES_PER_SAMPLE = 2 * costs.CYCLES_PER_SECOND / DEFAULT_SAMPLES
_PILOT = TemperedShape(lanes=WIDTH, snapshots=LEAD_LANES // WIDTH, samples=LEAD_LANES)

_TOO_LARGE = "the model is too large to temper within this budget"
_OTHER_TOOLS = ", and may suit Stan, NumPyro or JAGS better"
_TOO_COARSE = "a prior is so wide beside its posterior that floats cannot tell the values apart, so narrow it"


class Tempering(Proposal):
    """It is for evidence that hangs on drawn reals, or on long noisy-ORs. Elsewhere, and where it would take
    too long, the proposal `otherwise` takes its place. With none, the planner falls back on CS-LW.

    If `thrifty`, a long sequence gets only a brief try, since moves seldom mend what a filter has lost.
    """

    name = "Tempering with moves"
    plan: TemperedPlan
    resamples = seeks_modes = vouches_for_itself = True

    def __init__(self, setting: Setting, *, thrifty: bool = False, otherwise: Proposal | None = None) -> None:
        super().__init__(setting)
        self._is_brief = thrifty and setting.has_real_sequence and not setting.has_few_variables
        self._otherwise, self._has_tried, self._is_built = otherwise, False, False

    def build(self) -> None:
        """A mixture that is fitted to its particles may have called this already."""
        if not self._has_tried and (self.setting.has_real_evidence or self.setting.has_noisy_ors):
            self._has_tried = True
            try:
                self._build()
            except TooMuchWork:
                tools = _OTHER_TOOLS if self.setting.has_real_evidence else ""
                self.setting.remark = "" if self._is_brief else _TOO_LARGE + tools
        if not self._is_built:
            raise CannotBuild

    def instead(self) -> Proposal | None:
        return self._otherwise

    def can_wait(self, built: Sequence[Proposal]) -> bool:
        return self.setting.has_real_sequence

    def best_efficiency(self) -> float:
        """It is for where other weights collapse. But once a mixture has built it, it can compete."""
        if not self._is_built:
            return 0.0
        return self.setting.budget.efficiency(self.plan.cost, self.ess_share, self.setup_cycles)

    @property
    def side_cycles(self) -> float:
        """What the lead may take. A model that needs more is beyond the budget."""
        by_time = SIDE_SHARE * self.setting.budget.cycles + GRACE * costs.CYCLES_PER_SECOND
        return min(self._cycles_by_samples, by_time) * (SIDE_SHARE if self._is_brief else 1.0)

    @property
    def is_sound(self) -> bool:
        """Its pilot has smaller islands than its run, so only the run can tell."""
        return True

    @property
    def is_quick(self) -> bool:
        """Is it built, and would its pilot take no more than the lead was allowed?"""
        return self._is_built and MIN_ISLANDS * self.plan.reshaped(_PILOT).island_cost < self.side_cycles

    @cached_property
    def pilot(self) -> Evaluation:
        plan = self.plan.reshaped(_PILOT)
        sizes = np.full(len(self._pilot_islands), plan.unit)
        return plan.read(plan.sums(self._pilot_islands, sizes))

    @property
    def particles(self) -> Reals:
        """[coordinate, lane] the pilot's standard ones. Every island counts alike."""
        alive = [island.coordinates for island in self._pilot_islands if island.log_mean > -math.inf]
        return np.hstack(alive or [self.led])

    def seek_better_fit(self) -> Reals:
        """[coordinate, lane] standard ones; see `tempering.sharpening`. It may be called once."""
        cycles = min(self.side_cycles, self.setting.budget.setup_left())
        with self._sweeps_watched() as after_sweep:
            return better_fit(self._lead, cycles, after_sweep)

    @cached_property
    def _pilot_islands(self) -> list[TemperedIsland]:
        setting, plan = self.setting, self.plan.reshaped(_PILOT)
        # Only a timed run may depend on the threads.
        threads = setting.threads if setting.budget.seconds < math.inf else 1
        affordable = threads * SIDE_SHARE * setting.budget.cycles / plan.island_cost
        wanted = int(min(max(affordable, 2), MIN_ISLANDS))  # a spread takes two
        self.setup_cycles += wanted * plan.island_cost
        chunks = [Chunk(setting.plans.seed, number, plan.unit) for number in range(wanted)]
        islands: list[TemperedIsland] = []
        with (
            progress_bar(setting.progress, wanted, "islands") as report,
            closing(setting.pilot_work(TemperedPlan.islands, plan, chunks)) as results,
        ):
            for more in results:
                islands += more
                report(len(islands))
        return islands

    def _build(self) -> None:
        setting, player = self.setting, Player(self.setting.plans.seed, TEMPERING)
        variables = np.count_nonzero(setting.problem.forest.trees["role"])
        if variables * (costs.CIRCUIT + costs.LISTING * len(setting.random)) > self.side_cycles:
            raise TooMuchWork
        with self._sweeps_watched() as after_sweep:
            leads = Leads(player, after_sweep)
            lead, *runners_up = leads.ranked(setting.problem, self.side_cycles)
            self._lead = lead
            has_lagged = lead.lag > 2 * MAX_LAG  # one lead shows its lag only roughly
            if lead.path.ending is Ending.CUT_SHORT and (has_lagged or self._is_brief):
                raise TooMuchWork
            check_domains(lead, partial(leads.best, setting.problem, self.side_cycles))
            if not lead.is_alive:
                raise CannotBuild
            if is_too_coarse(lead):
                setting.remark = _TOO_COARSE
                raise CannotBuild
            self.density, self.led = lead.density, lead.snapshots(lead.path.stages[-1], _PILOT.snapshots)
            self.unseen = weigh_unseen(lead, self.led, leads.best, self.side_cycles)
        elsewhere = [weigh_runner_up(lead, self.led, other) for other in runners_up]
        self.unseen += elsewhere
        self.far_regions = [
            Region(own.share, real_targets(other)) for own, other in zip(elsewhere, runners_up, strict=True)
        ]
        self.unseen_share = min(sum(own.share for own in self.unseen), 1.0)
        readout = Readout(lead.density, tallies=not setting.plans.exports)
        readout.calibrate(readout.read(self.led, np.zeros(self.led.shape[1]), player))
        self.plan, self._is_built = self._shaped(TemperedPlan(lead.tapes, lead.path, readout, _PILOT)), True

    @contextmanager
    def _sweeps_watched(self) -> Iterator[Callable[[], None]]:
        """Gives what a lead calls after each sweep, which shows the progress and keeps the time."""
        with progress_bar(self.setting.progress, None, "sweeps") as report:
            budget, sweeps = self.setting.budget, count(1)

            def after_sweep() -> None:
                report(next(sweeps))
                if budget.is_late():
                    raise TooMuchWork

            yield after_sweep

    def _shaped(self, plan: TemperedPlan) -> TemperedPlan:
        """An island gets as many lanes as the work allows, up to a batch, and then as many snapshots as its
        share of the samples needs. In a long run it stops at a snapshot for each stage of the path."""
        budget = self.setting.budget
        samples = math.ceil(budget.affordable(1.0, SOUND) / ISLANDS)
        cycles = min(min(SETUP_SHARE * budget.cycles, self._cycles_by_samples) / ISLANDS, MAX_ISLAND_CYCLES)
        blocks = min(cycles / plan.island_cost, math.ceil(min(samples, LANES) / WIDTH))
        lanes = WIDTH * max(int(blocks), 1)
        snapshots = min(math.ceil(samples / lanes), max(len(plan.path.stages), LANES // lanes))
        kept = min(lanes * snapshots, math.ceil(budget.samples / ISLANDS))
        return plan.reshaped(
            TemperedShape(lanes, snapshots, kept, keeps_moving=bool(plan.readout.asked_states))
        )

    @property
    def _cycles_by_samples(self) -> float:
        return _CYCLES_PER_SAMPLE * max(self.setting.budget.affordable(1.0, SOUND), DEFAULT_SAMPLES)
