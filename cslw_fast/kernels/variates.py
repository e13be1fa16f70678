"""Draws from each family, in every lane. `first` and `second` are rows of its parameters.

All lanes make their first attempt together. The few that a rejection step turns down try again one by one.
"""

from __future__ import annotations

import numpy as np

from cslw_fast.compiler.families import (
    BETA,
    BINOMIAL,
    EXPONENTIAL,
    GAMMA,
    GAUSSIAN,
    LOGNORMAL,
    POISSON,
    STUDENT,
    TRUNCATED,
    UNIFORM,
    VAL,
)
from cslw_fast.compiler.laws import (
    BOOSTS,
    FIRST_PARAMETER,
    FIRST_SCRATCH,
    JUMP_CHANCE,
    NOISE,
    NOTES,
    RESULT,
    RULE,
)
from cslw_fast.compiler.program import BITS, LANES
from cslw_fast.kernels.arithmetic import fill
from cslw_fast.kernels.boosts import boost_normals, boost_uniforms
from cslw_fast.kernels.families import HUGE, TINY, saturated
from cslw_fast.kernels.streams import Stream, fill_random, next_word
from cslw_fast.kernels.truncated import Truncated, attempt_truncated, truncated_at
from cslw_fast.kernels.workspace import Workspace
from cslw_fast.model.laws import MAX_COUNT
from cslw_fast.runtime.elementary import checked_log, exp, log, log1p, single_log, single_sine_and_cosine
from cslw_fast.runtime.jit import Reals, inline, interleaved, routine

BELOW_ONE = 1 - 2.0**-53
_ONE = np.uint64(1023 << 52)  # the bits of 1.0
_LOW_21, _STEP, _HALF = np.uint64(2**21 - 1), np.float32(2.0**-21), np.float32(0.5)
_LEAST_SQUARE = np.float32(2.0**-40)  # of a radius: far below the step from one to the next
_SMALL_MEAN = 16.0  # of a count that is drawn by inversion, which takes a round for each unit
_LEAST_MASS = 2.0**-70  # where inversion ends, since rounding may leave a little over


@routine
def draw(family: int, spacing: int, rows: Reals, work: Workspace) -> None:
    """Leave a draw in the row `RESULT`. It means something in the lanes that have a `RULE`.

    A draw that would round to an end of its support stops short of it.
    """
    first, second, noise, result = rows[FIRST_PARAMETER], rows[FIRST_PARAMETER + 1], rows[NOISE], rows[RESULT]
    if family == VAL:
        for lane in range(LANES):
            result[lane] = first[lane]
    elif family in (GAUSSIAN, LOGNORMAL):
        _normals(noise, spacing, rows, work)
        for lane in range(LANES):
            result[lane] = first[lane] + second[lane] * noise[lane]
        for lane in range(LANES if family == LOGNORMAL else 0):
            result[lane] = positive(exp(result[lane]))
    elif family == UNIFORM:
        _uniforms(noise, spacing, rows, work)
        for lane in range(LANES):
            result[lane] = min(first[lane] + (second[lane] - first[lane]) * noise[lane], second[lane])
    elif family == EXPONENTIAL:
        _uniforms(noise, spacing, rows, work)
        for lane in range(LANES):
            result[lane] = positive(-second[lane] * log(noise[lane]))
    elif family == GAMMA:
        logs = rows[FIRST_SCRATCH + 1]
        _fill_log_gamma(first, logs, spacing, rows, work)
        for lane in range(LANES):
            result[lane] = positive(second[lane] * exp(logs[lane]))
    elif family == BETA:
        logs, other = rows[FIRST_SCRATCH + 1], rows[FIRST_SCRATCH + 2]
        _fill_log_gamma(first, logs, spacing, rows, work)
        _fill_log_gamma(second, other, spacing, rows, work)
        for lane in range(LANES):
            result[lane] = min(positive(1 / (1 + exp(other[lane] - logs[lane]))), BELOW_ONE)
    elif family == STUDENT:  # a normal over the root of a chi-square's mean
        logs, half_degrees = rows[FIRST_SCRATCH + 1], rows[FIRST_PARAMETER + 2]
        _fill_log_gamma(half_degrees, logs, spacing, rows, work)
        _normals(noise, spacing, rows, work)
        for lane in range(LANES):
            noise[lane] = saturated(noise[lane] * exp((checked_log(half_degrees[lane]) - logs[lane]) / 2))
        for lane in range(LANES):
            result[lane] = saturated(first[lane] + second[lane] * noise[lane])
    elif family == TRUNCATED:
        _draw_truncated(spacing, rows, work)
    else:
        _draw_counts(family == BINOMIAL, spacing, rows, work)
    if spacing and rows[NOTES, JUMP_CHANCE] and family in (UNIFORM, EXPONENTIAL, POISSON, BINOMIAL):
        _jump(family, spacing, rows, work)


