"""The trees of *helper variables*, which are appended to the network for one question.

The kernels know only two things to do with a variable: draw it, or weigh an observed state. Everything
richer is said with helpers. Soft evidence, a set of states and a density are observed children; an event
and a joint state are certain functions of their parents.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from cslw_fast.model.tree import Tree, TreeBuilder
from cslw_fast.model.variables import Discrete


def weight_tree(parent: str, weights: Sequence[float]) -> Tree:
    """One state, to be observed, with a weight for each state of the parent."""
    builder = TreeBuilder()
    return builder.finish(builder.split(parent, [builder.leaf([weight]) for weight in weights]))


def event_tree(tests: Mapping[str, Sequence[bool]], *, possible: bool) -> Tree:
    """State 1 where each variable is in a state that passes. Like a proof, it stops at the first failure."""
    builder = TreeBuilder()
    failed, rest = builder.leaf([1.0, 0.0]), builder.leaf([0.0, 1.0])
    for name, passes in reversed(list(tests.items())):
        rest = builder.split(name, [rest if passing else failed for passing in passes])
    return builder.finish(rest if possible else failed)


def joint_tree(variables: Sequence[Discrete]) -> Tree:
    """A state for each joint state of the variables, the last changing fastest."""
    builder = TreeBuilder()
    level = [builder.leaf(row) for row in np.eye(math.prod(variable.size for variable in variables))]
    for variable in reversed(variables):
        starts = range(0, len(level), variable.size)
        level = [builder.split(variable.name, level[start : start + variable.size]) for start in starts]
    return builder.finish(level[0])
