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

import numpy as np

from cslw_fast.model.choices import choosing, picks_in
from cslw_fast.model.densities import Constant, Density, Gaussian
from cslw_fast.model.expressions import Expression, apply
from cslw_fast.model.laws import Law, Linear, as_law, as_linear, simplest
from cslw_fast.model.tree import Tree, table_tree
from cslw_fast.model.variables import Continuous, Variable, parents_of
from cslw_fast.runtime.elementary import HALF_LOG_TAU
from cslw_fast.runtime.jit import Ints, Reals

MAX_REGIMES = 1024  # joint states of a block's discrete parents
MAX_ENTRIES = 1 << 25  # in the matrices of all regimes, which then take 256 MiB and seconds
MAX_TERMS = 200_000  # in the laws that replace a block, each of which is made in Python
_MAX_ROUNDING = 1e-6  # the relative error that rounding may cause, or else a block is left to the samplers


@dataclass(frozen=True)
class _Weight(Gaussian):
    """Stands for the density of a block's evidence in one regime, which one observed member carries."""

    log_weight: float = 0.0

    def log_density(self, value: float) -> float:
        return self.log_weight


@np.errstate(all="ignore")  # a block that overflows is left unsolved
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
    members = linear_members(variables, observed)
    used = set(bounded).union(*(parents_of(each) for name, each in variables.items() if name not in members))
    result = dict(variables)
    for names in blocks_of(members):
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


def linear_members(variables: Mapping[str, Variable], observed: Collection[str]) -> dict[str, list[Linear]]:
    """The variables that may be in a block, with their laws. A regime must not depend on any real lane."""
    read = {name for variable in variables.values() for law in variable.laws for name in law.reads}
    members: dict[str, list[Linear]] = {}
    on_lanes: set[str] = set()  # the variables with real lanes, and all below them
    for name, variable in variables.items():
        is_real, is_below_lanes = (
            bool(variable.laws) or name in read,
            not on_lanes.isdisjoint(variable.tree.parents),
        )
        if is_real or is_below_lanes:
            on_lanes.add(name)
        if is_real and not is_below_lanes and (laws := _linear_laws(variable, members, name in observed)):
            members[name] = laws
    return members


def _linear_laws(variable: Variable, members: Collection[str], is_observed: bool) -> list[Linear]:
    """Its laws, if all are linear Gaussians; or if all are linear functions, which cannot be observed."""
    rules = variable.densities if isinstance(variable, Continuous) else ()
    laws = [law for rule in rules if (law := as_linear(as_law(rule), members))]
    gaussians, functions = [law for law in laws if law.variance], [law for law in laws if not law.variance]
    if len(gaussians) == len(rules):
        return gaussians
    return functions if len(functions) == len(rules) and not is_observed else []


