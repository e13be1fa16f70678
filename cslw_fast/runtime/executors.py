"""Running jobs on threads, an executor or a Dask cluster, with the results in the order of the jobs.

Results are used in order whichever finishes first, so sums are rounded alike everywhere. Only a few jobs
are ever under way, which bounds the memory and lets the caller stop at any time.

What goes to another process is pickled here, and so is what comes back. The object that all jobs share is
then pickled only once, and Dask cannot take our tuples for its tasks or hand a kernel read-only arrays.
"""

from __future__ import annotations

import os
import pickle
import threading
import uuid
from abc import ABC, abstractmethod
from collections import OrderedDict, deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import Any, TypeVar

from cslw_fast.runtime.blas import one_blas_thread
from cslw_fast.runtime.threads import Pool

Shared = TypeVar("Shared")
Job = TypeVar("Job")
Result = TypeVar("Result")

_TASKS_PER_WORKER = 3  # under way at once, so that no worker waits for its next
_MAX_BUNDLE = 4  # jobs in a task for another process
_BUNDLE_GROWTH = 8  # jobs per worker, after which bundles get one job more
_MAX_KEPT = 4  # parcels that a worker process keeps

_kept: OrderedDict[str, Callable[[Any], Any]] = OrderedDict()
_kept_lock = threading.RLock()


def in_order(
    function: Callable[[Shared, Job], Result],
    shared: Shared,
    jobs: Iterable[Job],
    threads: int,
    executor: Any,
) -> Generator[Result, None, None]:
    """`function(shared, job)` for each job. Close the generator to drop the jobs that have not started."""
    work, jobs = partial(_do_job, function, shared), iter(jobs)
    if executor is not None and isinstance(executor, futures.ThreadPoolExecutor):
        yield from _Threads(executor, work).results(jobs)
    elif hasattr(executor, "scatter"):
        yield from _Cluster(executor, work).results(jobs)
    elif executor is not None:
        yield from _Processes(executor, work).results(jobs)
    elif threads == 1:
        yield from map(work, jobs)
    elif len(first := list(islice(jobs, 2))) < 2:
        yield from map(work, first)
    else:
        yield from _on_new_threads(work, chain(first, jobs), threads)


def _do_job(function: Callable[[Shared, Job], Result], shared: Shared, job: Job) -> Result:
    with one_blas_thread():  # a worker is not always covered by its caller's limit
        return function(shared, job)


def _on_new_threads(work: Callable[[Job], Result], jobs: Iterator[Job], threads: int) -> Iterator[Result]:
    pool, interrupted = Pool(threads), False
    try:
        yield from _Threads(pool, work).results(jobs)
    except KeyboardInterrupt:
        interrupted = True
        raise
    finally:
        pool.close(wait=not interrupted)


@dataclass
class _Task:
    jobs: list[Any]
    future: Any


class _Carrier(ABC):
    """A way to get jobs run, which keeps a window of tasks under way."""

    def __init__(self, executor: Any) -> None:
        self.executor = executor
        self.pending: deque[_Task] = deque()
        # The Executor interface cannot be asked for its size, but the standard ones all keep it here.
        self.workers: int = getattr(executor, "_max_workers", None) or os.cpu_count() or 1

    def results(self, jobs: Iterator[Any]) -> Iterator[Any]:
        tasks = (_Task(bundle, self.submit(bundle)) for bundle in self.bundles(jobs))
        try:
            while True:
                room = _TASKS_PER_WORKER * self.workers - len(self.pending)
                self.pending.extend(islice(tasks, max(room, 0)))
                if not self.pending:
                    return
                yield from self.wait(self.pending[0])
                self.pending.popleft()
        finally:
            for task in self.pending:
                task.future.cancel()

    @abstractmethod
    def bundles(self, jobs: Iterator[Any]) -> Iterator[list[Any]]:
        """The jobs, divided among tasks."""

    @abstractmethod
    def submit(self, jobs: list[Any]) -> Any:
        """Start a task, and return its future."""

    @abstractmethod
    def wait(self, task: _Task) -> list[Any]:
        """The results of the first pending task."""


