"""From trees to factors: a table for each tree that is small enough, and pieces for any other."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.problem import Problem
from cslw_fast.elimination.chains import chain, star
from cslw_fast.elimination.factors import Domains, Factor, Factors, measure, tabulate
from cslw_fast.errors import TooWideError
from cslw_fast.runtime.jit import Ints, Records

MEMORY_BUDGET = 1 << 30  # bytes, for the tables of exact elimination

# A tree is a plain table if that is this small, or at most this many times its size. Else it is cut up.
SMALL_TABLE = 1 << 14
MAX_EXPANSION = 64
_STAR_SAVING = 64  # a star must be this many times smaller than the table, as its auxiliary has many states
_CYCLES_PER_SPLIT = 5e4  # of a tree that is cut up, which is done in Python

StandIn = Callable[[int], Sequence[Factor]]


class Factorised(NamedTuple):
    domains: Domains  # of the problem's variables, and then of the auxiliaries that join a tree's pieces
    factors: Factors
    owners: list[int]  # [factor] the variable from whose tree it comes
    lost_a_tree: bool  # was one stood in for against the caller's wish?


def factorise(
    problem: Problem,
    variables: Ints,
    largest: float,
    stand_in: StandIn | None = None,
    replaced: Sequence[int] = (),
) -> Factorised:
    """The trees of `variables`, which must be in order and include their own parents.

    A tree that is too wide for the `largest` table, even in pieces, is replaced by the factors that
    `stand_in` gives for it, and then totals mean nothing. Without `stand_in`, it raises `TooWideError`. The
    trees of `replaced` are stood in for in any case.
    """
    domains, cells = measure(problem, variables)
    more: dict[int, Sequence[Factor]] = {}
    lost_a_tree = False
    if stand_in and len(replaced):
        more = {variable: stand_in(variable) for variable in replaced}
        is_own = ~np.isin(variables, replaced)
        variables, cells = variables[is_own], cells[is_own]
    if (total := cells.sum()) > SMALL_TABLE:
        allowed = _allowed_cells(problem.forest.trees[variables])
        is_table, auxiliaries = cells <= allowed, list[int]()
        for index in sorted((~is_table).nonzero()[0], key=cells.__getitem__):
            variable = int(variables[index])
            tree = problem.forest, variable, domains, len(domains.sizes) + len(auxiliaries)
            found = chain(*tree, allowed[index])
            if not found and (found := star(*tree, min(cells[index] / _STAR_SAVING, largest))):
                largest -= sum(factor.values.size for factor in found.factors)
            if found:
                more[variable] = found.factors
                auxiliaries += found.sizes
            elif cells[index] <= largest:
                is_table[index], largest = True, largest - cells[index]
            elif stand_in is None:
                raise too_wide(cells[index])
            else:
                more[variable], lost_a_tree = stand_in(variable), True
        domains = domains.with_variables(auxiliaries) if auxiliaries else domains
        variables, total = variables[is_table], cells[is_table].sum()
    factors, owners = tabulate(problem, variables, domains, int(total)), variables.tolist()
    if more:
        factors = factors.including(domains.sizes, [factor for own in more.values() for factor in own])
        owners += [variable for variable, own in more.items() for _ in own]
    return Factorised(domains, factors, owners, lost_a_tree)


def cycles_to_cut(problem: Problem) -> float:
    """The cycles that `factorise` would take for the problem's trees that are too large as tables."""
    present = problem.forest.trees["role"].nonzero()[0]
    trees = problem.forest.trees[present]
    is_cut = measure(problem, present)[1] > _allowed_cells(trees)
    return _CYCLES_PER_SPLIT * float(trees["splits"][is_cut].sum())


def _allowed_cells(trees: Records) -> Ints:
    return np.maximum(MAX_EXPANSION * (trees["leaves"] * trees["states"] + trees["splits"]), SMALL_TABLE)


def too_wide(cells: float, size: float | None = None) -> TooWideError:
    cells = min(float(cells), 1e200)
    gibibytes = (8 * cells if size is None else size) / 2**30
    return TooWideError(
        f"exact inference would need tables of {cells:.2g} cells, about {gibibytes:.2g} GiB, and its budget "
        f"is {MEMORY_BUDGET / 2**30:g} GiB; use the method 'auto', which samples"
    )
