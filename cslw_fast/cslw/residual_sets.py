"""Which residual sets a run tracks, decided from one batch that is not part of the run.

Evidence whose bases are disjoint is independent, so a set's expected weight is a product over *pieces*,
one for each connected component that the set touches. Pieces are fewer than sets, and each is estimated
with less variance than their product would be.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler import costs
from cslw_fast.compiler.graph import NONE, Graph
from cslw_fast.compiler.packing import Products, WeightFactor, factors_of, pack
from cslw_fast.compiler.program import EVERY_LANE, LANES, Program
from cslw_fast.compiler.schedule import Schedule
from cslw_fast.kernels.residual import SECTION, ResidualSets
from cslw_fast.kernels.streams import Planes
from cslw_fast.kernels.workspace import MAX_POOLED_SETS
from cslw_fast.runtime.jit import Flags, Ints, inline, kernel

Evidence = tuple[int, ...]  # weighed variables
ResidualLanes = Mapping[int, int]  # for each that can be residual, the lanes where it was, as bits
ExactExpectation = Callable[[Evidence], float | None]  # None where the basis is too wide

MIN_LANES = 12  # a set that the survey saw less often than this saves too little to pay for finding its lanes
MIN_COVERAGE = 0.8  # of the lanes. If pooling reaches fewer, exact expectations are worth any allowance.
MAX_KNOWN_SETS = 15  # per component, so that their numbers add at most four bits to a look-up
MAX_EXACT_BASIS = 256  # variables: it bounds the time lost in finding that a basis is too wide

_EVERY_LANE = (1 << LANES) - 1
_SET_UP = 60  # of one exact expectation, as so many variables of basis
_MAX_SETS_EXAMINED = 32  # which bounds the time spent on a survey in which every lane has a set of its own


class Tracking(NamedTuple):
    sets: ResidualSets
    uses: Flags  # [stratum, piece] is the piece part of the stratum's set?
    pieces: Sequence[Evidence]
    known: Sequence[WeightFactor]  # for each section whose expectations are known
    expectations: Sequence[float]  # the weights of those factors, which follow the program's own
    planes: int  # that their numbers take, after the program's own
    cost: float  # extra cycles per batch

    def products(self, program: Program) -> Products:
        """What the residual pass multiplies: a lane's weight, and then each piece's."""
        factors = factors_of(program)
        if not len(self.sets.members):
            return pack([[factor for _, factor in factors]], program.weights, is_stratified=program.latin)
        members = self.sets.members
        gates = dict(zip(members.tolist(), program.steps["top"][members].tolist(), strict=True))
        own = [
            (plane, bits, gates.get(variable, gate), first_weight, span)
            for variable, (plane, bits, gate, first_weight, span) in factors
        ]
        of_variable: dict[int, list[WeightFactor]] = {}
        for variable, factor in factors if self.pieces else ():
            of_variable.setdefault(variable, []).append(factor)
        pieces = [[f for variable in piece for f in of_variable.get(variable, ())] for piece in self.pieces]
        weights = np.concatenate([program.weights, self.expectations]) if self.known else program.weights
        return pack([[*own, *self.known], *pieces], weights, is_stratified=program.latin)


class Component(NamedTuple):
    evidence: Evidence
    basis_size: int


class _Section(NamedTuple):
    members: Evidence
    sets: Mapping[Evidence, float | None]  # each one's expected weight, or None to pool it


def residual_lanes(program: Program, planes: Planes) -> ResidualLanes:
    """Read a surveyed batch's marks."""
    tops = zip(program.weighed.tolist(), program.steps["top"][program.weighed].tolist(), strict=True)
    return {variable: int.from_bytes(~planes[top], "little") for variable, top in tops if top != EVERY_LANE}


def commonest_sets(lanes: ResidualLanes, members: Sequence[int]) -> list[tuple[Evidence, int]]:
    """Residual sets within `members` and their numbers of lanes, the commonest first.

    Each is the set of the first lane not yet accounted for, so a common one is most unlikely to be missed.
    """
    found: list[tuple[Evidence, int]] = []
    remaining = _EVERY_LANE
    while remaining and len(found) < _MAX_SETS_EXAMINED:
        lane, alike, others = remaining & -remaining, remaining, 0
        residual = []
        for variable in members:
            if lanes[variable] & lane:
                residual.append(variable)
                alike &= lanes[variable]
            else:
                others |= lanes[variable]
        alike ^= alike & others
        remaining ^= alike
        found.append((tuple(residual), alike.bit_count()))
    return sorted(found, key=lambda item: -item[1])


def independent_components(graph: Graph, evidence: Sequence[int]) -> list[Component]:
    """The evidence, grouped so that different groups have disjoint bases."""
    leaders, sizes = np.full(len(graph.nodes), NONE), np.zeros(len(graph.nodes), np.int64)
    members = np.array(evidence, np.int64)
    _join_bases(graph, members, leaders, sizes, np.empty(len(graph.nodes), np.int64))
    groups: dict[int, list[int]] = {}
    for variable, leader in zip(evidence, leaders[members].tolist(), strict=True):
        groups.setdefault(leader, []).append(variable)
    return [Component(tuple(group), int(sizes[leader])) for leader, group in groups.items()]


