"""Fitting a mixture to the particles of tempering.

Expectation-maximisation gives the first components. But a light mode far away can carry a mean or a deviation,
and resampling loses it. So *explorers* take the same path without being resampled, and each ends in the mode
that it was in. Any point that the mixture would draw too seldom for its weight then gets further components
(Raftery and Bao, 2010).
"""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator

from cslw_fast.runtime.jit import Ints, Reals
from cslw_fast.tempering.mixture import Component, Points, Space, log_weights_of
from cslw_fast.tempering.population import Player
from cslw_fast.tempering.tapes import WIDTH

_MOST_COMPONENTS = 8  # from one fit
_ROUNDS = 8  # of one fit
_MOST_REFITS = 8
_DRAWS = 128 * WIDTH  # from the mixture, to look for gaps in it
_TOO_HEAVY = 20.0  # times the usual weight, where a point's squared distance counts as weight too
_STRAY_STATES = 0.1  # about this share of a component's draws has some state drawn at random
_LARGEST = 1e100  # of a coordinate whose squares a fit can take

Mixture = list[Component]


def fitted(space: Space, particles: Points, explorers: Points, player: Player, cycles: float) -> Mixture:
    """Gaps are filled once, and then again for as long as there are any and these cycles last."""
    count = min(max(len(particles.log_start) // (8 * space.reals**2 + 1), 1), _MOST_COMPONENTS)
    mixture = [own for form in space.forms for own in _fit(space, particles, form, count, player.rng)]
    heaviest = {own.form: own for own in sorted(mixture, key=lambda own: own.share)}
    known, needs = _joined(particles, explorers), _Needs(space, particles)
    for refit in range(_MOST_REFITS + 1):
        drawn = space.draw(mixture, _DRAWS, player)
        cycles -= (2 * _DRAWS + len(known.log_start)) * space.cost(mixture)
        mixture = _shared_out(mixture, logs := space.log_densities(mixture, drawn), needs.logs(drawn, logs))
        if refit == _MOST_REFITS or (refit and cycles < 0):
            break
        points = _joined(known, drawn)
        logs = space.log_densities(mixture, points)
        usual = np.median(log_weights_of(points, logs)[: len(particles.log_start)])
        if not (is_heavy := needs.logs(points, logs) > usual + math.log(_TOO_HEAVY)).any():
            break
        for form, like in heaviest.items():
            more = _fit(space, points.taken(is_heavy), form, count, player.rng, like)
            mixture += [own._replace(share=own.share / 4) for own in more]
    return mixture


def _joined(one: Points, other: Points) -> Points:
    return Points._make(np.hstack(pair) for pair in zip(one, other, strict=True))


class _Needs:
    """A point's *need* is its weight, times one more than its squared distance in its farthest coordinate.
    Its part in a variance is in proportion to that."""

    @np.errstate(all="ignore")
    def __init__(self, space: Space, particles: Points) -> None:
        self._space, usual = space, self._reals(space, particles)
        self._means, self._deviations = usual.mean(axis=1, keepdims=True), usual.std(axis=1, keepdims=True)

    @np.errstate(all="ignore")
    def logs(self, points: Points, log_densities: Reals) -> Reals:
        scores = abs(self._reals(self._space, points) - self._means) / self._deviations
        farthest = np.minimum(np.fmax.reduce(scores, axis=0, initial=0.0), _LARGEST)
        return log_weights_of(points, log_densities) + np.log1p(farthest**2)

    @staticmethod
    def _reals(space: Space, points: Points) -> Reals:
        return np.vstack([space.split(points, form)[0] for form in space.forms])


@np.errstate(all="ignore")
def _shared_out(mixture: Mixture, log_densities: Reals, log_needs: Reals) -> Mixture:
    """Shares in proportion to the roots of what the components answer for, so that light ones get more than
    their due. One that answers for next to nothing is dropped."""
    memberships = np.nan_to_num(np.exp(log_densities - log_densities.max(axis=0)))
    masses = np.nan_to_num(memberships / memberships.sum(axis=0))[1:] @ np.exp(log_needs - log_needs.max())
    if not masses.sum() > 0:
        return mixture
    shares = np.sqrt(masses / masses.sum())
    shares /= shares.sum()
    return [
        own._replace(share=share)
        for own, share in zip(mixture, shares.tolist(), strict=True)
        if share * _DRAWS > 1
    ]


def _fit(
    space: Space, points: Points, form: int, count: int, rng: Generator, like: Component | None = None
) -> Mixture:
    """Components with few points are shaped `like` this one, or else like the others."""
    reals, states = space.split(points, form)
    is_usable = (abs(reals) < _LARGEST).all(axis=0) & ~(np.isnan(points.log_slope) & bool(form))
    if not is_usable.any():
        return []
    reals, states = reals[:, is_usable].T, states[:, is_usable].T
    centre = reals.mean(axis=0)
    scale = (
        np.linalg.norm(like.factor, axis=1)
        if like
        else np.maximum(reals.std(axis=0), 1e-12 * abs(centre) + 1 / _LARGEST)
    )
    reals, flags = (reals - centre) / scale, _as_flags(states, space.states)
    prior = (like.factor / scale[:, None]) @ (like.factor / scale[:, None]).T if like else None
    memberships = _first_memberships(np.hstack([reals, flags]), count, rng)
    for _ in range(_ROUNDS if count > 1 else 1):
        memberships = memberships[:, memberships.sum(axis=0) >= 0.5]
        counts = memberships.sum(axis=0)
        means, factors = _normals(reals, memberships, prior)
        stray = _STRAY_STATES / max(len(space.states), 2)
        chances = (1 - stray) * memberships.T @ flags / counts[:, None] + stray / space.states.repeat(
            space.states
        )
        logs = np.log(counts) + _log_normals(reals, means, factors) + flags @ np.log(chances).T
        memberships = np.exp(logs - logs.max(axis=1, keepdims=True))
        memberships /= memberships.sum(axis=1, keepdims=True)
    return [
        Component(
            share=own / counts.sum() / len(space.forms),
            form=form,
            mean=centre + scale * mean,
            factor=scale[:, None] * factor,
            inverse=np.ascontiguousarray(np.tril(np.linalg.inv(factor)) / scale),
            chances=_by_coordinate(row, space.states),
        )
        for own, mean, factor, row in zip(counts.tolist(), means, factors, chances, strict=True)
    ]


def _as_flags(states: Ints, sizes: Ints) -> Reals:
    """[point, state of each discrete coordinate in turn]"""
    flags = np.zeros((len(states), sizes.sum()))
    np.put_along_axis(flags, states + sizes.cumsum() - sizes, 1.0, axis=1)
    return flags


def _by_coordinate(chances: Reals, sizes: Ints) -> Reals:
    found = np.zeros((len(sizes), sizes.max(initial=1)))
    found[np.arange(found.shape[1]) < sizes[:, None]] = chances
    return found


def _first_memberships(points: Reals, count: int, rng: Generator) -> Reals:
    """Each point joins the nearest of some seeds, which k-means++ draws far apart."""
    distances: list[Reals] = []
    nearest = np.ones(len(points))
    while len(distances) < count and nearest.any():
        seed = points[rng.choice(len(points), p=nearest / nearest.sum())]
        distances.append(np.square(points - seed).sum(axis=1))
        nearest = np.min(distances, axis=0)
    return np.eye(len(distances))[np.argmin(distances, axis=0)]


def _normals(reals: Reals, memberships: Reals, prior: Reals | None) -> tuple[Reals, Reals]:
    """Each component's mean, and the Cholesky factor of its covariance. The prior counts as many points as a
    covariance needs at the least."""
    counts, size = memberships.sum(axis=0), reals.shape[1]
    means = memberships.T @ reals / counts[:, None]
    pairs = zip(means, memberships.T, strict=True)
    scatters = np.array([(reals - mean).T @ ((reals - mean) * own[:, None]) for mean, own in pairs])
    prior = scatters.sum(axis=0) / len(reals) if prior is None else prior
    covariances = (scatters + (size + 1) * prior) / (counts + size + 1)[:, None, None]
    return means, np.linalg.cholesky(covariances * (1 + 1e-12 * np.eye(size)) + 1e-24 * np.eye(size))


def _log_normals(reals: Reals, means: Reals, factors: Reals) -> Reals:
    """[point, component], up to a constant."""
    scores = (reals - means[:, None]) @ np.linalg.inv(factors).transpose(0, 2, 1)
    return -0.5 * np.square(scores).sum(axis=2).T - np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
