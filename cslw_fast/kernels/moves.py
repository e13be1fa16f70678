"""Sweeps of Metropolis moves, on a block of lanes at a time; `tempering.moves` describes the moves.

A move writes its proposal, and all that reads it, to trial rows. The lanes that accept then copy those over
their own. Lanes share the kind of each move, but each has its own step and its own decision.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cslw_fast.kernels.circuits import VECTORS, Memory, copy_block, run_instructions, run_tape
from cslw_fast.kernels.lanes import item, load, select, store
from cslw_fast.kernels.resampling import Lanes, choose_ancestors, follow
from cslw_fast.kernels.streams import Planes, fill_random, next_uniform
from cslw_fast.runtime.elementary import checked_exp, checked_log, single_log
from cslw_fast.runtime.jit import Reals, Record, inline, long_kernel, routine
from cslw_fast.tempering.moves import PLAIN, STANDARD, Form
from cslw_fast.tempering.tapes import WIDTH

(
    _STEP,  # the stretch of each lane's step
    _FIXED,  # the two parts of its log density before the moves
    _TEMPERED,
    _MARGIN,  # by how much its log acceptance ratio beats its random threshold
    _ACCEPTS,  # 1 or 0
    _HAS_MOVED,
    SCRATCH_ROWS,
) = range(7)

_UNIT = 2.0**-32
_LOW_3 = np.uint64(7)
_EXPONENT_OF_ONE = 1023


class Stage(NamedTuple):
    """How the lanes move at one power."""

    power: float
    sweeps: int
    guides: Reals  # [form, coordinate, guide] other lanes at this power, whose differences are the steps
    scales: Reals  # [form, move] of those steps


class Particles(NamedTuple):
    coordinates: Reals  # [form, coordinate, lane]
    tempered: Reals  # [lane] the log of what is raised to the power
    accepted: Reals  # [form, move] how many times, in all lanes
    scratch: Reals  # [row, lane of a block]
    noise: Planes


@long_kernel
def resample(particles: Particles, logs: Reals, ancestors: Lanes, weights: Reals, memory: Memory) -> float:
    """By these log weights. Returns the log of their mean."""
    top, total = -np.inf, 0.0
    for log in logs:
        top = max(top, log)
    if top == -np.inf:
        return top
    for lane in range(len(logs)):
        weights[lane] = checked_exp(logs[lane] - top)
        total += weights[lane]
    choose_ancestors(weights, total, next_uniform(memory.stream), ancestors)
    follow(particles.tempered, ancestors, weights)
    for form in range(len(particles.coordinates)):
        for coordinate in range(particles.coordinates.shape[1]):
            follow(particles.coordinates[form, coordinate], ancestors, weights)
    return top + checked_log(total / len(logs))


@long_kernel
def sweep(forms: tuple[Form, Form], stage: Stage, particles: Particles, memory: Memory) -> None:
    """Each sweep makes the moves of the standard form, and then those of the plain one, if it has any."""
    standard, plain = particles.coordinates[STANDARD], particles.coordinates[PLAIN]
    for start in range(0, len(particles.tempered), WIDTH):
        run_tape(forms[STANDARD].tape, standard, start, memory)
        for _ in range(stage.sweeps):
            _make_moves(forms[STANDARD], STANDARD, stage, particles, memory)
            if len(forms[PLAIN].moves):
                _hand_over(forms[STANDARD], standard, plain, start, memory)
                run_tape(forms[PLAIN].tape, plain, start, memory)
                _make_moves(forms[PLAIN], PLAIN, stage, particles, memory)
                _take_back(forms[PLAIN], particles.scratch[_HAS_MOVED], standard, start, memory)
                run_tape(forms[STANDARD].tape, standard, start, memory)
        _hand_over(forms[STANDARD], standard, plain, start, memory)
        _add_terms(forms[STANDARD], particles.scratch[_FIXED], particles.tempered[start:], memory)


@routine
def _hand_over(form: Form, own: Reals, other: Reals, start: int, memory: Memory) -> None:
    """Store the block's coordinates, in both forms."""
    for coordinate in range(len(own)):
        copy_block(memory.rows[coordinate], own[coordinate, start:])
        copy_block(memory.rows[memory.row_of[form.tape.outputs[coordinate]]], other[coordinate, start:])


@inline
def _take_back(form: Form, has_moved: Reals, standard: Reals, start: int, memory: Memory) -> None:
    """A lane that has not moved keeps the digits that the plain form may have lost."""
    for coordinate in range(len(standard)):
        _keep(
            memory.rows[memory.row_of[form.tape.outputs[coordinate]]], standard[coordinate, start:], has_moved
        )


@inline
def _keep(trial: Reals, own: Reals, flags: Reals) -> None:
    for part in range(VECTORS):
        store(own, part, select(load(flags, part) > 0.0, load(trial, part), load(own, part)))


@routine
def _add_terms(form: Form, fixed: Reals, tempered: Reals, memory: Memory) -> None:
    """The two parts of the log density. The tempered one is -inf if either is not finite."""
    for lane in range(WIDTH):
        fixed[lane] = tempered[lane] = 0.0
    for term in form.terms:
        total, row = tempered if term.is_tempered else fixed, memory.rows[memory.row_of[term.instruction]]
        for part in range(VECTORS):
            store(total, part, load(total, part) + load(row, part))
    for lane in range(WIDTH):
        tempered[lane] = tempered[lane] if abs(fixed[lane] + tempered[lane]) < np.inf else -np.inf


