"""Choosing where a lead starts.

As a rule it starts from the widened prior. But if it ends where the likelihood is flat, it may have passed by
a narrow mode near 0; see `origin`. Two more starts are then tried:

1. *Near 0.* This one can reach every mode there, and the flat region too, and so is preferred. But the flat
   region has far more of the prior, and may draw the lanes away before the likelihood can hold them.
2. *At the mode.* That is where a *confined* lead ends, which keeps the start near 0 as its prior. This one
   begins with many lanes in that mode, but overlooks any other.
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
        return self.ranked(problem, cycles, ignored)[0]

    @collector_paused()
    def ranked(self, problem: Problem, cycles: float, ignored: Collection[int] = ()) -> list[Lead]:
        """The lead to follow, and then any others that have survived. Each may take these cycles."""

        def lead_of(density: Density) -> Lead:
            return Lead(density, self.player, cycles, self.after_sweep)

        wide = lead_of(Density(problem, ignored))
        lanes = wide.coordinates if wide.is_alive else wide.start
        if not (scales := hidden_scales(wide.density, lanes, self.player, self.after_sweep)):
            return [wide]
        near_zero = {variable: Spot(scale) for variable, scale in scales.items()}
        leads = [lead_of(Density(problem, ignored, spots=near_zero))]
        if (confined := lead_of(Density(problem, ignored, spots=near_zero, confined=True))).is_alive:
            leads.append(lead_of(Density(problem, ignored, spots=_spots_of(confined, scales))))
        return _light_ones_last([lead for lead in (*leads, wide) if lead.is_alive]) or [wide]


def _light_ones_last(leads: list[Lead]) -> list[Lead]:
    """A lead's mean weight is good to a factor of about e, so those that close to the heaviest keep their
    order."""
    heaviest = max((lead.log_mean for lead in leads), default=0.0)
    return sorted(leads, key=lambda lead: lead.log_mean < heaviest - 1)


def _spots_of(lead: Lead, variables: Collection[int]) -> dict[int, Spot]:
    """The Cauchy law of each has the median and the quartiles' distance of the lead's lanes. A real whose
    quartiles are the same float gets no spot."""
    spots = {}
    for variable, lanes in zip(lead.density.moved, lead.coordinates, strict=True):
        low, median, high = np.quantile(lanes, [0.25, 0.5, 0.75]).tolist()
        if variable in variables and high > low:
            spots[variable] = Spot((high - low) / 2, median)
    return spots
