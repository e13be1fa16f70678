"""The one loop: drawing chunk after chunk until a budget is met, and changing a proposal that fails.

What is kept of the samples is up to a `Tally`: the kernels' sums, a joint table, or the rows themselves. An
answer may need several runs, such as the two sides of a ratio. They are *parts* of one loop, and take turns.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from cslw_fast.compiler.problem import Problem
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.runtime.executors import in_order
from cslw_fast.runtime.progress import progress_bar
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.plan import CHUNK_GROWTH, BasePlan, Chunk
from cslw_fast.sampling.planner import Planner
from cslw_fast.sampling.sums import Sums
from cslw_fast.trust.verdict import EXACT, Doubt, Verdict, has_enough

Work = Callable[[Chunk], Any]


class Run(NamedTuple):
    problem: Problem
    seen: Evaluation
    verdict: Verdict
    method: str
    stopped: str  # "samples", "seconds", "tolerance", "cap", "interrupt" or "exact"
    remark: str = ""  # that goes with any doubt

    @classmethod
    def exact(cls, problem: Problem, seen: Evaluation | None = None) -> Run:
        return cls(problem, seen or Evaluation.exact(np.empty(0), 0.0), EXACT, "exact", "exact")

    @property
    def doubt(self) -> str:
        """Why it is unreliable, if it is."""
        if not (doubt := self.verdict.doubt):
            return ""
        why = f"the estimate is unreliable: {doubt.value.format_map(self.seen._asdict())}"
        return f"{why}; {self.remark}" if self.remark else why

    def for_its_weight(self) -> Run:
        """As a part of an estimate that uses its mean weight."""
        return self.doubting(Doubt.DOUBTFUL_WEIGHT) if self.seen.has_doubtful_mean else self

    def doubting(self, doubt: Doubt) -> Run:
        """With this doubt, unless it has one already."""
        return self._replace(verdict=self.verdict._replace(doubt=self.verdict.doubt or doubt))


LargestError = Callable[[list[Run]], float]  # what a tolerance applies to, given the run of each part


class Tally(ABC):
    """What a run keeps of its samples."""

    samples = 0

    @abstractmethod
    def start(self, plan: BasePlan) -> Work:
        """Forget any earlier run. Returns what a worker does with a chunk."""

    @abstractmethod
    def chunks(self, seed: int, samples: int) -> Iterator[Chunk]: ...

    @abstractmethod
    def add(self, result: Any) -> None: ...

    @abstractmethod
    def evaluation(self) -> Evaluation: ...

    def is_full(self) -> bool:
        """Has it all that it needs, whatever the budget?"""
        return False


class Summing(Tally):
    """The usual tally: the kernels' own sums."""

    def start(self, plan: BasePlan) -> Work:
        self.samples, self._plan = 0, plan
        return plan.sum_chunk

    def chunks(self, seed: int, samples: int) -> Iterator[Chunk]:
        return self._plan.chunks(seed, samples)

    def add(self, result: Sums) -> None:
        self._sums: Sums = self._sums.followed_by(result) if self.samples else result
        self.samples = self._sums.samples

    def evaluation(self) -> Evaluation:
        return self._plan.read(self._sums)


class BasePart(ABC):
    """What the loop needs of a run that takes this share of the budget."""

    def __init__(self, seed: int, share: float, tally: Tally) -> None:
        self.seed, self.share, self.tally = seed, share, tally
        self._start()

    @property
    @abstractmethod
    def plan(self) -> BasePlan: ...

    @abstractmethod
    def so_far(self, stopped: str) -> Run: ...

    @abstractmethod
    def change_proposal(self) -> bool:
        """Start again with a better plan, if there is one."""

    def has_failed(self) -> bool:
        """Is it plain, before the end of the run, that its proposal is to blame?"""
        return False

    def add(self, result: Any) -> None:
        self.tally.add(result)
        self.chunks_done += 1

    def _start(self) -> None:
        self.work, self.chunks_done = self.tally.start(self.plan), 0


