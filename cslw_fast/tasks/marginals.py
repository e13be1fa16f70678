"""`query`: the posteriors of several variables, whether free or fixed, discrete or continuous."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from cslw_fast.continuous.distributions import Distribution, Known
from cslw_fast.continuous.slices import Slice, moments
from cslw_fast.continuous.targets import ClosedForm, Drawn, Target, mixed
from cslw_fast.model.densities import Constant
from cslw_fast.model.laws import COUNTS
from cslw_fast.model.variables import Continuous, Variable
from cslw_fast.query.question import Question
from cslw_fast.results import Posterior
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.run import Part, Run
from cslw_fast.sampling.strata import Strata
from cslw_fast.tasks.solving import facts, sample, solve_exactly
from cslw_fast.tasks.splitting import split
from cslw_fast.trust import errors
from cslw_fast.trust.islands import reach_of_tails
from cslw_fast.trust.rare_rules import RareRules
from cslw_fast.trust.verdict import Doubt

MOMENTS = ("mean", "std")  # what stands for the states of a continuous variable


class Reading(NamedTuple):
    values: list[float]
    errors: list[float]
    has_heavy_tail: bool = False


class Marginals:
    def __init__(self, question: Question, variables: Sequence[Variable], seed: int) -> None:
        self._question, self._variables = question, variables
        free = [variable for variable in variables if variable.name not in question.known]
        drawn = [variable.name for variable in free if question.is_real(variable)]
        self._numbers = {variable.name: question.target(variable) for variable in free}
        self._rules = RareRules(question.compiled, drawn, seed) if drawn else None
        tallied = list(
            dict.fromkeys([*self._numbers.values(), *(self._rules.tallied if self._rules else ())])
        )
        self.problem = question.problem(tallied)
        if hybrid := self.problem.hybrid:
            watched = tallied[len(set(self._numbers.values())) :]
            self.problem = self.problem._replace(hybrid=hybrid._replace(watched=watched))
        self._rows = self.problem.target_rows()
        self._continuous = {v.name: self._target(v, drawn) for v in free if isinstance(v, Continuous)}

    def parts(self, options: Options) -> list[Part]:
        return split(self.problem, list(self._continuous.values()), options)

    def posterior(self, options: Options) -> Posterior:
        run = solve_exactly(self.problem, options)
        strata = Strata([run] if run else sample(self.parts(options), options, self._largest_error))
        readings, values, stderr = self._read(strata), {}, {}
        distributions = {name: target.distribution(strata) for name, target in self._continuous.items()}
        for variable in self._variables:
            name, labels = variable.name, MOMENTS if isinstance(variable, Continuous) else variable.states
            reading = readings.get(name) or certain(variable, self._question.known[name])
            values[name] = dict(zip(labels, reading.values, strict=True))
            stderr[name] = dict(zip(labels, reading.errors, strict=True))
            if name not in readings and isinstance(variable, Continuous):
                value = Known(Slice(Constant(reading.values[0]), -math.inf, math.inf))
                distributions[name] = Distribution([value], np.ones((1, 1)), 0.0)
        has_heavy_tail = any(reading.has_heavy_tail for reading in readings.values())
        return Posterior(
            _values=values,
            _errors=stderr,
            _continuous=frozenset(distributions),
            _distributions=distributions,
            _labels=self._question.names.labels,
            _given=self._question.given,
            **facts(strata.whole.doubting(Doubt.HEAVY_TAIL) if has_heavy_tail else strata.whole, options),
        )

    def _target(self, variable: Continuous, drawn: list[str]) -> Target:
        if self._rules and variable.name in drawn:
            is_count = all(law.family in COUNTS for law in self._question.own(variable).laws)
            return Drawn(
                variable.name,
                drawn.index(variable.name),
                is_count,
                partial(self._rules.far_states, variable.name),
            )
        helper, slices = self._numbers[variable.name], self._question.slices(variable)
        return ClosedForm(helper, self._rows[helper], slices, *moments(variable, slices))

    def _largest_error(self, runs: list[Run]) -> float:
        readings = self._read(Strata(runs)).values()
        return max((math.inf if own.has_heavy_tail else max(own.errors) for own in readings), default=0.0)

    def _read(self, strata: Strata) -> dict[str, Reading]:
        """Of the free variables."""
        seen, verdict = strata.whole.seen, strata.whole.verdict
        values = seen.probabilities[:, -1].tolist()
        stderr = errors.of_states(seen, verdict, self.problem).tolist()
        return {
            name: _read_moments(self._continuous[name], strata)
            if name in self._continuous
            else Reading(values[self._rows[number]], stderr[self._rows[number]])
            for name, number in self._numbers.items()
        }


def _read_moments(target: Target, strata: Strata) -> Reading:
    own = strata.stacked([target.moments(run.seen) for run in strata.runs])
    replicated = mixed(strata.shares, own[:, 0], own[:, 1] ** 2)
    mean = float(replicated[0, -1])
    reaches = [_reach(target, run, mean) for run in strata.runs]
    stderr = errors.of_moments(replicated, strata.missed, np.array(reaches))
    has_heavy_tail = isinstance(target, Drawn) and errors.has_heavy_tail(
        replicated, stderr[1], strata.whole.seen.ess
    )
    return Reading(replicated[:, -1].tolist(), stderr, has_heavy_tail)


def _reach(target: Target, run: Run, mean: float) -> float:
    """How far from the mean the weight may lie that this run has missed."""
    if isinstance(target, ClosedForm) and len(target.slices) == 1:
        return 0.0
    own_mean, deviation = target.moments(run.seen)[:, -1]
    reaches = [far.reach(mean, run.verdict.missed) for far in target.far_states(run.problem, run.seen)]
    if isinstance(target, Drawn):
        reaches += _reaches_of_tails(target.place, run, mean)
    return max([math.hypot(own_mean - mean, deviation), *reaches])


def _reaches_of_tails(place: int, run: Run, mean: float) -> Iterator[float]:
    """For the drawn target in this place, by each sign of far values that the run is too short for."""
    seen, verdict = run.seen, run.verdict
    assert seen.reals
    deviation, kurtosis = seen.reals.shape_of(place)
    if seen.islands:
        yield reach_of_tails(deviation, kurtosis, seen.ess, verdict.missed)
        if verdict.pilot_reals:
            yield reach_of_tails(*verdict.pilot_reals.shape_of(place), seen.ess, verdict.missed)
    for region in verdict.far_regions:
        fourth_moment = kurtosis * min(deviation, errors.FARTHEST) ** 4
        yield errors.reach_of_region(region.share, region.values[place] - mean, fourth_moment, verdict.missed)


def certain(variable: Variable, value: float) -> Reading:
    if isinstance(variable, Continuous):
        return Reading([value, 0.0], [0.0, 0.0])
    return Reading([float(state == value) for state in range(variable.size)], [0.0] * variable.size)
