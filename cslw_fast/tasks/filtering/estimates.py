"""One estimate for each row of a filter, from those of its islands.

An island counts by its weight, as in a query. But weights grow ever more uneven along a sequence, though a
filter forgets its distant past. So once they are uneven, the older half of the rows stops counting in them.
That is done only if the two halves are uncorrelated, which they are not where islands remember, as of a
constant parameter. It brings in the bias of a single island, about one over its effective lanes, and that
goes into the missed share.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.program import GROUPS
from cslw_fast.cslw.estimator import standard_errors
from cslw_fast.runtime.jit import Flags, Ints, Reals
from cslw_fast.trust.islands import effective_number, shown_sizes, widened, widening
from cslw_fast.trust.verdict import MIN_ESS_WITH_TAIL, MIN_ISLANDS, UNSEEN, are_even_islands

_UNEVEN = 0.7  # with a smaller share of effective islands, old rows are forgotten
_LEAST_MEMORY = 32  # rows, which always count
_CORRELATED = 3  # standard errors of a correlation


class Histories(NamedTuple):
    """Of some islands, or groups of them. The first axis is theirs."""

    sizes: Ints  # the samples that each stands for
    logs: Reals  # [row] of its mean weight so far
    concentrations: Reals  # [row] one over its effective lanes
    means: Reals  # [readout]
    variances: Reals
    fourths: Reals  # central moments, each about its own island's mean, since those differ little

    @classmethod
    def of_all(cls, parts: Sequence[Histories]) -> Histories:
        return cls._make(np.concatenate(arrays) for arrays in zip(*parts, strict=True))

    def followed_by(self, later: Histories, row_of: Ints) -> Histories:
        """With any islands beyond the groups of the jackknife joined to those. `row_of` is by readout."""
        both = self.of_all([self, later])
        while len(both.sizes) > GROUPS:
            order = both.sizes.argsort(kind="stable")
            both = self.of_all([both._only(np.sort(order[2:])), both._only(order[:2])._joined(row_of)])
        return both

    def _only(self, islands: Ints) -> Histories:
        return Histories._make(array[islands] for array in self)

    def _joined(self, row_of: Ints) -> Histories:
        weights, top = _weights(self.logs, self.sizes)
        shares = weights / weights.sum(axis=0).clip(np.finfo(float).tiny)
        mean = (shares[:, row_of] * self.means).sum(axis=0)
        with np.errstate(divide="ignore"):
            log = top + np.log(weights.sum(axis=0) / self.sizes.sum())
        variance = (shares[:, row_of] * (self.variances + (self.means - mean) ** 2)).sum(axis=0)
        concentration = (shares**2 * self.concentrations).sum(axis=0)
        fourth = (shares[:, row_of] * self.fourths).sum(axis=0)
        joined = self.sizes.sum(), log, concentration, mean, variance, fourth
        return Histories(*(np.array([own]) for own in joined))


class Estimates(NamedTuple):
    """Of the rows before the first that no lane survived."""

    means: Reals  # [readout, replicate]
    deviations: Reals
    kurtoses: Reals  # [readout]
    log_evidence: Reals  # [row, replicate]
    ess: Reals  # [row]
    missed: Reals
    is_reliable: Flags


@np.errstate(all="ignore")
def combined(histories: Histories, row_of: Ints, is_real: Flags) -> Estimates:
    """`row_of` has the row of each readout, and `is_real` says which are not the shares of states."""
    sizes, islands = histories.sizes, len(histories.sizes)
    logs = np.pad(histories.logs[:, (histories.logs > -np.inf).any(axis=0)], ((0, 0), (1, 0)))
    starts = _starts(logs, sizes)
    row_of = row_of[row_of < len(starts)]
    weights, log_evidence = _weigh(logs, starts, sizes)
    means, deviations = _moments(histories, weights[:, row_of])
    fourths = (histories.fourths[:, : len(row_of)] * (weights / weights.sum(axis=0))[:, row_of]).sum(axis=0)

    # As in a query, the effective lanes are also at most what the spread of any readout shows.
    lanes = weights.sum(axis=0) ** 2 / (weights**2 * histories.concentrations[:, : len(starts)]).sum(axis=0)
    variances = np.where(is_real[: len(row_of)], deviations[:, -1] ** 2, np.nan)
    np.minimum.at(lanes, row_of, shown_sizes(means[:, -1], variances, standard_errors(means)))
    ess, effective = lanes.clip(1, sizes.sum()), effective_number(weights.T)
    # What the islands have missed in one row, they may still lack in any later one.
    are_even = np.logical_and.accumulate(are_even_islands(islands, effective))
    # Each island's bias is about one over its own effective lanes, and counts once rows are forgotten.
    missed = np.where(starts > 0, islands, UNSEEN) / ess
    factors = widening(effective)[:, None]
    return Estimates(
        means=widened(means, factors[row_of]),
        deviations=widened(deviations, factors[row_of]),
        kurtoses=np.nan_to_num(fourths / deviations[:, -1] ** 4),
        log_evidence=widened(log_evidence, factors),
        ess=ess,
        missed=np.minimum(missed, 1.0),
        is_reliable=are_even & (lanes >= MIN_ESS_WITH_TAIL),
    )


def _weigh(logs: Reals, starts: Ints, sizes: Ints) -> tuple[Reals, Reals]:
    """[island, row] the weights, and [row, replicate] the log evidence. Each row adds to that the log of the
    factor by which it changes the total weight."""
    weights, top = _weights(logs[:, 1:] - logs[:, starts], sizes)
    before, top_before = _weights(logs[:, :-1] - logs[:, starts], sizes)
    growth = np.log(_replicated(weights) / _replicated(before)) + (top - top_before)[:, None]
    return weights, growth.cumsum(axis=0)


def _moments(histories: Histories, weights: Reals) -> tuple[Reals, Reals]:
    """[readout, replicate] the mean and the deviation over all islands, given [island, readout] weights."""
    means, variances = histories.means[:, : weights.shape[1]], histories.variances[:, : weights.shape[1]]
    totals = _replicated(weights)
    centres = (weights * means).sum(axis=0) / totals[:, -1]
    offsets = _replicated(weights * (means - centres)) / totals
    squares = _replicated(weights * (variances + (means - centres) ** 2)) / totals
    return centres[:, None] + offsets, np.sqrt(np.maximum(squares - offsets**2, 0.0))


def _starts(logs: Reals, sizes: Ints) -> Ints:
    """[row] how many rows no longer count in the weights. `logs` has a column before the first row."""
    starts, start = np.zeros(logs.shape[1] - 1, np.int64), 0
    for row in range(2 * _LEAST_MEMORY, len(starts)):
        if row - start >= 2 * _LEAST_MEMORY:
            weights, middle = _weights(logs[:, row] - logs[:, start], sizes)[0], (start + row) // 2
            is_uneven = effective_number(weights) < _UNEVEN * len(sizes)
            if is_uneven and not _are_correlated(*np.diff(logs[:, [start, middle, row]]).T):
                start = middle
        starts[row] = start
    return starts


def _are_correlated(older: Reals, newer: Reals) -> bool:
    is_alive = np.isfinite(newer)
    count = np.count_nonzero(is_alive)
    if count < MIN_ISLANDS:
        return True
    return bool(np.corrcoef(older[is_alive], newer[is_alive])[0, 1] > _CORRELATED / count**0.5)


@np.errstate(invalid="ignore")
def _weights(logs: Reals, sizes: Ints) -> tuple[Reals, Reals]:
    """In units of the heaviest island's mean weight, and the log of that. A dead island's log may be NaN."""
    logs = np.where(np.isnan(logs), -np.inf, logs)
    top = logs.max(axis=0)
    return (np.nan_to_num(np.exp(logs - top)).T * sizes).T, top


def _replicated(terms: Reals) -> Reals:
    """[..., replicate] the sum without each island, and then with all."""
    total = terms.sum(axis=0)
    return np.vstack([total - terms, total]).T
