"""The trees of *helper variables*, which are appended to the network for one question.

The kernels know only two things to do with a variable: draw it, or weigh an observed state. Everything
richer is said with helpers. Soft evidence, a set of states and a density are observed children; an event
and a joint state are certain functions of their parents.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from cslw_fast.model.tree import Tree, TreeBuilder


def event_tree(tests: Mapping[str, Sequence[bool]], *, possible: bool) -> Tree:
    """State 1 where each variable is in a state that passes. Like a proof, it stops at the first failure."""
    builder = TreeBuilder()
    failed, rest = builder.leaf([1.0, 0.0]), builder.leaf([0.0, 1.0])
    for name, passes in reversed(list(tests.items())):
        rest = builder.split(name, [rest if passing else failed for passing in passes])
    return builder.finish(rest if possible else failed)


def at_most_tree(costs: Mapping[str, Sequence[float]], most: int) -> Tree:
    """One state, to be observed, whose weight is 1 where the costs of the parents' states fit the limit."""
    builder = TreeBuilder()
    failed, by_room = builder.leaf([0.0]), [builder.leaf([1.0])] * (most + 1)
    for name, own in costs.items():
        by_room = [
            builder.split(name, [by_room[int(room - cost)] if cost <= room else failed for cost in own])
            for room in range(most + 1)
        ]
    return builder.finish(by_room[most])
