"""The flags that subcommands share. Each `add_` function has a partner that reads what was given."""

from __future__ import annotations

import os
import sys
import time
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from cslw_fast import formats
from cslw_fast.cli import cluster
from cslw_fast.cli.console import UsageError
from cslw_fast.errors import CSLWError, FormatError
from cslw_fast.formats.limits import GROUNDING_SECONDS
from cslw_fast.formats.reading import Source
from cslw_fast.formats.slices import refuse_slices
from cslw_fast.model.variables import Discrete, Model
from cslw_fast.query.conditions import resolve
from cslw_fast.query.question import Given
from cslw_fast.sampling.options import DEFAULT_SAMPLES, METHODS, Options
from cslw_fast.tasks.engine import Engine


class Parser(ArgumentParser):
    """Reports a mistake in one line. It takes no abbreviations, which a new flag could make ambiguous."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see '{self.prog} --help'")


def add_network(parser: ArgumentParser) -> None:
    parser.add_argument(
        "network", metavar="NETWORK", help="a network file, or an example's name such as alarm"
    )
    parser.add_argument("--encoding", metavar="NAME", help="of the input files (default: detected)")
    parser.add_argument(
        "--slices",
        type=int,
        metavar="N",
        help="unroll a dynamic network this far (default: as its file says)",
    )
    parser.add_argument(
        "--problog",
        action="store_true",
        help="run NETWORK as a ProbLog program, with its evidence and queries",
    )
    parser.add_argument(
        "--grounding-seconds",
        type=_number,
        metavar="S",
        help=f"how long ProbLog may take to ground it (default: {GROUNDING_SECONDS:g})",
    )
    parser.add_argument("-o", "--output", metavar="FILE", help="write to FILE, not to standard output")


def read_source(arguments: Namespace) -> Source:
    if not arguments.problog:
        if arguments.grounding_seconds is not None:
            raise UsageError("--grounding-seconds is for --problog")
        return Source(_read_model(arguments), {}, [])
    from cslw_fast.formats.problog.reader import read_problog  # which imports problog

    refuse_slices(arguments.slices)
    seconds = GROUNDING_SECONDS if arguments.grounding_seconds is None else arguments.grounding_seconds
    with redirect_stdout(sys.stderr):  # what the program prints is no part of the answer
        return read_problog(Path(arguments.network), encoding=arguments.encoding, seconds=seconds)


def _read_model(arguments: Namespace) -> Model:
    """A file wins over an example of the same name."""
    source = arguments.network
    is_file = os.path.exists(source) and not os.path.isdir(source)
    if is_file or not source.replace("-", "_").isidentifier():
        return formats.read_model(source, encoding=arguments.encoding, slices=arguments.slices)
    refuse_slices(arguments.slices)
    try:
        return formats.read_example(source)
    except CSLWError as error:
        raise CSLWError(f"there is no file {source!r}, and {error}") from error


def add_question(parser: ArgumentParser) -> None:
    parser.add_argument(
        "variables", nargs="*", default=[], metavar="VARIABLE", help="whose posteriors to find (default: all)"
    )
    instead = parser.add_argument_group("instead of variables").add_mutually_exclusive_group()
    instead.add_argument(
        "--event", action="append", metavar="NAME=STATE", help="the probability that all of these hold"
    )
    instead.add_argument("--log-evidence", action="store_true", help="the natural log of P(evidence)")
    parser.add_argument("--json", action="store_true", help="print JSON")


def check_question(arguments: Namespace) -> None:
    if arguments.variables and (arguments.event or arguments.log_evidence):
        flag = "--event" if arguments.event else "--log-evidence"
        raise UsageError(
            f"give variables or {flag}, not both; {arguments.variables[0]!r} counts as a variable"
        )


def add_plot(parser: ArgumentParser, what: str) -> None:
    parser.add_argument(
        "--plot", type=_plot_path, metavar="FILE", help=f"also draw {what}: .png, .svg or .pdf"
    )


def plot_format(path: str) -> str:
    return os.path.splitext(path)[1].removeprefix(".").lower()


def _plot_path(path: str) -> str:
    if plot_format(path) not in ("png", "svg", "pdf"):
        raise ArgumentTypeError(f"{path!r} must end in .png, .svg or .pdf")
    return path


def add_given(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("what is given")
    repeatable: dict[str, Any] = {"action": "append", "default": []}
    group.add_argument(
        "-e", "--evidence", **repeatable, metavar="NAME=STATE", help="also NAME={A,B}, NAME!=STATE or NAME>30"
    )
    group.add_argument(
        "--evidence-file", **repeatable, metavar="FILE", help="evidence from a UAI or Ergo .evid file"
    )
    group.add_argument("--do", **repeatable, metavar="NAME=STATE", help="an intervention")
    group.add_argument(
        "--likelihood",
        **repeatable,
        type=_likelihood,
        metavar="NAME=W,W,...",
        help="soft evidence: a weight for each state, in order",
    )


class Inputs(NamedTuple):
    engine: Engine
    given: Given  # with a ProbLog program's evidence
    variables: list[str] | None  # that are named, or else a ProbLog program's queries, or else None for all


def read_inputs(arguments: Namespace) -> Inputs:
    source = read_source(arguments)
    engine, variables = Engine(source.model), getattr(arguments, "variables", None) or source.queries or None
    evidence = [*resolve(engine.names, source.evidence), *arguments.evidence]
    for path in arguments.evidence_file:
        evidence += _read_evidence_file(path, arguments.encoding, engine)
    likelihoods: dict[str, list[float]] = {}
    for name, weights in arguments.likelihood:
        variable = engine.names.lookup(name)  # the question reports a name that is unknown
        if likelihoods.setdefault(variable.name if variable else name, weights) is not weights:
            raise CSLWError(f"--likelihood names {name} twice; multiply the weights into one list")
    return Inputs(engine, Given(evidence, arguments.do, likelihoods), variables)


def _likelihood(text: str) -> tuple[str, list[float]]:
    name, _, weights = text.rpartition("=")
    with suppress(ValueError):
        if name:
            return name, [float(weight) for weight in weights.split(",")]
    raise ArgumentTypeError(f"expected a name and a weight for each state, like HR=0.1,0.7,0.2, not {text!r}")


def _read_evidence_file(path: str, encoding: str | None, engine: Engine) -> Iterator[str]:
    variables = engine.find_all(None)
    for position, state in formats.read_evidence(path, encoding=encoding):
        if position >= len(variables):
            raise FormatError(f"no variable {position}: the network's are 0 to {len(variables) - 1}", path)
        variable = variables[position]
        if not (isinstance(variable, Discrete) and state < variable.size):
            raise FormatError(f"variable {position} ({variable.name}) has no state number {state}", path)
        yield f"{variable.name}={variable.states[state]}"


def add_run(parser: ArgumentParser, *, budgets: bool = True) -> None:
    """Without `budgets`, only a number of samples can end the run."""
    group = parser.add_argument_group("the run")
    group.add_argument(
        "-n", "--samples", type=_number, metavar="N", help=f"such as 1e6 (default: {DEFAULT_SAMPLES:,})"
    )
    if budgets:
        group.add_argument("--seconds", type=_number, metavar="S", help="stop after this long")
        group.add_argument(
            "--tolerance", type=_number, metavar="E", help="stop once every standard error is below E"
        )
    else:
        parser.set_defaults(seconds=None, tolerance=None)
    group.add_argument("--seed", type=_number, metavar="N", help="repeat a run (default: a fresh seed)")
    group.add_argument(
        "--method",
        choices=METHODS,
        default="auto",
        help="how to sample; or exact; or best, the quicker of exact and auto (default: auto)",
    )
    group.add_argument("--threads", type=_number, metavar="N", help="the most cores to use (default: all)")
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    group.add_argument(
        "--progress", action=BooleanOptionalAction, help="show a bar (default: for a long run on a terminal)"
    )


@contextmanager
def run_options(arguments: Namespace) -> Iterator[Options]:
    """The options, with any cluster connected. The clock of `--seconds` starts here."""
    names = ("samples", "seconds", "tolerance", "seed", "method", "threads", "progress")
    options = Options.checked(**{name: getattr(arguments, name) for name in names})
    with nullcontext() if arguments.scheduler is None else cluster.connected(arguments.scheduler) as client:
        yield replace(options, executor=client, started=time.perf_counter())


def _number(text: str) -> float:
    for kind in (int, float):  # a float would round a long seed
        with suppress(ValueError):
            return kind(text)
    raise ArgumentTypeError(f"expected a number, such as 1000000 or 1e6, not {text!r}")
