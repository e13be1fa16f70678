"""Whether a particle filter can be trusted with a sequence's constant real parameters and its first state.

It draws them once, from their priors, and never moves them. If no draw fits the readings, the weights
collapse as a rule, and the run is seen to be unreliable. But the weights remain evenly spread when a constant
switch can select a rule without the parameter, or when the likelihood is flat in nearly every draw.
"""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np

from cslw_fast.compiler.problem import given_only, informed_by, parents_in
from cslw_fast.compiler.program import LANES
from cslw_fast.compiler.stages import first_needed
from cslw_fast.proposals.setting import MOST_LEVELS, Setting
from cslw_fast.sampling.plan import TEMPERING
from cslw_fast.tempering.density import Density
from cslw_fast.tempering.origin import hidden_in_prior
from cslw_fast.tempering.population import Player

_FIRST_OBSERVATIONS = 16  # that are held against the first state. Each takes time to write as a circuit.


def may_overlook_parameters(setting: Setting) -> bool:
    if not setting.has_real_evidence:
        return False
    constants, player = _constants(setting), Player(setting.plans.seed, TEMPERING)
    if reals := setting.reals_among(constants):
        # Every reading narrows a constant further, so it may not be hidden at any scale.
        has_switch = reals != constants
        return has_switch or bool(hidden_in_prior(Density(setting.problem), player))
    # A first state is soon forgotten, so it is enough that some lanes of each island start where it matters.
    first_steps = given_only(setting.problem, list(setting.depths)[:_FIRST_OBSERVATIONS])
    return math.prod(hidden_in_prior(Density(first_steps), player).values()) * LANES < 1


def _constants(setting: Setting) -> set[int]:
    """The random variables that many steps read, directly or through copies, and their random ancestors. A
    variable's step is the least depth of the evidence below it. Any function of one parent is a copy."""
    parents, depths = parents_in(setting.problem), list(setting.depths.values())
    sources: dict[int, int] = {}
    for variable, own in parents.items():
        is_copy = len(own) == 1 and variable not in setting.random
        sources[variable] = sources[own[0]] if is_copy else variable
    steps_that_read = defaultdict[int, set[int]](set)
    for variable, place in first_needed(([own] for own in setting.depths), parents.__getitem__).items():
        for parent in parents[variable]:
            steps_that_read[sources[parent]].add(depths[place])
    shared = [variable for variable, steps in steps_that_read.items() if len(steps) > MOST_LEVELS]
    return setting.random.intersection(informed_by(setting.problem, np.array(shared, np.int64)).tolist())
