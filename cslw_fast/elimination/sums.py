"""Exact sums over a layout: in plain numbers where those cannot underflow, and otherwise in logs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.graph import NONE
from cslw_fast.elimination.factors import Factors
from cslw_fast.elimination.layout import Layout
from cslw_fast.elimination.messages import Messages
from cslw_fast.elimination.products import ScaledPasses
from cslw_fast.runtime.jit import Reals


class Summed(NamedTuple):
    log_total: float  # of the product of the factors; if it is -inf, the shares mean nothing
    shares: Reals  # of that total


class Summation:
    """The exact passes over a layout. They serve any factors of its shapes, but only one thread at a time."""

    def __init__(self, layout: Layout, targets: Sequence[int] = ()) -> None:
        self._layout, self._first, self._states = layout, np.full(len(layout.sizes), NONE), 0
        for target in targets:
            self._first[target] = self._states
            self._states += int(layout.sizes[target])
        self._products = ScaledPasses(layout, self._first)

    def joint(self, factors: Factors) -> Summed:
        """The shares are those of the joint states of the variables that the layout keeps."""
        if not math.isnan(log_scale := self._products.forward(factors.values)):
            weights = self._products.last_message
        else:
            logs = self._in_logs(factors).forward()
            with np.errstate(invalid="ignore"):
                log_scale, weights = float(logs.max()), np.exp(logs - logs.max())
        if log_scale == -math.inf:
            return Summed(log_scale, np.zeros(len(weights)))
        total = weights.sum()
        return Summed(log_scale + math.log(total), weights / total)

    def marginals(self, factors: Factors) -> Summed:
        """The shares are those of each target's states in turn. A variable with only one gets 0."""
        log_total, shares = self._products.forward(factors.values), np.zeros(self._states)
        if math.isnan(log_total):
            messages = self._in_logs(factors)
            log_total = float(messages.forward()[0])
            if self._states:
                messages.backward(self._first, shares[:, None])
        elif self._states and log_total > -math.inf:
            self._products.backward(shares)
        return Summed(log_total, shares)

    def _in_logs(self, factors: Factors) -> Messages:
        self._products = ScaledPasses(self._layout, self._first)  # which gives the old one's memory back
        return Messages(self._layout, factors.logs())
