import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cslw_fast.kernels.resampling import choose_ancestors
from cslw_fast.runtime.jit import kernel

WEIGHTS = st.lists(st.sampled_from([0.0, 1e-130, 1e-9, 0.1, 1 / 3, 1.0]), min_size=1, max_size=40).filter(any)


@kernel
def choose(weights, total, uniform, ancestors):
    choose_ancestors(weights, total, uniform, ancestors)


def chosen(weights, uniform):
    ancestors = np.empty(len(weights) + 1, np.uint32)
    choose(weights, weights.sum(), uniform, ancestors)
    return ancestors[:-1]


@given(WEIGHTS, st.sampled_from([0.0, 2**-53, 0.3, 0.5, 1 - 2**-53]))
def test_each_lane_is_within_one_copy_of_its_due_and_a_dead_one_has_none(weights, uniform):
    weights = np.array(weights)
    ancestors = chosen(weights, uniform).astype(int)
    copies = np.bincount(ancestors, minlength=len(weights))
    assert (np.diff(ancestors) >= 0).all()
    assert (abs(copies - len(weights) * weights / weights.sum()) <= 1 + 1e-9).all()
    assert not copies[weights == 0].any()


def test_the_mean_number_of_copies_is_a_lanes_due():
    weights, uniforms = np.random.default_rng(0).exponential(size=30) ** 3, (np.arange(1000) + 0.5) / 1000
    copies = [np.bincount(chosen(weights, uniform), minlength=30) for uniform in uniforms]
    assert np.mean(copies, axis=0) == pytest.approx(30 * weights / weights.sum(), abs=1 / 1000)
