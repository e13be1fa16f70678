"""Sweeps of Metropolis moves, on a block of lanes at a time; `tempering.moves` describes the moves.

A move writes its proposal, and all that reads it, to trial rows. The lanes that accept then copy those over
their own. Lanes share the kind of each move, but each has its own step and its own decision.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cslw_fast.kernels.circuits import VECTORS, Block, copy_block, run_instructions, run_tape
from cslw_fast.kernels.lanes import item, load, select, store
from cslw_fast.kernels.resampling import Lanes, choose_ancestors
from cslw_fast.kernels.streams import Planes, fill_random, next_uniform
from cslw_fast.runtime.elementary import checked_exp, checked_log, single_log
from cslw_fast.runtime.jit import Reals, Record, inline, long_kernel, routine
from cslw_fast.tempering.moves import PLAIN, STANDARD, Form
from cslw_fast.tempering.tapes import WIDTH

_STEP, _GAIN, _IS_ALIVE, _HAS_MOVED = range(4)
SCRATCH_ROWS = 4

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
def resample(particles: Particles, logs: Reals, ancestors: Lanes, weights: Reals, block: Block) -> float:
    """By these log weights. Returns the log of their mean."""
    top, total = -np.inf, 0.0
    for log in logs:
        top = max(top, log)
    if top == -np.inf:
        return top
    for lane in range(len(logs)):
        weights[lane] = checked_exp(logs[lane] - top)
        total += weights[lane]
    choose_ancestors(weights, total, next_uniform(block.stream), ancestors)
    _follow(particles.tempered, ancestors, weights)
    for form in range(len(particles.coordinates)):
        for coordinate in range(particles.coordinates.shape[1]):
            _follow(particles.coordinates[form, coordinate], ancestors, weights)
    return top + checked_log(total / len(logs))


@routine
def _follow(values: Reals, ancestors: Lanes, scratch: Reals) -> None:
    for lane in range(len(values)):
        scratch[lane] = values[lane]
    for lane in range(len(values)):
        values[lane] = scratch[ancestors[lane]]


@long_kernel
def sweep(forms: tuple[Form, Form], stage: Stage, particles: Particles, block: Block) -> None:
    """Each sweep makes the moves of the standard form, and then those of the plain one, if it has any."""
    standard, plain = particles.coordinates[STANDARD], particles.coordinates[PLAIN]
    for start in range(0, len(particles.tempered), WIDTH):
        run_tape(forms[STANDARD].tape, standard, start, block)
        for _ in range(stage.sweeps):
            _make_moves(forms[STANDARD], STANDARD, stage, particles, block)
            if len(forms[PLAIN].moves):
                _hand_over(forms[STANDARD], standard, plain, start, block)
                run_tape(forms[PLAIN].tape, plain, start, block)
                _make_moves(forms[PLAIN], PLAIN, stage, particles, block)
                _take_back(forms[PLAIN], particles.scratch[_HAS_MOVED], standard, start, block)
                run_tape(forms[STANDARD].tape, standard, start, block)
        _hand_over(forms[STANDARD], standard, plain, start, block)
        _add_terms(forms[STANDARD], particles.scratch[_GAIN], particles.tempered[start:], block)


@routine
def _hand_over(form: Form, own: Reals, other: Reals, start: int, block: Block) -> None:
    """Store the block's coordinates, in both forms."""
    for coordinate in range(len(own)):
        copy_block(block.rows[coordinate], own[coordinate, start:])
        copy_block(block.rows[block.places[form.tape.outputs[coordinate]]], other[coordinate, start:])


@inline
def _take_back(form: Form, has_moved: Reals, standard: Reals, start: int, block: Block) -> None:
    """A lane that has not moved keeps the digits that the plain form may have lost."""
    for coordinate in range(len(standard)):
        _keep(
            block.rows[block.places[form.tape.outputs[coordinate]]], standard[coordinate, start:], has_moved
        )


@inline
def _keep(trial: Reals, own: Reals, flags: Reals) -> None:
    for part in range(VECTORS):
        store(own, part, select(load(flags, part) > 0.0, load(trial, part), load(own, part)))


@routine
def _add_terms(form: Form, fixed: Reals, tempered: Reals, block: Block) -> None:
    """The two parts of the log density. The tempered one is -inf if either is not finite."""
    for lane in range(WIDTH):
        fixed[lane] = tempered[lane] = 0.0
    for term in form.terms:
        total, row = tempered if term.is_tempered else fixed, block.rows[block.places[term.instruction]]
        for part in range(VECTORS):
            store(total, part, load(total, part) + load(row, part))
    for lane in range(WIDTH):
        tempered[lane] = tempered[lane] if abs(fixed[lane] + tempered[lane]) < np.inf else -np.inf


