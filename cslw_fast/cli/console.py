"""All that the command says on standard error, and how each way of ending becomes an exit status."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress

from cslw_fast.display.text import harmless
from cslw_fast.errors import CSLWError, CSLWWarning
from cslw_fast.runtime.jit import on_first_compile

FAILED = 1
MISUSED = 2
# As a shell reports a process that SIGINT or SIGPIPE ended.
INTERRUPTED = 130
PIPE_CLOSED = 141


class UsageError(CSLWError):
    """A command line that makes no sense, whatever the network."""


def say(message: object) -> None:
    """One line on standard error."""
    if sys.stderr is not None:
        with suppress(OSError, ValueError):  # broken, or closed
            print(f"cslw: {harmless(str(message))}", file=sys.stderr, flush=True)


def supervise(command: Callable[[], int]) -> int:
    """Run a command, with a line for each warning or failure. Only `python -X dev` shows a traceback."""
    try:
        with warnings.catch_warnings(), on_first_compile(_announce_compiling):
            warnings.simplefilter("default", CSLWWarning)
            warnings.showwarning = lambda message, *_: say(f"warning: {message}")  # type: ignore[assignment]
            return command()
    except KeyboardInterrupt:
        say("interrupted")
        return INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has all that it wants
        return PIPE_CLOSED
    except CSLWError as error:
        say(f"error: {error}")
        return MISUSED if isinstance(error, UsageError) else FAILED
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        say(f"error: unexpected {error!r}; 'python -X dev -m cslw_fast ...' shows where")
        return FAILED
    finally:
        _drop_unwritable_output()


def _announce_compiling() -> None:
    say("compiling the sampling kernels; later runs reuse them, if a cache folder is writable")


def _drop_unwritable_output() -> None:
    """Python would otherwise try it again on the way out, and complain."""
    try:
        if sys.stdout is not None:
            sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
