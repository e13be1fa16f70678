"""Weights by look-up: the numbers of several factors, side by side, index a table of their products.

A multiplication under a mask for every rule would be the largest cost of a batch. But a binary observation
has only two weights, so its number is one bit, and a dozen such bits are one look-up in each lane.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.program import CODE_BITS, EVERY_LANE, Program
from cslw_fast.runtime.jit import Ints, Reals, Records, kernel, record

MAX_SPAN = 1000  # bits: a product of factors that span no more than this is a normal float

# A table of 12 bits fits the first-level cache. In a run that is long enough to be stratified, the last of a
# product may have 15, which is quicker than one more look-up. If all tables together would take more than
# their budget, they get 8 bits, which is under a kilobyte for each bit of the factors.
LAST_BITS, WIDE_BITS, NARROW_BITS = 15, 12, 8
MAX_TABLE_BYTES = 1 << 20

FACTOR = record(
    "first_plane",  # a plane for each bit of its number
    "bits",
    "gate",  # a plane: the other lanes take number 0
    "first_weight",
    "span",  # its smallest non-zero weight is at least 2 ** -span
)
PACK = record("first_factor", "end_factor", "first_entry", "span")

WeightFactor = tuple[int, int, int, int, int]  # a FACTOR


class Products(NamedTuple):
    """Products of factors, each a run of packs."""

    ends: Ints  # [product] where its packs end
    packs: Records  # PACK: factors that are looked up together, the first in the lowest bits
    factors: Records  # FACTOR
    entries: Reals  # each pack's table


def factors_of(program: Program) -> list[tuple[int, WeightFactor]]:
    """The factors of the weighed variables, which count in every lane. Only a huge tree has more than one."""
    steps, weighed = program.steps, program.weighed
    columns = [steps[name][weighed].tolist() for name in ("first_plane", "bits", "first_weight", "span")]
    factors = []
    for variable, plane, bits, first_weight, span in zip(weighed.tolist(), *columns, strict=True):
        while bits > CODE_BITS:
            factors.append((variable, (plane, CODE_BITS, EVERY_LANE, first_weight, span)))
            plane, bits, first_weight = plane + CODE_BITS, bits - CODE_BITS, first_weight + 2**CODE_BITS
        if bits:
            factors.append((variable, (plane, bits, EVERY_LANE, first_weight, span)))
    return factors


def pack(
    products: Sequence[Sequence[WeightFactor]], weights: Reals, *, is_stratified: bool = False
) -> Products:
    """`weights` is what the factors' `first_weight` points into."""
    factors = np.fromiter(chain.from_iterable(chain.from_iterable(products)), np.int64).view(FACTOR)
    sizes = np.array([len(product) for product in products])
    ends, packs = np.empty(len(sizes), np.int64), np.empty(len(factors), PACK)
    for widths in [(WIDE_BITS, LAST_BITS)] * is_stratified + [
        (WIDE_BITS, WIDE_BITS),
        (NARROW_BITS, NARROW_BITS),
    ]:
        entries = _share_out(factors, sizes, *widths, ends, packs)
        if 8 * entries <= MAX_TABLE_BYTES:
            break
    packed = Products(ends, packs[: ends[-1]], factors, np.empty(entries))
    _fill_tables(packed, weights)
    return packed


@kernel
def _share_out(factors: Records, sizes: Ints, usual: int, last: int, ends: Ints, packs: Records) -> int:
    """Consecutive factors share a pack while they fit; one that fits none is alone. Returns the entries."""
    count = entries = at = 0
    for product in range(len(sizes)):
        end, left = at + sizes[product], 0
        for factor in factors[at:end]:
            left += factor.bits
        while at < end:
            pack, bits, width = packs[count], 0, last if left <= last else usual
            pack.first_factor, pack.first_entry, pack.span = at, entries, 0
            while at < end and (
                not bits or (bits + factors[at].bits <= width and pack.span + factors[at].span <= MAX_SPAN)
            ):
                bits, pack.span, at = bits + factors[at].bits, pack.span + factors[at].span, at + 1
            pack.end_factor, count, entries = at, count + 1, entries + (1 << bits)
            left -= bits
        ends[product] = count
    return entries


@kernel
def _fill_tables(products: Products, weights: Reals) -> None:
    for pack in products.packs:
        table, size = products.entries[pack.first_entry :], np.uint64(1)
        table[0] = 1.0
        for factor in products.factors[pack.first_factor : pack.end_factor]:
            for number in range(1, 1 << factor.bits):
                weight, start = weights[factor.first_weight + number], np.uint64(number) * size
                for earlier in range(size):
                    table[start + earlier] = table[earlier] * weight
            size <<= np.uint64(factor.bits)
