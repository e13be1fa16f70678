"""Whether a particle filter can be trusted with a sequence's constant real parameters.

It draws them once, from their priors, and never moves them. If no draw fits the readings, the weights
collapse as a rule, and the run is seen to be unreliable. But the weights remain evenly spread when a constant
switch can select a rule without the parameter, or when the likelihood is flat in nearly every draw.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from cslw_fast.compiler.problem import parents_in
from cslw_fast.compiler.stages import first_needed
from cslw_fast.proposals.rewrite import informed_by
from cslw_fast.proposals.setting import MOST_LEVELS, Setting
from cslw_fast.sampling.plan import TEMPERING
from cslw_fast.tempering.density import Density
from cslw_fast.tempering.origin import prior_hides_a_mode
from cslw_fast.tempering.population import Player


def may_overlook_parameters(setting: Setting) -> bool:
    constants = _constants(setting) if setting.has_real_evidence else set()
    if not (reals := setting.reals_among(constants)):
        return False
    has_switch = reals != constants
    return has_switch or prior_hides_a_mode(Density(setting.problem), Player(setting.plans.seed, TEMPERING))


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
