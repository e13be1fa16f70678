"""Solving the linear Gaussian parts of a model, where sampling them blind would waste nearly every sample.

A *block* is a set of Gaussian variables whose means are affine in one another. Given a *regime*, a choice of
each one's law by their discrete parents, the block's log density is a sum of squares, so its evidence and
posterior are a least-squares problem, which `block` solves. It is then replaced by what the rest of the
question needs of it: a weight for each regime, and the posterior of the variables that are asked about or
used elsewhere.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cslw_fast.continuous.block import Block, BlockSolution, has_precise_ratios
from cslw_fast.continuous.identities import constants
from cslw_fast.model.choices import ONLY_ONE, choosing, picks_in
from cslw_fast.model.densities import Constant, Density, Gaussian
from cslw_fast.model.expressions import apply
from cslw_fast.model.laws import Law, Linear, as_law, simplest
from cslw_fast.model.tree import Tree, table_tree
from cslw_fast.model.variables import Continuous, Variable, parents_of
from cslw_fast.runtime.jit import Ints

MAX_REGIMES = 1024  # joint states of a block's discrete parents

Members = Mapping[str, Sequence[Linear]]  # the laws of each, with parents before their children
Heads = dict[str, Sequence[Density | Law]]  # of each variable in each regime


class _Spoilt(Exception):
    """Floats cannot hold a block's answer."""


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
) -> tuple[dict[str, Variable], list[str]]:
    """The variables, which come parents first, with each block solved that can be; and the members of those
    blocks that rounding has spoilt. Their samples would be no better.

    The question has ranges on those that are `bounded`. Unless `jointly`, it wants only marginals.
    """
    members = linear_members(variables, observed)
    used = set(bounded).union(*(parents_of(each) for name, each in variables.items() if name not in members))
    result, spoilt = dict(variables), []
    for names in blocks_of(members):
        kept = [name for name in names if name not in observed and (name in used or name in asked)]
        are_apart = len(kept) <= 1 or not (jointly or used.intersection(kept))
        if len(names) == 1 and not used.intersection(names):
            continue
        if are_apart or any(name in observed for name in names):
            laws = {name: members[name] for name in names}
            try:
                replacements = _replacements(laws, variables, observed, kept, are_apart=are_apart)
            except _Spoilt:
                spoilt += names
                continue
            if replacements:
                for name in names:
                    del result[name]
                result.update((variable.name, variable) for variable in replacements)
    return result, spoilt


def on_lanes(variables: Mapping[str, Variable], also: Collection[str] = ()) -> set[str]:
    """The variables that have laws or that laws read, those named `also`, and all below them."""
    found = {name for variable in variables.values() for law in variable.laws for name in law.reads}
    found.update(also)
    for name, variable in variables.items():
        if variable.laws or not found.isdisjoint(variable.tree.parents):
            found.add(name)
    return found


def linear_members(
    variables: Mapping[str, Variable], observed: Collection[str], also: Collection[str] = ()
) -> dict[str, list[Linear]]:
    """The variables that may be in a block, with their laws. A regime must not depend on any real lane.

    A closed form that no law reads needs no block, so it is a member only if it is named in `also`.
    """
    real, members = on_lanes(variables, also), dict[str, list[Linear]]()
    for name, variable in variables.items():
        may_join = name in real and real.isdisjoint(variable.tree.parents)
        if may_join and (laws := _linear_laws(variable, members, name in observed)):
            members[name] = laws
    return members


def _linear_laws(variable: Variable, members: Collection[str], is_observed: bool) -> list[Linear]:
    """Its laws, if all are linear Gaussians; or if all are linear functions, which cannot be observed."""
    rules = variable.densities if isinstance(variable, Continuous) else ()
    laws = [
        law.linear for law in map(as_law, rules) if law.linear and all(name in members for name in law.reads)
    ]
    gaussians, functions = [law for law in laws if law.variance], [law for law in laws if not law.variance]
    if len(gaussians) == len(rules):
        return gaussians
    return functions if len(functions) == len(rules) and not is_observed else []


def blocks_of(members: Members, known: Collection[str] = ()) -> Iterator[list[str]]:
    """The connected sets of members, each with its parents first. A `known` parent connects nothing."""
    leaders = {name: name for name in members}

    def leader(name: str) -> str:
        while leaders[name] != name:
            leaders[name] = name = leaders[leaders[name]]
        return name

    for name, laws in members.items():
        for parent in (parent for law in laws for parent in law.slopes if parent not in known):
            leaders[leader(parent)] = leader(name)
    blocks: dict[str, list[str]] = {}
    for name in members:
        blocks.setdefault(leader(name), []).append(name)
    yield from blocks.values()


def switches_of(names: Iterable[str], variables: Mapping[str, Variable]) -> dict[str, int]:
    """The parents whose states choose these members' laws, and their sizes."""
    return {parent: variables[parent].size for name in names for parent in variables[name].tree.parents}