class _Threads(_Carrier):
    """Threads share memory, so nothing travels and each job is a task."""

    def __init__(self, executor: Any, work: Callable[[Any], Any]) -> None:
        super().__init__(executor)
        self.work = work

    def bundles(self, jobs: Iterator[Any]) -> Iterator[list[Any]]:
        return ([job] for job in jobs)

    def submit(self, jobs: list[Any]) -> Any:
        return self.executor.submit(self.work, *jobs)

    def wait(self, task: _Task) -> list[Any]:
        return [task.future.result()]


class _Processes(_Carrier):
    """Any other executor. Workers keep the *parcel*, the function with its shared object, under a token.

    An executor can neither broadcast nor address a worker, so the first tasks, one for each worker, carry
    the parcel. A worker that missed them hands its tasks back, and those go out again behind one more copy.
    """

    def __init__(self, executor: Any, work: Callable[[Any], Any]) -> None:
        super().__init__(executor)
        self.token, self.parcel = uuid.uuid4().hex, pickle.dumps(work)
        self.copies_to_send = self.workers

    def bundles(self, jobs: Iterator[Any]) -> Iterator[list[Any]]:
        """Bundles save round trips. They grow with the run, so that a short one still uses every worker."""
        sent = 0
        while bundle := list(islice(jobs, min(1 + sent // (_BUNDLE_GROWTH * self.workers), _MAX_BUNDLE))):
            yield bundle
            sent += len(bundle)

    def submit(self, jobs: list[Any]) -> Any:
        parcel = self.parcel if self.copies_to_send else None
        self.copies_to_send = max(self.copies_to_send - 1, 0)
        return self.send(_run_bundle, self.token, parcel, pickle.dumps(jobs))

    def wait(self, task: _Task) -> list[Any]:
        if (results := task.future.result()) is None:
            self.supply()
            self.copies_to_send = 1  # for `task`, which is first in line and so cannot come back again
            for other in self.pending:
                if other.future.done() and other.future.result() is None:
                    other.future = self.submit(other.jobs)
            results = task.future.result()
        return pickle.loads(results)

    def send(self, *call: Any) -> Any:
        return self.executor.submit(*call)

    def supply(self) -> None:
        """Give the parcel to the workers that lack it, if there is a way to."""


class _Cluster(_Processes):
    """A Dask client, which can reach each worker directly, also one that joins or restarts later.

    Were the parcel Dask's own data, tasks would crowd on the workers that hold it, and it could be lost.
    """

    def __init__(self, client: Any, work: Callable[[Any], Any]) -> None:
        super().__init__(client, work)
        self.copies_to_send = 0
        self.supply()

    def send(self, *call: Any) -> Any:
        return self.executor.submit(*call, pure=False)

    def supply(self) -> None:
        self.workers = max(sum(self.executor.nthreads().values()), 1)
        has_parcel = self.executor.run(_is_kept, self.token, on_error="ignore")
        if lacking := [worker for worker, has in has_parcel.items() if not has]:
            self.executor.run(_keep, self.token, self.parcel, workers=lacking, on_error="ignore")


# The rest runs on workers.


def _is_kept(token: str) -> bool:
    return token in _kept


def _keep(token: str, parcel: bytes | None) -> None:
    with _kept_lock:
        if parcel is not None and token not in _kept:
            _kept[token] = pickle.loads(parcel)
        if token in _kept:
            _kept.move_to_end(token)
        if len(_kept) > _MAX_KEPT:
            _kept.popitem(last=False)


def _run_bundle(token: str, parcel: bytes | None, jobs: bytes) -> bytes | None:
    """The jobs' results, or None if the parcel of this token is not here."""
    with _kept_lock:
        _keep(token, parcel)
        work = _kept.get(token)
    return None if work is None else pickle.dumps([work(job) for job in pickle.loads(jobs)])
