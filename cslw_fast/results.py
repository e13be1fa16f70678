"""What questions return."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, fields, replace
from itertools import product
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from cslw_fast.continuous.distributions import Distribution
from cslw_fast.display import plot, tables
from cslw_fast.display.tables import Row
from cslw_fast.errors import CSLWError
from cslw_fast.query.labels import Labelled, Labels
from cslw_fast.runtime.jit import Reals

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from cslw_fast.query.question import Given


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The facts of a run. A result prints as a table, in a terminal or a notebook."""

    samples: int
    """How many samples the estimate rests on."""
    ess: float
    """The effective sample size: about how many unweighted samples they are worth; inf if exact."""
    reliable: bool
    """False if a few heavy weights carry the estimate, or it missed weight. Its errors are then no guide."""
    certified: bool = False
    """True if a bound, and not a forecast, shows that the errors cover whatever the run may have missed."""
    method: str
    """The method that ran; never "auto" or "best"."""
    seed: int
    """The seed, given or drawn."""
    seconds: float
    """The wall-clock time, planning included."""
    stopped: str
    """What ended the run: "samples", "seconds", "tolerance", "cap" or "interrupt"; or "exact"."""
    _doubt: str = ""  # why it is not reliable

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, fit for JSON."""
        facts = {fact.name: getattr(self, fact.name) for fact in fields(Result) if fact.name != "_doubt"}
        return facts | {"ess": self.ess if math.isfinite(self.ess) else None}

    def __repr__(self) -> str:
        return tables.as_text(self._rows(), self)

    def _repr_html_(self) -> str:
        return tables.as_html(self._rows(), self)

    def _rows(self) -> list[Row]:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Posterior(Result, Mapping[str, Mapping[str, float]]):
    """Marginal posteriors: `post[variable][state]`, with errors in `post.stderr[variable][state]`.

    A continuous variable has "mean" and "std" in place of states. Any key that a question takes will do.
    """

    _values: Mapping[str, Mapping[str, float]]
    _errors: Mapping[str, Mapping[str, float]]
    _continuous: frozenset[str]
    _distributions: Mapping[str, Distribution] = field(default_factory=dict)  # of those
    _labels: Labels | None = None  # of all the network's variables
    _given: Given | None = None  # what the question took as given, for drawing it

    @property
    def stderr(self) -> Mapping[Any, Mapping[Any, float]]:
        """The standard errors, laid out like the posterior."""
        return _Table(self._errors, self._labels)

    def __getitem__(self, variable: object) -> Mapping[Any, float]:
        return _Table(self._values, self._labels)[variable]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def quantiles(
        self, variable: object, chances: Iterable[float] = (0.025, 0.25, 0.5, 0.75, 0.975)
    ) -> DataFrame:
        """Quantiles of a continuous variable: the columns "value" and "stderr", indexed by their chances."""
        from pandas import DataFrame, Index

        rows = self._quantiles(variable, [chances] if isinstance(chances, Real) else chances)
        return DataFrame(list(rows.values()), Index(list(rows), name="quantile"), ["value", "stderr"])

    def _quantiles(self, variable: object, chances: Iterable[Any]) -> dict[float, tuple[float, float]]:
        name = (self._labels or Labels(self._values)).among(self._values, variable)
        if name is None or name not in self._distributions:
            what = "is discrete" if name else "was not asked about"
            raise CSLWError(f"{name or variable} {what}, so the posterior has no quantiles of it")
        chances = list(chances)
        if wrong := [each for each in chances if not (isinstance(each, Real) and 0 < float(each) < 1)]:
            raise CSLWError(f"a quantile's chance must be above 0 and below 1, not {wrong[0]!r}")
        return {float(chance): self._distributions[name].quantile(float(chance)) for chance in chances}

    def _with_quantiles(self, chances: Sequence[float]) -> Posterior:
        """A copy with these quantiles after each continuous variable's moments, under keys such as "5%"."""
        values, errors = deepcopy(dict(self._values)), deepcopy(dict(self._errors))
        for name in self._distributions:
            found = {f"{100 * chance:.10g}%": pair for chance, pair in self._quantiles(name, chances).items()}
            values[name] = {**values[name], **{key: value for key, (value, _) in found.items()}}
            errors[name] = {**errors[name], **{key: error for key, (_, error) in found.items()}}
        return replace(self, _values=values, _errors=errors)

    def to_dict(self) -> dict[str, Any]:
        return {"posterior": deepcopy(self._values), "stderr": deepcopy(self._errors), **super().to_dict()}

    def to_frame(self) -> DataFrame:
        """The columns "value" and "stderr", indexed by variable and state."""
        from pandas import DataFrame

        rows = [(row.variable, row.label, row.value, row.stderr) for row in self._rows()]
        return DataFrame(rows, columns=["variable", "state", "value", "stderr"]).set_index(
            ["variable", "state"]
        )

    def plot(self, figure: Figure | None = None) -> Figure:
        """Draw the marginals: bars with 95% error bars, or histograms. Needs the extra `plot`.

        A notebook shows the figure that is returned, and its `savefig` writes a file. For a window, pass an
        empty `pyplot.figure()` to draw on, then call `pyplot.show()`.
        """
        histograms = {name: found.histogram() for name, found in self._distributions.items()}
        return plot.draw(self._rows(), histograms, self, figure)

    def _rows(self) -> list[Row]:
        return [
            Row(variable, label, value, self._errors[variable][label], variable not in self._continuous)
            for variable, values in self._values.items()
            for label, value in values.items()
        ]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Estimate(Result):
    """One number and its standard error."""

    value: float
    stderr: float
    _label: str  # what was estimated, such as "P(BP=LOW | evidence)"

    def __float__(self) -> float:
        return self.value

    def to_dict(self) -> dict[str, Any]:
        return {"value": self.value, "stderr": self.stderr, **super().to_dict()}

    def to_frame(self) -> DataFrame:
        """The columns "value" and "stderr", in one row that is labelled with the question."""
        from pandas import DataFrame

        return DataFrame({"value": self.value, "stderr": self.stderr}, index=[self._label])

    def _rows(self) -> list[Row]:
        return [Row("", self._label, self.value, self.stderr, is_probability=self._label.startswith("P("))]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Joint(Result):
    """A joint posterior. Users get it as a frame, a factor or a printed table."""

    states: Mapping[str, tuple[str, ...]]  # of the variable on each axis
    table: Reals
    errors: Reals

    def to_dict(self) -> dict[str, Any]:
        joint = [
            {"states": dict(zip(self.states, states, strict=True)), "probability": value, "stderr": error}
            for states, value, error in self._cells()
        ]
        return {"joint": joint, **super().to_dict()}

    def to_frame(self) -> DataFrame:
        """A row for each joint state, the last variable changing fastest. The run's facts are its `attrs`."""
        import pandas as pd

        numbers = {"probability": self.table.ravel(), "stderr": self.errors.ravel()}
        if taken := numbers.keys() & self.states:
            raise CSLWError(f"the joint table needs the column name {min(taken)!r}; rename that variable")
        columns, repeats = {}, self.table.size
        for name, states in self.states.items():
            repeats //= len(states)
            codes = np.arange(len(states), dtype=np.min_scalar_type(-len(states))).repeat(repeats)
            columns[name] = pd.Categorical.from_codes(np.tile(codes, self.table.size // len(codes)), states)
        frame = pd.DataFrame(columns | numbers)
        frame.attrs = super().to_dict()
        return frame

    def _rows(self) -> list[Row]:
        return [
            Row(", ".join(self.states), ", ".join(states), value, error, True)
            for states, value, error in self._cells()
        ]

    def _cells(self) -> Iterator[tuple[tuple[str, ...], float, float]]:
        return zip(
            product(*self.states.values()),
            self.table.ravel().tolist(),
            self.errors.ravel().tolist(),
            strict=True,
        )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MostProbable(Result, Mapping[str, str]):
    """The most probable joint state: `best[variable]` is a state. Any key that a question takes will do."""

    exact: bool
    """True if no other state is more probable. Otherwise this is the best that a search found."""
    _states: Labelled[str]
    _is_local: bool = False  # is it only a local optimum, which the samples do not back?

    def __getitem__(self, variable: object) -> str:
        return self._states[variable]

    def __iter__(self) -> Iterator[str]:
        return iter(self._states)

    def __len__(self) -> int:
        return len(self._states)

    def to_dict(self) -> dict[str, Any]:
        return {"states": dict(self._states), "exact": self.exact, **super().to_dict()}

    def to_frame(self) -> DataFrame:
        """The column "state", indexed by variable."""
        from pandas import DataFrame, Index

        return DataFrame({"state": list(self.values())}, Index(list(self), name="variable"))

    def __repr__(self) -> str:
        return tables.states_as_text(self, self)

    def _repr_html_(self) -> str:
        return tables.states_as_html(self, self)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a run. `result` is the estimate so far."""

    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result


class _Table(Mapping[str, Mapping[str, float]]):
    """A view that hands out copies of its rows, so that a result cannot be changed."""

    def __init__(self, rows: Mapping[str, Mapping[str, float]], labels: Labels | None) -> None:
        self._rows, self._labels = rows, labels or Labels(rows)

    def __getitem__(self, variable: object) -> Mapping[Any, float]:
        name = self._labels.among(self._rows, variable)
        if name is None:
            raise KeyError(variable)
        return Labelled(self._rows[name], Labels(self._rows[name], name))

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return repr(self._rows)
