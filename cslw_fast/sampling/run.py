"""The stopping loop: running a plan, chunk after chunk, until a budget is met."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any, NamedTuple, Protocol

from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.proposals.candidates import Candidate
from cslw_fast.runtime.executors import in_order
from cslw_fast.sampling.chunks import CHUNK_GROWTH, chunks
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.plan import Chunk, Plan
from cslw_fast.sampling.planner import Planner
from cslw_fast.sampling.sums import Sums
from cslw_fast.trust.verdict import Verdict

LargestError = Callable[[Verdict], float]  # what a tolerance applies to
Report = Callable[[int], None]  # hears the number of samples after each chunk


class Tally(Protocol):
    """What a run keeps of its samples."""

    samples: int

    def start(self, plan: Plan, options: Options) -> tuple[Callable[[Any, Chunk], Any], Any, Iterator[Chunk]]:
        """Forget any earlier run. Returns what workers do with a chunk, what they share, and the chunks."""

    def add(self, result: Any) -> None: ...

    def evaluation(self) -> Evaluation: ...


class Summing:
    """The usual tally: the kernels' own sums."""

    def start(self, plan: Plan, options: Options) -> tuple[Callable[[Any, Chunk], Any], Any, Iterator[Chunk]]:
        self.samples, self._plan = 0, plan
        return Plan.sum_chunk, plan, chunks(plan, options.seed, options.sample_limit)

    def add(self, result: Sums) -> None:
        self._sums: Sums = self._sums.followed_by(result) if self.samples else result
        self.samples = self._sums.samples

    def evaluation(self) -> Evaluation:
        return self._plan.read(self._sums)


class Outcome(NamedTuple):
    verdict: Verdict
    method: str
    stopped: str  # "samples", "seconds", "tolerance", "cap", "interrupt" or "exact"


def run(
    planner: Planner, options: Options, tally: Tally, largest_error: LargestError, report: Report
) -> Outcome:
    """Run the planner's choice, and then its next, for as long as they fail and there is time.

    An interrupt ends the run with what it has.
    """
    while True:
        loop = _Loop(planner, options, tally, largest_error)
        outcome = loop.run(report)
        if planner.choice is not loop.candidate:
            continue
        is_over = outcome.stopped in ("interrupt", "seconds") or options.elapsed() >= options.time_limit
        if is_over or not (has_failed(outcome.verdict) and planner.change_proposal()):
            return outcome


def has_failed(verdict: Verdict) -> bool:
    """Is the proposal to blame? A handful of even weights is unreliable under any."""
    return verdict.falls_short or not (
        verdict.reliable or verdict.unchecked or verdict.ess >= verdict.samples / 2
    )


class _Loop:
    def __init__(self, planner: Planner, options: Options, tally: Tally, largest_error: LargestError) -> None:
        self.candidate: Candidate = planner.choice
        self._planner = planner
        self._options = options
        self._tally = tally
        self._largest_error = largest_error
        self._next_check = 0  # samples

    def run(self, report: Report) -> Outcome:
        options, tally = self._options, self._tally
        stopped, before = "", options.elapsed()
        work, shared, jobs = tally.start(self.candidate.plan, options)
        with closing(in_order(work, shared, jobs, options.threads, options.executor)) as results:
            try:
                for result in results:
                    tally.add(result)
                    report(tally.samples)
                    now = options.elapsed()
                    if stopped := self._reason_to_stop(now + min(now - before, now * CHUNK_GROWTH)):
                        break
                    before = now
            except KeyboardInterrupt:
                if not tally.samples:
                    raise
                stopped = "interrupt"
        return Outcome(self._verdict(), self.candidate.plan.method, stopped)

    def _reason_to_stop(self, next_due: float) -> str:
        options, samples = self._options, self._tally.samples
        if options.tolerance:
            now = self._verdict()
            if (now.reliable or now.unchecked) and self._largest_error(now) < options.tolerance:
                return "tolerance"
        if samples == options.sample_limit:
            return "cap" if options.capped else "samples"
        if next_due >= options.time_limit:
            return "cap" if options.capped else "seconds"
        # A shortfall may show only once the noise has shrunk. The sooner, the more time another proposal has.
        if samples >= self._next_check and options.method == "auto":
            self._next_check = 4 * samples
            if self._falls_short() and self._planner.change_proposal():
                return "samples"
        return ""

    def _falls_short(self) -> bool:
        seen = self._tally.evaluation()
        ruling = self._planner.trial_of(self.candidate._replace(pilot=seen)).ruling
        return ruling is not None and ruling.falls_short

    def _verdict(self) -> Verdict:
        return self._planner.referee.verdict(self.candidate, self._tally.evaluation())
