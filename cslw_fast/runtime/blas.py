"""Keeping BLAS, which NumPy uses for matrices, from starting threads of its own.

It gets one thread, however many the question may use. Its sums are rounded differently on each number of
threads, and a seed's answer must not depend on that number.

Most builds have one setting for the whole process. The first of several overlapping blocks then changes it,
and the last puts it back, in whichever threads they are. The other builds have a setting for each thread.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import LibController, OpenBLASController, ThreadpoolController

_lock = threading.RLock()
_blocks: dict[object, int] = {}  # those under way, and the thread of each
# The settings to put back, by the library's file and the thread that has them; None stands for all threads.
_originals: dict[tuple[str, int | None], tuple[LibController, int]] = {}


@contextmanager
def one_blas_thread() -> Iterator[None]:
    block, thread = object(), threading.get_ident()
    try:
        with _lock:
            _blocks[block] = thread
            _limit(thread)
        yield
    finally:
        with _lock:
            _blocks.pop(block, None)
            _restore(thread)


def _limit(thread: int) -> None:
    for library in _libraries():
        if (count := library.num_threads or 1) > 1:
            _originals[library.filepath, thread if _is_per_thread(library) else None] = library, count
            _set(library, 1)


def _restore(thread: int) -> None:
    for (path, owner), (library, count) in list(_originals.items()):
        is_over = not _blocks if owner is None else owner == thread and thread not in _blocks.values()
        if is_over:
            if library.num_threads == 1:  # or else the user has chosen another setting meanwhile
                _set(library, count)
            del _originals[path, owner]


@cache
def _libraries() -> list[LibController]:
    """Looking takes milliseconds, so it is done once. NumPy's is loaded by then, and we use no other."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _is_per_thread(library: LibController) -> bool:
    if isinstance(library, OpenBLASController):
        return library.threading_layer == "openmp"
    return library.internal_api == "mkl"


def _set(library: LibController, count: int) -> None:
    """threadpoolctl lets only one thread change OpenBLAS, until it is told to forget which that is."""
    OpenBLASController.clear_controlling_thread(force=True)
    library.set_num_threads(count)
    OpenBLASController.clear_controlling_thread()


def _restore_in_child() -> None:
    """Nothing ends the blocks in a forked child, such as a worker that a pool starts during a question."""
    _blocks.clear()
    _restore(threading.get_ident())
    _lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_restore_in_child)