@kernel
def _join_bases(graph: Graph, evidence: Ints, leaders: Ints, sizes: Ints, stack: Ints) -> None:
    """Union-find over the evidence and its ancestors. Each observation ends with its component's leader, and
    each leader with the size of the basis."""
    for variable in evidence:
        leaders[variable], stack[0], depth = variable, variable, 1
        while depth:
            depth -= 1
            node = graph.nodes[stack[depth]]
            for edge in range(node.first_in, node.end_in):
                parent = graph.edges[edge].parent
                if leaders[parent] == NONE:
                    leaders[parent], stack[depth] = variable, parent
                    sizes[variable] += 1
                    depth += 1
                elif _leader(leaders, parent) != variable:
                    sizes[variable] += sizes[_leader(leaders, parent)]
                    leaders[_leader(leaders, parent)] = variable
    for variable in evidence:
        leaders[variable] = _leader(leaders, variable)


@inline
def _leader(leaders: Ints, variable: int) -> int:
    while leaders[variable] != variable:
        leaders[variable] = leaders[leaders[variable]]
        variable = leaders[variable]
    return variable


def track(
    schedule: Schedule, graph: Graph, lanes: ResidualLanes, exact: ExactExpectation, allowance: float
) -> Tracking:
    """Track the commonest sets.

    Narrow components get exact expectations, for up to `allowance` variables of basis in all; or without
    limit, where sets are too many for pooling to reach most lanes.
    """
    has_parents = graph.nodes["end_in"] > graph.nodes["first_in"]  # or else its weight is its expectation
    lanes = {variable: own for variable, own in lanes.items() if has_parents[variable]}
    if not any(lanes.values()):
        return NO_TRACKING
    # Each stratum is tallied apart, which must not come to outweigh the simulation.
    stratum_cost = costs.MOMENTS + costs.PASS * schedule.target_states
    limit = min(max(int(schedule.cost / stratum_cost), 2), MAX_POOLED_SETS)
    components = independent_components(graph, list(lanes))
    members = tuple(lanes)
    common = commonest_sets(lanes, members)
    if sum([count for _, count in common[: limit + 1]]) < MIN_COVERAGE * LANES:
        allowance = math.inf

    sections = _known_sections(components, lanes, exact, allowance)
    known = {section.members for section in sections}
    pooled = [evidence for evidence, _ in components if evidence not in known]
    if sections:
        members = tuple([variable for evidence in pooled for variable in evidence])
        common = commonest_sets(lanes, members)

    sets = _worth_tracking(common)[:limit]
    sections.append(_Section(members, dict.fromkeys(sets)))
    sections = [section for section in sections if section.sets]
    if not sections:
        return NO_TRACKING
    return _encode(schedule.program, sections, [_pieces(residual, pooled) for residual in sets], stratum_cost)


def _known_sections(
    components: Sequence[Component], lanes: ResidualLanes, exact: ExactExpectation, allowance: float
) -> list[_Section]:
    """The components whose common sets all have exact expectations, as far as the allowance goes."""
    sections = []
    for evidence, basis_size in components:
        if basis_size > min(allowance, MAX_EXACT_BASIS):
            continue
        sets = _worth_tracking(commonest_sets(lanes, evidence))
        work = len(sets) * (_SET_UP + basis_size + len(evidence))
        if len(sets) > MAX_KNOWN_SETS or work > allowance:
            continue
        allowance -= work
        expectations = {residual: exact(residual) for residual in sets}
        if None not in expectations.values():
            sections.append(_Section(evidence, expectations))
    return sections


def _worth_tracking(sets: Sequence[tuple[Evidence, int]]) -> list[Evidence]:
    return [residual for residual, count in sets if residual and count >= MIN_LANES]


def _pieces(residual: Evidence, components: Sequence[Evidence]) -> list[Evidence]:
    inside = set(residual)
    return [piece for component in components if (piece := tuple(filter(inside.__contains__, component)))]


def _encode(
    program: Program,
    sections: Sequence[_Section],
    pieces_of_sets: Sequence[Sequence[Evidence]],
    stratum_cost: float,
) -> Tracking:
    records, known = [], []
    members: list[int] = []
    flags: list[bool] = []
    expectations: list[float] = []
    plane = program.planes
    for section in sections:
        values = [value for value in section.sets.values() if value is not None]
        bits, first_member = len(values).bit_length(), len(members)
        members += section.members
        records.append((first_member, len(members), len(section.sets), len(flags), plane, bits))
        for residual in section.sets:
            flags += map(set(residual).__contains__, section.members)
        if values:
            span = max(1 - math.frexp(min(values))[1], 1)
            known.append((plane, bits, EVERY_LANE, len(program.weights) + len(expectations), span))
            expectations += [1.0, *values, *[1.0] * (2**bits - len(values) - 1)]
            plane += bits

    pieces = list(dict.fromkeys([piece for pieces in pieces_of_sets for piece in pieces]))
    uses = [list(map(set(used).__contains__, pieces)) for used in [(), *pieces_of_sets]]
    sets = ResidualSets(np.array(records, SECTION), np.array(members, np.int64), np.array(flags, np.bool_))
    planes = plane - program.planes
    cost = (
        costs.BRANCH * len(flags)
        + costs.WEIGHT_BIT * (planes + sum(map(len, pieces)))
        + (costs.GATHER + costs.MOMENTS) * len(pieces)
        + stratum_cost * len(pieces_of_sets)
    )
    return Tracking(sets, np.array(uses, np.bool_), pieces, known, expectations, planes, cost)


NO_TRACKING = Tracking(
    ResidualSets(np.empty(0, SECTION), np.empty(0, np.int64), np.empty(0, np.bool_)),
    uses=np.empty((1, 0), np.bool_),
    pieces=(),
    known=(),
    expectations=(),
    planes=0,
    cost=0.0,
)
