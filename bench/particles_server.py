"""A process that runs the bootstrap filter of the package `particles`. `bench.particles_peer` starts it.

It runs in the peer's own environment, so it imports nothing of this project. Each line of input is a
volatility model, its readings and a number of particles as JSON, and each line of output is a log density.
"""

from __future__ import annotations

import json
import sys
from importlib import metadata

import numpy as np
from particles import SMC, state_space_models  # type: ignore[import-not-found]


def _log_density(parameters: dict[str, float], readings: list[float], particles: int) -> float:
    model = state_space_models.StochVol(
        mu=parameters["mean"], rho=parameters["memory"], sigma=parameters["deviation"]
    )
    bootstrap = state_space_models.Bootstrap(ssm=model, data=readings)
    run = SMC(fk=bootstrap, N=particles, resampling="systematic", ESSrmin=0.5, collect="off")
    run.run()
    return float(run.logLt)


def _serve() -> None:
    np.random.seed(0)
    print(json.dumps(f"particles {metadata.version('particles')}, NumPy {np.__version__}"), flush=True)
    for line in sys.stdin:
        print(json.dumps(_log_density(*json.loads(line))), flush=True)


if __name__ == "__main__":
    _serve()
