"""Sequential Monte Carlo (Gordon, Salmond and Smith, 1993; Del Moral, 2004), on any network.

The evidence is weighed a little at a time, and whenever the weights have grown uneven, the heavy lanes are
copied over the light ones. So no more work goes into a lane that is already lost, and the error grows with
the square root of a sequence's length where that of likelihood weighting grows exponentially.

`compiler.stages` orders the steps, `kernels.islands` takes them, and `sampling.island_plan` adds the islands
up. The draws are from the network's own rules, but for two changes that leave the posterior as it is:
`boosting` and `reversal`.
"""

from __future__ import annotations

from cslw_fast.compiler.stages import Stages, evidence_in_turn, in_stages
from cslw_fast.proposals.boosting import boosted
from cslw_fast.proposals.islands import Resampled
from cslw_fast.proposals.reversal import with_reversed_arcs
from cslw_fast.proposals.setting import Setting
from cslw_fast.runtime.collector import collector_paused
from cslw_fast.runtime.lazy import cached_property
from cslw_fast.sampling.budget import CannotBuild


class SequentialMonteCarlo(Resampled):
    """Unless it is `wanted` by name, it is built only where it has some place to resample."""

    name = "Sequential Monte Carlo"
    vouches_for_itself = True

    def __init__(self, setting: Setting, *, wanted: bool) -> None:
        super().__init__(setting)
        self._is_wanted = wanted

    @cached_property
    def _stages(self) -> Stages:
        return in_stages(self.setting.problem, self._evidence)

    @cached_property
    def _evidence(self) -> list[int]:
        return evidence_in_turn(self.setting.problem)

    @collector_paused()
    def build(self) -> None:
        if len(self._stages.steps) == 1 and not self._is_wanted:
            raise CannotBuild
        informed = set(self.setting.informed.tolist())
        steps = [[variable for variable in own if variable in informed] for own in self._stages.steps]
        problem, corrections = boosted(self.setting.problem, steps)
        problem = with_reversed_arcs(problem, self._evidence)
        stages = (
            self._stages
            if problem is self.setting.problem
            else in_stages(problem, self._evidence, corrections)
        )
        self.plan = self.fitted(self.setting.plans.in_islands("smc", problem, stages))

    def best_efficiency(self) -> float:
        """It is for where nothing else can be trusted, and is not compiled for a gain in speed."""
        return 0.0
