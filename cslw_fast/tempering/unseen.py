"""Weighing the states that no lane has been in.

A mode may lie behind more coincidences than any lane starts with, as when twenty pumps have all failed. The
likelihood is flat on the way there, so no move heads for it. But such a mode has a state of its own: a gate,
a threshold or a rule that no lane ever had. With that state as one more observation, its penalty leads the
way, and the mean weight of a lead then says how much lies there.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.problem import Problem, parents_in, restricted
from cslw_fast.errors import ImpossibleEvidenceError
from cslw_fast.runtime.jit import Flags, Reals
from cslw_fast.tempering.path import Lead, TooMuchWork

_MOST_LEADS = 4


class Unseen(NamedTuple):
    share: float  # of all the weight
    coordinates: Reals | None  # of some lanes there, unless that lead has other coordinates than the first


def weigh_unseen(lead: Lead, ended: Reals, new_lead: Callable[[Problem], Lead]) -> list[Unseen]:
    """The variables that most others test go first, since the evidence can favour those most."""
    problem, others, tries = lead.density.problem, list[Lead](), 0
    unseen = {variable: problem.possible_states(variable).copy() for variable in _tested(lead)}
    _cross_off(unseen, lead, np.hstack([lead.start, ended]))
    for variable, states in unseen.items():
        if states.any() and (tries := tries + 1) <= _MOST_LEADS:
            with suppress(ImpossibleEvidenceError, TooMuchWork):
                if (part := restricted(problem, variable, states)) and (other := new_lead(part)).has_weight:
                    others.append(other)
                    _cross_off(unseen, other, other.coordinates)
    log_total = np.logaddexp.reduce([own.log_mean for own in (lead, *others)])
    return [
        Unseen(math.exp(own.log_mean - log_total), own.coordinates if _moved(own) == _moved(lead) else None)
        for own in others
    ]


def _moved(lead: Lead) -> list[int]:
    return [coordinate.variable for coordinate in lead.density.coordinates]


def _tested(lead: Lead) -> list[int]:
    """The evidence's ancestors that have states, but for the hinges, which only watch."""
    density, problem = lead.density, lead.density.problem
    with_laws = problem.hybrid.variables if problem.hybrid else {}
    parents = parents_in(problem)
    readers = Counter(parent for variable in density.informed for parent in parents[variable])
    tested = [
        variable
        for variable in readers
        if variable in density.model.values and problem.forest.trees["states"][variable] > 1
        if not (variable in with_laws and with_laws[variable].laws[0].only_watches)
    ]
    return sorted(tested, key=lambda variable: (readers[variable], variable), reverse=True)


def _cross_off(unseen: dict[int, Flags], lead: Lead, coordinates: Reals) -> None:
    model = lead.density.model
    variables = [variable for variable, states in unseen.items() if states.any() and variable in model.values]
    rows = lead.player.outputs(lead.density.tape_of(list(map(model.state, variables))), coordinates)
    for variable, row in zip(variables, rows, strict=True):
        unseen[variable][row.astype(np.int64)] = False
