"""The expected weight of a residual set, summed exactly (the paper's Theorem 2)."""

from __future__ import annotations

import math
import sys

import numpy as np

from cslw_fast.compiler.problem import Problem, informed_by
from cslw_fast.compiler.schedule import Schedule
from cslw_fast.cslw.residual_sets import Evidence
from cslw_fast.elimination.solver import Elimination
from cslw_fast.errors import TooWideError

MAX_EXACT_CELLS = 1 << 13
CYCLES_PER_BASIS_VARIABLE = 3e3  # of the set's basis


def exact_expectation(problem: Problem, laid_out: Schedule, residual: Evidence) -> float | None:
    """The expectation as the kernels scale it, if that is cheap."""
    evidence = np.array(residual)
    basis = informed_by(problem, evidence)
    if problem.forest.trees["has_law"][basis].any():
        return None
    try:
        log_total = Elimination(problem, basis, largest_table=0).log_total(MAX_EXACT_CELLS)
    except TooWideError:
        return None
    expectation = math.exp(log_total - np.log(laid_out.program.steps["largest"][evidence]).sum())
    return expectation if expectation >= sys.float_info.min else None
