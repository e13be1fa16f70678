"""One estimate from runs on disjoint parts of a problem, its *strata*, each weighed by its mean weight."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cslw_fast.compiler.program import GROUPS
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.runtime.jit import Reals
from cslw_fast.sampling.run import Run
from cslw_fast.trust.verdict import Doubt, weakest

_ALL = np.ones((1, 1))


class Strata:
    """The runs are independent, so a replicate of the whole is made of the same replicate of each."""

    def __init__(self, runs: Sequence[Run]) -> None:
        self.runs, self.whole = runs, runs[0]
        self.shares = _ALL  # [run, replicate]
        if len(runs) > 1:
            runs = [run.for_its_weight() for run in runs]
            logs = self.stacked(
                [run.seen.log_weight if run.seen.ess else np.full(1, -np.inf) for run in runs]
            )
            log_weight = np.logaddexp.reduce(logs)
            self.shares = np.exp(logs - log_weight)
            self.runs = list(map(self._excused, runs, self.shares[:, -1].tolist()))
            self.whole = self._whole(log_weight)

    @property
    def missed(self) -> Reals:
        """[run] the share of the whole weight that it may have missed."""
        return self.shares[:, -1] * [run.verdict.missed for run in self.runs]

    def stacked(self, replicated: Sequence[Reals]) -> Reals:
        """[run, ..., replicate] A short run has fewer replicates. Its estimate stands in for the rest."""
        if len(replicated) == 1:
            return replicated[0][None]
        return np.stack(
            [each[..., np.arange(GROUPS + 1).clip(max=each.shape[-1] - 1)] for each in replicated]
        )

    def _excused(self, run: Run, share: float) -> Run:
        """Uneven weights do no harm in a stratum that is lighter than what the runs may have missed anyway.
        Its pilot was sound, so it is enough to count all of its weight as missed."""
        if run.verdict.doubt is Doubt.UNEVEN and 0 < share < self.missed.sum():
            return run._replace(verdict=run.verdict._replace(missed=1.0, doubt=None))
        return run

    def _whole(self, log_weight: Reals) -> Run:
        seen, shares = [run.seen for run in self.runs], self.shares[:, -1]
        whole = Evaluation(
            probabilities=(self.shares[:, None] * self.stacked([own.probabilities for own in seen])).sum(0),
            log_weight=log_weight,
            samples=sum(own.samples for own in seen),
            ess=float(1 / (shares**2 @ [1 / max(own.ess, 1) for own in seen])),
            heaviest=float(max(shares * [own.heaviest for own in seen])),
            tail=max(own.tail for own in seen),
        )
        verdict = weakest([run.verdict for run in self.runs], float(self.missed.sum()))
        return self.runs[int(shares.argmax())]._replace(seen=whole, verdict=verdict)
