"""A continuous variable, as finely as one question needs it.

Given its density and the interval that its children see, the value is independent of everything else. So
a helper variable can say in which *slice* it lies, between any further thresholds that the question
brings, and what is known within a slice is known in closed form.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.lowering import density_name
from cslw_fast.errors import CSLWError
from cslw_fast.model.densities import Density, shares_of
from cslw_fast.model.tree import Tree, table_tree
from cslw_fast.model.variables import Continuous
from cslw_fast.runtime.jit import Reals

MAX_SLICES = 4096
LARGEST = 1e150


class Slice(NamedTuple):
    """One density, restricted to (low, high]."""

    density: Density
    low: float
    high: float


def slice_variable(
    variable: Continuous, low: float, high: float, cuts: Sequence[float], with_far: bool
) -> tuple[list[Slice], Tree]:
    """The slices within (low, high] that have any mass, and the tree of the helper whose states they are."""
    slices: list[Slice] = []
    rows: list[dict[int, float]] = []  # for each density and interval, the shares of its slices
    for density, chances in zip(variable.closed_forms, variable.chances(), strict=True):
        for (start, end), chance in zip(variable.intervals(low, high), chances, strict=True):
            spans = list(pairwise([start, *sorted({cut for cut in cuts if start < cut < end}), end]))
            rows.append({})
            for span, share in zip(
                spans, shares_of([density.log_mass(*span) for span in spans]), strict=True
            ):
                if share and (chance or with_far):
                    rows[-1][len(slices)] = share
                    slices.append(Slice(density, *span))
    slices = slices or [Slice(variable.closed_forms[0], -math.inf, math.inf)]  # the evidence is impossible
    if len(slices) > MAX_SLICES:
        raise CSLWError(
            f"the densities and thresholds of {variable.name} cut it into {len(slices):,} slices; a variable "
            f"that is asked about can have {MAX_SLICES:,}"
        )
    table = np.zeros((len(rows), len(slices)))
    for dense, row in zip(table, rows, strict=True):
        dense[list(row) or [0]] = list(row.values()) or 1.0  # no sample with any weight has an empty row
    sizes = {density_name(variable.name): len(variable.densities), variable.name: variable.size}
    return slices, table_tree(sizes, table)


def moments(variable: Continuous, slices: Iterable[Slice]) -> tuple[Reals, Reals]:
    """Each slice's mean and variance."""
    means, variances = np.array([density.moments(low, high) for density, low, high in slices]).T
    if not np.all((np.abs(means) < LARGEST) & (variances < LARGEST**2)):
        raise CSLWError(
            f"{variable.name} has values beyond {LARGEST:g}, whose squares no float holds; rescale it"
        )
    return means, variances


def values_in(slices: list[Slice], states: np.ndarray, generator: np.random.Generator) -> Reals:
    """A value for each sample, drawn within its slice."""
    shares = generator.random(len(states)) + 2.0**-54  # never 0, whose quantile is infinite
    values = np.empty(len(states))
    for state in np.unique(states):
        density, low, high = slices[state]
        chosen = states == state
        inside = density.quantiles(low, high, np.minimum(shares[chosen], 1 - 2.0**-53))
        values[chosen] = np.clip(inside, np.nextafter(low, np.inf), high)
    return values
