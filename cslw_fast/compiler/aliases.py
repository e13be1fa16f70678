"""Walker's alias tables, by which a lane draws from any leaf with one look-up.

A lane picks one of the equal *columns*, and takes the column's own state below its threshold or its alias
above. Only possible states get columns, which keeps the tables of sparse trees in the cache. An entry is one
word: the alias in its lowest bits, then the own state, and the threshold in the rest.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cslw_fast.compiler.forest import Forest, entry
from cslw_fast.compiler.program import BITS
from cslw_fast.runtime.jit import Ints, Reals, Record, inline

_PRECISION = 48  # bits, of the chance of each state


class Columns(NamedTuple):
    """Scratch, with an element for each column."""

    mass: Reals  # of its own state, so scaled that a full column has 1
    states: Ints
    aliases: Ints  # the column whose state fills the rest


@inline
def count_columns(forest: Forest, tree: Record, bits: int) -> int:
    """Where states of so many bits leave thresholds too few, more columns make up the precision."""
    columns = 1 << max(_PRECISION + 2 * bits - BITS, 0)
    for leaf in range(tree.leaves):
        possible = 0
        for state in range(tree.states):
            possible += entry(forest, tree, leaf, state) > 0
        columns = max(columns, possible)
    return min(columns, tree.states)


@inline
def build_table(
    forest: Forest, tree: Record, leaf: int, step: Record, columns: Columns, table: NDArray[np.uint64]
) -> None:
    count = heaviest = 0
    for state in range(tree.states):
        if entry(forest, tree, leaf, state) > 0:
            columns.states[count] = state
            columns.mass[count] = entry(forest, tree, leaf, state) * step.columns
            heaviest = count if columns.mass[count] > columns.mass[heaviest] else heaviest
            count += 1
    for column in range(step.columns):
        if column >= count:  # even a spare column must never give an impossible state
            columns.states[column], columns.mass[column] = columns.states[heaviest], 0.0
        columns.aliases[column] = column  # which is how rounding leaves one that it cannot pair

    _pair(columns, step.columns)
    low = 2 * step.bits
    for column in range(step.columns):
        paired = columns.aliases[column] != column
        threshold = int(columns.mass[column] * float(1 << (BITS - low))) if paired else 0
        own, alias = columns.states[column], columns.states[columns.aliases[column]]
        table[column] = (threshold << low) | (own << step.bits) | alias


@inline
def _pair(columns: Columns, count: int) -> None:
    """One sweep, and no work lists. Light columns are topped up from the current heavy one, which, once it
    has become light itself, is topped up from the next."""
    mass, heavy = columns.mass, 0
    for start in range(count):
        light = start
        while mass[light] < 1 and columns.aliases[light] == light:
            while heavy < count and mass[heavy] < 1:
                heavy += 1
            if heavy == count:
                return
            columns.aliases[light] = heavy
            mass[heavy] -= 1 - mass[light]
            if heavy < start:
                light = heavy
