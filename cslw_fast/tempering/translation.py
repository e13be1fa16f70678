"""From a problem's trees and laws to values of a circuit, one variable at a time."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler import families
from cslw_fast.compiler.forest import WEIGHED
from cslw_fast.compiler.laws import laws_that_count
from cslw_fast.compiler.problem import Hybrid, Problem, parents_in
from cslw_fast.model.laws import Law
from cslw_fast.model.masses import Masses
from cslw_fast.model.variables import Continuous
from cslw_fast.runtime.jit import Ints, Reals
from cslw_fast.tempering import circuit
from cslw_fast.tempering.circuit import (
    Node,
    Value,
    above,
    branch,
    by_state,
    log,
    log1p,
    reads_of,
    substituted,
    total,
)
from cslw_fast.tempering.likelihoods import Regressions, log_likelihood, never_zero, softened
from cslw_fast.tempering.links import Link, link
from cslw_fast.tempering.parameters import CheckedLaw, LawParameters


class Real(NamedTuple):
    """A random real variable."""

    standard: Node
    plain: Node
    link: Link


class Choice(NamedTuple):
    """A random discrete one."""

    state: Node
    log_chances: list[Value]  # [state]
    is_table: bool  # are those its own leaves?
    log_offs: list[Value]  # the terms of the first, if it is a link of a noisy-OR


class Fault(NamedTuple):
    variable: int
    name: str
    law: Law
    is_met: Value  # 1 where the law applies, and has parameters outside its domain


class Translation:
    """The observations that are `ignored` add nothing to the likelihood."""

    def __init__(self, problem: Problem, ignored: Collection[int] = ()) -> None:
        self.random: dict[int, Real | Choice] = {}  # parents first
        self.values: dict[int, Value] = {}  # of each drawn variable; a discrete one's is its state
        self.likelihoods: list[Value] = []  # logs
        self.faults: list[Fault] = []
        self._problem, self._hybrid, self._numbers = problem, problem.hybrid or Hybrid({}, {}, ()), count()
        self._named: dict[str, Value] = {}
        self._copies: dict[int, tuple[int, Sequence[int]]] = {}  # a source, and the state for each of its own
        self._binary: set[Node] = set()  # the states of the random variables that have two
        self._parameters = LawParameters(
            self._named, Masses({v.name: v for v in self._hybrid.variables.values()})
        )
        self._regressions, self._parents = Regressions(), parents_in(problem)
        self._readers = Counter(
            [*problem.targets.tolist(), *(p for own in self._parents.values() for p in own)]
        )
        self._selectors = {self._hybrid.selector(variable) for variable in self._hybrid.variables}
        for variable in self._parents:
            if problem.forest.trees["role"][variable] != WEIGHED:
                self._add_drawn(variable)
            elif variable not in ignored:
                self._add_weighed(variable)
            elif variable in self._hybrid.variables:
                self._laws(variable)  # for their faults
        self.likelihoods += self._regressions.terms()
        self._add_up_chains()

    def state(self, variable: int) -> Value:
        """A real's is the interval that it is in."""
        if (cuts := self._cuts(variable)) is None:
            return self.values[variable]
        return branch(self.values[variable], cuts, [float(state) for state in range(len(cuts) + 1)])

    def by_leaf(self, variable: int, leaves: Reals) -> Value:
        """The variable's tree, with these numbers in its leaves."""
        forest, vertices = self._problem.forest, list[Value](leaves)
        tree = forest.trees[variable]
        for parent, first in forest.splits[tree["first_split"] :][: tree["splits"]].tolist():
            below = [
                vertices[at] for at in forest.branches[first:][: forest.trees["states"][parent]].tolist()
            ]
            if parent in self._copies:
                parent, states = self._copies[parent]
                below = [below[state] for state in states]
            value, cuts = self.values[parent], self._cuts(parent)
            vertices.append(by_state(value, below) if cuts is None else branch(value, cuts, below))
        return vertices[-1]

    def _cuts(self, variable: int) -> Sequence[float] | None:
        own = self._hybrid.variables.get(variable)
        return own.cuts if isinstance(own, Continuous) else None

    def _new_variable(self) -> Node:
        return circuit.variable(next(self._numbers))

    def _add_drawn(self, variable: int) -> None:
        own, is_table = self._hybrid.variables.get(variable), variable not in self._hybrid.variables
        if isinstance(own, Continuous):
            self.values[variable] = self._named[own.name] = self._real(variable)
            return
        if is_table:
            rows = self._problem.forest.leaf_rows(variable)
            logs = [self.by_leaf(variable, column) for column in _logs_of_rows(rows).T]
        else:
            by_law = [  # a lane with a fault takes any state, so that it lives to report it
                [above(law.is_faulty, 0.5, -math.log(len(law.parameters)), log) for log in _log_chances(law)]
                for law in self._laws(variable)
            ]
            logs = [self._by_law(variable, column) for column in zip(*by_law, strict=True)]

        log_offs = logs[:1]
        if len(logs) == 2 and (chain := self._chain_into(variable, logs[0], -math.inf)):
            log_offs, is_table = chain, False  # and `_add_up_chains` will replace its logs
        elif is_table and (rows.max(axis=1) == 1).all() and (np.count_nonzero(rows, axis=1) == 1).all():
            self._add_function(variable, rows.argmax(axis=1))
            return
        self.values[variable] = state = self._new_variable()
        self.random[variable] = Choice(state, logs, is_table, log_offs)
        if len(logs) == 2:
            self._binary.add(state)

    def _add_function(self, variable: int, states: Ints) -> None:
        """Its leaves are certain of these states. If it is one test of a parent, its readers test that parent
        instead, since tests of tests would multiply."""
        self.values[variable], forest = self.by_leaf(variable, states.astype(float)), self._problem.forest
        if (tree := forest.trees[variable])["splits"] == 1:
            parent, first = forest.splits[tree["first_split"]].tolist()
            own = states[forest.branches[first:][: forest.trees["states"][parent]]].tolist()
            source, earlier = self._copies.get(parent, (parent, range(len(own))))
            self._copies[variable] = source, [own[state] for state in earlier]

    def _real(self, variable: int) -> Value:
        laws = self._laws(variable)
        if all(law.family == families.VAL for law in laws):
            return self._by_law(variable, [law.parameters[0] for law in laws])
        standard, plain = self._new_variable(), self._new_variable()
        links = [link(law, standard, plain) for law in laws]
        own = Link._make(self._by_law(variable, fields) for fields in zip(*links, strict=True))
        self.random[variable] = Real(standard, plain, own)
        return own.value

    def _add_weighed(self, variable: int) -> None:
        if variable not in self._hybrid.variables:
            weights = self._problem.forest.leaf_rows(variable)[:, 0]
            log_weight, is_chance = self.by_leaf(variable, np.log(weights)), weights.max() <= 1
        else:
            laws, observed = self._laws(variable), self._hybrid.values[variable]
            if len(laws) == 1 and laws[0].family == families.GAUSSIAN:
                self._regressions.add(laws[0])
                return
            logs = [
                _log_chances(law)[int(observed)] if law.family == families.DISCRETE else log_likelihood(law)
                for law in laws
            ]
            log_weight, is_chance = self._by_law(variable, logs), laws[0].family == families.DISCRETE

        if chain := self._chain_into(variable, log_weight, -math.inf):  # a noisy-OR that is off
            self.likelihoods += map(softened, chain)
        elif is_chance and (chain := self._chain_into(variable, log_weight, 0.0)):
            chain[-1] = _log_one_less(chain[-1])
            self.likelihoods.append(never_zero(_log_one_less(self._sum(chain))))
        else:
            self.likelihoods.append(softened(log_weight))

    def _chain_into(self, variable: int, own: Value, if_on: float) -> list[Value]:
        """Sums out the links of a noisy-OR, which is off only if each link in turn stays off.

        A link is a binary parent that nothing else reads, and that settles `own` at `if_on` once it is on.
        Returns the logs of those chances of staying off, and last `own` with the link off; or nothing.
        """
        if variable in self._selectors:
            return []
        parents = self._parents[variable]
        if (
            variable in self._hybrid.variables
            and self._readers[selector := self._hybrid.selector(variable)] == 1
        ):
            parents = [*parents, *self._parents.get(selector, ())]
        for parent in parents:
            before = self.random.get(parent)
            is_link = self.values.get(parent) in self._binary and self._readers[parent] == 1
            if isinstance(before, Choice) and is_link and substituted(own, before.state, 1.0) == if_on:
                self._forget(parent, before.state, variable)
                before.log_offs.append(substituted(own, before.state, 0.0))
                return before.log_offs
        return []

    def _forget(self, parent: int, state: Node, reader: int) -> None:
        """A link has been summed out. Its reader's laws count where it is off."""
        del self.random[parent], self.values[parent]
        if (
            reader in self._hybrid.variables
            and reads_of(self.values.get(own := self._hybrid.selector(reader), 0.0)) & state.reads
        ):
            del self.values[own]
        for place in reversed(range(len(self.faults))):
            if (fault := self.faults[place]).variable != reader:
                break
            self.faults[place] = fault._replace(is_met=substituted(fault.is_met, state, 0.0))

    def _add_up_chains(self) -> None:
        """Only for the noisy-ORs that are left. To do it for every link would take quadratic time."""
        for variable, own in self.random.items():
            if isinstance(own, Choice) and len(own.log_offs) > 1:
                log_off = self._sum(own.log_offs)
                self.random[variable] = own._replace(log_chances=[log_off, _log_one_less(log_off)])

    def _sum(self, log_offs: Iterable[Value]) -> Value:
        """A link that is one binary cause away from doing nothing is a multiple of that cause's state, and so
        takes no instruction of its own."""

        def shortened(term: Value) -> Value:
            match term:
                case Node(operation=circuit.ABOVE, operands=(Node() as cause, float(log), 0.0)):
                    return log * cause if cause in self._binary and log > -math.inf else term
            return term

        return total(map(shortened, log_offs))

    def _laws(self, variable: int) -> list[CheckedLaw]:
        """This also notes their faults."""
        laws, name = laws_that_count(self._problem, variable), self._hybrid.variables[variable].name
        is_weighed = self._problem.forest.trees["role"][variable] == WEIGHED
        checked = [
            self._parameters.of(law, self._hybrid.values[variable] if is_weighed else None) for law in laws
        ]
        for place, (law, own) in enumerate(zip(laws, checked, strict=True)):
            if own.is_faulty != 0:
                flags = [own.is_faulty if other == place else 0.0 for other in range(len(laws))]
                self.faults.append(Fault(variable, name, law, self._by_law(variable, flags)))
        return checked

    def _by_law(self, variable: int, values: Sequence[Value]) -> Value:
        return (
            values[0] if len(values) == 1 else by_state(self.values[self._hybrid.selector(variable)], values)
        )


def _logs_of_rows(rows: Reals) -> Reals:
    """Of two chances, the smaller has the digits that the larger may have lost."""
    return (
        np.where(rows > 0.5, np.log1p(-rows[:, ::-1]), np.log(rows)) if rows.shape[1] == 2 else np.log(rows)
    )


def _log_chances(law: CheckedLaw) -> list[Value]:
    logs = list(map(log, law.parameters))
    if len(logs) == 2:
        logs[0] = above(law.parameters[1], 0.5, logs[0], log1p(-law.parameters[1]))
    return logs


def _log_one_less(logarithm: Value) -> Value:
    return circuit.apply(circuit.LOG_ONE_LESS, logarithm)
