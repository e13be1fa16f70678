"""The laws from which a real starts, if it is at the top of a model or has a spot. Each mixes its prior with
a Cauchy law, in the standard coordinate."""

from __future__ import annotations

import math
from typing import NamedTuple

from cslw_fast.tempering import circuit
from cslw_fast.tempering.circuit import Node, Value, above, log, log1p, log_add, substituted
from cslw_fast.tempering.translation import Real

# At most this share of the lanes draws some top real from the lesser part of its mixture, in case the greater
# part is wrong. That is the Cauchy law of a wide start, and the prior of a narrow one.
_DEFENSIVE_SHARE = 0.25
_FAR_SCALE = 4.0  # in deviations of the prior


class Start(NamedTuple):
    draw: Value
    log_density: Value
    log_excess: float  # a bound on the prior's density over this one


class Spot(NamedTuple):
    """A narrow region of a standard coordinate, in which a real starts."""

    scale: float
    centre: float | None = None  # or else the real's origin; see `origin`


def wide_start(real: Real, tops: int) -> Start:
    """Now and then far out in a tail. The model has this many reals at its top."""
    return _with_cauchy(real, _DEFENSIVE_SHARE / tops, centre=0.0, scale=_FAR_SCALE)


def narrow_start(real: Real, tops: int, spot: Spot) -> Start:
    """Mostly at this spot."""
    share = 1 - _DEFENSIVE_SHARE / tops
    if spot.centre is not None:
        return _with_cauchy(real, share, spot.centre, spot.scale)
    origin = origin_of(real)
    has_origin = above(abs(origin), -1.0, 1.0, 0.0)  # which may depend on its parents
    centre, scale = above(has_origin, 0.5, origin, 0.0), above(has_origin, 0.5, spot.scale, 1.0)
    return _with_cauchy(real, share, centre, scale)


def origin_of(real: Real) -> Value:
    """The standard coordinate at which the plain one is 0, or NaN if that is far out in a tail."""
    origin = substituted(real.link.standard, real.plain, 0.0)
    return above(abs(origin), _FAR_SCALE, math.nan, origin)


def _with_cauchy(real: Real, share: float, centre: Value, scale: Value) -> Start:
    score = (real.standard - centre) / scale
    log_cauchy = log(share / (math.pi * scale)) - log1p(score * score)
    cauchy = centre + scale * Node(circuit.DRAW_NORMAL) / Node(circuit.DRAW_NORMAL)
    return Start(
        draw=above(Node(circuit.DRAW_UNIFORM), share, real.link.draw, cauchy),
        log_density=log_add(real.link.log_density + math.log1p(-share), log_cauchy),
        log_excess=-math.log1p(-share),
    )
