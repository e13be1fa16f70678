"""A question, translated for the compiler."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar, cast

import numpy as np

from cslw_fast.compiler.forest import ABSENT
from cslw_fast.compiler.helpers import event_tree
from cslw_fast.compiler.lowering import CompiledModel, density_name
from cslw_fast.compiler.problem import Hybrid, Problem, Task, conflicting_observations, focus
from cslw_fast.continuous.slices import Slice, slice_variable
from cslw_fast.errors import CSLWError, ImpossibleEvidenceError, listed, some
from cslw_fast.model.laws import WITH_MASSES, as_law
from cslw_fast.model.masses import RuleWeights
from cslw_fast.model.tree import table_tree
from cslw_fast.model.variables import Continuous, Discrete, Variable
from cslw_fast.query import masses
from cslw_fast.query.conditions import Condition, Conditions, Point, Range, States, bounds, resolve
from cslw_fast.query.draft import Draft, helper_name
from cslw_fast.query.likelihoods import Likelihood, Likelihoods, Soft, soft_likelihood
from cslw_fast.query.names import Names

AnyVariable = TypeVar("AnyVariable", bound=Variable)


class Given(NamedTuple):
    """What a question takes as given, in the user's words."""

    evidence: Conditions | None = None
    do: Conditions | None = None
    likelihoods: Likelihoods | None = None

    @property
    def is_only_evidence(self) -> bool:
        """Are the others plainly empty? Anything else is left for a `Question` to judge."""
        has_no_actions = self.do is None or (type(self.do) in (list, dict) and not self.do)
        return has_no_actions and (
            self.likelihoods is None or (type(self.likelihoods) is dict and not self.likelihoods)
        )


