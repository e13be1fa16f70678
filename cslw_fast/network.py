"""The public `Network`, and the ways to get one."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

from cslw_fast import formats
from cslw_fast.display.graph import draw_graph
from cslw_fast.display.pictures import network_picture, posterior_picture
from cslw_fast.errors import CSLWError
from cslw_fast.formats.limits import GROUNDING_SECONDS
from cslw_fast.model.variables import Continuous, Model
from cslw_fast.query.conditions import Conditions
from cslw_fast.query.likelihoods import Likelihoods
from cslw_fast.query.question import Given
from cslw_fast.results import Estimate, MostProbable, Posterior
from cslw_fast.runtime.blas import one_blas_thread
from cslw_fast.sampling.options import Options
from cslw_fast.tasks.engine import Engine
from cslw_fast.tasks.sample import sample_frame
from cslw_fast.tasks.solving import deliver

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Network:
    """A compiled Bayesian network. It is immutable, picklable, and safe to share between threads.

    Get one from `load`, `loads`, `example`, `from_pgmpy` or `from_problog`. Its questions share these
    options:

    samples, seconds, tolerance
        Budgets; the first one met ends the run. Without any, a run takes 100,000 samples. `tolerance` is met
        once the estimate is reliable and every standard error is below it.
    seed
        With the same question, method and number of samples, the same answer on any number of threads and
        any executor. Not across releases, nor where `seconds` ends the run. By default a fresh one.
    method
        "best" is exact where that is quicker than sampling for the budget, and "auto" elsewhere. "auto", the
        default, samples from a proposal of its choice, and "cslw", "lw", "tilted", "buckets" and "smc" each
        name one. "exact" eliminates, and raises `TooWideError` if that does not fit in memory.
    threads, executor
        How many threads to use at most (by default, one per core that the host allows); or a
        `concurrent.futures.Executor` or a Dask `Client` to use instead. BLAS starts none of its own.
    progress
        Whether to show a bar. By default, only for a long run on a terminal.
    do, likelihoods
        Interventions, written like evidence; and soft evidence, a number for each state of a variable.
    """

    __slots__ = ("_engine",)

    def __init__(self, model: Model) -> None:
        self._engine = Engine(model)

    def __reduce__(self) -> tuple[Any, ...]:
        return Network, (self._engine.model,)

    def __repr__(self) -> str:
        return f"<Network of {len(self._engine.names.visible):,} variables>"

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables' names, in the order of their source."""
        return tuple(self._engine.names.visible)

    def states(self, variable: Hashable) -> tuple[str, ...]:
        """The states of a discrete variable."""
        found = self._engine.names.find(variable)
        if isinstance(found, Continuous):
            raise CSLWError(f"{found.name} is continuous, so it has no states")
        return found.states

    def parents(self, variable: Hashable) -> tuple[str, ...]:
        """A variable's parents, in the order of their source."""
        return self._engine.model.parents(self._engine.names.find(variable).name)

    def query(
        self,
        variables: Hashable | Iterable[Hashable] | None = None,
        evidence: Conditions | None = None,
        *,
        samples: float | None = None,
        seconds: float | None = None,
        tolerance: float | None = None,
        seed: int | None = None,
        method: str = "auto",
        threads: int | None = None,
        executor: Any = None,
        progress: bool | None = None,
        do: Conditions | None = None,
        likelihoods: Likelihoods | None = None,
    ) -> Posterior:
        """The marginal posterior of one variable, of several, or with None of all."""
        options = Options.checked(samples, seconds, tolerance, seed, method, threads, executor, progress)
        targets = self._engine.find_all(variables)
        return deliver(self._engine.posterior(targets, Given(evidence, do, likelihoods), options), options)

    def probability(
        self,
        event: Conditions,
        evidence: Conditions | None = None,
        *,
        samples: float | None = None,
        seconds: float | None = None,
        tolerance: float | None = None,
        seed: int | None = None,
        method: str = "auto",
        threads: int | None = None,
        executor: Any = None,
        progress: bool | None = None,
        do: Conditions | None = None,
        likelihoods: Likelihoods | None = None,
    ) -> Estimate:
        """P(event | evidence), where the event is a conjunction, written like evidence."""
        options = Options.checked(samples, seconds, tolerance, seed, method, threads, executor, progress)
        return deliver(self._engine.probability(event, Given(evidence, do, likelihoods), options), options)

    def log_evidence(
        self,
        evidence: Conditions | None = None,
        *,
        samples: float | None = None,
        seconds: float | None = None,
        tolerance: float | None = None,
        seed: int | None = None,
        method: str = "auto",
        threads: int | None = None,
        executor: Any = None,
        progress: bool | None = None,
        do: Conditions | None = None,
        likelihoods: Likelihoods | None = None,
    ) -> Estimate:
        """The natural log of P(evidence); of its density, if a continuous variable is observed."""
        options = Options.checked(samples, seconds, tolerance, seed, method, threads, executor, progress)
        return deliver(self._engine.log_evidence(Given(evidence, do, likelihoods), options), options)

    def joint(
        self,
        variables: Hashable | Iterable[Hashable] | None,
        evidence: Conditions | None = None,
        *,
        samples: float | None = None,
        seconds: float | None = None,
        tolerance: float | None = None,
        seed: int | None = None,
        method: str = "auto",
        threads: int | None = None,
        executor: Any = None,
        progress: bool | None = None,
        do: Conditions | None = None,
        likelihoods: Likelihoods | None = None,
    ) -> DataFrame:
        """The joint posterior of discrete variables: a column for each, then "probability" and "stderr".

        There is a row for each joint state. The facts of the run, such as "certified", are in `attrs`.
        """
        options = Options.checked(samples, seconds, tolerance, seed, method, threads, executor, progress)
        targets = self._engine.find_discrete(variables)
        return deliver(
            self._engine.joint(targets, Given(evidence, do, likelihoods), options), options
        ).to_frame()

    def most_probable(
        self,
        variables: Hashable | Iterable[Hashable] | None = None,
        evidence: Conditions | None = None,
        *,
        samples: float | None = None,
        seconds: float | None = None,
        tolerance: float | None = None,
        seed: int | None = None,
        method: str = "auto",
        threads: int | None = None,
        executor: Any = None,
        progress: bool | None = None,
        do: Conditions | None = None,
        likelihoods: Likelihoods | None = None,
    ) -> MostProbable:
        """The most probable joint state of discrete variables, or with None of all, the others summed out.

        It is exact, and no sample is drawn, where elimination needs only small tables. Elsewhere it is the
        heaviest sampled state, improved by local search if the other variables can be summed out.
        """
        options = Options.checked(samples, seconds, tolerance, seed, method, threads, executor, progress)
        targets = self._engine.find_discrete(variables)
        return deliver(
            self._engine.most_probable(targets, Given(evidence, do, likelihoods), options), options
        )

    @one_blas_thread()
    def query_many(
        self,
        variables: Hashable | Iterable[Hashable] | None,
        cases: DataFrame,
        *,
        stderr: bool = False,
        samples: float | None = None,
        seconds: float | None = None,
        tolerance: float | None = None,
        seed: int | None = None,
        method: str = "auto",
        threads: int | None = None,
        executor: Any = None,
        progress: bool | None = None,
        do: Conditions | None = None,
        likelihoods: Likelihoods | None = None,
    ) -> DataFrame:
        """`query` for each row of `cases`, where a missing cell is unobserved. Budgets apply to each row.

        The result has the same index, the columns of `cases` that name no variable, and a column
        "<variable>_<state>" for each state. `stderr` adds "<variable>_<state>_stderr", "samples", "ess",
        "reliable" and "stopped". A row without an answer gets NaN, and its reason in a column "error".
        """
        from cslw_fast.tasks.table import answer_cases  # which imports pandas

        options = Options.checked(samples, seconds, tolerance, seed, method, threads, executor, progress)
        targets, given = self._engine.find_all(variables), Given(None, do, likelihoods)
        return answer_cases(self._engine, targets, cases, given, options, stderr=stderr)

    @one_blas_thread()
    def log_evidence_many(
        self,
        cases: DataFrame,
        *,
        samples: float | None = None,
        seconds: float | None = None,
        tolerance: float | None = None,
        seed: int | None = None,
        method: str = "auto",
        threads: int | None = None,
        executor: Any = None,
        progress: bool | None = None,
        do: Conditions | None = None,
        likelihoods: Likelihoods | None = None,
    ) -> DataFrame:
        """`log_evidence` for each row of `cases`, which is read as in `query_many`.

        The result has the same index, and the columns "log_evidence" and "stderr". An impossible row gets
        -inf. A row without an answer gets NaN, and its reason in a column "error".
        """
        from cslw_fast.tasks.table import score_cases  # which imports pandas

        options = Options.checked(samples, seconds, tolerance, seed, method, threads, executor, progress)
        return score_cases(self._engine, cases, Given(None, do, likelihoods), options)

    @one_blas_thread()
    def filter(
        self,
        variables: Hashable | Iterable[Hashable] | None,
        cases: DataFrame,
        *,
        stderr: bool = False,
        samples: float | None = None,
        seconds: float | None = None,
        tolerance: float | None = None,
        seed: int | None = None,
        method: str = "auto",
        threads: int | None = None,
        executor: Any = None,
        progress: bool | None = None,
        do: Conditions | None = None,
        likelihoods: Likelihoods | None = None,
    ) -> DataFrame:
        """The state of a dynamic network at each step, given the readings so far, in one pass.

        Row t of `cases` observes slice t, and row t of the result is given rows 0 to t. Names leave the slice
        out: "Rain" stands for (Rain, t), and "rain" for rain(t). Cells and columns are those of `query_many`,
        and "log_evidence" is that of all rows so far. Unless a sampler is named, it is exact where the slices
        are narrow or linear Gaussian. A budget is for the whole pass; but any sampler other than "smc" makes
        a query for each row.
        """
        from cslw_fast.tasks.table import filter_cases  # which imports pandas

        options = Options.checked(samples, seconds, tolerance, seed, method, threads, executor, progress)
        given = Given(None, do, likelihoods)
        asked = self._engine.timeline.find_all(variables)
        return filter_cases(self._engine, asked, cases, given, options, stderr=stderr)

    @one_blas_thread()
    def sample(
        self,
        samples: float,
        evidence: Conditions | None = None,
        *,
        weighted: bool = True,
        seed: int | None = None,
        method: str = "auto",
        threads: int | None = None,
        executor: Any = None,
        progress: bool | None = None,
        do: Conditions | None = None,
        likelihoods: Likelihoods | None = None,
    ) -> DataFrame:
        """A row per sample, with a categorical column per discrete variable and floats for the others.

        Evidence or likelihoods add the column "_weight", whose mean estimates P(evidence). The rows then
        follow the posterior only when they are weighted by it. With `weighted=False` there is no such column,
        and they follow it as they are.
        """
        options = Options.checked(samples, None, None, seed, method, threads, executor, progress)
        return sample_frame(self._engine, Given(evidence, do, likelihoods), options, weighted=weighted)

    def plot(self, post: Posterior | None = None, figure: Figure | None = None) -> Figure:
        """Draw the graph in layers; with a posterior, its bars and its evidence too. Needs the extra `plot`.

        A large network shows only the part that the posterior's question needs. `figure` is as for
        `Posterior.plot`.
        """
        if post is None:
            return draw_graph(network_picture(self._engine), figure)
        if not isinstance(post, Posterior):
            raise CSLWError(f"plot takes the result of query, not a {type(post).__name__}")
        return draw_graph(posterior_picture(self._engine, post, post._given or Given()), figure)

    def to_rules(self) -> str:
        """The network in the rule language, which `load` and `loads` read back."""
        return formats.write_rules(self._engine.model)


