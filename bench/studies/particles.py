"""The speed of sequential Monte Carlo, beside the bootstrap filter of the package `particles`."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from statistics import median
from typing import Any

import cslw_fast as cf
from bench import particles_peer, timing
from bench.report import Row, Table
from bench.sequence_cases import VOLATILITY, volatility_sequence
from bench.settings import Settings

STEPS = 300

_SAMPLES = 10**6  # A short run has more lanes than samples, so its samples would understate its work.
_PEER_SIZES = (1000, 3000, 10_000, 30_000, 100_000)
_OURS = "smc"


def particles(settings: Settings) -> Iterator[Table]:
    """Particle steps a second, against the package particles, which it installs under --output."""
    case = volatility_sequence(STEPS)
    network, samples = cf.loads(case.rules), settings.samples or _SAMPLES
    options: dict[str, Any] = {
        "method": "smc",
        "samples": samples,
        "seed": 0,
        "threads": 1,
        "progress": False,
    }
    ours = partial(network.query, f"x({STEPS - 1})", case.evidence, **options)
    with _on_one_core(), particles_peer.started(settings.output) as peer:
        calls: dict[str, Callable[[], object]] = {_OURS: ours}
        # These first calls also warm both sides up.
        sizes, logs = {_OURS: ours().samples}, {_OURS: network.log_evidence(case.evidence, **options).value}
        if peer:
            for size in _PEER_SIZES:
                name = f"bootstrap filter of {size:,}"
                calls[name] = run = partial(peer.log_density, VOLATILITY, case.readings, size)
                sizes[name], logs[name] = size, run()
        seconds = timing.times(calls, settings.rounds or 7, warm_up=False)
    rates = seconds.as_rates({name: size * STEPS for name, size in sizes.items()})

    rows: list[Row] = [
        {
            "contender": name,
            "particles": sizes[name],
            "seconds": seconds.median(name),
            "particle steps a second": rates.median(name),
            "log density": f"{logs[name]:.3f}",
        }
        for name in calls
    ]
    rows.append({"contender": "grid filter, the oracle", "log density": f"{case.log_evidence[-1]:.3f}"})
    yield Table(f"Stochastic volatility over {STEPS} steps, on one thread", rows)

    best = max(rates.keys() - {_OURS}, key=lambda name: median(rates[name]), default="")
    row = {"peer": peer and peer.versions, "its best number of particles": sizes.get(best)}
    yield Table("Against the peer at its best", [row | {"smc ÷ peer": rates.ratio(_OURS, best)}])


@contextmanager
def _on_one_core() -> Iterator[None]:
    """Cores drift apart, so this thread and the processes that it starts share one, where they can."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)
