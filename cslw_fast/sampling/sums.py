"""What a chunk of samples leaves behind. Its size does not depend on the number of samples."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.program import GROUPS
from cslw_fast.kernels.real_tally import LEAST_LOG_WEIGHT
from cslw_fast.kernels.tally import FIRST_STATE, PEAK, SQUARES, TOTAL, Totals, add_totals
from cslw_fast.kernels.weights import NO_EXPONENT
from cslw_fast.runtime.jit import Ints, Reals
from cslw_fast.trust.pareto import largest


class Sums(NamedTuple):
    samples: int
    strata: Totals  # a row for the lanes of no pooled set, then one for each pooled set
    pieces: Totals  # a row for each piece of a pooled set, summed over all lanes
    in_second_half: int = 0  # how many of the samples went to the second half of the groups
    reused: int = 0  # and how many took some draw from an earlier batch
    islands: int = 0  # if lanes are resampled. The groups then take turns at whole islands.
    sizes: Ints | None = None  # [group] its samples, unless those came in batches of planes
    lag: float = 0.0  # of tempered islands, in all; see `tempering.population`
    tails: Reals | None = None  # of a fitted mixture: the logs that `trust.pareto` needs

    @classmethod
    def zeros(cls, samples: int, strata: int, states: int, pieces: int) -> Sums:
        return cls(samples, _zero_totals(strata, FIRST_STATE + states), _zero_totals(pieces, FIRST_STATE))

    @classmethod
    def of_islands(cls, log_units: Reals, found: Reals, sizes: Ints, lanes: int) -> Sums:
        """`found` is [island, column], in each island's own unit. An island has this many lanes, which stand
        for its size in samples."""
        sums = cls.zeros(int(sizes.sum()), 1, found.shape[1] - FIRST_STATE, 0)
        groups, columns = np.arange(len(sizes)) % GROUPS, sums.strata.sums[0].T
        if (top := log_units.max()) > LEAST_LOG_WEIGHT:
            sums.strata.exponents[0] = exponent = math.floor(top / math.log(2))
            factors = np.exp(log_units - exponent * math.log(2)) * sizes / lanes
            scaled = found * factors[:, None]
            np.add.at(columns[:, TOTAL:], groups, scaled[:, TOTAL:])
            np.add.at(columns[:, SQUARES], groups, scaled[:, SQUARES] * factors)
            np.maximum.at(columns[:, PEAK], groups, scaled[:, PEAK])
        return sums._replace(islands=len(sizes), sizes=np.bincount(groups, sizes, GROUPS).astype(np.int64))

    def followed_by(self, later: Sums) -> Sums:
        """The sums of both, made in the memory of `later`, so that an interrupt leaves `self` whole.

        Every chunk but the last must be whole batches.
        """
        if self.sizes is not None and later.sizes is not None:
            later.strata.sums[:] = np.roll(later.strata.sums, self.islands, axis=-1)
            sizes = self.sizes + np.roll(later.sizes, self.islands)
            later = later._replace(
                islands=self.islands + later.islands, sizes=sizes, lag=self.lag + later.lag
            )
        if self.tails is not None and later.tails is not None:
            tails = largest(np.hstack([self.tails, later.tails]), self.samples + later.samples)
            later = later._replace(tails=tails)
        add_totals(later.strata, self.strata)
        add_totals(later.pieces, self.pieces)
        return later._replace(
            samples=self.samples + later.samples,
            in_second_half=self.in_second_half + later.in_second_half,
            reused=self.reused + later.reused,
        )


def _zero_totals(rows: int, columns: int) -> Totals:
    exponents = np.empty(rows, np.int64)
    exponents.fill(NO_EXPONENT)
    return Totals(np.zeros((rows, columns, GROUPS)), exponents)
