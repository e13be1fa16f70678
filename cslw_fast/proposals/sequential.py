"""Sequential Monte Carlo (Gordon, Salmond and Smith, 1993; Del Moral, 2004), on any network.

The evidence is weighed a little at a time, and whenever the weights have grown uneven, the heavy lanes are
copied over the light ones. So no more work goes into a lane that is already lost, and the error grows with
the square root of a sequence's length where that of likelihood weighting grows exponentially.

`compiler.stages` orders the steps, `kernels.islands` takes them, and `sampling.island_plan` adds the islands
up. The draws are from the network's own rules, as changed by `boosting` and `reversal`, and the kernel spares
unlikely states when it resamples. None of the three changes the posterior. `scouts` look for what a run
may still have missed.
"""

from __future__ import annotations

from collections.abc import Sequence

from cslw_fast.compiler.stages import in_stages
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.proposals.boosting import GENTLE
from cslw_fast.proposals.island_planner import IslandPlanner
from cslw_fast.proposals.island_size import Resampled
from cslw_fast.proposals.parameters import may_overlook_parameters
from cslw_fast.proposals.proposal import Proposal
from cslw_fast.proposals.scouts import Scouts
from cslw_fast.proposals.setting import Setting
from cslw_fast.runtime.collector import collector_paused
from cslw_fast.runtime.lazy import cached_property
from cslw_fast.sampling.budget import CannotBuild


class SequentialMonteCarlo(Resampled):
    """The network's own rules, resampled between the observations.

    Unless it is `wanted` in any case, it is built only where it has some place to resample. It needs no
    second opinion where none could be had, unless it may overlook a parameter; see `trust.opinions`.
    """

    name = "Sequential Monte Carlo"

    def __init__(self, setting: Setting, *, wanted: bool) -> None:
        super().__init__(setting)
        self._is_wanted = wanted

    @collector_paused()
    def build(self) -> None:
        setting = self.setting
        evidence = list(setting.depths)
        planner = IslandPlanner(
            setting.problem,
            setting.plans,
            evidence,
            staging=lambda problem, corrections: in_stages(problem, evidence, corrections),
            informed=set(setting.informed.tolist()),
        )
        if len(planner.stages.steps) == 1 and not self._is_wanted:
            raise CannotBuild
        self.plan = self.fitted(planner.plan(setting.problem, GENTLE))
        self._planner = planner
        self.vouches_for_itself = not may_overlook_parameters(setting)
        self.seeks_modes = setting.has_real_sequence and self.vouches_for_itself

    @property
    def _scouts(self) -> Scouts:
        return Scouts(self._planner, self.setting.threads)

    @cached_property
    @collector_paused()
    def bold_scouts(self) -> Evaluation:
        return self._scouts.bold().evaluation()

    @cached_property
    @collector_paused()
    def leaky_scouts(self) -> Evaluation | None:
        findings = self._scouts.leaky(self.plan)
        return findings.evaluation() if findings else None

    @cached_property
    @collector_paused()
    def jumping_scouts(self) -> Evaluation | None:
        findings = self._scouts.jumping() if self.setting.has_real_sequence else None
        return findings.evaluation() if findings else None

    def can_wait(self, built: Sequence[Proposal]) -> bool:
        """Unless resampled buckets have collapsed too, larger buckets are a better bet than rules."""
        return any(isinstance(other, Resampled) and not other.has_collapsed for other in built)

    def best_efficiency(self) -> float:
        """It is for where plain weights collapse, and is not worth compiling for a gain in speed."""
        return 0.0
