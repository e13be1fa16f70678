"""Elimination orders, by greedy min-fill with random restarts (Kask, Gelfand, Otten and Dechter, 2011).

Variables are joined if they share a table. The next to go is the one whose neighbours lack the fewest edges
among themselves, its *fill*; they then get those edges. An edge counts as the product of its ends' weights,
which differ from one attempt to the next. Every fill is kept up to date as edges come and go, so a step costs
little more than the edges that it adds.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.graph import NONE
from cslw_fast.elimination.factors import Factors
from cslw_fast.runtime.jit import Ints, Reals, Records, inline, long_kernel, record, routine, wrapping_product

# All variables of one phase go before any of the next.
SUMMED_FIRST, SUMMED, MAXIMISED, KEPT = range(-1, 3)

_MAX_JOINED = 64  # neighbours. No table over more could be built, so they get no edges.
# After this many steps, an attempt joins only as many neighbours as an exact table could have.
_HURRY = 1 << 24
_MAX_JOINED_IN_A_HURRY = 28
_MAX_EDGE_BITS = 1 << 27
_PHASE_GAP = 2.0**50
_GOLDEN_RATIO = 0x1E3779B97F4A7C15

_VERTEX = record(
    "variable",
    "weight",
    "around",  # the sum of its neighbours' weights
    "fill",
    "degree",
    "first_link",  # of a linked list of its neighbours, which may still hold some that are gone
    gone=np.bool_,
    bias=np.float64,  # its phase, and a random part that breaks ties
)
_LINK = record("vertex", "next")


class Ordering(NamedTuple):
    cells: float  # in all the tables of exact elimination
    variables: Ints
    work: int  # the steps that the search took


class _Graph(NamedTuple):
    vertices: Records  # _VERTEX
    vertex_of: Ints  # [variable]
    links: Records  # _LINK
    edges: Ints  # a bit for each pair. In a huge graph pairs share bits, which can only worsen the order.
    winners: Ints  # a tournament of the vertices by their scores; place 1 is the final
    scores: Reals  # [vertex]
    counts: Ints  # [links used, steps taken]
    neighbours: Ints  # of the vertex that is going


def sweep(factors: Factors, phases: Ints, to_beat: float) -> Ordering:
    """An order that takes the roots one by one, and each variable as soon as its tables need no later root.

    Along many chains that share their causes, such as noisy-ORs, it is far narrower than a greedy one.
    """
    variables = factors.axes["variable"].tolist()
    starts: dict[int, int] = {}  # the last root that each variable descends from
    ends = [0] * len(factors.sizes)
    for first, count in factors.tables[["first_axis", "axes"]].tolist():
        scope = variables[first : first + count]
        turn = max((starts[variable] for variable in scope if variable in starts), default=len(starts))
        for variable in scope:
            starts.setdefault(variable, turn)
            ends[variable] = max(ends[variable], turn)
    return min_fill(factors, phases + np.array(ends) / (len(ends) + 1), range(1), to_beat)


def min_fill(factors: Factors, phases: Ints | Reals, attempts: range, to_beat: float = np.inf) -> Ordering:
    """The best order of these attempts. If none beats `to_beat`, it has that many cells and means nothing."""
    phases = phases.astype(np.float64)
    members = (factors.sizes > 1).nonzero()[0]
    count = len(members)
    graph = _Graph(
        np.empty(count, _VERTEX),
        np.empty(len(factors.sizes), np.int64),
        np.empty(32 * len(factors.axes) + 2 * count * min(count, _MAX_JOINED), _LINK),
        np.empty(min(count * count, _MAX_EDGE_BITS) // 64 + 1, np.int64),
        np.empty(2 * count, np.int64),
        np.empty(count),
        np.zeros(2, np.int64),
        np.empty(count, np.int64),
    )
    orders = np.empty((2, count), np.int64)
    cells = _search(factors, phases, members, graph, attempts.start, attempts.stop, float(to_beat), orders)
    return Ordering(cells, orders[0], int(graph.counts[1]))


@long_kernel
def _search(
    factors: Factors,
    phases: Reals,
    members: Ints,
    graph: _Graph,
    first: int,
    end: int,
    best: float,
    orders: Ints,
) -> float:
    """Leave the best order in `orders[0]`, and return its cells."""
    for attempt in range(first, end):
        _start(factors, phases, members, graph, attempt)
        cells, step, hurry = 0.0, 0, graph.counts[1] + _HURRY
        while step < len(members) and cells < best:
            orders[1, step] = graph.vertices[graph.winners[1]].variable
            most = _MAX_JOINED if graph.counts[1] < hurry else _MAX_JOINED_IN_A_HURRY
            cells += _eliminate(graph, graph.winners[1], factors.sizes, most)
            step += 1
        if cells < best:
            best = cells
            for step in range(len(members)):
                orders[0, step] = orders[1, step]
    return best


@inline
def _start(factors: Factors, phases: Reals, members: Ints, graph: _Graph, attempt: int) -> None:
    """Even attempts count edges alike, and odd ones by their ends' sizes. From the third, weights jitter."""
    count, jitter = len(members), 0.3 * _random(attempt, -1) * (attempt > 1)
    graph.counts[0] = 0
    graph.counts[1] += count + len(graph.edges) // 8
    for word in range(len(graph.edges)):
        graph.edges[word] = 0
    for index in range(count):
        vertex, variable = graph.vertices[index], members[index]
        size = np.log2(factors.sizes[variable]) if attempt % 2 else 1.0
        vertex.variable, vertex.weight = variable, int(64 * size * (1 + jitter * _random(attempt, index)))
        vertex.around, vertex.fill, vertex.degree, vertex.first_link, vertex.gone = 0, 0, 0, NONE, False
        vertex.bias = phases[variable] * _PHASE_GAP + 64 * _random(attempt, count + index) * (attempt > 1)
        graph.vertex_of[variable], graph.scores[index], graph.winners[count + index] = index, np.inf, index
    for place in range(count - 1, 0, -1):
        graph.winners[place] = graph.winners[2 * place]
    for table in factors.tables:
        for axis in range(table.axes):
            graph.neighbours[axis] = graph.vertex_of[factors.axes[table.first_axis + axis].variable]
        _join_all(graph, table.axes)
    for index in range(count):
        _rescore(graph, index)