class Part(BasePart):
    """A run from the planner's choice."""

    def __init__(self, planner: Planner, share: float = 1.0, tally: Tally | None = None) -> None:
        self.planner, self._next_check = planner, 0
        super().__init__(planner.setting.plans.seed, share, tally or Summing())

    @property
    def plan(self) -> BasePlan:
        return self.planner.choice.plan

    def so_far(self, stopped: str) -> Run:
        seen, planner = self.tally.evaluation(), self.planner
        verdict = planner.referee.verdict(planner.choice, seen)
        if verdict.reliable and planner.setting.problem.is_spoilt_by_rounding:
            verdict = verdict._replace(doubt=Doubt.ROUNDED)
        return Run(
            planner.setting.problem,
            seen,
            verdict,
            planner.choice.plan.method,
            stopped,
            planner.setting.remark,
        )

    def has_failed(self) -> bool:
        """That may show only once the noise has halved, so it is checked at each fourfold growth."""
        if self.tally.samples < self._next_check:
            return False
        self._next_check, seen = 4 * self.tally.samples, self.tally.evaluation()
        return has_enough(seen) and self.planner.forecast(self.planner.choice, seen).blames_proposal

    def change_proposal(self) -> bool:
        if has_changed := self.planner.change_proposal():
            self._next_check = 0
            self._start()
        return has_changed


def run(parts: Sequence[BasePart], options: Options, largest_error: LargestError | None = None) -> list[Run]:
    """Run each part's choice, and then its next, for as long as they fail and there is time.

    An interrupt ends the runs with what they have.
    """
    with progress_bar(options.progress, options.samples, "samples") as report:
        while True:
            if stopped := _draw(parts, options, largest_error, report):
                runs = [part.so_far(stopped) for part in parts]
                if stopped in ("interrupt", "seconds") or options.elapsed() >= options.time_limit:
                    return runs
                failed = (part for part, own in zip(parts, runs, strict=True) if own.verdict.blames_proposal)
                if not any(part.change_proposal() for part in failed):  # one in each round
                    return runs


def _draw(
    parts: Sequence[BasePart],
    options: Options,
    largest_error: LargestError | None,
    report: Callable[[int], None],
) -> str | None:
    """Go on from where the parts stand. Returns what stopped them, or None if one changed its proposal."""
    works, jobs, before = [part.work for part in parts], _jobs(parts, options.sample_limit), options.elapsed()
    # A timed run has no time for checks afterwards.
    checks_early = options.method == "auto" or options.seconds is not None
    with closing(in_order(_do_job, works, jobs, options.threads, options.executor)) as results:
        try:
            for number, result in results:
                parts[number].add(result)
                report(samples := sum([part.tally.samples for part in parts]))
                if not all(part.tally.samples for part in parts):
                    continue
                if (
                    options.tolerance
                    and largest_error
                    and _is_within(options.tolerance, parts, largest_error)
                ):
                    return "tolerance"
                if samples == options.sample_limit or parts[number].tally.is_full():
                    break
                now = options.elapsed()
                if now + min(now - before, now * CHUNK_GROWTH) >= options.time_limit:  # by the next chunk
                    return "cap" if options.capped else "seconds"
                if checks_early and parts[number].has_failed() and parts[number].change_proposal():
                    return None
                before = now
        except KeyboardInterrupt:
            if not all(part.tally.samples for part in parts):
                raise
            return "interrupt"
    return "cap" if options.capped else "samples"


def _jobs(parts: Sequence[BasePart], samples: int) -> Iterator[tuple[int, Chunk]]:
    """The chunks that are left, each from the part that has had the least work for its share."""
    quotas = [max(int(part.share * samples), 1) for part in parts[1:]]
    left, turns = [], []
    for part, quota in zip(parts, [samples - sum(quotas), *quotas], strict=True):
        left.append(islice(part.tally.chunks(part.seed, quota), part.chunks_done, None))
        turns.append(part.tally.samples * part.plan.cost / part.share)
    while (least := min(turns)) < math.inf:
        part = parts[number := turns.index(least)]
        if chunk := next(left[number], None):
            yield number, chunk
        turns[number] += chunk.samples * part.plan.cost / part.share if chunk else math.inf


def _do_job(works: Sequence[Work], job: tuple[int, Chunk]) -> tuple[int, Any]:
    number, chunk = job
    return number, works[number](chunk)


def _is_within(tolerance: float, parts: Sequence[BasePart], largest_error: LargestError) -> bool:
    """More samples cannot mend a run that nothing can check, so that one stops too."""
    runs = [part.so_far("") for part in parts]
    return (
        all(own.verdict.doubt in (None, Doubt.UNCHECKED, Doubt.ROUNDED) for own in runs)
        and largest_error(runs) < tolerance
    )
