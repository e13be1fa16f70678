"""From a problem to its outcome, exactly or by sampling, and from there to the user."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from cslw_fast.alerts import warn
from cslw_fast.compiler.problem import Problem
from cslw_fast.elimination import exact
from cslw_fast.elimination.solver import MAX_CELLS
from cslw_fast.errors import NoSurvivorsError, TooWideError, UnreliableWarning
from cslw_fast.results import Interrupted, Result
from cslw_fast.runtime.progress import progress_bar
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.planner import Planner
from cslw_fast.sampling.run import LargestError, Outcome, Summing, Tally, run
from cslw_fast.trust.verdict import Verdict

AnyResult = TypeVar("AnyResult", bound=Result)
Value = TypeVar("Value")


def solve(problem: Problem, options: Options, largest_error: LargestError) -> Outcome:
    return solve_exactly(problem, options) or sample(Planner(problem, options), options, largest_error)


def solve_exactly(problem: Problem, options: Options) -> Outcome | None:
    found = if_exact(exact.marginals, problem, options)
    return found and exact_outcome(Verdict.exact(found.probabilities[:, 0], float(found.log_totals[0])))


def if_exact(
    eliminate: Callable[[Problem, float], Value], problem: Problem, options: Options
) -> Value | None:
    """What elimination gives, or None if the options call for sampling."""
    if options.method == "exact":
        return eliminate(problem, MAX_CELLS)
    try:
        return eliminate(problem, options.exact_cells) if options.exact_cells else None
    except TooWideError:
        return None


def exact_outcome(verdict: Verdict) -> Outcome:
    return Outcome(verdict, "exact", "exact")


def sample(
    planner: Planner, options: Options, largest_error: LargestError, tally: Tally | None = None
) -> Outcome:
    with progress_bar(options.progress, options.samples, "samples") as report:
        outcome = run(planner, options, tally or Summing(), largest_error, report)
    if not outcome.verdict.ess:
        raise (
            KeyboardInterrupt
            if outcome.stopped == "interrupt"
            else no_survivors(outcome.verdict.samples, options)
        )
    return outcome


def facts(outcome: Outcome, options: Options) -> dict[str, Any]:
    """The fields that every `Result` has."""
    verdict = outcome.verdict
    return {
        "samples": verdict.samples,
        "ess": verdict.ess,
        "reliable": verdict.reliable,
        "certified": verdict.certified,
        "method": outcome.method,
        "seed": options.seed,
        "seconds": options.elapsed(),
        "stopped": outcome.stopped,
        "_doubt": "" if verdict.reliable else doubt(verdict),
    }


def deliver(result: AnyResult, options: Options) -> AnyResult:
    """Hand a result to the user's code, with any warning or interrupt that goes with it."""
    if result.stopped == "interrupt":
        raise Interrupted(result)
    if not result.reliable:
        warn(unreliable(result._doubt, options))
    elif result.stopped == "cap":
        warn(
            f"tolerance {options.tolerance:g} was not reached before the cap, after {result.samples:,} "
            "samples; give samples or seconds as well to set your own limit"
        )
    return result


def doubt(verdict: Verdict) -> str:
    """Why an estimate is unreliable."""
    if verdict.falls_short:
        return f"the estimate is unreliable: its {verdict.samples:,} samples missed part of the weight"
    if verdict.unchecked:
        return "the estimate is unreliable: no bound or second opinion shows that its samples missed nothing"
    if verdict.has_heavy_tail:
        return "the estimate is unreliable: a few far values carry a continuous variable's deviation"
    if verdict.ess >= verdict.samples / 2:
        return f"the estimate is unreliable: {verdict.samples:,} samples are too few"
    return (
        f"the estimate is unreliable: a few heavy weights carry it, and its {verdict.samples:,} samples "
        f"are worth {verdict.ess:,.0f}"
    )


def unreliable(doubt: str, options: Options) -> UnreliableWarning:
    return UnreliableWarning(f"{doubt}; try {_advice(options)}")


def no_survivors(samples: int, options: Options) -> NoSurvivorsError:
    return NoSurvivorsError(
        f"none of the {samples:,} samples is consistent with the evidence, which is impossible or very "
        f"unlikely; try {_advice(options)}, or check the observations"
    )


def _advice(options: Options) -> str:
    return "more samples" if options.method == "auto" else "more samples or the method 'auto'"
