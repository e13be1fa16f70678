"""The loop over batches."""

from __future__ import annotations

import numpy as np

from cslw_fast.compiler.laws import Laws
from cslw_fast.compiler.packing import Products
from cslw_fast.compiler.program import BITS, LANES, WORDS, Program
from cslw_fast.kernels.linking import boxed
from cslw_fast.kernels.residual import ResidualSets, weigh
from cslw_fast.kernels.simulate import simulate
from cslw_fast.kernels.streams import Planes
from cslw_fast.kernels.tally import Totals
from cslw_fast.kernels.workspace import ACTIVE, Workspace
from cslw_fast.runtime.jit import inline, long_kernel


@long_kernel
def run_batches(
    program: Program,
    residual: ResidualSets,
    products: Products,
    work: Workspace,
    samples: int,
    turn: int,
    with_marks: bool,
    strata: Totals,
    pieces: Totals,
) -> int:
    """Add `samples` samples to the totals. The last batch stays in the workspace.

    Each word's two groups take turns, a whole period at a time, so that no draw serves two groups. `turn` is
    the one that starts. Returns how many samples went to the second groups.
    """
    return _run(program, residual, products, None, work, samples, turn, with_marks, strata, pieces)


@long_kernel
def run_real_batches(
    program: Program,
    residual: ResidualSets,
    products: Products,
    laws: Laws,
    work: Workspace,
    samples: int,
    turn: int,
    with_marks: bool,
    strata: Totals,
    pieces: Totals,
) -> int:
    """`run_batches`, with real-valued lanes."""
    return _run(program, residual, products, laws, work, samples, turn, with_marks, strata, pieces)


@inline
def _run(
    program: Program,
    residual: ResidualSets,
    products: Products,
    laws: Laws | None,
    work: Workspace,
    samples: int,
    turn: int,
    with_marks: bool,
    strata: Totals,
    pieces: Totals,
) -> int:
    seconds, box = 0, boxed((program, work))
    for batch in range((samples + LANES - 1) // LANES):
        lanes, half = min(samples - batch * LANES, LANES), (turn + (batch >> (len(program.starts) - 1))) & 1
        if batch == 0 or lanes < LANES:
            _activate(work.masks, lanes)
        simulate(program, laws, work, box, batch, with_marks)
        weigh(program, residual, products, laws, work, half, strata, pieces)
        seconds += half * lanes
    return seconds


@inline
def _activate(masks: Planes, lanes: int) -> None:
    """Let only so many lanes count, shared evenly among the words."""
    for word in range(WORDS):
        bits = (lanes + WORDS - 1 - word) // WORDS
        masks[ACTIVE, word] = np.uint64(-1 if bits == BITS else (1 << bits) - 1)
