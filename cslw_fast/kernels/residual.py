"""The residual pass: weighing the evidence, and estimating the expected weight of residual sets.

Diagnostic evidence that a lane's ball did not reach is *residual* in that lane. The paper's estimator
replaces its weight with the expected weight of the whole residual set, and takes that expectation over all
samples, with the missing weights filled in. Each lane has one of three fates:

* its set is *pooled*: the lane joins the set's *stratum* without the set's weights, and the estimator
  multiplies the stratum by the expectation once the run is over;
* its set's expectation is known exactly, and the lane takes that at once;
* its set is not tracked, and the lane takes its own filled-in weights. They have the same expectation, so
  tracking only a few of exponentially many sets costs no bias.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.laws import Laws
from cslw_fast.compiler.packing import Products
from cslw_fast.compiler.program import CODE_BITS, EVERY_LANE, SCRATCH_ROW, Program
from cslw_fast.kernels import weights
from cslw_fast.kernels.codes import bits_to_codes
from cslw_fast.kernels.lanes import Vector, add_lanes, load, occupied, store
from cslw_fast.kernels.real_tally import multiply_by_densities
from cslw_fast.kernels.tally import Totals, tally
from cslw_fast.kernels.workspace import ACTIVE, FIRST_STRATUM, Workspace
from cslw_fast.runtime.jit import Flags, Ints, Record, Records, inline, record

# Evidence in different sections has disjoint bases, so each section's residual set is settled by itself.
SECTION = record(
    "first_member",
    "end_member",
    "sets",  # they are numbered from 1
    "first_flag",
    "first_plane",  # where expectations are known, a plane for each bit of the number of a lane's set
    "bits",  # or 0 where sets are pooled, and a set's number is its stratum
)


class ResidualSets(NamedTuple):
    """The sets that a run tracks."""

    sections: Records  # SECTION; at most one has pooled sets
    members: Ints  # the weighed variables of each section
    flags: Flags  # per set, is each member of its section residual?


@inline
def weigh(
    program: Program,
    residual: ResidualSets,
    products: Products,
    laws: Laws | None,
    work: Workspace,
    half: int,
    strata: Totals,
    pieces: Totals,
) -> None:
    """Weigh a simulated batch, and add it to one half of the groups of the totals.

    The first product is a lane's weight. Each of the others is the filled-in weight of a piece.
    """
    store(work.masks, FIRST_STRATUM, load(work.masks, ACTIVE))
    for section in residual.sections:
        _sort_lanes(residual, section, program.steps, work)
    start = 0
    for product in range(len(products.ends)):
        if product:
            weights.reset(work.weights)
        for pack in products.packs[start : products.ends[product]]:
            multiply_by_pack(products, pack, work)
        weights.finish(work.weights)
        if laws is not None:
            multiply_by_densities(laws, product, work)
        start = products.ends[product]

        totals, first, end = (pieces, product - 1, product) if product else (strata, 0, len(strata.exponents))
        for row in range(first, end):
            lanes = load(work.masks, ACTIVE if product else FIRST_STRATUM + row)
            if occupied(lanes):
                tally(program, laws, work, lanes, totals, row, half)


@inline
def _sort_lanes(residual: ResidualSets, section: Record, steps: Records, work: Workspace) -> None:
    """Find each tracked set's lanes. Afterwards a top mark means that the lane takes its own weight."""
    members = residual.members[section.first_member : section.end_member]
    untracked = load(work.planes, EVERY_LANE)
    for bit in range(section.bits):
        store(work.planes, section.first_plane + bit, 0)
    for number in range(1, section.sets + 1):
        flags = residual.flags[section.first_flag + (number - 1) * len(members) :]
        lanes = _lanes_with_set(members, flags, steps, work)
        untracked &= ~lanes
        for bit in range(section.bits):
            if number >> bit & 1:
                add_lanes(work.planes, section.first_plane + bit, lanes)
        if not section.bits:
            store(work.masks, FIRST_STRATUM + number, lanes)
            store(work.masks, FIRST_STRATUM, load(work.masks, FIRST_STRATUM) & ~lanes)
    for variable in members:
        add_lanes(work.planes, steps[variable].top, untracked)


@inline
def _lanes_with_set(members: Ints, flags: Flags, steps: Records, work: Workspace) -> Vector:
    lanes = load(work.masks, ACTIVE)
    for index in range(len(members)):
        lanes &= load(work.planes, steps[members[index]].top) ^ -np.int64(flags[index])
    return lanes


@inline
def multiply_by_pack(products: Products, pack: Record, work: Workspace) -> None:
    """Line up the bits of the pack's numbers, turn them into a code for each lane, and look that up."""
    first = plane = SCRATCH_ROW * CODE_BITS
    for factor in products.factors[pack.first_factor : pack.end_factor]:
        gate = load(work.planes, factor.gate)
        for bit in range(factor.bits):
            store(work.code_planes, plane + bit, load(work.planes, factor.first_plane + bit) & gate)
        plane += factor.bits
    for unused in range(plane, first + CODE_BITS):
        store(work.code_planes, unused, 0)

    table = products.entries[pack.first_entry :]
    weights.make_room(work.weights, pack.span)
    if plane - first > 2:
        bits_to_codes(work.code_planes, SCRATCH_ROW, plane - first)
        weights.multiply(work.weights, table, work.code_planes, SCRATCH_ROW)
        return
    for code in range(1, 1 << (plane - first)):  # so few are quicker under masks
        low, high = load(work.code_planes, first), load(work.code_planes, first + 1)
        weights.multiply_lanes(
            work.weights, (low if code & 1 else ~low) & (high if code & 2 else ~high), table[code]
        )
