"""A question, translated for the compiler."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar, cast

import numpy as np

from cslw_fast.compiler.forest import ABSENT
from cslw_fast.compiler.lowering import CompiledModel, density_name, lower
from cslw_fast.compiler.problem import Hybrid, Problem, Task, conflicting_observations, focus
from cslw_fast.compiler.specialise import FREE
from cslw_fast.continuous.slices import Slice, interval_of, slice_variable
from cslw_fast.errors import CSLWError, ImpossibleEvidenceError, listed
from cslw_fast.model.densities import Constant
from cslw_fast.model.tree import Tree
from cslw_fast.model.variables import Continuous, Discrete, Variable
from cslw_fast.query.conditions import Condition, Conditions, Point, Range, States, resolve
from cslw_fast.query.helpers import event_tree, joint_tree, weight_tree
from cslw_fast.query.likelihoods import Likelihood, Likelihoods, density_likelihood, soft_likelihood
from cslw_fast.query.names import Names
from cslw_fast.runtime.lazy import cached_property

_MAX_NAMED = 12

AnyVariable = TypeVar("AnyVariable", bound=Variable)


class Given(NamedTuple):
    """What a question takes as given, in the user's words."""

    evidence: Conditions | None = None
    do: Conditions | None = None
    likelihoods: Likelihoods | None = None


class Soft(NamedTuple):
    """An observation that is a likelihood."""

    variable: Variable

    def __str__(self) -> str:
        return f"the likelihood of {self.variable.name}"


