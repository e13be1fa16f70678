"""Running a tape on a block of lanes; see `tempering.tapes`. A result that does not exist is NaN."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.program import WORDS
from cslw_fast.kernels.arithmetic import power
from cslw_fast.kernels.families import HUGE, TINY
from cslw_fast.kernels.lanes import Vector, item, load, reinterpret, select, store
from cslw_fast.kernels.streams import Stream, next_word
from cslw_fast.kernels.truncated import log_mass, truncated
from cslw_fast.kernels.variates import one_count, one_log_gamma, one_normal, one_truncated, uniform_from
from cslw_fast.model.laws import MAX_COUNT
from cslw_fast.runtime.elementary import checked_exp, checked_log, log, log1p, log_gamma, one_less_exp
from cslw_fast.runtime.jit import Ints, Reals, Record, Records, inline, interleaved, long_kernel, routine
from cslw_fast.tempering import circuit as code
from cslw_fast.tempering.tapes import WIDTH, Tape

VECTORS = WIDTH // WORDS  # in a row
_ALL_BUT_THE_SIGN = 2**63 - 1


class Memory(NamedTuple):
    """The memory in which one thread runs tapes."""

    rows: Reals  # [row, lane]
    row_of: Ints  # [instruction] the row that has its value just now
    stream: Stream


@long_kernel
def evaluate(tape: Tape, inputs: Reals, outputs: Reals, memory: Memory) -> None:
    """Both arrays have a column for each lane, in whole blocks."""
    for start in range(0, outputs.shape[1], WIDTH):
        run_tape(tape, inputs, start, memory)
        for output in range(len(tape.outputs)):
            copy_block(memory.rows[memory.row_of[tape.outputs[output]]], outputs[output, start:])


@routine
def run_tape(tape: Tape, inputs: Reals, start: int, memory: Memory) -> None:
    """On the lanes from `start` on."""
    for place in range(tape.inputs):
        memory.row_of[place] = place
        copy_block(inputs[place, start:], memory.rows[place])
    run_instructions(tape, tape.computed, False, memory)


@inline
def copy_block(source: Reals, target: Reals) -> None:
    for part in range(VECTORS):
        store(target, part, load(source, part))


@routine
def run_instructions(tape: Tape, places: Ints, is_trial: bool, memory: Memory) -> None:
    for place in places:
        instruction = item(tape.instructions, place)
        target = memory.row_of[np.uint64(place)] = instruction.trial_row if is_trial else instruction.row
        if instruction.operation == code.LINEAR:
            _add_up(instruction, tape.operands, target, memory)
        elif instruction.operation < code.LOG_TRUNCATED_MASS:
            _execute(instruction, tape.operands, target, memory)
        else:
            operands = tape.operands[instruction.first_operand : instruction.end_operand]
            _lane_by_lane(instruction.operation, operands, memory.rows[target], memory)


@inline
def _execute(instruction: Record, operands: Records, target: int, memory: Memory) -> None:
    """The quick operations are here, since a call would take longer than they do."""
    rows, operation, first = memory.rows, instruction.operation, instruction.first_operand
    one, other = _row_of(operands, first, memory), _row_of(operands, instruction.end_operand - 1, memory)
    if operation > code.ABS:
        _apply(operation, rows[one], rows[other], rows[target])
        return
    for part in range(VECTORS):
        left, right = load(rows, one * VECTORS + part), load(rows, other * VECTORS + part)
        if operation == code.MULTIPLY:
            found = left * right
        elif operation == code.ABOVE:
            high = load(rows, _row_of(operands, first + 1, memory) * VECTORS + part)
            found = select(left > instruction.number, high, right)
        elif operation == code.MINIMUM:  # a NaN on either side stays
            found = select(left >= right, right, select(right > left, left, left + right))
        elif operation == code.MAXIMUM:
            found = select(left >= right, left, select(right > left, right, left + right))
        else:
            found = reinterpret(reinterpret(left) & _ALL_BUT_THE_SIGN)
        store(rows, target * VECTORS + part, found)


@inline
def _row_of(operands: Records, place: int, memory: Memory) -> int:
    return item(memory.row_of, item(operands, place).instruction)


@inline
def _add_up(instruction: Record, operands: Records, target: int, memory: Memory) -> None:
    rows, first, end = memory.rows, instruction.first_operand, instruction.end_operand
    for part in range(VECTORS):
        if first == end:
            store(rows, target * VECTORS + part, instruction.number)
        else:
            total = _term(operands, first, part, memory) + instruction.number
            for place in range(first + 1, end):
                total += _term(operands, place, part, memory)
            store(rows, target * VECTORS + part, total)


@inline
def _term(operands: Records, place: int, part: int, memory: Memory) -> Vector:
    return load(memory.rows, _row_of(operands, place, memory) * VECTORS + part) * item(operands, place).factor


@interleaved
def _apply(operation: int, one: Reals, other: Reals, target: Reals) -> None:
    if operation == code.DIVIDE:
        for lane in range(WIDTH):
            target[lane] = one[lane] / other[lane]
    elif operation == code.SQRT:
        for lane in range(WIDTH):
            target[lane] = np.sqrt(one[lane])
    elif operation == code.FLOOR:
        for lane in range(WIDTH):
            target[lane] = np.floor(one[lane])
    elif operation == code.EXP:
        for lane in range(WIDTH):
            target[lane] = checked_exp(one[lane])
    elif operation == code.LOG:
        for lane in range(WIDTH):
            target[lane] = checked_log(one[lane])
    elif operation == code.LOG1P:
        for lane in range(WIDTH):
            target[lane] = _checked_log1p(one[lane])
    elif operation == code.POWER:
        for lane in range(WIDTH):
            target[lane] = power(one[lane], other[lane])
    elif operation == code.LOG_ADD:
        for lane in range(WIDTH):
            target[lane] = _log_add(one[lane], other[lane])
    elif operation == code.LOG_ONE_LESS:
        for lane in range(WIDTH):
            target[lane] = _log_one_less(one[lane])
    else:
        for lane in range(WIDTH):
            target[lane] = log_gamma(one[lane]) if one[lane] > 0 else np.nan


@inline
def _checked_log1p(number: float) -> float:
    rounded = 1 + number
    correction = number / (rounded - 1) if rounded < np.inf else 1.0
    return number if rounded == 1 else checked_log(rounded) * correction


@inline
def _log_add(one: float, other: float) -> float:
    one, other = one if one == one else -np.inf, other if other == other else -np.inf
    larger, gap = max(one, other), -abs(one - other)
    return larger + log1p(checked_exp(gap)) if gap == gap else larger


@inline
def _log_one_less(logarithm: float) -> float:
    """Where the rest rounds to nearly 1, the digits that it has lost are added to its log."""
    rest = one_less_exp(logarithm)
    lost = (1 - rest) - checked_exp(logarithm) if rest > 0.5 else 0.0
    return checked_log(rest) + lost if logarithm <= 0 else np.nan


@routine
def _lane_by_lane(operation: int, operands: Records, target: Reals, memory: Memory) -> None:
    stream = memory.stream
    for lane in range(WIDTH):
        if operation == code.DRAW_UNIFORM:
            target[lane] = uniform_from(next_word(stream))
        elif operation == code.DRAW_NORMAL:
            target[lane] = one_normal(stream)
        else:
            first = memory.rows[_row_of(operands, 0, memory), lane]
            last = memory.rows[_row_of(operands, len(operands) - 1, memory), lane]
            if len(operands) <= 2:
                target[lane] = _drawn(operation, first, last, stream)
            else:
                deviation = memory.rows[_row_of(operands, 1, memory), lane]
                low = memory.rows[_row_of(operands, 2, memory), lane]
                target[lane] = _of_truncated(operation, first, deviation, low, last, stream)


@inline
def _drawn(operation: int, first: float, last: float, stream: Stream) -> float:
    """Parameters outside the domain give NaN, since no draw would be accepted."""
    if operation == code.DRAW_LOG_GAMMA and TINY <= first <= 2 * HUGE:
        found = one_log_gamma(first + (first < 1), stream)
        return found + log(uniform_from(next_word(stream))) / first if first < 1 else found
    is_poisson = operation == code.DRAW_POISSON and 0 <= first < np.inf
    is_binomial = operation == code.DRAW_BINOMIAL and 0 <= first <= MAX_COUNT and 0 <= last <= 1
    return one_count(is_binomial, first, last, stream) if is_poisson or is_binomial else np.nan


@inline
def _of_truncated(
    operation: int, mean: float, deviation: float, low: float, high: float, stream: Stream
) -> float:
    if not (abs(mean) < np.inf and 0 < deviation < np.inf and low < high):
        return np.nan
    law = truncated(mean, deviation, low, high)
    return one_truncated(law, stream) if operation == code.DRAW_TRUNCATED else log_mass(law)
