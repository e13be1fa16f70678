"""Resampling an island: choosing each lane's ancestor, and giving the lane its ancestor's values.

An island's lanes are numbered through its batches in turn. Each batch has a part of the workspace to itself.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cslw_fast.compiler.lifetimes import KINDS, PLANE, REALS
from cslw_fast.compiler.program import BITS, CODE_BITS, LANES, SCRATCH_ROW, WORDS
from cslw_fast.kernels.codes import EACH_QUARTER, QUARTERS, bits_to_codes, codes_to_bits, first_code
from cslw_fast.kernels.lanes import has_bit, item, load, maximum, select, store
from cslw_fast.kernels.streams import Planes
from cslw_fast.kernels.workspace import Workspace
from cslw_fast.runtime.elementary import exp
from cslw_fast.runtime.jit import Ints, Reals, Records, inline, interleaved, routine, wrapping_product

Lanes = NDArray[np.uint32]  # [lane] another lane

_SCRATCH = SCRATCH_ROW * CODE_BITS  # the first of that row's planes
_LEAST_LOG = -300.0  # a lighter lane counts as 0 beside the heaviest, so that the squares are normal floats


class Island(NamedTuple):
    batches: int
    spared: float  # the budget of `kernels.sparing`, as a share of the total weight
    nearest: float  # the deviations from its mean beyond which a real is far
    rings: int  # into which the far lanes on each side are divided
    spares_combinations: bool
    # How many of the workspace's planes, code rows and rows of reals each batch has.
    planes: int
    code_rows: int
    real_rows: int
    logs: Reals  # [lane] its log weight
    weights: Reals  # [lane] over the largest, as of the last call of `find_weights`
    offsets: Reals  # [lane] its log weight just after the last resampling, if that spared any lanes
    ancestors: Lanes  # with one element to spare
    families: Lanes  # its ancestor when the first variable that is asked about was drawn
    history: Lanes  # [stretch, lane] its ancestor at the start of each stretch, seen from the stretch's end
    parked: Ints  # [stretch] how many of the traced places had been left before it
    live: Ints  # the moved places that are still to be read
    # Scratch, with an element for each lane.
    scratch: Reals
    scratch_lanes: Lanes
    scratch_codes: NDArray[np.uint16]
    coded: Lanes  # the ancestors, with both sides in the order of `kernels.codes`
    keys: NDArray[np.uint64]  # hashes of the lanes' combinations
    slots: Lanes  # twice as many
    bin_tops: Reals  # [bin] the largest log weight; there is at most one more bin than there are lanes
    bin_factors: Reals
    pack: Records  # [CODE_BITS] places that are moved together
    vector: Reals  # [WORDS]


@inline
def batch_of(work: Workspace, island: Island, batch: int) -> Workspace:
    planes, codes, reals = island.planes, island.code_rows, island.real_rows
    return Workspace(
        work.planes[batch * planes : (batch + 1) * planes],
        work.due,
        work.codes[batch * codes : (batch + 1) * codes],
        work.code_planes[batch * codes * CODE_BITS : (batch + 1) * codes * CODE_BITS],
        work.cells,
        work.masks,
        work.digits,
        work.noise,
        work.points,
        work.reals[batch * reals : (batch + 1) * reals],
        work.methods,
        work.stream,
        work.weights,
    )


@interleaved
def find_weights(island: Island) -> tuple[float, float, float]:
    """Returns the largest log weight, and in that unit the sum of the weights and of their squares."""
    logs, weights, rows = island.logs, island.weights, island.batches * BITS
    tops = load(logs, 0)
    for row in range(1, rows):
        tops = maximum(tops, load(logs, row))
    top = largest_of(tops, island.vector)
    for lane in range(len(logs)):
        weights[lane] = weight_of(logs[lane] - top)
    totals = load(weights, 0)
    squares = totals * totals
    for row in range(1, rows):
        own = load(weights, row)
        totals, squares = totals + own, squares + own * own
    return top, total_of(totals, island.vector), total_of(squares, island.vector)


@routine
def weight_in(plane: int, work: Workspace, island: Island) -> float:
    totals = load(island.weights, 0) * 0.0
    for batch in range(island.batches):
        lanes = load(work.planes, batch * island.planes + plane)
        for bit in range(BITS):
            totals += select(has_bit(lanes, bit), load(island.weights, batch * BITS + bit), 0.0)
    return total_of(totals, island.vector)


@routine
def moments_of(row: int, total: float, work: Workspace, island: Island) -> tuple[float, float]:
    """The mean and the variance of a row of reals, given the total of the weights."""
    mean = power_sum(row, 0.0, 1, work, island) / total
    return mean, power_sum(row, mean, 2, work, island) / total


@routine
def power_sum(row: int, centre: float, power: int, work: Workspace, island: Island) -> float:
    """The weighted sum of the values' distances from the centre, each to this power."""
    totals = load(island.weights, 0) * 0.0
    for batch in range(island.batches):
        for bit in range(BITS):
            weight = term = load(island.weights, batch * BITS + bit)
            distance = load(work.reals, (batch * island.real_rows + row) * BITS + bit) - centre
            for _ in range(power):
                term = term * distance
            totals += select(weight > 0.0, term, 0.0)
    return total_of(totals, island.vector)