def load(path: str | os.PathLike[str], *, encoding: str | None = None, slices: int | None = None) -> Network:
    """Read a network file, gzipped or not. Its content tells the format.

    A dynamic network is unrolled to `slices` time slices, with variables such as "(Rain, 0)".
    """
    return Network(formats.read_model(path, encoding=encoding, slices=slices))


def loads(text: str | bytes, *, encoding: str | None = None, slices: int | None = None) -> Network:
    """Read a network from the content of a file."""
    return Network(formats.parse_model(text, encoding=encoding, slices=slices))


def example(name: str) -> Network:
    """One of the Bayesian network repository's networks, such as "alarm", from pgmpy's installed copy."""
    return Network(formats.read_example(name))


def from_pgmpy(model: Any, *, slices: int | None = None) -> Network:
    """A pgmpy `DiscreteBayesianNetwork` or `LinearGaussianBayesianNetwork`, with its labels as strings.

    A `DynamicBayesianNetwork` is unrolled to `slices` time slices.
    """
    return Network(formats.model_from_pgmpy(model, slices=slices))


def from_problog(
    program: Any, *, encoding: str | None = None, grounding_seconds: float = GROUNDING_SECONDS
) -> tuple[Network, dict[str, str]]:
    """A ProbLog program's network, and its evidence. It needs the extra `problog`.

    `program` is a path, or a program or a ground program of the `problog` package. Grounding runs it, and it
    can call Python and read files, so open only one that you trust. A grounding that takes longer than
    `grounding_seconds` is refused. `encoding` is that of the file at a path.

    The variables are the atoms of its queries and its evidence, with the states "0" and "1".
    """
    from cslw_fast.formats.problog.reader import read_problog  # which imports problog

    model, evidence, _ = read_problog(program, encoding=encoding, seconds=grounding_seconds)
    return Network(model), evidence