@routine
def _make_moves(form: Form, which: int, stage: Stage, particles: Particles, memory: Memory) -> None:
    scratch = particles.scratch
    _add_terms(form, scratch[_FIXED], scratch[_TEMPERED], memory)
    for lane in range(WIDTH):
        scratch[_HAS_MOVED, lane] = 0.0
    for number in range(len(form.moves)):
        move = form.moves[number]
        for _ in range(move.repeats):
            fill_random(memory.stream.state, particles.noise, VECTORS)
            words = particles.noise.reshape(WIDTH)
            if move.states:
                _propose_state(form, move, words, memory)
            else:
                _propose_step(form, move, stage.guides[which], stage.scales[which, number], particles, memory)
            _try_out(form, move, memory)
            particles.accepted[which, number] += _decide(form, move, stage.power, words, scratch, memory)
            _settle(form, move, scratch[_ACCEPTS], memory)


@inline
def _propose_state(form: Form, move: Record, words: np.ndarray, memory: Memory) -> None:
    """Any of the other states alike."""
    own = form.tape.instructions[form.changed[move.first_changed]]
    states, trial, size = memory.rows[own.row], memory.rows[own.trial_row], float(move.states)
    for lane in range(WIDTH):
        share = np.float64(np.int32(np.uint32(words[lane]) >> np.uint32(1))) * (2 * _UNIT)
        state = states[lane] + 1 + np.floor(share * (size - 1))
        trial[lane] = state - size if state >= size else state


@inline
def _propose_step(
    form: Form, move: Record, guides: Reals, scale: float, particles: Particles, memory: Memory
) -> None:
    """The difference of two guides, which is as likely as its opposite. Each lane stretches it by a power of
    two of its own, from 1/32 to 4, since lanes in the neck of a funnel need far shorter steps than most."""
    words, steps, rows = particles.noise.reshape(WIDTH), particles.scratch[_STEP], memory.rows
    for lane in range(WIDTH):
        exponent = 2 - np.int64(words[lane] & _LOW_3)
        steps[lane] = scale * np.int64((_EXPONENT_OF_ONE + exponent) << 52).view(np.float64)
    starts = guides.shape[1] - WIDTH + 1
    one, other = int(next_uniform(memory.stream) * starts), int(next_uniform(memory.stream) * starts)
    for coordinate in form.changed[move.first_changed : move.first_changed + move.coordinates]:
        own, ends = form.tape.instructions[coordinate], (guides[coordinate, one:], guides[coordinate, other:])
        for part in range(VECTORS):
            step = (load(ends[0], part) - load(ends[1], part)) * load(steps, part)
            store(rows, own.trial_row * VECTORS + part, load(rows, own.row * VECTORS + part) + step)


@inline
def _try_out(form: Form, move: Record, memory: Memory) -> None:
    changed = form.changed[move.first_changed : move.end_changed]
    for place in changed[: move.coordinates]:
        memory.row_of[place] = form.tape.instructions[place].trial_row
    run_instructions(form.tape, changed[move.coordinates :], True, memory)


@inline
def _decide(form: Form, move: Record, power: float, words: np.ndarray, scratch: Reals, memory: Memory) -> int:
    """Fill in `_ACCEPTS`, and count the lanes that do. One with no density never does.

    A state is decided by Barker's rule, since under Metropolis's a fair coin would turn over every time.
    """
    margins, rows = scratch[_MARGIN], memory.rows
    for lane in range(WIDTH):
        uniform = (np.float32(np.int32(words[lane] >> np.uint64(33))) + np.float32(0.5)) * np.float32(
            2 * _UNIT
        )
        odds = uniform / (np.float32(1) - uniform * np.float32(move.states > 0) + np.float32(_UNIT))
        margins[lane] = -np.float64(single_log(odds))
    for place in form.changed_terms[move.first_term : move.end_term]:
        term = form.terms[place]
        own, factor = form.tape.instructions[term.instruction], power if term.is_tempered else 1.0
        for part in range(VECTORS):
            rise = load(rows, own.trial_row * VECTORS + part) - load(rows, own.row * VECTORS + part)
            store(margins, part, load(margins, part) + rise * factor)
    count, tempered, accepts, has_moved = 0, scratch[_TEMPERED], scratch[_ACCEPTS], scratch[_HAS_MOVED]
    for lane in range(WIDTH):
        is_accepted = (margins[lane] > 0) & (margins[lane] < np.inf) & (tempered[lane] > -np.inf)
        accepts[lane] = 1.0 if is_accepted else 0.0
        count += is_accepted
    for part in range(VECTORS):
        store(has_moved, part, load(has_moved, part) + load(accepts, part))
    return count


@inline
def _settle(form: Form, move: Record, accepts: Reals, memory: Memory) -> None:
    for place in form.changed[move.first_changed : move.end_changed]:
        instruction = item(form.tape.instructions, place)
        if instruction.trial_row != instruction.row:
            _keep(memory.rows[instruction.trial_row], memory.rows[instruction.row], accepts)
            memory.row_of[np.uint64(place)] = instruction.row
