"""Drawing from a mixture in place of the laws; see `proposals.mixtures`.

Each lane picks a component and draws every mixed variable from it. Every component keeps the log of its own
density over the model's for that lane, so that the weight can be taken against the whole mixture.

Components are normal in a *link*, which maps a law's support to the whole line. Densities are compared
there, and never at the value: a third of the draws of beta(0.01, 0.01) round to one float, but their links
differ.
"""

from __future__ import annotations

import numpy as np

from cslw_fast.compiler.laws import (
    BETA,
    EXPONENTIAL,
    FIRST_PARAMETER,
    FIRST_SCRATCH,
    GAMMA,
    GAUSSIAN,
    LOG_DRAW,
    LOGNORMAL,
    NOISE,
    RESULT,
    RULE,
    SHARED,
    UNIFORM,
    Laws,
)
from cslw_fast.compiler.program import LANES
from cslw_fast.kernels.arithmetic import fill
from cslw_fast.kernels.families import HUGE, log_normal
from cslw_fast.kernels.variates import BELOW_ONE, fill_normal, fill_uniform, positive
from cslw_fast.kernels.workspace import Workspace
from cslw_fast.runtime.elementary import HALF_LOG_TAU, checked_log, exp, log, log1p, log_gamma
from cslw_fast.runtime.jit import Reals, inline, routine

_LINKED, _CENTRE, _SCALE, _MEAN, _LOG_DENSITY, _MIXED = range(FIRST_SCRATCH, LOG_DRAW)

# Limits of the floats, within which a law's density in its link is good to five digits or more.
_FINEST = 2.0**-40  # a link's deviation, over its mean
_MAX_SHAPE = 2.0**32
_MAX_LINK = 2.0**256  # a fit takes squares and products of links


@routine
def pick_components(laws: Laws, rows: Reals, work: Workspace) -> None:
    noise, picked, below = rows[NOISE], rows[laws.rows.component], 0.0
    fill_uniform(noise, work)
    for component in range(len(laws.mixture.shares)):
        for lane in range(LANES):
            picked[lane] = component if noise[lane] >= below else picked[lane]
        below += laws.mixture.shares[component]
    for row in range(laws.rows.features, laws.rows.component):
        fill(rows[row], 0.0)


@routine
def weigh_by_mixture(laws: Laws, rows: Reals) -> None:
    """Multiply the weights by the model's density over the mixture's."""
    top, total, shared = rows[FIRST_SCRATCH], rows[FIRST_SCRATCH + 1], rows[SHARED]
    fill(top, 0.0)
    fill(total, 0.0)
    for component in range(len(laws.mixture.shares)):
        ratios = rows[laws.rows.ratios + component]
        for lane in range(LANES):
            top[lane] = max(top[lane], ratios[lane])
    for component in range(len(laws.mixture.shares)):
        ratios, share = rows[laws.rows.ratios + component], laws.mixture.shares[component]
        for lane in range(LANES):
            total[lane] += share * exp(ratios[lane] - top[lane])
    for lane in range(LANES):
        shared[lane] -= top[lane] + log(total[lane]) if top[lane] < np.inf else np.inf


