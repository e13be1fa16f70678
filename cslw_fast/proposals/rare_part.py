"""Dividing a problem into a part for buckets and a part for tilted rules.

Mini-buckets are poor on a wide tangle that the evidence hardly touches, where the network's own rules are
nearly perfect. Tilted rules are poor on rare causes that several gates share, which belief propagation
misjudges. Where a problem has both, buckets draw the rare part first, with belief propagation standing in
for the rest, and then the rest is drawn from its tilted rules.
"""

from __future__ import annotations

import numpy as np

from cslw_fast.compiler.forest import DRAWN
from cslw_fast.compiler.problem import Problem, parents_in
from cslw_fast.proposals.propagation import Beliefs
from cslw_fast.runtime.jit import Ints

RARE = 0.01  # a pilot meets a state with this chance often enough to see what it does
FEW_ANCESTORS = 48  # a variable with no more joins the rare part with all of them, which keeps that narrow


def common_part(problem: Problem, informed: Ints, beliefs: Beliefs) -> Ints:
    """The drawn variables of `informed` that have many ancestors and no rare state."""
    trees, edges = problem.forest.trees, problem.graph.edges["parent"].tolist()
    is_rare = (problem.possible & (beliefs.priors < RARE)).tolist()
    ancestry: dict[int, set[int]] = {}  # of the variables that have few
    common = []
    for variable in informed[trees["role"][informed] == DRAWN].tolist():
        first_in, end_in, _ = problem.graph.nodes[variable].item()
        parents, first_state = edges[first_in:end_in], trees["first_state"][variable]
        ancestors = {variable}.union(*(ancestry.get(parent, ()) for parent in parents))
        if ancestry.keys() >= set(parents) and len(ancestors) <= FEW_ANCESTORS:
            ancestry[variable] = ancestors
        elif not any(is_rare[first_state : first_state + trees["states"][variable]]):
            common.append(variable)
    return np.array(common, np.int64)


def can_be_refuted(problem: Problem, common: Ints) -> bool:
    """Is some observation impossible under some states of these variables?"""
    parents, among = parents_in(problem), set(common.tolist())
    return any(
        not among.isdisjoint(parents[variable]) and not problem.forest.leaf_rows(variable).all()
        for variable in problem.weighed.tolist()
    )
