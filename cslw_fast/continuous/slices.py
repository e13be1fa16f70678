"""A continuous variable, as finely as one question needs it.

Given its density and the interval that its children see, the value is independent of everything else. So
a helper variable can say in which *slice* it lies, between any further thresholds that the question
brings, and what is known within a slice is known in closed form.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.lowering import density_name, intervals
from cslw_fast.errors import CSLWError
from cslw_fast.model.densities import Density
from cslw_fast.model.tree import Tree, TreeBuilder
from cslw_fast.model.variables import Continuous
from cslw_fast.runtime.jit import Reals

MAX_SLICES = 4096
LARGEST = 1e150


class Slice(NamedTuple):
    """One density, restricted to (low, high]."""

    density: Density
    low: float
    high: float


def interval_of(variable: Continuous, value: float) -> int:
    return bisect_left(variable.cuts, value)


def slice_variable(variable: Continuous, more_cuts: Iterable[float]) -> tuple[list[Slice], Tree]:
    """The slices that have any mass, and the tree of the helper variable whose states they are."""
    spans = intervals(sorted({*variable.cuts, *filter(np.isfinite, more_cuts)}))
    slices: list[Slice] = []
    masses: dict[tuple[int, int], dict[int, float]] = {}
    for index, density in enumerate(variable.closed_forms):
        for low, high in spans:
            if (mass := density.mass(low, high)) > 0:
                masses.setdefault((index, interval_of(variable, high)), {})[len(slices)] = mass
                slices.append(Slice(density, low, high))

    if len(slices) > MAX_SLICES:
        raise CSLWError(
            f"the densities and thresholds of {variable.name} cut it into {len(slices):,} slices; a variable "
            f"that is asked about can have {MAX_SLICES:,}"
        )

    builder = TreeBuilder()

    def leaf(index: int, interval: int) -> int:
        row = np.zeros(len(slices))
        within = masses.get((index, interval), {0: 1.0})  # no sample reaches an interval without mass
        row[list(within)] = list(within.values())
        return builder.leaf(row / row.sum())

    by_density = [
        builder.split(variable.name, [leaf(index, interval) for interval in range(variable.size)])
        for index in range(len(variable.closed_forms))
    ]
    return slices, builder.finish(builder.split(density_name(variable.name), by_density))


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
