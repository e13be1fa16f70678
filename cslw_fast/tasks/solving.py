"""What all kinds of question share: from a problem to its run, exact or sampled, and on to the user."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from cslw_fast.alerts import warn
from cslw_fast.compiler.problem import Problem
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.elimination import exact, pruning
from cslw_fast.elimination.solver import MAX_CELLS
from cslw_fast.errors import NoSurvivorsError, TooWideError, UnreliableWarning
from cslw_fast.results import Interrupted, Result
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.run import LargestError, Part, Run, run
from cslw_fast.tasks.best import quicker_eliminations

AnyResult = TypeVar("AnyResult", bound=Result)
Value = TypeVar("Value")

EXACT_FACTS = {
    "samples": 0,
    "ess": math.inf,
    "reliable": True,
    "certified": True,
    "method": "exact",
    "stopped": "exact",
}


def solve_exactly(problem: Problem, options: Options) -> Run | None:
    found = if_exact(pruning.marginals, problem, options)
    return found and Run.exact(problem, Evaluation.exact(found.probabilities[:, 0], found.log_totals[0]))


def if_exact(
    eliminate: Callable[..., Value],
    problem: Problem,
    options: Options,
    kept: Sequence[int] = (),
) -> Value | None:
    """`eliminate(problem, *eliminations)`, or None if the options call for sampling. If the targets are
    `kept`, there is only one."""
    if options.method == "exact":
        whole = exact.whole(problem, MAX_CELLS, kept)
        return eliminate(problem, *([whole] if kept else pruning.narrowest(problem, whole, MAX_CELLS)))
    if options.prefers_exact:
        with suppress(TooWideError):
            if eliminations := quicker_eliminations(problem, options, kept):
                return eliminate(problem, *eliminations)
    return None


def sample(parts: Sequence[Part], options: Options, largest_error: LargestError | None = None) -> list[Run]:
    """`sampling.run.run`, with an error if no sample survives."""
    runs = run(parts, options, largest_error)
    if any(own.seen.ess for own in runs):
        return runs
    if runs[0].stopped == "interrupt":
        raise KeyboardInterrupt
    raise NoSurvivorsError(
        f"none of the {sum(own.seen.samples for own in runs):,} samples is consistent with the evidence, "
        f"which is impossible or very unlikely; try {_advice(options)}, or check the observations"
    )


def facts(run: Run, options: Options) -> dict[str, Any]:
    """The fields that every `Result` has."""
    return {
        "samples": run.seen.samples,
        "ess": run.seen.ess,
        "reliable": run.verdict.reliable,
        "certified": run.verdict.certified and not run.problem.has_real_targets,  # weights bound no values
        "method": run.method,
        "seed": options.seed,
        "seconds": options.elapsed(),
        "stopped": run.stopped,
        "_doubt": run.doubt,
    }


def exact_facts(options: Options) -> dict[str, Any]:
    """The same, of an exact answer that needed no `Run`."""
    return EXACT_FACTS | {"seed": options.seed, "seconds": options.elapsed()}


def deliver(result: AnyResult, options: Options) -> AnyResult:
    """Hand a result to the user's code, with any warning or interrupt that goes with it."""
    if result.stopped == "interrupt":
        raise Interrupted(result)
    if not result.reliable:
        warn_of(result._doubt, options)
    elif result.stopped == "cap":
        warn(
            f"tolerance {options.tolerance:g} was not reached before the cap, after {result.samples:,} "
            "samples; give samples or seconds as well to set your own limit"
        )
    return result


def warn_of(doubt: str, options: Options) -> None:
    warn(UnreliableWarning(f"{doubt}; try {_advice(options)}"))


def _advice(options: Options) -> str:
    return "more samples" if options.method == "auto" else "more samples or the method 'auto'"
