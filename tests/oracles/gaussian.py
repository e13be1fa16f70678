"""Linear Gaussian networks in exact fractions, by the joint covariance and Schur's complement."""

import math
from fractions import Fraction
from typing import NamedTuple


class Law(NamedTuple):
    offset: float
    slopes: dict
    variance: float  # 0 for a `val`

    def __str__(self):
        mean = " + ".join([repr(self.offset), *(f"({slope!r}) * {x}" for x, slope in self.slopes.items())])
        return f"gaussian({mean}, {self.variance!r})" if self.variance else f"val({mean})"


def rules_of(laws):
    return "\n".join(f"{name} ~ {law}." for name, law in laws.items())


def posterior(laws, evidence):
    """The log density of the evidence, and each variable's mean and deviation. `laws` has parents first."""
    means, covariance = {}, {}
    for name, law in laws.items():
        slopes = {parent: Fraction(slope) for parent, slope in law.slopes.items()}
        for other in [*means, name]:
            shared = sum((slope * covariance[parent, other] for parent, slope in slopes.items()), Fraction(0))
            covariance[name, other] = covariance[other, name] = shared
        covariance[name, name] += Fraction(law.variance)
        means[name] = Fraction(law.offset) + sum(slope * means[parent] for parent, slope in slopes.items())
    log = 0.0
    for seen, value in evidence.items():
        gap, variance = Fraction(value) - means[seen], covariance[seen, seen]
        log -= (gap * gap / variance + math.log(math.tau * variance)) / 2
        gains = {name: covariance[name, seen] / variance for name in laws}
        means = {name: means[name] + gains[name] * gap for name in laws}
        covariance = {
            (a, b): shared - gains[a] * covariance[seen, b] for (a, b), shared in covariance.items()
        }
    return log, {name: (float(means[name]), math.sqrt(covariance[name, name])) for name in laws}


def random_laws(rng, size, *, decades=1.0, vals=()):
    """Of x0, x1 and so on, with variances from 10 ** -decades to 10 ** decades. `vals` are numbers."""
    laws = {}
    for number in range(size):
        slopes = {parent: float(rng.normal()) for parent in laws if rng.random() < 4 / size}
        variance = 0.0 if number in vals else float(10 ** rng.uniform(-decades, decades))
        laws[f"x{number}"] = Law(float(rng.normal()), slopes, variance)
    return laws


def draw(rng, laws):
    values = {}
    for name, law in laws.items():
        mean = law.offset + sum(slope * values[parent] for parent, slope in law.slopes.items())
        values[name] = float(rng.normal(mean, math.sqrt(law.variance)))
    return values