class Question:
    """Give it the event, if any, at the start: its thresholds decide how continuous variables are sliced."""

    def __init__(
        self, compiled: CompiledModel, names: Names, given: Given, event: Sequence[Condition] = ()
    ) -> None:
        self.compiled, self.names, self.model = compiled, names, compiled.model
        self.evidence, self.actions = resolve(names, given.evidence), resolve(names, given.do)
        self.known: dict[str, int | float] = {}  # the state or value of each variable that is fixed
        self.likelihoods: dict[str, list[float]] = {}  # the weights of each variable's states
        self.event = event
        self._draft = draft = Draft(compiled)
        self._ranges: dict[str, list[Range]] = {}  # the evidence on closed forms that are not known
        self._ties: dict[Point, RuleWeights] = {}
        self._slices: dict[str, tuple[int, list[Slice]]] = {}

        for action in self.actions:
            if (value := action.only_value) is None:
                raise CSLWError(f"do needs one value for {action.variable.name}, not {action}")
            if isinstance(action.variable, Discrete) and action.variable.derived:
                raise CSLWError(
                    f"do({action}) has no meaning here: {action.variable.name} is no probabilistic fact, and "
                    "a ground program does not keep what causes what; change the program instead"
                )
            self._fix(action, value)
        self._observe_all()
        if given.likelihoods is not None:
            self._weigh_all(given.likelihoods)
        self._weigh_in_view_of_the_rest()
        self.observations, self.log_units = draft.observations, draft.log_units
        self.log_constant = sum([log_unit for _, log_unit in draft.log_units], 0.0)
        # If so, a case with more evidence needs a question of its own.
        self.needs_all_evidence = bool(self._ties or compiled.far or draft.extreme)

    @property
    def given(self) -> Given:
        """What it takes as given, resolved, and safe from later changes to the user's own objects."""
        return Given(self.evidence, self.actions, self.likelihoods)

    @property
    def has_cut_off_weights(self) -> bool:
        """Was a likelihood so small that it got 0? Then evidence that seems impossible may not be."""
        return any(likelihood.cut_off > -math.inf for likelihood in self._draft.extreme.values())

    @property
    def unset_decisions(self) -> list[str]:
        return [name for name in self.compiled.model.decisions if name not in self.known]

    def own(self, variable: AnyVariable) -> AnyVariable:
        """The variable as the compiled model has it."""
        return cast(AnyVariable, self.compiled.model.variables[variable.name])

    def is_real(self, variable: Variable) -> bool:
        """Is it drawn as a real number, so that it has no `slices`?"""
        return False

    def target(self, variable: Variable) -> int:
        """The variable to tally for the posterior of one that is not `known`."""
        if isinstance(variable, Continuous):
            return self._sliced(variable)[0]
        return self.compiled.numbers[variable.name]

    def slices(self, variable: Continuous) -> list[Slice]:
        """What the states of a continuous variable's `target` mean."""
        return self._sliced(variable)[1]

    def event_target(self) -> int:
        """A helper that is in state 1 where the event holds."""
        tests: dict[str, list[bool]] = {}
        possible = True
        for condition in self.event:
            if condition.variable.name in self.known:
                possible &= condition.allows(self.known[condition.variable.name])
                continue
            for name, passes in self._tests(condition).items():
                tests[name] = [a and b for a, b in zip(passes, tests.get(name, passes), strict=True)]
        return self._draft.add_helper(event_tree(tests, possible=possible))

    def joint_target(self, variables: Sequence[Discrete]) -> int:
        """A helper whose state is the joint state of a few free variables, the last changing fastest."""
        sizes = {variable.name: variable.size for variable in variables}
        return self._draft.add_helper(table_tree(sizes, np.eye(math.prod(sizes.values()))))

    def task(self, targets: Sequence[int], *, all_evidence: bool = False) -> Task:
        task = self._draft.task(targets, all_evidence, hybrid=self._hybrid(targets))
        self._check_decisions(task)
        return task

    def problem(self, targets: Sequence[int], *, all_evidence: bool = False) -> Problem:
        task = self.task(targets, all_evidence=all_evidence)
        problem = focus(task)
        if problem is None:
            culprits = [self.observations[variable] for variable in conflicting_observations(task)]
            # The ranges on a closed form are weighed as one.
            culprits = [each for one in culprits for each in self._ranges.get(one.variable.name, [one])]
            raise _impossible(culprits, [f"do({action})" for action in self.actions])
        return problem

    def problem_given_event(self, problem: Problem) -> Problem | None:
        """For a problem whose target is the event's helper, one whose mean weight is P(event | evidence)
        times as large. None if the event is ruled out."""
        forest, fixed, observed, event, _, hybrid = self.task(problem.targets.tolist())
        observed[:] = False
        observed[problem.weighed], observed[event], fixed[event] = True, True, 1
        return focus(Task(forest, fixed, observed, event[:0], True, hybrid))

    def _hybrid(self, targets: Sequence[int]) -> Hybrid | None:
        return None

    def _check_decisions(self, task: Task) -> None:
        """A decision has no distribution, so one that is not set must not be requisite."""
        if (unset := self.unset_decisions) and (problem := focus(task)):
            roles = problem.forest.trees["role"]
            if needed := [name for name in unset if roles[self.compiled.numbers[name]] != ABSENT]:
                raise CSLWError(
                    f"the question depends on the decision{'s' * (len(needed) > 1)} {some(needed)}: "
                    f"set {'each' if len(needed) > 1 else 'it'} to one state, as evidence or with do"
                )

    def _observe_all(self) -> None:
        """Exact values go first, since they settle every other condition on their variables."""
        wider: list[States | Range] = []
        for condition in self.evidence:
            if isinstance(condition, Point):
                self._observe_value(condition)
            elif (state := condition.only_value) is None:
                wider.append(condition)
            elif self._fix(condition, state):
                self._observe_state(condition, int(state))
        for condition in wider:
            if condition.variable.name in self.known:
                self._check(condition)
            elif isinstance(condition, Range) and not self.is_real(condition.variable):
                self._ranges.setdefault(condition.variable.name, []).append(condition)
            else:
                for name, passes in self._tests(condition).items():
                    self._draft.weigh({name: len(passes)}, Likelihood(list(map(float, passes))), condition)
        for ranges in self._ranges.values():
            masses.weigh_range(self._draft, self.own(ranges[0].variable), ranges)

    def _observe_value(self, point: Point) -> None:
        if self._fix(point, point.value):
            if self.is_real(point.variable):
                self._draft.observations[self.compiled.numbers[point.variable.name]] = point
            weights = self.compiled.masses.weights(self.own(point.variable), point.value)
            if weights.is_tie:
                self._ties[point] = weights
            else:
                masses.weigh_value(self._draft, point, weights, by_mass=weights.has_mass)

    def _weigh_in_view_of_the_rest(self) -> None:
        draft = self._draft
        if far := [name for name in self.compiled.far if name not in self._ranges]:
            for name in masses.needed_far(draft, far, self._ties):
                masses.weigh_range(draft, cast(Continuous, self.compiled.model.variables[name]), [])
        masses_win = not self._ties or masses.weigh_ties(draft, self._ties)
        # If not, it weighs each observation as it would without the others.
        self.weighs_in_view_of_the_rest = bool(draft.redrawn) or not masses_win
        if len(draft.extreme) > 1:
            masses.check_extremes(draft)

    def _observe_state(self, condition: Condition, state: int) -> None:
        variable = condition.variable
        if isinstance(variable, Discrete) and variable.decision:
            self.actions = [*self.actions, condition]  # it is chosen, so it is news of nothing else
            return
        fixed, observations = self._draft.fixed, self._draft.observations
        observations[self.compiled.numbers[variable.name]] = condition
        for step, implied in self.compiled.implied(variable.name, state).items():
            if step not in fixed:
                fixed[step], observations[step] = implied, condition

    def _weigh_all(self, likelihoods: object) -> None:
        if not isinstance(likelihoods, Mapping):
            raise CSLWError(f"likelihoods must map variables to a number per state, not {likelihoods!r}")
        for name, numbers in likelihoods.items():
            variable = self.names.find(name)
            likelihood = soft_likelihood(variable, numbers)
            self.likelihoods[variable.name] = likelihood.weights
            self._draft.weigh({variable.name: variable.size}, likelihood, Soft(variable))

    def _fix(self, condition: Condition, value: float) -> bool:
        """Returns whether the value is news."""
        variable = condition.variable
        if variable.name in self.known:
            self._check(condition)
            return False
        self.known[variable.name] = value
        state = variable.interval_of(value) if isinstance(variable, Continuous) else int(value)
        self._draft.fixed[self.compiled.numbers[variable.name]] = state
        return True

    def _check(self, condition: Condition) -> None:
        """A condition on a known variable must agree with the one that fixed it."""
        if not condition.allows(self.known[condition.variable.name]):
            for spelling, conditions in ("do({})", self.actions), ("{}", self.evidence):
                for other in conditions:
                    if other.variable is condition.variable and other.only_value is not None:
                        raise _impossible([spelling.format(other), condition])

    def _tests(self, condition: Condition) -> dict[str, list[bool]]:
        """The variables that decide a condition, and whether each of their states passes."""
        name = condition.variable.name
        if isinstance(condition, States):
            return {name: list(map(condition.allows, range(condition.variable.size)))}
        if isinstance(condition, Range):
            number, slices = self._sliced(condition.variable)
            return {helper_name(number): [condition.allows(part.high) for part in slices]}
        if not any(as_law(rule).family in WITH_MASSES for rule in condition.variable.densities):
            raise CSLWError(
                f"{condition} has probability 0, as the variable is continuous; ask about a range"
            )
        flags = self.compiled.masses.may_have_mass(self.own(condition.variable), condition.value)
        return {density_name(name): flags}

    def _sliced(self, variable: Continuous) -> tuple[int, list[Slice]]:
        if (name := variable.name) not in self._slices:
            events = [each for each in self.event if isinstance(each, Range) and each.variable.name == name]
            cuts = [end for each in events for end in (each.low, each.high)]
            low, high = bounds(self._ranges.get(name, []))
            slices, tree = slice_variable(self.own(variable), low, high, cuts, name in self._draft.redrawn)
            self._slices[name] = self._draft.add_helper(tree), slices
        return self._slices[name]


def _impossible(culprits: Iterable[object], interventions: Sequence[str] = ()) -> ImpossibleEvidenceError:
    culprits = list(culprits)
    named = list(dict.fromkeys(map(str, culprits)))
    verdict = "has probability 0" if len(named) == 1 else "cannot hold together"
    setting = f" under {listed(interventions)}" if interventions else ""
    if any(isinstance(culprit, Point | Range) for culprit in culprits):
        setting += " (to the precision of floats)"
    return ImpossibleEvidenceError(f"impossible evidence: {some(named)} {verdict}{setting}")
