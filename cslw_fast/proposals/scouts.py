"""Scouts: islands that spend most of their lanes on unlikely things, to check a run that does not.

A plant may be down only if three pumps have all failed. A run tries each failure, but hardly ever the three
at once, and then all of its islands agree on a wrong answer. Scouts take several rare draws at a time. That
makes them too noisy to give the answer. But their mean weight is unbiased too, so it cannot be far too high,
and if it is far above the run's, the run has missed something. `trust.scouts` makes that comparison.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from cslw_fast.compiler.forest import DRAWN
from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.stages import random_variables
from cslw_fast.proposals.boosting import Boost
from cslw_fast.sampling.island_plan import IslandPlan, Shape
from cslw_fast.sampling.plan import SCOUTS, Chunk
from cslw_fast.trust.verdict import MIN_ISLANDS

BOLD = Boost(spacing=4, most_spent=4)
_SHAPE = Shape(spared=1.0)  # which is half of the lanes


def needs_scouts(problem: Problem, stages: Sequence[Collection[int]]) -> bool:
    """Could unlikely draws add up to something? Not where the stages only draw one real each."""
    trees, random = problem.forest.trees, random_variables(problem)
    has_states = bool(np.any((trees["role"] == DRAWN) & (trees["states"] > 1)))
    return has_states or any(len(random.intersection(steps)) > 1 for steps in stages)


def scouting(plan: IslandPlan, seed: int) -> tuple[IslandPlan, list[Chunk]]:
    """What the scouts run, given a plan with `BOLD` boosts. Each is a chunk, since Ctrl-C waits for one."""
    return plan.reshaped(_SHAPE), [Chunk(seed, SCOUTS - at, _SHAPE.samples) for at in range(MIN_ISLANDS)]
