"""Finding reals whose likelihood is flat, but for a small region around 0.

If x has a prior deviation of a million, or is multiplied by a large covariate, then exp(x) is 0 or infinite
in nearly every draw, and a logistic function of x is 0 or 1. Nothing then leads the lanes to where x is small
enough to matter. Such a real gives itself away twice: doubling it leaves the likelihood as it is, and
shrinking it far enough does not. How far that is gives the scale of a start that covers the region.

A real's *origin* is where its plain coordinate is 0, so one that moves in log space is scaled about 1.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cslw_fast.runtime.jit import Reals
from cslw_fast.tempering.circuit import total
from cslw_fast.tempering.density import Density
from cslw_fast.tempering.population import Player
from cslw_fast.tempering.starts import origin_of
from cslw_fast.tempering.tapes import WIDTH

_FACTORS = 10.0 ** -np.arange(1, 17)  # down to the precision of a float
_LOOSE = 0.1  # a spread of the standard coordinate above which the evidence has not pinned a real down
_SAME = 1e-6  # a difference of log likelihoods that counts as none


@np.errstate(all="ignore")
def hidden_scales(density: Density, coordinates: Reals, player: Player) -> dict[int, float]:
    """For each such variable, the share of its prior's width in which the likelihood varies, as seen from
    lanes with these standard coordinates. A tenth of the width is not hidden, as many lanes start there."""
    lanes = coordinates[:, :: max(coordinates.shape[1] // WIDTH, 1)]
    tops = [place for place, own in enumerate(density.coordinates) if own.is_top]
    if not (loose := [place for place in tops if lanes[place].std() > _LOOSE]):
        return {}
    scaling = _Scaling(density, lanes, loose, player)
    flat = [place for place in loose if scaling.is_flat_in(place)]
    scale = min(scaling.first_change(flat, sign) for sign in (1.0, -1.0)) if flat else 1.0
    return {density.coordinates[place].variable: scale for place in flat if scale < _FACTORS[0]}


def prior_hides_a_mode(density: Density, player: Player) -> bool:
    """As seen from draws of the start."""
    drawn = player.outputs(density.start_tape(), np.empty((0, WIDTH)))
    return bool(hidden_scales(density, drawn, player))


class _Scaling:
    """Scales some of these top reals about their origins, in every lane."""

    def __init__(self, density: Density, lanes: Reals, places: Sequence[int], player: Player) -> None:
        self._lanes, self._player = lanes, player
        origins = [origin_of(density.real(place)) for place in places]
        self._origins = dict(zip(places, player.outputs(density.tape_of(origins), lanes), strict=True))
        self._tape = density.tape_of([total(density.likelihoods)])
        self._unscaled = self._log_likelihoods([], 1.0)

    def is_flat_in(self, place: int) -> bool:
        """In most lanes. It must have an origin."""
        if np.isnan(self._origins[place]).all():
            return False
        return _share_that_differs(self._log_likelihoods([place], 2.0), self._unscaled) < 0.5

    def first_change(self, places: Sequence[int], sign: float) -> float:
        """The largest factor that changes the likelihood in at least half as many lanes as the most effective
        one does, or 0.1 if none changes it. A `sign` of -1 first mirrors the lanes about the origins."""
        before = self._log_likelihoods(places, sign)
        shares = np.array(
            [_share_that_differs(self._log_likelihoods(places, sign * own), before) for own in _FACTORS]
        )
        return float(_FACTORS[np.argmax(shares >= shares.max() / 2)])

    def _log_likelihoods(self, places: Sequence[int], factor: float) -> Reals:
        lanes = self._lanes.copy()
        for place in places:
            origin = self._origins[place]
            lanes[place] = np.where(np.isnan(origin), lanes[place], origin + factor * (lanes[place] - origin))
        return np.fmax(self._player.outputs(self._tape, lanes)[0], -np.inf)  # which NaN becomes


def _share_that_differs(logs: Reals, others: Reals) -> float:
    return float((abs(logs - others) > _SAME).mean())
