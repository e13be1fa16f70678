"""The probability of an event, with a small relative error however rare it is.

Samples that follow the evidence seldom meet a rare event. But P(event | e) is P(event, e) / P(e), and each of
those is a mean weight that a proposal of its own can estimate well, since in the first the event is evidence
too.
"""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np

from cslw_fast.compiler.problem import Problem
from cslw_fast.errors import ImpossibleEvidenceError, NoSurvivorsError
from cslw_fast.query.question import Question
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.planner import Planner
from cslw_fast.sampling.run import Outcome
from cslw_fast.tasks.solving import sample, solve_exactly
from cslw_fast.trust.verdict import Verdict

RARE = 0.05  # below this, counting an event would give it over four times the relative error of the ratio
RELATIVE_TOLERANCE = 0.01  # a rare event meets any absolute tolerance at once, so it must meet this too
_EVENT = 1  # the state of the event's helper in which it holds


def event_outcome(question: Question, options: Options) -> tuple[float, float, Outcome]:
    """The event's probability, its standard error, and the facts of the run."""
    problem = question.problem([question.event_target()])
    outcome = solve_exactly(problem, options) or _sampled(question, problem, options)
    return float(outcome.verdict.probabilities[_EVENT, -1]), float(outcome.verdict.errors[_EVENT]), outcome


def is_rare(planner: Planner, options: Options) -> bool:
    """Is the planner's target an event that `auto` estimates as a ratio?"""
    pilot = planner.choice.pilot
    if options.method != "auto" or options.sample_limit < 2 or not (pilot and pilot.ess):
        return False
    return bool(
        pilot.probabilities[_EVENT, -1] < RARE and planner.candidates.problem.open_target_states().all()
    )


def _sampled(question: Question, problem: Problem, options: Options) -> Outcome:
    planner = Planner(problem, options)
    if not is_rare(planner, options):
        return sample(planner, options, _absolute_error)
    try:
        if joint := question.problem_given_event(problem):
            return _ratio(joint, planner, options)
    except NoSurvivorsError:
        counted = sample(planner, options, _absolute_error)
        return counted._replace(
            verdict=counted.verdict._replace(reliable=False, certified=False, falls_short=True)
        )
    except ImpossibleEvidenceError:
        pass
    return sample(planner, options, _absolute_error)  # the event is impossible, so no sample will meet it


def _absolute_error(verdict: Verdict) -> float:
    return float(verdict.errors[_EVENT])


def _ratio(joint: Problem, planner: Planner, options: Options) -> Outcome:
    """`planner` is for the evidence alone. The two runs share the budget, and have streams of their own."""
    assert planner.choice.pilot
    log_evidence, tolerance = float(planner.choice.pilot.log_weight[-1]), options.tolerance or 1.0

    def error(verdict: Verdict, log_joint: float) -> float:
        """Twice one run's part, so that both together stay within the tolerance and the relative one."""
        probability = math.exp(min(log_joint - log_evidence, 0.0))
        return 2 * max(verdict.log_error, 1 / verdict.ess) * max(probability, tolerance / RELATIVE_TOLERANCE)

    has_evidence = len(planner.candidates.problem.weighed) > 0
    later = options.samples and options.samples // 2 * has_evidence
    first = _share_of(
        options, 0.5 if has_evidence else 1.0, options.samples and options.samples - (later or 0)
    )
    first = replace(first, seed=options.seed ^ (1 << 63))
    planned = replace(first, tolerance=options.tolerance and min(tolerance / RARE, RELATIVE_TOLERANCE) / 4)
    above = sample(Planner(joint, planned), first, lambda verdict: error(verdict, verdict.log_mean))
    if not has_evidence:
        return _combined([above])
    if above.stopped == "interrupt":
        raise KeyboardInterrupt
    second = _share_of(options, 1.0, later)
    return _combined([above, sample(planner, second, lambda verdict: error(verdict, above.verdict.log_mean))])


def _share_of(options: Options, share: float, samples: int | None) -> Options:
    """Options for a run that may take this share of the time that is left."""
    if options.seconds is None:
        return replace(options, samples=samples)
    seconds = max(share * (options.seconds - options.elapsed()), 1e-6)
    return replace(options, samples=samples, seconds=seconds, started=time.perf_counter())


def _combined(parts: list[Outcome]) -> Outcome:
    verdicts = [part.verdict for part in parts]
    value = math.exp(min(verdicts[0].log_mean - sum(verdict.log_mean for verdict in verdicts[1:]), 0.0))
    ess = min(verdict.ess for verdict in verdicts)
    error = value * max(math.hypot(*(verdict.log_error for verdict in verdicts)), 1 / ess)
    verdict = verdicts[0]._replace(
        probabilities=np.array([[1 - value], [value]]),
        errors=np.full(2, error),
        samples=sum(verdict.samples for verdict in verdicts),
        ess=ess,
        reliable=all(verdict.reliable for verdict in verdicts),
        certified=all(verdict.certified for verdict in verdicts),
        falls_short=any(verdict.falls_short for verdict in verdicts),
        unchecked=any(verdict.unchecked for verdict in verdicts),
    )
    unmet = [part.stopped for part in parts if part.stopped != "tolerance"]
    return Outcome(verdict, parts[0].method, unmet[-1] if unmet else "tolerance")
