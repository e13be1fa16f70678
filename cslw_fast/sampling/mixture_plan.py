"""A plan that draws independent samples from a fitted mixture, each with its exact weight."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import reduce

import numpy as np

from cslw_fast.compiler.program import GROUPS, LANES
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.kernels.real_tally import LEAST_LOG_WEIGHT
from cslw_fast.sampling.plan import BasePlan, Chunk, Draws
from cslw_fast.sampling.sums import Sums
from cslw_fast.tempering.mixture import BATCH, Mixture
from cslw_fast.tempering.population import Player
from cslw_fast.tempering.readout import Readout
from cslw_fast.tempering.tapes import WIDTH
from cslw_fast.trust.pareto import largest, pareto_shape


class MixturePlan(BasePlan):
    method, unit = "tilted", LANES

    def __init__(self, mixture: Mixture, readout: Readout) -> None:
        self.mixture, self.readout, self.cost = mixture, readout, mixture.cost + readout.cost

    def sum_chunk(self, chunk: Chunk) -> Sums:
        return reduce(Sums.followed_by, map(self._sums, self._batches(chunk)))

    def draw_chunk(self, chunk: Chunk) -> Draws:
        batches = list(self._batches(chunk))
        return Draws.joined(batches, reduce(Sums.followed_by, map(self._sums, batches)))

    def read(self, sums: Sums) -> Evaluation:
        assert sums.tails is not None
        tail = max(pareto_shape(logs, sums.samples) for logs in sums.tails)
        return self.readout.evaluation(sums)._replace(tail=tail)

    def _batches(self, chunk: Chunk) -> Iterator[Draws]:
        player = Player(chunk.seed, chunk.number)
        for size in chunk.sizes(BATCH).tolist():
            points = self.mixture.draw(WIDTH * math.ceil(size / WIDTH), player)
            yield self.readout.read(
                points.standard[:, :size], self.mixture.log_weights(points)[:size], player
            )

    @np.errstate(all="ignore")
    def _sums(self, draws: Draws) -> Sums:
        logs, frames = draws.log_weights, self.readout.frames
        sums, groups = Sums.zeros(len(logs), 1, self.readout.columns, 0), np.arange(len(logs)) % GROUPS
        if (top := logs.max()) > LEAST_LOG_WEIGHT:
            sums.strata.exponents[0] = exponent = math.floor(top / math.log(2))
            found = self.readout.sums(draws, np.exp(logs - exponent * math.log(2)), groups)
            sums.strata.sums[0, :, : len(found)] = found.T
        distances = abs(draws.values[: len(frames)] - frames[:, :1])
        tails = largest(np.vstack([logs, logs + np.log(distances)]), len(logs))
        return sums._replace(sizes=np.bincount(groups, minlength=GROUPS), tails=tails)
