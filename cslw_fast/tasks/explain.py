"""What a question needs of a network, in the paper's terms, and how it would be answered."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from cslw_fast.compiler.forest import ABSENT, WEIGHED
from cslw_fast.compiler.lowering import density_name
from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.program import LANES
from cslw_fast.cslw.residual_sets import commonest_sets
from cslw_fast.cslw.weighting import Survey, survey
from cslw_fast.elimination.solver import Elimination
from cslw_fast.model.variables import Continuous, Variable, parents_of
from cslw_fast.proposals.proposal import Proposal
from cslw_fast.query.conditions import Condition
from cslw_fast.query.question import Question, Soft
from cslw_fast.sampling.budget import Budget
from cslw_fast.sampling.island_plan import IslandPlan
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.planner import Planner
from cslw_fast.sampling.plans import SummingPlans
from cslw_fast.tasks.event import ratio_parts
from cslw_fast.tasks.marginals import Marginals
from cslw_fast.tasks.solving import if_exact

_SETS_SHOWN = 5


@dataclass(frozen=True)
class Size:
    """Some variables' CPDs: the rules that they take, and the rows that they would take as tables."""

    variables: int
    rules: int
    table_rows: int


@dataclass(frozen=True)
class ResidualSet:
    evidence: list[str]  # diagnostic evidence that a simulation did not reach
    share: float  # of the simulations


@dataclass(frozen=True)
class Explanation:
    network: Size
    requisite: Size  # the requisite unobserved variables and the diagnostic evidence
    requisite_variables: list[str]  # unobserved, and sampled
    diagnostic_evidence: list[str]  # weighed
    predictive_evidence: list[str]  # only read, by the rules of requisite variables
    irrelevant_evidence: list[str]
    interventions: list[str]
    residual_sets: list[ResidualSet]  # the commonest first
    simulations: int  # on which the shares rest
    method: str
    reasons: list[str]
    certified: bool  # is the answer expected to be?
    seed: int

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


class Needs(NamedTuple):
    """The part of a network that a question needs."""

    requisite: list[Variable]  # those whose rules are used: the sampled ones and the diagnostic evidence
    diagnostic: dict[int, Condition | Soft]  # by the number of the variable that is weighed
    predictive: list[Condition]
    read: set[str]  # the parents that requisite variables test


def needs_of(question: Question, problem: Problem) -> Needs:
    """`problem` is what became of `question`."""
    roles, numbers = problem.forest.trees["role"], question.compiled.numbers
    diagnostic = {number: what for number, what in question.observations.items() if roles[number] == WEIGHED}
    weighed = {what.variable.name for what in diagnostic.values()}  # perhaps only through a hidden step

    def is_present(*names: str) -> bool:
        return any(roles[numbers[name]] != ABSENT for name in names)

    requisite = [
        variable
        for name, variable in question.names.visible.items()
        if name in weighed or (name in numbers and is_present(name, owner_of_rules(variable)))
    ]
    read = {parent for variable in requisite for parent in _parents(question, variable)}
    unweighed = set(map(str, question.observations.values())) - set(map(str, diagnostic.values()))
    predictive = [
        condition
        for condition in question.evidence
        if condition.variable.name in read and condition.variable.name in question.known
        if str(condition) in unweighed
    ]
    return Needs(requisite, diagnostic, predictive, read)


def read_shares(problem: Problem, seed: int) -> dict[int, float]:
    """For each requisite variable, the share of one batch of simulations that marks it on top."""
    _, plan, chunk, *_ = _survey(problem, seed)
    program = plan.schedule.program
    with plan.survey(chunk) as (_, work):
        marked = np.bitwise_count(work.planes[program.steps["top"][program.order]]).sum(axis=1)
    return dict(zip(program.order.tolist(), (marked / LANES).tolist(), strict=True))


def explain(
    ask: Callable[[Options | None], tuple[Question, Problem]], marginals: Sequence[Variable], options: Options
) -> Explanation:
    """`ask` gives the question and its problem: with None as the rules have it, or else as it is answered.

    `marginals` are the variables whose posteriors it wants, if it is that kind.
    """
    question, problem = ask(None)
    needs = needs_of(question, problem)
    requisite = needs.requisite
    diagnostic, predictive = (
        dict.fromkeys(map(str, found)) for found in (needs.diagnostic.values(), needs.predictive)
    )
    observed = dict.fromkeys(map(str, question.observations.values()))
    method, reasons, certified = _approach(*ask(options), marginals, options)
    return Explanation(
        network=_size(question, question.names.visible.values()),
        requisite=_size(question, requisite),
        requisite_variables=[variable.name for variable in requisite if variable.name not in question.known],
        diagnostic_evidence=list(diagnostic),
        predictive_evidence=list(predictive),
        irrelevant_evidence=[text for text in observed if text not in diagnostic and text not in predictive],
        interventions=[str(action) for action in question.actions],
        residual_sets=_residual_sets(question, problem, options.seed),
        simulations=LANES,
        method=method,
        reasons=reasons,
        certified=certified,
        seed=options.seed,
    )


