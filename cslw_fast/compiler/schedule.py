"""Scheduling: a problem's forest becomes a `Program`, with planes and code rows assigned."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler import costs
from cslw_fast.compiler.aliases import count_columns
from cslw_fast.compiler.bayes_ball import Tour, bounce
from cslw_fast.compiler.encode import encode, nth_number
from cslw_fast.compiler.forest import DRAWN, WEIGHED, Forest, lengthened
from cslw_fast.compiler.graph import NONE, Graph
from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.program import (
    ARC,
    AXIS,
    BY_GUIDE,
    BY_LAW,
    BY_LOOKUP,
    BY_RULES,
    CODE_BITS,
    CUT,
    EVERY_LANE,
    FIRST_FREE_PLANE,
    FIRST_FREE_ROW,
    LINK,
    NO_GUIDE,
    OUTCOME,
    PAUSE,
    RULE,
    TEST,
    Guide,
    Lookups,
    Program,
    Rules,
)
from cslw_fast.compiler.stages import Stages
from cslw_fast.runtime.jit import Flags, Ints, Record, Records, inline, kernel, record

MAX_STATES_TALLIED_BY_MASK = 6  # a target with more is cheaper to tally lane by lane
_MAX_STATES_SPARED = 64  # with more, each would be left hardly a lane

_SIZES = record("planes", "code_rows", "arcs", "outcomes", "axes", "cells", "weights", "aliases")
_NO_PLANES, _NO_LINKS, _EVERY_BATCH = np.empty(0, np.int64), np.empty(0, LINK), np.zeros(1, np.int64)


class Schedule(NamedTuple):
    program: Program
    code_rows: int
    real_rows: int
    target_states: int
    cost: float  # cycles per batch
    log_scale: float  # a lane's true weight is exp(log_scale) times the kernels'
    inflation: float = 1.0  # the factor by which reused draws may raise the variance; see `cslw.reuse`


def schedule(
    problem: Problem,
    *,
    contextual: bool,
    guide: Guide = NO_GUIDE,
    export: bool = False,
    latin_seed: int | None = None,
    by_law: Sequence[int] = (),
    stages: Stages | None = None,
) -> Schedule:
    """Lay a problem out for the kernels.

    With `contextual`, the program follows each lane's own Bayes ball, as CS-LW does; without, every lane
    marks every requisite variable, as LW does. With `export`, every target gets a code row. Lanes are
    independent unless there is a `latin_seed`. The steps of `by_law` are left to `compiler.laws`, but for
    their masks. With `stages`, the steps are those, with a pause after each.
    """
    forest, graph, targets = problem.forest, problem.graph, problem.targets
    if stages and stages.readouts:  # a filter reports its targets on the way, and tallies none
        targets = targets[:0]
    order, weighed, latin = forest.trees["role"].nonzero()[0], problem.weighed, latin_seed is not None
    if stages:
        order = np.array([variable for steps in stages.steps for variable in steps], np.int64)
    elif len(guide.order):
        order = np.concatenate([guide.order, order[~np.isin(order, guide.order)]])
    steps, cost = costs.choose_methods(forest, graph, order, latin)
    if by_law:
        steps["method"][by_law] = BY_RULES

    graph = Graph(graph.nodes, graph.edges.copy(), graph.edge_of)
    sizes = np.zeros(1, _SIZES)
    with_planes = problem.targets[len(targets) :]
    if stages and not len(guide.order):  # only a state that has a plane can be spared
        states = forest.trees["states"] * (forest.trees["role"] == DRAWN)
        with_planes = np.union1d(with_planes, ((states > 1) & (states <= _MAX_STATES_SPARED)).nonzero()[0])
    log_scale = _place_steps(forest, graph, order, targets, with_planes, export, steps, sizes)
    planes, code_rows, arcs, outcomes, axes, cells, weights, aliases = sizes.item()

    live, links, marks = np.zeros(len(graph.edges), np.int64), _NO_LINKS, _NO_PLANES
    if contextual:
        certain = bounce(forest, graph, targets, every_edge=False).marked
        tour = bounce(forest, graph, targets, every_edge=True)
        links, plane_of = np.empty(len(tour.moves), LINK), np.empty(len(certain), np.int64)
        count, end_mark, end = _place_marks(graph, order, certain, tour, planes, steps, plane_of, live, links)
        links, marks, planes = links[:count], np.arange(planes, end_mark), end

    tests, heads = np.zeros(len(forest.splits), TEST), np.zeros(len(forest.leaves), RULE)
    forms = np.empty(0 if latin else outcomes, OUTCOME), np.empty(outcomes if latin else 0, CUT)
    program = Program(
        steps=steps,
        order=order,
        weighed=weighed,
        targets=targets,
        latin=latin,
        starts=_EVERY_BATCH,
        links=links,
        marks=marks,
        planes=planes,
        weights=np.ones(weights),
        rules=Rules(tests, heads, np.empty(arcs, ARC), *forms),
        lookups=Lookups(np.empty(axes, AXIS), np.empty(cells, np.uint32), np.empty(aliases, np.uint64)),
        guide=guide,
    )
    encode(forest, graph, program, live, latin_seed or 0)
    if by_law:
        steps["method"][by_law] = BY_LAW
    if stages:
        program = _with_pauses(program, stages)

    states = steps["states"][targets].tolist()
    tallies = costs.MOMENTS + costs.PASS * sum([min(count, MAX_STATES_TALLIED_BY_MASK) for count in states])
    cost += tallies + _cost_of_guide(guide)
    real_rows = 1 + (int(guide.buckets["labels"].max()) if len(guide.order) else 0)
    return Schedule(program, code_rows, real_rows, sum(states), cost, log_scale + guide.log_scale)


def _with_pauses(program: Program, stages: Stages) -> Program:
    steps, pause = lengthened(program.steps, 1), len(program.steps)
    steps[pause] = 0
    steps["method"][pause] = PAUSE
    ends = np.cumsum([len(own) for own in stages.steps])
    return program._replace(steps=steps, order=np.insert(program.order, ends, pause))


def _cost_of_guide(guide: Guide) -> float:
    if not len(guide.order):
        return 0.0
    buckets = guide.buckets[guide.order]
    gathers = int(np.sum(buckets["labels"] * buckets["tables"])) + len(buckets)
    axes_before = np.append(0, guide.tables["axes"].cumsum())
    axes = axes_before[buckets["first_table"] + buckets["tables"]] - axes_before[buckets["first_table"]]
    return costs.GUIDE_ENTRY * gathers + costs.AXIS * int(axes.sum())


@kernel
def _place_steps(
    forest: Forest,
    graph: Graph,
    order: Ints,
    targets: Ints,
    with_planes: Ints,
    export: bool,
    steps: Records,
    sizes: Records,
) -> float:
    """Fill in the steps, count the room that they take, and return the program's `log_scale`."""
    size, log_scale, splits = sizes[0], 0.0, 0
    for variable in order:
        tree, step = forest.trees[variable], steps[variable]
        step.weighed, step.states, step.top = tree.role == WEIGHED, tree.states, EVERY_LANE
        step.first_leaf, step.leaves = tree.first_leaf, tree.leaves
        step.first_split, step.splits = tree.first_split, tree.splits
        step.first_plane, step.code_row, step.bits = NONE, NONE, _bit_length(tree.states - 1)
        if step.weighed:
            _measure_weights(forest, step, size)
            log_scale += np.log(step.largest)
        elif step.method == BY_LOOKUP:
            step.columns = count_columns(forest, tree, step.bits)
        if step.method == BY_RULES:
            splits = max(splits, step.splits)
            for split in range(step.first_split, step.first_split + step.splits):
                size.arcs += forest.trees[forest.splits[split].parent].states

    size.planes, size.code_rows = FIRST_FREE_PLANE + splits, FIRST_FREE_ROW
    for variable in order:
        _place_step(graph, steps, variable, size)
    for variable in targets:
        step = steps[variable]
        _provide_value(step, not export and step.states <= MAX_STATES_TALLIED_BY_MASK, size)
    for variable in with_planes:
        _provide_value(steps[variable], True, size)
    return log_scale


