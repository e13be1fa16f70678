"""About the most chance that the states in a probe's orders can have, alone and together.

A state that the run has *seen* often enough has its share of the run. Several such states count as
independent, unless a common cause makes them likelier together. Belief propagation says by how much.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import islice

import numpy as np

from cslw_fast.compiler.problem import Problem, informed_by
from cslw_fast.model.laws import TINY
from cslw_fast.model.tails import tail_chances
from cslw_fast.model.variables import Continuous
from cslw_fast.proposals.propagation import posteriors
from cslw_fast.runtime.jit import Ints, Reals
from cslw_fast.runtime.lazy import cached_property
from cslw_fast.trust.probe import USUAL, Lanes
from cslw_fast.trust.verdict import SIGMAS

_FEW_SAMPLES = 2 * SIGMAS  # a state with fewer effective ones may have this many all the same
_MAX_CAUSES = 64  # each takes a propagation through the network


class Chances:
    """The arrays have a *place* for each state of the problem's forest, and a last one for `USUAL`."""

    def __init__(
        self, problem: Problem, steered: list[int], shares: Mapping[int, Reals], ess: float, usual: Lanes
    ) -> None:
        assert problem.hybrid
        self._problem, self._steered = problem, np.array(steered)
        self._firsts = problem.forest.trees["first_state"][steered]
        self.least_seen = min(_FEW_SAMPLES / ess, 1.0)
        measured, limits = np.ones((2, problem.forest.state_count + 1))
        for number, first in zip(steered, self._firsts.tolist(), strict=True):
            own = slice(first, first + len(shares[number]))
            measured[own] = shares[number]
            if isinstance(real := problem.hybrid.variables.get(number), Continuous):
                limits[own] = tail_chances(usual.values[real.name], real.intervals())
        self.is_seen = measured >= self.least_seen
        self.alone = np.maximum(measured, np.minimum(self.least_seen, limits))

    def places(self, orders: Ints) -> Ints:
        """Of orders [steered variable, ...]."""
        return np.where(orders == USUAL, -1, (self._firsts + orders.T).T)

    def together(self, orders: Ints) -> Reals:
        """Of each column of orders. States that were not seen may all have one cause."""
        places = self.places(orders)
        unseen = np.where(self.is_seen, 1.0, self.alone)[places].min(axis=0)
        products = [np.minimum(unseen, chance) * seen[places].prod(axis=0) for chance, seen in self._contexts]
        return np.max(products, axis=0)

    @cached_property
    def _contexts(self) -> list[tuple[float, Reals]]:
        """For the whole run and then each common cause: its chance, and that of each seen place in it."""
        return [
            (chance, np.where(self.is_seen, given, 1.0))
            for chance, given in [(1.0, self.alone), *self._under_causes()]
        ]

    def _under_causes(self) -> Iterator[tuple[float, Reals]]:
        problem = self._problem
        if not (causes := list(islice(self._causes(), _MAX_CAUSES))):
            return
        informed = informed_by(problem, np.union1d(self._steered, problem.weighed))
        before = posteriors(problem, informed).clip(TINY)
        for states, cause in causes:
            possible = problem.possible.copy()
            possible[states] = False
            possible[cause] = True
            lifts = posteriors(problem._replace(possible=possible), informed) / before
            yield float(before[cause]), (self.alone * np.append(lifts, 1.0)).clip(max=1)

    def _causes(self) -> Iterator[tuple[slice, int]]:
        """The places of each discrete variable with several ways down to the steered ones, and each of its
        possible states. The nearest come first, as the others mostly act through them."""
        problem = self._problem
        trees, edges = problem.forest.trees, problem.graph.edges
        above = informed_by(problem, self._steered)
        ways = np.bincount(edges["parent"][np.isin(edges["child"], above)], minlength=len(trees))
        for tree in trees[(ways > 1) & (trees["has_law"] == 0)][::-1]:
            states = slice(tree["first_state"], tree["first_state"] + tree["states"])
            for state in problem.possible[states].nonzero()[0].tolist():
                yield states, states.start + state
