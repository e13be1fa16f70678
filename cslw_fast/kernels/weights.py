"""The product of many factors in every lane, without underflow.

Factors lie between 2 ** -span and 1, or are 0. Before the spans add up to the range of a float, each lane's
exponent is moved to an integer of its own. Most queries never get that far, and pay nothing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.packing import MAX_SPAN
from cslw_fast.compiler.program import BITS, CODE_BITS
from cslw_fast.kernels.lanes import (
    STRIPS,
    Vector,
    gather_quarters,
    has_bit,
    largest,
    load,
    load_strip,
    maximum,
    reinterpret,
    select,
    store,
    store_strip,
)
from cslw_fast.kernels.streams import Planes
from cslw_fast.runtime.jit import Ints, Reals, Records, inline, record, routine

NO_EXPONENT = -(1 << 60)  # of a weight of 0

_MAX_PLAIN_SPAN = 480  # the squares of the weights must be in range as well
_MANTISSA_BITS, _BIAS = 52, 1023
_QUARTER = CODE_BITS * STRIPS  # the strips in a code row, and in a quarter of the weights
_LIFT = 64  # bits, enough to give a subnormal number a true exponent

LEDGER = record(
    "span",  # of all factors since the exponents were last moved out
    blank=np.bool_,  # is every weight still 1, whatever `values` holds?
    split=np.bool_,  # do `exponents` count?
)


class Weights(NamedTuple):
    values: Reals  # [bit, word]
    exponents: Ints  # [bit, word] if the ledger says `split`, a weight is value * 2 ** exponent
    scratch: Reals  # [bit, word] the first row of `Workspace.reals`
    ledger: Records  # [1] LEDGER


@inline
def reset(weights: Weights) -> None:
    ledger = weights.ledger[0]
    ledger.span, ledger.blank, ledger.split = 0, True, False


@inline
def fill_blank(weights: Weights) -> None:
    if weights.ledger[0].blank:
        for bit in range(BITS):
            store(weights.values, bit, 1.0)
        weights.ledger[0].blank = False


@inline
def make_room(weights: Weights, span: int) -> None:
    """Prepare for each lane to take one factor of this span."""
    if weights.ledger[0].span and weights.ledger[0].span + span > MAX_SPAN:
        split_exponents(weights)
    weights.ledger[0].span += span


@inline
def multiply(weights: Weights, table: Reals, code_planes: Planes, row: int) -> None:
    """Give each lane the factor in the table that its code selects."""
    blank, weights.ledger[0].blank, values = weights.ledger[0].blank, False, weights.values
    for strip in range(_QUARTER):
        first, second, third, fourth = gather_quarters(code_planes, row * _QUARTER + strip, table)
        if not blank:
            first *= load_strip(values, strip)
            second *= load_strip(values, strip + _QUARTER)
            third *= load_strip(values, strip + 2 * _QUARTER)
            fourth *= load_strip(values, strip + 3 * _QUARTER)
        store_strip(values, strip, first)
        store_strip(values, strip + _QUARTER, second)
        store_strip(values, strip + 2 * _QUARTER, third)
        store_strip(values, strip + 3 * _QUARTER, fourth)


@inline
def multiply_lanes(weights: Weights, lanes: Vector, factor: float) -> None:
    fill_blank(weights)
    for bit in range(BITS):
        before = load(weights.values, bit)
        store(weights.values, bit, select(has_bit(lanes, bit), before * factor, before))


@inline
def finish(weights: Weights) -> None:
    """Make the weights ready to be read."""
    fill_blank(weights)
    if weights.ledger[0].span > (0 if weights.ledger[0].split else _MAX_PLAIN_SPAN):
        split_exponents(weights)


@routine
def split_exponents(weights: Weights) -> None:
    """Bring every non-zero value into [1, 2)."""
    ledger = weights.ledger[0]
    for bit in range(BITS):
        if not ledger.split:
            store(weights.exponents, bit, 0)
        bits = reinterpret(load(weights.values, bit) * 2.0**_LIFT)
        exponent = load(weights.exponents, bit) + (bits >> _MANTISSA_BITS) - (_BIAS + _LIFT)
        mantissa = (bits & ((1 << _MANTISSA_BITS) - 1)) | (_BIAS << _MANTISSA_BITS)
        store(weights.exponents, bit, select(bits > 0, exponent, NO_EXPONENT))
        store(weights.values, bit, reinterpret(select(bits > 0, mantissa, 0)))
    ledger.span, ledger.split = 0, True


@inline
def align(weights: Weights, lanes: Vector, floor: int) -> int:
    """Write split weights to the scratch as plain floats, divided by 2 ** the result.

    The result is the largest exponent among the lanes, or `floor` if that is larger. Other lanes get 0.
    """
    peaks = load(weights.exponents, 0) & 0 | floor
    for bit in range(BITS):
        peaks = maximum(peaks, select(has_bit(lanes, bit), load(weights.exponents, bit), floor))
    top = largest(peaks)
    for bit in range(BITS):
        value, shift = load(weights.values, bit), load(weights.exponents, bit) - top
        counts = has_bit(lanes, bit) & (shift > -_MAX_PLAIN_SPAN) & (value > 0.0)
        aligned = reinterpret(reinterpret(value) + (shift << _MANTISSA_BITS))
        store(weights.scratch, bit, select(counts, aligned, 0.0))
    return top
