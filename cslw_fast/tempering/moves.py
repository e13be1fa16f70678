"""The moves of a sweep, and the instructions that each of them must run again.

Each coordinate has a move of its own. A discrete one is offered another state. A real is offered a step along
the difference of two *guides*, which are lanes of an earlier population at the same power (ter Braak, 2006).
Such steps have the posterior's own scale and shape, with nothing to fit. The reals also step together, which
follows their correlations, and so do those at the top of the model alone.

All of that is done in each of two *forms*; see `links`.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.runtime.jit import Ints, Records, record
from cslw_fast.tempering.circuit import ABS, Node, Value, reads_of, total
from cslw_fast.tempering.tapes import Listing, Tape

STANDARD, PLAIN = range(2)

TERM = record("instruction", is_tempered=np.bool_)
MOVE = record(
    "first_changed",
    "end_changed",
    "coordinates",  # how many of the changed instructions are those that it moves. They come first.
    "first_term",  # in `Form.changed_terms`
    "end_term",
    "states",  # of a discrete coordinate; else 0
    "repeats",  # in a sweep
)

# The cost model's cycles for a lane:
_CYCLES_PER_MOVE = 5  # to propose and to decide
_CYCLES_PER_ROW = 0.7  # for each coordinate that steps, each term that is compared, and each row that is kept


class Form(NamedTuple):
    tape: Tape  # from the coordinates in this form to those in the other
    terms: Records  # TERM
    moves: Records  # MOVE
    changed: Ints  # the instructions that read each move's coordinates
    changed_terms: Ints
    cost: float  # cycles for a lane's sweep


class Terms(NamedTuple):
    fixed: Sequence[Value]
    tempered: Sequence[Value]


def form_of(
    inputs: Sequence[Node],
    outputs: Sequence[Node],
    bound: Mapping[Node, Value],
    terms: Terms,
    groups: Sequence[Sequence[int]],
    states: Sequence[int],
) -> Form:
    """There is a move for each of the `groups` of coordinates."""
    listing = Listing(inputs, bound)
    listed = [(listing.place(term), own is terms.tempered) for own in terms for term in _grouped(own)]
    records, places = np.array(listed, TERM), list(map(listing.place, outputs))
    results = {*range(len(inputs)), *places, *records["instruction"].tolist()}
    _run_with_readers(listing, results)
    tape = listing.tape(places, results | _read_apart(listing))

    costs = tape.costs + _CYCLES_PER_ROW * (tape.instructions["row"] != tape.instructions["trial_row"])
    changed = _changed_by(groups, listing.reads, len(inputs))
    changed_terms = _changed_by(groups, [listing.reads[place] for place, _ in listed], len(inputs))

    moves = np.zeros(len(groups), MOVE)
    moves["coordinates"] = [len(group) for group in groups]
    moves["states"] = [states[group[0]] for group in groups]
    for field, lists in ("changed", changed), ("term", changed_terms):
        moves[f"end_{field}"] = np.cumsum([len(own) for own in lists])
        moves[f"first_{field}"][1:] = moves[f"end_{field}"][:-1]
    cycles = _CYCLES_PER_MOVE + _CYCLES_PER_ROW * (moves["end_term"] - moves["first_term"])
    cycles += np.array([costs[own].sum() for own in changed])
    moves["repeats"] = _repeats(moves["coordinates"], cycles)
    cost = float(cycles @ moves["repeats"] + costs.sum()) if groups else 0.0
    return Form(tape, records, moves, _joined(changed), _joined(changed_terms), cost)


def _grouped(terms: Iterable[Value]) -> list[Value]:
    """Terms that read the same variables change together, so only their sum is kept."""
    groups: defaultdict[int, list[Value]] = defaultdict(list)
    for term in terms:
        groups[reads_of(term)].append(term)
    return list(map(total, groups.values()))


def _run_with_readers(listing: Listing, results: set[int]) -> None:
    """A quick instruction with one reader is run whenever that is, if a third of those moves change it
    anyway. Keeping its value would take a row of the cache, and a copy after each move."""
    readers = Counter(operand for own in listing.operands for operand in set(own))
    for place in reversed(range(len(listing.operands))):
        reads = listing.reads[place]
        for own in listing.operands[place]:
            is_quick = listing.operations[own] <= ABS and readers[own] == 1 and own not in results
            if is_quick and 3 * listing.reads[own].bit_count() >= reads.bit_count():
                listing.reads[own] = reads


def _read_apart(listing: Listing) -> set[int]:
    """The instructions that some move reads without running them."""
    return {
        operand
        for operands, reads in zip(listing.operands, listing.reads, strict=True)
        for operand in operands
        if listing.reads[operand] != reads
    }


def _changed_by(groups: Sequence[Sequence[int]], masks: Sequence[int], coordinate_count: int) -> list[Ints]:
    """For each group, the indices of the masks that have a bit set for any of its coordinates. The bits stay
    packed, since a byte for each would take gigabytes in a model with thousands of coordinates."""
    size = (coordinate_count + 7) // 8
    packed = np.frombuffer(b"".join(mask.to_bytes(size, "little") for mask in masks), np.uint8)
    by_byte = packed.reshape(len(masks), size).T.copy()
    changed = []
    for group in groups:
        is_changed = np.zeros(len(masks), np.bool_)
        for coordinate in group:
            is_changed |= (by_byte[coordinate // 8] & (1 << (coordinate % 8))) != 0
        changed.append(is_changed.nonzero()[0])
    return changed


def _repeats(sizes: Ints, cycles: np.ndarray) -> Ints:
    """A joint step of k coordinates goes 1 / sqrt(k) as far as a single one, so it takes k of them to match.
    But a joint move gets no more of the work than all the single ones together."""
    return np.clip(cycles[sizes == 1].sum() // cycles, 1, sizes).astype(np.int64)


def _joined(lists: Sequence[Ints]) -> Ints:
    return np.concatenate([np.empty(0, np.int64), *lists])
