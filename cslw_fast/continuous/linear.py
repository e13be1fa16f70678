"""Solving the linear Gaussian parts of a model, where sampling them blind would waste nearly every sample.

A *block* is a set of Gaussian variables whose means are affine in one another. Given a *regime*, a choice of
each one's law by their discrete parents, the block's log density is a sum of squares, so its evidence and
posterior are a least-squares problem. The block is then replaced by what the rest of the question needs of
it: a weight for each regime, and the posterior of the variables that are asked about or used elsewhere.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cslw_fast.continuous.reduction import choosing
from cslw_fast.model.densities import Constant, Density, Gaussian
from cslw_fast.model.expressions import Expression, affine, apply
from cslw_fast.model.laws import Law, as_law, simplest
from cslw_fast.model.tree import Tree, TreeBuilder
from cslw_fast.model.variables import Continuous, Variable, parents_of
from cslw_fast.runtime.elementary import HALF_LOG_TAU
from cslw_fast.runtime.jit import Ints, Reals

MAX_REGIMES = 1024  # joint states of a block's discrete parents
MAX_ENTRIES = 1 << 25  # in the matrices of all regimes, which then take 256 MiB and seconds
MAX_TERMS = 200_000  # in the laws that replace a block, each of which is made in Python


@dataclass(frozen=True)
class _Weight(Gaussian):
    """Stands for the density of a block's evidence in one regime, which one observed member carries."""

    log_weight: float = 0.0

    def log_density(self, value: float) -> float:
        return self.log_weight


class _Linear(NamedTuple):
    offset: float
    slopes: dict[str, float]
    variance: float  # 0 for a `val`


def solved(
    variables: Mapping[str, Variable],
    observed: Mapping[str, float],
    asked: Collection[str],
    bounded: Collection[str],
    *,
    jointly: bool,
) -> dict[str, Variable]:
    """The variables, which come parents first, with each block solved that is small enough.

    The question has ranges on those that are `bounded`. Unless `jointly`, it wants only marginals.
    """
    members = _members(variables, observed)
    used = set(bounded).union(*(parents_of(each) for name, each in variables.items() if name not in members))
    result = dict(variables)
    for names in _blocks(members):
        kept = [name for name in names if name not in observed and (name in used or name in asked)]
        are_apart = len(kept) <= 1 or not (jointly or used.intersection(kept))
        if len(names) == 1 and not used.intersection(names):
            continue
        if are_apart or observed.keys() & set(names):
            block = _Block({name: members[name] for name in names}, variables, observed)
            if replacements := block.is_small and block.replacements(kept, are_apart=are_apart):
                for name in names:
                    del result[name]
                result.update((variable.name, variable) for variable in replacements)
    return result


def _members(variables: Mapping[str, Variable], observed: Collection[str]) -> dict[str, list[_Linear]]:
    """The variables that may be in a block, with their laws. A regime must not depend on any real lane."""
    read = {name for variable in variables.values() for law in variable.laws for name in law.reads}
    members: dict[str, list[_Linear]] = {}
    downstream: set[str] = set()
    for name, variable in variables.items():
        is_real = bool(variable.laws) or name in read
        if is_real and isinstance(variable, Continuous) and downstream.isdisjoint(variable.tree.parents):
            laws = [found for density in variable.densities if (found := _linear(as_law(density), members))]
            is_random = [law.variance > 0 for law in laws]
            if len(laws) == len(variable.densities) and (
                all(is_random) or not (any(is_random) or name in observed)
            ):
                members[name] = laws
        if is_real or not downstream.isdisjoint(variable.tree.parents):
            downstream.add(name)
    return members


def _linear(law: Law, members: Collection[str]) -> _Linear | None:
    terms = affine(law.parameters[0], members) if law.family in ("gaussian", "val") else None
    if terms is None:
        return None
    parts = [terms.offset, law.parameters[1] if law.family == "gaussian" else 0.0, *terms.slopes.values()]
    numbers = [part for part in parts if isinstance(part, float) and math.isfinite(part)]
    if len(numbers) < len(parts) or (law.family == "gaussian" and numbers[1] <= 0):
        return None
    return _Linear(numbers[0], dict(zip(terms.slopes, numbers[2:], strict=True)), numbers[1])


