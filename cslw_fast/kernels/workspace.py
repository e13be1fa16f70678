"""The memory in which one thread runs batches."""

from __future__ import annotations

import math
import operator
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cslw_fast.compiler.program import BITS, DIGITS, EVERY_LANE, LANES, METHODS, WORDS
from cslw_fast.compiler.schedule import Schedule
from cslw_fast.kernels.streams import DIGIT_ROWS, STATE_ROWS, Planes, Stream
from cslw_fast.kernels.weights import LEDGER, Weights
from cslw_fast.runtime.bounds import is_checked
from cslw_fast.runtime.jit import Ints, Reals

MAX_POOLED_SETS = 16

# Rows of `Workspace.masks`. The strata follow: first the lanes of no pooled set, then each pooled set's.
ACTIVE, UNSETTLED, FIRST_STRATUM = range(3)

_CACHE_LINE = 64

# Making a workspace takes longer than a short query, so each thread keeps its last, unless that is huge.
_idle = threading.local()
_MAX_KEPT_BYTES = 1 << 24
_LEAST = 2048, 64, 8  # planes, code rows and rows of reals: room for most queries


class Workspace(NamedTuple):
    planes: Planes  # as the program assigns them
    due: Ints  # [plane] for a mark: scratch while the ball moves
    codes: NDArray[np.uint16]  # [code row, lane] with the lanes in the order of `kernels.codes`
    code_planes: Planes  # the same memory, `CODE_BITS` planes to a row
    cells: NDArray[np.uint32]  # [lane] its place in a table, in that order too
    masks: Planes  # see above
    digits: Planes  # see `streams.fill_digits`
    noise: Planes  # [bit, word] a random word per lane
    points: NDArray[np.uint64]  # [bit] scratch
    reals: Reals  # [row, lane] scratch; one row, and one more for each label of a guide
    methods: Ints  # [method] the address of the kernel that takes such steps
    stream: Stream
    weights: Weights


@contextmanager
def workspace(schedule: Schedule, more_planes: int = 0, batches: int = 1) -> Iterator[Workspace]:
    """Lend a workspace that is large enough for this many batches of the schedule at once."""
    planes = schedule.program.planes + more_planes
    needs = batches * planes, batches * schedule.code_rows, batches * schedule.real_rows
    if is_checked():  # room to spare would hide a wrong size
        yield _allocate(*needs)
        return
    work = getattr(_idle, "work", None)
    _idle.work = None
    if work is None or not all(map(operator.le, needs, (len(work.planes), len(work.codes), len(work.reals)))):
        work = _allocate(*map(max, needs, _LEAST))
    yield work
    if work.planes.nbytes + work.codes.nbytes + work.reals.nbytes <= _MAX_KEPT_BYTES:
        _idle.work = work


def _allocate(planes: int, code_rows: int, real_rows: int) -> Workspace:
    codes, reals = aligned(np.uint16, code_rows, LANES), aligned(np.float64, real_rows, LANES)
    work = Workspace(
        planes=_planes(planes),
        due=np.empty(planes, np.int64),
        codes=codes,
        code_planes=codes.view(np.uint64).reshape(-1, WORDS),
        cells=aligned(np.uint32, LANES),
        masks=_planes(FIRST_STRATUM + 1 + MAX_POOLED_SETS),
        digits=_planes(DIGITS * DIGIT_ROWS),
        noise=_planes(BITS),
        points=aligned(np.uint64, BITS),
        reals=reals,
        methods=np.zeros(METHODS, np.int64),
        stream=unseeded_stream(),
        weights=Weights(
            values=aligned(np.float64, BITS, WORDS),
            exponents=aligned(np.int64, BITS, WORDS),
            scratch=reals[0].reshape(BITS, WORDS),
            ledger=np.zeros(1, LEDGER),
        ),
    )
    work.planes[EVERY_LANE] = work.digits[DIGIT_ROWS - 1 :: DIGIT_ROWS] = ~np.uint64(0)
    work.digits[::DIGIT_ROWS] = 0
    return work


def unseeded_stream() -> Stream:
    return Stream(state=_planes(STATE_ROWS), spare=_planes(1), used=np.empty(1, np.int64))


def _planes(count: int) -> Planes:
    return aligned(np.uint64, count, WORDS)


def aligned(dtype: type, *shape: int) -> NDArray[Any]:
    """An array in which no vector straddles a cache line."""
    memory = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    if is_checked():
        memory.fill(0xFF)  # what is read before it is written is then NaN, or an index out of bounds
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _CACHE_LINE)
