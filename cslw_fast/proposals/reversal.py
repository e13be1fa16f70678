"""Letting a linear Gaussian observation guide its parent's draw, by reversing the arc between them.

If x ~ N(m, v) and y ~ N(a x + b, r), then just as truly

    y ~ N(a m + b, a² v + r)
    x ~ N(m + k (y - a m - b), 1 / (1 / v + a² / r)),  where k = a / (a² + r / v).

So the observed y is weighed before x is drawn, and x is drawn where y wants it. That is the optimal proposal
of a particle filter (Doucet, Godsill and Andrieu, 2000). All of m, v, a, b and r may be expressions of other
variables. Where the two have several rules, each pair of rules is treated by itself.

A uniform x becomes a truncated Gaussian in the same way, if its bounds, a, b and r are constants.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import product
from typing import NamedTuple, cast

import numpy as np

from cslw_fast.compiler.forest import WEIGHED
from cslw_fast.compiler.graph import find_edges
from cslw_fast.compiler.lowering import lower
from cslw_fast.compiler.problem import Problem, parents_in
from cslw_fast.kernels.boosts import SHORTEST_JUMP
from cslw_fast.model.densities import Gaussian
from cslw_fast.model.expressions import Expression, Operation, affine, apply, names_in, substituted, value_of
from cslw_fast.model.laws import Law
from cslw_fast.model.tree import Split, Tree, table_tree
from cslw_fast.model.variables import Continuous

# Each further observation of one parent multiplies its rules and lengthens its expressions.
_MAX_RULES, _MAX_TERMS = 16, 64
_JUMP_GROWTH = 3  # of the terms, so that jumping scouts are guided by every observation that a run is
_SMALL = 1e-100  # a product of three such numbers is still a float
_POSITIVE_FAMILIES = ("gamma", "beta", "exponential", "lognormal")
_TREE_FIELDS = ["first_leaf", "leaves", "first_split", "splits"]


def with_reversed_arcs(problem: Problem, evidence: Iterable[int], rows: Mapping[int, int] = {}) -> Problem:
    """The problem with each of these observations guiding a parent, where it can. Its variables are then no
    longer numbered parents first.

    A filter gives the row in which each variable is first needed, and no observation guides an earlier one.
    """
    if problem.hybrid is None:
        return problem
    reversal = _Reversal(problem, rows)
    for observation in evidence:
        reversal.try_on(observation)
    return reversal.problem()


class _Reversal:
    def __init__(self, problem: Problem, rows: Mapping[int, int]) -> None:
        assert problem.hybrid
        self._original, self._hybrid, self._rows = problem, problem.hybrid, rows
        self._roles, self._parents = problem.forest.trees["role"].tolist(), parents_in(problem)
        self._ranks = {variable: variable for variable in self._parents}  # none is below a parent's
        self._reals = {v: each for v, each in self._hybrid.variables.items() if isinstance(each, Continuous)}
        self._numbers = {each.name: variable for variable, each in self._reals.items()}
        self._selectors: dict[int, int] = {}
        self._pairs: list[tuple[int, int]] = []  # the two selectors that each new one joins
        self._possible: dict[int, np.ndarray] = {}  # of the new selectors
        self._changed: dict[int, None] = {}

    def try_on(self, child: int) -> None:
        if child not in self._reals or self._roles[child] != WEIGHED:
            return
        seen = [self._through_functions(law) for law in self._reals[child].laws]
        reads = {self._numbers[name] for law in seen for name in law.reads}
        if not reads:
            return
        parent = max(reads, key=self._ranks.__getitem__)
        own = self._reals[parent]
        if len(own.laws) * len(seen) > _MAX_RULES or self._rows.get(parent) != self._rows.get(child):
            return
        pairs = list(product(own.laws, seen))
        turned = [self._reversed(own.name, *pair, self._hybrid.values[child]) for pair in pairs]
        others = [*(reads - {parent}), *self._selector_among_parents(child)]
        if any(turned) and self._place_above(others, parent):
            priors, observed = zip(*(new or old for new, old in zip(turned, pairs, strict=True)), strict=True)
            selector = self._joint_selector(parent, child)
            self._replace(parent, priors, selector)
            self._replace(child, observed, selector)

    def problem(self) -> Problem:
        """The new selectors are appended, and the changed variables get new trees that say what they read."""
        if not self._changed:
            return self._original
        forest, first = self._original.forest, len(self._roles)
        sizes = forest.trees["states"].tolist() + [len(flags) for flags in self._possible.values()]
        trees = [
            table_tree({str(v): sizes[v] for v in pair}, np.eye(sizes[pair[0]] * sizes[pair[1]]))
            for pair in self._pairs
        ]
        for variable in self._changed:
            splits = (Split(str(v), (place,) * sizes[v]) for place, v in enumerate(self._parents[variable]))
            trees.append(Tree(np.ones((1, int(forest.trees["states"][variable]))), tuple(splits)))
        forest = lower(trees, {str(variable): variable for variable in self._parents}, after=forest)
        end = first + len(self._pairs)
        for field in _TREE_FIELDS:
            forest.trees[field][list(self._changed)] = forest.trees[field][end:]
        forest = forest._replace(trees=forest.trees[:end])
        possible = np.ones(forest.state_count, np.bool_)
        possible[: len(self._original.possible)] = self._original.possible[: len(possible)]
        for selector, flags in self._possible.items():
            possible[forest.trees["first_state"][selector] :][: len(flags)] = flags
        hybrid = self._hybrid._replace(
            variables={**self._hybrid.variables, **self._reals}, selectors=self._selectors
        )
        return Problem(forest, find_edges(forest), self._original.targets, possible, hybrid)

    def _through_functions(self, law: Law) -> Law:
        """With each `val` that it reads written out, as far as that stays short."""
        while law.family == "gaussian":
            parents = {name: self._reals[self._numbers[name]].laws for name in law.reads}
            functions = {
                name: laws[0].parameters[0]
                for name, laws in parents.items()
                if len(laws) == 1 and laws[0].family == "val"
            }
            inlined = Law(
                law.family, tuple(substituted(each, functions) for each in law.parameters), law.place
            )
            if not functions or not _is_short(inlined):
                break
            law = inlined
        return law

    def _reversed(self, name: str, prior: Law, seen: Law, value: float) -> tuple[Law, Law] | None:
        """The parent's law and the observation's, or None if they have no closed form."""
        if not (seen.family == "gaussian" and name in seen.reads):
            return None
        line, r = affine(seen.parameters[0], [name]), seen.parameters[1]
        if line is None or name in names_in(r) or not self._is_positive(r):
            return None
        reading, laws = _Reading(value, line.slopes[name], line.offset, r), None
        if prior.family == "gaussian" and self._is_positive(prior.parameters[1]):
            is_first = self._numbers[name] not in self._changed
            laws = _with_gaussian(prior, reading, self._hybrid.jump_chance if is_first else 0.0)
        elif prior.family == "uniform":
            laws = _with_uniform(prior, reading)
        most = _MAX_TERMS * (_JUMP_GROWTH if self._hybrid.jump_chance else 1)
        if laws is None or not all(_is_short(law, most) for law in laws):
            return None
        place = " with ".join(filter(None, (prior.place, seen.place)))
        return replace(laws[0], place=place), replace(laws[1], place=place)

    def _is_positive(self, variance: Expression) -> bool:
        """Plainly so. Any other might be negative in some lanes, which the new laws could hide."""
        match variance:
            case str(name):
                laws = self._reals[self._numbers[name]].laws
                return all(law.family in _POSITIVE_FAMILIES for law in laws)
            case Operation("exp", _):
                return True
            case Operation("+" | "*" | "/" | "sqrt", operands):
                return all(map(self._is_positive, operands))
            case Operation("max", operands):
                return any(map(self._is_positive, operands))
            case Operation("**", (base, float())):
                return self._is_positive(base)
        return isinstance(variance, float) and 0 < variance < np.inf

    def _place_above(self, variables: Iterable[int], parent: int) -> bool:
        """Rank these no later than the parent, so that it may read them; unless one descends from it."""
        rank, found, pending = self._ranks[parent], set[int](), list(variables)
        while pending:
            if (variable := pending.pop()) not in found and self._ranks[variable] >= rank:
                found.add(variable)
                pending += self._parents[variable]
        if parent not in found:
            self._ranks |= dict.fromkeys(found, rank)
        return parent not in found

    def _selector_among_parents(self, variable: int) -> list[int]:
        if len(self._reals[variable].laws) == 1:
            return []
        return [self._selectors.get(variable, self._hybrid.selector(variable))]

    def _joint_selector(self, parent: int, child: int) -> list[int]:
        """The variable whose state picks the pair of their rules, if there is a choice."""
        both = [*self._selector_among_parents(parent), *self._selector_among_parents(child)]
        if len(both) < 2:
            return both
        number = len(self._roles) + len(self._pairs)
        flags = [
            self._possible[v] if v in self._possible else self._original.possible_states(v) for v in both
        ]
        self._pairs.append((both[0], both[1]))
        self._possible[number], self._parents[number] = np.outer(*flags).ravel(), both
        self._ranks[number] = self._ranks[parent]
        return [number]

    def _replace(self, variable: int, laws: tuple[Law, ...], selector: list[int]) -> None:
        self._reals[variable] = replace(self._reals[variable], densities=laws)
        reads = dict.fromkeys(self._numbers[name] for law in laws for name in law.reads)
        self._parents[variable], self._changed[variable] = [*reads, *selector], None
        if selector:
            (self._selectors[variable],) = selector


class _Reading(NamedTuple):
    """An observed y ~ N(a x + b, r)."""

    y: float
    a: Expression
    b: Expression
    r: Expression


def _with_gaussian(prior: Law, reading: _Reading, jump_chance: float) -> tuple[Law, Law]:
    (m, v), (y, a, b, r) = prior.parameters, reading
    expected, square = apply("+", _times(a, m), b) if b != 0 else _times(a, m), apply("*", a, a)
    miss = apply("-", y, expected)
    if jump_chance:
        v = _widened_for_jumps(v, square, r, miss, jump_chance)
    gain = apply("/", a, apply("+", square, apply("/", r, v)))
    variance = apply("/", 1.0, apply("+", apply("/", 1.0, v), apply("/", square, r)))
    return (
        Law("gaussian", (apply("+", m, _times(gain, miss)), variance)),
        Law("gaussian", (expected, apply("+", _times(square, v), r))),
    )


def _widened_for_jumps(
    v: Expression, square: Expression, r: Expression, miss: Expression, chance: float
) -> Expression:
    """For jumping scouts. Where y is a jump away from its prediction, its variance becomes about
    (miss / chance)². So x lands on the reading, whose density is about chance / |miss|."""
    reach = apply("*", SHORTEST_JUMP**2, apply("+", _times(square, v), r))
    beyond = apply("-", apply("*", miss, miss), reach)
    return apply("max", v, apply("/", beyond, apply("*", square, chance**2)))


def _with_uniform(prior: Law, reading: _Reading) -> tuple[Law, Law] | None:
    """The observation's density is then a constant, for which a Gaussian of that height stands."""
    numbers = [value_of(each) for each in (*prior.parameters, *reading)]
    if None in numbers:
        return None
    low, high, y, a, b, r = cast(list[float], numbers)
    if not (low < high and _SMALL < abs(a) < 1 / _SMALL and _SMALL < r < 1 / _SMALL):
        return None
    given = Gaussian((y - b) / a, r / a**2)
    density = given.mass(low, high) / abs(a) / (high - low)
    if not _SMALL < density < 1 / _SMALL:
        return None
    return (
        Law("truncated_gaussian", (given.mean, given.variance, low, high)),
        Law("gaussian", (y, 1 / (math.tau * density**2))),
    )


def _times(factor: Expression, other: Expression) -> Expression:
    return other if factor == 1 else apply("*", factor, other)


def _is_short(law: Law, most: int = _MAX_TERMS) -> bool:
    return sum(1 for _ in law.reads) <= most
