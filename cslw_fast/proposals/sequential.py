"""Sequential Monte Carlo (Gordon, Salmond and Smith, 1993; Del Moral, 2004), on any network.

The evidence is weighed a little at a time, and whenever the weights have grown uneven, the heavy lanes are
copied over the light ones. So no more work goes into a lane that is already lost, and the error grows with
the square root of a sequence's length where that of likelihood weighting grows exponentially.

`compiler.stages` orders the steps, `kernels.islands` takes them, and `sampling.island_plan` adds the islands
up. The draws are from the network's own rules, as changed by `boosting` and `reversal`, and the kernel spares
unlikely states when it resamples. None of the three changes the posterior.
"""

from __future__ import annotations

from cslw_fast.compiler.stages import in_stages
from cslw_fast.proposals.boosting import boosted
from cslw_fast.proposals.island_size import Resampled
from cslw_fast.proposals.reversal import with_reversed_arcs
from cslw_fast.proposals.setting import Setting
from cslw_fast.runtime.collector import collector_paused
from cslw_fast.sampling.budget import CannotBuild


class SequentialMonteCarlo(Resampled):
    """The network's own rules, resampled between the observations.

    Unless it is `wanted` in any case, it is built only where it has some place to resample. It needs no
    second opinion where none could be had; see `trust.opinions`.
    """

    name = "Sequential Monte Carlo"
    vouches_for_itself = True

    def __init__(self, setting: Setting, *, wanted: bool) -> None:
        super().__init__(setting)
        self._is_wanted = wanted

    @collector_paused()
    def build(self) -> None:
        setting, evidence = self.setting, list(self.setting.depths)
        stages, informed = in_stages(setting.problem, evidence), set(setting.informed.tolist())
        if len(stages.steps) == 1 and not self._is_wanted:
            raise CannotBuild
        problem, corrections = boosted(
            setting.problem, [[v for v in own if v in informed] for own in stages.steps]
        )
        problem = with_reversed_arcs(problem, evidence)
        if problem is not setting.problem:
            stages = in_stages(problem, evidence, corrections)
        self.plan = self.fitted(setting.plans.in_islands("smc", problem, stages))
        self.seeks_modes = setting.has_real_sequence

    def best_efficiency(self) -> float:
        """It is for where plain weights collapse, and is not worth compiling for a gain in speed."""
        return 0.0
