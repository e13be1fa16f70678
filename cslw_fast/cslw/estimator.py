"""The paper's estimator, with errors from a jackknife.

    P(x | e) = sum over strata of (weights of the lanes with x) * (expected weight of the residual set)
               / the same over all lanes

The expectations come from the same samples as the weights, and add variance of their own. So the whole
estimate is made again without each of the `GROUPS` groups of lanes, and the scatter of those *replicates*
gives the standard error. Lanes that are stratified together or share a draw are always in one group, so the
groups are independent. Arrays here end in an axis with the replicates and, last, the estimate itself.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.program import WORDS
from cslw_fast.kernels.tally import FIRST_STATE, PEAK, SQUARES, TOTAL, Totals
from cslw_fast.runtime.jit import Flags, Ints, Reals, inline, kernel
from cslw_fast.sampling.sums import Sums

_LOG_2 = math.log(2)


class RealEstimates(NamedTuple):
    """Of the targets that have real-valued lanes."""

    moments: Reals  # [target, mean or deviation, replicate]
    kurtoses: Reals  # [target]
    edges: Reals  # [target, edge]
    cumulative: Reals  # [target, edge, replicate] the probability of that value or less

    def shape_of(self, target: int) -> tuple[float, float]:
        """Its deviation and kurtosis."""
        return float(self.moments[target, 1, -1]), float(self.kurtoses[target])


class Islands(NamedTuple):
    """Of a run whose lanes are resampled."""

    groups: int  # of the jackknife
    effective: float  # their effective number, by their weights
    lanes: float  # the effective ones, which may be more than the samples; inf if nothing is asked about
    has_lagged: bool = False  # did tempered lanes trail their powers, so far that it may bias what is asked?


class Evaluation(NamedTuple):
    probabilities: Reals  # [state of each target in turn, replicate]
    log_weight: Reals  # [replicate] the log of the mean weight
    samples: int
    ess: float  # the effective sample size; 0 if no sample survived, and then the arrays mean nothing
    heaviest: float  # the largest share of the weight that one sample carries
    reused: int = 0  # the samples that took some draw from an earlier one
    reals: RealEstimates | None = None
    islands: Islands | None = None
    tail: float = 0.0  # Pareto's shape of the largest weights, where it is measured
    has_doubtful_mean: bool = False  # is the mean weight of no use, even if the posterior is sound?

    @classmethod
    def exact(cls, probabilities: Reals, log_weight: float) -> Evaluation:
        """One replicate that equals the estimate, so nothing has any spread."""
        return cls(probabilities[:, None].repeat(2, axis=1), np.array([log_weight] * 2), 0, math.inf, 0.0)

    @property
    def log_mean(self) -> float:
        return float(self.log_weight[-1])

    @property
    def noise(self) -> float:
        """The standard error of the mean weight, relative to it."""
        if len(self.log_weight) > 1:
            return float(standard_errors(self.log_weight))
        return math.sqrt(max(1 / max(self.ess, 1) - 1 / self.samples, 0.0))

    @property
    def fresh(self) -> int:
        """The samples that count a reused draw once. A run misses a region that a sample has chance r of
        hitting with chance about exp(-r * fresh) at most."""
        return self.samples - self.reused

    @property
    def ess_share(self) -> float:
        """The share of the samples that are effective."""
        return self.ess / self.samples


def evaluate(sums: Sums, uses: Flags, log_scale: float, inflation: float = 1.0) -> Evaluation:
    """Read the sums. `uses[stratum, piece]` says which pieces make up each stratum's residual set.

    The effective sample size takes no credit for Latin lanes, and is divided by the `inflation` of reuse.
    """
    strata, columns, _ = sums.strata.sums.shape
    groups, kept = _replicates(sums.samples, sums.in_second_half) if sums.sizes is None else _kept(sums.sizes)
    probabilities, log_weight = np.zeros((columns - FIRST_STATE, len(kept))), np.zeros(len(kept))
    factors, shares = np.zeros((strata, len(kept))), np.empty(strata)
    ess, heaviest = _evaluate(
        sums.strata, sums.pieces, groups, kept, uses, factors, shares, probabilities, log_weight
    )
    if sums.reused and ess:
        ess = max(ess / inflation, 1.0)
    return Evaluation(probabilities, log_weight + log_scale, sums.samples, ess, heaviest, reused=sums.reused)


@lru_cache(maxsize=16)
def _replicates(samples: int, in_second_half: int) -> tuple[Ints, Ints]:
    halves = np.array([[samples - in_second_half], [in_second_half]])
    return _kept(((halves + np.arange(WORDS - 1, -1, -1)) // WORDS).ravel())


def _kept(sizes: Ints) -> tuple[Ints, Ints]:
    """The groups that have any samples; and how many samples are kept without each, and then with all."""
    groups = sizes.nonzero()[0]
    return groups, sizes.sum() - np.append(sizes[groups], 0)


def standard_errors(replicated: Reals) -> Reals:
    """The jackknife's standard error of each quantity in an array that ends in the axis of replicates."""
    errors = np.empty(replicated.shape[:-1])
    _jackknife(np.ascontiguousarray(replicated, np.float64).ravel(), replicated.shape[-1] - 1, errors.ravel())
    return errors


