"""The whole posterior of a continuous variable, from which its quantiles and its histogram are read."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from cslw_fast.continuous.slices import Slice
from cslw_fast.cslw.estimator import standard_errors
from cslw_fast.runtime.jit import Reals
from cslw_fast.runtime.lazy import cached_property

_NORMAL = NormalDist()
_BARS, _TAIL = 31, 0.002
_REACH = 3  # a value that is only known to be within some distance has an error of that over this


class Mixed(NamedTuple):
    """A mixture of closed forms."""

    slices: Sequence[Slice]
    shares: Reals  # [slice, replicate]

    def below(self, value: float) -> float:
        """The probability of this value or less."""
        return float(self._within(value) @ self.shares[:, -1])

    def quantile(self, chance: float) -> tuple[float, float]:
        """The quantile, and its standard error."""
        value = self._root(chance)
        error = float(standard_errors(self._within(value) @ self.shares))
        if not error:
            return value, 0.0
        low, high = max(chance - error, chance / 2), min(chance + error, (1 + chance) / 2)
        return value, (self._root(high) - self._root(low)) * error / (high - low)

    def _within(self, value: float) -> Reals:
        return np.array(
            [
                d.mass(low, min(value, high)) / d.mass(low, high) if value > low else 0.0
                for d, low, high in self.slices
            ]
        )

    def _root(self, chance: float) -> float:
        """By bisection, between the least and the greatest of the slices' own quantiles."""
        present = [part for part, share in zip(self.slices, self.shares[:, -1], strict=True) if share]
        bounds = [
            float(density.quantiles(low, high, np.array([chance]))[0]) for density, low, high in present
        ]
        low, high = min(bounds), max(bounds)
        if self.below(low) >= chance:
            return low
        while low < (middle := low + (high - low) / 2) < high:
            low, high = (low, middle) if self.below(middle) >= chance else (middle, high)
        return high


@dataclass(frozen=True)
class Tabulated:
    """The cumulative distribution at the edges of a histogram. Between them it is a normal one's."""

    edges: Reals
    cumulative: Reals
    errors: Reals
    is_count: bool

    def below(self, value: float) -> float:
        return float(np.interp(math.floor(value) if self.is_count else value, self.edges, self.cumulative))

    def quantile(self, chance: float) -> tuple[float, float]:
        """The error counts the doubt about the shape between two edges too."""
        value, doubt = self._inverse(chance)
        error = float(np.interp(value, self.edges, self.errors))
        low, high = max(chance - error, chance / 2), min(chance + error, (1 + chance) / 2)
        spread = (
            (self._inverse(high)[0] - self._inverse(low)[0]) * error / (high - low) if high > low else 0.0
        )
        error = math.hypot(spread, doubt)
        if self.is_count and error < math.inf:
            steps = math.ceil(value + _REACH * error) - math.ceil(value - _REACH * error)
            error = max(error, steps / _REACH)
        return float(math.ceil(value)) if self.is_count else value, error

    def _inverse(self, chance: float) -> tuple[float, float]:
        above = int(self.cumulative.searchsorted(chance))
        if not 0 < above < len(self.edges):
            return float(self.edges[min(above, len(self.edges) - 1)]), math.inf
        left, right = self.edges[above - 1 : above + 1].tolist()
        low, high = self.cumulative[above - 1 : above + 1].tolist()
        if math.nextafter(left, right) == right:
            return right, 0.0
        share = (chance - low) / (high - low)
        if low > 0 and high < 1:
            start, score, end = map(_NORMAL.inv_cdf, (low, chance, high))
            share = (score - start) / (end - start) if end > start else share
        return left + (right - left) * share, (right - left) * float(self._doubts[above - 1])

    @cached_property
    def _doubts(self) -> Reals:
        """Of a value within each bin, in its widths.

        Normal scores that bend smoothly stray from a chord by an eighth of the change in their log slope.
        Across a gap between modes, or among values that are each taken often, nothing is known.
        """
        scores = [_NORMAL.inv_cdf(below) if 0 < below < 1 else math.nan for below in self.cumulative.tolist()]
        is_single = np.nextafter(self.edges[:-1], math.inf) == self.edges[1:]
        if is_single.sum() > 1 and not self.is_count:
            return np.full(len(is_single), 1 / _REACH)
        with np.errstate(all="ignore"):
            bends = np.abs(
                np.diff(np.log(np.diff(scores) / np.diff(self.edges)), prepend=math.nan, append=math.nan)
            )
        return np.fmin(np.maximum(bends[:-1], bends[1:]) / 8, 1 / _REACH)


Distribution = Mixed | Tabulated


def histogram(distribution: Distribution) -> tuple[Reals, Reals]:
    """Edges over all but the far tails, and the probability between each and the next."""
    low, high = (distribution.quantile(chance)[0] for chance in (_TAIL, 1 - _TAIL))
    if isinstance(distribution, Tabulated) and distribution.is_count:
        step = math.ceil((high - low + 1) / _BARS)
        edges = np.arange(low - 0.5, high + step, step)
    else:
        margin = (high - low) / _BARS / 2 or abs(high) / 2 or 1.0  # a single value fills the middle bar
        edges = np.linspace(low - margin, high + margin, _BARS + 1)
    return edges, np.diff([distribution.below(edge) for edge in edges.tolist()])
