"""The `cslw` command."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from importlib import metadata

from cslw_fast.cli import bench, compile, console, explain, query, rules, sample
from cslw_fast.cli.arguments import Parser
from cslw_fast.runtime.blas import one_blas_thread

# A subcommand is a module with `add_arguments(parser)` and `run(arguments)`, which returns the exit status.
# Its docstring is its help.
COMMANDS = {
    "query": query,
    "explain": explain,
    "sample": sample,
    "rules": rules,
    "bench": bench,
    "compile": compile,
}


def main(words: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    return console.supervise(lambda: _dispatch(sys.argv[1:] if words is None else words))


@one_blas_thread()
def _dispatch(words: Sequence[str]) -> int:
    parser = Parser(prog="cslw", description="Bayesian-network inference, sampled or exact.")
    parser.add_argument("--version", action="store_true", help="show the version and exit")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, command in COMMANDS.items():
        subparser = subparsers.add_parser(name, help=command.__doc__, description=command.__doc__)
        command.add_arguments(subparser)
        if words and words[0] == name:
            # Only a parser that is called directly lets variables follow flags.
            return command.run(subparser.parse_intermixed_args(words[1:]))
    if not parser.parse_args(words).version:
        parser.error(f"name a command: {', '.join(COMMANDS)}")
    print(f"cslw {metadata.version('cslw_fast')}")
    return 0
