"""A mixture that is fitted to the particles of tempering, as a proposal of its own.

Its samples are independent, their weights are exact, and each takes one density where a tempered one takes
thousands. So where it is even, it is far the more precise. `trust.mixtures` holds it against the particles.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from cslw_fast.compiler.laws import log_largest_density
from cslw_fast.proposals.proposal import Proposal, Witness
from cslw_fast.proposals.tempering import Tempering
from cslw_fast.runtime.jit import Reals
from cslw_fast.sampling.budget import SIDE_SHARE, CannotBuild
from cslw_fast.sampling.mixture_plan import MixturePlan
from cslw_fast.sampling.plan import FITTING
from cslw_fast.tempering.fitting import can_be_fitted, fitted
from cslw_fast.tempering.mixture import BATCH, START_SHARE, Space
from cslw_fast.tempering.path import LEAD_LANES
from cslw_fast.tempering.population import Player, Population
from cslw_fast.trust.verdict import has_enough, has_even_weights

_TOO_MANY = "the model has too many reals to fit a mixture to, which leaves the method 'smc'"


class FittedMixture(Proposal):
    name = "A mixture fitted to tempered particles"
    plan: MixturePlan
    seeks_modes = True
    shortest_pilot = BATCH

    def __init__(self, source: Tempering) -> None:
        super().__init__(source.setting)
        self._source = source

    @property
    def is_expensive(self) -> bool:
        return not (self.setting.has_few_variables or self._source.is_quick)

    @property
    def is_sound(self) -> bool:
        """Its tail is measured, so a small share of effective samples will do if the run is long enough."""
        samples = self.setting.budget.affordable(self.plan.cost, self.ess_share)
        is_long = has_even_weights(self.pilot._replace(ess=self.ess_share * samples, samples=int(samples)))
        return super().is_sound or (has_enough(self.pilot) and is_long)

    def can_wait(self, built: Sequence[Proposal]) -> bool:
        return self.is_expensive and self.setting.has_real_sequence

    def best_efficiency(self) -> float:
        """A large one takes seconds, and so is only for where other proposals fail."""
        return 0.0 if self.is_expensive else math.inf

    def build(self) -> None:
        setting, source = self.setting, self._source
        source.build()
        space, player = Space(source.density, source.plan.tapes), Player(setting.plans.seed, FITTING)
        particles = space.points(source.particles, player)
        if not can_be_fitted(space, particles):
            setting.remark = setting.remark or _TOO_MANY
            raise CannotBuild
        found = [
            space.points(own.coordinates, player) for own in source.unseen if own.coordinates is not None
        ]
        explorers = space.points(self._explorers(player), player)
        mixture = fitted(space, particles, found, explorers, player, SIDE_SHARE * source.side_cycles)
        self.plan, self.setup_cycles = MixturePlan(mixture, source.plan.readout), source.setup_cycles
        self.witness, self.far_regions = self._witness(space, player), source.far_regions
        self.log_bound = self._log_largest_likelihood() + source.density.log_excess - math.log(START_SHARE)

    def _witness(self, space: Space, player: Player) -> Witness:
        """Half of it is the lead's lanes, which the fit has not seen. A state that another lead has weighed
        counts as never drawn if that lead's lanes do not fit the space."""
        source = self._source
        regions = [((1 - source.unseen_share) / 2, own) for own in (source.led, source.particles)]
        logs, shares = [], []
        for share, coordinates in (*regions, *source.unseen):
            points = None if coordinates is None else space.points(coordinates, player)
            logs.append(self.plan.mixture.log_weights(points) if points else np.full(1, np.inf))
            shares.append(np.full(len(logs[-1]), share / len(logs[-1])))
        return Witness(source.pilot, np.concatenate(logs), np.concatenate(shares), source.unseen_share)

    def _explorers(self, player: Player) -> Reals:
        plan = self._source.plan
        lanes = max(plan.shape.lanes, LEAD_LANES * self._source.is_quick)
        explorers = Population(plan.tapes, lanes, player)
        explorers.follow(plan.path.stages, resamples=False)
        return np.hstack([explorers.coordinates, self._source.seek_better_fit()])

    def _log_largest_likelihood(self) -> float:
        problem = self.setting.problem
        largest = [problem.forest.leaf_rows(variable).max() for variable in problem.weighed.tolist()]
        return float(np.log(largest).sum()) + log_largest_density(problem)
