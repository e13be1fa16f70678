"""Making rare draws of a law common. `proposals.boosting` says why.

Every family is drawn from normal and uniform numbers, and its rare values come from their tails. So a few
random lanes are given the tails, which they draw from a law that reaches much further, and all other lanes
keep to the core. The logs of the weights that make up for that are added to the row `BOOSTS`. One lane in
each block of `spacing` draws from the tails, and the spacing is a power of 2. For jumping scouts, that lane
makes a jump instead, far beyond the tails of a normal number.
"""

from __future__ import annotations

import math

import numpy as np

from cslw_fast.compiler.laws import BOOSTS, JUMP_CHANCE, NOTES
from cslw_fast.compiler.program import BITS, EVERY_LANE, LANES
from cslw_fast.kernels.lanes import add_lanes, load, select
from cslw_fast.kernels.streams import next_uniform
from cslw_fast.kernels.workspace import Workspace
from cslw_fast.runtime.elementary import HALF_LOG_TAU, exp, log
from cslw_fast.runtime.jit import Reals, inline, routine

VERY_RARE = -4.0  # the log of a correction that marks a state which hardly any island would draw by itself

# The tails start where they have a small part of their lanes' share, so that no lane has a weight much above
# 1. At a spacing of 256, half of those lanes go beyond a chance of about one in a million.
_NORMAL_SCALE, _UNIFORM_SCALE = 1.5, 8.0
_UNIFORM_PART = 1 / 12  # for each of the two tails
_LEAST_GAP = 2.0**-53  # between a uniform number and 1

SHORTEST_JUMP = 8.0  # deviations, which is about as far as the boosted tails of a run reach
_JUMP_SCALE = 2.0  # of the log of a jump's length, so one in ten is a hundred times the shortest


@routine
def boost_normals(spacing: int, normals: Reals, rows: Reals, work: Workspace) -> None:
    if rows[NOTES, JUMP_CHANCE]:
        _add_jumps(rows[NOTES, JUMP_CHANCE], spacing, normals, rows[BOOSTS], work)
    else:
        _add_tails(spacing, normals, rows[BOOSTS], work)


@inline
def _add_jumps(chance: float, spacing: int, normals: Reals, logs: Reals, work: Workspace) -> None:
    """For jumping scouts, in whose model a normal number is replaced by a jump with this small chance."""
    log_stay, log_jump = -log(1 - 1 / spacing), log(chance * spacing)
    for first in range(0, LANES, spacing):
        lane, excess, is_upper = _in_the_tails(first, spacing, work)
        size, own = SHORTEST_JUMP * exp(_JUMP_SCALE * excess), logs[lane] + log_jump
        for other in range(first, first + spacing):
            logs[other] += log_stay
        normals[lane], logs[lane] = size if is_upper else -size, own


@inline
def _add_tails(spacing: int, normals: Reals, logs: Reals, work: Workspace) -> None:
    start = math.sqrt(2 * log(float(spacing)))
    log_core, log_tail = -log(1 - 1 / spacing), log(2 * spacing * _NORMAL_SCALE) - HALF_LOG_TAU
    for first in range(0, LANES, spacing):
        lane, excess, is_upper = _in_the_tails(first, spacing, work)
        size = start + _NORMAL_SCALE * excess
        own = logs[lane] + log_tail + excess - size * size / 2
        _keep_core(normals[first : first + spacing], 0.0, start, log_core, logs[first:])
        normals[lane], logs[lane] = size if is_upper else -size, own


@routine
def boost_uniforms(spacing: int, uniforms: Reals, logs: Reals, work: Workspace) -> None:
    start = _UNIFORM_PART / spacing
    log_core, log_tail = -log(1 - 1 / spacing), log(2 * spacing * _UNIFORM_SCALE * start)
    for first in range(0, LANES, spacing):
        lane, excess, is_upper = _in_the_tails(first, spacing, work)
        gap = start * exp(-_UNIFORM_SCALE * excess)
        own = logs[lane] + log_tail + excess - _UNIFORM_SCALE * excess
        _keep_core(uniforms[first : first + spacing], 0.5, 0.5 - start, log_core, logs[first:])
        uniforms[lane], logs[lane] = 1 - max(gap, _LEAST_GAP) if is_upper else gap, own


@inline
def mark_very_rare(corrections: Reals, plane: int, work: Workspace) -> None:
    """Add the lanes that took a very rare state to this plane, by the logs of their corrections."""
    rare = load(work.planes, EVERY_LANE) & 0
    for bit in range(BITS):
        rare |= select(load(corrections, bit) < VERY_RARE, 1 << bit, 0)
    add_lanes(work.planes, plane, rare)


@inline
def _in_the_tails(first: int, spacing: int, work: Workspace) -> tuple[int, float, bool]:
    """A lane of the block, an exponential number for how far out it goes, and a side."""
    lane = first + int(next_uniform(work.stream) * spacing)
    return lane, -log(1 - next_uniform(work.stream)), next_uniform(work.stream) < 0.5


@inline
def _keep_core(numbers: Reals, centre: float, radius: float, log_core: float, logs: Reals) -> None:
    for lane in range(len(numbers)):
        logs[lane] += log_core if abs(numbers[lane] - centre) <= radius else -np.inf
