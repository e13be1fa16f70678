"""A plan for a problem with laws."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from cslw_fast.compiler import costs
from cslw_fast.compiler.laws import (
    COLUMNS,
    MET_FAULT,
    NOTES,
    WITH_HISTOGRAMS,
    LawLayout,
    Laws,
)
from cslw_fast.compiler.program import EVERY_LANE, Program
from cslw_fast.compiler.schedule import Schedule
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.cslw.residual_sets import NO_TRACKING, Tracking
from cslw_fast.errors import CSLWError
from cslw_fast.kernels.batches import run_real_batches
from cslw_fast.kernels.tally import Totals
from cslw_fast.kernels.workspace import Workspace
from cslw_fast.model.laws import FAMILIES, Law
from cslw_fast.runtime.jit import Reals
from cslw_fast.sampling.histograms import frames_for, relative_weights, with_reals
from cslw_fast.sampling.plan import Chunk, Plan
from cslw_fast.sampling.sums import Sums

# A histogram costs as much as drawing several variables, and its bins soon limit what more samples can show.
# So after this many chunks, only one in this many adds to it.
_THINNING = 8


class RealPlan(Plan):
    def __init__(
        self,
        method: str,
        schedule: Schedule,
        layout: LawLayout,
        tracking: Tracking = NO_TRACKING,
    ) -> None:
        program, members = schedule.program, set(tracking.sets.members.tolist())
        gates = {
            v: int(program.steps["top"][v]) if v in members else EVERY_LANE for v in program.weighed.tolist()
        }
        products = [gates, *(dict.fromkeys(piece, EVERY_LANE) for piece in tracking.pieces)]
        self.laws = layout.laws(schedule.real_rows, products)
        self._rules, self._bare_schedule, self._layout = layout.rules, schedule, layout
        super().__init__(
            method,
            schedule._replace(
                real_rows=schedule.real_rows + self.laws.rows,
                target_states=schedule.target_states + COLUMNS * len(self.laws.targets),
                cost=schedule.cost + _cost(self.laws),
            ),
            tracking,
        )

    def __getstate__(self) -> dict[str, object]:
        """A worker has no use for the layout, which holds the whole model."""
        return {name: value for name, value in vars(self).items() if name != "_layout"}

    def tracking_sets(self, tracking: Tracking) -> Plan:
        plan = RealPlan(self.method, self._bare_schedule, self._layout, tracking)
        plan.laws.frames[:] = self.laws.frames
        return plan

    def read(self, sums: Sums) -> Evaluation:
        return with_reals(super().read(sums), self.laws.frames)

    def calibrate(self, chunk: Chunk) -> None:
        """Fit the targets' histograms, and the origin of their moments, to these samples."""
        if len(self.laws.targets):
            batches = [
                (self.real_rows(work), self._log_weights(work).ravel()) for _, work in self._batches(chunk)
            ]
            values, log_weights = map(np.hstack, zip(*batches, strict=True))
            self.laws.frames[:] = frames_for(values, relative_weights(log_weights))

    def real_rows(self, work: Workspace) -> Reals:
        return work.reals[self.laws.first_row + self.laws.targets]

    def _run_batches(
        self,
        program: Program,
        work: Workspace,
        samples: int,
        turn: int,
        with_marks: bool,
        strata: Totals,
        pieces: Totals,
    ) -> int:
        sets = self.tracking.sets
        return run_real_batches(
            program, sets, self.products, self.laws, work, samples, turn, with_marks, strata, pieces
        )

    @contextmanager
    def workspace(self, chunk: Chunk, batches: int = 1, more_planes: int = 0) -> Iterator[Workspace]:
        with super().workspace(chunk, batches, more_planes) as work:
            notes = work.reals[self.laws.first_row + NOTES]
            notes[MET_FAULT] = 0
            notes[WITH_HISTOGRAMS] = chunk.number < _THINNING or chunk.number % _THINNING == 0
            yield work
            if notes[MET_FAULT] and self.laws.reports_faults:
                raise domain_error(*self._rules[int(notes[MET_FAULT]) - 1])


def domain_error(name: str, law: Law) -> CSLWError:
    own = Law(law.family, law.parameters[: len(FAMILIES[law.family].parameters) or None])
    place = f" ({law.place})" if law.place else ""
    return CSLWError(
        f"in some samples, the rule {name} ~ {own}{place} has parameters outside its domain: it needs "
        f"{FAMILIES[law.family].domain}, no overflow that leaves a parameter undefined, and a finite density "
        "at any observed value; bound the parameter, as with max or exp, or add a rule for the other case"
    )


def _cost(laws: Laws) -> float:
    passes = len(laws.instructions) + 2 * len(laws.cases) + len(laws.cuts)
    return costs.ROW * passes + costs.REAL_DRAW * (
        int(laws.cases["ends_family"].sum()) + 2 * len(laws.targets) + 2
    )