def _approach(
    question: Question, problem: Problem, marginals: Sequence[Variable], options: Options
) -> tuple[str, list[str], bool]:
    if cells := if_exact(_exact_cells, problem, options):
        reason = f"Elimination takes tables of {cells:,} cells in all. The answer is exact, and so certified."
        return "exact", [reason], True
    preface = ["Elimination would take longer than sampling, or cannot be done."] * options.prefers_exact
    if marginals:
        parts = Marginals(question, marginals, options.seed).parts(options)
        planner = max(parts, key=lambda part: part.planner.choice.pilot.log_mean).planner
        if len(parts) > 1:
            preface += [
                f"Rare rules lead to far values, so {len(parts)} strata are sampled apart. For the heaviest:"
            ]
    else:
        planner = Planner(problem, options)
        if question.event and (ratio := ratio_parts(question, planner, options)):
            preface += [
                "The event is rare, so it is P(event, evidence) / P(evidence). For the first of those:"
            ]
            planner = ratio[0].planner
    forecast, certified = _forecast(planner)
    return planner.choice.plan.method, [*preface, *_contest(planner, options), forecast], certified


def _exact_cells(problem: Problem, *eliminations: Elimination) -> int:
    return sum(own.exact_layout(passes=2 if len(problem.targets) else 1).cells for own in eliminations)


def _contest(planner: Planner, options: Options) -> list[str]:
    sentences, contenders = [], planner.contenders()
    for proposal in contenders:
        forecast = planner.forecast_by_pilot(proposal)
        missed = ", but they missed part of the weight" if forecast and forecast.blames_proposal else ""
        sentences.append(
            f"{proposal.name}: {_pilot_in_words(proposal)}{missed}; a sample costs about "
            f"{proposal.plan.cost:,.0f} cycles."
        )
    if planner.choice.resamples and len(contenders) > 1:
        sentences.append(
            "Plain weights collapse, or grow uneven, under this much evidence. So it is weighed a little "
            "at a time, and lanes are resampled on the way."
        )
    if len(contenders) > 1:
        return [*sentences, f"{planner.choice.name} should give the most precision for the work."]
    if options.method == "auto":
        return [*sentences, "That is enough to keep CS-LW without a contest."]
    return [*sentences, "It was asked for by name."]


def _pilot_in_words(proposal: Proposal) -> str:
    if isinstance(plan := proposal.plan, IslandPlan) and (islands := proposal.pilot.islands):
        return (
            f"{islands.effective:.3g} of the pilot's {islands.groups} islands were effective, and the run's "
            f"will have {plan.shape.batches * LANES:,} lanes each"
        )
    return f"{100 * proposal.pilot.ess_share:.3g}% of the pilot's samples were effective"


def _forecast(planner: Planner) -> tuple[str, bool]:
    """What the answer should be; and whether that is certified."""
    if (forecast := planner.forecast_by_pilot(planner.choice)) is None:
        return "The answer may be unreliable: few samples are effective.", False
    certified = forecast.certified and not planner.setting.problem.has_real_targets
    if not forecast.reliable:
        word = (
            "unreliable, as the pilot missed part of the weight" if forecast.blames_proposal else "unreliable"
        )
    elif forecast.certified:
        word = "certified" if certified else "reliable, though no moment of a drawn real is certified"
    else:
        word = "reliable, but not certified"
    return f"The answer should be {word}: {forecast.ground.value}.", certified


def _survey(problem: Problem, seed: int) -> Survey:
    return survey("cslw", problem, SummingPlans(seed, Budget(Options.checked(LANES))))


def _residual_sets(question: Question, problem: Problem, seed: int) -> list[ResidualSet]:
    lanes = _survey(problem, seed).residual
    return [
        ResidualSet(list(dict.fromkeys(str(question.observations[v]) for v in residual)), count / LANES)
        for residual, count in commonest_sets(lanes, list(lanes))[:_SETS_SHOWN]
    ]


def _size(question: Question, variables: Collection[Variable]) -> Size:
    model = question.model
    return Size(
        len(variables),
        sum(step.tree.rule_count for variable in variables for step in model.steps(variable.name)),
        sum(math.prod(model.variables[name].size for name in _parents(question, v)) for v in variables),
    )


def owner_of_rules(variable: Variable) -> str:
    """The compiled variable whose tree is this one's."""
    return density_name(variable.name) if isinstance(variable, Continuous) else variable.name


def _parents(question: Question, variable: Variable) -> set[str]:
    """The parents that its rules test, as users know them."""
    steps = question.model.steps(variable.name)
    return {name for step in steps for name in parents_of(step) if name in question.names.visible}
