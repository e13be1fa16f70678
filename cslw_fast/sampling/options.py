"""The options that every kind of question shares, checked once."""

from __future__ import annotations

import math
import numbers
import secrets
import time
from dataclasses import dataclass, replace
from typing import Any

from cslw_fast.errors import CSLWError, listed
from cslw_fast.runtime.threads import default_threads

METHODS = ("auto", "cslw", "lw", "tilted", "buckets", "smc", "exact", "best")
DEFAULT_SAMPLES = 100_000
MAX_SAMPLES = 2**62

# Where a run that has only a tolerance gives up.
CAP_SAMPLES = 10**10
CAP_SECONDS = 60.0


@dataclass(frozen=True)
class Options:
    samples: int | None
    seconds: float | None
    tolerance: float | None
    seed: int
    method: str  # never "best", which is "auto" that `prefers_exact`
    threads: int
    executor: Any  # a concurrent.futures.Executor, a Dask Client, or None
    progress: bool | None  # None: only on a terminal
    started: float  # by time.perf_counter. The time budget includes planning.
    prefers_exact: bool = False  # where that is quicker than sampling,
    exact_cells: float = 0  # or takes at most so many cells

    @classmethod
    def checked(
        cls,
        samples: object = None,
        seconds: object = None,
        tolerance: object = None,
        seed: object = None,
        method: object = "auto",
        threads: object = None,
        executor: Any = None,
        progress: bool | None = None,
    ) -> Options:
        if samples is None and seconds is None and tolerance is None:
            samples = DEFAULT_SAMPLES
        if not isinstance(method, str) or method not in METHODS:
            raise CSLWError(
                f"method must be {listed([repr(name) for name in METHODS], 'or')}, not {method!r}"
            )
        if executor is not None and not hasattr(executor, "submit"):
            raise CSLWError(
                f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}"
            )
        if getattr(executor, "asynchronous", False):
            raise CSLWError(
                "a question waits for its answer, which would block an asynchronous Dask Client; use one "
                "without asynchronous=True, or ask from another thread, as with asyncio.to_thread"
            )
        return cls(
            None if samples is None else _whole("samples", samples, 1, MAX_SAMPLES),
            None if seconds is None else _positive("seconds", seconds),
            None if tolerance is None else _positive("tolerance", tolerance),
            # A fresh seed stays short enough for JSON readers that hold numbers as doubles.
            secrets.randbits(48) if seed is None else _whole("seed", seed, 0, 2**64 - 1),
            "auto" if method == "best" else method,
            default_threads() if threads is None else _whole("threads", threads, 1, 4096),
            executor,
            progress,
            time.perf_counter(),
            prefers_exact=method == "best",
        )

    @property
    def capped(self) -> bool:
        return self.samples is None and self.seconds is None

    @property
    def may_eliminate(self) -> bool:
        return self.method == "exact" or self.prefers_exact

    @property
    def sample_limit(self) -> int:
        return self.samples or (CAP_SAMPLES if self.capped else MAX_SAMPLES)

    @property
    def time_limit(self) -> float:
        return self.seconds or (CAP_SECONDS if self.capped else math.inf)

    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    def for_part(self, number: int, share: float) -> Options:
        """For planning one of several runs: with a seed of its own, and this share of what is left."""
        return replace(
            self,
            samples=self.samples and math.ceil(share * self.samples),
            seconds=self.seconds and max(share * (self.seconds - self.elapsed()), 1e-6),
            seed=(self.seed + (number << 48)) % 2**64,
            started=time.perf_counter(),
        )


def _whole(name: str, value: Any, lowest: int, highest: int) -> int:
    is_number = type(value) is int or (isinstance(value, numbers.Real) and not isinstance(value, bool))
    if not (is_number and lowest <= value <= highest and value == int(value)):
        raise CSLWError(f"{name} must be a whole number from {lowest} to {highest}, not {value!r}")
    return int(value)


def _positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise CSLWError(f"{name} must be a positive, finite number, not {value!r}")
    return float(value)