@routine
def _make_moves(form: Form, which: int, stage: Stage, particles: Particles, block: Block) -> None:
    scratch = particles.scratch
    _add_terms(form, scratch[_GAIN], scratch[_IS_ALIVE], block)
    for lane in range(WIDTH):
        scratch[_HAS_MOVED, lane] = 0.0
    for number in range(len(form.moves)):
        move = form.moves[number]
        for _ in range(move.repeats):
            fill_random(block.stream.state, particles.noise, VECTORS)
            words = particles.noise.reshape(WIDTH)
            if move.states:
                _propose_state(form, move, words, block)
            else:
                _propose_step(form, move, stage.guides[which], stage.scales[which, number], particles, block)
            _try_out(form, move, block)
            particles.accepted[which, number] += _decide(form, move, stage.power, words, scratch, block)
            _settle(form, move, scratch[_GAIN], block)


@inline
def _propose_state(form: Form, move: Record, words: np.ndarray, block: Block) -> None:
    """Any of the other states alike."""
    own = form.tape.instructions[form.changed[move.first_changed]]
    states, trial, size = block.rows[own.row], block.rows[own.trial_row], float(move.states)
    for lane in range(WIDTH):
        share = np.float64(np.int32(np.uint32(words[lane]) >> np.uint32(1))) * (2 * _UNIT)
        state = states[lane] + 1 + np.floor(share * (size - 1))
        trial[lane] = state - size if state >= size else state


@inline
def _propose_step(
    form: Form, move: Record, guides: Reals, scale: float, particles: Particles, block: Block
) -> None:
    """The difference of two guides, which is as likely as its opposite. Each lane stretches it by a power of
    two of its own, from 1/32 to 4, since lanes in the neck of a funnel need far shorter steps than most."""
    words, steps, rows = particles.noise.reshape(WIDTH), particles.scratch[_STEP], block.rows
    for lane in range(WIDTH):
        exponent = 2 - np.int64(words[lane] & _LOW_3)
        steps[lane] = scale * np.int64((_EXPONENT_OF_ONE + exponent) << 52).view(np.float64)
    starts = guides.shape[1] - WIDTH + 1
    one, other = int(next_uniform(block.stream) * starts), int(next_uniform(block.stream) * starts)
    for coordinate in form.changed[move.first_changed : move.first_changed + move.coordinates]:
        own, ends = form.tape.instructions[coordinate], (guides[coordinate, one:], guides[coordinate, other:])
        for part in range(VECTORS):
            step = (load(ends[0], part) - load(ends[1], part)) * load(steps, part)
            store(rows, own.trial_row * VECTORS + part, load(rows, own.row * VECTORS + part) + step)


@inline
def _try_out(form: Form, move: Record, block: Block) -> None:
    changed = form.changed[move.first_changed : move.end_changed]
    for place in changed[: move.coordinates]:
        block.places[place] = form.tape.instructions[place].trial_row
    run_instructions(form.tape, changed[move.coordinates :], True, block)


@inline
def _decide(form: Form, move: Record, power: float, words: np.ndarray, scratch: Reals, block: Block) -> int:
    """Leave 1 in the row `_GAIN` of each lane that accepts, and count those.

    A state is decided by Barker's rule, since under Metropolis's a fair coin would turn over every time.
    """
    gains, rows = scratch[_GAIN], block.rows
    for lane in range(WIDTH):
        uniform = (np.float32(np.int32(words[lane] >> np.uint64(33))) + np.float32(0.5)) * np.float32(
            2 * _UNIT
        )
        odds = uniform / (np.float32(1) - uniform * np.float32(move.states > 0) + np.float32(_UNIT))
        gains[lane] = -np.float64(single_log(odds))
    for place in form.changed_terms[move.first_term : move.end_term]:
        term = form.terms[place]
        own, factor = form.tape.instructions[term.instruction], power if term.is_tempered else 1.0
        for part in range(VECTORS):
            rise = load(rows, own.trial_row * VECTORS + part) - load(rows, own.row * VECTORS + part)
            store(gains, part, load(gains, part) + rise * factor)
    count, is_alive, has_moved = 0, scratch[_IS_ALIVE], scratch[_HAS_MOVED]
    for lane in range(WIDTH):
        accepts = (gains[lane] > 0) & (gains[lane] < np.inf) & (is_alive[lane] > -np.inf)
        gains[lane] = 1.0 if accepts else 0.0
        count += accepts
    for part in range(VECTORS):
        store(has_moved, part, load(has_moved, part) + load(gains, part))
    return count


@inline
def _settle(form: Form, move: Record, accepts: Reals, block: Block) -> None:
    for place in form.changed[move.first_changed : move.end_changed]:
        instruction = item(form.tape.instructions, place)
        if instruction.trial_row != instruction.row:
            _keep(block.rows[instruction.trial_row], block.rows[instruction.row], accepts)
            block.places[np.uint64(place)] = instruction.row
