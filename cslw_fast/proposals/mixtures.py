"""Fitting a mixture to weighted samples, by expectation-maximisation.

Each component is a multivariate normal over the continuous variables, and tilts each discrete one. Several
components can follow several modes, each with its own discrete explanation, or a curved ridge.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from cslw_fast.compiler.laws import Mixture
from cslw_fast.runtime.jit import Ints, Reals

_ROUNDS = 8
_PRIOR_SAMPLES = 3  # per feature, that pull a component's covariance toward the others'
_SPARED = 0.1  # about this share of a component's draws has some discrete variable in a state drawn at random


class Particles(NamedTuple):
    """Samples that count alike in a fit."""

    values: Reals  # [sample, feature]
    states: Reals  # [sample, state of each discrete variable in turn] 1 for the one that was drawn
    chances: Reals  # likewise, the model's own chance of each
    sizes: Ints  # [discrete variable]
    distinct: float  # about how many independent samples they are worth
    weights: Reals  # [sample] what each counts for in its component's share


def fit(
    particles: Particles, components: int, rng: Generator, *, is_standardised: bool, widening: float
) -> Mixture:
    """Standardised components follow the rules of the discrete variables too. Deviations are made `widening`
    times as large, since a proposal does far more harm by being too narrow than too wide."""
    values, states = particles.values, particles.states
    centre = values.mean(axis=0)
    scale = np.maximum(values.std(axis=0), 1e-12 * np.abs(values).max(axis=0, initial=0) + 1e-150)
    values = (values - centre) / scale
    memberships = _first_memberships(np.hstack([values, states]), components, rng)
    for round_ in range(_ROUNDS if components > 1 else 1):
        memberships = memberships[:, memberships.sum(axis=0) >= 1]
        counts = memberships.sum(axis=0)
        means, factors = _normals(values, memberships, len(values) / particles.distinct)
        frequencies = _smoothed(memberships.T @ states / counts[:, None], particles.sizes)
        if round_ < _ROUNDS - 1 and components > 1:
            logs = np.log(counts) + _log_normals(values, means, factors) + states @ np.log(frequencies).T
            memberships = np.exp(logs - logs.max(axis=1, keepdims=True))
            memberships /= memberships.sum(axis=1, keepdims=True)

    # x = mean + L z, so each feature is normal given the earlier ones.
    means, factors = centre + scale * means, widening * scale[:, None] * factors
    deviations = np.diagonal(factors, axis1=1, axis2=2).copy()
    slopes = np.tril(-deviations[:, :, None] * np.linalg.inv(factors / scale[:, None]) / scale, -1)
    intercepts = means - (slopes @ means[:, :, None])[:, :, 0]
    expected = memberships.T @ particles.chances / counts[:, None] if is_standardised else 1.0
    flags = np.full(len(counts), is_standardised)
    tilts = frequencies / np.maximum(expected, 1e-100)
    masses = particles.weights @ memberships
    return Mixture(masses / masses.sum(), flags, flags, slopes, intercepts, deviations, tilts)


def unfitted(features: int, states: int, *, follows_rules: bool) -> Mixture:
    """One component, about as wide as the model. Unless it `follows_rules`, it draws states evenly."""
    zeros = np.zeros((1, features))
    slopes, tilts = np.zeros((1, features, features)), np.ones((1, states))
    return Mixture(np.ones(1), np.ones(1, bool), np.full(1, follows_rules), slopes, zeros, zeros + 1, tilts)


def blended(parts: Sequence[tuple[float, Mixture]]) -> Mixture:
    """A mixture of mixtures. The first part must be one component, and stands for the model itself."""
    total = sum(share for share, _ in parts)
    scaled = [mixture._replace(shares=mixture.shares * (share / total)) for share, mixture in parts]
    return Mixture._make(np.ascontiguousarray(np.concatenate(arrays)) for arrays in zip(*scaled, strict=True))


def _first_memberships(points: Reals, components: int, rng: Generator) -> Reals:
    """Each sample joins the nearest of some seeds, which k-means++ draws far apart."""
    distances: list[Reals] = []
    nearest = np.ones(len(points))
    while len(distances) < components and nearest.any():
        seed = points[rng.choice(len(points), p=nearest / nearest.sum())]
        distances.append(np.square(points - seed).sum(axis=1))
        nearest = np.min(distances, axis=0)
    return np.eye(len(distances))[np.argmin(distances, axis=0)]


def _normals(values: Reals, memberships: Reals, repeats: float) -> tuple[Reals, Reals]:
    """Each component's mean, and the Cholesky factor of its covariance."""
    counts, features = memberships.sum(axis=0), values.shape[1]
    means = memberships.T @ values / counts[:, None]
    scatters = np.array(
        [
            (values - mean).T @ ((values - mean) * own[:, None])
            for mean, own in zip(means, memberships.T, strict=True)
        ]
    )
    prior = _PRIOR_SAMPLES * features * repeats
    covariances = (scatters + prior * scatters.sum(axis=0) / len(values)) / (counts + prior)[:, None, None]
    return means, np.linalg.cholesky(covariances + 1e-12 * np.eye(features))


def _log_normals(values: Reals, means: Reals, factors: Reals) -> Reals:
    """[sample, component], up to a constant."""
    scores = (values - means[:, None]) @ np.linalg.inv(factors).transpose(0, 2, 1)
    return -0.5 * np.square(scores).sum(axis=2).T - np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)


def _smoothed(frequencies: Reals, sizes: Ints) -> Reals:
    spared = _SPARED / max(len(sizes), 5)
    return (1 - spared) * frequencies + spared / sizes.repeat(sizes)
