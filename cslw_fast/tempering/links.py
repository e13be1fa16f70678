"""The two forms in which a real variable moves, for each family.

Its *standard* coordinate is its place within its own law: it ranges over the whole line, with a mean near 0
and a deviation near 1. If a parent moves while that stays, the variable follows the parent. Its *plain*
coordinate is its value, or the log or logit of that. If a parent moves while that stays, so does the value.
The first suits a variable that the evidence says little about, and the second one that it pins down, so
sweeps take turns between the two (Yu and Meng, 2011).

Densities are those of the standard coordinate, and never those of the value. Half of the draws of
gamma(0.001, 1000) lie below the smallest float, but their logs differ. A count is a real that is rounded.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from cslw_fast.compiler import families
from cslw_fast.kernels.families import HUGE, TINY
from cslw_fast.kernels.variates import BELOW_ONE
from cslw_fast.runtime.elementary import HALF_LOG_TAU
from cslw_fast.tempering import circuit
from cslw_fast.tempering.circuit import Node, Value, above, exp, log, log_logistic, maximum, minimum, sqrt
from cslw_fast.tempering.logs import (
    log_beta,
    log_binomial,
    log_gamma,
    log_poisson,
    log_student,
    log_truncated,
)
from cslw_fast.tempering.parameters import CheckedLaw, whole

# A law this many times narrower than its distance from 0 has a density that floats get wrong. But it is
# normal to five digits, and is taken for that.
_NARROW = 2.0**16
_WIDEST_LINK = 1.5  # about the deviation of a log or logit where the density is flat at an end
_VARIANCE_OF_ROUNDING = 1 / 12


class Link(NamedTuple):
    """Each field is in terms of one coordinate or both."""

    plain: Value  # from the standard one
    standard: Value  # from the plain one
    slope: Value  # of the plain one in the standard one
    value: Value
    log_density: Value  # of the standard one
    draw: Value  # of the standard one


def link(law: CheckedLaw, standard: Node, plain: Node) -> Link:
    """Where the law has no use for a coordinate, or has invalid parameters, the standard one is normal."""
    found = _LINKS[law.family](standard, plain, *law.parameters)
    return _normal_where(law.is_faulty, 0.5, found, standard)


def _normal_where(test: Value, cut: float, found: Link, standard: Node) -> Link:
    return found._replace(
        log_density=above(test, cut, _log_normal(standard), found.log_density),
        draw=above(test, cut, Node(circuit.DRAW_NORMAL), found.draw),
    )


def _log_normal(score: Value) -> Value:
    return -0.5 * (score * score) - HALF_LOG_TAU


def _gaussian(standard: Node, plain: Node, mean: Value, deviation: Value) -> Link:
    return Link(
        plain=mean + deviation * standard,
        standard=(plain - mean) / deviation,
        slope=deviation,
        value=plain,
        log_density=_log_normal(standard),
        draw=Node(circuit.DRAW_NORMAL),
    )


def _scaled(
    standard: Node, plain: Node, mean: Value, deviation: Value, log_density: Value, draw: Value
) -> Link:
    """For a plain coordinate with about this mean and deviation, given its own density and draw."""
    found = _gaussian(standard, plain, mean, deviation)
    return found._replace(log_density=log_density + log(deviation), draw=(draw - mean) / deviation)


def _val(standard: Node, plain: Node, value: Value, _: Value) -> Link:
    return _gaussian(standard, plain, 0.0, 1.0)._replace(value=value)


def _lognormal(standard: Node, plain: Node, mean: Value, deviation: Value) -> Link:
    return _gaussian(standard, plain, mean, deviation)._replace(value=_positive(exp(plain)))


def _positive(value: Value) -> Value:
    return minimum(maximum(value, TINY), HUGE)


def _log_gamma_moments(shape: Value) -> tuple[Value, Value]:
    """About the mean and the deviation of the log of a gamma."""
    return log(shape + 0.5) - 1.0 / shape, sqrt(shape + 1.0) / shape


def _gamma(standard: Node, plain: Node, shape: Value, scale: Value) -> Link:
    mean, deviation = _log_gamma_moments(shape)
    own = mean + deviation * standard
    log_density = shape * own - exp(own) - log_gamma(shape)
    found = _scaled(standard, plain, mean, deviation, log_density, Node(circuit.DRAW_LOG_GAMMA, [shape]))
    found = found._replace(
        plain=own + log(scale), standard=(plain - log(scale) - mean) / deviation, value=_positive(exp(plain))
    )
    return _normal_where(shape, _NARROW**2, found, standard)


def _beta(standard: Node, plain: Node, a: Value, b: Value) -> Link:
    (mean, one), (other_mean, other) = _log_gamma_moments(a), _log_gamma_moments(b)
    wider = maximum(one, other)
    deviation = wider * sqrt((one / wider) * (one / wider) + (other / wider) * (other / wider))
    log_density = a * log_logistic(plain) + b * log_logistic(-plain) - log_beta(a, b)
    draw = Node(circuit.DRAW_LOG_GAMMA, [a]) - Node(circuit.DRAW_LOG_GAMMA, [b])
    found = _scaled(standard, plain, mean - other_mean, deviation, log_density, draw)
    found = found._replace(value=minimum(_positive(_logistic(plain)), BELOW_ONE))
    return _normal_where(minimum(a, b), _NARROW**2, found, standard)


def _logistic(log_odds: Value) -> Value:
    return 1.0 / (1.0 + exp(-log_odds))


def _uniform(standard: Node, plain: Node, low: Value, high: Value) -> Link:
    log_density, share = log_logistic(standard) + log_logistic(-standard), Node(circuit.DRAW_UNIFORM)
    return Link(
        plain=minimum(low + (high - low) * maximum(_logistic(standard), TINY), high),
        standard=log((plain - low) / (high - plain)),
        slope=(high - low) * exp(log_density),
        value=plain,
        log_density=log_density,
        draw=log(share / (1.0 - share)),
    )


def _student(standard: Node, plain: Node, location: Value, scale: Value, half_degrees: Value) -> Link:
    """The standard coordinate is the inverse hyperbolic sine of the score, whose tails fall exponentially."""
    growth = _positive(exp(standard))
    score, slope = (growth - 1.0 / growth) * 0.5, (growth + 1.0 / growth) * 0.5
    log_precision = Node(circuit.DRAW_LOG_GAMMA, [half_degrees]) - log(half_degrees)
    return Link(
        plain=minimum(maximum(location + scale * score, -HUGE), HUGE),
        standard=_asinh((plain - location) / scale),
        slope=scale * slope,
        value=plain,
        log_density=log_student(score, half_degrees)
        + log(slope)
        - maximum(abs(standard) - math.log(HUGE), 0.0),
        draw=_asinh(Node(circuit.DRAW_NORMAL) * _positive(exp(-0.5 * log_precision))),
    )


def _asinh(score: Value) -> Value:
    size = abs(score)
    found = log(size + above(size, _NARROW**2, size, sqrt(size * size + 1.0)))
    return above(score, 0.0, found, -found)


def _truncated(standard: Node, plain: Node, mean: Value, deviation: Value, low: Value, high: Value) -> Link:
    """The standard coordinate is scaled from the log of the distance to one end, less that to the other."""
    has_low, has_high = low != -math.inf, high != math.inf
    if not (has_low or has_high):
        return _gaussian(standard, plain, mean, deviation)

    def linked(value: Value) -> Value:
        below = log(maximum(value - low, TINY)) if has_low else 0.0
        return below - log(maximum(high - value, TINY)) if has_high else below

    peak = minimum(maximum(mean, low), high)
    spread = minimum(deviation / (abs(peak - mean) / deviation + 1.0), high - low)
    usual = minimum(maximum(peak, low + 0.5 * spread), high - 0.5 * spread)
    centre, scale = linked(usual), minimum(spread / (usual - low) + spread / (high - usual), _WIDEST_LINK)
    own = centre + scale * standard
    if has_low and has_high:
        share = (high - low) * _logistic(-abs(own))
        value = above(own, 0.0, high - share, low + share)
        log_slope = log(high - low) + log_logistic(own) + log_logistic(-own)
    else:
        log_slope = own if has_low else -own
        value = low + _positive(exp(own)) if has_low else high - _positive(exp(-own))
    found = Link(
        plain=value,
        standard=(linked(plain) - centre) / scale + _nan_outside(plain, low, high),
        slope=scale * exp(log_slope),
        value=plain,
        log_density=log_truncated(plain, mean, deviation, low, high) + log_slope + log(scale),
        draw=(linked(Node(circuit.DRAW_TRUNCATED, [mean, deviation, low, high])) - centre) / scale,
    )
    narrowness = (abs(usual) + minimum(usual - low, high - usual)) / spread
    return _normal_where(narrowness, _NARROW**2, found, standard)


def _nan_outside(value: Value, low: Value, high: Value) -> Value:
    return above(minimum(value - low, high - value), 0.0, 0.0, math.nan)


def _poisson(standard: Node, plain: Node, rate: Value, _: Value) -> Link:
    count = whole(plain)
    log_mass = above(count, -0.5, log_poisson(count, rate), -math.inf)
    return _count(standard, plain, rate, rate, log_mass, Node(circuit.DRAW_POISSON, [rate]))


def _binomial(standard: Node, plain: Node, trials: Value, chance: Value) -> Link:
    count, mean = whole(plain), trials * chance
    log_mass = above(minimum(count, trials - count), -0.5, log_binomial(count, trials, chance), -math.inf)
    draw = Node(circuit.DRAW_BINOMIAL, [trials, chance])
    return _count(standard, plain, mean, mean * (1.0 - chance), log_mass, draw)


def _count(standard: Node, plain: Node, mean: Value, variance: Value, log_mass: Value, draw: Value) -> Link:
    deviation, spread_out = sqrt(variance + _VARIANCE_OF_ROUNDING), draw + Node(circuit.DRAW_UNIFORM) - 0.5
    found = _scaled(standard, plain, mean, deviation, log_mass, spread_out)._replace(value=whole(plain))
    return _normal_where(deviation, _NARROW, found, standard)


_LINKS: Mapping[int, Callable[..., Link]] = {
    families.VAL: _val,
    families.GAUSSIAN: _gaussian,
    families.UNIFORM: _uniform,
    families.EXPONENTIAL: _gamma,
    families.GAMMA: _gamma,
    families.BETA: _beta,
    families.LOGNORMAL: _lognormal,
    families.TRUNCATED: _truncated,
    families.STUDENT: _student,
    families.POISSON: _poisson,
    families.BINOMIAL: _binomial,
}