@routine
def redraw_value(family: int, feature: int, laws: Laws, rows: Reals, work: Workspace) -> None:
    """Replace the law's own draws in `RESULT`, in the lanes that are `_MIXED`."""
    mixture, picked, rules, mixed = laws.mixture, rows[laws.rows.component], rows[RULE], rows[_MIXED]
    linked, centre, scale, mean, noise = rows[_LINKED], rows[_CENTRE], rows[_SCALE], rows[_MEAN], rows[NOISE]
    _link(family, rows)
    _choose_mixed(family, rows)
    fill_normal(noise, work)
    for component in range(1, len(mixture.shares)):
        _conditional_mean(component, feature, laws, rows)
        deviation = mixture.deviations[component, feature]
        is_standardised = mixture.is_standardised[component]
        for lane in range(LANES):
            value = mean[lane] + deviation * noise[lane]
            value = centre[lane] + scale[lane] * value if is_standardised else value
            linked[lane] = value if (picked[lane] == component) & (mixed[lane] != 0) else linked[lane]
    _unlink(family, rows)

    log_density = rows[_LOG_DENSITY]
    plain = rows[laws.rows.features + feature]
    standard = rows[laws.rows.features + mixture.slopes.shape[1] + feature]
    for lane in range(LANES):
        plain[lane] = linked[lane] if rules[lane] else plain[lane]
        standard[lane] = (linked[lane] - centre[lane]) / scale[lane] if mixed[lane] else standard[lane]
    for lane in range(LANES):
        log_density[lane] = max(log_density[lane], -HUGE)
        scale[lane] = checked_log(scale[lane])
    for component in range(1, len(mixture.shares)):
        _conditional_mean(component, feature, laws, rows)
        deviation = mixture.deviations[component, feature]
        is_standardised = mixture.is_standardised[component]
        values, ratios = standard if is_standardised else plain, rows[laws.rows.ratios + component]
        constant = log(deviation) + HALF_LOG_TAU
        for lane in range(LANES):
            distance = (values[lane] - mean[lane]) / deviation
            own = -0.5 * distance * distance - constant - (scale[lane] if is_standardised else 0.0)
            ratios[lane] += max(own, -HUGE) - log_density[lane] if mixed[lane] else 0.0
    for lane in range(LANES):
        plain[lane] = min(max(plain[lane], -_MAX_LINK), _MAX_LINK)
        standard[lane] = min(max(standard[lane], -_MAX_LINK), _MAX_LINK)


@inline
def _choose_mixed(family: int, rows: Reals) -> None:
    """A law too narrow or too wide for the floats keeps its own draw under every component. Its parents
    alone decide that, so the weights stay right."""
    first, second, rules = rows[FIRST_PARAMETER], rows[FIRST_PARAMETER + 1], rows[RULE]
    centre, scale, mixed = rows[_CENTRE], rows[_SCALE], rows[_MIXED]
    for lane in range(LANES):
        is_resolved = (scale[lane] > abs(centre[lane]) * _FINEST + 1 / _MAX_LINK) & (scale[lane] < _MAX_LINK)
        shapes = first[lane] + second[lane] if family == BETA else first[lane] if family == GAMMA else 0.0
        mixed[lane] = rules[lane] if is_resolved & (shapes < _MAX_SHAPE) else 0.0


@routine
def _conditional_mean(component: int, feature: int, laws: Laws, rows: Reals) -> None:
    mixture, mean = laws.mixture, rows[_MEAN]
    first = laws.rows.features + mixture.is_standardised[component] * mixture.slopes.shape[1]
    fill(mean, mixture.intercepts[component, feature])
    for earlier in range(feature):
        slope, values = mixture.slopes[component, feature, earlier], rows[first + earlier]
        for lane in range(LANES if slope else 0):
            mean[lane] += slope * values[lane]


@inline
def _link(family: int, rows: Reals) -> None:
    """The link of each draw, and roughly the mean and deviation of the link under the law."""
    first, second, noise = rows[FIRST_PARAMETER], rows[FIRST_PARAMETER + 1], rows[NOISE]
    linked, centre, scale = rows[_LINKED], rows[_CENTRE], rows[_SCALE]
    logs, other = rows[LOG_DRAW], rows[LOG_DRAW + 1]
    if family in (GAUSSIAN, LOGNORMAL):
        for lane in range(LANES):
            centre[lane], scale[lane] = first[lane], second[lane]
        for lane in range(LANES):
            linked[lane] = first[lane] + second[lane] * noise[lane]
    elif family == UNIFORM:
        mean, variance = _log_gamma_moments(1.0)
        fill(centre, 0.0)
        fill(scale, np.sqrt(2 * variance))
        for lane in range(LANES):
            linked[lane] = log(noise[lane] / (1 - noise[lane]))
    elif family == BETA:
        for lane in range(LANES):
            a, b = _log_gamma_moments(first[lane]), _log_gamma_moments(second[lane])
            centre[lane], scale[lane] = a[0] - b[0], np.sqrt(a[1] + b[1])
        for lane in range(LANES):
            linked[lane] = logs[lane] - other[lane]
    else:
        for lane in range(LANES if family == EXPONENTIAL else 0):
            logs[lane] = log(-log(noise[lane]))
        for lane in range(LANES):
            (mean, variance), log_scale = _log_gamma_moments(first[lane]), checked_log(second[lane])
            linked[lane], centre[lane] = log_scale + logs[lane], log_scale + mean
            scale[lane] = np.sqrt(variance)


