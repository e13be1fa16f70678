"""A plan for a problem with laws."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from statistics import NormalDist

import numpy as np

from cslw_fast.compiler import costs
from cslw_fast.compiler.laws import (
    BINS,
    COLUMNS,
    MET_FAULT,
    MOMENTS,
    NO_MIXTURE,
    NOTES,
    WITH_HISTOGRAMS,
    LawLayout,
    Laws,
    Mixture,
)
from cslw_fast.compiler.program import EVERY_LANE, LANES, Program
from cslw_fast.compiler.schedule import Schedule
from cslw_fast.cslw.estimator import Evaluation, RealEstimates
from cslw_fast.cslw.residual_sets import NO_TRACKING, Tracking
from cslw_fast.errors import CSLWError
from cslw_fast.kernels.batches import run_real_batches
from cslw_fast.kernels.tally import Totals
from cslw_fast.kernels.workspace import Workspace
from cslw_fast.model.laws import FAMILIES, Law
from cslw_fast.runtime.jit import Reals
from cslw_fast.sampling.plan import Chunk, Plan
from cslw_fast.sampling.sums import Sums

# A histogram's inner edges lie at these quantiles of a pilot, and then at these multiples of the last tenth
# of that range, further out on either side. The rest are its extremes, and the ends of its widest gaps.
_OUTWARD, _GAPS = np.array([0.5, 1.2, 2.5, 8]), 2
_SCORES = np.linspace(-2.6, 2.6, BINS - 1 - 2 * (len(_OUTWARD) + 1 + _GAPS))
_LEVELS = np.array([NormalDist().cdf(score) for score in _SCORES])
_EXTREMES = np.array([1e-5, 1 - 1e-5])  # beyond these, a pilot's samples have too little weight to matter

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
        mixture: Mixture = NO_MIXTURE,
    ) -> None:
        program, members = schedule.program, set(tracking.sets.members.tolist())
        gates = {
            v: int(program.steps["top"][v]) if v in members else EVERY_LANE for v in program.weighed.tolist()
        }
        products = [gates, *(dict.fromkeys(piece, EVERY_LANE) for piece in tracking.pieces)]
        self.laws = layout.laws(schedule.real_rows, products, mixture)
        self._rules, self._bare_schedule, self._layout = layout.rules, schedule, layout
        super().__init__(
            method,
            schedule._replace(
                real_rows=schedule.real_rows + self.laws.rows.end,
                target_states=schedule.target_states + COLUMNS * len(self.laws.targets),
                cost=schedule.cost + _cost(self.laws),
            ),
            tracking,
        )

    def __getstate__(self) -> dict[str, object]:
        """A worker has no use for the layout, which holds the whole model."""
        return {name: value for name, value in vars(self).items() if name != "_layout"}

    def tracking_sets(self, tracking: Tracking) -> Plan:
        plan = RealPlan(self.method, self._bare_schedule, self._layout, tracking, self.laws.mixture)
        plan.laws.frames[:] = self.laws.frames
        return plan

    @np.errstate(over="ignore", invalid="ignore")  # moments beyond the floats are refused if they are shown
    def read(self, sums: Sums) -> Evaluation:
        seen, targets = super().read(sums), len(self.laws.targets)
        if not (targets and len(seen.probabilities)):
            return seen
        columns = seen.probabilities[-COLUMNS * targets :].reshape(targets, COLUMNS, -1)
        centres, scales = self.laws.frames[:, :1], self.laws.frames[:, 1:2]
        deviations = np.sqrt(np.maximum(columns[:, 1] - columns[:, 0] ** 2, 0))
        moments = np.stack([centres + scales * columns[:, 0], scales * deviations], axis=1)
        below = columns[:, MOMENTS:].cumsum(axis=1)
        below /= np.maximum(below[:, -1:], 1e-300)
        reals = RealEstimates(
            moments, _kurtoses(*columns[:, :MOMENTS, -1].T), self.laws.frames[:, 2:], below[:, :-1]
        )
        return seen._replace(probabilities=seen.probabilities[: -COLUMNS * targets], reals=reals)

    def calibrate(self, chunk: Chunk) -> None:
        """Fit the targets' histograms, and the origin of their moments, to these samples."""
        if len(self.laws.targets):
            values, log_weights = self.rows_of(chunk, self.laws.targets)
            self.fit_frames(values, relative_weights(log_weights))

    def fit_frames(self, values: Reals, weights: Reals) -> None:
        self.laws.frames[:] = _frames(values, weights + 1e-300)

    def rows_of(self, chunk: Chunk, rows: Sequence[int] | np.ndarray) -> tuple[Reals, Reals]:
        """These rows, and the log weights, for whole batches. The plan must track no sets."""
        found, log_weights = np.empty((len(rows), chunk.samples)), np.empty(chunk.samples)
        for start, work in self._batches(chunk):
            found[:, start : start + LANES] = work.reals[self.laws.rows.first :][rows]
            log_weights[start : start + LANES] = self._log_weights(work).ravel()
        return found, log_weights

    def real_rows(self, work: Workspace) -> Reals:
        return work.reals[self.laws.rows.first + self.laws.targets]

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
            notes = work.reals[self.laws.rows.first + NOTES]
            notes[MET_FAULT] = 0
            notes[WITH_HISTOGRAMS] = chunk.number < _THINNING or chunk.number % _THINNING == 0
            yield work
            if notes[MET_FAULT] and self.laws.reports_faults:
                raise _domain_error(*self._rules[int(notes[MET_FAULT]) - 1])


