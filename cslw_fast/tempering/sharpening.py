"""Seeking a narrow mode that fits the evidence better than the one which the lead has settled in.

Where prior and data conflict, or many switches must be on together, a wide mode that puts everything down to
noise wins at low powers, and no move leaves it later. But the barrier around it falls if the likelihood
counts several times over, as in data cloning (Lele, Dennis and Lutscher, 2007). So the lead's lanes go on
with such a likelihood, and then settle again under the true one. That says where a better fit is, and the
exact weights of a mixture then say what it is worth.

They go on from the power at which the likelihood counts once. The prior is still nearly as wide as the start
there, which lowers the barrier too.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

from cslw_fast.runtime.collector import collector_paused
from cslw_fast.runtime.jit import Reals
from cslw_fast.tempering.density import Density
from cslw_fast.tempering.path import Lead, Midway, TooMuchWork

# Say that the better fit has r times less noise in n readings. It matters only if it costs under n log(r) in
# prior. Cut the way there into p equal steps: each costs 1 / p of that, and the first gains the least, which
# is n / 2p. So 2 log(r) copies pay for every step, and 16 do so for r up to 3,000.
_COPIES = 16


@collector_paused()
def better_fit(lead: Lead, cycles: float, report: Callable[[], None]) -> Reals:
    """[coordinate, lane] standard ones, of no lanes if these cycles are too few. It uses the lead up."""
    try:
        report()  # which raises if the time is up
        density = Density(lead.density.problem, copies=_COPIES)
        sharp = Lead(density, lead.player, cycles, report, Midway(lead.coordinates, 1 / _COPIES))
    except TooMuchWork:
        return lead.coordinates[:, :0]
    with suppress(TooMuchWork):  # lanes that are still too close together show the place as well
        lead.settle(sharp.coordinates, cycles - sharp.cycles_spent, report)
    return lead.coordinates