class Question:
    """Give it the event, if any, at the start: its thresholds decide how continuous variables are sliced."""

    def __init__(
        self, compiled: CompiledModel, names: Names, given: Given, event: Sequence[Condition] = ()
    ) -> None:
        self.compiled, self.names, self.model = compiled, names, compiled.model
        self.evidence, self.actions = resolve(names, given.evidence), resolve(names, given.do)
        self.known: dict[str, int | float] = {}  # the state or value of each variable that is fixed
        self.observations: dict[int, Condition | Soft] = {}  # what each observed variable stands for
        self.log_constant = 0.0  # of factors taken out of the weights
        self.likelihoods: dict[str, list[float]] = {}  # the weights of each variable's states
        self.event = event
        self._extreme: list[tuple[Likelihood, Condition | Soft]] = []
        self._fixed: dict[int, int] = {}
        self._helpers: dict[str, Tree] = {}
        self._slices: dict[str, tuple[int, list[Slice]]] = {}

        for action in self.actions:
            if (value := action.only_value) is None:
                raise CSLWError(f"do needs one value for {action.variable.name}, not {action}")
            self._fix(action, value)
        self._observe_all()
        if given.likelihoods is not None:
            self._weigh_all(given.likelihoods)

    @property
    def given(self) -> Given:
        """What it takes as given, resolved, and safe from later changes to the user's own objects."""
        return Given(self.evidence, self.actions, self.likelihoods)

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
            elif isinstance(condition, Point):
                raise CSLWError(
                    f"{condition} has probability 0, as the variable is continuous; ask about a range"
                )
            else:
                name, passes = self._test(condition)
                tests[name] = [a and b for a, b in zip(passes, tests.get(name, passes), strict=True)]
        return self._add_helper(event_tree(tests, possible=possible))

    def joint_target(self, variables: Sequence[Discrete]) -> int:
        """A helper whose state is the joint state of a few free variables."""
        return self._add_helper(joint_tree(variables))

    def task(self, targets: Sequence[int], *, all_evidence: bool = False) -> Task:
        forest = self.compiled.forest
        if self._helpers:
            helpers = {name: number for number, name in enumerate(self._helpers, len(forest.trees))}
            forest = lower(
                list(self._helpers.values()), ChainMap(self.compiled.numbers, helpers), after=forest
            )
        fixed, observed = np.empty(len(forest.trees), np.int64), np.zeros(len(forest.trees), np.bool_)
        fixed.fill(FREE)
        fixed[list(self._fixed)] = list(self._fixed.values())
        observed[list(self._fixed.keys() & self.observations.keys())] = True
        task = Task(forest, fixed, observed, np.array(targets, np.int64), all_evidence, self._hybrid(targets))
        self._check_decisions(task)
        return task

    def problem(self, targets: Sequence[int], *, all_evidence: bool = False) -> Problem:
        task = self.task(targets, all_evidence=all_evidence)
        problem = focus(task)
        if problem is None:
            culprits = [self.observations[variable] for variable in conflicting_observations(task)]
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
                    f"the question depends on the decision{'s' * (len(needed) > 1)} {_some(needed)}: "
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
            else:
                name, passes = self._test(condition)
                self._weigh(name, Likelihood(list(map(float, passes)), 1, 0.0), condition)

    def _observe_value(self, point: Point) -> None:
        name, variable = point.variable.name, self.own(point.variable)
        if self._fix(point, point.value):
            if any(isinstance(density, Constant) for density in variable.densities):
                raise CSLWError(f"{point} cannot be weighed, as {name} has no density; observe a range")
            self._weigh(density_name(name), density_likelihood(Point(variable, point.value)), point)

    def _observe_state(self, condition: Condition, state: int) -> None:
        variable = condition.variable
        if isinstance(variable, Discrete) and variable.decision:
            self.actions = [*self.actions, condition]  # it is chosen, so it is news of nothing else
            return
        self.observations[self.compiled.numbers[variable.name]] = condition
        for step, implied in self.compiled.implied(variable.name, state).items():
            if step not in self._fixed:
                self._fixed[step], self.observations[step] = implied, condition

    def _weigh_all(self, likelihoods: object) -> None:
        if not isinstance(likelihoods, Mapping):
            raise CSLWError(f"likelihoods must map variables to a number per state, not {likelihoods!r}")
        for name, numbers in likelihoods.items():
            variable = self.names.find(name)
            likelihood = soft_likelihood(variable, numbers)
            self.likelihoods[variable.name] = likelihood.weights
            self._weigh(variable.name, likelihood, Soft(variable))

    def _fix(self, condition: Condition, value: float) -> bool:
        """Returns whether the value is news."""
        variable = condition.variable
        if variable.name in self.known:
            self._check(condition)
            return False
        self.known[variable.name] = value
        state = interval_of(variable, value) if isinstance(variable, Continuous) else int(value)
        self._fixed[self.compiled.numbers[variable.name]] = state
        return True

    def _check(self, condition: Condition) -> None:
        """A condition on a known variable must agree with the one that fixed it."""
        if not condition.allows(self.known[condition.variable.name]):
            for spelling, conditions in ("do({})", self.actions), ("{}", self.evidence):
                for other in conditions:
                    if other.variable is condition.variable and other.only_value is not None:
                        raise _impossible([spelling.format(other), condition])

    def _test(self, condition: States | Range) -> tuple[str, list[bool]]:
        """The variable that decides a condition, and whether each of its states passes."""
        if isinstance(condition, States):
            return condition.variable.name, list(map(condition.allows, range(condition.variable.size)))
        number, slices = self._sliced(condition.variable)
        return _helper_name(number), [condition.allows(part.high) for part in slices]

    def _weigh(self, parent: str, likelihood: Likelihood, meaning: Condition | Soft) -> None:
        # Only a likelihood just as extreme could have made up for a state that another has cut off.
        if likelihood.factors > 1:
            self._extreme.append((likelihood, meaning))
            if len(self._extreme) > 1 and any(extreme.cut_off for extreme, _ in self._extreme):
                named = listed([str(what) for _, what in self._extreme])
                raise CSLWError(
                    f"{named} are too far out in their distributions to be weighed against each other"
                )
        self.log_constant += likelihood.log_unit
        for _ in range(likelihood.factors):
            number = self._add_helper(weight_tree(parent, likelihood.weights))
            self._fixed[number], self.observations[number] = 0, meaning

    def _sliced(self, variable: Continuous) -> tuple[int, list[Slice]]:
        if variable.name not in self._slices:
            slices, tree = slice_variable(self.own(variable), self._cuts.get(variable.name, []))
            self._slices[variable.name] = self._add_helper(tree), slices
        return self._slices[variable.name]

    @cached_property
    def _cuts(self) -> dict[str, list[float]]:
        """The thresholds that this question brings, by variable."""
        cuts: dict[str, list[float]] = {}
        for condition in (*self.evidence, *self.event):
            if isinstance(condition, Range):
                cuts.setdefault(condition.variable.name, []).extend((condition.low, condition.high))
        return cuts

    def _add_helper(self, tree: Tree) -> int:
        number = len(self.compiled.numbers) + len(self._helpers)
        self._helpers[_helper_name(number)] = tree
        return number


def _helper_name(number: int) -> str:
    return f"\0helper {number}"


def _some(names: Sequence[str]) -> str:
    more = [f"{len(names) - _MAX_NAMED} more"] if len(names) > _MAX_NAMED else []
    return listed([*names[:_MAX_NAMED], *more])


def _impossible(culprits: Iterable[object], interventions: Sequence[str] = ()) -> ImpossibleEvidenceError:
    culprits = list(culprits)
    named = list(dict.fromkeys(map(str, culprits)))
    verdict = "has probability 0" if len(named) == 1 else "cannot hold together"
    setting = f" under {listed(interventions)}" if interventions else ""
    if any(isinstance(culprit, Point | Range) for culprit in culprits):
        setting += " (to the precision of floats)"
    return ImpossibleEvidenceError(f"impossible evidence: {_some(named)} {verdict}{setting}")
