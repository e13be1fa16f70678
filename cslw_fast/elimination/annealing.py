"""A lower bound on the total, from the heavy states that simulated annealing finds.

The total is a sum over all states, so a sum over any distinct ones is a lower bound. Where the posterior has
a few sharp modes, those are nearly all of it. Annealing finds them by local moves, which have nothing in
common with the way that a proposal overlooks one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cslw_fast.elimination.factors import Factors
from cslw_fast.runtime.jit import Ints, Reals, inline, long_kernel

_LOOK_UPS, _CYCLES_PER_LOOK_UP = 1 << 25, 30  # in all, which take a few tenths of a second
_MOST_COOLINGS = 64
_POWERS = np.geomspace(0.003, 1, 100).tolist() + [1.0] * 28  # of the factors, in each sweep of a cooling
_LOG_OF_ZERO = -100.0  # while searching, so that a path may lead through impossible states


class _Walk(NamedTuple):
    ends: Ints  # [variable] where its entries in the next two end
    tables: Ints  # those that it is in
    strides: Ints
    positions: Ints  # [variable] among its possible states
    cells: Ints  # [table] the one that the positions select
    scores: Reals  # [position] scratch


def log_lower_bound(factors: Factors, seed: int, cycles: float) -> float:
    """From a search that takes no more than about this many cycles."""
    variables, strides = factors.axes["variable"], factors.axes["stride"]
    order, sizes = variables.argsort(kind="stable"), factors.sizes
    walk = _Walk(
        ends=np.bincount(variables, minlength=len(sizes)).cumsum(),
        tables=np.arange(len(factors.tables)).repeat(factors.tables["axes"])[order],
        strides=strides[order],
        positions=np.zeros(len(sizes), np.int64),
        cells=factors.tables["first"].copy(),
        scores=np.empty(sizes.max()),
    )
    generator, found = np.random.default_rng(seed), dict[bytes, float]()
    look_ups = int(min(_LOOK_UPS, cycles / _CYCLES_PER_LOOK_UP))
    coolings = look_ups // (len(_POWERS) * (int(sizes[variables].sum()) + 1))
    logs = factors.logs()
    for power in _POWERS * min(coolings, _MOST_COOLINGS):
        log_weight = _sweep(logs, sizes, walk, power, generator.random(len(sizes)))
        found[walk.positions.tobytes()] = log_weight
    return float(np.logaddexp.reduce([-np.inf, *found.values()]))


@long_kernel
def _sweep(logs: Reals, sizes: Ints, walk: _Walk, power: float, uniforms: Reals) -> float:
    """Draw each variable anew given the others, and return the log weight of the state that results."""
    first = 0
    for variable in range(len(sizes)):
        end, old = walk.ends[variable], walk.positions[variable]
        if end > first:
            for position in range(sizes[variable]):
                score = 0.0
                for entry in range(first, end):
                    cell = walk.cells[walk.tables[entry]] + (position - old) * walk.strides[entry]
                    score += max(logs[cell], _LOG_OF_ZERO)
                walk.scores[position] = power * score
            walk.positions[variable] = new = _pick(walk.scores[: sizes[variable]], uniforms[variable])
            for entry in range(first, end):
                walk.cells[walk.tables[entry]] += (new - old) * walk.strides[entry]
        first = end
    log_weight = 0.0
    for cell in walk.cells:
        log_weight += logs[cell]
    return log_weight


@inline
def _pick(scores: Reals, uniform: float) -> int:
    """A position, with a chance in proportion to the exponential of its score."""
    top, total = -np.inf, 0.0
    for score in scores:
        top = max(top, score)
    for position in range(len(scores)):
        scores[position] = total = total + np.exp(scores[position] - top)
    position = 0
    while position < len(scores) - 1 and scores[position] <= uniform * total:
        position += 1
    return position
