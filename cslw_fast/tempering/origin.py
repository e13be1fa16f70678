"""Finding reals whose likelihood is flat, but for a small region around 0.

If x has a prior deviation of a million, or is multiplied by a large covariate, then exp(x) is 0 or infinite
in nearly every draw, and a logistic function of x is 0 or 1. The likelihood may still have steps, but no
slope that leads the lanes to where x is small enough to matter. Such a real gives itself away twice: a nudge
leaves the likelihood as it is, and no longer does once the real has been shrunk far enough. How far that is
gives the scale of a start that covers the region.

A real's *origin* is where its plain coordinate is 0, so one that moves in log space is scaled about 1.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from cslw_fast.runtime.jit import Reals
from cslw_fast.tempering.circuit import total
from cslw_fast.tempering.density import Density
from cslw_fast.tempering.population import Player
from cslw_fast.tempering.starts import origin_of
from cslw_fast.tempering.tapes import WIDTH

_FACTORS = 10.0 ** -np.arange(17)  # down to the precision of a float
_LOOSE = 0.1  # a spread of the standard coordinate above which the evidence has not pinned a real down
_NUDGE = 1e-5  # of a real's distance from its origin, which is too little to cross a step as a rule
_FLAT = 1e-6  # a slope of the log likelihood, against the log of that distance, that counts as none
_MOST = 0.75  # which is more than the lanes on one side of the origin


@np.errstate(all="ignore")
def hidden_scales(density: Density, coordinates: Reals, player: Player) -> dict[int, float]:
    """For each such variable, the share of its prior's width in which the likelihood has a slope, as seen
    from lanes with these standard coordinates. A tenth of the width is not hidden, as many lanes start there.

    The reals are first shrunk together, since one that is large hides the others in a sum. Each then gets a
    scale of its own, since an intercept may need to be far larger than a slope."""
    lanes = coordinates[:, :: max(coordinates.shape[1] // WIDTH, 1)].copy()
    tops = [place for place, own in enumerate(density.coordinates) if own.is_top]
    if not any(lanes[place].std() > _LOOSE for place in tops):
        return {}
    for place in tops:  # This takes the lanes off a ridge, on which a few observations have a slope.
        lanes[place] = np.roll(lanes[place], place)
    slopes = _Slopes(density, lanes, tops, player)
    flat = [place for place in tops if slopes.is_flat_in(place)]
    together = {place: slopes.widest_scale(place, flat, {}) for place in flat}
    hidden = {place: scale for place, scale in together.items() if scale < _LOOSE}
    return {
        density.coordinates[place].variable: slopes.widest_scale(place, [place], together) for place in hidden
    }


def prior_hides_a_mode(density: Density, player: Player) -> bool:
    """As seen from draws of the start."""
    drawn = player.outputs(density.start_tape(), np.empty((0, WIDTH)))
    return bool(hidden_scales(density, drawn, player))


class _Slopes:
    """Says in how many lanes the likelihood has a slope along a top real."""

    def __init__(self, density: Density, lanes: Reals, tops: list[int], player: Player) -> None:
        self._lanes, self._player = lanes, player
        origins = [origin_of(density.real(place)) for place in tops]
        self._origins = dict(zip(tops, player.outputs(density.tape_of(origins), lanes), strict=True))
        self._tape = density.tape_of([total(density.likelihoods)])
        self._scores = np.random.default_rng(0).normal(size=lanes.shape)

    def is_flat_in(self, place: int) -> bool:
        """In most lanes. It must have an origin."""
        return not np.isnan(self._origins[place]).all() and self._sloping_share(place, self._lanes) < 0.5

    def widest_scale(self, place: int, shrunk: Iterable[int], others: Mapping[int, float]) -> float:
        """The largest for the `shrunk` reals at which this one has a slope nearly as often as at any. The
        `others` stay at their own scales."""
        trials = ({**others, **dict.fromkeys(shrunk, factor)} for factor in _FACTORS)
        shares = np.array([self._sloping_share(place, self._drawn_at(scales)) for scales in trials])
        return float(_FACTORS[np.argmax(shares >= _MOST * shares.max())])

    def _drawn_at(self, scales: Mapping[int, float]) -> Reals:
        lanes = self._lanes.copy()
        for place, scale in scales.items():
            origin = self._origins[place]
            lanes[place] = np.where(np.isnan(origin), lanes[place], origin + scale * self._scores[place])
        return lanes

    def _sloping_share(self, place: int, lanes: Reals) -> float:
        nudged = lanes.copy()
        nudged[place] += _NUDGE * np.nan_to_num(lanes[place] - self._origins[place])
        before, after = (self._player.outputs(self._tape, own)[0] for own in (lanes, nudged))
        return float((abs(after - before) > _NUDGE * _FLAT).mean())
