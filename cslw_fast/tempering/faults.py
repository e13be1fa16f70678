"""Finding parameters that leave their domains, and values that floats cannot hold.

A move to where an observation has no density is refused like any other. That would cut the posterior off at
the edge of the domain without a word. So if lanes come near such an edge, a second lead goes without those
observations, and it is an error if the rest of the model takes it across.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from itertools import compress

import numpy as np

from cslw_fast.model.laws import ROUNDING
from cslw_fast.runtime.jit import Reals
from cslw_fast.sampling.budget import SIDE_SHARE
from cslw_fast.sampling.options import DEFAULT_SAMPLES
from cslw_fast.sampling.real_plan import domain_error
from cslw_fast.tempering.circuit import Node, Value, above
from cslw_fast.tempering.density import Density
from cslw_fast.tempering.path import LEAD_LANES, Lead
from cslw_fast.tempering.summing import drawn_state
from cslw_fast.tempering.tapes import WIDTH
from cslw_fast.tempering.translation import Choice, Fault, Real


def check_domains(lead: Lead, lead_without: Callable[[Collection[int]], Lead]) -> None:
    """Faults are suspected where the lead started, and around where it ended."""
    ended, faults = lead.coordinates, _Faults(lead, _any_state(lead.density))
    steps = (np.roll(ended, 1, axis=1) - ended[:, ::-1]) * (lead.tapes.states == 0)[:, None]
    suspects = [frozenset(own.variable for own in faults.at(cloud)) for cloud in (lead.start, ended + steps)]
    for ignored in dict.fromkeys(filter(None, suspects)):
        if (other := lead_without(ignored)).is_alive:
            _refuse_any_fault(other)


def is_too_coarse(lead: Lead) -> bool:
    """Has the evidence pinned some real down to fewer floats than a block has lanes? That takes a prior which
    is some 10**12 times as wide as the posterior. A law that is that narrow by itself does no harm."""
    density, standard = lead.density, lead.coordinates
    reals = [own for variable in density.moved if isinstance(own := density.model.random[variable], Real)]
    plain = lead.player.outputs(density.tape_of([own.plain for own in reals]), standard)
    pinned = plain[np.ptp(standard[lead.tapes.states == 0], axis=1) < ROUNDING]
    return any(len(np.unique(row)) < WIDTH for row in pinned)


def _any_state(density: Density) -> dict[Node, Value]:
    """For those that are summed out. By their usual draws they would never take a state that has a fault."""
    return {
        own.state: drawn_state([above(log, -math.inf, 1.0, 0.0) for log in own.log_chances])
        for own in density.model.random.values()
        if isinstance(own, Choice) and own.state in density.rest
    }


def _refuse_any_fault(lead: Lead) -> None:
    """It looks at as many points as a default run has samples, if that is cheap."""
    faults, stage = _Faults(lead, {}), lead.path.stages[-1]
    looks = min(SIDE_SHARE * lead.sweeps_left / stage.sweeps, DEFAULT_SAMPLES / LEAD_LANES)
    for _ in range(math.ceil(looks)):
        if met := faults.at(lead.coordinates):
            raise domain_error(met[0].name, met[0].law)
        lead.move(stage)


class _Faults:
    """Those of the evidence and its ancestors. `drawn` overrides the draws of variables that do not move."""

    def __init__(self, lead: Lead, drawn: Mapping[Node, Value]) -> None:
        density, self._player = lead.density, lead.player
        self._faults = [fault for fault in density.model.faults if fault.variable in density.informed]
        self._tape = density.tape_of([fault.is_met for fault in self._faults], drawn)

    def at(self, coordinates: Reals) -> list[Fault]:
        return list(compress(self._faults, map(np.any, self._player.outputs(self._tape, coordinates))))