def _blocks(members: Mapping[str, Sequence[_Linear]]) -> Iterator[list[str]]:
    """The connected sets of members, each with its parents first."""
    leaders = {name: name for name in members}

    def leader(name: str) -> str:
        while leaders[name] != name:
            leaders[name] = name = leaders[leaders[name]]
        return name

    for name, laws in members.items():
        for parent in (parent for law in laws for parent in law.slopes):
            leaders[leader(parent)] = leader(name)
    blocks: dict[str, list[str]] = {}
    for name in members:
        blocks.setdefault(leader(name), []).append(name)
    yield from blocks.values()


class _Block:
    """Arrays start with an axis of regimes. A *form* is an affine function of the block's unobserved
    Gaussians: a slope for each, and then the offset."""

    def __init__(
        self,
        laws: Mapping[str, Sequence[_Linear]],
        variables: Mapping[str, Variable],
        observed: Mapping[str, float],
    ) -> None:
        self._laws, self._variables, self._observed = laws, variables, observed
        self._parents = list(
            dict.fromkeys(parent for name in laws for parent in variables[name].tree.parents)
        )
        self._sizes = [variables[parent].size for parent in self._parents]
        regimes = math.prod(self._sizes)
        self.is_small = regimes <= MAX_REGIMES and regimes * len(laws) ** 2 <= MAX_ENTRIES

    def replacements(self, kept: Sequence[str], *, are_apart: bool) -> list[Variable] | None:
        """The observed members and those that are `kept`: each by itself, or else each given the earlier."""
        picks, selector = self._regimes()
        drawn = [name for name, laws in self._laws.items() if laws[0].variance and name not in self._observed]
        chained = [] if are_apart else self._closure(kept, drawn)
        # The triangle gives each unknown from those after it, so the chain's come last, children first.
        unknowns = [name for name in drawn if name not in set(chained)] + chained[::-1]
        forms, residuals, log_scales = self._equations(unknowns, picks)
        triangle = np.asarray(np.linalg.qr(residuals, mode="r"))
        count, diagonal = len(unknowns), np.abs(np.diagonal(triangle, axis1=1, axis2=2))
        if (
            not np.isfinite(triangle).all()
            or np.count_nonzero(triangle[:, count - len(chained) : count]) > MAX_TERMS
        ):
            return None
        evidence = [name for name in self._laws if name in self._observed]
        misfit = np.square(diagonal[:, count:]).sum(axis=1)
        logs = (
            -misfit / 2 - log_scales - np.log(diagonal[:, :count]).sum(axis=1) - len(evidence) * HALF_LOG_TAU
        )

        heads: dict[str, Sequence[Density | Law]] = {
            name: [_Weight(0.0, 1.0)] * len(logs) for name in evidence
        }
        heads |= {name: [_Weight(0.0, 1.0, log) for log in logs.tolist()] for name in evidence[:1]}
        if are_apart:
            heads |= _marginals(triangle[:, :count], {name: forms[name] for name in kept})
        else:
            for name in chained:
                row = triangle[:, place := unknowns.index(name)]
                slopes = -row / row[:, place, None]
                slopes[:, place] = 0
                heads[name] = [
                    _law(form, unknowns, pivot**-2)
                    for form, pivot in zip(slopes, row[:, place].tolist(), strict=True)
                ]
            heads |= {
                name: [_law(form, unknowns, 0.0) for form in forms[name]]
                for name in kept
                if name not in heads
            }
        return [self._replacement(name, selector, own) for name, own in heads.items()]

    def _replacement(self, name: str, selector: Tree, heads: Sequence[Density | Law]) -> Variable:
        variable = self._variables[name]
        assert isinstance(variable, Continuous)
        tree, distinct = choosing(selector, [heads[regime] for regime in selector.leaves[:, 0].astype(int)])
        return replace(variable, tree=tree, densities=distinct)

    def _regimes(self) -> tuple[dict[str, Ints], Tree]:
        """Each member's law in each regime, and a tree over the parents whose leaves number the regimes."""
        states = (
            dict(zip(self._parents, np.indices(self._sizes).reshape(len(self._sizes), -1), strict=True))
            if self._sizes
            else {}
        )
        every = np.array(
            [_picks(self._variables[name].tree, states, math.prod(self._sizes)) for name in self._laws]
        )
        distinct, regimes = np.unique(every, axis=1, return_inverse=True)
        builder = TreeBuilder()
        level = [builder.leaf([regime]) for regime in regimes.ravel().tolist()]
        for parent, size in zip(self._parents[::-1], self._sizes[::-1], strict=True):
            level = [
                builder.split(parent, level[start : start + size]) for start in range(0, len(level), size)
            ]
        return dict(zip(self._laws, distinct, strict=True)), builder.finish(level[0])

    def _closure(self, kept: Sequence[str], drawn: Sequence[str]) -> list[str]:
        """The Gaussians that are kept, or that a kept `val` is a function of."""
        needed = set(kept)
        for name in reversed(list(self._laws)):
            if name in needed and not self._laws[name][0].variance:
                needed.update(parent for law in self._laws[name] for parent in law.slopes)
        return [name for name in drawn if name in needed]

    def _equations(
        self, unknowns: Sequence[str], picks: Mapping[str, Ints]
    ) -> tuple[dict[str, Reals], Reals, Reals]:
        """Each member's form; the form of each Gaussian's distance from its mean, in deviations; and the log
        of the product of those deviations."""
        places = {name: place for place, name in enumerate(unknowns)}
        regimes = len(next(iter(picks.values())))
        forms: dict[str, Reals] = {}
        residuals, deviations = [], []
        for name, laws in self._laws.items():
            mean, forms[name] = np.zeros((2, regimes, len(unknowns) + 1))
            mean[:, -1] = np.array([law.offset for law in laws])[picks[name]]
            for parent in dict.fromkeys(parent for law in laws for parent in law.slopes):
                mean += (
                    np.array([law.slopes.get(parent, 0.0) for law in laws])[picks[name], None] * forms[parent]
                )
            if not laws[0].variance:
                forms[name] = mean
                continue
            forms[name][:, places.get(name, -1)] = self._observed.get(name, 1.0)
            deviations.append(np.sqrt([law.variance for law in laws])[picks[name]])
            residuals.append((forms[name] - mean) / deviations[-1][:, None])
        residuals.append(np.zeros((regimes, len(unknowns) + 1)))  # no fewer rows than columns
        stacked = np.stack(residuals, axis=1)
        # Householder's method is accurate for rows of very different sizes only if the large ones come first.
        order = np.argsort(-np.abs(stacked[:, :, :-1]).max(axis=(0, 2), initial=0.0).round(-6), kind="stable")
        return forms, stacked[:, order], np.log(np.reshape(deviations, (-1, regimes))).sum(axis=0)


