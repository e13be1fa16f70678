"""State-space models of any length with fixed parameters, for timing."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from tools.sequence_models import volatility
from tools.sequence_parts import by_state, two_states
from tools.sequences import Sequence, simulated

# These are Pitt and Shephard's (1999), which the package `particles` has as its defaults.
VOLATILITY = {"mean": -1.02, "memory": 0.9702, "deviation": 0.178}


class Series(NamedTuple):
    """The rules for a state x(t) and its reading y(t), and a table with a column "y"."""

    rules: str
    readings: pd.DataFrame


def volatility_sequence(steps: int) -> Sequence:
    process, sensor = volatility(**VOLATILITY)
    return simulated(process, sensor, steps, np.random.default_rng(0))


def volatility_series(steps: int) -> Series:
    case = volatility_sequence(steps)
    return Series(case.rules, pd.DataFrame({"y": case.readings}))


def markov_series(steps: int) -> Series:
    """A sticky two-state chain, whose sensor is sometimes wrong."""
    switch, mistake, rng = 0.1, 0.2, np.random.default_rng(0)
    lines = []
    for t in range(steps):
        lines.append(two_states("x", t, switch, switch))
        lines.append(by_state(f"y({t})", f"x({t})", f"bernoulli({mistake})", f"bernoulli({1 - mistake})"))
    states = (rng.random(steps) < switch).cumsum() % 2
    return Series("\n".join(lines), pd.DataFrame({"y": states ^ (rng.random(steps) < mistake)}))


def kalman_series(steps: int) -> Series:
    """A Gaussian random walk, which is read with Gaussian noise."""
    rng, lines = np.random.default_rng(0), []
    for t in range(steps):
        lines.append(f"x({t}) ~ gaussian({f'x({t - 1})' if t else 0}, 1).")
        lines.append(f"y({t}) ~ gaussian(x({t}), 1).")
    return Series("\n".join(lines), pd.DataFrame({"y": rng.normal(rng.normal(size=steps).cumsum())}))
