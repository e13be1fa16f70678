"""How many threads this process should use, and a pool of them that works until the process ends."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path, PurePosixPath
from queue import SimpleQueue
from typing import Any

# pandas and SciPy, which we import only on demand, need this module, and it refuses to be first imported
# once the main thread has ended.
with suppress(RuntimeError):
    import_module("concurrent.futures.thread")

# joblib, Dask and batch schedulers set these, so that their workers do not crowd each other.
_LIMITS = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS")


def default_threads() -> int:
    """One per core that the process may use, within every limit that its host has set."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limits = [cores, *cpu_quotas("/")]
    for name in _LIMITS:
        setting = os.environ.get(name, "").partition(",")[0].strip()  # OpenMP takes a list, outermost first
        if setting.isdecimal() and int(setting):
            limits.append(int(setting))
    return min(limits)


@cache
def cpu_quotas(root: str) -> tuple[int, ...]:
    """The cores' worth of time, rounded up, that each of Linux's control groups above the process allows."""
    quotas = []
    for folder in _control_groups(Path(root)):
        for files in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:  # versions 2 and 1
            with suppress(OSError, ValueError):  # no limit is written "max", or -1
                quota, period = map(int, " ".join((folder / file).read_text() for file in files).split())
                if quota > 0 and period > 0:
                    quotas.append(math.ceil(quota / period))
    return tuple(quotas)


def _control_groups(root: Path) -> Iterator[Path]:
    """A container may see its own group at the top of the mount, whatever path it is told."""
    paths = {"/"}
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                paths |= {path, *map(str, PurePosixPath(path).parents)}
    for mount in "", "cpu", "cpu,cpuacct":
        yield from (root / "sys/fs/cgroup" / mount / path.lstrip("/") for path in paths)


class Pool:
    """Threads for one run. `ThreadPoolExecutor` refuses all work once the main thread has ended."""

    def __init__(self, size: int) -> None:
        self._max_workers = size
        self._threads: list[threading.Thread] = []
        self._tasks: SimpleQueue[tuple[Future[Any], Callable[[Any], Any], Any] | None] = SimpleQueue()

    def submit(self, work: Callable[[Any], Any], job: Any) -> Future[Any]:
        future: Future[Any] = Future()
        if len(self._threads) < self._max_workers:
            thread = threading.Thread(target=self._serve, name=f"cslw_{len(self._threads)}")
            with suppress(RuntimeError):  # the host allows no more threads, or Python is shutting down
                thread.start()
                self._threads.append(thread)
        if self._threads:
            self._tasks.put((future, work, job))
        else:
            future.set_result(work(job))
        return future

    def close(self, *, wait: bool) -> None:
        self._tasks.put(None)
        if wait:
            for thread in self._threads:
                thread.join()

    def _serve(self) -> None:
        while task := self._tasks.get():
            future, work, job = task
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(work(job))
                except BaseException as error:
                    future.set_exception(error)
        self._tasks.put(None)  # for the next thread
