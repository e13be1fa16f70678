"""A problem as a path of densities over its *coordinates*, which are the random variables that must move.

    log density at a power = sum(fixed terms) + power * sum(tempered terms)

At power 1 that is the joint density of the coordinates and the evidence. At power 0 it is the *start*, which
lanes are drawn from. As a rule that is the prior, but wider: rare states are common in it, and a real at the
top of the model sometimes lies far out in a tail (see `starts`). So an explanation that the prior all but
rules out has lanes from the beginning, and loses them only if the evidence does not make up for it. Any real
can also be given a narrow start, at a *spot*, where a vague prior would hide a mode (see `leads`).
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.problem import Problem, informed_by
from cslw_fast.tempering.circuit import (
    Node,
    Value,
    above,
    bits_of,
    by_state,
    exp,
    log,
    reads_of,
    total,
)
from cslw_fast.tempering.starts import Spot, narrow_start, wide_start
from cslw_fast.tempering.summing import Summation, drawn_state
from cslw_fast.tempering.tapes import Tape, tape_of
from cslw_fast.tempering.translation import Choice, Real, Translation

_RARE_STATES = 4  # that a lane starts with, at most about
_FINEST = 2.0**-36  # a plain coordinate tells apart steps of its standard one that are this small beside it


class Coordinate(NamedTuple):
    variable: int
    standard: Node
    plain: Node  # the same node, unless the variable is a real whose law reads others
    states: int  # 0 for a real
    is_top: bool  # is it a real whose law reads no other real?


class Density:
    """The coordinates of a problem, and the terms of its log density, as values of a circuit.

    The observations that are `ignored` add nothing to the likelihood, which counts `copies` times. The
    variables that have `spots` start there instead. If `confined`, those starts also take the place of their
    priors; see `leads`.

    Each mapping binds some variables to values that read others; see `tapes.Listing`.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        problem: Problem,
        ignored: Collection[int] = (),
        copies: int = 1,
        spots: Mapping[int, Spot] = {},
        *,
        confined: bool = False,
    ) -> None:
        informed = set(informed_by(problem, problem.weighed).tolist())
        self.coordinates: list[Coordinate] = []
        self.fixed: list[Value] = []
        self.tempered: list[Value] = []
        self.likelihoods: list[Value] = []  # logs, which are among the tempered terms
        self.log_slopes: list[Value] = []  # of the plain coordinates; NaN where one is beyond the floats
        self.from_standard: dict[Node, Value] = {}
        self.from_plain: dict[Node, Value] = {}
        self.start: dict[Node, Value] = {}  # the draws of the standard coordinates
        self.rest: dict[Node, Value] = {}  # the draws of all other random variables, given the coordinates
        self.log_excess = 0.0  # a bound on the prior's density over the start's
        self.model = model = Translation(problem, ignored)
        self.problem, self.informed, self._spots, self._is_confined = problem, informed, spots, confined

        moving = self._sum_out({v: own for v, own in model.random.items() if v in informed})
        self.tempered += [copies * term for term in self.likelihoods]
        self._reals = reads_of(*(own.plain for own in moving.values() if isinstance(own, Real)))
        self._top_count = sum(isinstance(own, Real) and self._is_top(own) for own in moving.values())
        self._choices = sum(isinstance(own, Choice) for own in moving.values())
        for variable, own in model.random.items():
            if variable in moving:
                self._add_real(variable, own) if isinstance(own, Real) else self._add_choice(variable, own)
            elif isinstance(own, Real):
                self.rest |= {own.standard: own.link.draw, own.plain: own.link.plain}
            else:
                self.rest.setdefault(own.state, drawn_state(list(map(exp, own.log_chances))))

    @property
    def moved(self) -> list[int]:
        """The variables of the coordinates."""
        return [coordinate.variable for coordinate in self.coordinates]

    @property
    def standard(self) -> list[Node]:
        return [coordinate.standard for coordinate in self.coordinates]

    @property
    def plain(self) -> list[Node]:
        return [coordinate.plain for coordinate in self.coordinates]

    @property
    def tops(self) -> list[int]:
        """The places of the top reals among the coordinates."""
        return [place for place, coordinate in enumerate(self.coordinates) if coordinate.is_top]

    def real(self, place: int) -> Real:
        """Of this coordinate."""
        real = self.model.random[self.coordinates[place].variable]
        assert isinstance(real, Real)
        return real

    def tape_of(self, outputs: Sequence[Value], drawn: Mapping[Node, Value] = {}) -> Tape:
        """From the standard coordinates. It draws any other variables that these need, unless `drawn` says
        how."""
        return tape_of(outputs, self.standard, {**self.from_standard, **self.rest, **drawn})

    def start_tape(self) -> Tape:
        """It draws the standard coordinates."""
        return tape_of(self.standard, [], self.start | self.from_standard)

    def likelihood_tape(self) -> Tape:
        """From the standard coordinates to the log likelihood."""
        return self.tape_of([total(self.likelihoods)])

    def _sum_out(self, informed: dict[int, Real | Choice]) -> dict[int, Real | Choice]:
        """Returns those that are left. A variable with any of those below it is left too."""
        choices = [own for own in informed.values() if isinstance(own, Choice)]
        states = {bit: len(own.log_chances) for own in choices for bit in bits_of(own.state.reads)}
        summation, moving, needed = Summation(self.model.likelihoods, states), dict[int, Real | Choice](), 0
        for variable, own in reversed(informed.items()):
            if isinstance(own, Real):
                moving[variable], needed = own, needed | reads_of(*own.link)
            elif needed & own.state.reads or not summation.sum_out(
                own.state, by_state(own.state, own.log_chances)
            ):
                moving[variable], needed = own, needed | reads_of(*own.log_chances)
        self.likelihoods += summation.terms.values()
        self.rest |= summation.draws
        return moving

    def _is_top(self, real: Real) -> bool:
        return not reads_of(*real.link) & self._reals & ~real.plain.reads

    def _add_real(self, variable: int, real: Real) -> None:
        standard, plain, link = real
        self.from_standard[plain] = link.plain
        if reads_of(*link) & ~reads_of(standard, plain):
            self.from_plain[standard] = link.standard
            self.log_slopes.append(above(link.slope - _FINEST * abs(plain), 0.0, log(link.slope), math.nan))
        else:
            self.from_plain[plain], plain = link.plain, standard
        self.coordinates.append(Coordinate(variable, standard, plain, states=0, is_top=self._is_top(real)))

        spot = self._spots.get(variable)
        if not (spot or self._is_top(real)):
            self.start[standard] = link.draw
            self.fixed.append(link.log_density)
            return
        start = narrow_start(real, self._top_count, spot) if spot else wide_start(real, self._top_count)
        self.start[standard] = start.draw
        self.fixed.append(start.log_density)
        if not (spot and self._is_confined):
            self.tempered.append(link.log_density - start.log_density)
        self.log_excess += start.log_excess

    def _add_choice(self, variable: int, choice: Choice) -> None:
        state, logs = choice.state, choice.log_chances
        self.coordinates.append(Coordinate(variable, state, state, states=len(logs), is_top=False))
        if choice.is_table:
            rows = self.problem.forest.leaf_rows(variable)
            widths = np.where(
                rows > 0, np.maximum(rows, min(_RARE_STATES / self._choices, 1) / len(logs)), 0.0
            )
            starts = widths / widths.sum(axis=1, keepdims=True)
            ratios = np.where(rows > 0, np.log(rows / starts), 0.0)
            logs = [self.model.by_leaf(variable, column) for column in np.log(starts).T]
            self.tempered.append(
                by_state(state, [self.model.by_leaf(variable, column) for column in ratios.T])
            )
            self.log_excess += float(ratios.max())
        self.start[state] = drawn_state(list(map(exp, logs)))
        self.fixed.append(by_state(state, logs))
