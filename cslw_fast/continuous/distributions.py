"""The whole posterior of a continuous variable, from which its quantiles and its histogram are read."""

from __future__ import annotations

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from cslw_fast.continuous.slices import Slice
from cslw_fast.cslw.estimator import standard_errors
from cslw_fast.runtime.jit import Reals
from cslw_fast.runtime.lazy import cached_property
from cslw_fast.trust.errors import error

_NORMAL = NormalDist()
_BARS, _TAIL = 31, 0.002
_SPAN = 3  # standard errors that stand for the whole range in which a value may lie


class Known(NamedTuple):
    """A part of a distribution that has a closed form."""

    part: Slice

    def below(self, value: float) -> float:
        """The probability of this value or less."""
        density, low, high = self.part
        return math.exp(density.log_mass(low, min(value, high)) - density.log_mass(low, high))

    def bounds(self, chance: float) -> tuple[float, float]:
        """On a quantile."""
        density, low, high = self.part
        return (value := float(density.quantiles(low, high, np.array([chance]))[0])), value

    def error_below(self, value: float) -> float:
        return 0.0

    def outside(self) -> tuple[float, float]:
        """The chances below and above the range in which its shape is known."""
        return 0.0, 0.0


class Tabulated:
    """A part that was sampled: its cumulative distribution at some edges, and a normal one's between them."""

    def __init__(self, edges: Reals, cumulative: Reals, *, is_count: bool) -> None:
        self._edges, self._is_count = edges.copy(), is_count
        self._cumulative, self._errors = cumulative[:, -1].clip(0, 1), standard_errors(cumulative)

    def below(self, value: float) -> float:
        value = math.floor(value) if self._is_count else value
        above = int(self._edges.searchsorted(value, "right"))
        if not 0 < above < len(self._edges):
            return float(self._cumulative[-1 if above else 0])
        left, right = self._edges[above - 1 : above + 1].tolist()
        low, high = self._cumulative[above - 1 : above + 1].tolist()
        share = (value - left) / (right - left)
        if 0 < low < high < 1 and share:
            return _NORMAL.cdf((1 - share) * _NORMAL.inv_cdf(low) + share * _NORMAL.inv_cdf(high))
        return low + share * (high - low)

    def bounds(self, chance: float) -> tuple[float, float]:
        return float(self._edges[0]), float(self._edges[-1])

    def outside(self) -> tuple[float, float]:
        return float(self._cumulative[0]), float(1 - self._cumulative[-1])

    def error_below(self, value: float) -> float:
        """The samples' spread, and the doubt about the shape between two edges, or beyond the last."""
        spread, place = float(np.interp(value, self._edges, self._errors)), self._edges.searchsorted(value)
        is_on_edge = place < len(self._edges) and self._edges[place] == value
        return spread if is_on_edge else math.hypot(spread, self._doubts[place])

    @cached_property
    def _doubts(self) -> Reals:
        """[bin] Normal scores that bend smoothly stray from a chord by an eighth of the change in their log
        slope. Across a gap between modes, or among values that are each taken often, nothing is known."""
        masses = np.diff(self._cumulative, prepend=0, append=1)
        is_single = np.nextafter(self._edges[:-1], math.inf) == self._edges[1:]
        if is_single.sum() > 1 and not self._is_count:
            return masses / _SPAN
        scores = [
            _NORMAL.inv_cdf(below) if 0 < below < 1 else math.nan for below in self._cumulative.tolist()
        ]
        with np.errstate(all="ignore"):
            slopes = np.pad(np.log(np.diff(scores) / np.diff(self._edges)), 2, constant_values=math.nan)
            bends = np.abs(np.diff(slopes))
        return masses * np.fmin(np.maximum(bends[:-1], bends[1:]) / 8, 1 / _SPAN)


class Distribution(NamedTuple):
    """A mixture."""

    parts: Sequence[Known | Tabulated]
    shares: Reals  # [part, replicate]
    missed: float  # as in a `Verdict`
    is_count: bool = False

    def quantile(self, chance: float) -> tuple[float, float]:
        """The quantile and its standard error, from the quantiles at chances that are as plausible."""
        value = self._root(chance)
        spread = float(standard_errors(np.array([part.below(value) for part in self.parts]) @ self.shares))
        before = value - 1 if self.is_count else math.nextafter(value, -math.inf)  # it may be at a step
        within = self.shares[:, -1] * [
            max(part.error_below(value), part.error_below(before)) for part in self.parts
        ]
        doubt = float(error(math.hypot(spread, *within), self.missed, 1.0))
        under, over = self.shares[:, -1] @ [part.outside() for part in self.parts]
        room = min(chance - under, 1 - chance - over)
        if not 0 < doubt < room:
            return value, math.inf if doubt else 0.0
        step = min(_SPAN * doubt, (doubt + room) / 2)
        return value, max(self._root(chance + step) - value, value - self._root(chance - step)) * doubt / step

    def histogram(self) -> tuple[Reals, Reals]:
        """Edges over all but the far tails, and the probability between each and the next."""
        low, high = self._root(_TAIL), self._root(1 - _TAIL)
        if self.is_count:
            step = math.ceil((high - low + 1) / _BARS)
            edges = np.arange(low - 0.5, high + step, step)
        else:
            margin = (high - low) / _BARS / 2 or abs(high) / 2 or 1.0  # a single value fills the middle bar
            edges = np.linspace(low - margin, high + margin, _BARS + 1)
        return edges, np.diff([self._below(edge) for edge in edges.tolist()])

    def _below(self, value: float) -> float:
        return float(self.shares[:, -1] @ [part.below(value) for part in self.parts])

    def _root(self, chance: float) -> float:
        """By bisection, between the least and the greatest of the parts' own quantiles."""
        present = [part for part, share in zip(self.parts, self.shares[:, -1], strict=True) if share]
        lows, highs = zip(*(part.bounds(chance) for part in present), strict=True)
        low, high = min(lows), max(highs)
        if self._below(low) >= chance:
            high = low
        while low < (middle := low + (high - low) / 2) < high:
            low, high = (low, middle) if self._below(middle) >= chance else (middle, high)
        return float(math.ceil(high)) if self.is_count else high
