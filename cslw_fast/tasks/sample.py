"""`sample`: samples of every variable, weighted or resampled, handed over as DataFrames."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from cslw_fast.alerts import warn
from cslw_fast.errors import CSLWError, UnreliableWarning
from cslw_fast.model.variables import Continuous
from cslw_fast.query.question import Given
from cslw_fast.runtime.executors import in_order
from cslw_fast.runtime.jit import Reals
from cslw_fast.runtime.progress import progress_bar
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.run import Part
from cslw_fast.tasks.draws import Block, Sampler, Weighing, plan_draws
from cslw_fast.tasks.engine import Engine
from cslw_fast.tasks.resampling import DrawPool, pool_limit, resample
from cslw_fast.tasks.solving import sample, warn_of
from cslw_fast.trust.verdict import Doubt

if TYPE_CHECKING:
    from pandas import DataFrame

WEIGHT = "_weight"

_LOG_SMALLEST, _LOG_LARGEST = math.log(sys.float_info.min), math.log(sys.float_info.max)


def sample_frame(engine: Engine, given: Given, options: Options, weighted: bool = True) -> DataFrame:
    """All of the samples in one frame."""
    samples = Samples(engine, given, options, weighted=weighted)
    return samples.frame(samples.whole(), 0)


def sample_frames(
    engine: Engine, given: Given, options: Options, weighted: bool = True
) -> Iterator[DataFrame]:
    """The rows of `sample_frame`, in constant memory."""
    samples, start = Samples(engine, given, options, weighted=weighted), 0
    for block in samples.blocks():
        yield samples.frame(block, start)
        start += len(block.log_weights)


class Samples:
    """The samples of every visible variable."""

    def __init__(self, engine: Engine, given: Given, options: Options, *, weighted: bool) -> None:
        if options.method == "exact":
            raise CSLWError(
                "the method 'exact' draws no samples; 'buckets' draws from the exact posterior if it fits"
            )
        self._variables, self._options = engine.find_all(None), options
        question = engine.question(given, (), self._variables, options, jointly=True)
        has_weights = bool(question.observations or question.evidence)
        self._weighted, self._resampled = has_weights and weighted, has_weights and not weighted
        if self._weighted and WEIGHT in engine.names.visible:
            raise CSLWError(f"the variable {WEIGHT} has the name of the weights' column; rename it")
        rows = options.sample_limit
        self._draws = replace(options, samples=pool_limit(rows)) if self._resampled else options
        self._planner = plan_draws(question, self._variables, self._draws, all_evidence=True)
        self._sampler = Sampler(question, self._variables)
        self._log_factor = question.log_constant  # from a block's weights to those that are shown
        self.attrs: dict[str, int] = {"seed": options.seed, "reliable": True, "certified": True}

    def whole(self) -> Block:
        table = _AllRows(self._sampler, self._options.sample_limit)
        if self._weighted:
            self._choose_unit(self._judged(table))
        else:
            table.fill(self.blocks())
        return table.rows

    def blocks(self) -> Iterator[Block]:
        """Samples with weights are drawn twice, since the unit of the weights and any error depend on all of
        them and must be known before the first row goes out."""
        if self._resampled:
            return self._resampled_blocks()
        if self._weighted:
            self._choose_unit(self._judged(Weighing(self._sampler)))
        return self._replayed(self._options.sample_limit)

    def _resampled_blocks(self) -> Iterator[Block]:
        rows, distinct = self._options.sample_limit, 0
        pool = self._judged(DrawPool(self._sampler, rows))
        for block, count in resample(self._replayed(pool.samples), pool, rows, self._options.seed):
            distinct += count
            yield block
        if distinct < rows / 2 and self.attrs["reliable"]:
            self.attrs |= {"reliable": False, "certified": False}
            why = f"only {distinct:,} of the {rows:,} rows are distinct draws, and the rest are copies"
            advice = "fewer rows" if self._options.method == "auto" else "the method 'auto'"
            warn(UnreliableWarning(f"{why}; try {advice}, or keep the weights"))

    def _judged(self, tally: Weighing) -> Weighing:
        """Run the draws into a tally, and warn of what is amiss."""
        (run,) = sample([Part(self._planner, tally=tally)], self._draws)
        if run.stopped == "interrupt":
            raise KeyboardInterrupt
        if run.verdict.doubt is Doubt.TOO_FEW:  # rows are no estimate, so it is enough that a pilot is sound
            run = run._replace(verdict=self._planner.forecast_by_pilot(self._planner.choice) or run.verdict)
        if not self._resampled:  # the mean of the weights is offered as the probability of the evidence
            run = run.for_its_weight()
        if run.doubt:
            warn_of(run.doubt, self._options)
        self.attrs |= {"reliable": run.verdict.reliable, "certified": run.verdict.certified}
        return tally

    def _replayed(self, samples: int) -> Iterator[Block]:
        """Draws that need no judging, or have had it."""
        options, done = self._options, 0
        chunks = self._sampler.chunks(plan := self._planner.choice.plan, options.seed, samples)
        with (
            progress_bar(options.progress, samples, "samples") as report,
            closing(in_order(self._sampler.draw, plan, chunks, options.threads, options.executor)) as blocks,
        ):
            for block in blocks:
                yield block
                report(done := done + len(block.log_weights))

    def _choose_unit(self, weights: Weighing) -> None:
        log_largest = weights.log_largest + self._log_factor
        if not _LOG_SMALLEST < log_largest < _LOG_LARGEST - math.log(weights.total):
            self._log_factor = -weights.log_largest
            warn(
                f"the weights are outside the range of floats, so all are divided by exp({log_largest!r}); "
                "their ratios are unchanged"
            )

    def frame(self, block: Block, start: int) -> DataFrame:
        import pandas as pd

        categories = cache(pd.CategoricalDtype)  # slow to make, and many variables have the same states
        columns = {
            variable.name: block.columns[variable.name]
            if isinstance(variable, Continuous)
            else pd.Categorical.from_codes(block.columns[variable.name], dtype=categories(variable.states))
            for variable in self._variables
        }
        if self._weighted:
            columns[WEIGHT] = np.exp(block.log_weights + self._log_factor)
        frame = pd.DataFrame(columns, pd.RangeIndex(start, start + len(block.log_weights)), copy=False)
        frame.attrs |= self.attrs
        return frame


class _AllRows(Weighing):
    """Keeps every row."""

    def __init__(self, sampler: Sampler, total: int) -> None:
        super().__init__(sampler)
        try:
            self.rows = Block(
                {name: np.empty(total, kind) for name, kind in sampler.types.items()}, np.empty(total)
            )
        except (MemoryError, ValueError):
            raise CSLWError(f"{total:,} samples do not fit in memory; ask for fewer") from None

    def keep(self, block: Block, weights: Reals, factor: float) -> None:
        self.fill([block], self.samples)

    def fill(self, blocks: Iterable[Block], start: int = 0) -> None:
        for block in blocks:
            rows = slice(start, start := start + len(block.log_weights))
            self.rows.log_weights[rows] = block.log_weights
            for name, column in block.columns.items():
                self.rows.columns[name][rows] = column
