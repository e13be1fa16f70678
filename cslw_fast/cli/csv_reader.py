"""Reading a table from CSV as spreadsheets save it.

The names that a header may hold are known beforehand. They show which separator the file uses and where
its titles end, so neither is guessed from the look of the data.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from cslw_fast.cli.formulas import restored
from cslw_fast.errors import FormatError

_SEPARATORS = ",;\t|"
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)  # Excel's first line
_MOST_TITLES = 100


class Record(NamedTuple):
    line: int  # where it starts
    cells: list[str]
    fault: str | None = None  # why its cells cannot be trusted

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell.strip()]


class Table(NamedTuple):
    separator: str
    header: Record
    rows: list[Record]  # each as wide as the header
    skipped: list[int]  # the lines, titles or empty rows within the table, that could be taken for rows
    short: list[int]  # the lines of rows that end early


def parse_table(text: str, is_name: Callable[[str], bool], *, keeps_gaps: bool = False) -> Table:
    """The table whose header holds at least one name. With `keeps_gaps`, an empty line within it is a row."""
    lines, separators = [f"{line}\n" for line in text.split("\n")], _SEPARATORS
    if declaration := _DECLARATION.match(text):
        lines[0], separators = "\n", declaration[1]
    headers = {
        separator: header
        for separator in separators
        if (header := _find_header(_records(lines, separator), is_name))
    }
    if not headers:
        raise _no_header(lines)
    separator = max(headers, key=lambda s: (sum(map(is_name, headers[s].filled)), len(headers[s].cells)))
    header, records = headers[separator], list(_records(lines, separator))

    body = [record for record in records if record.line > header.line and record.filled]
    if keeps_gaps and body:
        end = max(record.line for record in records if record.cells)
        padded = (record._replace(cells=record.cells or [""] * len(header.cells)) for record in records)
        body = [record for record in padded if header.line < record.line <= end]
    titles = [record.line for record in records if record.line < header.line and record.filled]
    gaps = [
        record.line
        for record in records
        if body and header.line < record.line < body[-1].line and record.cells and not record.filled
    ]
    # Spreadsheets save columns that were once used, and have neither a name nor a value.
    columns = [
        place
        for place, name in enumerate(header.cells)
        if name.strip() or any(place < len(row.cells) and row.cells[place].strip() for row in body)
    ]
    rows = [_fitted(row, len(header.cells), columns) for row in body]
    short = [row.line for row in body if len(row.cells) <= columns[-1] and not row.fault]
    skipped = titles if keeps_gaps else titles + gaps
    return Table(separator, _fitted(header, len(header.cells), columns), rows, skipped, short)


def _records(lines: list[str], separator: str) -> Iterator[Record]:
    """A record with a stray quote is confined to its line, so that it cannot swallow those after it."""
    start = 0
    while start < len(lines):
        rest = map(lines.__getitem__, range(start, len(lines)))
        reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=True)
        try:
            yield Record(start + 1, [restored(cell) for cell in next(reader)])
            start += reader.line_num
        except csv.Error as error:
            yield Record(start + 1, lines[start][:-1].split(separator), f"misplaced quote ({error})")
            start += 1


def _find_header(records: Iterator[Record], is_name: Callable[[str], bool]) -> Record | None:
    """The first record with a name. A name alone on its line is a title, if a wider header follows."""
    named = [record for record in islice(records, _MOST_TITLES) if any(map(is_name, record.filled))]
    return min(named, key=lambda record: len(record.filled) == 1, default=None)


def _fitted(record: Record, width: int, columns: list[int]) -> Record:
    """Cells that are missing at the end are empty. Cells beyond the header may have shifted the others."""
    cells, fault = record.cells + [""] * (width - len(record.cells)), record.fault
    if not fault and any(cell.strip() for cell in cells[width:]):
        fault = f"{len(cells)} cells, but the header has {width}; quote any cell that holds the separator"
    return Record(record.line, [cells[place] for place in columns], fault)


def _no_header(lines: list[str]) -> FormatError:
    for number, line in enumerate(lines, 1):
        if line.strip():
            cause = f"expected a header that names a variable of the network, found {line.strip()[:60]!r}"
            return FormatError(cause, line=number)
    return FormatError("the file is empty; it needs a header of variables, and a row for each case")
