"""The network of a table, divided into linear Gaussian members and a rest that elimination can take.

A column about anything else is left out, with all that only it needs. A row in which it is empty can still go
with the others, since a variable that is neither observed nor asked about changes nothing.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from cslw_fast.continuous.linear import Members, linear_members, on_lanes
from cslw_fast.continuous.reduction import reduced
from cslw_fast.errors import CSLWError
from cslw_fast.model.variables import Continuous, Discrete, Variable
from cslw_fast.query.conditions import Range, first_values, resolve
from cslw_fast.query.question import Given
from cslw_fast.tasks.engine import Engine


class CannotShare(CSLWError):
    """Every row needs a question of its own."""


class Division(NamedTuple):
    variables: Mapping[str, Variable]  # the members and the rest, parents first
    members: Members
    known: Mapping[str, float]  # the states and values that hold in every row
    observed: Collection[str]  # the variables whose columns can be shared


def divided(engine: Engine, given: Given, asked: Sequence[Variable], columns: Sequence[Variable]) -> Division:
    evidence, acted = resolve(engine.names, given.evidence), first_values(resolve(engine.names, given.do))
    seen = first_values(evidence)
    known = seen | acted
    free_columns = [each for each in columns if each.name not in known]
    free = [*(each for each in asked if each.name not in known), *free_columns]
    if engine.compiled and all(isinstance(each, Discrete) for each in free):
        return Division(engine.model.variables, {}, known, {each.name for each in free_columns})

    soft = [engine.names.find(name).name for name in given.likelihoods or ()]
    ranged = {each.variable.name for each in evidence if isinstance(each, Range)} - known.keys()
    in_every_row = [*(each.name for each in asked), *(each.variable.name for each in evidence), *acted, *soft]
    variables = reduced(engine.model, [*in_every_row, *(each.name for each in free_columns)], seen, acted)
    members, drawn, solvable = _sorted_out(variables, free, seen, ranged)
    if any(name in drawn and name not in solvable for name in in_every_row):
        raise CannotShare
    if any(each.name not in solvable and each.name not in known for each in asked):
        raise CannotShare

    vals = {name for name, laws in members.items() if not laws[0].variance}  # which have no density
    observed = [each.name for each in free_columns if each.name in solvable and each.name not in vals]
    if len(observed) < len(free_columns):
        variables = reduced(engine.model, [*in_every_row, *observed], seen, acted)
    members = {name: laws for name, laws in members.items() if name in variables}
    return Division(variables, members, known, set(observed))


def _sorted_out(
    variables: Mapping[str, Variable], free: Sequence[Variable], seen: Mapping[str, float], ranged: set[str]
) -> tuple[Members, Collection[str], set[str]]:
    """The linear Gaussian members; the variables that a sampler would draw as reals; and those that shared
    work can solve, which are the members without a range and the `free` ones that elimination can take."""
    tested = ranged.union(*(each.tree.parents for each in variables.values()))
    # A constant Gaussian has a closed form, but is a member here unless a threshold or a range needs that.
    untested = [each.name for each in free if isinstance(each, Continuous) and each.name not in tested]
    members, drawn = linear_members(variables, seen, also=untested), on_lanes(variables, also=untested)
    discrete = {each.name for each in free if isinstance(each, Discrete) and each.name not in drawn}
    return members, drawn, discrete | (members.keys() - ranged)
