"""What a chunk of samples leaves behind. Its size does not depend on the number of samples."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.program import GROUPS
from cslw_fast.kernels.tally import FIRST_STATE, Totals, add_totals
from cslw_fast.kernels.weights import NO_EXPONENT
from cslw_fast.runtime.jit import Ints


class Sums(NamedTuple):
    samples: int
    strata: Totals  # a row for the lanes of no pooled set, then one for each pooled set
    pieces: Totals  # a row for each piece of a pooled set, summed over all lanes
    in_second_half: int = 0  # how many of the samples went to the second half of the groups
    reused: int = 0  # and how many took some draw from an earlier batch
    # Where lanes are resampled, the groups take turns at whole islands.
    islands: int = 0
    sizes: Ints | None = None  # [group] its samples

    @classmethod
    def zeros(cls, samples: int, strata: int, states: int, pieces: int) -> Sums:
        return cls(samples, _zero_totals(strata, FIRST_STATE + states), _zero_totals(pieces, FIRST_STATE))

    def followed_by(self, later: Sums) -> Sums:
        """The sums of both, made in the memory of `later`, so that an interrupt leaves `self` whole.

        Every chunk but the last must be whole batches.
        """
        if self.sizes is not None and later.sizes is not None:
            later.strata.sums[:] = np.roll(later.strata.sums, self.islands, axis=-1)
            sizes = self.sizes + np.roll(later.sizes, self.islands)
            later = later._replace(islands=self.islands + later.islands, sizes=sizes)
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
