"""The most probable joint state of a problem's targets, known as marginal MAP.

The other variables are summed out, then the targets are maximised out. Where that needs too large a table, a
local search takes its place: each step holds a few targets at their states so far, as few as keep every table
small, and finds the best states of all the others exactly.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from cslw_fast.compiler.problem import Problem
from cslw_fast.elimination.exact import require_possible, whole
from cslw_fast.elimination.layout import Layout, lay_out
from cslw_fast.elimination.messages import Messages
from cslw_fast.elimination.solver import MAX_CELLS
from cslw_fast.runtime.jit import Ints

_MIN_GAIN = 1e-9  # in the log probability; less may be rounding


class Maximiser:
    """Inside, a target's state is its position among those that are possible."""

    def __init__(self, problem: Problem) -> None:
        self._targets = problem.targets
        self._elimination = whole(problem, MAX_CELLS, maximised=problem.targets.tolist())
        self._logs = self._elimination.factors.logs()

    def best(self, cells: float) -> list[int]:
        """The targets' states, exactly, or `TooWideError`."""
        log_best, positions = self._maximise(self._elimination.exact_layout(cells))
        require_possible(log_best)
        return self._states(positions)

    def improved(self, start: Sequence[int], limit: float, has_time: Callable[[], bool]) -> list[int] | None:
        """A local optimum, from states that are possible together, in tables of at most `limit` cells.

        None if the other variables are too entangled to be summed out.
        """
        domains = self._elimination.domains
        positions = np.zeros(len(domains.sizes), np.int64)
        positions[self._targets] = [
            domains.of(t).searchsorted(s) for t, s in zip(self._targets, start, strict=True)
        ]
        best = -math.inf
        untried = set(self._targets.tolist())  # the targets held in every step since the last gain
        while untried and (step := self._step(positions, untried, limit)):
            held, layout = step
            score, found = self._maximise(layout)
            if score > best + _MIN_GAIN:
                best, untried = score, held
                found[list(held)] = positions[list(held)]
                positions = found
            elif untried <= held:
                break
            else:
                untried &= held
            if not has_time():
                break
        return self._states(positions) if best > -math.inf else None

    def _step(self, positions: Ints, spared: set[int], limit: float) -> tuple[set[int], Layout] | None:
        """Hold targets until no bucket is too large, if possible ones that are not `spared`. Those that go
        late in the order are in the most tables."""
        elimination, held, targets = self._elimination, set[int](), set(self._targets.tolist())
        order = elimination.ordering.variables
        turns = {variable: turn for turn, variable in enumerate(order.tolist())}
        while True:
            variables = np.array(sorted(held), np.int64)
            factors = elimination.factors.holding(variables, positions[variables])
            layout = lay_out(factors, order, elimination.phases, limit)
            if not (scope := _first_too_large(layout, limit)):
                return held, layout
            cells = math.prod(layout.sizes[list(scope)].tolist())
            for target in sorted(scope & targets, key=lambda target: (target in spared, -turns[target])):
                if cells > limit:
                    held.add(target)
                    cells //= int(layout.sizes[target])
            if cells > limit:
                return None

    def _maximise(self, layout: Layout) -> tuple[float, Ints]:
        messages = Messages(layout, self._logs)
        return float(messages.forward()[0]), messages.best_states()

    def _states(self, positions: Ints) -> list[int]:
        domains = self._elimination.domains
        return domains.states[domains.first[self._targets] + positions[self._targets]].tolist()


def _first_too_large(layout: Layout, limit: float) -> set[int]:
    """The variables of the first bucket that is split or over the limit, if any."""
    buckets = layout.buckets
    messages = layout.tables[buckets["message"]]
    for first in ((buckets["siblings"] > 1) | (buckets["states"] * messages["cells"] > limit)).nonzero()[0][
        :1
    ]:
        spans = messages[["first_axis", "axes"]][first : first + buckets["siblings"][first]].tolist()
        others = (layout.axes["variable"][start : start + count].tolist() for start, count in spans)
        return {int(buckets["variable"][first])}.union(*others)
    return set()
