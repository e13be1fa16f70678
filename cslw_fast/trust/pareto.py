"""How heavy the tail of the weights is (Vehtari, Simpson, Gelman, Yao and Gabry, 2024).

A generalised Pareto distribution is fitted to the largest weights. With a shape k, only the moments below
1 / k exist. So above 0.5 the weights have no variance, and above 0.7 no feasible run makes up for that. A
mean needs the same of the weights times the values.
"""

from __future__ import annotations

import math

import numpy as np

from cslw_fast.model.laws import ROUNDING, TINY
from cslw_fast.runtime.jit import Reals

_FEWEST = 20  # weights that two parameters can be fitted to
# The shape knows no scale, so it would call a few weights just above the rest a long tail.
_FLAT = math.log(10)


def _tail_size(samples: int) -> int:
    return int(min(samples / 5, 3 * math.sqrt(samples)))


def largest(logs: Reals, samples: int) -> Reals:
    """Those of each row that a fit may need, in no order. A tail grows more slowly than its run, so twice the
    tail of the samples so far holds their part in that of any longer run."""
    kept = 2 * _tail_size(samples) + 1
    return np.partition(logs, -kept)[:, -kept:] if logs.shape[1] > kept else logs


def pareto_shape(logs: Reals, samples: int) -> float:
    """From the `largest` of this many samples, by Zhang and Stephens's (2009) estimate. It is 0 for a tail
    that is too short to tell, or flat."""
    size = min(_tail_size(samples), len(logs) - 1)
    if size < _FEWEST or (logs := np.sort(logs)[-size - 1 :])[0] == -math.inf:
        return 0.0
    if not logs[-1] < math.inf:
        return math.inf
    excess = np.exp(logs[1:] - logs[-1]) - math.exp(logs[0] - logs[-1])
    if logs[-1] - logs[0] < _FLAT:
        return 0.0
    quartile = max(excess[int(size / 4 + 0.5) - 1], ROUNDING * math.exp(logs[0] - logs[-1]), TINY)
    points = 30 + int(math.sqrt(size))
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    log_likelihoods = size * (np.log(-rates / shapes) - shapes - 1)
    weights = np.exp(log_likelihoods - log_likelihoods.max())
    return float(np.log1p(-(rates @ weights / weights.sum()) * excess).mean())