@inline
def _jump(family: int, spacing: int, rows: Reals, work: Workspace) -> None:
    """For jumping scouts, in a family with no normal number to jump by. Only a uniform leaves its support."""
    first, second, jumps, result = rows[FIRST_PARAMETER], rows[FIRST_PARAMETER + 1], rows[NOISE], rows[RESULT]
    fill(jumps, 0.0)
    boost_normals(spacing, jumps, rows, work)
    for lane in range(LANES):
        value, jump = result[lane], jumps[lane]
        if family == UNIFORM:
            value += jump * (second[lane] - first[lane]) / np.sqrt(12.0)
        elif family == EXPONENTIAL:
            value += abs(jump) * second[lane]
        elif family == POISSON:
            value = max(np.floor(value + jump * np.sqrt(first[lane])), 0.0)
        else:
            deviation = np.sqrt(first[lane] * second[lane] * (1 - second[lane]))
            value = min(max(np.floor(value + jump * deviation), 0.0), first[lane])
        result[lane] = saturated(value) if jump else result[lane]


@inline
def positive(number: float) -> float:
    return min(max(number, TINY), HUGE)


@inline
def inside(law: Truncated, value: float) -> float:
    """The value, short of an end at 0."""
    return saturated(min(max(value, law.low + TINY), law.high - TINY))


@routine
def fill_uniform(row: Reals, work: Workspace) -> None:
    fill_random(work.stream.state, work.noise, BITS)
    words = work.noise.reshape(LANES)
    for lane in range(LANES):
        row[lane] = uniform_from(words[lane])


@routine
def fill_normal(row: Reals, work: Workspace) -> None:
    fill(row, 0.0)
    add_normal(row, 1.0, work)


