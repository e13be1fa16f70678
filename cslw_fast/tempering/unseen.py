"""Weighing the states that the lanes have all but left out.

A mode may lie behind more coincidences than any lane starts with, as when twenty pumps have all failed. Or it
may die out on the way and win only at the end, as the larger of two regressions does. No move finds such a
mode again. But it often has a state of its own: a gate, a switch, a threshold or a rule. With that state as
one more observation a lead must go there, and its mean weight then says how much lies there.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.problem import Problem, parents_in, restricted
from cslw_fast.errors import ImpossibleEvidenceError
from cslw_fast.runtime.jit import Flags, Ints, Reals
from cslw_fast.tempering.path import LEAD_LANES, Lead, TooMuchWork
from cslw_fast.tempering.tapes import WIDTH
from cslw_fast.trust.verdict import UNSEEN

_FEW = UNSEEN / WIDTH  # a share of the lanes that a small island may well have none of


class Unseen(NamedTuple):
    share: float  # of all the weight, beyond what the first lead's lanes account for
    coordinates: Reals | None  # of some lanes there, unless that lead has other coordinates than the first


def weigh_unseen(
    lead: Lead, ended: Reals, new_lead: Callable[[Problem, float], Lead], cycles: float
) -> list[Unseen]:
    """Further leads share these cycles. The states that are left when those run out go unweighed. But in a
    model with reals, the state with the most evidence below it could overturn the whole answer. So if even
    its lead cannot finish, this raises `TooMuchWork`."""
    problem, others, below = lead.density.problem, list[tuple[Lead, float]](), _evidence_below(lead)
    at_start, at_end = _states(lead, below, lead.start), _states(lead, below, ended)
    has_reals, unseen = not lead.tapes.states.all(), {}
    for variable, count in below.items():
        is_possible = problem.possible_states(variable)
        shares, started = (_shares(own[variable], len(is_possible)) for own in (at_end, at_start))
        may_die_out = has_reals and count > 1  # a single observation cannot pin many reals down
        unseen[variable] = is_possible & (shares < _FEW if may_die_out else shares + started == 0)

    # The lanes of the start that are in a state which has had its lead. A state that only they have is a
    # consequence of that one, and needs no other.
    is_weighed, has_finished_any = np.zeros(LEAD_LANES, np.bool_), False
    try:
        for variable, states in unseen.items():
            lanes = states[at_start[variable]]
            is_implied = lanes.any() and is_weighed[lanes].all()
            if states.any() and not is_implied and (part := _part(problem, variable, states)):
                cycles -= (other := new_lead(part, cycles)).cycles_spent
                is_weighed, has_finished_any = is_weighed | lanes, True
                if other.is_alive:
                    others.append((other, float(states[at_end[variable]].mean())))
                    _cross_off(unseen, other)
    except TooMuchWork:
        if has_reals and not has_finished_any:
            raise
    return [_as_unseen(lead, other, seen) for other, seen in others]


def weigh_runner_up(lead: Lead, ended: Reals, runner_up: Lead) -> Unseen:
    """That is a lead of the same problem from another start; see `leads`. A narrow mode can only compete with
    a flat region by a far higher likelihood, so the likelihood tells which of the two a lane is in. The lanes
    between the runner-up's quartiles are about half of those in its region, which errs on the safe side."""
    tape = lead.density.likelihood_tape()
    own, theirs = (lead.player.outputs(tape, lanes)[0] for lanes in (ended, runner_up.coordinates))
    low, high = np.quantile(theirs, [0.25, 0.75])
    return _as_unseen(lead, runner_up, seen=float(((low <= own) & (own <= high)).mean()))


def _part(problem: Problem, variable: int, states: Flags) -> Problem | None:
    """None if zeros rule those states out."""
    with suppress(ImpossibleEvidenceError):
        return restricted(problem, variable, states)
    return None


def _cross_off(unseen: dict[int, Flags], lead: Lead) -> None:
    left = [variable for variable, states in unseen.items() if states.any()]
    for variable, states in _states(lead, left, lead.coordinates).items():
        unseen[variable] &= _shares(states, len(unseen[variable])) < _FEW


def _as_unseen(lead: Lead, other: Lead, seen: float) -> Unseen:
    log_mean = other.highest_log_mean
    share = math.exp(log_mean - np.logaddexp(log_mean, lead.log_mean))
    is_alike = other.density.moved == lead.density.moved
    return Unseen(max(share - math.e * seen, 0.0), other.coordinates if is_alike else None)


def _evidence_below(lead: Lead) -> dict[int, int]:
    """How many observations hang on each variable that has states, the most first, since the evidence can
    favour those most. Among equals the lowest comes first. The hinges of `model.hinges` select no rule, and
    are left out."""
    density, problem = lead.density, lead.density.problem
    with_laws, parents = problem.hybrid.variables if problem.hybrid else {}, parents_in(problem)
    below = {variable: 1 << bit for bit, variable in enumerate(problem.weighed.tolist())}
    for variable in sorted(density.informed, reverse=True):
        for parent in parents[variable]:
            below[parent] = below.get(parent, 0) | below[variable]
    counts = [
        (own.bit_count(), variable)
        for variable, own in below.items()
        if variable in density.model.values and problem.forest.trees["states"][variable] > 1
        if not (variable in with_laws and with_laws[variable].laws[0].only_watches)
    ]
    return {variable: count for count, variable in sorted(counts, reverse=True)}


def _states(lead: Lead, variables: Iterable[int], coordinates: Reals) -> dict[int, Ints]:
    """At each point."""
    model = lead.density.model
    variables = [variable for variable in variables if variable in model.values]
    rows = lead.player.outputs(lead.density.tape_of(list(map(model.state, variables))), coordinates)
    return dict(zip(variables, rows.astype(np.int64), strict=True))


def _shares(states: Ints, size: int) -> Reals:
    return np.bincount(states, minlength=size) / len(states)
