"""Measure the figures of docs/performance.md. Each study prints Markdown, and writes JSON and any plots."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import warnings
from argparse import ArgumentParser, RawDescriptionHelpFormatter
from collections.abc import Sequence
from pathlib import Path

from bench.report import machine
from bench.settings import Settings
from bench.studies import STUDIES
from cslw_fast import UnreliableWarning

_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2"}


def main(words: Sequence[str] | None = None) -> None:
    parser = _parser()
    words = list(sys.argv[1:] if words is None else words)
    if words[:1] == ["against"] and words[1:] and not words[1].startswith("-"):
        words.insert(1, "--revision")
    arguments = parser.parse_args(words)
    if arguments.avx2 and not _AVX2.items() <= os.environ.items():  # Numba reads these as it is imported
        sys.exit(subprocess.call([sys.executable, "-m", "bench", *words], env=os.environ | _AVX2))
    if arguments.data and not (arguments.data / "cases").is_dir():
        parser.error(f"{arguments.data} has no folder 'cases'")
    data = arguments.data and arguments.data.resolve()
    sizes = arguments.seconds, arguments.rounds, arguments.samples and int(arguments.samples)
    settings = Settings(arguments.output, data, arguments.only or ["*"], *sizes, arguments.revision)
    settings.output.mkdir(parents=True, exist_ok=True)
    facts, failures = machine(), []
    print(", ".join(f"{name}: {value}" for name, value in facts.items()), end="\n\n")
    for name in arguments.studies:
        tables = {}
        with warnings.catch_warnings(action="ignore", category=UnreliableWarning):
            for table in STUDIES[name](settings):
                tables[table.title] = table.rows
                failures += filter(None, [table.failure])
                if table.printed:
                    print(table.markdown(), flush=True)
        results = json.dumps({"machine": facts, "tables": tables}, indent=1)
        (settings.output / f"{name}.json").write_text(results, "utf-8")
    if failures:
        sys.exit("\n".join(failures))


def _parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="python -m bench",
        description=__doc__,
        epilog="studies:\n" + "\n".join(f"  {name:<12}{study.__doc__}" for name, study in STUDIES.items()),
        formatter_class=RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("studies", nargs="+", choices=STUDIES, metavar="STUDY")
    add("--data", type=Path, metavar="FOLDER", help="with more cases in cases/, and their files in networks/")
    add("--only", action="append", metavar="PATTERN", help="cases or networks, such as 'alarm*'; repeatable")
    add("--seconds", type=float, metavar="S", help="of each timed run (default: the study's own)")
    add("--rounds", type=int, metavar="N", help="repetitions or seeds (default: the study's own)")
    add(
        "--samples",
        type=float,
        metavar="N",
        help="of each run, in gain, context, coverage, particles and filter",
    )
    add("--revision", help="of this repository, for against, gain and startup to compare with")
    add("--avx2", action="store_true", help="hold Numba to AVX2, as on most users' processors")
    add("--output", type=Path, default=Path("build/bench"), metavar="FOLDER", help="default: %(default)s")
    return parser


if __name__ == "__main__":
    main()
