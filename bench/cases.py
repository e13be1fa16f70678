"""Queries with known answers, and their networks."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import cslw_fast as cf
from cslw_fast import formats
from cslw_fast.formats.examples import installed_file
from cslw_fast.measuring import Values
from tools.switching_network import Switch

ROOT = Path(__file__).resolve().parents[1]
_OWN_CASES = ROOT / "tests" / "data" / "cases"


@dataclass(frozen=True)
class Case:
    name: str
    source: str | Path  # an example's name, or a file
    evidence: dict[str, str]
    truth: Values  # the probabilities that are asked for
    log10_evidence: float  # NaN if it is not known
    stderr: float = 0.0  # of the truth, where that is itself an estimate

    @property
    def network(self) -> cf.Network:
        return _load(self.source)

    @property
    def targets(self) -> list[str]:
        return list(self.truth)

    @property
    def event(self) -> dict[str, str]:
        """The likeliest of the first target's states that are asked for."""
        variable, states = next(iter(self.truth.items()))
        return {variable: max(states, key=states.__getitem__)}

    @property
    def exact(self) -> float:
        """The probability of the `event`."""
        ((variable, state),) = self.event.items()
        return self.truth[variable][state]

    @property
    def asks_for_event(self) -> bool:
        return sum(map(len, self.truth.values())) == 1

    @property
    def is_continuous(self) -> bool:
        """Is any variable that it asks for?"""
        return any("std" in states for states in self.truth.values())

    def of_first_target(self) -> Case:
        return replace(self, truth={self.targets[0]: self.truth[self.targets[0]]})


def read_cases(name: str, data: Path | None = None) -> list[Case]:
    """The project's "paper" or "bnlearn" cases, or else those of `data`/cases/`name`.json."""
    path = _OWN_CASES / f"{name}.json"
    if data is not None and not path.exists():
        path = data / "cases" / path.name
    cases = []
    examples = *formats.example_names(), *formats.example_names(gaussian=True)
    for entry in json.loads(path.read_text("utf-8")):
        if "posterior" not in entry:  # a rare event, which has a study of its own
            continue
        network, truth = entry["network"], entry["posterior"]
        source = network if data is None or network in examples else data / network
        if "event" in entry:
            truth = {name: {state: truth[name][state]} for name, state in entry["event"].items()}
        facts = entry.get("log10_evidence", math.nan), entry.get("stderr", 0.0)
        cases.append(Case(entry["name"], source, entry["evidence"], truth, *facts))
    return cases


def switching_case(chains: int, length: int) -> Case:
    switch, path = Switch.random(chains, length), Path(_scratch().name, f"switch-{chains}-{length}.dc")
    path.write_text("".join(switch.rules()), "utf-8")
    posterior, evidence = switch.exact()
    return Case(f"switch-{chains}", path, {"sensor": "1"}, {"output": {"1": posterior}}, math.log10(evidence))


def case_files(data: Path | None) -> Iterator[str]:
    """The names that `read_cases` knows."""
    folders = [_OWN_CASES] if data is None else [_OWN_CASES, data / "cases"]
    yield from dict.fromkeys(path.stem for folder in folders for path in sorted(folder.glob("*.json")))


@cache
def bif_file(example: str) -> Path:
    """An example as a plain BIF file, which every peer can read."""
    path = Path(_scratch().name, f"{example}.bif")
    path.write_text(formats.read_text(example_file(example)), "utf-8")
    return path


def example_file(example: str | Path) -> Path:
    installed = installed_file(str(example))
    if installed is None:
        raise FileNotFoundError(f"this release of pgmpy ships no copy of {example}")
    return installed


@cache
def _scratch() -> TemporaryDirectory[str]:
    return TemporaryDirectory()  # removed when the process ends


@cache
def _load(source: str | Path) -> cf.Network:
    return cf.load(source) if isinstance(source, Path) else cf.example(source)
