"""Cutting a run into chunks, the units of work that threads and executors get."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count

from cslw_fast.compiler.program import LANES
from cslw_fast.sampling.plan import Chunk, Plan

# A chunk's size in modelled cycles: long enough to dwarf the Python around it, short enough for Ctrl-C.
# Between the two, chunks grow with the run, so that the last is never a large part of it.
MIN_CHUNK_CYCLES = 4e6
MAX_CHUNK_CYCLES = 2e8
CHUNK_GROWTH = 1 / 24


def chunks(plan: Plan, seed: int, samples: int) -> Iterator[Chunk]:
    """The chunks of a run. They depend on the plan alone, so a shorter run is the start of a longer one."""
    # A chunk starts with all draws fresh, so it is whole periods.
    period = plan.schedule.program.period * LANES
    fewest, most = (
        max(int(cycles / (plan.cost * period)), 1) for cycles in (MIN_CHUNK_CYCLES, MAX_CHUNK_CYCLES)
    )
    done = 0
    for number in count():
        size = min(period * min(max(int(done * CHUNK_GROWTH / period), fewest), most), samples - done)
        if not size:
            return
        yield Chunk(seed, number, size)
        done += size
