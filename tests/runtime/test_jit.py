import gc
import signal
from contextlib import suppress

import numpy as np
import pytest

from cslw_fast.runtime import jit
from cslw_fast.runtime.bounds import is_checked


@jit.inline
def doubled(number):
    return 2 * number


@jit.kernel
def double_all(numbers):
    for index in range(len(numbers)):
        numbers[index] = doubled(numbers[index]) + doubled(0)


def test_a_kernel_calls_a_helper_with_variables_and_constants():
    numbers = np.arange(4)
    double_all(numbers)
    assert numbers.tolist() == [0, 2, 4, 6]


def test_an_interrupt_that_the_compiler_swallows_is_raised_all_the_same(ctrl_c):
    with pytest.raises(KeyboardInterrupt), jit._compiling(), suppress(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert gc.isenabled()


@jit.kernel
def move_last_to_first(source, target):
    last = len(source) - len(source) - 1  # not a constant, which Numba treats apart
    target[last + 1] = source[last]
    target[last] = source[np.uint64(1)]


@pytest.mark.skipif(is_checked(), reason="the checked mode refuses a negative index that is computed")
def test_vectors_are_indexed_as_in_numpy():
    target = np.zeros(3, np.float32)
    move_last_to_first(np.array([5, 6, 65535], np.uint16), target)
    assert target.tolist() == [65535, 0, 6]


@jit.kernel
def hashed(number):
    """LLVM could tell that a plain signed product overflows here, and would then return a constant."""
    return 0 if number < 2**27 else (jit.wrapping_product(number, 0x1E3779B97F4A7C15) >> 32) & 0xFFFF


def test_a_product_may_wrap():
    assert hashed(140_000_000) == (140_000_000 * 0x1E3779B97F4A7C15 >> 32) & 0xFFFF
