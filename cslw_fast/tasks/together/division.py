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
    wanted = [*(each.name for each in asked), *(each.variable.name for each in evidence), *acted, *soft]
    variables = reduced(engine.model, [*wanted, *(each.name for each in free_columns)], seen, acted)
    tested = ranged.union(*(each.tree.parents for each in variables.values()))
    lone = [each.name for each in free if isinstance(each, Continuous) and each.name not in tested]
    members, real = linear_members(variables, seen, also=lone), on_lanes(variables, also=lone)
    covered = {each.name for each in free if isinstance(each, Discrete) and each.name not in real}
    covered |= members.keys() - ranged
    if any(name in real and name not in covered for name in wanted):
        raise CannotShare
    if any(each.name not in covered and each.name not in known for each in asked):
        raise CannotShare

    vals = {name for name, laws in members.items() if not laws[0].variance}
    observed = [each.name for each in free_columns if each.name in covered and each.name not in vals]
    if len(observed) < len(free_columns):
        variables = reduced(engine.model, [*wanted, *observed], seen, acted)
    members = {name: laws for name, laws in members.items() if name in variables}
    return Division(variables, members, known, set(observed))
