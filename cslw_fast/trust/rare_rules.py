"""How far the rules that a run seldom fires can take a real variable that is drawn.

Two failures with a chance of 0.002 each may cause a loss of millions. No sample has both, so the samples
cannot show it. This module says which rules each target hangs on, so that the run counts how often they fire.
`trust.far_search` then finds where the uncommon ones lead.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from cslw_fast.compiler.lowering import CompiledModel
from cslw_fast.compiler.problem import Problem, selector_of
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.model.hinges import reals_above
from cslw_fast.trust.far_search import FarState, Search

_GROWTH = 5  # a run that has grown this many times has seen more rules, and is searched anew


class RareRules:
    """The rules and the intervals of some drawn variables, and of all drawn variables above them."""

    def __init__(self, compiled: CompiledModel, targets: Sequence[str], seed: int) -> None:
        variables, self._seed = compiled.model.variables, seed
        self._above = {
            name: {number for real in reals_above(variables, [name]) for number in _steered(compiled, real)}
            for name in targets
        }
        self.tallied = sorted(set().union(*self._above.values()))
        self._searches: dict[tuple[int, int], Search] = {}

    def far_states(self, target: str, problem: Problem, seen: Evaluation) -> list[FarState]:
        """Those in which a run may have missed a target's far values. It must have tallied `tallied`."""
        if not self._above[target] or not seen.ess or not seen.reals:
            return []
        key = id(problem), int(math.log(seen.ess, _GROWTH))
        if key not in self._searches:
            self._searches[key] = Search(problem, seen, self.tallied, self._seed)
        mean, deviation = seen.reals.moments[list(self._above).index(target), :, -1].tolist()
        return self._searches[key].far_states(target, self._above[target], mean, deviation)


def _steered(compiled: CompiledModel, real: str) -> list[int]:
    """The variable that picks its law and the one that has its intervals, where there is a choice."""
    variable = compiled.with_laws[number := compiled.numbers[real]]
    steered = [selector_of(number)] if len(variable.laws) > 1 else []
    return [*steered, number] if variable.size > 1 else steered
