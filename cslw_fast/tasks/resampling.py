"""From weighted draws to rows that follow the posterior, by systematic resampling (Kitagawa, 1996).

Lay the weights end to end, and take the draw at each of n evenly spaced points. A draw is taken twice only if
its weight exceeds the spacing. So the pool of draws grows until none does, if a bounded effort allows that.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from cslw_fast.tasks.draws import Block, Sampler, Weighing

_MOST_DRAWS_PER_ROW = 32
_MOST_DRAWS_FOR_FEW_ROWS = 2**20
_MIN_ESS = 10_000  # normalised weights have a bias of about 1 / ess, however few rows are taken
_STRETCH = 1 + 1e-9  # so that rounding cannot leave the last point beyond the last weight


def pool_limit(rows: int) -> int:
    return max(_MOST_DRAWS_PER_ROW * rows, _MOST_DRAWS_FOR_FEW_ROWS)


class DrawPool(Weighing):
    """Weighs as many draws as this many rows need."""

    def __init__(self, sampler: Sampler, rows: int) -> None:
        super().__init__(sampler)
        self._rows = rows

    def is_full(self) -> bool:
        return self.total >= self._rows * _STRETCH and self.evaluation().ess >= _MIN_ESS


def resample(pool: Iterable[Block], weights: Weighing, rows: int, seed: int) -> Iterator[tuple[Block, int]]:
    """The rows in blocks, each with its number of distinct draws. `weights` are those of the whole pool."""
    generator = np.random.default_rng([seed, rows, 1])  # apart from the streams of the pool's chunks
    reached, taken = generator.random(), 0
    for block in pool:
        lengths = np.exp(block.log_weights - weights.log_largest) * (rows * _STRETCH / weights.total)
        ends = reached + lengths.cumsum()
        copies = np.diff(np.minimum(ends.astype(np.int64), rows), prepend=taken)
        chosen = generator.permutation(np.arange(len(copies)).repeat(copies))  # or copies would be neighbours
        reached, taken = ends[-1], taken + len(chosen)
        if len(chosen):
            columns = {name: column[chosen] for name, column in block.columns.items()}
            yield Block(columns, np.zeros(len(chosen))), int(np.count_nonzero(copies))
