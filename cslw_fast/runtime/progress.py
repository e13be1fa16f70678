"""A progress bar on standard error, for work that turns out to be long."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

DELAY = 1.0  # seconds before a bar that nobody asked for appears

# Standard error may be None or a logger's stand-in, broken, or closed.
_STREAM_FAULTS = (AttributeError, OSError, ValueError)


@contextmanager
def progress_bar(wanted: bool | None, total: int | None, unit: str) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the amount done. With `wanted=None`, only a terminal gets a bar."""
    if not (wanted or (wanted is None and _on_terminal())):
        yield lambda done: None
        return
    bar: Any = None
    due = time.perf_counter() + (0 if wanted else DELAY)

    def report(done: int) -> None:
        nonlocal bar
        if bar is not None:
            bar.update(done - bar.n)
        elif time.perf_counter() >= due:
            from tqdm import tqdm  # most runs end before this would be worth importing

            style = {"unit": f" {unit}", "unit_scale": True, "leave": False, "dynamic_ncols": True}
            bar = tqdm(total=total, initial=done, file=_Forgiving(sys.stderr), **style)

    try:
        yield report
    finally:
        if bar is not None:
            bar.close()


def _on_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except _STREAM_FAULTS:
        return False


class _Forgiving:
    """A stream whose faults cost the bar, and not the answer."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> None:
        with suppress(*_STREAM_FAULTS):
            self._stream.write(text)

    def flush(self) -> None:
        with suppress(*_STREAM_FAULTS):
            self._stream.flush()
