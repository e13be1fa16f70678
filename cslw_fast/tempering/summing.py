"""Summing discrete variables out of the likelihood, so that they need not move.

This is variable elimination, done on the circuit and so in every lane. It takes the labels out of a mixture,
and turns a hidden Markov chain into the forward algorithm. Such a variable is drawn at the end if it is
wanted, from its chances given all the rest.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from itertools import accumulate

from cslw_fast.tempering import circuit
from cslw_fast.tempering.circuit import (
    Node,
    Value,
    above,
    bits_of,
    exp,
    log_add,
    reads_of,
    substituted,
    total,
)

MAX_JOINT_STATES = 128  # of a variable and its discrete neighbours. Every move that meets them pays for all.


class Summation:
    """`terms` are logs. `states` has how many each discrete variable has, by its bit."""

    def __init__(self, terms: Iterable[Value], states: Mapping[int, int]) -> None:
        self.terms: dict[int, Value] = {}
        self.draws: dict[Node, Value] = {}  # of those that are summed out
        self._states, self._discrete = states, sum(1 << bit for bit in states)
        self._readers: defaultdict[int, list[int]] = defaultdict(list)
        self._added = 0
        for term in terms:
            self._add(term)

    def sum_out(self, variable: Node, log_chance: Value) -> bool:
        """Only if that is cheap. Returns whether it was."""
        (bit,) = bits_of(variable.reads)
        places = [place for place in self._readers[bit] if place in self.terms]
        neighbours = reads_of(variable, log_chance, *(self.terms[place] for place in places)) & self._discrete
        if math.prod(self._states[own] for own in bits_of(neighbours)) > MAX_JOINT_STATES:
            return False
        product = total([log_chance, *map(self.terms.pop, places)])
        logs = [substituted(product, variable, float(state)) for state in range(self._states[bit])]
        self._add(log_total := reduce(log_add, logs))
        self.draws[variable] = drawn_state([above(log, -math.inf, exp(log - log_total), 0.0) for log in logs])
        return True

    def _add(self, term: Value) -> None:
        self._added += 1
        self.terms[self._added] = term
        for bit in bits_of(reads_of(term) & self._discrete):
            self._readers[bit].append(self._added)


def drawn_state(chances: Sequence[Value]) -> Value:
    """They need not add up to 1."""
    *ends, summed = accumulate(chances)
    point = Node(circuit.DRAW_UNIFORM) * summed
    return total(above(point - end, 0.0, 1.0, 0.0) for end in ends)
