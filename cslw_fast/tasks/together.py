"""Rows of a table that are answered together, across the vector lanes of one elimination.

That takes microseconds a row, where planning a run takes hundreds. So short rows under `auto` come here too.
They stay samples, drawn from each variable's exact posterior, which is the best proposal that there is.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cslw_fast.elimination.exact import ManyCases, Marginals
from cslw_fast.errors import CSLWError
from cslw_fast.model.variables import Discrete, Variable
from cslw_fast.query.question import Question
from cslw_fast.runtime.jit import Flags, Reals
from cslw_fast.trust.verdict import GAP_IN_ERRORS

MAX_CELLS = 1 << 16  # beyond this, a row is quicker alone, where its evidence prunes the network


class Together:
    def __init__(
        self,
        question: Question,
        variables: Sequence[Variable],
        observed: Sequence[Variable],
        *,
        all_evidence: bool = False,
        maximise: bool = False,
    ) -> None:
        """Raises `CSLWError` unless one small elimination serves every row.

        `maximise` prepares for `modes`, over `variables` and `observed` alike.
        """
        involved = dict.fromkeys([*variables, *observed])
        if (
            question.model.has_laws
            or question.unset_decisions
            or any(not isinstance(v, Discrete) or v.name in question.known for v in involved)
        ):
            raise CSLWError("the rows need questions of their own")
        problem = question.problem(
            [question.target(variable) for variable in involved], all_evidence=all_evidence
        )
        maximised = problem.targets.tolist() if maximise else []
        problem = problem._replace(targets=problem.targets[: len(variables)])
        self._cases = ManyCases(
            problem, [question.target(variable) for variable in observed], MAX_CELLS, maximised
        )
        self.log_constant = question.log_constant
        self._sizes = np.array([variable.size for variable in variables], np.int64)

    def exact(self, allowed: Sequence[Flags], rows: int) -> Marginals:
        """`allowed` has an array [state, row] for each observed variable."""
        return Marginals(*self._in_lanes(self._cases, allowed, rows))

    def modes(self, allowed: Sequence[Flags], rows: int) -> list[Reals]:
        """The log weight of each row's most probable joint state, and [variable, row] that state."""
        return self._in_lanes(self._cases.modes, allowed, rows)

    def _in_lanes(
        self, answer: Callable[[Sequence[Flags], int], tuple[Any, Any]], allowed: Sequence[Flags], rows: int
    ) -> list[Reals]:
        lanes = self._cases.lanes
        parts = [
            answer([flags[:, start : start + lanes] for flags in allowed], min(lanes, rows - start))
            for start in range(0, rows, lanes)
        ]
        return [np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)]

    def sampled(self, exact: Reals, samples: int, seed: int) -> tuple[Reals, Reals]:
        """The shares of this many draws from posteriors [row, state], and their errors. Every row starts
        from the same seed."""
        width = self._sizes.max()
        is_state = np.arange(width) < self._sizes[:, None]
        padded = np.zeros((len(exact), len(self._sizes), width))
        padded[:, is_state] = exact
        order = padded.argsort(axis=-1, kind="stable")  # the last state takes what rounding leaves over
        ordered = np.take_along_axis(padded, order, -1)
        generator = np.random.Generator(np.random.SFC64(seed))
        start = generator.bit_generator.state
        for row in ordered:
            generator.bit_generator.state = start
            row[:] = generator.multinomial(samples, row)
        np.put_along_axis(padded, order, ordered / samples, -1)
        values = padded[:, is_state]
        floors = np.maximum(1 / max(samples, 2), np.abs(values - exact) / GAP_IN_ERRORS) * (
            (exact > 0) & (exact < 1)
        )
        return values, np.maximum(np.sqrt(values * (1 - values) / samples), floors)
