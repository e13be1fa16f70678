"""The moments and the histogram of each real target.

A target's *frame* has the centre and the scale in which its moments are summed, and then the inner edges of
its bins.
"""

from __future__ import annotations

import math
from statistics import NormalDist

import numpy as np

from cslw_fast.compiler.laws import BINS, COLUMNS, MOMENTS
from cslw_fast.cslw.estimator import Evaluation, RealEstimates
from cslw_fast.runtime.jit import Reals

# A histogram's inner edges lie at these quantiles of a pilot, and then at these multiples of the last tenth
# of that range, further out on either side. The rest are its extremes, and the ends of its widest gaps.
_OUTWARD, _GAPS = np.array([0.5, 1.2, 2.5, 8]), 2
_SCORES = np.linspace(-2.6, 2.6, BINS - 1 - 2 * (len(_OUTWARD) + 1 + _GAPS))
_LEVELS = np.array([NormalDist().cdf(score) for score in _SCORES])
_EXTREMES = np.array([1e-5, 1 - 1e-5])  # beyond these, a pilot's samples have too little weight to matter


@np.errstate(over="ignore", invalid="ignore")  # moments beyond the floats are refused if they are shown
def with_reals(seen: Evaluation, frames: Reals) -> Evaluation:
    """The targets' columns end the probabilities of `seen`, and are read apart."""
    if not (len(frames) and len(seen.probabilities)):
        return seen
    columns = seen.probabilities[-COLUMNS * len(frames) :].reshape(len(frames), COLUMNS, -1)
    centres, scales = frames[:, :1], frames[:, 1:2]
    deviations = np.sqrt(np.maximum(columns[:, 1] - columns[:, 0] ** 2, 0))
    moments = np.stack([centres + scales * columns[:, 0], scales * deviations], axis=1)
    below = columns[:, MOMENTS:].cumsum(axis=1)
    below /= np.maximum(below[:, -1:], 1e-300)
    reals = RealEstimates(moments, _kurtoses(*columns[:, :MOMENTS, -1].T), frames[:, 2:], below[:, :-1])
    return seen._replace(probabilities=seen.probabilities[: -COLUMNS * len(frames)], reals=reals)


def relative_weights(log_weights: Reals) -> Reals:
    """Over the largest; or all 0, if no sample survived."""
    return np.exp(log_weights - max(log_weights.max(), np.finfo(float).min))


@np.errstate(all="ignore")
def _kurtoses(first: Reals, second: Reals, third: Reals, fourth: Reals) -> Reals:
    """From moments about any origin. They are 0 where there is no variance."""
    central, variances = fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4, second - first**2
    return np.where(variances**2 > 0, central / variances**2, 0.0)


def frames_for(values: Reals, weights: Reals) -> Reals:
    """From samples [target, sample]."""
    frames, weights = np.empty((len(values), 1 + BINS)), weights + 1e-300
    for frame, row in zip(frames, values, strict=True):
        order = row.argsort()
        cumulative = weights[order].cumsum()
        inner = row[order[cumulative.searchsorted(_LEVELS * cumulative[-1])]]
        tenth, width = len(inner) // 10, inner[-1] - inner[0] or row[order[-1]] - row[order[0]]
        down, up = (step or width / 10 for step in (inner[tenth] - inner[0], inner[-1] - inner[-1 - tenth]))
        first, last = cumulative.searchsorted(_EXTREMES * cumulative[-1])
        met = np.pad(row[order[first : last + 1]], (0, _GAPS), "edge")
        gaps = np.diff(met).argsort(kind="stable")[-_GAPS:]
        outer = inner[0] - down * _OUTWARD, inner[-1] + up * _OUTWARD
        edges = np.sort(np.concatenate([inner, *outer, met[[0, -1, *gaps, *(gaps + 1)]]]))
        # A value that many samples share gets a bin of its own.
        starts_run = np.append(edges[:-1] == edges[1:], False) & np.append(True, edges[1:] != edges[:-1])
        edges[starts_run] = np.nextafter(edges[starts_run], -math.inf)
        frame[0], frame[1], frame[2:] = inner[len(inner) // 2], width or 1.0, edges
    return frames
