"""A result as a table, in plain text and in HTML."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from itertools import groupby
from typing import NamedTuple, Protocol

from cslw_fast.display.numbers import rounded
from cslw_fast.display.text import aligned, can_print, harmless, printable

UNRELIABLE = (
    "UNRELIABLE: this estimate rests on a few heavy weights or may miss some; trust neither it nor its errors"
)

_BAR_WIDTH = 24
_EIGHTHS = " ▏▎▍▌▋▊▉█"
_ENDINGS = {
    "seconds": "stopped at the time limit",
    "tolerance": "stopped at the tolerance",
    "cap": "stopped at the cap, short of the tolerance",
    "interrupt": "interrupted",
}


class Facts(Protocol):
    """What a caption tells of a result."""

    @property
    def samples(self) -> int: ...
    @property
    def ess(self) -> float: ...
    @property
    def reliable(self) -> bool: ...
    @property
    def certified(self) -> bool: ...
    @property
    def method(self) -> str: ...
    @property
    def seed(self) -> int: ...
    @property
    def seconds(self) -> float: ...
    @property
    def stopped(self) -> str: ...


class Row(NamedTuple):
    """One estimated number."""

    variable: str  # "" for a number that stands alone
    label: str  # a state, a moment, or what the lone number is
    value: float
    stderr: float
    is_probability: bool


def by_variable(rows: Sequence[Row]) -> dict[str, list[Row]]:
    return {variable: list(group) for variable, group in groupby(rows, lambda row: row.variable)}


def facts(result: Facts) -> str:
    """One line about the run."""
    if result.method == "exact":
        return f"exact, {result.seconds:.3f} s"
    parts = [
        f"{result.samples:,} sample{'s' * (result.samples != 1)} (effective {result.ess:,.0f})",
        f"method {result.method}",
        f"seed {result.seed}",
        f"{result.seconds:.3f} s",
        "certified" if result.certified else "not certified",
        _ENDINGS.get(result.stopped),
    ]
    return ", ".join(filter(None, parts))


def as_text(rows: Sequence[Row], result: Facts) -> str:
    """In ASCII where standard output lacks the glyphs."""
    table = iter(aligned([_text_cells(row) for row in rows], "<<<<", gap=" "))
    lines = []
    for variable, group in by_variable(rows).items():
        if variable:
            lines.append(printable(variable))
        lines += [("  " if variable else "") + next(table) for _ in group]
    return _captioned_text(lines, result)


def states_as_text(states: Mapping[str, str], result: Facts) -> str:
    return _captioned_text(aligned([list(item) for item in states.items()], "<<"), result)


def _captioned_text(lines: Iterable[str], result: Facts) -> str:
    return "\n".join([*lines, facts(result), *([] if result.reliable else [UNRELIABLE])])


def _text_cells(row: Row) -> list[str]:
    value, error = rounded(row.value, row.stderr)
    sign = "±" if can_print("±") else "+/-"
    bar = _text_bar(row.value) if row.is_probability else ""
    return [f"{row.label} ", value, error and f"{sign} {error}", f" {bar}"]


def _text_bar(probability: float) -> str:
    if not can_print(_EIGHTHS):
        return "#" * round(probability * _BAR_WIDTH)
    whole, eighths = divmod(round(probability * _BAR_WIDTH * 8), 8)
    return _EIGHTHS[-1] * whole + _EIGHTHS[eighths]


def as_html(rows: Sequence[Row], result: Facts) -> str:
    lines = []
    for variable, group in by_variable(rows).items():
        heading = f'<th rowspan="{len(group)}" style="vertical-align:top">{_html_name(variable)}</th>'
        for row in group:
            lines.append(f"<tr>{heading if variable and row is group[0] else ''}{_html_cells(row)}</tr>")
    return _captioned_html(lines, result)


def states_as_html(states: Mapping[str, str], result: Facts) -> str:
    lines = [
        f"<tr><th>{_html_name(name)}</th><td>{_html_name(state)}</td></tr>" for name, state in states.items()
    ]
    return _captioned_html(lines, result)


def _captioned_html(lines: Iterable[str], result: Facts) -> str:
    warning = "" if result.reliable else f"<br><strong>{UNRELIABLE}</strong>"
    # The classes keep MathJax 2 and 3 from reading what lies between two dollar signs as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><table>{"".join(lines)}</table>'
        f"<small>{facts(result)}{warning}</small></div>"
    )


def _html_cells(row: Row) -> str:
    value, error = rounded(row.value, row.stderr)
    bar = f'<div style="width:{10 * row.value:.2f}em;height:1em;background:#4878a8"></div>'
    cells = [_html_name(row.label), value, error and f"± {error}", bar if row.is_probability else ""]
    return "".join(f'<td style="text-align:left">{cell}</td>' for cell in cells)


def _html_name(name: str) -> str:
    return escape(harmless(name))
