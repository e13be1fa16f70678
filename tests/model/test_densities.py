import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from cslw_fast.model.densities import Gaussian, Uniform


@pytest.mark.parametrize(
    ("density", "low", "high"),
    [
        (Gaussian(25, 2.2), -math.inf, 24),
        (Gaussian(25, 2.2), 30, math.inf),
        (Gaussian(0, 1), 12, 13),
        (Gaussian(0, 1), -13, -12),
        (Gaussian(0, 1), 1, 1.00001),
        (Uniform(2, 10), 3, 7),
        (Uniform(2, 10), 6, 14),
    ],
)
def test_mass_moments_and_quantiles_agree_with_the_density(density, low, high):
    def integral(function, end=high):
        start, end = max(low, -60), min(end, 60)
        return quad(
            lambda x: function(x) * math.exp(density.log_density(x)), start, end, epsabs=0, limit=200
        )[0]

    mass, (mean, variance) = density.mass(low, high), density.moments(low, high)
    assert mass == pytest.approx(integral(lambda x: 1), rel=1e-6, abs=0)
    assert mean == pytest.approx(integral(lambda x: x) / mass)
    assert variance == pytest.approx(integral(lambda x: (x - mean) ** 2) / mass, rel=1e-5, abs=0)
    assert integral(lambda x: 1, density.quantiles(low, high, np.array([0.3]))[0]) / mass == pytest.approx(
        0.3
    )


@pytest.mark.parametrize("start", [0, 5, 37, 38.4, 39, 1e3, 1e8])
def test_the_log_of_a_mass_however_far_or_narrow(start):
    density = Gaussian(0, 1)
    assert density.log_mass(start, math.inf) == pytest.approx(norm.logsf(start), rel=1e-13)
    assert density.log_mass(-math.inf, -start) == pytest.approx(norm.logsf(start), rel=1e-13)
    end = math.nextafter(start + 1e-15, math.inf)
    assert density.log_mass(start, end) == pytest.approx(
        norm.logpdf(start) + math.log(end - start), rel=1e-13
    )
    assert density.log_mass(end, start) == -math.inf


@pytest.mark.parametrize("start", [1e3, 1e5])
def test_a_far_tail_is_exponential(start):
    """To within a relative 6 / start^2."""
    mean, variance = Gaussian(0, 1).moments(start, math.inf)
    median = Gaussian(0, 1).quantiles(-math.inf, -start, np.array([0.5]))[0]
    assert [mean - start, variance, -median - start] == pytest.approx(
        [1 / start, start**-2, math.log(2) / start], rel=1e-5, abs=0
    )