def blocks_of(members: Mapping[str, Sequence[Linear]]) -> Iterator[list[str]]:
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
        laws: Mapping[str, Sequence[Linear]],
        variables: Mapping[str, Variable],
        observed: Mapping[str, float],
    ) -> None:
        self._laws, self._variables, self._observed = laws, variables, observed
        parents = (parent for name in laws for parent in variables[name].tree.parents)
        self._sizes = {parent: variables[parent].size for parent in parents}
        regimes = math.prod(self._sizes.values())
        self.is_small = regimes <= MAX_REGIMES and regimes * len(laws) ** 2 <= MAX_ENTRIES

    def replacements(self, kept: Sequence[str], *, are_apart: bool) -> list[Variable] | None:
        """The observed members and those that are `kept`: each by itself, or else each given the earlier."""
        picks, selector = self._regimes()
        drawn = [name for name, laws in self._laws.items() if laws[0].variance and name not in self._observed]
        chained = [] if are_apart else self._closure(kept, drawn)
        # The triangle gives each unknown from those after it, so the chain's come last, children first.
        unknowns = [name for name in drawn if name not in set(chained)] + chained[::-1]
        forms, residuals, log_scales = self._equations(unknowns, picks, self._barren() if are_apart else ())
        triangle = np.asarray(np.linalg.qr(residuals, mode="r"))
        count, diagonal = len(unknowns), np.abs(np.diagonal(triangle, axis1=1, axis2=2))
        if (
            not (np.isfinite(triangle).all() and diagonal[:, :count].all())
            or not _is_accurate(residuals[:, :, :count], diagonal[:, :count])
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
                    _law(form, unknowns, variance)
                    for form, variance in zip(slopes, (row[:, place] ** -2).tolist(), strict=True)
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
        count = math.prod(self._sizes.values())
        states = dict(zip(self._sizes, np.indices([*self._sizes.values()]).reshape(-1, count), strict=True))
        every = np.array([picks_in(self._variables[name].tree, states, count) for name in self._laws])
        distinct, regimes = np.unique(every, axis=1, return_inverse=True)
        return dict(zip(self._laws, distinct, strict=True)), table_tree(self._sizes, regimes.reshape(-1, 1))

    def _closure(self, kept: Sequence[str], drawn: Sequence[str]) -> list[str]:
        """The Gaussians that are kept, or that a kept `val` is a function of."""
        functions = {name for name, laws in self._laws.items() if not laws[0].variance}
        needed = self._with_parents(kept, through=functions)
        return [name for name in drawn if name in needed]

    def _barren(self) -> set[str]:
        """The members that are not observed, and have no observed member below them."""
        return self._laws.keys() - self._with_parents(self._observed, through=self._laws)

    def _with_parents(self, names: Collection[str], *, through: Collection[str]) -> set[str]:
        """These, the parents of those that are among `through`, and so on up."""
        found = set(names)
        for name in reversed(list(self._laws)):
            if name in found and name in through:
                found.update(parent for law in self._laws[name] for parent in law.slopes)
        return found

    def _equations(
        self, unknowns: Sequence[str], picks: Mapping[str, Ints], by_noise: Collection[str]
    ) -> tuple[dict[str, Reals], Reals, Reals]:
        """Each member's form; the form of each Gaussian's distance from its mean, in deviations; and the log
        of the product of those deviations.

        For those `by_noise`, the unknown is that distance and not the value. They are then worked out
        forwards, which keeps every digit however much a chain amplifies its input.
        """
        places = {name: place for place, name in enumerate(unknowns)}
        regimes = len(next(iter(picks.values())))
        forms: dict[str, Reals] = {}
        residuals, deviations = [], [np.ones((regimes, 1))]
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
            deviation = np.sqrt([law.variance for law in laws])[picks[name], None]
            if name in by_noise:
                residuals.append(forms[name])
                forms[name] = mean + deviation * forms[name]
            else:
                residuals.append((forms[name] - mean) / deviation)
                deviations.append(deviation)
        residuals.append(np.zeros((regimes, len(unknowns) + 1)))  # no fewer rows than columns
        stacked = np.stack(residuals, axis=1)
        # Householder's method is accurate for rows of very different sizes only if the large ones come first.
        order = np.argsort(-np.abs(stacked[:, :, :-1]).max(axis=(0, 2), initial=0.0).round(-6), kind="stable")
        return forms, stacked[:, order], np.log(np.reshape(deviations, (-1, regimes))).sum(axis=0)


def _is_accurate(slopes: Reals, diagonal: Reals) -> bool:
    """A diagonal entry that is tiny beside its column may be all rounding. Then the determinant is worked out
    again with the unknowns in the opposite order, which rounds differently."""
    if (diagonal >= _MAX_ROUNDING * np.abs(slopes).max(axis=1, initial=0.0)).all():
        return True
    again = np.abs(np.diagonal(np.linalg.qr(slopes[:, :, ::-1], mode="r"), axis1=1, axis2=2))
    return bool((np.abs(np.log(again).sum(axis=1) - np.log(diagonal).sum(axis=1)) < _MAX_ROUNDING).all())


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
