"""The way between a pgmpy model's labels, which are any hashable objects, and the engine's names."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from numbers import Integral
from typing import Any, cast

import numpy as np
from pgmpy.factors.discrete import DiscreteFactor

from cslw_fast.errors import CSLWError, FormatError
from cslw_fast.formats import model_from_pgmpy
from cslw_fast.formats.pgmpy_dynamic import PGMPY_SLICES, Unrolled
from cslw_fast.formats.pgmpy_model import is_gaussian
from cslw_fast.model.variables import Discrete
from cslw_fast.tasks.engine import Engine

Assignment = Mapping[Any, Any]  # the model's labels of variables -> its labels of their states


class UnknownStateError(CSLWError, KeyError):
    """pgmpy raises a `KeyError` here, and programs catch it."""

    def __str__(self) -> str:
        return str(self.args[0])


class Translation:
    """A pgmpy model as it was at one time, compiled. A dynamic one is unrolled to `slices`."""

    def __init__(self, model: Any, slices: int | None) -> None:
        if is_gaussian(model):
            raise FormatError("CSLWInference takes no LinearGaussianCPD; use cslw_fast.from_pgmpy")
        static = model if slices is None else Unrolled(model, slices)
        self.engine = Engine(model_from_pgmpy(static))
        self.version = fingerprint(model), slices
        self.states = {cpd.variable: list(cpd.state_names[cpd.variable]) for cpd in static.cpds}
        labels = static.nodes() if slices is None else map(tuple, static.nodes())
        self.variables = dict(zip(labels, cast(list[Discrete], self.engine.find_all(None)), strict=True))

    def variable(self, label: Any) -> Discrete:
        if not isinstance(label, Hashable) or label not in self.variables:
            near = self.engine.names.find(label)  # raises, with suggestions, unless it only looks alike
            meant = next(other for other, variable in self.variables.items() if variable is near)
            raise CSLWError(f"unknown variable {label!r}; did you mean {meant!r}?")
        return self.variables[label]

    def position(self, label: Any, state: Any) -> int:
        self.variable(label)
        try:
            return {own: position for position, own in enumerate(self.states[label])}[state]
        except (KeyError, TypeError):
            raise UnknownStateError(
                f"{label!r} has no state {state!r}; its states are {self.states[label]}"
            ) from None

    def wanted(self, labels: list[Any] | set[Any], evidence: Assignment | None) -> dict[Any, Discrete]:
        wanted = dict(zip(labels, [self.variable(label) for label in labels], strict=True))
        if both := [label for label, _ in pairs(evidence) if label in wanted]:
            raise CSLWError(f"{both[0]!r} is in both the variables and the evidence; drop it from one")
        if isinstance(labels, set):  # whose order changes between runs, and the draws with it
            return {label: variable for label, variable in self.variables.items() if label in wanted}
        return wanted

    def others(self, labels: Iterable[Any]) -> dict[Any, Discrete]:
        excluded = set(labels)
        return {label: variable for label, variable in self.variables.items() if label not in excluded}

    def conditions(self, assignment: Assignment | None) -> dict[str, str]:
        return {self.variable(label).name: self._state(label, state) for label, state in pairs(assignment)}

    def likelihood(self, label: Any, weights: Any) -> Any:
        if not isinstance(weights, Mapping):
            return weights
        return {self._state(label, state): weight for state, weight in weights.items()}

    def virtual(self, factor: Any) -> tuple[Any, Any]:
        """A variable's label and its weights: by state if the factor names its states, or else in order."""
        label, weights = label_of(factor), np.asarray(factor.values).tolist()
        states, own = list(factor.state_names[label]), self.states.get(label, [])
        if repr(states) != repr(list(range(len(states)))):  # as pgmpy numbers states that have no names
            return label, dict(zip(states, weights, strict=True))
        if states != own and set(states) == set(own):
            raise CSLWError(
                f"the order of the virtual evidence on {label!r} is unclear; name its states {own}"
            )
        return label, weights

    def factor(self, labels: list[Any], values: Any, state_names: Mapping[Any, Any] | None = None) -> Any:
        """`state_names` may choose and order the states of some variables."""
        names = {label: list(self.states[label]) for label in labels}
        table = np.reshape(values, [len(states) for states in names.values()])
        for label, states in pairs(state_names):
            if label in names:
                positions = [self.position(label, state) for state in states]
                table = table.take(positions, labels.index(label))
                names[label] = [self.states[label][position] for position in positions]
        return DiscreteFactor(labels, table.shape, table, names)

    def _state(self, label: Any, state: Any) -> str:
        return self.variable(label).states[self.position(label, state)]


def fingerprint(model: Any) -> list[Any]:
    cpds = [
        (*cpd.variables, *cpd.state_names[cpd.variable], hash(np.asarray(cpd.values).tobytes()))
        for cpd in model.cpds
    ]
    return [*model.nodes(), *model.edges(), *cpds]


def slices_to_reach(labels: Iterable[Any]) -> int:
    """How far a dynamic network must be unrolled to have these variables. Other labels are refused later."""
    times = [
        label[1] if isinstance(label, tuple) and len(label) == 2 else getattr(label, "time_slice", None)
        for label in labels
    ]
    return max([PGMPY_SLICES, *(int(time) + 1 for time in times if isinstance(time, Integral))])


def label_list(labels: Iterable[Any] | None) -> list[Any] | set[Any]:
    if isinstance(labels, str) or not isinstance(labels, Iterable | None):
        raise CSLWError(f"variables must be a list, such as [{labels!r}]")
    return set(labels) if isinstance(labels, set | frozenset) else [] if labels is None else list(labels)


def label_of(virtual_evidence: Any) -> Any:
    if not isinstance(virtual_evidence, DiscreteFactor) or len(virtual_evidence.variables) != 1:
        raise CSLWError(
            "virtual evidence must be a TabularCPD or DiscreteFactor of one variable, "
            f"not {virtual_evidence!r}"
        )
    return virtual_evidence.variables[0]


def pairs(mapping: Any) -> list[tuple[Any, Any]]:
    if mapping is not None and not hasattr(mapping, "items"):
        raise CSLWError(f"expected a dict with variables as its keys, not {mapping!r}")
    return [] if mapping is None else list(mapping.items())
