"""Compile every kernel now and keep it on disk, so that no later query waits: for images and clusters."""

from __future__ import annotations

import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from itertools import combinations, product
from typing import Any

from cslw_fast.errors import CSLWError, CSLWWarning
from cslw_fast.network import loads
from cslw_fast.runtime import jit
from cslw_fast.sampling.options import METHODS

_WIDE = 16  # states. A table over two such parents is cheaper to look up than to mask.
_ENTANGLED = 32  # binary causes, whose joint table no elimination can afford
_SHORT_AND_LONG = 5000, 2_000_000  # samples: independent lanes, and Latin ones over several chunks


def add_arguments(parser: ArgumentParser) -> None:
    pass


def run(arguments: Namespace) -> int:
    with warnings.catch_warnings(action="ignore", category=CSLWWarning):
        _ask_everything()
    kernels = [
        kernel
        for kernel in jit.dispatchers
        if kernel.signatures and kernel.__module__.startswith("cslw_fast.")
    ]
    if not all(kernel._cache.load_overload(kernel.signatures[0], kernel.targetctx) for kernel in kernels):
        raise CSLWError(
            "the kernels compiled, but could not be kept; set NUMBA_CACHE_DIR to a writable folder"
        )
    print(f"{len(kernels)} kernels are compiled and kept.")
    return 0


def _ask_everything() -> None:
    """A kernel is compiled for the types of its first call, so it is built by a question that needs it."""
    from pandas import DataFrame

    network, evidence = loads("\n".join(_varied_rules())), {"reading": "1", "alarm": "1"}
    for method, samples in product(METHODS, _SHORT_AND_LONG):
        network.query("output", evidence, samples=samples, seed=0, method=method, threads=1, progress=False)
    network.most_probable(None, evidence, seed=0, threads=1, progress=False)

    network = loads("\n".join(_entangled_rules()))
    evidence = dict.fromkeys(network.variables[_ENTANGLED:], "1")
    for method in "buckets", "lw":  # no bound covers the second, so it gets a second opinion
        network.log_evidence(
            evidence, samples=min(_SHORT_AND_LONG), seed=0, method=method, threads=1, progress=False
        )

    # Elimination is in plain numbers, unless a product could underflow. Then it is in logs.
    for chance in 0.1, 1e-200:
        loads("\n".join(_two_signs(chance))).query("cause", {"sign0": "1", "sign1": "1"}, method="exact")
    loads("a ~ gaussian(0, 1). b ~ gaussian(a, 1).").query("b", method="exact")

    network = loads("level(0) ~ gamma(2, 1). gauge(0) ~ gaussian(level(0), 1).")
    options: dict[str, Any] = {"samples": min(_SHORT_AND_LONG), "seed": 0, "threads": 1, "progress": False}
    for method in "cslw", "tilted":
        network.query("level(0)", "gauge(0)=2", method=method, **options)
    network.filter("level", DataFrame({"gauge": [2.0]}), method="smc", **options)


def _two_signs(chance: float) -> Iterator[str]:
    """A cause, and two signs of it that have this chance without it."""
    yield "cause ~ bernoulli(0.5)."
    for sign in "sign0", "sign1":
        yield f"{sign} ~ bernoulli({chance}) := cause=0. {sign} ~ bernoulli(0.5) := cause=1."


def _entangled_rules() -> Iterator[str]:
    """Causes, and then a finding on every pair of them, so that buckets must be split."""
    yield from (f"cause{cause} ~ bernoulli(0.5)." for cause in range(_ENTANGLED))
    for (a, b), x, y in product(combinations(range(_ENTANGLED), 2), (0, 1), (0, 1)):
        yield f"pair{a}_{b} ~ bernoulli({0.5 + 0.01 * (x == y)}) := cause{a}={x}, cause{b}={y}."


def _varied_rules() -> Iterator[str]:
    """A network with a tree that is looked up, evidence that can be residual, and a seldom read draw."""

    def distribution(shift: int) -> str:
        weights = [1 + (state + shift) % _WIDE + shift * (state == 0) for state in range(_WIDE)]
        return f"discrete([{', '.join(f'{w / sum(weights)!r}:s{state}' for state, w in enumerate(weights))}])"

    yield f"left ~ {distribution(0)}. right ~ {distribution(1)}."
    for left, right in product(range(_WIDE), repeat=2):
        yield f"mixed ~ {distribution(left * _WIDE + right)} := left=s{left}, right=s{right}."
    yield "switch ~ bernoulli(0.1). output ~ bernoulli(0.5) := switch=0."
    for state in range(_WIDE):
        yield f"output ~ bernoulli({state / _WIDE}) := switch=1, mixed=s{state}."
        yield f"reading ~ bernoulli({0.5**state}) := left=s{state}."
    yield "alarm ~ bernoulli(0.01) := output=0. alarm ~ bernoulli(0.9) := output=1."
