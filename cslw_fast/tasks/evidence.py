"""`log_evidence`: the log of the mean weight, over all of the evidence."""

from __future__ import annotations

from cslw_fast.query.question import Question
from cslw_fast.results import Estimate
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.planner import Planner
from cslw_fast.sampling.run import Part, Run
from cslw_fast.tasks.solving import facts, sample, solve_exactly
from cslw_fast.trust import errors

LOG_EVIDENCE = "log P(evidence)"


def log_evidence(question: Question, options: Options) -> Estimate:
    problem = question.problem([], all_evidence=True)
    run = solve_exactly(problem, options) or sample([Part(Planner(problem, options))], options, _error)[0]
    value = run.seen.log_mean + question.log_constant
    return Estimate(value=value, stderr=_error([run]), _label=LOG_EVIDENCE, **facts(run, options))


def _error(runs: list[Run]) -> float:
    return errors.of_log_mean(runs[0].seen, runs[0].verdict)
