"""Keeping unlikely lanes through a resampling.

What seems unlikely so far may be just what later evidence calls for, and once no lane has it, nothing can
show that. So some *groups* of lanes are resampled as if they were heavier than they are, and their copies get
small weights that make up for it. There is a group for each discrete state that is still to be read, one for
the lanes that have taken a very rare rule, and one for those whose reals lie far from the rest. Within a
state's group, the lanes that have a second unlikely state are themselves unlikely. So there are also
*levels*: a group for the lanes with at least two unlikely states, one for those with three, and so on.
"""

from __future__ import annotations

import numpy as np

from cslw_fast.compiler.lifetimes import PLANE, REALS
from cslw_fast.compiler.program import BITS, EVERY_LANE
from cslw_fast.kernels.lanes import add_lanes, has_bit, load, maximum, occupied, select, store
from cslw_fast.kernels.resampling import Island, largest_of, moments_of, total_of, weight_in, weight_of
from cslw_fast.kernels.workspace import Workspace
from cslw_fast.runtime.jit import Ints, Records, inline, routine

RARE, FAR, _FIRST_LEVEL = range(3)  # the planes of these groups follow the program's own
_LEVELS = 8
EXTRA_PLANES = _FIRST_LEVEL + _LEVELS

_FAR_DEVIATIONS = 8  # a mode that is far apart lies so far out once it has under 1/64 of the weight
_FAINTEST = -100.0  # the log weight, beside the heaviest, below which a far lane is let go
_MOST_DRIFT = 0.7  # the variance of log weights that leaves about half of them effective
_DEAD = -1000.0  # stands for the log of 0 in that variance


@routine
def spare(
    places: Records, live: Ints, planes: int, top: float, total: float, work: Workspace, island: Island
) -> float:
    """Raise the weights by which the light groups are resampled, and return what that added to their total.
    The program has this many `planes`, and `top` is the largest log weight."""
    _find_far_lanes(places, live, planes + FAR, top, total, work, island)
    groups = 2
    for index in live:
        groups += places[index].kind == PLANE
    # First each group is sure of an equal share. As a rule few need it, and those then share what is left.
    budget, added, needy, for_rare, levels = island.spared * total, 0.0, groups, 0.0, 0
    for turn in range(2):
        least, needy = (budget - added) / max(needy, 2), 0
        for index in range(len(live) + 2):
            is_state = index < len(live)
            if added < budget and (not is_state or places[live[index]].kind == PLANE):
                plane = places[live[index]].index if is_state else planes + index - len(live)
                more = _lift(plane, least, work, island)
                added, needy = added + more, needy + (more > 0)
                for_rare += more if plane == planes + RARE else 0.0
                if is_state and more > 0 and turn == 0:
                    levels = _count_in(plane, planes + _FIRST_LEVEL, levels, work, island)
        if 2 * needy >= groups:
            break
    if not for_rare:  # they have gained enough weight, and need no more help
        _clear(planes + RARE, work, island)
    for level in range(1, levels):  # these share half as much again
        added += _lift(planes + _FIRST_LEVEL + level, budget / (2 * levels), work, island)
    return added


@routine
def _count_in(plane: int, first_level: int, levels: int, work: Workspace, island: Island) -> int:
    """Move the lanes of one more unlikely state up a level. Returns how many levels are then in use."""
    if levels < _LEVELS:
        _clear(first_level + levels, work, island)
        levels += 1
    for batch in range(island.batches):
        lanes, first = load(work.planes, batch * island.planes + plane), batch * island.planes + first_level
        for level in range(levels - 1, 0, -1):
            add_lanes(work.planes, first + level, lanes & load(work.planes, first + level - 1))
        add_lanes(work.planes, first, lanes)
    return levels


@routine
def have_drifted(island: Island) -> bool:
    """Have the spared lanes grown uneven among themselves? They are too light for the others to show it."""
    zeros = load(island.offsets, 0) * 0.0
    counts = sums = squares = zeros
    for row in range(island.batches * BITS):
        offsets = load(island.offsets, row)
        is_spared = offsets < -1.0
        growth = select(is_spared, maximum(load(island.logs, row) - offsets, zeros + _DEAD), 0.0)
        counts += select(is_spared, zeros + 1.0, 0.0)
        sums, squares = sums + growth, squares + growth * growth
    count, total = total_of(counts, island.vector), total_of(sums, island.vector)
    return count * total_of(squares, island.vector) - total * total > _MOST_DRIFT * count * count


@routine
def has_lanes(plane: int, work: Workspace, island: Island) -> bool:
    found = False
    for batch in range(island.batches):
        found |= occupied(load(work.planes, batch * island.planes + plane))
    return found


@routine
def _clear(plane: int, work: Workspace, island: Island) -> None:
    for batch in range(island.batches):
        store(work.planes, batch * island.planes + plane, 0)


@inline
def _find_far_lanes(
    places: Records, live: Ints, plane: int, top: float, total: float, work: Workspace, island: Island
) -> None:
    _clear(plane, work, island)
    for index in live:
        if places[index].kind != REALS:
            continue
        mean, variance = moments_of(places[index].index, total, work, island)
        for batch in range(island.batches):
            far = load(work.planes, EVERY_LANE) & 0
            first = (batch * island.real_rows + places[index].index) * BITS
            for bit in range(BITS):
                distance = load(work.reals, first + bit) - mean
                is_far = distance * distance > _FAR_DEVIATIONS**2 * variance
                far |= select(is_far & (load(island.logs, batch * BITS + bit) > top + _FAINTEST), 1 << bit, 0)
            add_lanes(work.planes, batch * island.planes + plane, far)


@routine
def _lift(plane: int, least: float, work: Workspace, island: Island) -> float:
    """Bring the weight of the plane's lanes up to the least, in proportion to their own, however small those
    are. Returns what was added, which is nothing if none of them is alive."""
    if not has_lanes(plane, work, island):
        return 0.0
    lacking = least - weight_in(plane, work, island)
    if not lacking > 0:
        return 0.0
    logs, tops = island.scratch, load(island.weights, 0) * 0.0 - np.inf
    for batch in range(island.batches):
        lanes = load(work.planes, batch * island.planes + plane)
        for bit in range(BITS):
            own = select(has_bit(lanes, bit), load(island.logs, batch * BITS + bit), -np.inf)
            store(logs, batch * BITS + bit, own)
            tops = maximum(tops, own)
    top = largest_of(tops, island.vector)
    if top == -np.inf:
        return 0.0
    for lane in range(len(logs)):
        logs[lane] = weight_of(logs[lane] - top)
    totals = load(logs, 0)
    for row in range(1, island.batches * BITS):
        totals += load(logs, row)
    factor = lacking / total_of(totals, island.vector)
    for lane in range(len(logs)):
        island.weights[lane] += factor * logs[lane]
    return lacking
