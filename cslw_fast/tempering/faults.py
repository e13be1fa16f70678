"""Finding parameters that leave their domains.

A move to where an observation has no density is refused like any other. That would cut the posterior off at
the edge of the domain without a word. So if lanes come near such an edge, a second lead goes without those
observations, and it is an error if the rest of the model takes it across.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from itertools import compress

import numpy as np

from cslw_fast.runtime.jit import Reals
from cslw_fast.sampling.real_plan import domain_error
from cslw_fast.tempering.path import Lead
from cslw_fast.tempering.tapes import tape_of
from cslw_fast.tempering.translation import Fault


def check_domains(lead: Lead, lead_without: Callable[[Collection[int]], Lead]) -> None:
    """Faults are suspected where the lead started, and around where it ended."""
    ended = lead.coordinates
    steps = (np.roll(ended, 1, axis=1) - ended[:, ::-1]) * (lead.sampler.states == 0)[:, None]
    suspects = [frozenset(fault.variable for fault in met) for met in _met(lead, lead.start, ended + steps)]
    for ignored in dict.fromkeys(filter(None, suspects)):
        if (other := lead_without(ignored)).is_alive and (met := _met(other, other.coordinates)[0]):
            raise domain_error(met[0].name, met[0].law)


@np.errstate(all="ignore")
def _met(lead: Lead, *clouds: Reals) -> list[list[Fault]]:
    """Those among the evidence and its ancestors that any point of each cloud has."""
    density = lead.density
    faults = [fault for fault in density.model.faults if fault.variable in density.informed]
    tape = tape_of([fault.is_met for fault in faults], density.standard, density.from_standard | density.rest)
    return [list(compress(faults, lead.player.outputs(tape, cloud).any(axis=1))) for cloud in clouds]