@kernel
def _jackknife(replicated: Reals, groups: int, errors: Reals) -> None:
    for quantity in range(len(errors)):
        own, squares = replicated[quantity * (groups + 1) :], 0.0
        for group in range(groups):
            squares += (own[group] - own[groups]) * (own[group] - own[groups])
        errors[quantity] = np.sqrt(squares * (groups - 1) / max(groups, 1))


@kernel
def _evaluate(
    strata: Totals,
    pieces: Totals,
    groups: Ints,
    kept: Ints,
    uses: Flags,
    factors: Reals,
    shares: Reals,
    probabilities: Reals,
    log_weight: Reals,
) -> tuple[float, float]:
    _log_expectations(strata, pieces, groups, kept, uses, factors)
    log_unit = _to_common_unit(strata, factors)
    if log_unit == -np.inf:
        return 0.0, 1.0

    weight = log_weight  # until its log is taken below
    _weighted_sum(strata, factors, groups, TOTAL, weight)
    for state in range(len(probabilities)):
        _weighted_sum(strata, factors, groups, FIRST_STATE + state, probabilities[state])
    whole, total, samples = len(weight) - 1, weight[-1], kept[-1]
    for replicate in range(whole, -1, -1):
        # A replicate that lacks the only survivors has no estimate. Such a run is unreliable in any case.
        alive = weight[replicate] > 0
        for row in probabilities:
            row[replicate] = row[replicate] / weight[replicate] if alive else row[whole]
        mean = weight[replicate] / kept[replicate] if alive else total / samples / np.e
        log_weight[replicate] = log_unit + np.log(mean)
    return _effective_size(strata, pieces, samples, uses, factors, total, shares)


@inline
def _log_expectations(
    strata: Totals, pieces: Totals, groups: Ints, kept: Ints, uses: Flags, factors: Reals
) -> None:
    """The log of what multiplies each stratum's sums: the product of its pieces' mean weights."""
    whole = factors.shape[1] - 1
    for piece in range(len(pieces.exponents)):
        total = _sum(pieces.sums[piece, TOTAL])
        for replicate in range(whole + 1):
            rest = total - pieces.sums[piece, TOTAL, groups[replicate]] if replicate < whole else total
            log_mean = np.log(rest / max(kept[replicate], 1))
            for stratum in range(len(factors)):
                if uses[stratum, piece]:
                    exponent = pieces.exponents[piece]
                    factors[stratum, replicate] += log_mean + exponent * _LOG_2
    for stratum in range(len(factors)):
        for replicate in range(whole + 1):
            factors[stratum, replicate] += strata.exponents[stratum] * _LOG_2


@inline
def _to_common_unit(strata: Totals, factors: Reals) -> float:
    """Turn the logs into factors that bring the heaviest stratum's sum to 1; return the log of that unit."""
    log_unit = -np.inf
    for stratum in range(len(factors)):
        log_unit = max(log_unit, factors[stratum, -1] + np.log(_sum(strata.sums[stratum, TOTAL])))
    for stratum in range(len(factors)):
        empty = _sum(strata.sums[stratum, TOTAL]) == 0
        for replicate in range(factors.shape[1]):
            factors[stratum, replicate] = 0.0 if empty else np.exp(factors[stratum, replicate] - log_unit)
    return log_unit


@inline
def _weighted_sum(strata: Totals, factors: Reals, groups: Ints, column: int, result: Reals) -> None:
    for stratum in range(len(factors)):
        sums = strata.sums[stratum, column]
        total = _sum(sums)
        for replicate in range(len(result) - 1):
            result[replicate] += factors[stratum, replicate] * (total - sums[groups[replicate]])
        result[-1] += factors[stratum, -1] * total


@inline
def _effective_size(
    strata: Totals, pieces: Totals, samples: int, uses: Flags, factors: Reals, total: float, shares: Reals
) -> tuple[float, float]:
    """Kish's effective sample size, and the heaviest sample's share, both with the pieces counted in.

    A piece's relative variance adds to that of the weights, by the square of its leverage: the share of the
    weight that it scales or, in a posterior, where a common factor cancels, that share times the rest.
    """
    is_posterior = strata.sums.shape[1] > FIRST_STATE
    concentration = heaviest = 0.0
    for stratum in range(len(factors)):
        sums, unit = strata.sums[stratum], factors[stratum, -1] / total
        shares[stratum] = unit * _sum(sums[TOTAL])
        concentration += unit * (unit * _sum(sums[SQUARES]))
        heaviest = max(heaviest, unit * _largest(sums[PEAK]))
    for piece in range(len(pieces.exponents)):
        sums, share = pieces.sums[piece], 0.0
        for stratum in range(len(factors)):
            share += shares[stratum] * uses[stratum, piece]
        if share > 0:
            unit, leverage = 1 / _sum(sums[TOTAL]), share * (1 - share) if is_posterior else share
            concentration += leverage * leverage * (unit * (unit * _sum(sums[SQUARES])) - 1 / samples)
            heaviest = max(heaviest, share * unit * _largest(sums[PEAK]))
    return min(1 / concentration, samples), heaviest


@inline
def _sum(groups: Reals) -> float:
    total = 0.0
    for value in groups:
        total += value
    return total


@inline
def _largest(groups: Reals) -> float:
    largest = 0.0
    for value in groups:
        largest = max(largest, value)
    return largest
