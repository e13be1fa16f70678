"""The samples themselves, drawn in blocks of bounded size, and a running summary of their weights."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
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
from cslw_fast.sampling.plan import Chunk, Plan
from cslw_fast.sampling.planner import Planner

_CELLS_PER_BLOCK = 2**21
_MAX_BATCHES_PER_BLOCK = 64


class Block(NamedTuple):
    """Consecutive samples."""

    columns: dict[str, NDArray[Any]]  # by variable: positions of states, or real values
    log_weights: Reals  # without the question's `log_constant`


def plan_draws(
    question: Question, variables: Iterable[Variable], options: Options, *, all_evidence: bool
) -> Planner:
    """With `all_evidence` the mean weight estimates P(evidence). Without, evidence that cannot affect the
    variables is left out, which evens the weights."""
    targets = [question.target(variable) for variable in variables if variable.name not in question.known]
    return Planner(question.problem(targets, all_evidence=all_evidence), options, export=True)


class Sampler:
    """Draws some variables by a plan from `plan_draws`. It holds only what a worker needs."""

    def __init__(self, question: Question, variables: Iterable[Variable], plan: Plan) -> None:
        variables = list(variables)
        free = [variable for variable in variables if variable.name not in question.known]
        self.types = {variable.name: _column_type(variable) for variable in variables}
        self._plan, self._known, self._free = plan, question.known, [variable.name for variable in free]
        self._slices = {
            v.name: question.slices(v) for v in free if isinstance(v, Continuous) and not question.is_real(v)
        }
        self._real = [variable.name for variable in free if question.is_real(variable)]

    def chunks(self, options: Options) -> Iterator[Chunk]:
        """The seed decides their samples, so a second pass gives the same ones."""
        total = options.sample_limit
        size = LANES * min(
            max(_CELLS_PER_BLOCK // (LANES * max(len(self.types), 1)), 1), _MAX_BATCHES_PER_BLOCK
        )
        for number, start in enumerate(range(0, total, size)):
            yield Chunk(options.seed, number, min(size, total - start))

    def draw(self, chunk: Chunk) -> Block:
        draws = self._plan.draw_chunk(chunk)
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
        return Block(columns, draws.log_weights)


class Weights:
    """A running summary of a run's weights. Its sums are in units of the largest weight so far."""

    def __init__(self, blocks: Iterable[Block] = ()) -> None:
        self.samples, self.log_largest, self.total, self.squares = 0, -math.inf, 0.0, 0.0
        for block in blocks:
            self.add(block.log_weights)

    def add(self, log_weights: Reals) -> tuple[Reals, float]:
        """Returns the new weights in the new unit, and the factor that converts earlier ones to it."""
        self.samples += len(log_weights)
        log_largest = max(self.log_largest, float(log_weights.max()))
        if log_largest == -math.inf:
            return np.zeros(len(log_weights)), 1.0
        weights, factor = np.exp(log_weights - log_largest), math.exp(self.log_largest - log_largest)
        self.log_largest = log_largest
        self.total = self.total * factor + float(weights.sum())
        self.squares = self.squares * factor**2 + float(np.square(weights).sum())
        return weights, factor

    def evaluation(self) -> Evaluation:
        if not self.total:
            return Evaluation(np.empty((0, 1)), np.zeros(1), self.samples, 0.0, 1.0)
        log_mean = np.array([self.log_largest + math.log(self.total / self.samples)])
        return Evaluation(
            np.empty((0, 1)), log_mean, self.samples, self.total**2 / self.squares, 1 / self.total
        )


def _column_type(variable: Variable) -> np.dtype[Any]:
    """For states, the signed type that pandas keeps codes in, which saves it a copy."""
    return np.dtype(float) if isinstance(variable, Continuous) else np.min_scalar_type(-variable.size - 2)
