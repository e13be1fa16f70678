"""The library's answers about a random sequence, beside those of the grid filter."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import pandas as pd

import cslw_fast as cf
from tools.sequences import Sequence, sequence

QUESTIONS = ("last state", "first state", "log_evidence")
FILTER = "filter"

_SIGMAS, _SLACK = 5, 0.002  # an estimate is wrong if it is off by more than these standard errors plus this
_ROUNDING = 1e-9  # a smaller standard error is that of an exact number
_NEARLY_CERTAIN = 0.001


class Origin(NamedTuple):
    """What makes a sequence. Its seed is also that of the questions about it."""

    kind: str
    seed: int
    steps: int
    disturbed: bool

    @property
    def name(self) -> str:
        return f"{self.kind}-{self.steps}{'-disturbed' if self.disturbed else ''}"


class Number(NamedTuple):
    label: str
    value: float
    stderr: float
    truth: float
    is_probability: bool = False

    @property
    def excess(self) -> float:
        """The error as a multiple of the largest that is still right."""
        return abs(self.value - self.truth) / (_SIGMAS * self.stderr + _SLACK)

    @property
    def is_uncertain(self) -> bool:
        """An exact number says nothing about standard errors, and nor does a probability near 0 or 1."""
        is_extreme = self.is_probability and min(self.truth, 1 - self.truth) <= _NEARLY_CERTAIN
        return self.stderr > _ROUNDING and not is_extreme

    @property
    def is_covered(self) -> bool:
        return bool(abs(self.value - self.truth) <= 1.96 * self.stderr)


class Answer(NamedTuple):
    """The result of one question, or one row of a filter."""

    origin: Origin
    question: str
    reliable: bool
    numbers: list[Number]

    @property
    def is_wrong(self) -> bool:
        """A number that is NaN is wrong too."""
        return not all(number.excess <= 1 for number in self.numbers)


_Ask = Callable[[cf.Network, Sequence, int], tuple[bool, list[Number]]]


def answers_about(origin: Origin) -> Iterator[Answer]:
    """An answer to each of the `QUESTIONS` by the default method, and then the rows of a particle filter."""
    case = sequence(origin.seed, origin.kind, origin.steps, disturbed=origin.disturbed)
    network = cf.loads(case.rules)
    asks: list[_Ask] = [partial(_state, origin.steps - 1), partial(_state, 0), _log_evidence]
    for question, ask in zip(QUESTIONS, asks, strict=True):
        try:
            reliable, numbers = ask(network, case, origin.seed)
        except cf.NoSurvivorsError:
            reliable, numbers = False, []
        yield Answer(origin, question, reliable, numbers)
    for reliable, numbers in _filtered(network, case, origin.seed):
        yield Answer(origin, FILTER, reliable, numbers)


def _state(step: int, network: cf.Network, case: Sequence, seed: int) -> tuple[bool, list[Number]]:
    """Where there are regimes, the regime is part of the state."""
    x, regime = f"x({step})", f"s({step})"
    post = network.query([x, regime] if case.regimes else x, case.evidence, seed=seed, progress=False)
    numbers = [
        Number(f"{x} {moment}", post[x][moment], post.stderr[x][moment], truth)
        for moment, truth in zip(("mean", "std"), case.smoothed[step], strict=True)
    ]
    if case.regimes:
        found = post[regime]["1"], post.stderr[regime]["1"]
        numbers.append(Number(f"{regime}=1", *found, case.regimes.smoothed[step, 0], is_probability=True))
    return post.reliable, numbers


def _log_evidence(network: cf.Network, case: Sequence, seed: int) -> tuple[bool, list[Number]]:
    log = network.log_evidence(case.evidence, seed=seed, progress=False)
    return log.reliable, [Number("log_evidence", log.value, log.stderr, case.log_evidence[-1])]


def _filtered(network: cf.Network, case: Sequence, seed: int) -> Iterator[tuple[bool, list[Number]]]:
    truths = {"x_mean": case.filtered[:, 0], "x_std": case.filtered[:, 1], "log_evidence": case.log_evidence}
    if case.regimes:
        truths["s_1"] = case.regimes.filtered[:, 0]
    asked, readings = ["x", "s"] if case.regimes else ["x"], pd.DataFrame({"y": case.readings})
    frame = network.filter(asked, readings, stderr=True, method="smc", seed=seed, progress=False)
    for step, row in enumerate(frame.to_dict("records")):
        numbers = [
            Number(f"{label} in row {step}", row[label], row[f"{label}_stderr"], truth[step], label == "s_1")
            for label, truth in truths.items()
        ]
        yield bool(row["reliable"]), numbers
