"""The program that the kernels run: a forest laid out for batches of simulations.

A batch has `LANES` simulations. A *plane* holds one bit for each, so a set of lanes is a plane, and a
variable's value is a plane per state. A *code row* holds a value the other way, as a number per lane.

The lanes of one word may share randomness (see `compiler.latin`). Different words never do.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cslw_fast.runtime.jit import Ints, Reals, Records, record

BITS = 64  # in a word
WORDS = 32  # in a plane
LANES = WORDS * BITS
GROUPS = 2 * WORDS  # of the jackknife. Each word has two, which take turns.

CODE_BITS = 16
MAX_CODE = 2**CODE_BITS - 1

DIGITS = 5  # of the random number in base 4 that an independent draw compares; see `kernels.draws`
CELLS = 4**DIGITS

EVERY_LANE = 0  # the plane that is all ones
FIRST_FREE_PLANE = 1  # from here, a plane for each split of the tree in hand
SCRATCH_ROW = 0  # of codes
FIRST_FREE_ROW = 1

# How a step finds each lane's leaf.
BY_RULES = 0  # a mask per rule
BY_LOOKUP = 1  # a table look-up per lane, where there are too many rules for masks
BY_GUIDE = 2  # it has no tree, and mixes the tables of the `Guide`
METHODS = 3  # that have a kernel of their own
BY_LAW = 3  # by masks too, and then from parameters that differ from lane to lane; see `compiler.laws`
PAUSE = 4  # no variable's step, but the end of a stage; see `compiler.stages`

# A step turns its parents' values into its own. A drawn step's value is a state. A weighed step's is the
# *number* of the weight that the lane takes, which the residual pass looks up. Number 0 is a weight of 1.
STEP = record(
    "method",
    "states",
    "first_leaf",
    "leaves",
    "first_split",
    "splits",
    "whole_cells",  # BY_RULES, drawn: the cells that every rule hands out whole; the rest are left over
    "first_axis",  # BY_LOOKUP: the parents that index its cells
    "axes",
    "first_cell",
    "columns",  # BY_LOOKUP, drawn: of each leaf's alias table
    "first_plane",  # a plane for each state, or NONE if nothing reads them. Weighed: one for each bit.
    "code_row",  # a drawn value as codes, or NONE. BY_GUIDE: the next row has it among the labels.
    "bits",  # in its largest state or number
    "top",  # the plane of its top marks
    "first_weight",  # weighed: where its numbers start in `Program.weights`
    "span",  # weighed: its smallest non-zero weight is at least 2 ** -span
    weighed=np.bool_,
    random=np.bool_,  # BY_RULES, drawn: has any rule more than one outcome?
    largest=np.float64,  # weighed: its weights have been divided by this, so none exceeds 1
    cost=np.float64,  # cycles to take the step once
)
# The lanes at a vertex of a tree are those that arrive by any of its arcs. The root has none, and every lane.
ARC = record(
    "source",  # the plane of the lanes at the split that it leaves
    "test",  # the plane of the parent's state that it stands for
)
TEST = record(
    "first_arc",
    "end_arc",
    "plane",  # of its lanes. One that has no arcs borrows a plane that exists.
    "live",  # the plane that collects the lanes in which the split's edge is tested, or NONE
)
RULE = record("first_arc", "end_arc", "first_outcome", "outcomes", "number")  # drawn, or weighed

# A rule's states of non-zero probability come in one of two forms. Both are cumulative over the rule.
OUTCOME = record(  # for independent lanes
    "state",
    "cells",  # the multiples of 1 / CELLS in its probability, up to the step's `whole_cells`
    remainder=np.float64,  # its share of what those leave over
)
CUT = record(  # for Latin lanes; see `compiler.latin`
    "state",
    "below",  # the bits of a word whose slices lie wholly below the cut
    "through",  # those, and the one whose slice it passes through
    "jitter",  # that slice's own random word
    "fraction",  # how far through the slice, on the scale of signed words
)
AXIS = record("variable", "stride")
LINK = record("source", "target", "live")  # a move of the ball: planes, with target |= source & live
BUCKET = record("first_table", "tables", "first_label", "labels")
TABLE = record("first_entry", "first_axis", "axes")


class Rules(NamedTuple):
    tests: Records  # [split] TEST
    heads: Records  # [leaf] RULE
    arcs: Records  # ARC
    outcomes: Records  # OUTCOME, or none if lanes are Latin
    cuts: Records  # CUT, or none if they are independent


class Lookups(NamedTuple):
    axes: Records  # AXIS
    cells: NDArray[np.uint32]  # [parents' states] the leaf's number, or where it starts in `aliases`
    aliases: NDArray[np.uint64]  # a table for each leaf of a drawn step; see `compiler.aliases`


class Guide(NamedTuple):
    """A proposal that draws a variable from the product of one row from each of several tables.

    Tables cover only a variable's possible states, its *labels*.
    """

    order: Ints  # the guided variables, in the order of drawing
    buckets: Records  # [variable] BUCKET
    tables: Records  # TABLE
    axes: Records  # AXIS, over variables drawn earlier
    labels: NDArray[np.uint16]
    entries: NDArray[np.float32]
    is_corrected: bool = True  # do the variables' own trees weigh them? If not, the tables stand for those,
    log_scale: float = 0.0  # and multiply to a state's weight over exp(log_scale).

    def read_by(self, variable: int) -> list[int]:
        """The variables that its tables are over."""
        first, count, *_ = self.buckets[variable].item()
        tables = self.tables[first : first + count].tolist()
        return self.axes["variable"][tables[0][1] : tables[-1][1] + tables[-1][2]].tolist() if count else []


NO_GUIDE = Guide(
    np.empty(0, np.int64),
    np.empty(0, BUCKET),
    np.empty(0, TABLE),
    np.empty(0, AXIS),
    np.empty(0, np.uint16),
    np.empty(0, np.float32),
)


class Program(NamedTuple):
    steps: Records  # [variable] STEP
    order: Ints  # the variables that are not absent, parents first
    weighed: Ints  # those of them that are weighed
    targets: Ints
    latin: bool  # is each word's share of a draw stratified, or are all lanes independent?
    starts: Ints  # [j] a batch whose count is an odd multiple of 2 ** j takes the steps from here in `order`
    links: Records  # LINK: the moves whose outcome depends on the lane
    marks: Ints  # the planes that the ball marks, which start each batch empty
    planes: int
    weights: Reals  # [number] of each weighed step in turn
    rules: Rules
    lookups: Lookups
    guide: Guide

    @property
    def period(self) -> int:
        """The most batches that one draw serves. The first batch of each period takes every step."""
        return 1 << (len(self.starts) - 1)