@inline
def _bit_length(number: int) -> int:
    bits = 0
    while number >> bits:
        bits += 1
    return bits


@inline
def _measure_weights(forest: Forest, step: Record, size: Record) -> None:
    smallest, largest, lighter = np.inf, 0.0, 0
    for leaf in range(step.first_leaf, step.first_leaf + step.leaves):
        weight = forest.entries[forest.leaves[leaf]]
        if weight > 0:
            smallest, largest = min(smallest, weight), max(largest, weight)
    for leaf in range(step.first_leaf, step.first_leaf + step.leaves):
        lighter += forest.entries[forest.leaves[leaf]] < largest
    step.largest, step.first_weight = largest, size.weights
    step.span = int((np.log(largest) - np.log(smallest)) / np.log(2.0)) + 1

    last = nth_number(lighter) if lighter else 0
    full_ranges, bits = last >> CODE_BITS, _bit_length(last % 2**CODE_BITS)
    step.bits = full_ranges * CODE_BITS + bits
    size.weights += (full_ranges << CODE_BITS) + (1 << bits)


@inline
def _place_step(graph: Graph, steps: Records, variable: int, size: Record) -> None:
    step, node = steps[variable], graph.nodes[variable]
    by_rules = step.method == BY_RULES
    if step.weighed:
        step.first_plane = size.planes
        size.planes += step.bits
    else:
        _provide_value(step, by_rules, size)
    cells = 1
    for index in range(node.first_in, node.end_in):
        edge = graph.edges[index]
        _provide_value(steps[edge.parent], by_rules, size)
        edge.always |= not by_rules  # a look-up reads every parent in every lane
        cells *= steps[edge.parent].states

    if step.method == BY_LOOKUP:
        step.first_axis, step.axes, step.first_cell = size.axes, node.end_in - node.first_in, size.cells
        size.axes += step.axes
        size.cells += cells
        size.aliases += step.leaves * step.columns
    elif by_rules and not step.weighed:
        size.outcomes += step.leaves * step.states


