"""Latin lanes: the 64 lanes of a word draw each variable as a Latin hypercube (McKay and others, 1979).

Cut [0, 1) into 64 slices, and deal them to the bits of a word, by a random permutation for each variable.
The lanes below a cumulative probability p are then known in advance: a fixed word of those whose slices lie
wholly below p, and perhaps one more, whose slice p passes through. A draw takes one random word. Its low bits
turn the permutation, which sends each lane to a uniform slice, and its high bits say where in the slice the
lane is. So every lane is an exact draw, to within 2 ** -62, and a comparison costs a few instructions.

Each word has noise of its own, so words are independent, and the jackknife goes over words. Within one, every
state gets its fair share of the lanes to within one, which removes most of the variance that comes from one
variable at a time. Over the choice of permutations, the variance is never more than 64 / 63 of that of
independent lanes (Owen, 1997).
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from cslw_fast.compiler.forest import Forest, entry
from cslw_fast.compiler.program import BITS, BY_RULES, Rules
from cslw_fast.runtime.jit import Ints, Record, Records, inline, kernel

GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)

_SLICE_BITS = 6
_WITHIN_SLICE = 56  # the bits of a probability that say where in its slice it falls
_CERTAIN = 1 << (_SLICE_BITS + _WITHIN_SLICE)
_SIGN = -(1 << 63)
_TOP, _REST = np.uint64(BITS - _SLICE_BITS), np.uint64(_SLICE_BITS)

Points = NDArray[np.uint64]


@inline
def split_mix(word: np.uint64) -> np.uint64:
    """SplitMix64's hash."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inline
def deal(key: np.uint64, points: Points) -> None:
    """A random point in each slice of the unsigned words, in a random order."""
    for last in range(BITS):
        key += GOLDEN_RATIO
        word = split_mix(key)
        place = np.int64(word & np.uint64(0xFFFFFFFF)) * (last + 1) >> 32
        points[last] = points[place]
        points[place] = (np.uint64(last) << _TOP) | (word >> _REST)


def encode_cuts(forest: Forest, order: Ints, steps: Records, rules: Rules, seed: int) -> None:
    """Fill in `rules.cuts`, and the heads that point to them."""
    points, below = np.zeros(BITS, np.uint64), np.zeros(BITS + 1, np.int64)
    _encode_cuts(forest, order, steps, rules, np.uint64(seed), points, below)


@kernel
def _encode_cuts(
    forest: Forest, order: Ints, steps: Records, rules: Rules, seed: np.uint64, points: Points, below: Ints
) -> None:
    count = 0
    for variable in order:
        tree, step = forest.trees[variable], steps[variable]
        if step.method == BY_RULES and not step.weighed:
            deal(split_mix(split_mix(seed) + np.uint64(variable)), points)
            for index in range(
                BITS
            ):  # the top of a point is the bit that gets the slice; the rest, its jitter
                below[index + 1] = below[index] | 1 << np.int64(points[index] >> _TOP)
            for leaf in range(tree.leaves):
                head = rules.heads[tree.first_leaf + leaf]
                head.first_outcome = count
                head.outcomes = _list_cuts(forest, tree, leaf, points, below, rules.cuts[count:])
                count += head.outcomes
                step.random |= head.outcomes > 1


@inline
def _list_cuts(forest: Forest, tree: Record, leaf: int, points: Points, below: Ints, cuts: Records) -> int:
    """Sums are of integers, and the likeliest state takes the rounding, so rare ones keep their digits."""
    likeliest, rounding = 0, _CERTAIN
    for state in range(tree.states):
        rounding -= _units(entry(forest, tree, leaf, state))
        if entry(forest, tree, leaf, state) > entry(forest, tree, leaf, likeliest):
            likeliest = state
    count = total = 0
    for state in range(tree.states):
        units = _units(entry(forest, tree, leaf, state))
        if units:
            total += units + (rounding if state == likeliest else 0)
            cut, index = cuts[count], (total >> _WITHIN_SLICE) % BITS  # the last cut is never compared
            cut.state, cut.below, cut.through = state, below[index], below[index + 1]
            cut.jitter, cut.fraction = points[index] << _REST, (total << (BITS - _WITHIN_SLICE)) ^ _SIGN
            count += 1
    return count


@inline
def _units(probability: float) -> int:
    return int(probability * _CERTAIN)