def _domain_error(name: str, law: Law) -> CSLWError:
    own = Law(law.family, law.parameters[: len(FAMILIES[law.family].parameters) or None])
    place = f" ({law.place})" if law.place else ""
    return CSLWError(
        f"in some samples, the rule {name} ~ {own}{place} has parameters outside its domain: it needs "
        f"{FAMILIES[law.family].domain}, and a finite density at any observed value; bound the parameter, "
        "as with max or exp, or add a rule for the other case"
    )


def relative_weights(log_weights: Reals) -> Reals:
    """Over the largest; or all 0, if no sample survived."""
    return np.exp(log_weights - max(log_weights.max(), np.finfo(float).min))


@np.errstate(all="ignore")
def _kurtoses(first: Reals, second: Reals, third: Reals, fourth: Reals) -> Reals:
    """From moments about any origin. They are 0 where there is no variance."""
    central, variances = fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4, second - first**2
    return np.where(variances**2 > 0, central / variances**2, 0.0)


def _frames(values: Reals, weights: Reals) -> Reals:
    frames = np.empty((len(values), 1 + BINS))
    for frame, row in zip(frames, values, strict=True):
        order = row.argsort()
        cumulative = weights[order].cumsum()
        inner = row[order[cumulative.searchsorted(_LEVELS * cumulative[-1])]]
        tenth, width = len(inner) // 10, inner[-1] - inner[0] or row[order[-1]] - row[order[0]]
        down, up = (step or width / 10 for step in (inner[tenth] - inner[0], inner[-1] - inner[-1 - tenth]))
        first, last = cumulative.searchsorted(_EXTREMES * cumulative[-1])
        met = np.pad(row[order[first : last + 1]], (0, _GAPS), "edge")
        gaps = np.diff(met).argsort(kind="stable")[-_GAPS:]
        outer = inner[0] - down * _OUTWARD, inner[-1] + up * _OUTWARD
        edges = np.sort(np.concatenate([inner, *outer, met[[0, -1, *gaps, *(gaps + 1)]]]))
        # A value that many samples share gets a bin of its own.
        starts_run = np.append(edges[:-1] == edges[1:], False) & np.append(True, edges[1:] != edges[:-1])
        edges[starts_run] = np.nextafter(edges[starts_run], -math.inf)
        frame[0], frame[1], frame[2:] = inner[len(inner) // 2], width or 1.0, edges
    return frames


def _cost(laws: Laws) -> float:
    components, features = laws.mixture.slopes.shape[:2]
    mixing = (components - 1) * (features * (features + 8) + 6 * laws.mixture.tilts.shape[1])
    passes = len(laws.instructions) + 2 * len(laws.cases) + len(laws.cuts) + mixing
    return costs.ROW * passes + costs.REAL_DRAW * (
        int(laws.cases["ends_family"].sum()) + 2 * len(laws.targets) + 2
    )
