"""Steps by law: a real number in every lane, drawn from parameters that the lane's own parents give.

Arithmetic costs the same in one lane as in all, so a law's parameters are computed in all. But they count,
and are checked, only in the lanes where its rule fires, and only there does the ball go on to the parents
that they read.
"""

from __future__ import annotations

import numpy as np

from cslw_fast.compiler.families import DISCRETE
from cslw_fast.compiler.graph import NONE
from cslw_fast.compiler.laws import (
    BOOSTS,
    FAULT,
    FIRST_PARAMETER,
    FIRST_SCRATCH,
    NOISE,
    RESULT,
    RULE,
    SHARED,
    STAGED,
    Laws,
)
from cslw_fast.compiler.program import BITS, EVERY_LANE, LANES, Program
from cslw_fast.kernels.arithmetic import copy_lanes, execute, fill
from cslw_fast.kernels.boosts import boost_normals, mark_very_rare
from cslw_fast.kernels.codes import states_to_codes
from cslw_fast.kernels.families import check_domain, log_densities, note_fault, saturated
from cslw_fast.kernels.lanes import load, occupied, select, store
from cslw_fast.kernels.masks import lanes_at, send_down
from cslw_fast.kernels.sparing import RARE
from cslw_fast.kernels.variates import add_normal, draw, fill_normal, fill_uniform
from cslw_fast.kernels.workspace import Workspace
from cslw_fast.model.laws import ROUNDING, SUM_TOLERANCE
from cslw_fast.runtime.elementary import checked_log
from cslw_fast.runtime.jit import Reals, Record, inline, routine


@inline
def start_batch(laws: Laws, work: Workspace) -> None:
    rows = work.reals[laws.first_row :]
    fill(rows[FAULT], 0.0)
    fill(rows[SHARED], 0.0)


@routine
def take_step(program: Program, laws: Laws, work: Workspace, variable: int, with_marks: bool) -> None:
    step, own, rows = program.steps[variable], laws.steps[variable], work.reals[laws.first_row :]
    send_down(program.rules, step, work, with_marks)
    if own.only_watches:
        _compute(laws.cases[own.first_case].first_parameter, laws, rows)
    elif own.deviation:
        _draw_plainly(own, laws, rows, work)
    else:
        _go_through_cases(program, step, own, laws, rows, work)
    if not step.weighed:
        _publish(step, own, laws, rows, work)


@inline
def _draw_plainly(own: Record, laws: Laws, rows: Reals, work: Workspace) -> None:
    """The commonest step by far works in its own row, which takes a third of the passes over memory."""
    case, values, faults = laws.cases[own.first_case], rows[own.row], rows[FAULT]
    _compute(case.first_parameter, laws, rows)
    if own.spacing:
        noise, finite = rows[NOISE], 0
        fill_normal(noise, work)
        boost_normals(own.spacing, noise, rows, work)
        for lane in range(LANES):
            values[lane] += own.deviation * noise[lane]
            finite += abs(values[lane]) < np.inf
        is_finite = finite == LANES
    else:
        is_finite = add_normal(values, own.deviation, work)
    if not is_finite:
        for lane in range(LANES):
            if abs(values[lane]) == np.inf and case.rounds_first:
                values[lane] = saturated(values[lane])
            elif not abs(values[lane]) < np.inf:
                values[lane], faults[lane] = 0.0, faults[lane] if faults[lane] else case.rule


@inline
def _compute(parameter: int, laws: Laws, rows: Reals) -> None:
    for instruction in laws.instructions[laws.parameter_ends[parameter] : laws.parameter_ends[parameter + 1]]:
        execute(instruction, rows)


@inline
def _go_through_cases(
    program: Program, step: Record, own: Record, laws: Laws, rows: Reals, work: Workspace
) -> None:
    is_alone, is_first, is_met = own.end_case - own.first_case == 1, own.row != SHARED, False
    for case in laws.cases[own.first_case : own.end_case]:
        lanes = (
            lanes_at(program.rules.heads[case.head], program.rules, work)
            if case.plane == NONE
            else load(work.planes, case.plane)
        )
        if occupied(lanes):
            if not is_met:
                fill(rows[RULE], float(case.rule * is_alone))
            is_met = True
            for place in range(case.parameters):
                _compute(case.first_parameter + place, laws, rows)
                if not is_alone:
                    copy_lanes(rows, STAGED, FIRST_PARAMETER + place, lanes)
            if not is_alone:
                fill(rows[STAGED], float(case.rule))
                copy_lanes(rows, STAGED, RULE, lanes)
        if case.ends_family and is_met:
            _draw_or_weigh(program, case, step, own, laws, rows, work)
            _keep_result(rows[own.row], rows[RESULT], rows[RULE], is_first)
            is_first = is_met = False


