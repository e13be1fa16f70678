"""Keeping unlikely lanes through a resampling.

What seems unlikely so far may be just what later evidence calls for, and once no lane has it, nothing can
show that. So some *groups* of lanes are resampled as if they were heavier than they are, and their copies get
small weights that make up for it. There is a group for each discrete state that is still to be read, and one
for the lanes that have taken a very rare rule. Within a state's group, the lanes that have a second unlikely
state are themselves unlikely. So there are also *levels*: a group for the lanes with at least two unlikely
states, one for those with three, and so on. `bins` has the groups for far reals and for whole combinations.
"""

from __future__ import annotations

import numpy as np

from cslw_fast.compiler.lifetimes import PLANE
from cslw_fast.compiler.program import BITS
from cslw_fast.kernels.bins import find_combinations, find_rings, lift_bins
from cslw_fast.kernels.lanes import add_lanes, has_bit, load, maximum, occupied, select, store
from cslw_fast.kernels.resampling import Island, largest_of, total_of, weight_in, weight_of
from cslw_fast.kernels.workspace import Workspace
from cslw_fast.runtime.jit import Ints, Records, routine

RARE, _FIRST_LEVEL = range(2)  # the planes of these groups follow the program's own
_LEVELS = 8
EXTRA_PLANES = _FIRST_LEVEL + _LEVELS

_MOST_DRIFT = 0.7  # the variance of log weights that leaves about half of them effective
_DEAD = -1000.0  # stands for the log of 0 in that variance


@routine
def spare(
    places: Records, live: Ints, planes: int, top: float, total: float, work: Workspace, island: Island
) -> float:
    """Raise the weights by which the light groups are resampled, and return what that added to their total.
    The program has this many `planes`, and `top` is the largest log weight."""
    ring_bins = find_rings(places, live, total, work, island)
    groups = 1  # that of the very rare lanes, and one for each state
    for index in live:
        groups += places[index].kind == PLANE
    # First each group is sure of an equal share of the budget. As a rule few need it, and those then share
    # what is left, of which none gets over half.
    budget, added, needy, for_rare, levels = island.spared * total, 0.0, groups, 0.0, 0
    for turn in range(2):
        least, needy = (budget - added) / max(needy, 2), 0
        for index in live:
            if added < budget and places[index].kind == PLANE:
                more = _lift(places[index].index, least, work, island)
                added, needy = added + more, needy + (more > 0)
                if more > 0 and turn == 0:
                    levels = _count_in(places[index].index, planes + _FIRST_LEVEL, levels, work, island)
        if added < budget:
            more = _lift(planes + RARE, least, work, island)
            added, needy, for_rare = added + more, needy + (more > 0), for_rare + more
        if 2 * needy >= groups:
            break
    if not for_rare:  # they have gained enough weight, and need no more help
        _clear(planes + RARE, work, island)
    # The levels share another half of the budget, the rings one more, and the combinations a whole.
    for level in range(1, levels):
        added += _lift(planes + _FIRST_LEVEL + level, budget / (2 * levels), work, island)
    if ring_bins:
        added += lift_bins(ring_bins, budget / 2, top, island)
    combinations = find_combinations(places, live, work, island) if island.spares_combinations else 0
    if combinations:
        added += lift_bins(combinations, budget, top, island)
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
