import math

import numpy as np
import pytest
from scipy import stats

from cslw_fast.model.tails import tail_chances


@pytest.mark.parametrize("law", [stats.norm(), stats.expon(), stats.gamma(10), stats.uniform()])
def test_light_tails_are_bounded_from_above(law):
    limit = law.isf(1e-9)
    bounds = tail_chances(law.rvs(1024, random_state=0), [(-math.inf, limit), (limit, math.inf)])
    assert bounds[0] == 1
    assert 1e-9 < bounds[1] < 32 / 1024


def test_a_constant_shows_nothing():
    assert tail_chances(np.ones(1024), [(5, math.inf)]).tolist() == [1]


def test_ties_do_not_make_a_tail_look_steep():
    counts = np.repeat([0.0, 1.0, 2.0], [960, 63, 1])  # each step is about 16 to 60 times as rare
    assert tail_chances(counts, [(5.0, np.inf)])[0] > 60.0**-6
