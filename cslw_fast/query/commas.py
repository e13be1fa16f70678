"""Dividing text at commas, where the items may hold commas themselves.

Brackets cannot be relied on to protect them: the state `(30, 60]` has no pair, and `5, or so` has none at
all. So the text is divided wherever that lets every item be read.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from cslw_fast.errors import CSLWError

Item = TypeVar("Item")

_MAX_PIECES_IN_AN_ITEM = 32  # keeps the time to refuse a long text linear


def read_items(text: str, piece: re.Pattern[str], read: Callable[[str], Item]) -> list[Item]:
    """Read runs of the pieces that lie between commas, the shortest runs that use up the text."""
    spans = [match.span() for match in piece.finditer(text) if match[0].strip()]

    def run(first: int, last: int) -> str:
        return text[spans[first][0] : spans[last][1]].strip()

    items: list[Item] = []
    starts, last, dead_ends = [0], 0, set[int]()
    while (first := starts[-1]) < len(spans):
        if last < min(first + _MAX_PIECES_IN_AN_ITEM, len(spans)):
            if last + 1 not in dead_ends:
                with suppress(CSLWError):
                    items.append(read(run(first, last)))
                    starts.append(last + 1)
            last += 1
        elif items and (not dead_ends or max(dead_ends) - first < _MAX_PIECES_IN_AN_ITEM):
            last = starts.pop()
            dead_ends.add(last)
            items.pop()
        else:
            # To explain the failure, read the item that stopped the best attempt, as far as brackets suggest.
            first = max(dead_ends, default=0)
            ends = range(first, min(first + _MAX_PIECES_IN_AN_ITEM, len(spans)))
            read(run(first, next((end for end in ends if _is_closed(run(first, end))), first)))
            raise CSLWError(f"cannot read {text.strip()!r}")
    return items


def _is_closed(text: str) -> bool:
    return sum(map(text.count, "([")) <= sum(map(text.count, ")]"))
