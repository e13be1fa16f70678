"""Between planes and codes.

Take a plane for each of the 16 bits of a number. A quarter of a word, in each of the 16, is a square of bits,
and transposing it gives the codes of that quarter's 16 lanes. So a code row is 16 planes as well: the lane at
bit `16 * quarter + k` of a word has its code in that quarter of the same word of plane k.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from cslw_fast.compiler.program import BITS, CODE_BITS, EVERY_LANE, SCRATCH_ROW, WORDS
from cslw_fast.kernels.lanes import STRIPS, Vector, gather, load, load_strip, store, store_strip
from cslw_fast.kernels.streams import Planes
from cslw_fast.runtime.jit import Record, inline, routine

QUARTERS = BITS // CODE_BITS

EACH_QUARTER = 0x0001_0001_0001_0001  # times a code, it is a word with that code in all four


def in_code_order(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """An array [bit, word], laid out as a code row is."""
    return values.reshape(QUARTERS, CODE_BITS, WORDS).transpose(1, 2, 0).ravel()


@inline
def first_code(bit: int) -> int:
    """Where in a code row the first word's lane at this bit is. Each next word's is `QUARTERS` further on."""
    return (bit & (CODE_BITS - 1)) * WORDS * QUARTERS + (bit >> 4)


@inline
def look_up(table: np.ndarray, codes: np.ndarray, bit: int) -> Vector:
    """The table's entries for the lanes at one bit, given their places in the order of a code row."""
    return gather(table, codes, first_code(bit), QUARTERS)


@inline
def put_codes(code_planes: Planes, row: int, bit: int, codes: Vector) -> None:
    """Write the codes of the lanes at one bit. The bits must come in rising order."""
    plane = row * CODE_BITS + (bit & (CODE_BITS - 1))
    store(code_planes, plane, (load(code_planes, plane) >> CODE_BITS) | (codes << (BITS - CODE_BITS)))


@routine
def bits_to_codes(code_planes: Planes, row: int, bits: int) -> None:
    """Transpose a row that has a plane for each bit, and zeros beyond them."""
    _transpose_bytes(code_planes, row, bits)
    _swap_bytes(code_planes, row, row)


@routine
def codes_to_bits(code_planes: Planes, row: int, bits: int) -> None:
    """Leave a plane for each bit of a row's codes in the scratch row."""
    _swap_bytes(code_planes, row, SCRATCH_ROW)
    _transpose_bytes(code_planes, SCRATCH_ROW, bits)


@inline
def _swap_bytes(planes: Planes, source_row: int, target_row: int) -> None:
    source, target, half = source_row * CODE_BITS * STRIPS, target_row * CODE_BITS * STRIPS, 8 * STRIPS
    for strip in range(half):
        upper, lower = load_strip(planes, source + strip), load_strip(planes, source + strip + half)
        upper, lower = _swapped(upper, lower, 8, 0x00FF)
        store_strip(planes, target + strip, upper)
        store_strip(planes, target + strip + half, lower)


@routine
def _transpose_bytes(planes: Planes, row: int, bits: int) -> None:
    """Transposing is swapping blocks of each size, in any order. Planes that hold no bit can be left."""
    for plane in range(row * CODE_BITS, row * CODE_BITS + bits, 8):
        for strip in range(plane * STRIPS, (plane + 1) * STRIPS):
            a, b, c, d = _transposed_nibbles(planes, strip)
            e, f, g, h = _transposed_nibbles(planes, strip + 4 * STRIPS)
            _store_swapped(planes, strip, a, e)
            _store_swapped(planes, strip + STRIPS, b, f)
            _store_swapped(planes, strip + 2 * STRIPS, c, g)
            _store_swapped(planes, strip + 3 * STRIPS, d, h)


@inline
def _transposed_nibbles(planes: Planes, strip: int) -> tuple[Vector, Vector, Vector, Vector]:
    """Of the same strip of four planes."""
    a, b = _swapped(load_strip(planes, strip), load_strip(planes, strip + STRIPS), 1, 0x5555)
    c, d = _swapped(load_strip(planes, strip + 2 * STRIPS), load_strip(planes, strip + 3 * STRIPS), 1, 0x5555)
    a, c = _swapped(a, c, 2, 0x3333)
    b, d = _swapped(b, d, 2, 0x3333)
    return a, b, c, d


@inline
def _store_swapped(planes: Planes, strip: int, upper: Vector, lower: Vector) -> None:
    upper, lower = _swapped(upper, lower, 4, 0x0F0F)
    store_strip(planes, strip, upper)
    store_strip(planes, strip + 4 * STRIPS, lower)


@inline
def _swapped(upper: Vector, lower: Vector, size: int, low_bits: int) -> tuple[Vector, Vector]:
    """The upper one's high blocks of this size change places with the lower one's low blocks."""
    differing = ((upper >> size) ^ lower) & (low_bits * EACH_QUARTER)
    return upper ^ (differing << size), lower ^ differing


@routine
def states_to_codes(step: Record, planes: Planes, code_planes: Planes) -> None:
    first = step.code_row * CODE_BITS
    for bit in range(CODE_BITS):
        store(code_planes, first + bit, 0)
    for bit in range(step.bits):
        state, lanes = 1 << bit, load(code_planes, first + bit)
        while state < step.states:
            lanes |= load(planes, step.first_plane + state)
            state = (state + 1) | (1 << bit)
        store(code_planes, first + bit, lanes)
    bits_to_codes(code_planes, step.code_row, step.bits)


@routine
def codes_to_states(step: Record, code_planes: Planes, planes: Planes) -> None:
    """Each bit in turn splits the lanes that agree on the lower ones."""
    codes_to_bits(code_planes, step.code_row, step.bits)
    store(planes, step.first_plane, load(planes, EVERY_LANE))
    for bit in range(step.bits):
        ones = load(code_planes, SCRATCH_ROW * CODE_BITS + bit)
        for plane in range(step.first_plane, step.first_plane + min(1 << bit, step.states - (1 << bit))):
            lanes = load(planes, plane)
            store(planes, plane, lanes & ~ones)
            store(planes, plane + (1 << bit), lanes & ones)