@interleaved
def add_normal(row: Reals, deviation: float, work: Workspace) -> bool:
    """Returns whether every sum is finite."""
    fill_random(work.stream.state, work.noise, BITS // 2)
    words, half, finite = work.noise.reshape(LANES), LANES // 2, 0
    for lane in range(half):
        one, other = _two_normals(words[lane])
        one, other = row[lane] + deviation * one, row[half + lane] + deviation * other
        row[lane], row[half + lane] = one, other
        finite += (abs(one) < np.inf) & (abs(other) < np.inf)
    return finite == half


@routine
def _normals(row: Reals, spacing: int, rows: Reals, work: Workspace) -> None:
    fill_normal(row, work)
    if spacing:
        boost_normals(spacing, row, rows, work)


@routine
def _uniforms(row: Reals, spacing: int, rows: Reals, work: Workspace) -> None:
    fill_uniform(row, work)
    if spacing:
        boost_uniforms(spacing, row, rows[BOOSTS], work)


@inline
def uniform_from(word: np.uint64) -> float:
    """Strictly between 0 and 1, from the word's highest 52 bits."""
    return np.uint64((word >> np.uint64(12)) | _ONE).view(np.float64) - BELOW_ONE


@inline
def _two_normals(word: np.uint64) -> tuple[float, float]:
    """By Box and Muller's method, in single precision.

    The radius takes the word's highest 42 bits, and so reaches 7.7 deviations. The angle takes the lowest 22:
    21 for half a turn, and one for the half. The radius is kept from rounding to 0, which would be a mass.
    """
    high, low = np.int32(word >> np.uint64(43)), np.int32(word >> np.uint64(22) & _LOW_21)
    uniform = (np.float32(high) + (np.float32(low) + _HALF) * _STEP) * _STEP
    radius = np.sqrt(_LEAST_SQUARE - np.float32(2) * single_log(uniform))
    turn = (np.float32(np.int32(word >> np.uint64(1) & _LOW_21)) + _HALF) * _STEP - _HALF
    sine, cosine = single_sine_and_cosine(np.float32(np.pi) * turn)
    return np.float64(radius * sine), np.float64(radius * (cosine if np.int32(word) & 1 else -cosine))


@routine
def _fill_log_gamma(shapes: Reals, logs: Reals, spacing: int, rows: Reals, work: Workspace) -> None:
    """Logs, because the draws of a small shape underflow. Such a draw is one of shape + 1 times a power of a
    uniform number. A boosted draw of any shape is made so, since that number then gives its lower tail."""
    normal, uniform, rules = rows[NOISE], rows[FIRST_SCRATCH], rows[RULE]
    small = np.inf if spacing else 1.0
    _normals(normal, spacing, rows, work)
    fill_uniform(uniform, work)
    for lane in range(LANES):
        logs[lane] = _attempt_log_gamma(shapes[lane] + (shapes[lane] < small), normal[lane], uniform[lane])
    for lane in range(LANES):
        if logs[lane] == -np.inf and rules[lane]:
            logs[lane] = one_log_gamma(shapes[lane] + (shapes[lane] < small), work.stream)
    _uniforms(uniform, spacing, rows, work)
    for lane in range(LANES):
        logs[lane] += log(uniform[lane]) / max(shapes[lane], TINY) if shapes[lane] < small else 0.0


@inline
def _attempt_log_gamma(shape: float, normal: float, uniform: float) -> float:
    """Marsaglia and Tsang's (2000) method for a shape of at least 1. It gives -inf if it rejects."""
    mode = shape - 1 / 3
    step = max(normal / np.sqrt(9 * mode), -1.0)
    log_cube, cube_less_one = 3 * log1p(step), step * (3 + step * (3 + step))
    accepts = log(uniform) < 0.5 * normal * normal + mode * (log_cube - cube_less_one)
    return log(mode) + log_cube if accepts else -np.inf


@routine
def one_log_gamma(shape: float, stream: Stream) -> float:
    found = -np.inf
    while found == -np.inf:
        found = _attempt_log_gamma(shape, one_normal(stream), uniform_from(next_word(stream)))
    return found


@inline
def one_normal(stream: Stream) -> float:
    return _two_normals(next_word(stream))[0]


@routine
def one_truncated(law: Truncated, stream: Stream) -> float:
    value = np.nan
    while value != value:
        value = attempt_truncated(law, uniform_from(next_word(stream)), uniform_from(next_word(stream)))
    return value


@inline
def _draw_truncated(spacing: int, rows: Reals, work: Workspace) -> None:
    shares, uniform, rules, result = rows[NOISE], rows[FIRST_SCRATCH], rows[RULE], rows[RESULT]
    _uniforms(shares, spacing, rows, work)
    fill_uniform(uniform, work)
    for lane in range(LANES):
        result[lane] = attempt_truncated(truncated_at(rows, lane), shares[lane], uniform[lane])
    if spacing:  # Far offers are rejected, so the tails come from a plain Gaussian draw, if that is inside.
        normal = uniform
        _normals(normal, spacing, rows, work)
        for lane in range(LANES):
            law = truncated_at(rows, lane)
            value = rows[FIRST_PARAMETER, lane] + law.deviation * normal[lane]
            result[lane] = value if law.low < value < law.high else result[lane]
    for lane in range(LANES):
        law, value = truncated_at(rows, lane), result[lane]
        if value != value and rules[lane]:
            value = one_truncated(law, work.stream)
        result[lane] = inside(law, value)


@inline
def _draw_counts(is_binomial: bool, spacing: int, rows: Reals, work: Workspace) -> None:
    """Split large counts until little is left, and then invert the distribution of the rest in all lanes.

    The mass of k + 1 is that of k times (growth - odds * k) / (k + 1). A Poisson law has odds of 0.
    """
    sizes, chances, rules, result = rows[FIRST_PARAMETER], rows[FIRST_PARAMETER + 1], rows[RULE], rows[RESULT]
    mass = rows[FIRST_SCRATCH]
    growth = rows[FIRST_SCRATCH + 1]
    odds = rows[FIRST_SCRATCH + 2]
    sign = rows[FIRST_SCRATCH + 3]
    for lane in range(LANES):
        size = sizes[lane] if rules[lane] else 0.0
        result[lane], sign[lane], odds[lane], growth[lane], mass[lane] = _split_count(
            is_binomial, size, chances[lane], work.stream
        )
    left = rows[NOISE]
    _uniforms(left, spacing, rows, work)
    for lane in range(LANES):
        mass[lane] = exp(mass[lane])
    count, going = 0.0, 1
    while going:
        going = 0
        for lane in range(LANES):
            left[lane] -= mass[lane]
            mass[lane] *= max(growth[lane] - odds[lane] * count, 0.0) / (count + 1)
            goes_on = (left[lane] > 0) & (mass[lane] > _LEAST_MASS)
            result[lane] += sign[lane] if goes_on else 0.0
            going += goes_on
        count += 1


@routine
def one_count(is_binomial: bool, size: float, chance: float, stream: Stream) -> float:
    """As `_draw_counts`."""
    found, sign, odds, growth, log_mass = _split_count(is_binomial, size, chance, stream)
    count, mass = 0.0, exp(log_mass)
    left = uniform_from(next_word(stream)) - mass
    mass *= growth
    while left > 0 and mass > _LEAST_MASS:
        count, left = count + 1, left - mass
        mass *= max(growth - odds * count, 0.0) / (count + 1)
    return found + sign * count


@inline
def _split_count(
    is_binomial: bool, size: float, chance: float, stream: Stream
) -> tuple[float, float, float, float, float]:
    """The count so far; and of the rest its sign, its odds, its growth, and the log of its mass at 0."""
    counted, sign = 0.0, 1.0
    if not is_binomial:
        counted, size, chance = _split_poisson(size, stream)
    if is_binomial or chance:
        more, size, chance = _split_binomial(size, chance if size else 0.0, stream)
        counted += more
        if chance > 0.5:  # count the failures
            counted, chance, sign = counted + size, 1 - chance, -1.0
    odds = chance / (1 - chance)
    if is_binomial or chance:
        return counted, sign, odds, size * odds, size * log1p(-chance)
    return counted, sign, odds, size, -size


@inline
def _split_poisson(rate: float, stream: Stream) -> tuple[float, float, float]:
    """Ahrens and Dieter's (1974) step: draw the time of the nth arrival. Returns the arrivals so far, and
    either the rate left and 0, or the trials and chance of a binomial for the rest."""
    if rate > MAX_COUNT:  # its skew is then below the precision of our normals
        return np.floor(rate + np.sqrt(rate) * one_normal(stream)), 0.0, 0.0
    counted = 0.0
    while rate > _SMALL_MEAN:
        arrivals = np.floor(0.875 * rate)
        time = exp(one_log_gamma(arrivals, stream))
        if time >= rate:
            return counted, arrivals - 1, rate / time
        counted, rate = counted + arrivals, rate - time
    return counted, rate, 0.0


@inline
def _split_binomial(trials: float, chance: float, stream: Stream) -> tuple[float, float, float]:
    """Draw the median of the trials' uniform numbers, which settles half of them. Returns the successes so
    far, and the trials and chance that are left."""
    counted = 0.0
    while trials * min(chance, 1 - chance) > _SMALL_MEAN:
        rank = np.floor(trials / 2) + 1
        median = 1 / (1 + exp(one_log_gamma(trials + 1 - rank, stream) - one_log_gamma(rank, stream)))
        if median >= chance:
            trials, chance = rank - 1, chance / median
        else:
            counted, trials, chance = counted + rank, trials - rank, (chance - median) / (1 - median)
    return counted, trials, chance
