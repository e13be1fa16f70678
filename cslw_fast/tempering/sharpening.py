"""Seeking a narrow mode that fits the evidence better than the one which the lead has settled in.

Where prior and data conflict, or many switches must be on together, a wide mode that puts everything down to
noise wins at low powers, and no move leaves it later. But the barrier around it falls if the likelihood
counts several times over, as in data cloning (Lele, Dennis and Lutscher, 2007). So the lead's lanes go on
with such a likelihood, and then settle again under the true one. That says where a better fit is, and the
exact weights of a mixture then say what it is worth.
"""

from __future__ import annotations

from collections.abc import Callable

from cslw_fast.runtime.collector import collector_paused
from cslw_fast.runtime.jit import Reals
from cslw_fast.tempering.density import Density
from cslw_fast.tempering.path import Lead, Start, TooMuchWork

# Say that the better fit has r times less noise in n readings. It matters only if it costs under n log(r) in
# prior. The first of p equal steps towards it gains n / 2p, so 2 log(r) copies pay for every step.
_COPIES = 16


@collector_paused()
def better_fit(lead: Lead, cycles: float, report: Callable[[], None]) -> Reals:
    """[coordinate, lane] standard ones, of no lanes if these cycles are too few. It uses the lead up."""
    density, start = Density(lead.density.problem, copies=_COPIES), Start(lead.coordinates, 1 / _COPIES)
    try:
        sharp = Lead(density, lead.player, cycles, report, start)
        lead.settle(sharp.coordinates, cycles - sharp.cycles_spent, report)
    except TooMuchWork:
        return lead.coordinates[:, :0]
    return lead.coordinates
