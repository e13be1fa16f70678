"""Making rare draws of a law common. `proposals.boosting` says why.

Every family is drawn from normal and uniform numbers, and its rare values come from their tails. So a few
random lanes are given the tails, which they draw from a law that reaches much further, and all other lanes
keep to the core. The logs of the weights that make up for that are added to `logs`.
"""

from __future__ import annotations

import math

import numpy as np

from cslw_fast.compiler.program import BITS, EVERY_LANE, LANES
from cslw_fast.kernels.lanes import add_lanes, load, select
from cslw_fast.kernels.streams import next_uniform, next_word
from cslw_fast.kernels.workspace import Workspace
from cslw_fast.runtime.elementary import HALF_LOG_TAU, exp, log
from cslw_fast.runtime.jit import Reals, inline, routine

LEAST_CHANCE = 16 / LANES  # of a state, so that a batch is all but sure to have such a lane
VERY_RARE = -4.0  # the log of a correction that marks a state which hardly any island would draw by itself
TAIL_SPACING = 256  # one lane in this many draws from the tails

# The tails have about a sixth of those lanes' share, so that no lane has a weight much above 1. Half of
# those lanes go beyond a chance of about one in a million.
_NORMAL_START, _NORMAL_SCALE = 3.4, 1.5
_UNIFORM_START, _UNIFORM_SCALE = 3.3e-4, 8.0
_LOG_CORE = -math.log1p(-1 / TAIL_SPACING)
_LOG_NORMAL_TAIL = math.log(2 * TAIL_SPACING * _NORMAL_SCALE) - HALF_LOG_TAU
_LOG_UNIFORM_TAIL = math.log(2 * TAIL_SPACING * _UNIFORM_SCALE * _UNIFORM_START)
_LEAST_GAP = 2.0**-53  # between a uniform number and 1


@routine
def boost_normals(normals: Reals, logs: Reals, work: Workspace) -> None:
    first = _first_lane(normals, 0.0, work)
    for lane in range(LANES):
        logs[lane] += _LOG_CORE if abs(normals[lane]) <= _NORMAL_START else -np.inf
    for lane in range(first, LANES, TAIL_SPACING):
        excess, is_upper = _exponential_and_side(work)
        size = _NORMAL_START + _NORMAL_SCALE * excess
        normals[lane] = size if is_upper else -size
        logs[lane] += _LOG_NORMAL_TAIL - _LOG_CORE + excess - size * size / 2


@routine
def boost_uniforms(uniforms: Reals, logs: Reals, work: Workspace) -> None:
    first = _first_lane(uniforms, 0.5, work)
    for lane in range(LANES):
        logs[lane] += _LOG_CORE if abs(uniforms[lane] - 0.5) <= 0.5 - _UNIFORM_START else -np.inf
    for lane in range(first, LANES, TAIL_SPACING):
        excess, is_upper = _exponential_and_side(work)
        gap = _UNIFORM_START * exp(-_UNIFORM_SCALE * excess)
        uniforms[lane] = 1 - max(gap, _LEAST_GAP) if is_upper else gap
        logs[lane] += _LOG_UNIFORM_TAIL - _LOG_CORE + excess - _UNIFORM_SCALE * excess


@inline
def mark_very_rare(corrections: Reals, plane: int, work: Workspace) -> None:
    """Add the lanes that took a very rare state to this plane, by the logs of their corrections."""
    rare = load(work.planes, EVERY_LANE) & 0
    for bit in range(BITS):
        rare |= select(load(corrections, bit) < VERY_RARE, 1 << bit, 0)
    add_lanes(work.planes, plane, rare)


@inline
def _first_lane(numbers: Reals, centre: float, work: Workspace) -> int:
    """Choose the lanes for the tails, and put them in the core for now."""
    first = int(np.int64(next_word(work.stream) % np.uint64(TAIL_SPACING)))
    for lane in range(first, LANES, TAIL_SPACING):
        numbers[lane] = centre
    return first


@inline
def _exponential_and_side(work: Workspace) -> tuple[float, bool]:
    return -log(1 - next_uniform(work.stream)), next_uniform(work.stream) < 0.5
