"""A task in the making: the network's forest, the states that are fixed, and the helpers so far."""

from __future__ import annotations

import math
from collections import ChainMap
from collections.abc import Mapping, Sequence

import numpy as np

from cslw_fast.compiler.lowering import CompiledModel, lower
from cslw_fast.compiler.problem import Hybrid, Task, focus
from cslw_fast.compiler.specialise import FREE
from cslw_fast.elimination.exact import marginals, whole
from cslw_fast.elimination.factorising import SMALL_TABLE
from cslw_fast.errors import ImpossibleEvidenceError, TooWideError
from cslw_fast.model.tree import Tree, table_tree
from cslw_fast.query.conditions import Condition
from cslw_fast.query.likelihoods import Likelihood, Soft


class Draft:
    def __init__(self, compiled: CompiledModel) -> None:
        self.compiled, self.forest = compiled, compiled.forest
        self.fixed: dict[int, int] = {}
        self.observations: dict[int, Condition | Soft] = {}  # what each observed variable stands for
        self.log_units: list[tuple[str, float]] = []  # of factors taken out of some variables' weights
        self.extreme: dict[str, Likelihood] = {}  # those beyond the range of one factor, by their meaning
        self.redrawn: set[str] = set()  # the variables that may be drawn in their far intervals
        self._helpers: list[Tree] = []

    def add_helper(self, tree: Tree) -> int:
        self._helpers.append(tree)
        return len(self.forest.trees) + len(self._helpers) - 1

    def observe(self, tree: Tree, meaning: Condition | Soft) -> None:
        """Add a helper with one state, whose leaves are weights."""
        number = self.add_helper(tree)
        self.fixed[number], self.observations[number] = 0, meaning

    def weigh(self, sizes: Mapping[str, int], likelihood: Likelihood, *meanings: Condition | Soft) -> None:
        """Weigh the joint states of these parents. The meanings take turns at the likelihood's factors."""
        if likelihood.is_extreme:
            self.extreme[", ".join(map(str, meanings))] = likelihood
        self.log_units.append((meanings[0].variable.name, likelihood.log_unit))
        tree = table_tree(sizes, [[weight] for weight in likelihood.weights])
        for factor in range(likelihood.factors):
            self.observe(tree, meanings[factor % len(meanings)])

    def task(
        self,
        targets: Sequence[int],
        all_evidence: bool,
        hybrid: Hybrid | None = None,
        trial: Sequence[Tree] = (),
    ) -> Task:
        """`trial` has more helpers to observe, in this task alone."""
        forest, first = self.forest, len(self.forest.trees)
        if trees := [*self._helpers, *trial]:
            helpers = {helper_name(number): number for number in range(first, first + len(trees))}
            forest = lower(trees, ChainMap(self.compiled.numbers, helpers), after=forest)
        fixed, observed = np.empty(len(forest.trees), np.int64), np.zeros(len(forest.trees), np.bool_)
        fixed.fill(FREE)
        fixed[list(self.fixed)] = list(self.fixed.values())
        observed[list(self.observations)] = True
        if trial:
            fixed[-len(trial) :], observed[-len(trial) :] = 0, True
        return Task(forest, fixed, observed, np.array(targets, np.int64), all_evidence, hybrid)

    def log_total(self, *trial: Tree, unless_cheap: float) -> float:
        """The log of the evidence's weight so far, by elimination. A law allows anything here."""
        problem = focus(self.task([], True, trial=trial))
        try:
            cells = SMALL_TABLE * len(self.forest.trees)
            return (
                float(marginals(problem, whole(problem, cells), cells).log_totals[0])
                if problem
                else -math.inf
            )
        except ImpossibleEvidenceError:
            return -math.inf
        except TooWideError:
            return unless_cheap


def helper_name(number: int) -> str:
    return f"\0helper {number}"
