"""Whether a particle filter can be trusted with a sequence's constant real parameters.

It draws them once, from their priors, and never moves them. If no draw fits the readings, the weights
collapse as a rule, and the run is seen to be unreliable. But they stay even if a constant switch can turn to
a rule without the parameter, or if the likelihood is flat in nearly every draw.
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
    """The random variables that many steps read, directly or through others. A variable's step is the least
    depth of the evidence below it."""
    parents, depths = parents_in(setting.problem), list(setting.depths.values())
    steps_that_read = defaultdict[int, set[int]](set)
    for variable, place in first_needed(([own] for own in setting.depths), parents.__getitem__).items():
        for parent in parents[variable]:
            steps_that_read[parent].add(depths[place])
    shared = [variable for variable, steps in steps_that_read.items() if len(steps) > MOST_LEVELS]
    return setting.random.intersection(informed_by(setting.problem, np.array(shared, np.int64)).tolist())
