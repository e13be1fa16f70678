"""Equations with noise, such as y = f(x) + Normal(0, 1), as laws that can weigh an observed value."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from cslw_fast.model.choices import pick_alongside
from cslw_fast.model.densities import Density
from cslw_fast.model.expressions import Expression, affine, names_in
from cslw_fast.model.laws import COUNTS, Law, as_law, transformed
from cslw_fast.model.tree import Tree
from cslw_fast.model.variables import Continuous, Variable


class _Noise(NamedTuple):
    """A value is offset + slope * a draw of the law."""

    law: Law
    offset: Expression
    slope: Expression


def with_noise(
    variable: Continuous, place: int, variables: Mapping[str, Variable], readers: Mapping[str, int]
) -> Density | Law:
    """An observed `val` has a density if it is affine in *noise*: a hidden variable that no other law reads.

    Then it takes the law of the noise, followed by the offset and the slope, and the noise is never drawn.
    """
    rule = variable.densities[place]
    if not isinstance(rule, Law) or rule.family != "val":
        return rule
    private = (variables[name] for name in dict.fromkeys(rule.reads) if readers[name] == 1)
    candidates = (_as_noise(noise, rule.parameters[0], variable.tree, place) for noise in private)
    usable = [noise for noise in candidates if noise and _gives_weight(noise, variables)]
    if not usable:
        return rule
    best = min(usable, key=lambda noise: (noise.law.family in COUNTS, not isinstance(noise.slope, float)))
    return transformed(best.law, best.offset, best.slope, rule.place)


def _as_noise(noise: Variable, value: Expression, tree: Tree, place: int) -> _Noise | None:
    """The noise must have one random law wherever the tree picks this place. Elsewhere it may have any."""
    if not (noise.hidden and isinstance(noise, Continuous)) or noise.cuts:
        return None
    terms, pick = affine(value, [noise.name]), pick_alongside(noise.tree, tree, place)
    if terms is None or pick is None or (law := as_law(noise.densities[pick])).family == "val":
        return None
    return _Noise(law, terms.offset, terms.slopes[noise.name])


def _gives_weight(noise: _Noise, variables: Mapping[str, Variable]) -> bool:
    """A count in the slope may be 0. And a count plus a real has a density, but no mass."""

    def is_count(name: str) -> bool:
        laws = variables[name].laws
        return bool(laws) and all(law.family in COUNTS for law in laws)

    if noise.law.family in COUNTS:
        return isinstance(noise.slope, float) and all(map(is_count, names_in(noise.offset)))
    return not any(map(is_count, names_in(noise.slope)))
