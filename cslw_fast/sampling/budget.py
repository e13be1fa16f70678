"""A run's budget in the cost model's cycles.

It does not depend on the number of threads. The clock counts only where `seconds` is given, since such a run
cannot be repeated exactly in any case.
"""

from __future__ import annotations

import math
import time

from cslw_fast.compiler.costs import CYCLES_PER_SECOND
from cslw_fast.sampling.options import Options

OVERHEAD = 1e6  # of any query, in Python
SETUP_SHARE = 0.45  # of a time budget, at most, is planned for building proposals
CHECK_SHARE = 0.02  # of it, for each pilot
LAST_CALL = 0.7  # of `seconds`. After that, nothing more is built, and no second opinion grows.
GRACE = 0.1  # seconds more, so that a tiny budget still gets the smallest buckets
SIDE_SHARE = 0.15  # of a run's work, for each thing that only helps it: a pilot, a check, exact expectations


class CannotBuild(Exception):
    """A proposal is beyond its limits, or the clock has cut it short."""


class Budget:
    def __init__(self, options: Options) -> None:
        self.samples, self.cycles = options.sample_limit, options.time_limit * CYCLES_PER_SECOND
        # No indicator has a deviation above 1/2, so this many meet the tolerance.
        self.effective_samples = (0.5 / min(max(options.tolerance or 0, 1e-30), 1)) ** 2
        self.started, self.seconds = options.started, options.seconds or math.inf
        self.has_only_samples = options.seconds is None and options.tolerance is None
        self._spent = 0.0  # on set-up
        self._pace = CYCLES_PER_SECOND  # at which this machine got through the last of it

    @property
    def deadline(self) -> float:
        """When set-up should be over."""
        return self.started + SETUP_SHARE * self.seconds

    def affordable(self, cost: float, share: float = 1.0) -> float:
        """The samples that a run will draw at this cost each, if this share of them is effective."""
        return max(min(self.samples, self.cycles / cost, self.effective_samples / max(share, 1e-30)), 1)

    def efficiency(self, cost: float, share: float, setup: float = 0.0) -> float:
        """Effective samples per cycle, which is precision for the work."""
        samples = self.affordable(cost, share)
        return share * samples / (OVERHEAD + setup + samples * cost)

    def spend(self, cycles: float, seconds: float) -> None:
        self._spent, self._pace = self._spent + cycles, cycles / seconds

    def setup_left(self) -> float:
        """The cycles that set-up may still take."""
        return min(
            SETUP_SHARE * self.cycles - self._spent, (self.deadline - time.perf_counter()) * self._pace
        )

    def for_a_check(self) -> float:
        """The cycles that one pilot or search may take. A hard problem has a dozen of those."""
        return CHECK_SHARE * self.cycles

    def is_late(self) -> bool:
        return time.perf_counter() > self.started + LAST_CALL * self.seconds + GRACE

    def check_clock(self) -> None:
        if self.is_late():
            raise CannotBuild
