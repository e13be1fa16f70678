"""`probability`: that of an event, with a small relative error however rare it is.

Samples that follow the evidence seldom meet a rare event. But P(event | e) is P(event, e) / P(e), and each of
those is a mean weight that a proposal of its own can estimate well, since in the first the event is evidence
too.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from cslw_fast.compiler.problem import Problem
from cslw_fast.errors import ImpossibleEvidenceError, NoSurvivorsError
from cslw_fast.query.conditions import Condition
from cslw_fast.query.question import Question
from cslw_fast.results import Estimate
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.planner import Planner
from cslw_fast.sampling.run import Part, Run
from cslw_fast.tasks.solving import facts, sample, solve_exactly
from cslw_fast.trust import errors
from cslw_fast.trust.verdict import Doubt, weakest

RARE = 0.05  # below this, counting an event would give it over four times the relative error of the ratio
RELATIVE_TOLERANCE = 0.01  # a rare event meets any absolute tolerance at once, so it must meet this too
_HOLDS = 1  # the state of the event's helper


def probability(question: Question, options: Options) -> Estimate:
    problem = question.problem([question.event_target()])
    exact = solve_exactly(problem, options)
    value, stderr, run = _counted([exact]) if exact else _sampled(question, problem, options)
    label = label_of(question.event, has_evidence=bool(question.observations))
    return Estimate(value=value, stderr=stderr, _label=label, **facts(run, options))


def label_of(event: Sequence[Condition], *, has_evidence: bool) -> str:
    return f"P({', '.join(map(str, event))}{' | evidence' if has_evidence else ''})"


def ratio_parts(question: Question, planner: Planner, options: Options) -> list[Part] | None:
    """If the planner's target is a rare event: a part with it as evidence, and one for any other evidence."""
    problem = planner.setting.problem
    if options.method != "auto" or options.sample_limit < 2 or not problem.open_target_states().all():
        return None
    pilot, share = planner.choice.pilot, 0.5 if len(problem.weighed) else 1.0
    with suppress(ImpossibleEvidenceError):
        if pilot.ess and pilot.probabilities[_HOLDS, -1] < RARE:
            tolerance = options.tolerance and min(options.tolerance / RARE, RELATIVE_TOLERANCE) / 4
            if joint := question.problem_given_event(problem):
                above = Part(Planner(joint, replace(options.for_part(1, share), tolerance=tolerance)), share)
                return [above] if share == 1 else [above, Part(planner, share)]
    return None


def _sampled(question: Question, problem: Problem, options: Options) -> tuple[float, float, Run]:
    def error_of_ratio(runs: list[Run]) -> float:
        value, stderr, _ = _ratio(runs)
        return stderr * max(1.0, (options.tolerance or 0) / RELATIVE_TOLERANCE / (value or math.inf))

    planner = Planner(problem, options)
    if parts := ratio_parts(question, planner, options):
        with suppress(NoSurvivorsError):
            runs = sample(parts, options, error_of_ratio)
            if all(run.seen.ess for run in runs):
                return _ratio(runs)
            if runs[0].stopped == "interrupt":
                raise KeyboardInterrupt
    # Either the event is common, or a side of the ratio has failed as a proposal may, and its run is dropped.
    value, stderr, run = _counted(sample([Part(planner)], options, lambda runs: _counted(runs)[1]))
    return value, stderr, run.doubting(Doubt.FALLS_SHORT) if parts else run


def _counted(runs: list[Run]) -> tuple[float, float, Run]:
    (run,) = runs
    stderr = errors.of_states(run.seen, run.verdict, run.problem)
    return float(run.seen.probabilities[_HOLDS, -1]), float(stderr[_HOLDS]), run


def _ratio(runs: list[Run]) -> tuple[float, float, Run]:
    above, *below = runs = [run.for_its_weight() for run in runs]
    value = math.exp(min(above.seen.log_mean - sum(run.seen.log_mean for run in below), 0.0))
    ess = min(run.seen.ess for run in runs)
    # Even weights leave only the rounding of a proposal's tables, but a sampler states no error of 0.
    relative = max(math.hypot(*(errors.of_log_mean(run.seen, run.verdict) for run in runs)), 1 / ess)
    samples, tail = sum(run.seen.samples for run in runs), max(run.seen.tail for run in runs)
    seen = above.seen._replace(samples=samples, ess=ess, tail=tail)
    return (
        value,
        value * relative,
        above._replace(seen=seen, verdict=weakest([r.verdict for r in runs], relative)),
    )