@inline
def _eliminate(graph: _Graph, index: int, sizes: Ints, most_joined: int) -> float:
    """Remove a vertex, and return the cells of its table."""
    vertex, degree = graph.vertices[index], 0
    cells, link = float(sizes[vertex.variable]), vertex.first_link
    while link != NONE:
        other = graph.vertices[graph.links[link].vertex]
        if not other.gone:
            graph.neighbours[degree] = graph.links[link].vertex
            degree += 1
            cells = min(cells * sizes[other.variable], 1e200)
        link = graph.links[link].next
    is_clique = degree <= most_joined
    if is_clique:
        _join_all(graph, degree)
    for neighbour in graph.neighbours[:degree]:
        other = graph.vertices[neighbour]
        shared = vertex.around - other.weight if is_clique else _common(graph, index, neighbour, 0)
        other.around -= vertex.weight
        other.degree -= 1
        other.fill -= vertex.weight * (other.around - shared)
        _rescore(graph, neighbour)
    vertex.gone = True
    _rescore(graph, index)
    return cells


@routine
def _join_all(graph: _Graph, count: int) -> None:
    """Make a clique of the first `count` of `graph.neighbours`."""
    graph.counts[1] += count * count // 2
    for position in range(count):
        one = graph.neighbours[position]
        for other in graph.neighbours[:position]:
            bit = _edge_bit(graph, one, other)
            if not (graph.edges[bit >> 6] >> (bit & 63)) & 1 and graph.counts[0] + 2 <= len(graph.links):
                shared = _common(graph, one, other, graph.vertices[one].weight * graph.vertices[other].weight)
                graph.edges[bit >> 6] |= 1 << (bit & 63)
                _link(graph, one, other, shared)
                _link(graph, other, one, shared)


@inline
def _link(graph: _Graph, index: int, neighbour: int, shared: int) -> None:
    vertex = graph.vertices[index]
    weight = graph.vertices[neighbour].weight
    link = graph.links[graph.counts[0]]
    link.vertex, link.next, vertex.first_link = neighbour, vertex.first_link, graph.counts[0]
    graph.counts[0] += 1
    vertex.fill += weight * (vertex.around - shared)
    vertex.around += weight
    vertex.degree += 1


@routine
def _common(graph: _Graph, one: int, other: int, relief: int) -> int:
    """The weight of two vertices' common neighbours, whose fills each fall by `relief`."""
    if graph.vertices[one].degree > graph.vertices[other].degree:
        one, other = other, one
    graph.counts[1] += graph.vertices[one].degree
    total, before, link = 0, NONE, graph.vertices[one].first_link
    while link != NONE:
        index, following = graph.links[link].vertex, graph.links[link].next
        vertex, bit = graph.vertices[index], _edge_bit(graph, index, other)
        if vertex.gone and before != NONE:
            graph.links[before].next = following
        else:
            before = link
            if (graph.edges[bit >> 6] >> (bit & 63)) & 1 and not vertex.gone:
                total += vertex.weight
                vertex.fill -= relief
                _rescore(graph, index)
        link = following
    return total


@inline
def _edge_bit(graph: _Graph, one: int, other: int) -> int:
    pair = max(one, other) * len(graph.vertices) + min(one, other)
    return (
        pair
        if pair < _MAX_EDGE_BITS
        else (wrapping_product(pair, _GOLDEN_RATIO) >> 32) & (_MAX_EDGE_BITS - 1)
    )


@routine
def _rescore(graph: _Graph, index: int) -> None:
    """Replay a vertex's matches, as far as it makes a difference. Among equal fills, the narrowest wins."""
    vertex, place = graph.vertices[index], (len(graph.vertices) + index) >> 1
    graph.scores[index] = np.inf if vertex.gone else vertex.bias + 4 * vertex.fill + vertex.around
    while place:
        left, right = graph.winners[2 * place], graph.winners[2 * place + 1]
        winner = left if graph.scores[left] <= graph.scores[right] else right
        if winner == graph.winners[place] and winner != index:
            return
        graph.winners[place] = winner
        place >>= 1


@routine
def _random(attempt: int, index: int) -> float:
    """A number in [0, 1) that depends on both."""
    word = (attempt << 32) + index
    for _ in range(3):
        word = wrapping_product(word ^ (word >> 29), _GOLDEN_RATIO)
    return ((word >> 20) & 0xFFFFFFFF) / 2.0**32
