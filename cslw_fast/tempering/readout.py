"""From coordinates to what was asked. The variables that do not move are drawn on the way."""

from __future__ import annotations

import numpy as np

from cslw_fast.compiler.laws import BINS, COLUMNS
from cslw_fast.cslw.estimator import Evaluation, evaluate
from cslw_fast.cslw.residual_sets import NO_TRACKING
from cslw_fast.kernels.particle_tally import tally_rows
from cslw_fast.kernels.tally import FIRST_STATE
from cslw_fast.runtime.elementary import LOWEST
from cslw_fast.runtime.jit import Ints, Reals
from cslw_fast.sampling.histograms import frames_for, relative_weights, with_reals
from cslw_fast.sampling.plan import Draws
from cslw_fast.sampling.real_plan import domain_error
from cslw_fast.sampling.sums import Sums
from cslw_fast.tempering.circuit import Value, above
from cslw_fast.tempering.density import Density
from cslw_fast.tempering.path import Lead
from cslw_fast.tempering.population import Player

_CYCLES_PER_ROW = 25  # of a sample's tally


class Readout:
    """It is plain data, and can go to a worker. Unless it `tallies` the targets, it only sums the weights."""

    @np.errstate(all="ignore")
    def __init__(self, density: Density, *, tallies: bool) -> None:
        problem = density.problem
        model, targets = density.model, problem.targets.tolist()
        weighed = set(problem.weighed.tolist())
        faults = {fault.is_met: fault for fault in reversed(model.faults) if fault.variable not in weighed}
        first_fault: Value = 0.0
        for number, is_met in enumerate(faults, 1):
            first_fault = above(is_met, 0.5, float(number), first_fault)
        self._rules = [(fault.name, fault.law) for fault in faults.values()]

        values = _real_values(density)
        outputs = [first_fault, *map(model.state, targets), *values]
        self._tape = density.tape_of(outputs)
        self._targets, states = len(targets), problem.forest.trees["states"][targets]
        self._sizes = states if tallies else states[:0]
        self.frames = np.ones((len(values) * tallies, 1 + BINS))
        self.asked_states = problem.asked_states
        self.cost = float(self._tape.costs.sum()) + _CYCLES_PER_ROW * len(outputs)  # for a sample

    @property
    def columns(self) -> int:
        """Of the totals, after those of the weights."""
        return int(self._sizes.sum()) + COLUMNS * len(self.frames)

    def read(self, coordinates: Reals, log_weights: Reals, player: Player) -> Draws:
        """A lane with a fault is no sample. It is an error with the chance that resampling these lanes would
        keep it, so a mixture meets faults no more often than draws from the posterior itself would."""
        rows = player.outputs(self._tape, coordinates)
        if (is_faulty := (rows[0] > 0) & (log_weights > -np.inf)).any():
            weights = relative_weights(log_weights)
            is_met = is_faulty & (player.rng.random(len(weights)) * weights.mean() < weights)
            if is_met.any():
                raise domain_error(*self._rules[int(rows[0, is_met.argmax()]) - 1])
            log_weights = np.where(is_faulty, -np.inf, log_weights)
        # A lane with no weight may be beyond the floats, and 0 times that would spoil a user's own sums.
        heaviest = np.nan_to_num(rows[:, [log_weights.argmax()]])
        is_weightless = log_weights < max(log_weights.max(), -np.finfo(float).max) + LOWEST
        rows[:, is_weightless], log_weights = heaviest, np.where(is_weightless, -np.inf, log_weights)
        return Draws(rows[1 : 1 + self._targets].astype(np.uint16), rows[1 + self._targets :], log_weights)

    def calibrate(self, draws: Draws) -> None:
        """Fit the histograms to these."""
        self.frames = frames_for(draws.values[: len(self.frames)], relative_weights(draws.log_weights))

    def evaluation(self, sums: Sums) -> Evaluation:
        """As if the samples were independent."""
        seen = with_reals(evaluate(sums, NO_TRACKING.uses, 0.0), self.frames)
        np.minimum(seen.probabilities, 1.0, out=seen.probabilities)  # which rounding may have passed
        return seen

    def sums(self, draws: Draws, weights: Reals, groups: Ints) -> Reals:
        """[group, column]"""
        sums = np.zeros((groups.max() + 1, FIRST_STATE + self.columns))
        states, values = np.ascontiguousarray(draws.states), np.ascontiguousarray(draws.values)
        tally_rows(states, values, weights, groups, self._sizes, self.frames, sums)
        return sums


def real_targets(lead: Lead) -> Reals:
    """[target, lane] where it has ended. Faults are not reported, since those lanes may have no weight."""
    return lead.player.outputs(lead.density.tape_of(_real_values(lead.density)), lead.coordinates)


def _real_values(density: Density) -> list[Value]:
    hybrid = density.problem.hybrid
    return [density.model.values[target] for target in (hybrid.targets if hybrid else ())]
