"""A compiled model, which translates each question and hands it to the task of its kind."""

from __future__ import annotations

from collections.abc import Sequence

from cslw_fast.compiler.lowering import CompiledModel
from cslw_fast.errors import CSLWError
from cslw_fast.model.variables import Discrete, Model, Variable
from cslw_fast.query.conditions import Condition, Conditions, resolve
from cslw_fast.query.hybrid import HybridQuestion
from cslw_fast.query.names import Names
from cslw_fast.query.question import Given, Question
from cslw_fast.results import Estimate, Joint, MostProbable, Posterior
from cslw_fast.runtime.blas import one_blas_thread
from cslw_fast.runtime.collector import collector_paused
from cslw_fast.runtime.lazy import cached_property
from cslw_fast.sampling.options import Options
from cslw_fast.tasks.event import probability
from cslw_fast.tasks.evidence import log_evidence
from cslw_fast.tasks.filtering.timeline import Timeline
from cslw_fast.tasks.joint import joint
from cslw_fast.tasks.marginals import Marginals
from cslw_fast.tasks.mode import most_probable
from cslw_fast.tasks.small import PreparedStore, SmallQuestion


class Engine:
    """A model, compiled. Its methods neither warn nor raise on an interrupt; `solving.deliver` does both."""

    @collector_paused()
    def __init__(self, model: Model) -> None:
        self.model = model
        self.names = Names(model)
        self.compiled = None if model.has_laws else CompiledModel(model)  # else each question has its own
        self._plans = self.compiled and PreparedStore(self.compiled, self.names)

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline(self.names)

    def find_all(self, variables: object) -> list[Variable]:
        """The variables that one name, several names, or None for all of them stand for."""
        return self.names.find_all(variables)

    def find_discrete(self, variables: object) -> list[Discrete]:
        """Likewise, where None stands for all discrete variables."""
        found = self.find_all(variables)
        discrete = [variable for variable in found if isinstance(variable, Discrete)]
        if not discrete or (variables is not None and len(discrete) < len(found)):
            name = next(variable.name for variable in found if not isinstance(variable, Discrete))
            raise CSLWError(f"{name} is continuous, and joint states are those of discrete variables")
        return discrete

    def question(
        self,
        given: Given,
        event: Sequence[Condition] = (),
        asked: Sequence[Variable] = (),
        options: Options | None = None,
        *,
        jointly: bool = False,
    ) -> Question:
        """`asked` must hold every variable that will be a target; `jointly`, if their marginals will not do.

        Linear Gaussian blocks are solved for any `options` but those that name one of the paper's methods.
        """
        if self.compiled:
            return Question(self.compiled, self.names, given, event)
        solve = options is not None and options.method not in ("lw", "cslw")
        return HybridQuestion(self.model, self.names, given, event, asked, solve=solve, jointly=jointly)

    def posterior(self, variables: Sequence[Variable], given: Given, options: Options) -> Posterior:
        given, small = self._as_small(given, options)
        if small and (found := small.posterior(variables)):
            return found
        with one_blas_thread():
            question = self.question(given, (), variables, options)
            return Marginals(question, variables, options.seed).posterior(options)

    def probability(self, event: Conditions, given: Given, options: Options) -> Estimate:
        if not (conditions := resolve(self.names, event)):
            raise CSLWError("the event is empty; give at least one condition, such as {'A': 'yes'}")
        given, small = self._as_small(given, options)
        if small and (found := small.probability(conditions)):
            return found
        with one_blas_thread():
            return probability(self.question(given, conditions, (), options), options)

    def log_evidence(self, given: Given, options: Options) -> Estimate:
        given, small = self._as_small(given, options)
        if small and (found := small.log_evidence()):
            return found
        with one_blas_thread():
            return log_evidence(self.question(given, (), (), options), options)

    def joint(self, variables: Sequence[Discrete], given: Given, options: Options) -> Joint:
        given, small = self._as_small(given, options)
        if small and (found := small.joint(variables)):
            return found
        with one_blas_thread():
            return joint(self.question(given, (), variables, options), variables, options)

    def most_probable(self, variables: Sequence[Discrete], given: Given, options: Options) -> MostProbable:
        with one_blas_thread():
            return most_probable(self.question(given, (), variables, options), variables, options)

    def _as_small(self, given: Given, options: Options) -> tuple[Given, SmallQuestion | None]:
        """`given` comes back with its evidence read, since an iterator can be read only once."""
        if self._plans and options.may_eliminate and given.is_only_evidence:
            evidence = resolve(self.names, given.evidence)
            return Given(evidence), self._plans.question(evidence, options)
        return given, None
