"""A pgmpy network as a `Model`, checked as a file is but of any size. pgmpy itself is not imported."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from cslw_fast.errors import FormatError
from cslw_fast.formats.assembly import Assembler
from cslw_fast.formats.family import Family, Rows
from cslw_fast.formats.linear_gaussian import define_linear
from cslw_fast.formats.pgmpy_dynamic import Unrolled, is_dynamic
from cslw_fast.formats.slices import refuse_slices
from cslw_fast.model.variables import Model
from cslw_fast.runtime.collector import collector_paused


@collector_paused()
def model_from_pgmpy(model: Any, *, slices: int | None = None) -> Model:
    """Variables and states keep the model's order, and are named by `str` of their labels."""
    if is_dynamic(model):
        model = Unrolled(model, slices)
    else:
        refuse_slices(slices)
    if not all(hasattr(model, attribute) for attribute in ("nodes", "predecessors", "cpds")):
        raise FormatError(
            f"expected a pgmpy DiscreteBayesianNetwork or LinearGaussianBayesianNetwork, "
            f"not a {type(model).__name__}"
        )
    names = dict(zip(model.nodes(), _distinct_names(model.nodes()), strict=True))
    cpds = {cpd.variable: cpd for cpd in model.cpds}

    assembler = Assembler(limited=False)
    labels, gaussian = {}, is_gaussian(model)
    for node, name in names.items():
        if node not in cpds:
            raise FormatError(f"{name} has no CPD", variable=name)
        if gaussian:
            assembler.declare_real(name, None)
        else:
            labels[node] = _state_labels(cpds[node], name)
            assembler.declare(name, _distinct_names(labels[node]), None)
    for node, name in names.items():
        parents = cpds[node].variables[1:]
        if set(parents) != set(model.predecessors(node)):
            cause = f"the CPD of {name} is given {parents}, but its parents are {[*model.predecessors(node)]}"
            raise FormatError(cause, variable=name)
        family = assembler.family(name, [names[parent] for parent in parents], None)
        if gaussian:
            _define_gaussian(assembler, family, cpds[node])
        else:
            assembler.reserve(family, family.entry_count)
            assembler.define_table(family, family.distributions(_rows(cpds[node], family, labels)))
    return assembler.finish()


def is_gaussian(model: Any) -> bool:
    """Whether it has CPDs, and all are linear Gaussian."""
    cpds = getattr(model, "cpds", ())
    return bool(cpds) and all(hasattr(cpd, "beta") and hasattr(cpd, "std") for cpd in cpds)


def _define_gaussian(assembler: Assembler, family: Family, cpd: Any) -> None:
    try:
        coefficients = np.ravel(cpd.beta).astype(np.float64).tolist()
        deviation = np.asarray(cpd.std, np.float64).item()
    except (TypeError, ValueError) as error:
        raise family.error(f"the beta and std of {family} should be numbers") from error
    if deviation < 0:
        raise family.error(f"{family} has a negative standard deviation")
    define_linear(assembler, family, coefficients, deviation * deviation)


def _distinct_names(labels: Iterable[Any]) -> list[str]:
    """`str` of each label. Where two agree, as 1 and "1" do, the later one gets primes."""
    spellings = [str(label) for label in labels]
    reserved = set(spellings)
    names: dict[str, None] = {}
    for spelling in spellings:
        name = spelling
        while name in names or (name != spelling and name in reserved):
            name += "'"
        names[name] = None
    return list(names)


def _state_labels(cpd: Any, name: str) -> list[Any]:
    if not (hasattr(cpd, "values") and hasattr(cpd, "state_names")):
        cause = f"{name} has a {type(cpd).__name__}, and CPDs must be all tables or all linear Gaussian"
        raise FormatError(cause, variable=name)
    labels = list(cpd.state_names[cpd.variable])
    if len(set(labels)) != len(labels):
        raise FormatError(f"{name} has two equal states among {labels}", variable=name)
    return labels


def _rows(cpd: Any, family: Family, labels: dict[Any, list[Any]]) -> Rows:
    """The CPD's rows, with each parent's states in the order of that parent's own CPD."""
    values = np.asarray(cpd.values, np.float64)  # [child, *parents]
    if values.shape != (shape := tuple(len(labels[node]) for node in cpd.variables)):
        raise family.error(f"the CPD of {family} has the shape {values.shape}, but its states need {shape}")
    for axis, parent in enumerate(cpd.variables[1:], 1):
        listed = {label: position for position, label in enumerate(cpd.state_names[parent])}
        if listed.keys() != set(labels[parent]):
            raise family.error(
                f"the CPD of {family} gives {parent} the states {[*listed]}, not {labels[parent]}"
            )
        values = values.take([listed[label] for label in labels[parent]], axis)
    return values.reshape(len(family.states), -1).T
