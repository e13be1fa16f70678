"""Finding parameters that leave their domains.

A move to where an observation has no density is refused like any other. That would cut the posterior off at
the edge of the domain without a word. So if lanes come near such an edge, a second lead goes without those
observations, and it is an error if the rest of the model takes it across.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

import numpy as np

from cslw_fast.runtime.jit import Reals
from cslw_fast.sampling.real_plan import domain_error
from cslw_fast.tempering.density import Density
from cslw_fast.tempering.population import Player
from cslw_fast.tempering.tapes import tape_of
from cslw_fast.tempering.translation import Fault

Leading = Callable[[Collection[int]], tuple[Density, Reals]]  # from the ignored, to a lead's last coordinates


def check_domains(density: Density, clouds: Sequence[Reals], lead_without: Leading, player: Player) -> None:
    """Each cloud has standard coordinates, at which faults are suspected."""
    suspects = [frozenset(fault.variable for fault in faults) for faults in _met(density, clouds, player)]
    for ignored in dict.fromkeys(filter(None, suspects)):
        other, coordinates = lead_without(ignored)
        for fault in _met(other, [coordinates], player)[0]:
            raise domain_error(fault.name, fault.law)


def around(coordinates: Reals, is_real: np.ndarray) -> Reals:
    """The lanes, spread out by the differences between others."""
    steps = np.roll(coordinates, 1, axis=1) - coordinates[:, ::-1]
    return coordinates + steps * is_real[:, None]


@np.errstate(all="ignore")
def _met(density: Density, clouds: Sequence[Reals], player: Player) -> list[list[Fault]]:
    faults = [fault for fault in density.model.faults if fault.variable in density.informed]
    if not faults:
        return [[] for _ in clouds]
    tape = tape_of([fault.is_met for fault in faults], density.standard, density.from_standard | density.rest)
    return [[faults[at] for at in player.outputs(tape, cloud).any(axis=1).nonzero()[0]] for cloud in clouds]
