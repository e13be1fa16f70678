"""`cslw query --cases`: a CSV file of evidence goes in, and comes out with the answers beside it."""

from __future__ import annotations

import re
import warnings
from argparse import Namespace
from collections.abc import Mapping, Sequence, Set
from contextlib import suppress

import pandas as pd

from cslw_fast.cli import arguments as shared
from cslw_fast.cli.console import FAILED, say
from cslw_fast.cli.csv_reader import Table, parse_table
from cslw_fast.cli.csv_writer import write_csv
from cslw_fast.cli.output import writing
from cslw_fast.errors import CSLWError, FormatError, listed
from cslw_fast.formats.text import naming_file, read_text
from cslw_fast.model.variables import Discrete, Variable
from cslw_fast.query.names import Names, lookup_state
from cslw_fast.tasks.filtering.sheet import AFTER_A_FAULT
from cslw_fast.tasks.table import ERROR, answer_cases, filter_cases, score_cases

_MOST_REPORTED = 20
_MISSING = ("na", "nan", "n/a", "#n/a", "<na>", "null")  # as R, pandas, spreadsheets and databases write it
_DECIMAL_COMMA = re.compile(r"[<>=\s]*[-+]?\d+,\d+(?:[eE][-+]?\d+)?\s*")
_THOUSANDS = re.compile(r"[<>=\s]*[-+]?[1-9]\d{0,2}([.,])\d{3}\s*")  # or a decimal mark


def answer_file(arguments: Namespace, inputs: shared.Inputs) -> int:
    """Every row is written, answered or not. The exit status says whether all were."""
    engine = inputs.engine
    names = engine.timeline.names if arguments.filter else engine.names
    variables = (engine.timeline if arguments.filter else names).find_all(inputs.variables)
    table = _read_table(arguments, {names, engine.names})
    written = pd.DataFrame(
        [row.cells for row in table.rows], [row.line for row in table.rows], table.header.cells, dtype=str
    )
    cases, faults = _interpret(written, table, names)
    if arguments.filter and faults:  # the sequence ends at the first line that cannot be read
        faults = dict.fromkeys(written.index[written.index > min(faults)], AFTER_A_FAULT) | faults
    with writing(arguments.output) as output:
        answers = _answers(arguments, inputs, variables, cases.drop(index=list(faults)))
        passed_through = sum(names.lookup(label) is None for label in written.columns)
        answers = answers.iloc[:, passed_through:]
        if ERROR in answers:
            faults |= answers.pop(ERROR).dropna().to_dict()
        reasons = [pd.Series(faults, name=ERROR)] if faults else []
        write_csv([pd.concat([written, answers, *reasons], axis=1)], output.buffer)
    _report(arguments.cases, {line: fault for line, fault in faults.items() if fault != AFTER_A_FAULT})
    return FAILED if faults else 0


def _answers(
    arguments: Namespace, inputs: shared.Inputs, variables: Sequence[Variable], cases: pd.DataFrame
) -> pd.DataFrame:
    """By line, as the cases are."""
    engine, given, named = inputs.engine, inputs.given, cases.rename(index="line {}".format)
    with shared.run_options(arguments) as options:
        warnings.filterwarnings("ignore", "no answer for")  # each is reported by its line
        if arguments.filter:
            answers = filter_cases(engine, variables, named, given, options, stderr=arguments.stderr)
        elif arguments.log_evidence:
            answers = score_cases(engine, named, given, options)
        else:
            answers = answer_cases(engine, variables, named, given, options, stderr=arguments.stderr)
    return answers.set_axis(cases.index)


def _report(path: str, faults: Mapping[int, str]) -> None:
    for line in sorted(faults)[:_MOST_REPORTED]:
        say(f"error: {FormatError(faults[line], path, line)}")
    if len(faults) > _MOST_REPORTED:
        say(f"error: {len(faults) - _MOST_REPORTED:,} more rows have no answer; see the column {ERROR!r}")


def _read_table(arguments: Namespace, spellings: Set[Names]) -> Table:
    """Its header is the first line that has a name in any of these spellings."""

    def is_name(cell: str) -> bool:
        return any(names.lookup(cell) for names in spellings)

    with naming_file(path := arguments.cases):
        text = read_text(path, encoding=arguments.encoding)
        table = parse_table(text, is_name, keeps_gaps=arguments.filter)
        if table.header.fault:
            raise FormatError(table.header.fault, line=table.header.line)
    _warn_of_lines(path, table.skipped, "skipped, as a title or an empty row")
    _warn_of_lines(path, table.short, "fewer cells than the header, so the last columns count as empty")
    return table


def _warn_of_lines(path: str, lines: Sequence[int], message: str) -> None:
    named = [str(line) for line in lines[:_MOST_REPORTED]]
    if len(lines) > len(named):
        named.append(f"{len(lines) - len(named):,} more")
    if named:
        say(f"warning: {path}, line{'s' * (len(lines) > 1)} {listed(named)}: {message}")


def _interpret(written: pd.DataFrame, table: Table, names: Names) -> tuple[pd.DataFrame, dict[int, str]]:
    """The cases with a spreadsheet's spellings undone, and by line, why a row cannot be used."""
    cases, faults = written.copy(), {row.line: row.fault for row in table.rows if row.fault}
    for place, (label, column) in enumerate(written.items()):
        if (variable := names.lookup(label)) is None:
            continue
        cells = column.unique().tolist()
        comma = _has_decimal_commas(cells, table.separator)
        cases.isetitem(place, column.map({cell: _respelt(cell, variable, comma) for cell in cells}))
        if not isinstance(variable, Discrete):
            for line, cell in column.items():
                if (mark := _THOUSANDS.fullmatch(cell)) and mark[1] == ("." if comma else ","):
                    fault = f"{cell!r} for {variable.name} is ambiguous: is {mark[1]!r} a decimal mark?"
                    faults.setdefault(line, f"{fault} Use one kind throughout, and no thousands separator")
    return cases, faults


def _has_decimal_commas(cells: Sequence[str], separator: str) -> bool:
    """`1,234` alone proves nothing. But where semicolons separate, the decimal mark is usually why."""
    if any(_DECIMAL_COMMA.fullmatch(cell) and not _THOUSANDS.fullmatch(cell) for cell in cells):
        return True
    return separator == ";" and not any("." in cell and not _THOUSANDS.fullmatch(cell) for cell in cells)


def _respelt(cell: str, variable: Variable, decimal_commas: bool) -> str:
    """What a spreadsheet may have made this cell from, unless it is a state as it stands."""
    source = cell.replace(",", ".") if decimal_commas and _DECIMAL_COMMA.fullmatch(cell) else cell
    if cell.strip().lower() in _MISSING:
        source = ""
    if not isinstance(variable, Discrete):
        return source
    with suppress(CSLWError):  # an ambiguous state, which the row's own answer will report
        if lookup_state(variable, cell) is None and (
            not source or lookup_state(variable, source) is not None
        ):
            return source
    return cell
