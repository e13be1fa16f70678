"""Measure a query's samples a second, and how its error falls with the number of samples."""

from __future__ import annotations

import time
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from statistics import median
from typing import Any, NamedTuple

from cslw_fast.cli import arguments as shared
from cslw_fast.cli.console import UsageError, say
from cslw_fast.cli.output import as_json, writing
from cslw_fast.cli.query import answer
from cslw_fast.display.tables import facts
from cslw_fast.display.text import aligned
from cslw_fast.errors import NoSurvivorsError, TooWideError
from cslw_fast.measuring import Accuracy, Answer, Values, accuracy, samples_lasting, timed
from cslw_fast.results import Estimate, Posterior, Result
from cslw_fast.sampling.options import MAX_SAMPLES, Options

_REFERENCE_FACTOR = 100  # times the table's last row, so its own error is a tenth of that row's
_FIRST_ROW = 100
_RATE_SECONDS, _RATE_RUNS = 0.1, 5
_UNRELIABLE = "the reference is unreliable, so the errors against it are too; try more samples"


class _Report(NamedTuple):
    rate: float  # samples a second
    place: str  # where the samples were drawn
    rows: dict[int, Accuracy]  # by the number of samples
    reference: Result


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = (
        "The table goes up to --samples. Its errors are against a reference: the exact answer if "
        f"that fits, or else one run of the method auto with {_REFERENCE_FACTOR} times as many samples."
    )
    shared.add_network(parser)
    shared.add_question(parser)
    parser.add_argument("--runs", type=_runs, default=20, metavar="N", help="for each row (default: 20)")
    shared.add_given(parser)
    shared.add_run(parser, budgets=False)


def run(arguments: Namespace) -> int:
    shared.check_question(arguments)
    if arguments.method == "exact":
        raise UsageError("bench measures a sampler, and the method exact draws no samples")
    if arguments.method == "best":
        raise UsageError("bench measures a sampler, and the method best may draw no samples; use auto")
    solve = partial(answer, arguments, shared.read_inputs(arguments))
    with writing(arguments.output) as output, shared.run_options(arguments) as options:
        report = _measure(solve, options, arguments.runs)
        print(as_json(_as_dict(report)) if arguments.json else "\n".join(_lines(report)), file=output)
    if not report.reference.reliable:
        say(f"warning: {_UNRELIABLE}")
    return 0


def _measure(solve: Callable[[Options], Result], options: Options, runs: int) -> _Report:
    def solve_with(**changes: Any) -> Result:
        result = solve(replace(options, started=time.perf_counter(), **changes))
        if result.stopped == "interrupt":
            raise KeyboardInterrupt
        return result

    def draw(samples: int, run: int = 0) -> Answer | None:
        try:  # with a seed that is not the reference's, whose first samples would be the same
            result = solve_with(samples=samples, seed=(options.seed + 1 + run) % 2**64, progress=False)
        except NoSurvivorsError:
            return None
        return Answer(_read(result)[0], result.samples, result.method, result.reliable)

    most = options.sample_limit
    try:
        reference = solve_with(method="exact")
    except TooWideError:
        reference = solve_with(samples=min(_REFERENCE_FACTOR * most, MAX_SAMPLES), method="auto")
    enough = samples_lasting(_RATE_SECONDS, draw)
    rate = enough / median(timed(partial(draw, enough))[0] for _ in range(_RATE_RUNS))
    rows = {size: accuracy(partial(draw, size), range(runs), _read(reference)[0]) for size in _sizes(most)}
    threads = f"{options.threads} thread{'s' * (options.threads != 1)}"
    return _Report(rate, threads if options.executor is None else "the cluster", rows, reference)


def _sizes(most: int) -> Iterator[int]:
    size = _FIRST_ROW
    while size < most:
        yield size
        size *= 10
    yield most


def _read(result: Result) -> tuple[Values, Values]:
    """The estimates and their standard errors."""
    if isinstance(result, Posterior):
        return result, result.stderr
    assert isinstance(result, Estimate)
    return {"": {"value": result.value}}, {"": {"value": result.stderr}}


def _as_dict(report: _Report) -> dict[str, Any]:
    return {
        "samples_per_second": report.rate,
        "errors": [{**row._asdict(), "samples": size} for size, row in report.rows.items()],
        "reference": report.reference.to_dict(),
    }


def _lines(report: _Report) -> Iterator[str]:
    header = ["samples", "mean error", "deviation", "seconds", "answered", "reliable", "method"]
    stderr = max(max(errors.values()) for errors in _read(report.reference)[1].values())
    yield f"{report.rate:,.0f} samples a second on {report.place}"
    yield ""
    yield from aligned([header, *(_cells(size, row) for size, row in report.rows.items())], ">>>>>><")
    yield ""
    if report.reference.method == "exact":
        yield "A run's error is its largest distance from the exact answer."
        return
    yield "A run's error is its largest distance from the reference, which is a longer run and not exact."
    yield f"Reference: {facts(report.reference)}, standard errors up to {stderr:.2g}"
    if not report.reference.reliable:
        yield f"UNRELIABLE: {_UNRELIABLE}"


def _cells(size: int, row: Accuracy) -> list[str]:
    numbers = ["-" if value is None else f"{value:#.2g}" for value in (row.error, row.deviation, row.seconds)]
    counts = [f"{count}/{row.runs}" for count in (row.answered, row.reliable)]
    return [f"{size:,}", *numbers, *counts, ", ".join(row.methods)]


def _runs(text: str) -> int:
    if not (text.isdecimal() and int(text) >= 2):
        raise ArgumentTypeError(f"expected a whole number of at least 2, not {text!r}")
    return int(text)
