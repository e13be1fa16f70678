"""Choosing where a lead starts.

As a rule it starts from the widened prior. But if it ends where the likelihood is flat, it may have passed by
a narrow mode near 0; see `origin`. A start near 0 is not enough to find that. The flat region has far more of
the prior, and draws the lanes away before the likelihood counts enough to hold them. So a *confined* lead
goes next, whose priors are themselves narrow. A third, with the true priors, starts where that one has ended.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.problem import Problem
from cslw_fast.runtime.collector import collector_paused
from cslw_fast.tempering.density import Density
from cslw_fast.tempering.origin import hidden_scales
from cslw_fast.tempering.path import Lead
from cslw_fast.tempering.population import Player
from cslw_fast.tempering.starts import Spot


class Leads(NamedTuple):
    player: Player
    after_sweep: Callable[[], None]

    def best(self, problem: Problem, cycles: float, ignored: Collection[int] = ()) -> Lead:
        return self.with_rival(problem, cycles, ignored)[0]

    @collector_paused()
    def with_rival(
        self, problem: Problem, cycles: float, ignored: Collection[int] = ()
    ) -> tuple[Lead, Lead | None]:
        """The lead to follow, and any other that has survived. Each may take these cycles. The one from the
        narrow start may reach the flat region too, and so is followed unless it finds clearly less weight."""

        def lead_of(density: Density) -> Lead:
            return Lead(density, self.player, cycles, self.after_sweep)

        wide = lead_of(Density(problem, ignored))
        scales = hidden_scales(wide.density, wide.coordinates if wide.is_alive else wide.start, self.player)
        if not scales:
            return wide, None
        near_zero = {variable: Spot(scale) for variable, scale in scales.items()}
        confined = lead_of(Density(problem, ignored, spots=near_zero, confined=True))
        if not confined.is_alive:
            return wide, None
        narrow = lead_of(Density(problem, ignored, spots=_spots_of(confined, scales)))
        first, second = (narrow, wide) if narrow.highest_log_mean > wide.log_mean - 1 else (wide, narrow)
        return first, second if second.is_alive else None


def _spots_of(lead: Lead, variables: Collection[int]) -> dict[int, Spot]:
    """The Cauchy law of each has the median and the quartiles' distance of the lead's lanes."""
    spots = {}
    for variable, lanes in zip(lead.density.moved, lead.coordinates, strict=True):
        low, median, high = np.quantile(lanes, [0.25, 0.5, 0.75]).tolist()
        if variable in variables and high > low:
            spots[variable] = Spot((high - low) / 2, median)
    return spots
