"""Between planes and codes.

Take a plane for each of the 16 bits of a number. A quarter of a word, in each of the 16, is a square of bits,
and transposing it gives the codes of that quarter's 16 lanes. So a code row is 16 planes as well: the lane at
bit `16 * quarter + k` of a word has its code in that quarter of the same word of plane k.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from cslw_fast.compiler.program import BITS, CODE_BITS, EVERY_LANE, SCRATCH_ROW, WORDS
from cslw_fast.kernels.lanes import Vector, gather, load, store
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
    first = row * CODE_BITS
    _transpose_bytes(code_planes, first, bits)
    _swap_blocks(code_planes, first, first, CODE_BITS, 8, 0x00FF)


@routine
def codes_to_bits(code_planes: Planes, row: int, bits: int) -> None:
    """Leave a plane for each bit of a row's codes in the scratch row."""
    _swap_blocks(code_planes, row * CODE_BITS, SCRATCH_ROW * CODE_BITS, CODE_BITS, 8, 0x00FF)
    _transpose_bytes(code_planes, SCRATCH_ROW * CODE_BITS, bits)


@inline
def _transpose_bytes(planes: Planes, first: int, bits: int) -> None:
    """Transposing is swapping blocks of each size, in any order. Planes that hold no bit can be left."""
    for byte in range(first, first + bits, 8):
        _swap_blocks(planes, byte, byte, 8, 4, 0x0F0F)
        _swap_blocks(planes, byte, byte, 8, 2, 0x3333)
        _swap_blocks(planes, byte, byte, 8, 1, 0x5555)


@inline
def _swap_blocks(planes: Planes, source: int, target: int, count: int, size: int, low_bits: int) -> None:
    for pair in range(count >> 1):
        upper = pair + (pair & -size)
        above, below = load(planes, source + upper), load(planes, source + upper + size)
        differing = ((above >> size) ^ below) & (low_bits * EACH_QUARTER)
        store(planes, target + upper, above ^ (differing << size))
        store(planes, target + upper + size, below ^ differing)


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
