"""Finding parameters that leave their domains.

A move to where an observation has no density is refused like any other. That would cut the posterior off at
the edge of the domain without a word. So if lanes come near such an edge, a second lead goes without those
observations, and it is an error if the rest of the model takes it across.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from itertools import compress

import numpy as np

from cslw_fast.runtime.jit import Reals
from cslw_fast.sampling.real_plan import domain_error
from cslw_fast.tempering.path import Lead
from cslw_fast.tempering.translation import Fault

_MOST_LOOKS = 200  # at a second lead's lanes, which makes as many points as a default run has samples


def check_domains(lead: Lead, lead_without: Callable[[Collection[int]], Lead]) -> None:
    """Faults are suspected where the lead started, and around where it ended."""
    ended, faults = lead.coordinates, _Faults(lead)
    steps = (np.roll(ended, 1, axis=1) - ended[:, ::-1]) * (lead.sampler.states == 0)[:, None]
    suspects = [frozenset(own.variable for own in faults.at(cloud)) for cloud in (lead.start, ended + steps)]
    for ignored in dict.fromkeys(filter(None, suspects)):
        if (other := lead_without(ignored)).has_weight:
            _refuse_any_fault(other)


def _refuse_any_fault(lead: Lead) -> None:
    faults, stage = _Faults(lead), lead.path.stages[-1]._replace(sweeps=1)
    for _ in range(min(math.ceil(lead.sweeps_left / 4), _MOST_LOOKS)):
        if met := faults.at(lead.coordinates):
            raise domain_error(met[0].name, met[0].law)
        lead.move(stage)


class _Faults:
    """Those of the evidence and its ancestors."""

    def __init__(self, lead: Lead) -> None:
        density, self._player = lead.density, lead.player
        self._faults = [fault for fault in density.model.faults if fault.variable in density.informed]
        self._tape = density.tape_of([fault.is_met for fault in self._faults])

    def at(self, coordinates: Reals) -> list[Fault]:
        return list(compress(self._faults, map(np.any, self._player.outputs(self._tape, coordinates))))
