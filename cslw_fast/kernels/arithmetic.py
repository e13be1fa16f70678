"""Running instructions on rows of reals. A result that does not exist is NaN, which the law then reports."""

from __future__ import annotations

import numpy as np

from cslw_fast.compiler import instructions as code
from cslw_fast.compiler.program import BITS, LANES
from cslw_fast.kernels.lanes import Vector, has_bit, load, select, store
from cslw_fast.runtime.elementary import checked_exp, checked_log, log1p
from cslw_fast.runtime.jit import Reals, Record, inline, interleaved, routine


@interleaved
def execute(instruction: Record, rows: Reals) -> None:
    operation, number = instruction.operation, instruction.number
    target, operand = rows[instruction.target], rows[instruction.operand]
    if operation == code.FILL:
        fill(target, number)
    elif operation == code.ADD_MULTIPLE:
        for lane in range(LANES):
            target[lane] += number * operand[lane]
    elif operation == code.COPY:
        for lane in range(LANES):
            target[lane] = operand[lane]
    elif operation == code.MULTIPLY:
        for lane in range(LANES):
            target[lane] *= operand[lane]
    elif operation == code.DIVIDE:
        for lane in range(LANES):
            target[lane] /= operand[lane]
    elif operation == code.POWER:
        for lane in range(LANES):
            target[lane] = power(target[lane], operand[lane])
    elif operation in (code.MINIMUM, code.MAXIMUM):
        sign = 1.0 if operation == code.MINIMUM else -1.0
        for lane in range(LANES):
            own = target[lane]
            target[lane] = own if (sign * own < sign * operand[lane]) | (own != own) else operand[lane]
    elif operation == code.EXP:
        for lane in range(LANES):
            target[lane] = checked_exp(target[lane])
    elif operation == code.LOG:
        for lane in range(LANES):
            target[lane] = checked_log(target[lane])
    elif operation == code.LOG_LOGISTIC:
        for lane in range(LANES):
            log_odds = target[lane]
            target[lane] = (0.0 if log_odds > 0 else log_odds) - log1p(checked_exp(-abs(log_odds)))
    elif operation == code.SQRT:
        for lane in range(LANES):
            target[lane] = np.sqrt(target[lane])
    else:
        for lane in range(LANES):
            target[lane] = abs(target[lane])


@interleaved
def fill(row: Reals, number: float) -> None:
    for lane in range(LANES):
        row[lane] = number


@routine
def copy_lanes(rows: Reals, source: int, target: int, lanes: Vector) -> None:
    for bit in range(BITS):
        kept = load(rows, target * BITS + bit)
        store(rows, target * BITS + bit, select(has_bit(lanes, bit), load(rows, source * BITS + bit), kept))


@inline
def power(base: float, exponent: float) -> float:
    size = checked_exp(exponent * checked_log(abs(base)))
    is_whole = (np.floor(base) == base) & (np.floor(exponent) == exponent) & (exponent > 0)
    size = np.rint(size) if is_whole else size  # so that 2 ** count can be observed
    sign = (
        1.0 if np.floor(exponent / 2) * 2 == exponent else -1.0 if np.floor(exponent) == exponent else np.nan
    )
    return 1.0 if (exponent == 0) & (base == base) else sign * size if base < 0 else size