def joint_states(sizes: Mapping[str, int]) -> dict[str, Ints]:
    """Each variable's state in each joint state, the last changing fastest."""
    states = np.indices([*sizes.values()]).reshape(len(sizes), math.prod(sizes.values()))
    return dict(zip(sizes, states, strict=True))


def picks_of(trees: Sequence[Tree], states: Mapping[str, Ints], count: int) -> Ints:
    """[joint state, tree] the law that it picks."""
    picks = np.empty((count, len(trees)), np.int64)
    for place, tree in enumerate(trees):
        picks[:, place] = picks_in(tree, states, count) if tree.splits else tree.leaves.argmax()
    return picks


def _replacements(
    laws: Members,
    variables: Mapping[str, Variable],
    observed: Mapping[str, float],
    kept: Sequence[str],
    *,
    are_apart: bool,
) -> list[Variable] | None:
    """The observed members and those that are `kept`: each by itself, or else each given some others."""
    switches = switches_of(laws, variables)
    if math.prod(switches.values()) > MAX_REGIMES:
        return None
    picks, selector = _regimes([variables[name].tree for name in laws], switches)
    needed = _with_arguments(kept, laws)
    block = Block(laws, observed, observed, chained=() if are_apart else needed)
    if not block.fits(len(picks)):
        return None
    values, regimes = np.array([observed.get(name, math.nan) for name in laws]), np.arange(len(picks))
    solution = block.solve(picks, values[None], regimes, np.zeros_like(regimes), needed)
    _, distinct = np.unique(picks[:, block.informed], axis=0, return_index=True)
    if not (solution.is_sound.all() and has_precise_ratios(solution.logs[None, distinct])[0]):
        raise _Spoilt

    evidence = [name for name in laws if name in observed]
    heads: Heads = {name: [_Weight(0.0, 1.0)] for name in evidence}
    heads |= {name: [_Weight(0.0, 1.0, log) for log in solution.logs.tolist()] for name in evidence[:1]}
    if are_apart:
        marginals = _marginals(laws, picks, needed, solution)
        heads |= {name: marginals[name] for name in kept}
    else:
        chains = [block.conditionals(own, values) for own in picks]
        heads |= {name: [_law(chain[name]) for chain in chains] for name in needed}
    return [_with_heads(variables[name], selector, own) for name, own in heads.items()]


def _regimes(trees: Sequence[Tree], switches: Mapping[str, int]) -> tuple[Ints, Tree]:
    """[regime, member] its law; and a tree over the switches whose leaves number the regimes."""
    every = picks_of(trees, joint_states(switches), math.prod(switches.values()))
    numbers: dict[bytes, int] = {}
    regimes = [numbers.setdefault(picks.tobytes(), len(numbers)) for picks in every]
    distinct = np.empty((len(numbers), len(trees)), np.int64)
    distinct[regimes] = every
    return distinct, table_tree(switches, [[regime] for regime in regimes])


def _with_arguments(names: Collection[str], laws: Members) -> list[str]:
    """These members, the parents of each that is a `val`, and so on up."""
    found = set(names)
    for name in reversed(list(laws)):
        if name in found and not laws[name][0].variance:
            found.update(parent for law in laws[name] for parent in law.slopes)
    return [name for name in laws if name in found]


def _marginals(laws: Members, picks: Ints, names: Sequence[str], solution: BlockSolution) -> Heads:
    means, variances = solution.means.T.tolist(), np.square(solution.deviations).T.tolist()
    heads = {name: list(map(_density, *own)) for name, *own in zip(names, means, variances, strict=True)}
    if vals := {name: laws[name] for name in names if not laws[name][0].variance}:
        deviations = dict(zip(names, solution.deviations.T, strict=True))
        for name, regime, value in constants(vals, dict(zip(laws, picks.T, strict=True)), deviations):
            heads[name][regime] = Constant(value)
    return dict(heads)


def _density(mean: float, variance: float) -> Density:
    return Gaussian(mean, variance) if variance else Constant(mean)


def _law(linear: Linear) -> Density | Law:
    mean = apply("+", linear.offset, *(apply("*", slope, name) for name, slope in linear.slopes.items()))
    return simplest(Law("gaussian", (mean, linear.variance)) if linear.variance else Law("val", (mean,)))


def _with_heads(variable: Variable, selector: Tree, heads: Sequence[Density | Law]) -> Variable:
    """There is a head for each regime, or one for all."""
    assert isinstance(variable, Continuous)
    if len(heads) == 1:
        return replace(variable, tree=ONLY_ONE, densities=tuple(heads))
    tree, distinct = choosing(selector, [heads[regime] for regime in selector.leaves[:, 0].astype(int)])
    return replace(variable, tree=tree, densities=distinct)
