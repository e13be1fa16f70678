"""A run's budget in the cost model's cycles.

It does not depend on the number of threads. The clock counts only where `seconds` is given, since such a run
cannot be repeated exactly in any case.
"""

from __future__ import annotations

import math
import time
from typing import NamedTuple

from cslw_fast.compiler.costs import CYCLES_PER_SECOND
from cslw_fast.sampling.options import Options

OVERHEAD = 1e6  # of any query, in Python
SETUP_SHARE = 0.45  # of a time budget, at most, is planned for building proposals
LAST_CALL = 0.7  # of `seconds`. A build that has overrun its plan this far is abandoned.
GRACE = 0.1  # seconds more, so that a tiny budget still gets the smallest buckets
_WORST_VARIANCE = 0.25  # of an indicator


class OutOfTime(Exception):
    """The clock has cut a piece of set-up short."""


class Budget(NamedTuple):
    samples: float
    cycles: float
    effective_samples: float  # that meet the tolerance
    started: float  # by time.perf_counter
    seconds: float  # inf unless the user gave them

    @classmethod
    def of(cls, options: Options) -> Budget:
        needed = _WORST_VARIANCE / min(max(options.tolerance or 0, 1e-30), 1) ** 2
        cycles = options.time_limit * CYCLES_PER_SECOND
        return cls(options.sample_limit, cycles, needed, options.started, options.seconds or math.inf)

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

    def setup_left(self, spent: float, pace: float = CYCLES_PER_SECOND) -> float:
        """The cycles that set-up may still take, on a machine that gets through `pace` of them a second."""
        return min(SETUP_SHARE * self.cycles - spent, (self.deadline - time.perf_counter()) * pace)

    def check_clock(self) -> None:
        if time.perf_counter() > self.started + LAST_CALL * self.seconds + GRACE:
            raise OutOfTime
