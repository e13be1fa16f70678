"""Random two-layer networks of rare diseases and noisy-OR findings, with their right answers.

Those come from inclusion and exclusion over the positive findings (Heckerman's Quickscore, 1989). Its terms
cancel, so they are summed as fractions.
"""

from __future__ import annotations

import math
from fractions import Fraction
from itertools import product

import numpy as np

import cslw_fast as cf
from tools.rare_causes import Trap

_NEGATIVE = 3


def diagnosis(seed: int, diseases: int, positive: int, causes: int) -> Trap:
    """Each finding has this many causes. The posterior is that of the first disease."""
    rng = np.random.default_rng(seed)
    priors, leak = rng.integers(1, 30, diseases).tolist(), 5  # all chances are in thousandths
    strengths = np.zeros((positive + _NEGATIVE, diseases), int)
    rules = [f"{prior / 1000}::d{at}." for at, prior in enumerate(priors)]
    for finding, row in enumerate(strengths):
        row[rng.permutation(diseases)[:causes]] = rng.choice([25, 200, 500, 800, 985], causes)
        rules.append(f":- cslw_combine(f{finding}, noisy_or). {leak / 1000}::f{finding}.")
        rules += [f"{own / 1000}::f{finding} := d{at}=1." for at, own in enumerate(row.tolist()) if own]

    total = with_first = Fraction()
    for flags in product((False, True), repeat=positive):
        off = strengths[[*flags, *[True] * _NEGATIVE]]
        ill = [
            Fraction(p * math.prod(1000 - s for s in own), 1000 ** (len(own) + 1))
            for p, own in zip(priors, off.T.tolist(), strict=True)
        ]
        either = [own + Fraction(1000 - prior, 1000) for own, prior in zip(ill, priors, strict=True)]
        rest = (-1) ** sum(flags) * Fraction(1000 - leak, 1000) ** len(off) * math.prod(either[1:])
        total, with_first = total + rest * either[0], with_first + rest * ill[0]
    evidence = {f"f{finding}": int(finding < positive) for finding in range(len(strengths))}
    chance = float(with_first / total)
    return Trap(cf.loads("\n".join(rules)), evidence, {"d0": [1 - chance, chance]}, math.log(total))
