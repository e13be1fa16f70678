"""A mixture over the coordinates, to draw independent samples from.

Each component is a multivariate Student distribution over the reals, in one of their two forms, with
independent states for the discrete coordinates. Several can follow several modes, or a curved ridge. The start
of the tempering keeps a share of the draws, which bounds the weights (Hesterberg, 1995).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.kernels.students import DEGREES, draw_students, log_students
from cslw_fast.runtime.jit import Flags, Ints, Reals
from cslw_fast.tempering.circuit import total
from cslw_fast.tempering.density import Density
from cslw_fast.tempering.moves import PLAIN, STANDARD
from cslw_fast.tempering.population import Player
from cslw_fast.tempering.sampler import Sampler
from cslw_fast.tempering.tapes import WIDTH, tape_of

START_SHARE = 0.04  # of the draws


class Component(NamedTuple):
    share: float
    form: int
    mean: Reals  # [real]
    factor: Reals  # [real, real] the lower Cholesky one of its scale matrix
    inverse: Reals  # of that
    chances: Reals  # [discrete coordinate, state]

    def log_densities(self, reals: Reals, states: Ints) -> Reals:
        """At points that come in whole blocks."""
        size, logs = len(self.mean), np.empty(reals.shape[1])
        log_students(self.mean, self.inverse, reals, logs, np.empty((size + 1, WIDTH)))
        logs += (
            math.lgamma((DEGREES + size) / 2)
            - math.lgamma(DEGREES / 2)
            - size / 2 * math.log(DEGREES * math.pi)
        )
        logs += np.log(np.diagonal(self.inverse)).sum()
        return (
            logs + np.take_along_axis(np.log(self.chances), states, axis=1).sum(axis=0)
            if len(states)
            else logs
        )


class Points(NamedTuple):
    """States of the coordinates, with a column for each."""

    standard: Reals
    plain: Reals
    log_start: Reals
    log_target: Reals  # the joint density with the evidence
    log_slope: Reals  # NaN where the plain coordinates are beyond the floats

    def taken(self, chosen: Ints | Flags) -> Points:
        return Points._make(own[..., chosen] for own in self)


class Space:
    """The coordinates of a problem, as a mixture sees them. It is plain data, and can go to a worker."""

    @np.errstate(all="ignore")
    def __init__(self, density: Density, sampler: Sampler) -> None:
        self.states, self.is_real = sampler.states[sampler.states > 0], sampler.states == 0
        self.reals = np.count_nonzero(self.is_real)
        self.forms = [STANDARD, PLAIN] if density.log_slopes else [STANDARD]
        logs = map(total, (density.fixed, density.tempered, density.log_slopes))
        self._start, self._weighing = (
            sampler.start,
            tape_of([*logs, *density.plain], density.standard, density.from_standard),
        )
        self._to_standard = tape_of(density.standard, density.plain, density.from_plain)
        self._cost = float(self._weighing.costs.sum() + START_SHARE * self._start.costs.sum())

    def cost(self, mixture: Sequence[Component]) -> float:
        """The cost model's cycles to draw and weigh a point."""
        drawing = 200 + self.reals * (60 + self.reals) + 100 * len(self.states)
        return self._cost + drawing + len(mixture) * (40 + self.reals**2 / 4 + 10 * len(self.states))

    @np.errstate(invalid="ignore")
    def points(self, standard: Reals, player: Player) -> Points:
        rows = player.outputs(self._weighing, standard)
        log_target = rows[0] + rows[1]
        return Points(
            standard, rows[3:], rows[0], np.where(log_target < np.inf, log_target, -np.inf), rows[2]
        )

    def split(self, points: Points, form: int) -> tuple[Reals, Ints]:
        """The reals in this form, and the states."""
        own = points.plain if form == PLAIN else points.standard
        return np.ascontiguousarray(own[self.is_real]), own[~self.is_real].astype(np.int64)

    def draw(self, mixture: Sequence[Component], count: int, player: Player) -> Points:
        """Independent points, in whole blocks."""
        ends = np.cumsum([component.share for component in mixture])
        picks = ends.searchsorted(player.rng.random(count) * ends[-1] / (1 - START_SHARE))
        is_start, picks = picks == len(mixture), picks.clip(max=len(mixture) - 1)
        _, forms, means, factors, _, chances = map(np.array, zip(*mixture, strict=True))
        found, reals = np.empty((len(self.is_real), count)), np.empty((means.shape[1], count))
        draw_students(means, factors, picks, reals, np.empty(len(reals)), player.block.stream)
        found[self.is_real] = reals
        for row, own in zip((~self.is_real).nonzero()[0], chances.cumsum(axis=2).swapaxes(0, 1), strict=True):
            found[row] = (own[picks, :-1] < player.rng.random((count, 1)) * own[picks, -1:]).sum(axis=1)
        if (is_plain := (forms[picks] == PLAIN) & ~is_start).any():
            found[:, is_plain] = player.outputs(self._to_standard, found[:, is_plain])
        found[:, is_start] = player.outputs(self._start, np.empty((0, np.count_nonzero(is_start))))
        points = self.points(found, player)
        points.log_target[is_plain & np.isnan(points.log_slope)] = -np.inf  # no plain component counts there
        return points

    @np.errstate(all="ignore")
    def log_densities(self, mixture: Sequence[Component], points: Points) -> Reals:
        """[the start and then each component, point] times their shares."""
        split, scale = (
            {form: self.split(points, form) for form in self.forms},
            (1 - START_SHARE) / sum(own.share for own in mixture),
        )
        logs = np.empty((1 + len(mixture), len(points.log_start)))
        logs[0] = points.log_start + math.log(START_SHARE)
        for row, own in zip(logs[1:], mixture, strict=True):
            row[:] = own.log_densities(*split[own.form]) + math.log(scale * own.share)
            row += points.log_slope if own.form == PLAIN else 0.0
        return np.fmax(logs, -np.inf, logs)


@np.errstate(all="ignore")
def log_weights_of(points: Points, log_densities: Reals) -> Reals:
    top = log_densities.max(axis=0)
    logs = points.log_target - top - np.log(np.exp(log_densities - top).sum(axis=0))
    return np.where(logs < np.inf, logs, -np.inf)
