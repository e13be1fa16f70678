"""Sparing lanes in *bins*, which divide an island among them (Huber and Kim, 1996).

There are two ways to bin the lanes. *Rings* go by the distance of a lane's farthest real from the mean, on
either side. Lanes then spread from ring to ring, so some follow a slow drift that is too unlikely for any one
lane to make by itself. That is multilevel splitting (Kahn and Harris, 1951).

*Combinations* go by all of a lane's discrete states and counts together. They are for a state that cannot
come back once it is lost, such as a setting of constant switches, or a low value of a count that only grows.

Either way, each lane's bin is put in `scratch_lanes`. The lanes of bin 0 are not spared.
"""

from __future__ import annotations

import math

import numpy as np

from cslw_fast.compiler.latin import GOLDEN_RATIO, split_mix
from cslw_fast.compiler.lifetimes import PLANE, REALS
from cslw_fast.compiler.program import BITS, LANES
from cslw_fast.kernels.lanes import has_bit, load, select, store
from cslw_fast.kernels.resampling import Island, moments_of, weight_of
from cslw_fast.kernels.workspace import Workspace
from cslw_fast.runtime.jit import Ints, Records, inline, routine

_RING = 3.0  # its width in squared deviations, over which a normal density falls to about a fifth
_FAINT = 100.0  # in logs, below the heaviest lane
_TINY = 1e-300


@inline
def find_rings(places: Records, live: Ints, total: float, work: Workspace, island: Island) -> int:
    """Ring r is bin 2r - 1 below the mean, and bin 2r above it. Returns the highest bin."""
    scores, bins, logs, highest = island.scratch, island.scratch_lanes, island.logs, 0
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
                    own[lane] = score if abs(score) > abs(before) else before
    for lane in range(len(scores)):
        ring = np.int32(min(max((scores[lane] * scores[lane] - nearest) * (1 / _RING) + 1, 0.0), last))
        is_spared = (ring > 0) & (logs[lane] > -np.inf)
        bins[lane] = (2 * ring - (scores[lane] < 0)) * is_spared
    for lane in range(len(scores)):
        highest = max(highest, bins[lane])
    return highest


@inline
def find_combinations(places: Records, live: Ints, work: Workspace, island: Island) -> int:
    """Returns the highest bin. Equal keys are found by a hash table, whose slots hold a lane plus 1."""
    keys, slots, bins, highest = island.keys, island.slots, island.scratch_lanes, 0
    if not _find_keys(places, live, work, island):
        return 0
    for slot in range(len(slots)):
        slots[slot] = 0
    for lane in range(len(keys)):
        slot = int(np.int64(keys[lane] % np.uint64(len(slots))))
        while slots[slot] and keys[slots[slot] - 1] != keys[lane]:
            slot = (slot + 1) % len(slots)
        if slots[slot]:
            bins[lane] = bins[slots[slot] - 1]
        else:
            highest += 1
            slots[slot], bins[lane] = lane + 1, highest
    return highest


@inline
def _find_keys(places: Records, live: Ints, work: Workspace, island: Island) -> bool:
    """Hash each lane's states and counts. Returns whether there are any."""
    keys, salt, has_any = island.keys, np.uint64(0), False
    for lane in range(len(keys)):
        keys[lane] = 0
    for index in live:
        place = places[index]
        salt = split_mix(salt + GOLDEN_RATIO)
        has_any |= place.kind == PLANE or place.is_count > 0
        if place.kind == PLANE:
            for batch in range(island.batches):
                lanes = load(work.planes, batch * island.planes + place.index)
                for bit in range(BITS):
                    row = load(keys, batch * BITS + bit)
                    store(keys, batch * BITS + bit, select(has_bit(lanes, bit), row ^ salt, row))
        elif place.is_count:
            for batch in range(island.batches):
                own, values = keys[batch * LANES :], work.reals[batch * island.real_rows + place.index]
                for lane in range(LANES):
                    own[lane] ^= split_mix(np.float64(values[lane]).view(np.uint64) + salt)
    return has_any


@routine
def lift_bins(highest: int, budget: float, top: float, island: Island) -> float:
    """Bring the weight of each bin up to its share of the budget, and return what was added. What its lanes
    have gained in other groups does not count, since it may all have gone to a few that lead nowhere.

    A bin's claim on the budget falls slowly with the log weight of its heaviest lane, to a half at `_FAINT`
    below the top. So a bin that no reading has favoured for long gives way, but none is given up.
    """
    bins, logs, own = island.scratch_lanes, island.logs, island.scratch
    tops, factors = island.bin_tops, island.bin_factors  # the latter holds the bins' totals at first
    for at in range(highest + 1):
        tops[at], factors[at] = -np.inf, 0.0
    for lane in range(len(logs)):
        if bins[lane]:
            tops[bins[lane]] = max(tops[bins[lane]], logs[lane])
    for lane in range(len(logs)):
        if bins[lane]:  # where all of a bin's lanes are dead, the difference is NaN, which weighs 0
            own[lane] = weight_of(logs[lane] - tops[bins[lane]])
            factors[bins[lane]] += own[lane]
    claims = added = 0.0
    for at in range(highest + 1):
        claims += 1 / (_FAINT + top - tops[at])
    for at in range(highest + 1):
        if factors[at] > 0:
            share = budget / (claims * (_FAINT + top - tops[at]))
            lacking = max(share - factors[at] * weight_of(tops[at] - top), 0.0)
            factors[at], added = lacking / factors[at], added + lacking
    for lane in range(len(logs)):
        if bins[lane]:
            island.weights[lane] += factors[bins[lane]] * own[lane]
    return added
