"""The package `particles`, which needs an older NumPy and so runs in a virtual environment of its own."""

from __future__ import annotations

import json
import os
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

_REQUIREMENT = "particles==0.4"
_INSTALL_SECONDS = 600
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}


class Peer:
    """A process that waits for its turn."""

    def __init__(self, process: subprocess.Popen[str]) -> None:
        self._process = process
        self.versions: str = self._reply()

    def log_density(
        self, parameters: Mapping[str, float], readings: Sequence[float], particles: int
    ) -> float:
        """Run the bootstrap filter on a volatility model."""
        print(json.dumps([parameters, readings, particles]), file=self._process.stdin, flush=True)
        return self._reply()

    def _reply(self) -> Any:
        assert self._process.stdout
        if not (line := self._process.stdout.readline()):
            raise ChildProcessError("its process has failed; the error is above")
        return json.loads(line)


@contextmanager
def started(folder: Path) -> Iterator[Peer | None]:
    """The peer, from its environment within `folder`, or None if it cannot be installed or imported."""
    script, pipe = Path(__file__).with_name("particles_server.py"), subprocess.PIPE
    with ExitStack() as stack:
        try:
            command = [str(installed(folder)), "-I", str(script)]
            process = subprocess.Popen(
                command, stdin=pipe, stdout=pipe, text=True, env=os.environ | _ONE_THREAD
            )
            peer = Peer(stack.enter_context(process))
        except (OSError, subprocess.SubprocessError) as error:
            print(f"particles is absent: {error}", file=sys.stderr)
            peer = None
        yield peer


def installed(folder: Path) -> Path:
    """The interpreter of the peer's environment. That is made on first use, and stays."""
    environment = folder.resolve() / "particles-venv"
    python = environment / ("Scripts" if os.name == "nt" else "bin") / "python"
    finished = environment / f"has-{_REQUIREMENT}"
    if not finished.exists():
        print(f"Installing {_REQUIREMENT} into {environment}", file=sys.stderr)
        _run(sys.executable, "-m", "venv", "--clear", environment)
        _run(python, "-I", "-m", "pip", "install", "--quiet", "--disable-pip-version-check", _REQUIREMENT)
        finished.touch()
    return python


def _run(*command: str | Path) -> None:
    subprocess.run(
        command, check=True, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, timeout=_INSTALL_SECONDS
    )