def _picks(tree: Tree, states: Mapping[str, Ints], count: int) -> Ints:
    """The law that a tree picks in each of these joint states."""
    vertices = np.full(count, tree.root)
    for vertex, (parent, branches) in reversed(list(enumerate(tree.splits, len(tree.leaves)))):
        vertices = np.where(vertices == vertex, np.array(branches)[states[parent]], vertices)
    return tree.leaves.argmax(axis=1)[vertices]


def _marginals(triangle: Reals, forms: Mapping[str, Reals]) -> dict[str, list[Density | Law]]:
    """The unknowns are R⁻¹(z - c) for standard normal z, where the triangle is R and then c."""
    if not forms:
        return {}
    stacked = np.stack(list(forms.values()), axis=2)
    whitened = np.linalg.solve(triangle[:, :, :-1].transpose(0, 2, 1), stacked[:, :-1])
    means = stacked[:, -1] - (whitened * triangle[:, :, -1:]).sum(axis=1)
    variances = np.square(whitened).sum(axis=1)
    return {
        name: [
            Gaussian(mean, variance) if variance else Constant(mean)
            for mean, variance in zip(*columns, strict=True)
        ]
        for name, *columns in zip(forms, means.T.tolist(), variances.T.tolist(), strict=True)
    }


def _law(form: Reals, unknowns: Sequence[str], variance: float) -> Density | Law:
    terms: list[Expression] = [
        apply("*", slope, name) for slope, name in zip(form[:-1].tolist(), unknowns, strict=True) if slope
    ]
    mean = apply("+", float(form[-1]), *terms)
    return simplest(Law("gaussian", (mean, variance)) if variance else Law("val", (mean,)))
