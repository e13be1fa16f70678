"""Sampling rare rules on purpose, where they take a continuous variable far from its other values.

A rule that seldom fires is a rare event. So the problem is split into the stratum in which it fires and the
one in which it does not. In each, that is one more piece of evidence, which the planner finds a proposal for.
Splitting goes on, the farthest rule first, until every stratum's samples show its spread.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from itertools import count

import numpy as np

from cslw_fast.compiler.problem import Problem, restricted
from cslw_fast.compiler.program import LANES
from cslw_fast.continuous.targets import Target
from cslw_fast.errors import ImpossibleEvidenceError
from cslw_fast.model.laws import ROUNDING, TINY
from cslw_fast.runtime.jit import Flags, Reals
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.planner import Planner
from cslw_fast.sampling.run import Part
from cslw_fast.trust.far_search import FAR, FarState

_MAX_STRATA = 64  # each takes a planner and a probe, which is some milliseconds
_MAX_COSTLY_BUILDS = 12  # proposals that seek out modes, each of which may take a second to build


class _Stratum:
    """What its pilot says of the targets."""

    def __init__(self, planner: Planner, targets: Sequence[Target]) -> None:
        self.planner, self.problem, pilot = planner, planner.setting.problem, planner.choice.pilot
        forecast = planner.forecast_by_pilot(planner.choice)
        assert forecast
        self.log_mean, self._missed = pilot.log_mean, forecast.missed
        self.means, self.deviations = np.array([target.moments(pilot)[:, -1] for target in targets]).T
        self._far_states = [target.far_states(self.problem, pilot) for target in targets]
        self.tried: set[int] = set()  # the variables that it could not be split on

    def reaches(self, target: int) -> dict[FarState, float]:
        """Of the states that are left to try."""
        left = (far for far in self._far_states[target] if far.variable not in self.tried)
        return {far: far.reach(self.means[target], self._missed) for far in left}

    def farthest(self, target: int) -> tuple[int, Flags]:
        """The variable with the farthest state, and which of its states are at least half as far."""
        reaches = self.reaches(target)
        variable, half = max(reaches, key=reaches.__getitem__).variable, max(reaches.values()) / 2
        is_far = np.zeros_like(self.problem.possible_states(variable))
        is_far[
            [own.state for own, reach in reaches.items() if own.variable == variable and reach >= half]
        ] = True
        return variable, is_far


def split(problem: Problem, targets: Sequence[Target], options: Options) -> list[Part]:
    """A part for each stratum. Only `auto` has more than one."""
    whole = Planner(problem, options)
    if options.method != "auto" or not targets or not _is_promising(whole):
        return [Part(whole)]
    strata, numbers, costly_builds = [_Stratum(whole, targets)], count(1), 0
    most = min(options.sample_limit // LANES, _MAX_STRATA)
    # With observed reals, each stratum needs a mixture of its own, which takes many times as long as the run.
    far = FAR**2 if whole.setting.has_real_evidence and problem.hybrid and problem.hybrid.values else FAR
    while len(strata) < most and costly_builds < _MAX_COSTLY_BUILDS and whole.setting.budget.setup_left() > 0:
        if not (worst := _most_in_need(strata, far)):
            break
        stratum, target = worst
        variable, is_far = stratum.farthest(target)
        stratum.tried.add(variable)
        if is_far[stratum.problem.possible_states(variable)].all():
            continue
        halves = []
        for states in is_far, ~is_far:
            with suppress(ImpossibleEvidenceError):
                if half := restricted(stratum.problem, variable, states):
                    halves.append(Planner(half, options.for_part(next(numbers), 1 / (len(strata) + 1))))
        costly_builds += sum(
            p.seeks_modes and not p.has_equal_weights for half in halves for p in half.referee.built()
        )
        if halves and all(map(_is_promising, halves)):
            strata.remove(stratum)
            strata += [_Stratum(half, targets) for half in halves]
    return [Part(stratum.planner, share) for stratum, share in zip(strata, _budgets(strata), strict=True)]


def _is_promising(planner: Planner) -> bool:
    forecast = planner.forecast_by_pilot(planner.choice)
    return forecast is not None and forecast.reliable


def _shares(strata: Sequence[_Stratum]) -> Reals:
    logs = np.array([stratum.log_mean for stratum in strata])
    return np.exp(logs - np.logaddexp.reduce(logs))


def _most_in_need(strata: Sequence[_Stratum], far: float) -> tuple[_Stratum, int] | None:
    """The stratum and the target whose errors owe the most to a far rule, if that is over `far` deviations.

    Missed weight costs a mean in proportion to its reach, and a variance in proportion to the square. Each
    is compared with the deviations within all strata, which set the estimate's own spread.
    """
    shares, deviations = _shares(strata)[:, None], np.array([stratum.deviations for stratum in strata])
    reaches = np.array(
        [
            [max(own.reaches(target).values(), default=0.0) for target in range(len(own.means))]
            for own in strata
        ]
    )
    deviations += ROUNDING * reaches + TINY  # a constant has none
    of_mean = shares * reaches / (shares * deviations).sum(axis=0).clip(TINY)
    of_variance = np.sqrt(shares) * reaches / np.hypot.reduce(np.sqrt(shares) * deviations).clip(TINY)
    needs = np.maximum(of_mean, of_variance)
    place, target = map(int, np.unravel_index(needs.argmax(), needs.shape))
    return (strata[place], target) if needs.max() > far else None


def _budgets(strata: Sequence[_Stratum]) -> list[float]:
    """A third goes by the strata's shares of the weight, a third by those of a variance, a third evenly."""
    shares, means = _shares(strata), np.array([stratum.means for stratum in strata])
    distances = np.hypot(means - shares @ means, [stratum.deviations for stratum in strata])
    squares = shares[:, None] * np.square(distances / distances.max(axis=0).clip(TINY))
    of_variance = (squares / squares.sum(axis=0).clip(TINY)).mean(axis=1)
    budgets = shares + of_variance + 1 / len(strata)
    return (budgets / budgets.sum()).tolist()