@inline
def _provide_value(step: Record, as_planes: bool, size: Record) -> None:
    if as_planes and step.first_plane == NONE:
        step.first_plane = size.planes
        size.planes += step.states
    if not as_planes and step.code_row == NONE:
        step.code_row = size.code_rows
        size.code_rows += 2 if step.method == BY_GUIDE else 1


@kernel
def _place_marks(
    graph: Graph,
    order: Ints,
    certain: Flags,
    tour: Tour,
    plane: int,
    steps: Records,
    marks: Ints,
    live: Ints,
    links: Records,
) -> tuple[int, int, int]:
    """Give a plane to each mark and edge that some lane may lack, and list the links between them.

    Returns the number of links, and where the planes of the marks and then of the edges end. The links
    keep the order of the tour, so that one sweep carries a mark along most paths.
    """
    for variable in order:
        for mark in range(2 * variable, 2 * variable + (1 if steps[variable].weighed else 2)):
            marks[mark] = EVERY_LANE if certain[mark] else plane
            plane += not certain[mark]
        steps[variable].top = marks[2 * variable]
    count, end_mark = 0, plane
    for move in tour.moves:
        if not certain[move.target]:
            link = links[count]
            link.source, link.target, link.live = marks[move.source], marks[move.target], EVERY_LANE
            if move.edge != NONE and not graph.edges[move.edge].always:
                link.live = live[move.edge] = plane
                plane += 1
            count += 1
    return count, end_mark, plane
