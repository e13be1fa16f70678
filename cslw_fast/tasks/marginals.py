"""Reading the targets' posteriors, by name, out of a verdict."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from cslw_fast.continuous.distributions import Distribution, Mixed, Tabulated
from cslw_fast.continuous.slices import Slice, moments
from cslw_fast.cslw.estimator import standard_errors
from cslw_fast.errors import CSLWError
from cslw_fast.model.densities import Constant
from cslw_fast.model.laws import COUNTS
from cslw_fast.model.variables import Continuous, Variable
from cslw_fast.query.question import Question
from cslw_fast.runtime.jit import Reals
from cslw_fast.trust.verdict import Verdict

Table = dict[str, dict[str, float]]  # variable -> state, or one of MOMENTS -> number

MOMENTS = ("mean", "std")  # what stands for the states of a continuous variable


class Marginals:
    """The posteriors of several variables, whether free, fixed, discrete or continuous."""

    def __init__(self, question: Question, variables: Sequence[Variable]) -> None:
        self._variables, self._known = variables, question.known
        free = [variable for variable in variables if variable.name not in question.known]
        self.problem = question.problem([question.target(variable) for variable in free])
        self._rows: dict[str, slice] = {}
        self._moments: dict[str, tuple[Reals, Reals]] = {}
        self._slices: dict[str, list[Slice]] = {}
        self._real = {v.name: question.own(v).laws for v in free if question.is_real(v)}
        start = 0
        for variable in free:
            size = variable.size
            if isinstance(variable, Continuous) and variable.name not in self._real:
                self._slices[variable.name] = question.slices(variable)
                self._moments[variable.name] = moments(variable, question.slices(variable))
                size = len(question.slices(variable))
            self._rows[variable.name] = slice(start, start + size)
            start += size

    def largest_error(self, verdict: Verdict) -> float:
        errors = verdict.errors.copy()
        of_moments = [0.0]
        for name in self._moments:
            errors[self._rows[name]] = 0
            of_moments += self._read_moments(name, verdict)[1]
        for name in self._real:
            errors[self._rows[name]] = 0
        return max(errors.max(initial=0.0), verdict.real_errors.max(initial=0.0), *of_moments)

    def read(self, verdict: Verdict) -> tuple[Table, Table]:
        """The posteriors and their standard errors."""
        values, errors = verdict.probabilities[:, -1].tolist(), verdict.errors.tolist()
        real = dict(zip(self._real, self._read_reals(verdict), strict=True))
        posterior: Table = {}
        stderr: Table = {}
        for variable in self._variables:
            name, labels = variable.name, MOMENTS if isinstance(variable, Continuous) else variable.states
            if name in self._known:
                numbers = _certain(variable, self._known[name]), [0.0] * len(labels)
            elif name in real:
                numbers = real[name]
            elif name in self._moments:
                numbers = self._read_moments(name, verdict)
            else:
                numbers = values[self._rows[name]], errors[self._rows[name]]
            posterior[name], stderr[name] = (dict(zip(labels, row, strict=True)) for row in numbers)
        return posterior, stderr

    def distributions(self, verdict: Verdict) -> dict[str, Distribution]:
        """Those of the continuous variables."""
        found: dict[str, Distribution] = {
            name: Mixed(slices, verdict.probabilities[self._rows[name]].copy())
            for name, slices in self._slices.items()
        }
        for variable in self._variables:
            if isinstance(variable, Continuous) and variable.name in self._known:
                value = Slice(Constant(self._known[variable.name]), -math.inf, math.inf)
                found[variable.name] = Mixed([value], np.ones((1, 2)))
        for (name, laws), edges, below in zip(
            self._real.items(), *(verdict.reals or ((), (), ()))[1:], strict=True
        ):
            is_count = all(law.family in COUNTS for law in laws)
            found[name] = Tabulated(edges.copy(), below[:, -1].clip(0, 1), standard_errors(below), is_count)
        return found

    def _read_reals(self, verdict: Verdict) -> list[tuple[list[float], list[float]]]:
        values = verdict.reals.moments[:, :, -1] if verdict.reals else verdict.real_errors
        for name, figures in zip(self._real, values + verdict.real_errors, strict=True):
            if not np.isfinite(figures).all():
                raise CSLWError(
                    f"{name} has values so far apart that no float holds their squares; rescale it"
                )
        return list(zip(values.tolist(), verdict.real_errors.tolist(), strict=True))

    def _read_moments(self, name: str, verdict: Verdict) -> tuple[list[float], list[float]]:
        means, variances = (column[:, None] for column in self._moments[name])
        shares = verdict.probabilities[self._rows[name]]
        mean = (shares * means).sum(axis=0)
        replicated = np.stack([mean, np.sqrt((shares * (variances + (means - mean) ** 2)).sum(axis=0))])
        # Each slice may hold its floor's worth of mass more than was seen, however far out it lies.
        floors, offsets = verdict.floors[self._rows[name]], means[:, 0] - mean[-1]
        spread = replicated[1, -1]
        widest = np.sqrt(spread**2 + np.max(floors * np.abs(offsets**2 + variances[:, 0] - spread**2)))
        errors = np.maximum(standard_errors(replicated), [np.max(floors * np.abs(offsets)), widest - spread])
        return replicated[:, -1].tolist(), errors.tolist()


def _certain(variable: Variable, value: float) -> list[float]:
    if isinstance(variable, Continuous):
        return [value, 0.0]
    return [float(state == value) for state in range(variable.size)]
