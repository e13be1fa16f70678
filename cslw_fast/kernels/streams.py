"""Random planes, from one SFC64 generator (Doty-Humphrey's, as in NumPy) for each word of a plane.

A stream is a function of a seed and a stream number alone, so it does not matter which thread or machine
runs a chunk.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cslw_fast.compiler.latin import GOLDEN_RATIO, split_mix
from cslw_fast.compiler.program import DIGITS, WORDS
from cslw_fast.kernels.lanes import STRIPS, Vector, load, load_strip, store, store_strip
from cslw_fast.runtime.jit import Ints, inline, kernel, routine

Planes = NDArray[np.uint64]  # [plane, word]
_Generator = tuple[Vector, Vector, Vector, np.uint64]

DIGIT_ROWS = 5
_COUNTER, _OUTPUT, STATE_ROWS = 3, 4, 5
_ONE = np.uint64(1)

_WARM_UP = 12  # rounds, as SFC64's author prescribes


class Stream(NamedTuple):
    state: Planes  # the generators' three words; their one counter; and their last output
    spare: Planes  # one plane, handed out a word at a time
    used: Ints  # [1] how many of its words are gone


@kernel
def seed_stream(stream: Stream, seed: np.uint64, number: int) -> None:
    key = split_mix(split_mix(seed + GOLDEN_RATIO) + np.uint64(number))
    for row in range(3):
        for word in range(WORDS):
            key += GOLDEN_RATIO
            stream.state[row, word] = split_mix(key)
    stream.state[_COUNTER, 0] = 1
    for _ in range(_WARM_UP):
        fill_random(stream.state, stream.spare, len(stream.spare))
    stream.used[0] = WORDS


@routine
def fill_random(state: Planes, planes: Planes, count: int) -> None:
    generator = _load_generator(state)
    for plane in range(count):
        generator, output = _advance(generator)
        store(planes, plane, output)
    _store_generator(state, generator)


@inline
def next_plane(state: Planes) -> Vector:
    counter = state[_COUNTER, 0]
    state[_COUNTER, 0] = counter + _ONE
    for strip in range(STRIPS):
        a, b, c = (
            load_strip(state, strip),
            load_strip(state, strip + STRIPS),
            load_strip(state, strip + 2 * STRIPS),
        )
        (a, b, c, _), output = _advance((a, b, c, counter))
        store_strip(state, strip, a)
        store_strip(state, strip + STRIPS, b)
        store_strip(state, strip + 2 * STRIPS, c)
        store_strip(state, strip + _OUTPUT * STRIPS, output)
    return load(state, _OUTPUT)


@inline
def fill_digits(state: Planes, digits: Planes) -> None:
    """Give each lane `DIGITS` random digits in base 4.

    Row `DIGIT_ROWS * place + k` holds the lanes whose digit in that place is below k. The rows for k = 0 and
    k = 4 never change.
    """
    generator = _load_generator(state)
    for place in range(DIGITS):
        generator, high = _advance(generator)
        generator, low = _advance(generator)
        store(digits, DIGIT_ROWS * place + 1, high & low)
        store(digits, DIGIT_ROWS * place + 2, high)
        store(digits, DIGIT_ROWS * place + 3, high | low)
    _store_generator(state, generator)


@inline
def _advance(generator: _Generator) -> tuple[_Generator, Vector]:
    a, b, c, counter = generator
    output = a + b + counter
    return (b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + output, counter + _ONE), output


@inline
def _load_generator(state: Planes) -> _Generator:
    return load(state, 0), load(state, 1), load(state, 2), state[_COUNTER, 0]


@inline
def _store_generator(state: Planes, generator: _Generator) -> None:
    a, b, c, state[_COUNTER, 0] = generator
    store(state, 0, a)
    store(state, 1, b)
    store(state, 2, c)


@inline
def next_word(stream: Stream) -> np.uint64:
    if stream.used[0] == WORDS:
        fill_random(stream.state, stream.spare, len(stream.spare))
        stream.used[0] = 0
    stream.used[0] += 1
    return stream.spare[0, stream.used[0] - 1]


@inline
def next_uniform(stream: Stream) -> float:
    """A number in [0, 1) with 53 random bits."""
    return np.int64(next_word(stream) >> np.uint64(11)) * 2.0**-53
