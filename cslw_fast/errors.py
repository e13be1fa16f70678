"""The exceptions and warnings that the library raises."""

from __future__ import annotations

from collections.abc import Sequence


class CSLWError(ValueError):
    """The base of every error that bad input or an unanswerable question causes."""


class FormatError(CSLWError):
    """A network, evidence or cases file that cannot be read.

    `file`, `line` and `variable` say where, each None if it does not apply; `cause` says what is wrong.
    """

    def __init__(
        self, cause: str, file: str | None = None, line: int | None = None, variable: str | None = None
    ) -> None:
        super().__init__(cause)
        self.cause = cause
        self.file = file
        self.line = line
        self.variable = variable

    def __str__(self) -> str:
        place = ", ".join(filter(None, [self.file, f"line {self.line}" if self.line else None]))
        return f"{place}: {self.cause}" if place else self.cause


class ImpossibleEvidenceError(CSLWError):
    """The evidence has probability zero, so no posterior exists."""


class NoSurvivorsError(CSLWError):
    """Every sample had weight zero: the evidence is impossible, or too unlikely for the run."""


class TooWideError(CSLWError):
    """Exact inference would need larger tables than its memory budget holds."""


class CSLWWarning(UserWarning):
    """The base of every warning that the library gives."""


class UnreliableWarning(CSLWWarning):
    """A few heavy weights carry an estimate, or it missed weight, so trust neither it nor its errors."""


MOST_NAMED = 12  # items of a long list, in one message


def listed(items: Sequence[str], conjunction: str = "and") -> str:
    """For messages: "a", "a and b", "a, b and c"."""
    return f"{', '.join(items[:-1])} {conjunction} {items[-1]}" if len(items) > 1 else "".join(items)


def some(items: Sequence[str]) -> str:
    """`listed`, which ends in a count if they are many."""
    more = [f"{len(items) - MOST_NAMED:,} more"] if len(items) > MOST_NAMED else []
    return listed([*items[:MOST_NAMED], *more])