@inline
def _log_gamma_moments(shape: float) -> tuple[float, float]:
    """Close to the digamma and trigamma functions."""
    return log(shape + 0.5) - 1 / shape, 1 / (shape + 0.5) + 1 / (shape * shape)


@inline
def _unlink(family: int, rows: Reals) -> None:
    """The value of each link, and the log of the link's density under the law."""
    first, second, values = rows[FIRST_PARAMETER], rows[FIRST_PARAMETER + 1], rows[RESULT]
    linked, log_density = rows[_LINKED], rows[_LOG_DENSITY]
    if family in (GAUSSIAN, LOGNORMAL):
        for lane in range(LANES):
            values[lane], log_density[lane] = (
                linked[lane],
                log_normal(linked[lane], first[lane], second[lane]),
            )
        for lane in range(LANES if family == LOGNORMAL else 0):
            values[lane] = positive(exp(linked[lane]))
    elif family == UNIFORM:
        for lane in range(LANES):
            share, log_share, log_rest = _logistic(linked[lane])
            value = min(first[lane] + (second[lane] - first[lane]) * share, second[lane])
            values[lane], log_density[lane] = value, log_share + log_rest
    elif family == BETA:
        for lane in range(LANES):
            values[lane], log_share, log_rest = _logistic(linked[lane])
            log_density[lane] = first[lane] * log_share + second[lane] * log_rest
        for lane in range(LANES):
            a, b = first[lane], second[lane]
            log_density[lane] += log_gamma(a + b) - log_gamma(a) - log_gamma(b)
    else:
        for lane in range(LANES):
            log_draw = linked[lane] - checked_log(second[lane])
            log_density[lane] = first[lane] * log_draw - exp(log_draw) - log_gamma(first[lane])
        for lane in range(LANES):
            values[lane] = positive(exp(linked[lane]))


@inline
def _logistic(link: float) -> tuple[float, float, float]:
    """The share with these log odds, its log, and the log of the rest."""
    odds = exp(-abs(link))
    share, log_larger = (1.0 if link > 0 else odds) / (1 + odds), -log1p(odds)
    return min(positive(share), BELOW_ONE), log_larger + min(link, 0.0), log_larger - max(link, 0.0)


@routine
def tilt_chances(states: int, feature: int, laws: Laws, rows: Reals) -> None:
    """Keep a discrete variable's own chances, and put those of each lane's component in their place."""
    mixture, picked = laws.mixture, rows[laws.rows.component]
    for state in range(states):
        chances, own = rows[FIRST_PARAMETER + state], rows[laws.rows.chances + feature + state]
        for lane in range(LANES):
            own[lane] = chances[lane]
        for component in range(1, len(mixture.shares)):
            tilt, follows = mixture.tilts[component, feature + state], mixture.follows_rules[component]
            for lane in range(LANES):
                chances[lane] = (
                    _tilted(own[lane], tilt, follows) if picked[lane] == component else chances[lane]
                )


@routine
def compare_chances(states: int, feature: int, laws: Laws, rows: Reals) -> None:
    """Add to the ratios, for the states in `RESULT`."""
    mixture, drawn, rules = laws.mixture, rows[RESULT], rows[RULE]
    total, ratio = rows[FIRST_SCRATCH], rows[FIRST_SCRATCH + 1]
    for component in range(1, len(mixture.shares)):
        follows, ratios = mixture.follows_rules[component], rows[laws.rows.ratios + component]
        fill(total, 0.0)
        for state in range(states):
            tilt, own = mixture.tilts[component, feature + state], rows[laws.rows.chances + feature + state]
            for lane in range(LANES):
                total[lane] += _tilted(own[lane], tilt, follows)
                ratio[lane] = (tilt if follows else tilt / own[lane]) if drawn[lane] == state else ratio[lane]
        for lane in range(LANES):
            ratios[lane] += checked_log(ratio[lane] / total[lane]) if rules[lane] else 0.0


@inline
def _tilted(chance: float, tilt: float, follows: bool) -> float:
    return tilt * (chance if follows else 1.0 if chance > 0 else 0.0)
