"""Keeping unlikely lanes through a resampling.

What seems unlikely so far may be just what later evidence calls for, and once no lane has it, nothing can
show that. So some *groups* of lanes are resampled as if they were heavier than they are, and their copies get
small weights that make up for it. There is a group for each discrete state that is still to be read, one for
the lanes that have taken a very rare rule, and one for those whose reals lie far from the rest. Within a
state's group, the lanes that have a second unlikely state are themselves unlikely. So there are also
*levels*: a group for the lanes with at least two unlikely states, one for those with three, and so on.

The far lanes may be divided into *rings* by their distance, each with an equal share. Lanes then spread from
ring to ring, so some follow a slow drift that is too unlikely for any one lane to make by itself. That is
multilevel splitting (Kahn and Harris, 1951).
"""

from __future__ import annotations

import math

import numpy as np

from cslw_fast.compiler.lifetimes import PLANE, REALS
from cslw_fast.compiler.program import BITS, LANES
from cslw_fast.kernels.lanes import add_lanes, has_bit, load, maximum, occupied, select, store
from cslw_fast.kernels.resampling import Island, largest_of, moments_of, total_of, weight_in, weight_of
from cslw_fast.kernels.workspace import Workspace
from cslw_fast.runtime.jit import Ints, Records, inline, routine

RARE, _FIRST_LEVEL = range(2)  # the planes of these groups follow the program's own
_LEVELS = 8
EXTRA_PLANES = _FIRST_LEVEL + _LEVELS

_RING = 3.0  # its width in squared deviations, over which a normal density falls to about a fifth
_FAINTEST = -100.0  # the log weight, beside the heaviest, below which a far lane is let go
_MOST_DRIFT = 0.7  # the variance of log weights that leaves about half of them effective
_TINY = 1e-300
_DEAD = -1000.0  # stands for the log of 0 in that variance


@routine
def spare(
    places: Records, live: Ints, planes: int, top: float, total: float, work: Workspace, island: Island
) -> float:
    """Raise the weights by which the light groups are resampled, and return what that added to their total.
    The program has this many `planes`, and `top` is the largest log weight."""
    rings = _find_rings(places, live, top, total, work, island)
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
    # The levels share another half of the budget, and the rings one more.
    for level in range(1, levels):
        added += _lift(planes + _FIRST_LEVEL + level, budget / (2 * levels), work, island)
    if rings:
        added += _lift_rings(rings, budget / 2, top, island)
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
def _find_rings(
    places: Records, live: Ints, top: float, total: float, work: Workspace, island: Island
) -> int:
    """Put the ring of each lane's farthest real in `scratch_lanes`, or 0. Returns the outermost."""
    # The scores are squared distances from the mean, in deviations.
    scores, rings, logs, outermost = island.scratch, island.scratch_lanes, island.logs, 0
    nearest, last = island.nearest * island.nearest, float(island.rings)
    for lane in range(len(scores)):
        scores[lane] = 0.0
    for index in live:
        if places[index].kind == REALS:
            mean, variance = moments_of(places[index].index, total, work, island)
            inverse = 1 / max(math.sqrt(variance), _TINY)
            for batch in range(island.batches):
                own = scores[batch * LANES :]
                values = work.reals[batch * island.real_rows + places[index].index]
                for lane in range(LANES):
                    score, before = (values[lane] - mean) * inverse, own[lane]
                    own[lane] = score * score if score * score > before else before
    for lane in range(len(scores)):
        ring = min(max((scores[lane] - nearest) * (1 / _RING) + 1, 0.0), last)
        rings[lane] = np.int32(ring) * (logs[lane] > top + _FAINTEST)
    for lane in range(len(scores)):
        outermost = max(outermost, rings[lane])
    return outermost


@routine
def _lift_rings(outermost: int, least: float, top: float, island: Island) -> float:
    """As `_lift`, where the rings that have lanes share the least equally. What their lanes have gained in
    other groups does not count, since it may all have gone to a few that lead nowhere."""
    rings, own, factors = island.scratch_lanes, island.scratch, island.vector  # which hold totals at first
    for lane in range(len(own)):
        own[lane] = weight_of(island.logs[lane] - top)
    for ring in range(outermost + 1):
        factors[ring] = 0.0
    for lane in range(len(own)):
        factors[rings[lane]] += own[lane]
    factors[0], in_use, added = 0.0, 0, 0.0
    for ring in range(outermost + 1):
        in_use += factors[ring] > 0
    for ring in range(outermost + 1):
        if factors[ring] > 0:
            lacking = max(least / in_use - factors[ring], 0.0)
            factors[ring], added = lacking / factors[ring], added + lacking
    for lane in range(len(own)):
        island.weights[lane] += factors[rings[lane]] * own[lane]
    return added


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
