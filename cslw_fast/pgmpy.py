"""A drop-in for pgmpy's inference classes. Only it and `adapter/` know pgmpy's labels and factors."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd
from pgmpy.inference import VariableElimination

from cslw_fast.adapter.arguments import in_either_order
from cslw_fast.adapter.causal import Adjustment
from cslw_fast.adapter.frames import categorical, check_frame, count_samples, frame_of
from cslw_fast.adapter.prediction import Prediction, most_probable
from cslw_fast.adapter.translation import (
    Assignment,
    Translation,
    fingerprint,
    label_list,
    label_of,
    pairs,
    slices_to_reach,
)
from cslw_fast.errors import CSLWError
from cslw_fast.formats.pgmpy_dynamic import is_dynamic
from cslw_fast.formats.slices import refuse_slices, slice_count
from cslw_fast.model.variables import Discrete
from cslw_fast.query.question import Given
from cslw_fast.runtime.blas import one_blas_thread
from cslw_fast.sampling.options import Options
from cslw_fast.tasks.sample import Samples
from cslw_fast.tasks.solving import deliver

__all__ = ["CSLWInference"]

_EXACT_CELLS = 2**22  # A factor has no error to show, so by default this many are always worth the wait.


class _Call(NamedTuple):
    """The arguments of one call, translated."""

    translation: Translation
    wanted: dict[Any, Discrete]  # by label
    given: Given


class CSLWInference(VariableElimination):
    """Use it where you would use `VariableElimination` or `ApproxInference`, on a discrete Bayesian network.

    The options are those of `cslw_fast.Network`, and hold for every query. Without a method or a budget,
    the method is "best", since a factor has no error to show. Variables and states, in `do` and
    `likelihoods` too, go by the model's own labels. An instance is safe to share between threads.
    """

    def __init__(
        self,
        model: Any,
        *,
        samples: float | None = None,
        seconds: float | None = None,
        tolerance: float | None = None,
        seed: int | None = None,
        method: str | None = None,
        threads: int | None = None,
        executor: Any = None,
        progress: bool | None = None,
        do: Assignment | None = None,
        likelihoods: Mapping[Any, Mapping[Any, float] | Sequence[float]] | None = None,
    ) -> None:
        self._translation = Translation(model, slices_to_reach([]) if is_dynamic(model) else None)
        super().__init__(model)
        self._settings: dict[str, Any] = {
            "samples": samples,
            "seconds": seconds,
            "tolerance": tolerance,
            "seed": seed,
            "method": method,
            "threads": threads,
            "executor": executor,
            "progress": progress,
        }
        self._do, self._likelihoods = do, likelihoods
        self._options(None, None, True)
        translation, _, given = self._translate()
        translation.engine.question(given)

    def __call__(self, model: Any) -> Adjustment:
        """For `CausalInference`, which calls the instance that it is given."""
        if model is self.model:
            return Adjustment(self, self._intervened)
        return CSLWInference(model, **self._settings, do=self._do, likelihoods=self._likelihoods)(model)

    @in_either_order
    def query(
        self,
        variables: Iterable[Hashable],
        evidence: Assignment | None = None,
        virtual_evidence: Iterable[Any] | None = None,
        elimination_order: object = "greedy",
        joint: bool = True,
        show_progress: bool = True,
        *,
        n_samples: float | None = None,
        samples: pd.DataFrame | None = None,
        state_names: Mapping[Any, Sequence[Any]] | None = None,
        seed: int | None = None,
    ) -> Any:
        """The joint posterior as a `DiscreteFactor`, or with `joint=False` a dict of one per variable.

        `n_samples` and `seed` replace the instance's `samples` and `seed`. A frame of `samples` is counted
        instead. `state_names` chooses and orders the factor's states. `elimination_order` is ignored.
        """
        if not (labels := label_list(variables)):
            raise CSLWError("the variables to query must contain at least one variable")
        translation, wanted, given = self._translate(labels, evidence, virtual_evidence)
        options = self._options(n_samples, seed, show_progress)
        groups = [list(wanted)] if joint else [[label] for label in wanted]
        tables: list[Any]
        if samples is not None:
            tables = [count_samples(translation, check_frame(samples), group, evidence) for group in groups]
        elif len(groups) < len(wanted):
            tables = [deliver(translation.engine.joint(list(wanted.values()), given, options), options).table]
        else:
            post = deliver(translation.engine.posterior(list(wanted.values()), given, options), options)
            tables = [list(post[variable.name].values()) for variable in wanted.values()]
        factors = [translation.factor(*pair, state_names) for pair in zip(groups, tables, strict=True)]
        return factors[0] if joint else dict(zip(wanted, factors, strict=True))

    @in_either_order
    def map_query(
        self,
        variables: Iterable[Hashable] | None = None,
        evidence: Assignment | None = None,
        virtual_evidence: Iterable[Any] | None = None,
        elimination_order: object = "MinFill",
        show_progress: bool = True,
        *,
        n_samples: float | None = None,
        samples: pd.DataFrame | None = None,
        state_names: Mapping[Any, Sequence[Any]] | None = None,
        seed: int | None = None,
    ) -> dict[Any, Any]:
        """`Network.most_probable`, by default of all the variables that are not observed.

        With `samples` or `state_names`, it is the largest cell of the factor that `query` gives.
        """
        virtual = list(virtual_evidence or ())
        translation, wanted, given = self._translate(variables, evidence, virtual)
        if samples is not None or state_names is not None:
            approximate: dict[str, Any] = {
                "n_samples": n_samples,
                "samples": samples,
                "state_names": state_names,
                "seed": seed,
            }
            factor = self.query(wanted, evidence, virtual, show_progress=show_progress, **approximate)
            return dict(factor.assignment([factor.values.argmax()])[0])
        options = self._options(n_samples, seed, show_progress)
        best = most_probable(translation, list(wanted.values()), given, options)
        return {
            label: translation.states[label][variable.states.index(best[variable.name])]
            for label, variable in wanted.items()
        }

    def max_marginal(
        self,
        variables: Iterable[Hashable] | None = None,
        evidence: Assignment | None = None,
        elimination_order: object = "MinFill",
        show_progress: bool = True,
    ) -> float:
        """The posterior probability of the state that `map_query` finds."""
        translation, wanted, given = self._translate(variables, evidence)
        options = self._options(None, None, show_progress)
        best = most_probable(translation, list(wanted.values()), given, options)
        options = self._options(None, None, show_progress)  # with a clock of its own
        return deliver(translation.engine.probability(dict(best), given, options), options).value

    def get_distribution(
        self,
        samples: pd.DataFrame,
        variables: Iterable[Hashable],
        state_names: Mapping[Any, Sequence[Any]] | None = None,
        joint: bool = True,
    ) -> Any:
        """The distribution of some variables in a frame of samples."""
        return self.query(variables, joint=joint, samples=check_frame(samples), state_names=state_names)

    @one_blas_thread()
    def predict(
        self,
        data: pd.DataFrame,
        *,
        stochastic: bool = False,
        n_samples: float | None = None,
        seed: int | None = None,
        show_progress: bool = True,
    ) -> pd.DataFrame:
        """`data`, with its gaps and the variables that it lacks in each row's most probable joint state.

        `stochastic` draws that state from the row's posterior instead. A row without an answer gets NaN.
        """
        prediction = self._prediction(data, self._options(n_samples, seed, show_progress))
        return prediction.states(stochastic=stochastic)

    @one_blas_thread()
    def predict_probability(
        self,
        data: pd.DataFrame,
        *,
        n_samples: float | None = None,
        seed: int | None = None,
        show_progress: bool = True,
    ) -> pd.DataFrame:
        """Each row's posteriors of the variables that `data` lacks, in columns "<variable>_<state>"."""
        return self._prediction(data, self._options(n_samples, seed, show_progress)).probabilities()

    @one_blas_thread()
    def simulate(
        self,
        n_samples: float = 10,
        do: Assignment | None = None,
        evidence: Assignment | None = None,
        virtual_evidence: Iterable[Any] | None = None,
        *,
        n_time_slices: int | None = None,
        include_latents: bool = False,
        seed: int | None = None,
        show_progress: bool = True,
    ) -> pd.DataFrame:
        """Rows that follow the posterior, with a categorical column for each variable."""
        if not is_dynamic(self.model):
            refuse_slices(n_time_slices)
        slices = None if n_time_slices is None else slice_count(n_time_slices, 0, 1)
        translation, _, given = self._intervened(do)._translate(None, evidence, virtual_evidence, slices)
        options = replace(self._options(n_samples, seed, show_progress), seconds=None, tolerance=None)
        if options.method == "exact":
            options = replace(options, method="auto")
        columns = Samples(translation.engine, given, options, weighted=False).whole().columns
        shown = translation.others([] if include_latents else self.model.latents)
        return frame_of(
            {label: categorical(translation.states[label], columns[v.name]) for label, v in shown.items()}
        )

    def _prediction(self, data: pd.DataFrame, options: Options) -> Prediction:
        translation, _, given = self._translate(check_frame(data).columns)
        return Prediction(translation, data, given, options)

    def _intervened(self, do: Assignment | None) -> CSLWInference:
        self._current(self._translation.version[1])  # here, where it is kept
        other = copy.copy(self)
        other._do = dict([*pairs(self._do), *pairs(do)])
        return other

    def _translate(
        self,
        variables: Iterable[Any] | None = None,
        evidence: Assignment | None = None,
        virtual_evidence: Iterable[Any] | None = None,
        slices: int | None = None,
    ) -> _Call:
        """Without `variables`, all that are not observed are wanted."""
        labels, virtual, observed = label_list(variables), list(virtual_evidence or ()), dict(pairs(evidence))
        if is_dynamic(self.model) and slices is None:
            fixed = [label for label, _ in [*pairs(self._do), *pairs(self._likelihoods)]]
            slices = slices_to_reach([*labels, *observed, *fixed, *map(label_of, virtual)])
        translation = self._current(slices)
        likelihoods: dict[str, Any] = {}
        for label, weights in [*pairs(self._likelihoods), *map(translation.virtual, virtual)]:
            name = translation.variable(label).name
            if name in likelihoods:
                raise CSLWError(f"{label!r} has two likelihoods; multiply them into one")
            likelihoods[name] = translation.likelihood(label, weights)
        wanted = translation.wanted(labels, evidence) or translation.others(observed)
        given = Given(translation.conditions(evidence), translation.conditions(self._do), likelihoods)
        return _Call(translation, wanted, given)

    def _current(self, slices: int | None) -> Translation:
        """pgmpy's own classes see changes to their model, so this one must too."""
        translation = self._translation  # another thread may replace it
        if translation.version != (fingerprint(self.model), slices):
            translation = self._translation = Translation(self.model, slices)
        return translation

    def _options(self, samples: float | None, seed: int | None, show_progress: bool) -> Options:
        changes: dict[str, Any] = {
            "samples": samples,
            "seed": seed,
            "progress": None if show_progress else False,
        }
        settings = {
            key: value for key, value in [*self._settings.items(), *changes.items()] if value is not None
        }
        if settings.keys().isdisjoint(["method", "samples", "seconds", "tolerance"]):
            return replace(Options.checked(method="best", **settings), exact_cells=_EXACT_CELLS)
        return Options.checked(**settings)
