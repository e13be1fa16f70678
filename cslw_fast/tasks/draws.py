"""The samples themselves, drawn in blocks of bounded size, and a tally of their weights."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cslw_fast.compiler.program import LANES
from cslw_fast.continuous.slices import values_in
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.model.variables import Continuous, Variable
from cslw_fast.query.question import Question
from cslw_fast.runtime.jit import Reals
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.plan import MAX_CHUNK_CYCLES, BasePlan, Chunk
from cslw_fast.sampling.planner import Planner
from cslw_fast.sampling.plans import Plans
from cslw_fast.sampling.run import Tally, Work
from cslw_fast.sampling.sums import Sums

_CELLS_PER_BLOCK = 2**21
_MAX_BATCHES_PER_BLOCK = 64


class Block(NamedTuple):
    """Consecutive samples."""

    columns: dict[str, NDArray[Any]]  # by variable: positions of states, or real values
    log_weights: Reals  # without the question's `log_constant`
    sums: Sums | None = None  # as in `Draws`


def plan_draws(
    question: Question, variables: Sequence[Variable], options: Options, *, all_evidence: bool
) -> Planner:
    """With `all_evidence` the mean weight estimates P(evidence). Without, evidence that cannot affect the
    variables is left out, which evens the weights."""
    targets = [question.target(variable) for variable in variables if variable.name not in question.known]
    return Planner(question.problem(targets, all_evidence=all_evidence), options, Plans)


class Sampler:
    """Draws some variables by a plan from `plan_draws`. It holds only what a worker needs."""

    def __init__(self, question: Question, variables: Sequence[Variable]) -> None:
        self.types = {variable.name: _column_type(variable) for variable in variables}
        free = [variable for variable in variables if variable.name not in question.known]
        self._known, self._free = question.known, [variable.name for variable in free]
        self._slices = {
            v.name: question.slices(v) for v in free if isinstance(v, Continuous) and not question.is_real(v)
        }
        self._real = [variable.name for variable in free if question.is_real(variable)]

    def chunks(self, plan: BasePlan, seed: int, samples: int) -> Iterator[Chunk]:
        """The seed decides their samples, so a second pass gives the same ones."""
        most = min(_CELLS_PER_BLOCK // max(len(self.types), 1), _MAX_BATCHES_PER_BLOCK * LANES)
        size = plan.unit * max(min(most, int(MAX_CHUNK_CYCLES / plan.cost)) // plan.unit, 1)
        for number, start in enumerate(range(0, samples, size)):
            yield Chunk(seed, number, min(size, samples - start))

    def draw(self, plan: BasePlan, chunk: Chunk) -> Block:
        draws = plan.draw_chunk(chunk)
        drawn = dict(zip(self._free, draws.states, strict=True))
        values = dict(zip(self._real, draws.values, strict=True))
        generator = np.random.default_rng([chunk.seed, chunk.number])
        columns: dict[str, NDArray[Any]] = {}
        for name, kind in self.types.items():
            if name in self._known:
                columns[name] = np.full(chunk.samples, self._known[name], kind)
            elif name in values:
                columns[name] = values[name]
            elif name in self._slices:
                columns[name] = values_in(self._slices[name], drawn[name], generator)
            else:
                columns[name] = drawn[name].astype(kind)
        return Block(columns, draws.log_weights, draws.sums)


class Weighing(Tally):
    """Looks at each sample, and keeps the sums of the weights, in units of the largest so far."""

    _plan_sums: Sums | None

    def __init__(self, sampler: Sampler) -> None:
        self._sampler, self.log_largest, self.total, self.squares = sampler, -math.inf, 0.0, 0.0

    def start(self, plan: BasePlan) -> Work:
        self.samples, self.log_largest, self.total, self.squares = 0, -math.inf, 0.0, 0.0
        self.plan, self._plan_sums = plan, None
        return partial(self._sampler.draw, plan)

    def chunks(self, seed: int, samples: int) -> Iterator[Chunk]:
        return self._sampler.chunks(self.plan, seed, samples)

    def add(self, result: Block) -> None:
        log_largest = max(self.log_largest, float(result.log_weights.max()))
        unit = log_largest if log_largest > -math.inf else 0.0
        weights, factor = np.exp(result.log_weights - unit), math.exp(self.log_largest - unit)
        self.keep(result, weights, factor)
        if result.sums:
            self._plan_sums = self._plan_sums.followed_by(result.sums) if self._plan_sums else result.sums
        self.samples, self.log_largest = self.samples + len(weights), log_largest
        self.total = self.total * factor + float(weights.sum())
        self.squares = self.squares * factor**2 + float(np.square(weights).sum())

    def keep(self, block: Block, weights: Reals, factor: float) -> None:
        """`weights` are the block's, in the new unit, and `factor` converts earlier ones to that unit."""

    def evaluation(self) -> Evaluation:
        if self._plan_sums:
            return self.plan.read(self._plan_sums)
        if not self.total:
            return Evaluation(np.empty((0, 1)), np.zeros(1), self.samples, ess=0.0, heaviest=1.0)
        log_mean = np.array([self.log_largest + math.log(self.total / self.samples)])
        ess = self.total**2 / self.squares
        return Evaluation(np.empty((0, 1)), log_mean, self.samples, ess=ess, heaviest=1 / self.total)


def _column_type(variable: Variable) -> np.dtype[Any]:
    """For states, the signed type that pandas keeps codes in, which saves it a copy."""
    return np.dtype(float) if isinstance(variable, Continuous) else np.min_scalar_type(-variable.size - 2)
