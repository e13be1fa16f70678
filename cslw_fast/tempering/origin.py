"""Finding reals whose likelihood is flat, but for a small region around 0.

If x has a prior deviation of a million, or is multiplied by a large covariate, then exp(x) is 0 or infinite
in nearly every draw, and a logistic function of x is 0 or 1. The likelihood may still have steps, but no
slope that leads the lanes to where x is small enough to matter. Such a real gives itself away twice: a nudge
leaves the likelihood as it is, and shrinking the real far enough does not. How far that is gives the scale
of a start that covers the region.

A real's *origin* is where its plain coordinate is 0, so one that moves in log space is scaled about 1.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np

from cslw_fast.runtime.jit import Flags, Reals
from cslw_fast.tempering.density import Density
from cslw_fast.tempering.population import Player
from cslw_fast.tempering.starts import origin_of
from cslw_fast.tempering.tapes import WIDTH
from cslw_fast.trust.comparison import FAR_BEHIND

_SCALES = 10.0 ** -np.arange(17)  # shares of a prior's width, down to the precision of a float
# A share of a prior's width. Few lanes start in a region that is narrower, so a scale below this needs help,
# and lanes that end with less spread have been pinned down by the evidence.
_NARROW = 0.1
_NUDGE = 1e-5  # of a real's distance from its origin, which is too little to cross a step as a rule
_SAME = 1e-6  # a difference of log likelihoods that counts as none; and as a slope, per factor of e
_NEARLY = 0.75  # of the most lanes that respond. Half would not do: one side of 0 may respond long before.


def hidden_scales(
    density: Density, coordinates: Reals, player: Player, report: Callable[[], None] = lambda: None
) -> dict[int, float]:
    """For each such variable, the share of its prior's width in which the likelihood varies, as seen from
    lanes with these standard coordinates. `report` is called before each search for a scale."""
    places = [place for place, own in enumerate(density.coordinates) if not own.states]
    lanes = coordinates[:, :: max(coordinates.shape[1] // WIDTH, 1)]
    heavier = _heavier_near_zero(density, lanes, player, report)
    return heavier | _hidden_among(places, density, lanes, player, report)


def hidden_in_prior(density: Density, player: Player) -> dict[int, float]:
    """The same as seen from draws of the start, and only for the top reals: a sequence has many others."""
    drawn = player.outputs(density.start_tape(), np.empty((0, WIDTH)))
    return _hidden_among(density.tops, density, drawn, player, lambda: None)


@np.errstate(all="ignore")
def _heavier_near_zero(
    density: Density, lanes: Reals, player: Player, report: Callable[[], None]
) -> dict[int, float]:
    """A likelihood with a weak slope is not flat, but may hide a mode as well. So each loose top real is
    drawn again near its origin by itself, to see whether far more weight lies there than the lanes have."""
    if not (loose := [place for place in density.tops if lanes[place].std() > _NARROW]):
        return {}
    likelihood, scales, found = _Likelihood(density, lanes, loose, player), _SCALES[_SCALES < _NARROW], {}
    for place in loose:
        report()
        gains = np.array([likelihood.log_gain(place, scale) for scale in scales])
        if gains.max() > FAR_BEHIND:
            found[density.coordinates[place].variable] = float(scales[gains.argmax()])
    return found


@np.errstate(all="ignore")
def _hidden_among(
    places: list[int], density: Density, coordinates: Reals, player: Player, report: Callable[[], None]
) -> dict[int, float]:
    """The reals are first shrunk together, since one that is large hides the others in a sum. Each then gets
    a scale of its own, since an intercept may need to be far larger than a slope."""
    lanes = coordinates.copy()
    if not any(lanes[place].std() > _NARROW for place in places):
        return {}
    # Pairing the reals anew takes the lanes off any ridge, along which a few observations have a slope.
    for place in places:
        lanes[place] = np.roll(lanes[place], place)
    likelihood = _Likelihood(density, lanes, places, player)

    def scale_of(place: int, shrunk: Collection[int], held: Mapping[int, float]) -> float:
        report()
        return likelihood.scale_of(place, shrunk, held)

    flat = [place for place in places if likelihood.is_flat_in(place)]
    together = {place: scale_of(place, shrunk=flat, held={}) for place in flat}
    hidden = [place for place in flat if together[place] < _NARROW]
    alone = {place: scale_of(place, shrunk=[place], held=together) for place in hidden}
    return {density.coordinates[place].variable: scale for place, scale in alone.items() if scale < 1}


class _Trial(NamedTuple):
    """Some lanes, with the origins and the log likelihoods that they have."""

    lanes: Reals
    origins: Reals
    logs: Reals


class _Likelihood:
    """Of these lanes, as the reals in these places are nudged, or drawn again close to their origins."""

    def __init__(self, density: Density, lanes: Reals, places: list[int], player: Player) -> None:
        self._player, self._tops = player, set(density.tops)
        self._rows = {place: row for row, place in enumerate(places)}
        self._origins_tape = density.tape_of([origin_of(density.real(place)) for place in places])
        self._tape = density.likelihood_tape()
        self._scores = np.random.default_rng(0).normal(size=lanes.shape)  # the same at every scale
        self._given = self._trial_of(lanes)

    def is_flat_in(self, place: int) -> bool:
        """In most lanes. It must have an origin."""
        has_origin = not np.isnan(self._given.origins[self._rows[place]]).all()
        return has_origin and self._has_slope(place, self._given).mean() < 0.5

    def scale_of(self, place: int, shrunk: Collection[int], held: Mapping[int, float]) -> float:
        """The `shrunk` reals are drawn at ever smaller scales, and the others that are `held` at their own.
        Lanes respond by having a slope along this real, and by leaving the step that they were on. Either may
        be too rare to tell a scale, so the smaller of the two counts."""
        drawn = (self._drawn_at({**held, **dict.fromkeys(shrunk, scale)}) for scale in _SCALES)
        trials = [self._trial_of(lanes) for lanes in drawn]
        slopes = np.array([self._has_slope(place, trial) for trial in trials])
        steps = np.array([abs(trial.logs - trials[0].logs) > _SAME for trial in trials])
        return min(_first_scale(slopes), _first_scale(steps))

    def log_gain(self, place: int, scale: float) -> float:
        """Of the weight within this scale of the real's origin, over that around each lane, in the mean. If
        the lanes are true to the posterior, its expectation is at most about 1."""
        gains = self._logs(self._drawn_at({place: scale})) - self._given.logs
        return float(np.logaddexp.reduce(np.fmax(gains, -np.inf)) + np.log(scale / len(gains)))

    def _drawn_at(self, scales: Mapping[int, float]) -> Reals:
        """The top reals go first, since they shift the origins of the others."""
        lanes = self._given.lanes.copy()

        def draw(places: Collection[int], origins: Reals) -> None:
            for place in places:
                drawn = origins[self._rows[place]] + scales[place] * self._scores[place]
                lanes[place] = np.where(np.isnan(drawn), lanes[place], drawn)

        draw(scales.keys() & self._tops, self._given.origins)
        if lower := scales.keys() - self._tops:
            draw(lower, self._origins(lanes))
        return lanes

    def _has_slope(self, place: int, trial: _Trial) -> Flags:
        nudged = trial.lanes.copy()
        nudged[place] += _NUDGE * np.nan_to_num(trial.lanes[place] - trial.origins[self._rows[place]])
        return abs(self._logs(nudged) - trial.logs) > _NUDGE * _SAME

    def _trial_of(self, lanes: Reals) -> _Trial:
        return _Trial(lanes, self._origins(lanes), self._logs(lanes))

    def _origins(self, lanes: Reals) -> Reals:
        return self._player.outputs(self._origins_tape, lanes)

    def _logs(self, lanes: Reals) -> Reals:
        return np.fmax(self._player.outputs(self._tape, lanes)[0], -np.inf)  # which NaN becomes


def _first_scale(responds: Flags) -> float:
    """From [scale, lane]: the first at which nearly as many lanes respond as at any, or 1 if none does."""
    shares = responds.mean(axis=1)
    return float(_SCALES[np.argmax(shares >= _NEARLY * shares.max())])
