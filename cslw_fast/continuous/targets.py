"""A continuous variable that is asked about, and where a run's estimates have its posterior."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.problem import Problem
from cslw_fast.continuous.distributions import Distribution, Known, Tabulated
from cslw_fast.continuous.slices import LARGEST, Slice
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.errors import CSLWError
from cslw_fast.runtime.jit import Reals
from cslw_fast.sampling.strata import Strata
from cslw_fast.trust.far_search import FarState


class ClosedForm(NamedTuple):
    """One that is known within each of its slices, which are the states of a helper."""

    helper: int
    rows: slice  # of those states, among the probabilities
    slices: Sequence[Slice]
    means: Reals  # [slice]
    variances: Reals

    def moments(self, seen: Evaluation) -> Reals:
        """[mean or deviation, replicate]"""
        return mixed(seen.probabilities[self.rows], self.means[:, None], self.variances[:, None])

    def far_states(self, problem: Problem, seen: Evaluation) -> list[FarState]:
        """The slices in which missed weight could lie."""
        states = problem.possible_states(self.helper).nonzero()[0].tolist()
        return [FarState(self.helper, state, self.means[state], self.variances[state]) for state in states]

    def distribution(self, strata: Strata) -> Distribution:
        shares, missed = strata.whole.seen.probabilities[self.rows], strata.whole.verdict.missed
        return Distribution([Known(part) for part in self.slices], shares.copy(), missed * (len(shares) > 1))


class Drawn(NamedTuple):
    """One that has a real number in every lane."""

    name: str
    place: int  # among such targets
    is_count: bool
    far_states: Callable[[Problem, Evaluation], list[FarState]]

    def moments(self, seen: Evaluation) -> Reals:
        assert seen.reals
        moments = seen.reals.moments[self.place]
        if not (abs(moments[1]) < LARGEST).all():
            raise CSLWError(
                f"{self.name} has values so far apart that no float holds their squares; rescale it"
            )
        return moments

    def distribution(self, strata: Strata) -> Distribution:
        parts = [self._tabulated(run.seen) for run in strata.runs]
        return Distribution(parts, strata.shares, strata.whole.verdict.missed, self.is_count)

    def _tabulated(self, seen: Evaluation) -> Tabulated:
        assert seen.reals
        return Tabulated(
            seen.reals.edges[self.place], seen.reals.cumulative[self.place], is_count=self.is_count
        )


Target = ClosedForm | Drawn


def mixed(shares: Reals, means: Reals, variances: Reals) -> Reals:
    """The mean and the deviation of a mixture, whose parts are the first axis. A share may be a little below
    0 in a replicate that `trust.islands` has widened."""
    mean = (shares * means).sum(axis=0)
    distances = np.hypot(np.sqrt(variances), means - mean)  # whose squares may be too large for a float
    return np.stack([mean, np.hypot.reduce(np.sqrt(shares.clip(0)) * distances, axis=0)])
