"""Fitting a mixture to the particles of tempering.

Expectation-maximisation gives the first components. But a light mode far away can carry a mean or a
deviation, and resampling loses it. So *explorers* take the same path without being resampled, and each ends
in the mode that it was in. Any point that the mixture would draw too seldom for its weight then gets further
components (Raftery and Bao, 2010).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from itertools import chain

import numpy as np
from numpy.random import Generator

from cslw_fast.runtime.jit import Ints, Reals
from cslw_fast.sampling.options import DEFAULT_SAMPLES
from cslw_fast.tempering.mixture import BATCH, START_SHARE, Mixture, Points, Space, Student
from cslw_fast.tempering.path import LEAD_LANES
from cslw_fast.tempering.population import Player
from cslw_fast.trust.islands import effective_number
from cslw_fast.trust.verdict import MIN_ESS

_MOST_COMPONENTS = 8  # from one fit
_ROUNDS = 8  # of one fit
_MOST_REFITS = 8
_TOO_HEAVY = 20.0  # times the usual weight, where a point's squared distance counts as weight too
# A covariance of d reals from n points loses a factor of about exp(d**2 / 2n) in effective samples. So each
# component has this many times d**2 points if it can, and a single one may have this many times fewer.
_AMPLE = 8
_NEGLIGIBLE = -100.0  # in logs. NumPy is slow to underflow.
_LARGEST = 1e100  # of a coordinate whose squares a fit can take


def can_be_fitted(space: Space, particles: Points) -> bool:
    return space.reals**2 <= _AMPLE * len(particles.log_start)


def fitted(
    space: Space,
    particles: Points,
    unseen: Sequence[Points],
    explorers: Points,
    player: Player,
    cycles: float,
) -> Mixture:
    """The `unseen` are lanes from states that the particles all but lack. Gaps are filled once, and then
    again for as long as there are any and these cycles last."""
    first, *others = (
        [own for form in space.forms for own in _fit(space, points, form, _count(space, points), player.rng)]
        for points in (particles, *unseen)
    )
    heaviest = {own.form: own for own in sorted(first, key=lambda own: own.share)}
    mixture, count = Mixture(space, [*first, *chain(*others)]), _count(space, particles)
    known = reduce(Points.joined, [particles, *unseen, explorers])
    for refit in range(_MOST_REFITS + 1):
        drawn = mixture.draw(BATCH, player)
        log_densities = mixture.log_densities(drawn)
        # The particles may lack a mode that the mixture has found since.
        typical = _resampled(drawn, mixture.log_weights(drawn, log_densities), player.rng) or particles
        mixture = _shared_out(mixture, drawn, log_densities, _log_distances(drawn, typical))
        cycles -= (2.5 * BATCH + len(known.log_start)) * mixture.cost
        if refit == _MOST_REFITS or (refit and cycles < 0):
            break
        points = known.joined(drawn)
        too_heavy = np.median(mixture.log_weights(typical)) + math.log(_TOO_HEAVY)
        if not (is_heavy := mixture.log_weights(points) + _log_distances(points, typical) > too_heavy).any():
            break
        heavy = points.taken(is_heavy)
        more = [
            own
            for like in heaviest.values()
            for own in _fit(space, heavy, like.form, count, player.rng, like)
        ]
        mixture = Mixture(space, [*mixture.components, *more])
    return mixture


def _count(space: Space, points: Points) -> int:
    """Of the components that these can bear."""
    return min(max(len(points.log_start) // (_AMPLE * space.reals**2 + 1), 1), _MOST_COMPONENTS)


@np.errstate(all="ignore")
def _resampled(drawn: Points, log_weights: Reals, rng: Generator) -> Points | None:
    """Samples of the posterior, or None if the weights are too uneven to give any."""
    weights = np.exp(np.maximum(log_weights - log_weights.max(), _NEGLIGIBLE))
    if not effective_number(weights) >= MIN_ESS:
        return None
    return drawn.taken(rng.choice(len(weights), len(weights) // 2, p=weights / weights.sum()))


@np.errstate(all="ignore")
def _log_distances(points: Points, typical: Points) -> Reals:
    """Of one more than the squared score of each point's farthest coordinate. Its part in a variance is in
    proportion to that times its weight."""
    means, deviations = typical.reals.mean(axis=2, keepdims=True), typical.reals.std(axis=2, keepdims=True)
    farthest = np.fmax.reduce(abs(points.reals - means) / deviations, axis=(0, 1), initial=0.0)
    return np.log1p(np.minimum(farthest, _LARGEST) ** 2)


@np.errstate(all="ignore")
def _shared_out(mixture: Mixture, drawn: Points, log_densities: Reals, log_distances: Reals) -> Mixture:
    """Each component's share goes by the root of its part in the variance, so that light ones get more than
    their due. One with less of a part than a single sample has in a default run is dropped."""
    log_weights = mixture.log_weights(drawn, log_densities)
    logs = log_densities[:-1] + (2 * log_weights - drawn.log_target + log_distances)  # w = target / density
    logs = np.fmax(logs, -np.inf)
    parts = np.exp(np.maximum(logs - logs.max(), _NEGLIGIBLE)).sum(axis=1)
    if not parts.sum() > 0:
        return mixture
    roots = np.sqrt(parts / parts.sum())
    pairs = zip(
        mixture.components, (roots / roots.sum()).tolist(), roots**2 > 1 / DEFAULT_SAMPLES, strict=True
    )
    return Mixture(mixture.space, [own._replace(share=share) for own, share, is_kept in pairs if is_kept])


def _fit(
    space: Space, points: Points, form: int, count: int, rng: Generator, like: Student | None = None
) -> list[Student]:
    """Components with few points are shaped `like` this one, or else like the others."""
    points = points.taken(
        (abs(points.reals[form]) < _LARGEST).all(axis=0) & np.isfinite(points.log_slopes[form])
    )
    if not len(points.log_start):
        return []
    every = max(len(points.log_start) // (count * _AMPLE * (space.reals + 1) ** 2 + LEAD_LANES), 1)
    reals, flags = points.reals[form, :, ::every].T, _as_flags(points.states[:, ::every].T, space.sizes)
    centre = reals.mean(axis=0)
    scale = (
        np.linalg.norm(like.factor, axis=1)
        if like
        else reals.std(axis=0) + 1e-12 * abs(centre) + 1 / _LARGEST
    )
    reals = (reals - centre) / scale
    prior = (like.factor / scale[:, None]) @ (like.factor / scale[:, None]).T if like else None
    stray = START_SHARE / max(len(space.sizes), 1)
    memberships = _first_memberships(np.hstack([reals, flags]), count, rng)
    for _ in range(_ROUNDS if count > 1 else 1):
        memberships = memberships[:, memberships.sum(axis=0) >= 0.5]
        counts = memberships.sum(axis=0)
        means, factors = _normals(reals, memberships, prior)
        chances = (1 - stray) * memberships.T @ flags / counts[:, None] + stray / space.sizes.repeat(
            space.sizes
        )
        logs = np.log(counts) + _log_normals(reals, means, factors) + flags @ np.log(chances).T
        memberships = np.exp(logs - logs.max(axis=1, keepdims=True))
        memberships /= memberships.sum(axis=1, keepdims=True)
    return [
        Student(
            share=own / counts.sum() / len(space.forms),
            form=form,
            mean=centre + scale * mean,
            factor=scale[:, None] * factor,
            inverse=np.tril(np.linalg.inv(factor)) / scale,
            chances=_by_coordinate(row, space.sizes),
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
    """Each component's mean, and the Cholesky factor of its covariance. The prior makes up its points to
    `_AMPLE` for each real. It adds nothing beyond that, since one mode may be far narrower than another."""
    counts, size = memberships.sum(axis=0), reals.shape[1]
    means = memberships.T @ reals / counts[:, None]
    pairs = zip(means, memberships.T, strict=True)
    scatters = np.array([(reals - mean).T @ ((reals - mean) * own[:, None]) for mean, own in pairs])
    prior = scatters.sum(axis=0) / len(reals) if prior is None else prior
    lacking = np.maximum(_AMPLE * size - counts, 0)[:, None, None]
    covariances = (scatters + lacking * prior) / (counts[:, None, None] + lacking)
    return means, np.linalg.cholesky(covariances * (1 + 1e-12 * np.eye(size)) + 1e-24 * np.eye(size))


def _log_normals(reals: Reals, means: Reals, factors: Reals) -> Reals:
    """[point, component], up to a constant."""
    scores = (reals - means[:, None]) @ np.linalg.inv(factors).transpose(0, 2, 1)
    return -0.5 * np.square(scores).sum(axis=2).T - np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
