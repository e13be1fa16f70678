"""The checked mode catches each kind of access: the last one inside passes, and the first outside raises."""

import os
import threading

import numpy as np
import pytest

import cslw_fast as cf
from cslw_fast.compiler.program import WORDS
from cslw_fast.kernels import workspace
from cslw_fast.kernels.lanes import STRIPS, gather, gather_quarters, item, load, store, store_strip
from cslw_fast.kernels.linking import boxed, call_at, unboxed
from cslw_fast.runtime import jit
from cslw_fast.sampling import plan

# Not `is_checked`: if that were broken, these tests would be skipped instead of failing.
pytestmark = pytest.mark.skipif(os.environ.get("NUMBA_BOUNDSCHECK") != "1", reason="for `make test-checked`")

ROWS = 4
PAIR = jit.record("left", "right")


def inside(*shape, dtype=np.int64):
    """An array with room on both sides, so that a check that is missing fails the test, and harms nothing."""
    return np.zeros((3, *shape), dtype)[1]


@jit.kernel
def read(array, index):
    return array[index]


@jit.kernel
def write(array, index):
    array[index] = 1


@jit.kernel
def read_unsigned(array, index):
    return item(array, index)


@jit.kernel
def write_field(array, index):
    array[index].right = 1


@jit.kernel
def read_strided(array, index):
    return array[::2][index]


@jit.kernel
def read_row(array, index):
    return len(array[index])


@jit.kernel
def read_column(array, index):
    return array[1, index]


@jit.kernel
def write_last_column(array, index):
    array[index, -1] = 1


@jit.kernel
def read_reshaped(array, index):
    return array.reshape(ROWS)[index]


@jit.kernel
def read_viewed(array, index):
    return array.view(np.float64)[index]


@jit.kernel
def slice_from(array, index):
    return len(array[index:])


@jit.kernel
def slice_to(array, index):
    return len(array[:index])


@jit.kernel
def load_row(array, index):
    store(array, 0, load(array, index))


@jit.kernel
def store_row(array, index):
    store(array, index, 1)


@jit.inline
def _inlined(array, index):
    return array[index]


@jit.routine
def _called(array, index):
    return _inlined(array, index)


@jit.long_kernel
def read_by_helpers(array, index):
    return _called(array, index)


@pytest.mark.parametrize(
    ("access", "array"),
    [
        (read, inside(ROWS)),
        (write, inside(ROWS)),
        (read_unsigned, inside(ROWS)),
        (write_field, inside(ROWS, dtype=PAIR)),
        (read_strided, inside(2 * ROWS)),
        (read_row, inside(ROWS, 9)),
        (read_column, inside(9, ROWS)),
        (write_last_column, inside(ROWS, 9)),
        (read_reshaped, inside(2, 2)),
        (read_viewed, inside(ROWS)),
        (slice_from, inside(ROWS - 1)),
        (slice_to, inside(ROWS - 1)),
        (load_row, inside(ROWS, WORDS)),
        (store_row, inside((ROWS + 1) * WORDS - 1)),  # the last row lacks one element
        (read_by_helpers, inside(ROWS)),
    ],
    ids=lambda part: getattr(part, "__name__", ""),
)
def test_an_access_just_outside_is_caught(access, array):
    access(array, 0)
    access(array, ROWS - 1)
    for index in -1, ROWS:
        with pytest.raises(IndexError, match=r"out of bounds at \w+\.py:\d+: "):
            access(array, index)


@jit.kernel
def from_the_end(array):
    return array[-2] + array[:-1][-1] + array[::-1][0]


def test_a_written_negative_counts_from_the_end_but_not_past_the_start():
    assert from_the_end(np.array([1, 10])) == 12
    with pytest.raises(IndexError, match=r"test_bounds.py:\d+: return array\[-2\]"):
        from_the_end(inside(1))


@jit.kernel
def gather_row(table, indices, first, stride):
    store(table, 0, gather(table, indices, first, stride))


@pytest.mark.parametrize("word", [0, WORDS - 1])
def test_both_arrays_of_a_gather_are_checked(word):
    table, indices = inside(WORDS), inside(2 * WORDS)
    indices[1 + 2 * word] = WORDS - 1
    gather_row(table, indices, 1, 2)
    for first in -1, 2:
        with pytest.raises(IndexError, match="position among the indices"):
            gather_row(table, indices, first, 2)
    for indices[1 + 2 * word] in -1, WORDS:
        with pytest.raises(IndexError, match="gathered index"):
            gather_row(table, indices, 1, 2)


@jit.kernel
def gather_part(table, planes, part):
    store_strip(table, 0, gather_quarters(planes, part, table)[0])


def test_so_are_those_of_a_gather_by_quarters():
    table, planes = inside(WORDS), inside(WORDS)
    gather_part(table, planes, STRIPS - 1)
    with pytest.raises(IndexError, match="row"):
        gather_part(table, planes, STRIPS)
    planes[0] = WORDS << 48
    with pytest.raises(IndexError, match="gathered index"):
        gather_part(table, planes, 0)


@jit.kernel
def store_backwards(array):
    store(array[::-1], 0, 1)


def test_a_vector_access_needs_a_contiguous_array():
    with pytest.raises(IndexError, match="not contiguous"):
        store_backwards(inside(WORDS))


def test_a_kernel_refuses_other_types_than_it_was_compiled_for():
    read(inside(ROWS), 0)
    for other in inside(ROWS)[::-1], inside(ROWS, dtype=np.float64):
        with pytest.raises(TypeError, match="argument 0 of read"):
            read(other, 1)


@jit.linked_kernel
def read_boxed(box, index):
    (array,) = unboxed(box)
    return array[index]


@jit.kernel
def read_at(address, array, index):
    return call_at(address, (boxed((array,)), index))


def test_an_error_passes_through_a_call_by_address():
    array = inside(ROWS)
    array[-1], address = 7, read_boxed((array,), 0)
    assert read_at(address, array, ROWS - 1) == 7
    with pytest.raises(IndexError, match=r"return array\[index\]"):
        read_at(address, array, ROWS)
    with pytest.raises(IndexError, match="no kernel is linked"):
        read_at(0, array, 0)


@pytest.mark.parametrize("in_workers", [False, True])
def test_a_workspace_one_plane_short_is_caught(monkeypatch, in_workers):
    """Even after a run that had a larger one."""
    net = cf.loads("0.3::a. 0.2::b := a=0. 0.9::b := a=1.")
    options = {"samples": 10**7, "method": "lw", "threads": 2, "seed": 0}
    net.query("b", **options)

    def too_small(schedule, more_planes, batches):
        is_worker = threading.current_thread() is not threading.main_thread()
        return workspace.workspace(schedule, more_planes - (is_worker or not in_workers), batches)

    monkeypatch.setattr(plan, "workspace", too_small)
    with pytest.raises(IndexError, match="row out of bounds"):
        net.query("b", **options)
