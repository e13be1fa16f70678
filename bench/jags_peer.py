"""JAGS, as a peer on statistical models. It must be installed, and is run through its command."""

from __future__ import annotations

import shutil
import subprocess
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from bench.cases import Case
from cslw_fast.model.expressions import Expression, Operation, apply, spell
from cslw_fast.model.laws import Law, as_law
from cslw_fast.model.variables import Continuous
from cslw_fast.runtime.jit import Reals


def is_installed() -> bool:
    return shutil.which("jags") is not None


class Jags:
    """One case, written to a folder. With `blocks`, it loads the module that moves linear models jointly."""

    def __init__(self, case: Case, folder: Path, *, blocks: bool) -> None:
        self._case, self._folder, self._blocks = case, folder, blocks
        laws = {}
        for name, variable in case.network._engine.model.variables.items():
            if not isinstance(variable, Continuous) or len(variable.densities) > 1:
                raise ValueError(f"only reals with one rule are translated for JAGS, and {name} is none")
            laws[name] = as_law(variable.densities[0])
        lines = (_statement(name, law, laws) for name, law in laws.items())
        (folder / "model.bug").write_text("\n".join(["model {", *lines, "}"]), "utf-8")
        (folder / "data.R").write_text("".join(f"{k} <- {v!r}\n" for k, v in case.evidence.items()), "utf-8")

    def compile(self) -> None:
        """What a run does before its first iteration."""
        self._run(0, [])

    def means(self, iterations: int, seed: int) -> Reals:
        """Of the targets over one chain. The first third of the iterations adapt and burn in."""
        monitors = [f"monitor {name}, type(mean)" for name in self._case.targets]
        self._run(
            seed, [f"update {iterations // 3}", *monitors, f"update {iterations - iterations // 3}", "coda *"]
        )
        return np.loadtxt(self._folder / "CODAtable1.txt", usecols=1, ndmin=1)

    def _run(self, seed: int, commands: list[str]) -> None:
        (self._folder / "seed.R").write_text(
            f'.RNG.name <- "base::Mersenne-Twister"\n.RNG.seed <- {seed + 1}\n', "utf-8"
        )
        start = ["model in model.bug", "data in data.R", "compile", "parameters in seed.R", "initialize"]
        script = ["load glm"] * self._blocks + start + commands
        (self._folder / "script.jags").write_text("\n".join([*script, "exit\n"]), "utf-8")
        subprocess.run(["jags", "script.jags"], cwd=self._folder, check=True, capture_output=True)


def _statement(name: str, law: Law, laws: Mapping[str, Law]) -> str:
    first, *rest = law.parameters
    if law.family == "val":
        return f"{name} <- {_spelt(first)}"
    if law.family == "binomial" and law.log_odds is not None:
        return f"{name} ~ dbin(ilogit({_spelt(law.log_odds)}), {_spelt(first)})"
    if law.family == "gaussian":
        return f"{name} ~ dnorm({_spelt(first)}, {_spelt(_precision(rest[0], laws))})"
    if law.family == "gamma":
        return f"{name} ~ dgamma({_spelt(first)}, {_spelt(_inverse(rest[0]))})"
    function = {"uniform": "dunif", "poisson": "dpois", "exponential": "dexp"}[law.family]
    return f"{name} ~ {function}({', '.join(map(_spelt, law.parameters))})"


def _precision(variance: Expression, laws: Mapping[str, Law]) -> Expression:
    """A deviation that is made from a precision gives way to it, so that JAGS sees the conjugate prior."""
    match variance:
        case Operation("**", (str(deviation), 2.0)) if laws[deviation].family == "val":
            match laws[deviation].parameters[0]:
                case Operation("/", (1.0, Operation("sqrt", (precision,)))):
                    return precision
    return _inverse(variance)


def _inverse(expression: Expression) -> Expression:
    match expression:
        case Operation("/", (1.0, inverse)):
            return inverse
    return apply("/", 1.0, expression)


def _spelt(expression: Expression) -> str:
    return spell(expression).replace("**", "^")
