"""Small exact questions, answered by plans that are kept from one call to the next.

A question has a plan only if its variables are discrete, and all that it takes as given is one state for each
of some variables. Whether it has one, and which, depends only on the variables that it names. So a plan that
is found in the store gives the same digits as one that is made anew.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import islice
from typing import Any, cast

import numpy as np

from cslw_fast.compiler.lowering import CompiledModel
from cslw_fast.elimination.exact import require_possible
from cslw_fast.elimination.layout import MAX_RANK
from cslw_fast.elimination.prepared import Prepared
from cslw_fast.elimination.solver import CYCLES_PER_SCALED_CELL
from cslw_fast.elimination.sums import Summed
from cslw_fast.errors import TooWideError
from cslw_fast.model.variables import Discrete, Variable
from cslw_fast.query.conditions import Condition, States
from cslw_fast.query.names import Names
from cslw_fast.query.question import Given, Question
from cslw_fast.results import Estimate, Joint, Posterior
from cslw_fast.sampling.budget import OVERHEAD
from cslw_fast.sampling.options import Options
from cslw_fast.tasks.event import label_of
from cslw_fast.tasks.evidence import LOG_EVIDENCE
from cslw_fast.tasks.marginals import certain
from cslw_fast.tasks.solving import exact_facts

MAX_PLANS = 64  # for each network. The one that was used longest ago makes room for the next.
MAX_PLAN_CELLS = OVERHEAD / (2 * CYCLES_PER_SCALED_CELL)  # passes over more would outlast other set-up


class PreparedStore:
    """A network's plans. Threads may share it, and a copy starts empty."""

    def __init__(self, compiled: CompiledModel, names: Names) -> None:
        self.compiled, self.names = compiled, names
        self.plan = lru_cache(MAX_PLANS)(partial(_plan, compiled))

    def __reduce__(self) -> tuple[Any, ...]:
        return PreparedStore, (self.compiled, self.names)

    def question(self, evidence: Sequence[Condition], options: Options) -> SmallQuestion | None:
        """None unless the evidence gives one state to each of some variables, and names none twice."""
        if not set(map(type, evidence)) <= {States}:
            return None
        try:
            observed = {variable: state for variable, (state,) in cast("Sequence[States]", evidence)}
        except ValueError:  # a set of states
            return None
        return SmallQuestion(self, evidence, observed, options) if len(observed) == len(evidence) else None


class SmallQuestion:
    """Each method returns None if there is no plan, so that the question must take the general way."""

    def __init__(
        self,
        store: PreparedStore,
        evidence: Sequence[Condition],
        observed: dict[Discrete, int],
        options: Options,
    ) -> None:
        self._store, self._observed, self._options = store, observed, options
        self._given = Given(evidence, [], {})

    def posterior(self, variables: Sequence[Variable]) -> Posterior | None:
        observed = self._observed
        free = tuple([variable for variable in variables if variable not in observed])
        if (plan := self._store.plan(free, tuple(observed), False)) is None:
            return None
        shares = iter(self._checked(plan.solve(list(observed.values()))).shares.tolist())
        values, errors = {}, {}
        for variable in variables:
            assert isinstance(variable, Discrete)
            if variable in observed:
                row = certain(variable, observed[variable]).values
            else:
                row = _normalised(list(islice(shares, variable.size)))
            values[variable.name] = dict(zip(variable.states, row, strict=True))
            errors[variable.name] = dict.fromkeys(variable.states, 0.0)
        return Posterior(
            _values=values,
            _errors=errors,
            _continuous=frozenset(),
            _labels=self._store.names.labels,
            _given=self._given,
            **exact_facts(self._options),
        )

    def joint(self, variables: Sequence[Discrete]) -> Joint | None:
        if (found := self._joint(variables)) is None:
            return None
        states, table = {variable.name: variable.states for variable in variables}, found.shares.copy()
        return Joint(states=states, table=table, errors=np.zeros(table.shape), **exact_facts(self._options))

    def probability(self, event: Sequence[Condition]) -> Estimate | None:
        if (found := self._joint([condition.variable for condition in event])) is None:
            return None
        holds = np.zeros(found.shares.shape, np.bool_)
        allowed = [list(condition.states) for condition in event if isinstance(condition, States)]
        holds[np.ix_(*allowed)] = True
        inside, outside = float(found.shares[holds].sum()), float(found.shares[~holds].sum())
        value, label = inside / (inside + outside), label_of(event, has_evidence=bool(self._observed))
        return Estimate(value=value, stderr=0.0, _label=label, **exact_facts(self._options))

    def log_evidence(self) -> Estimate | None:
        if (found := self._joint([])) is None:
            return None
        return Estimate(value=found.log_total, stderr=0.0, _label=LOG_EVIDENCE, **exact_facts(self._options))

    def _joint(self, variables: Sequence[Variable]) -> Summed | None:
        plan = self._store.plan(tuple(variables), tuple(self._observed), True)
        return None if plan is None else self._checked(plan.solve(list(self._observed.values())))

    def _checked(self, found: Summed) -> Summed:
        if found.log_total == -math.inf:
            store = self._store
            Question(store.compiled, store.names, self._given).problem([])  # which may name the culprits
            require_possible(found.log_total)
        return found


def _plan(
    compiled: CompiledModel, targets: tuple[Variable, ...], observed: tuple[Variable, ...], jointly: bool
) -> Prepared | None:
    """The plan, if there is one. Decisions and far intervals need checks that only a `Question` makes."""
    named = *targets, *observed
    is_simple = all(isinstance(target, Discrete) for target in targets) and len(set(named)) == len(named)
    if not is_simple or compiled.model.decisions or compiled.far or (jointly and len(targets) > MAX_RANK):
        return None
    numbers = [compiled.numbers[variable.name] for variable in named]
    try:
        return Prepared(
            compiled, numbers[: len(targets)], numbers[len(targets) :], MAX_PLAN_CELLS, jointly=jointly
        )
    except TooWideError:
        return None


def _normalised(shares: list[float]) -> list[float]:
    """Their sum is 1 but for rounding. Dividing by it makes a certain state exactly 1."""
    total = sum(shares)
    return [share / total for share in shares] if len(shares) > 1 else [1.0]
