"""Redrawing a variable only as often as it is read. This is CS-LW's saving in time.

The paper never draws a variable that the ball does not visit. Lanes must draw it in all or none, but a draw
that no ball has read is still fresh. So a variable that a small *share* of the lanes read keeps its draws for
a *period* of several batches. A child is redrawn whenever a parent is, so every lane stays an exact sample.

Two samples are correlated only if both read the same draw. With period p and share s, that adds at most
(p - 1) * s of the mean square to the variance, however many variables have that period. The jackknife sees
all of it, since a period's batches fall in the same groups.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.graph import Graph
from cslw_fast.compiler.program import LANES
from cslw_fast.compiler.schedule import Schedule
from cslw_fast.kernels.simulate import move_ball
from cslw_fast.kernels.streams import Planes
from cslw_fast.runtime.jit import Ints, Reals, Records, kernel
from cslw_fast.sampling.plan import Chunk, Plan

# Limits to try on the mean number of reads of one draw. Beyond these, variance grows faster than time falls.
MAX_READS = (0.3, 1.3)
FELT = 0.3  # the part of the bound on the added variance that a switching network shows; others show less
MIN_PERIODS = 8  # in a run, so that both halves of the groups get several
MIN_SAVING = 0.04  # of the time, for doubling the longest period, which halves the samples that trust counts


class _Periods(NamedTuple):
    levels: Ints  # [position in the order] its period is 2 ** level
    cost: float  # cycles per batch
    added_variance: float  # the bound


def reusing(plan: Plan, graph: Graph, survey: Chunk, samples: float) -> Schedule:
    """The plan's schedule, with the periods that promise the least error in a run of this many samples."""
    laid_out, program = plan.schedule, plan.schedule.program
    shares, top_level = _read_shares(plan, survey), int(math.log2(max(samples / (MIN_PERIODS * LANES), 1)))
    levels, cost, added_variance = min(
        _Periods(np.zeros_like(program.order), laid_out.cost, 0.0),
        *(_periods(plan, graph, shares, reads, top_level) for reads in MAX_READS),
        key=lambda periods: (periods.cost + plan.tracking.cost) * (1 + FELT * periods.added_variance),
    )
    if not levels.any():
        return laid_out
    slowest_first = np.argsort(-levels, kind="stable")  # which keeps parents before their children
    starts = np.searchsorted(-levels[slowest_first], -np.arange(levels.max() + 1))
    program = program._replace(order=program.order[slowest_first], starts=starts)
    return laid_out._replace(program=program, cost=cost, inflation=1 + added_variance)


def _periods(plan: Plan, graph: Graph, shares: Reals, reads: float, top_level: int) -> _Periods:
    program, cost = plan.schedule.program, plan.schedule.cost
    levels = np.zeros(len(program.steps), np.int64)
    levels[program.order] = np.log2(np.maximum(reads / shares, 1))
    levels[program.weighed] = top_level  # it has no draw of its own, and just follows its parents
    _follow_parents(graph, program.order, levels)
    levels = levels[program.order]

    longest, costs = 0, np.bincount(levels, program.steps["cost"][program.order]).tolist()
    while longest < top_level:
        saving = sum(costs[longest + 1 :]) / 2 ** (longest + 1)
        if saving <= MIN_SAVING * (cost + plan.tracking.cost):
            break
        longest, cost = longest + 1, cost - saving
    levels = np.minimum(levels, longest)
    rereads = ((1 << levels) - 1) * shares
    return _Periods(levels, cost, float(rereads[~program.steps["weighed"][program.order]].max(initial=0.0)))


def _read_shares(plan: Plan, survey: Chunk) -> Reals:
    """[position in the order] the share of lanes that read it, for the ball or to fill in a weight."""
    program, tracking = plan.schedule.program, plan.tracking
    tops = program.steps["top"]
    always_weighed = set(program.weighed.tolist()).difference(tracking.sets.members.tolist())
    with plan.survey(survey) as (_, work):
        work.planes[tops[list(always_weighed.union(*tracking.pieces))]] = ~np.uint64(0)
        _move_ball(program.links, work.planes, work.due)
        readers = np.bitwise_count(work.planes[tops[program.order]]).sum(axis=1)
    # Of many variables, some are counted short by chance. They must not set the longest period.
    return np.minimum(readers + np.sqrt(readers * (1 - readers / LANES)) + 1, LANES) / LANES


@kernel
def _move_ball(links: Records, planes: Planes, due: Ints) -> None:
    move_ball(links, planes, due)


@kernel
def _follow_parents(graph: Graph, order: Ints, levels: Ints) -> None:
    for variable in order:
        for edge in range(graph.nodes[variable].first_in, graph.nodes[variable].end_in):
            levels[variable] = min(levels[variable], levels[graph.edges[edge].parent])
