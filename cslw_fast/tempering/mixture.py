"""A mixture over the coordinates, to draw independent samples from.

Each component is a multivariate Student distribution over the reals, in one of their two forms, with
independent states for the discrete coordinates. Several can follow several modes, or a curved ridge. The
start of the tempering keeps a share of the draws, which bounds the weights (Hesterberg, 1995).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.kernels.students import DEGREES, Students, add_logs, draw_students, log_students
from cslw_fast.runtime.jit import Flags, Ints, Reals
from cslw_fast.tempering.circuit import total
from cslw_fast.tempering.density import Density
from cslw_fast.tempering.move_tapes import MoveTapes
from cslw_fast.tempering.moves import PLAIN, STANDARD
from cslw_fast.tempering.population import Player
from cslw_fast.tempering.tapes import WIDTH, tape_of

START_SHARE = 0.04  # of the draws. About as many more have some discrete state that is drawn at random.
BATCH = 128 * WIDTH  # points at a time: enough to dwarf the Python around them


class Student(NamedTuple):
    """As in `Students`."""

    share: float  # beside the others'
    form: int
    mean: Reals
    factor: Reals
    inverse: Reals
    chances: Reals


class Points(NamedTuple):
    """States of the coordinates. The last axis of each array has the points, in whole blocks."""

    standard: Reals  # [coordinate]
    reals: Reals  # [form, real]
    states: Ints  # [discrete coordinate]
    log_start: Reals
    log_target: Reals  # the joint density with the evidence
    log_slopes: Reals  # [form] of its reals in the standard ones; NaN where they are beyond the floats

    def taken(self, chosen: Flags | Ints) -> Points:
        return Points._make(np.ascontiguousarray(own[..., chosen]) for own in self)

    def joined(self, other: Points) -> Points:
        return Points._make(np.concatenate(pair, axis=-1) for pair in zip(self, other, strict=True))


class Space:
    """The coordinates of a problem, as a mixture sees them. It is plain data, and can go to a worker."""

    def __init__(self, density: Density, tapes: MoveTapes) -> None:
        self.is_real, self.sizes = tapes.states == 0, tapes.states[tapes.states > 0]
        self.reals = int(self.is_real.sum())
        self.forms = [STANDARD, PLAIN] if density.log_slopes else [STANDARD]
        self.start, self.to_standard = (
            tapes.start,
            tape_of(density.standard, density.plain, density.from_plain),
        )
        logs = map(total, (density.fixed, density.tempered, density.log_slopes))
        self.weighing = density.tape_of([*logs, *density.plain])

    @np.errstate(invalid="ignore")
    def points(self, standard: Reals, player: Player) -> Points:
        rows = player.outputs(self.weighing, standard)
        log_target = rows[0] + rows[1]
        return Points(
            standard=standard,
            reals=np.stack([standard[self.is_real], rows[3:][self.is_real]]),
            states=standard[~self.is_real].astype(np.int64),
            log_start=np.fmax(rows[0], -np.inf),
            log_target=np.where(log_target < np.inf, log_target, -np.inf),
            log_slopes=np.stack([np.zeros(len(log_target)), rows[2]]),
        )


class Mixture:
    def __init__(self, space: Space, components: Sequence[Student]) -> None:
        self.space, self.components, reals = space, components, space.reals
        shares, forms, means, factors, inverses, chances = map(np.array, zip(*components, strict=True))
        shares *= (1 - START_SHARE) / shares.sum()
        constant = (
            math.lgamma((DEGREES + reals) / 2)
            - math.lgamma(DEGREES / 2)
            - reals / 2 * math.log(DEGREES * math.pi)
        )
        log_scales = np.log(shares) + constant + np.log(np.diagonal(inverses, axis1=1, axis2=2)).sum(axis=1)
        with np.errstate(divide="ignore"):
            self._students = Students(forms, log_scales, means, factors, inverses, np.log(chances))
        self._ends, self._state_ends = shares.cumsum(), chances.cumsum(axis=2).swapaxes(0, 1)

    @property
    def cost(self) -> float:
        """The cost model's cycles to draw and weigh a point."""
        space, discrete = self.space, len(self.space.sizes)
        tapes = float(space.weighing.costs.sum() + START_SHARE * space.start.costs.sum())
        drawing = 250 + space.reals * (70 + space.reals) + 100 * discrete
        return tapes + drawing + len(self.components) * (15 + space.reals**2 / 6 + 2 * discrete)

    def draw(self, count: int, player: Player) -> Points:
        """Independent points, in whole blocks."""
        space, picks = self.space, self._ends.searchsorted(player.rng.random(count))
        is_start, picks = picks == len(self._ends), picks.clip(max=len(self._ends) - 1)
        found, reals = np.empty((len(space.is_real), count)), np.empty((space.reals, count))
        draw_students(self._students, picks, reals, np.empty(space.reals), player.memory.stream)
        found[space.is_real] = reals
        for row, ends in zip((~space.is_real).nonzero()[0], self._state_ends, strict=True):
            found[row] = (ends[picks, :-1] < player.rng.random((count, 1)) * ends[picks, -1:]).sum(axis=1)
        if (is_plain := (self._students.forms[picks] == PLAIN) & ~is_start).any():
            found[:, is_plain] = player.outputs(space.to_standard, found[:, is_plain])
        found[:, is_start] = player.outputs(space.start, np.empty((0, np.count_nonzero(is_start))))
        points = space.points(found, player)
        points.log_target[is_plain & np.isnan(points.log_slopes[PLAIN])] = -np.inf  # its density is 0 there
        return points

    def log_densities(self, points: Points) -> Reals:
        """[each component and then the start, point] times their shares."""
        logs, scratch = (
            np.empty((len(self._ends) + 1, len(points.log_start))),
            np.empty((self.space.reals + 1, WIDTH)),
        )
        log_students(self._students, points.reals, points.states, points.log_slopes, logs[:-1], scratch)
        logs[-1] = points.log_start + math.log(START_SHARE)
        return logs

    @np.errstate(invalid="ignore")
    def log_weights(self, points: Points, log_densities: Reals | None = None) -> Reals:
        found = np.empty(len(points.log_start))
        add_logs(
            self.log_densities(points) if log_densities is None else log_densities, found, np.empty(WIDTH)
        )
        found = points.log_target - found
        return np.where(found < np.inf, found, -np.inf)