@inline
def _draw_or_weigh(
    program: Program, case: Record, step: Record, own: Record, laws: Laws, rows: Reals, work: Workspace
) -> None:
    """Leave the family's values, or its log weights, in the row `RESULT`."""
    if case.family == DISCRETE:
        _normalise_chances(case.parameters, rows)
    else:
        check_domain(case.family, laws.cases, rows)
    if step.weighed:
        _weigh(case, own, rows)
    elif case.family == DISCRETE:
        least = 2 / (own.spacing * case.parameters) if own.spacing else 0.0
        _draw_state(case.parameters, least, rows, work)
        if own.spacing:
            _make_up_for_chances(least, program.planes + RARE, rows, work)
    else:
        draw(case.family, own.spacing, rows, work)


@inline
def _weigh(case: Record, own: Record, rows: Reals) -> None:
    family, result = case.family, rows[RESULT]
    if family == DISCRETE:
        chances = rows[FIRST_PARAMETER + own.state]
        for lane in range(LANES):
            result[lane] = checked_log(chances[lane])
        return
    end = FIRST_PARAMETER + case.parameters
    points, factors, rules, faults = rows[end - 2], rows[end - 1], rows[RULE], rows[FAULT]
    log_densities(family, rows, points, result)
    valid = 0
    for lane in range(LANES):
        result[lane] += factors[lane]
        valid += _is_weight(result[lane], points[lane])
    for lane in range(LANES if valid < LANES else 0):  # apart, since masked stores are slow on AMD's CPUs
        note_fault(_is_weight(result[lane], points[lane]), lane, rules, faults)


@inline
def _is_weight(log: float, point: float) -> bool:
    return (log < np.inf) & (abs(point) < np.inf)


@inline
def _keep_result(target: Reals, result: Reals, rules: Reals, is_first: bool) -> None:
    """Families have disjoint lanes, and log weights add up. A lane with a fault is left with 0."""
    for bit in range(BITS):  # a loop over the lanes is not vectorised here
        kept = select(load(rules, bit) != 0.0, load(result, bit), 0.0)
        store(target, bit, kept if is_first else load(target, bit) + kept)


@inline
def _normalise_chances(states: int, rows: Reals) -> None:
    total, rules, faults = rows[FIRST_SCRATCH], rows[RULE], rows[FAULT]
    fill(total, 0.0)
    for state in range(states):
        chances = rows[FIRST_PARAMETER + state]
        for lane in range(LANES):
            total[lane] += max(chances[lane], 0.0) if chances[lane] >= -ROUNDING else np.nan
    for lane in range(LANES):
        note_fault(abs(total[lane] - 1) <= SUM_TOLERANCE, lane, rules, faults)
    for state in range(states):
        chances = rows[FIRST_PARAMETER + state]
        for lane in range(LANES):
            chances[lane] = max(chances[lane], 0.0) / total[lane]


@inline
def _draw_state(states: int, least: float, rows: Reals, work: Workspace) -> None:
    """A lane takes the last possible state that starts at or below its point. Each possible state is as wide
    as its chance, or as the `least`. The total width stays in the first scratch row."""
    total, noise, result = rows[FIRST_SCRATCH], rows[NOISE], rows[RESULT]
    fill(total, 0.0)
    for state in range(states):
        chances = rows[FIRST_PARAMETER + state]
        for lane in range(LANES):
            total[lane] += max(chances[lane], least) if chances[lane] > 0 else 0.0
    fill_uniform(noise, work)
    for lane in range(LANES):
        noise[lane] *= total[lane]
    for state in range(states):
        chances = rows[FIRST_PARAMETER + state]
        for lane in range(LANES):
            result[lane] = state if (noise[lane] >= 0) & (chances[lane] > 0) else result[lane]
            noise[lane] -= max(chances[lane], least) if chances[lane] > 0 else 0.0


@routine
def _make_up_for_chances(least: float, rare_plane: int, rows: Reals, work: Workspace) -> None:
    """Weigh each lane by its state's chance over the one with which it was drawn."""
    total, logs, result, rules = rows[FIRST_SCRATCH], rows[NOISE], rows[RESULT], rows[RULE]
    for lane in range(LANES):
        is_drawn = rules[lane] != 0 and total[lane] > 0
        chance = rows[FIRST_PARAMETER + int(result[lane]), lane] if is_drawn else 1.0
        logs[lane] = min(chance / least, 1.0) * (total[lane] if is_drawn else 1.0)
    for lane in range(LANES):
        logs[lane] = checked_log(logs[lane])
        rows[BOOSTS, lane] += logs[lane]
    mark_very_rare(logs, rare_plane, work)


@inline
def _publish(step: Record, own: Record, laws: Laws, rows: Reals, work: Workspace) -> None:
    """Give each state, or each interval between the cuts, its plane."""
    rest = load(work.planes, EVERY_LANE)
    for state in range(step.states - 1):
        cut, above = laws.cuts[own.first_cut + state], rest & 0
        for bit in range(BITS):
            above |= select(load(rows, own.row * BITS + bit) > cut, 1 << bit, 0)
        store(work.planes, step.first_plane + state, rest & ~above)
        rest = above
    store(work.planes, step.first_plane + step.states - 1, rest)
    if step.code_row != NONE:
        states_to_codes(step, work.planes, work.code_planes)