@routine
def choose_ancestors(weights: Reals, total: float, uniform: float, ancestors: Lanes) -> None:
    """Systematic resampling (Kitagawa, 1996): lay the weights end to end, and give each lane the one at its
    own point of an evenly spaced grid. The ancestors come out sorted."""
    count = len(weights)
    for lane in range(count):
        ancestors[lane] = 0
    scale, reached, last = count / total, uniform, 0
    for lane in range(count):  # note where its copies start; a lane that has none is overwritten by the next
        ancestors[np.uint64(min(int(reached), count))] = lane
        reached += weights[lane] * scale
    for lane in range(count):
        last = max(last, int(ancestors[lane]))
        ancestors[lane] = last
    lane = count - 1
    while item(weights, last) == 0:  # rounding may leave the last point beyond all the weight
        last -= 1
    while lane >= 0 and ancestors[lane] > last:
        ancestors[lane] = last
        lane -= 1


@routine
def follow(lineage: Lanes | Reals, ancestors: Lanes, scratch: Lanes | Reals) -> None:
    """Give each lane its ancestor's entry."""
    for lane in range(len(scratch)):
        scratch[lane] = lineage[lane]
    for lane in range(len(scratch)):
        lineage[lane] = scratch[ancestors[lane]]


@routine
def move(places: Records, chosen: Ints, work: Workspace, island: Island) -> None:
    """Give each lane its ancestor's values in the chosen places.

    Fetching takes the time, so planes and small codes are packed side by side, and fetched as one code.
    """
    is_coded = False
    for kind in range(KINDS):
        packed = bits = 0
        for index in chosen:
            if places[index].kind != kind:
                continue
            if kind == REALS:
                move_reals(places[index].index, work, island)
                continue
            if not is_coded:
                _code_ancestors(island)
                is_coded = True
            if bits + places[index].bits > CODE_BITS:
                _move_pack(kind, island.pack[:packed], work, island)
                packed = bits = 0
            island.pack[packed] = places[index]
            packed, bits = packed + 1, bits + places[index].bits
        if packed:
            _move_pack(kind, island.pack[:packed], work, island)


@routine
def move_plane(plane: int, work: Workspace, island: Island) -> None:
    _code_ancestors(island)
    island.pack[0].index = plane
    _move_pack(PLANE, island.pack[:1], work, island)


@routine
def move_reals(row: int, work: Workspace, island: Island) -> None:
    for batch in range(island.batches):
        own, copy = work.reals[batch * island.real_rows + row], island.scratch[batch * LANES :]
        for lane in range(LANES):
            copy[lane] = own[lane]
    for batch in range(island.batches):
        own, ancestors = work.reals[batch * island.real_rows + row], island.ancestors[batch * LANES :]
        for lane in range(LANES):
            own[lane] = island.scratch[ancestors[lane]]


@routine
def _move_pack(kind: int, pack: Records, work: Workspace, island: Island) -> None:
    for batch in range(island.batches):
        own, copy = batch_of(work, island, batch), island.scratch_codes[batch * LANES :]
        if kind == PLANE:
            _pack_planes(pack, own)
        else:
            _pack_codes(pack, own.code_planes)
        codes = own.codes[SCRATCH_ROW]
        for lane in range(LANES):
            copy[lane] = codes[lane]
    for batch in range(island.batches):
        own, ancestors = batch_of(work, island, batch), island.coded[batch * LANES :]
        codes = own.codes[SCRATCH_ROW]
        for lane in range(LANES):
            codes[lane] = island.scratch_codes[ancestors[lane]]
        if kind == PLANE:
            _unpack_planes(pack, own)
        else:
            _unpack_codes(pack, own.code_planes)


@inline
def _pack_planes(pack: Records, work: Workspace) -> None:
    for bit in range(CODE_BITS):
        store(work.code_planes, _SCRATCH + bit, 0)
    for bit in range(len(pack)):
        store(work.code_planes, _SCRATCH + bit, load(work.planes, pack[bit].index))
    bits_to_codes(work.code_planes, SCRATCH_ROW, len(pack))


@inline
def _unpack_planes(pack: Records, work: Workspace) -> None:
    codes_to_bits(work.code_planes, SCRATCH_ROW, len(pack))
    for bit in range(len(pack)):
        store(work.planes, pack[bit].index, load(work.code_planes, _SCRATCH + bit))


@inline
def _pack_codes(pack: Records, code_planes: Planes) -> None:
    for part in range(CODE_BITS):
        packed, shift = load(code_planes, _SCRATCH + part) & 0, 0
        for place in pack:
            packed |= load(code_planes, place.index * CODE_BITS + part) << shift
            shift += place.bits
        store(code_planes, _SCRATCH + part, packed)


@inline
def _unpack_codes(pack: Records, code_planes: Planes) -> None:
    for part in range(CODE_BITS):
        packed = load(code_planes, _SCRATCH + part)
        for place in pack:
            mask = wrapping_product(EACH_QUARTER, (1 << place.bits) - 1)
            store(code_planes, place.index * CODE_BITS + part, packed & mask)
            packed = packed >> place.bits


@routine
def _code_ancestors(island: Island) -> None:
    for lane in range(len(island.scratch_lanes)):
        island.scratch_lanes[lane] = _place_of_code(int(island.ancestors[lane]))
    for lane in range(len(island.scratch_lanes)):
        island.coded[np.uint64(_place_of_code(lane))] = island.scratch_lanes[lane]


@inline
def _place_of_code(lane: int) -> int:
    return (lane & -LANES) + first_code((lane & (LANES - 1)) // WORDS) + QUARTERS * (lane & (WORDS - 1))


@inline
def weight_of(log: float) -> float:
    return exp(log) if log > _LEAST_LOG else 0.0


@inline
def total_of(vector: Reals, scratch: Reals) -> float:
    store(scratch, 0, vector)
    total = 0.0
    for word in range(WORDS):
        total += scratch[word]
    return total


@inline
def largest_of(vector: Reals, scratch: Reals) -> float:
    store(scratch, 0, vector)
    top = -np.inf
    for word in range(WORDS):
        top = max(top, scratch[word])
    return top
