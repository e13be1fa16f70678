"""Find posteriors, the most probable state, the probability of an event, or the log evidence."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from contextlib import nullcontext, suppress

from cslw_fast.cli import arguments as shared
from cslw_fast.cli.console import UsageError
from cslw_fast.cli.output import as_json, writing
from cslw_fast.display import plot
from cslw_fast.results import Interrupted, Posterior, Result
from cslw_fast.sampling.options import Options
from cslw_fast.tasks.solving import deliver

_PLOT_DPI = 150
_CONFLICTS = {
    "cases": ("event", "json", "plot"),
    "filter": ("log_evidence",),
    "plot": ("event", "log_evidence"),
    "quantiles": ("event", "log_evidence", "cases", "joint", "most_probable"),
    "joint": ("event", "log_evidence", "cases", "plot"),
    "most_probable": ("event", "log_evidence", "cases", "plot"),
}


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_network(parser)
    shared.add_question(parser)
    shared.add_plot(parser, "the posteriors")
    parser.add_argument(
        "--quantiles",
        type=_chances,
        metavar="P,P,...",
        help="add these quantiles of each continuous variable",
    )
    instead = parser.add_argument_group("instead of each variable's posterior").add_mutually_exclusive_group()
    instead.add_argument("--joint", action="store_true", help="their joint posterior")
    instead.add_argument("--most-probable", action="store_true", help="their most probable joint state")
    shared.add_given(parser)
    group = parser.add_argument_group("many cases")
    group.add_argument("--cases", metavar="FILE", help="answer each row of a CSV file of evidence, as CSV")
    group.add_argument(
        "--filter",
        action="store_true",
        help="with --cases: the rows are the steps of one sequence; names leave the slice out",
    )
    group.add_argument("--stderr", action="store_true", help="add columns of standard errors and reliability")
    shared.add_run(parser)


def run(arguments: Namespace) -> int:
    _check_flags(arguments)
    inputs = shared.read_inputs(arguments)
    if arguments.cases is not None:
        from cslw_fast.cli.cases import answer_file  # which imports pandas

        return answer_file(arguments, inputs)

    figure = None if arguments.plot is None else plot.new_figure()
    with nullcontext() if figure is None else writing(arguments.plot) as picture:
        result = _report(arguments, inputs)
        if picture is not None and isinstance(result, Posterior):
            result.plot(figure).savefig(
                picture.buffer, format=shared.plot_format(arguments.plot), dpi=_PLOT_DPI
            )
    return 0


def _report(arguments: Namespace, inputs: shared.Inputs) -> Result:
    def render(result: Result) -> str:
        if arguments.quantiles and isinstance(result, Posterior):
            result = result._with_quantiles(arguments.quantiles)
        return as_json(result.to_dict()) if arguments.json else str(result)

    try:
        with writing(arguments.output) as output, shared.run_options(arguments) as options:
            result = deliver(_answer_any(arguments, inputs, options), options)
            print(render(result), file=output)
    except Interrupted as interrupt:
        with writing(None) as output:  # half an answer must not replace a file
            print(render(interrupt.result), file=output)
        raise
    return result


def _answer_any(arguments: Namespace, inputs: shared.Inputs, options: Options) -> Result:
    if not (arguments.joint or arguments.most_probable):
        return answer(arguments, inputs, options)
    engine, given, variables = inputs
    ask = engine.joint if arguments.joint else engine.most_probable
    return ask(engine.find_discrete(variables), given, options)


def answer(arguments: Namespace, inputs: shared.Inputs, options: Options) -> Result:
    engine, given, variables = inputs
    if arguments.event:
        return engine.probability(arguments.event, given, options)
    if arguments.log_evidence:
        return engine.log_evidence(given, options)
    return engine.posterior(engine.find_all(variables), given, options)


def _chances(text: str) -> list[float]:
    with suppress(ValueError):
        chances = [float(part) for part in text.split(",")]
        if all(0 < chance < 1 for chance in chances):
            return chances
    raise ArgumentTypeError(f"expected chances above 0 and below 1, such as 0.05,0.5,0.95, not {text!r}")


def _check_flags(arguments: Namespace) -> None:
    shared.check_question(arguments)
    for flag, others in _CONFLICTS.items():
        for other in others:
            if getattr(arguments, flag) and getattr(arguments, other):
                raise UsageError(f"--{flag.replace('_', '-')} cannot go with --{other.replace('_', '-')}")
    if arguments.filter and arguments.cases is None:
        raise UsageError("--filter needs --cases, with a row of readings for each step")
    if arguments.stderr and arguments.cases is None:
        raise UsageError("--stderr is for --cases; a single answer always has its standard errors")
