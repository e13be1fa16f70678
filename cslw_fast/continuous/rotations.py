"""Sparse least squares by Givens rotations, front by front (Liu, 1986), for many cases at once.

A Gaussian's law is an equation whose error is standard normal. A rotation of two such equations gives two
more, and can take an unknown out of one. So a front's equations are rotated into a triangle. Its first rows
give each pivot from the later unknowns, and the others go up to the parent. An equation that has lost all of
its unknowns says how far the evidence is from what was expected. A `val` has no error, and is substituted.

The way down gives the means. It also writes each front's unknowns as sums of independent noises, their
*loadings*, which are a square root of their covariance. No variance is ever subtracted from another, so the
digits survive a vague prior.

A row has a coefficient for each unknown of its front, and then a right-hand side for each *lane*. The lanes
are cases with the same laws and the same gaps, which therefore share every rotation.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from cslw_fast.runtime.elementary import HALF_LOG_TAU
from cslw_fast.runtime.jit import Flags, Ints, Reals, Record, Records, inline, long_kernel, record, routine

FRONT = record(
    "parent",
    "width",
    "pivots",
    "first_column",
    "first_equation",
    "equations",
    "first_cell",  # of its square in the workspace, which it needs from its first child's turn to its own
    "first_row",  # likewise, of its right-hand sides
)
COLUMN = record(
    "member",
    "above",  # unless it is a pivot, its place in the parent
    "first_slope",  # of a pivot, which has one for each place in its front
)
TERM = record("member", "place")  # in the front that takes the equation
OFFSET, DEVIATION, LOG_DEVIATION, COEFFICIENTS = range(4)  # where a law has its numbers


class System(NamedTuple):
    """Each member has an equation: the sum of coefficient * term is the offset, give or take a deviation."""

    fronts: Records
    columns: Records
    equations: Ints  # the Gaussian members, front by front
    terms: Records
    first_terms: Ints  # [member, and one more]
    numbers: Reals  # of all the laws


class Inputs(NamedTuple):
    laws: Ints  # [regime, member] where its numbers start
    values: Reals  # [row, member] NaN if it is unknown
    regimes: Ints  # [case]
    rows: Ints  # [case]
    order: Ints  # of the cases, with those that can share their rotations side by side
    asked: Ints  # members


class Found(NamedTuple):
    log_peaks: Reals  # [case] the log density that the evidence would have at its mean
    misfits: Reals  # [case] its squared distance from there, in deviations
    conditions: Reals  # [case] by about how much rounding errors are magnified
    means: Reals  # [case, asked]
    deviations: Reals  # [case, asked]


class Workspace(NamedTuple):
    """Afterwards, `offsets`, `slopes` and `noises` hold the last case's pivots, each given the later ones."""

    triangles: Reals  # zero between uses
    row: Reals  # the one that is being rotated in; zero between uses
    loadings: Reals  # for each front, [place, noise]
    slopes: Reals
    offsets: Reals  # [member * lanes + lane] or the value, if it is known
    means: Reals  # [member * lanes + lane]
    misfits: Reals  # [lane]
    noises: Reals  # [member] the deviation, given the later unknowns
    deviations: Reals  # [member]
    largest: Reals  # [member] of its coefficients
    is_known: Flags  # [member]


@long_kernel
def solve(system: System, cases: Inputs, work: Workspace, found: Found) -> None:
    start = 0
    while start < len(cases.order):
        lanes = _load(cases, start, work)
        laws, log_peak = cases.laws[cases.regimes[cases.order[start]]], 0.0
        for number in range(len(system.fronts)):
            log_peak += _go_up(system, system.fronts[number], laws, work, lanes)
        for number in range(len(system.fronts) - 2, -1, -1):
            _go_down(system, system.fronts[number], work, lanes)

        # Rotations are exact for coefficients that are off by the rounding of the largest in their column.
        condition = 0.0
        for member in range(len(work.largest)):
            condition += work.largest[member] * work.deviations[member]
        for lane in range(lanes):
            case = cases.order[start + lane]
            found.log_peaks[case], found.conditions[case] = log_peak, condition
            found.misfits[case] = work.misfits[lane]
            for place in range(len(cases.asked)):
                found.means[case, place] = work.means[cases.asked[place] * lanes + lane]
                found.deviations[case, place] = work.deviations[cases.asked[place]]
        start += lanes


@inline
def _load(cases: Inputs, start: int, work: Workspace) -> int:
    """Put the cases from `start` in lanes, as far as they are alike. Returns how many they are."""
    first, lanes = cases.order[start], 1
    for member in range(len(work.is_known)):
        work.is_known[member] = not math.isnan(cases.values[cases.rows[first], member])
        work.largest[member] = work.deviations[member] = 0.0
    while lanes < len(work.misfits) and start + lanes < len(cases.order):
        case = cases.order[start + lanes]
        differs = cases.regimes[case] != cases.regimes[first]
        for member in range(len(work.is_known)):
            differs |= work.is_known[member] == math.isnan(cases.values[cases.rows[case], member])
        if differs:
            break
        lanes += 1
    for lane in range(lanes):
        row, work.misfits[lane] = cases.rows[cases.order[start + lane]], 0.0
        for member in range(len(work.is_known)):
            work.offsets[member * lanes + lane] = work.means[member * lanes + lane] = cases.values[
                row, member
            ]
    return lanes


@inline
def _go_up(system: System, front: Record, laws: Ints, work: Workspace, lanes: int) -> float:
    """Returns the front's part of the log peak."""
    log_peak = 0.0
    for index in range(front.first_equation, front.first_equation + front.equations):
        member = system.equations[index]
        law = laws[member]
        _add_equation(system, member, law, 1 / system.numbers[law + DEVIATION], front.width, work, lanes)
        _absorb(front, work, lanes)
        log_peak -= system.numbers[law + LOG_DEVIATION] + HALF_LOG_TAU * work.is_known[member]
    for place in range(front.pivots):
        member = system.columns[front.first_column + place].member
        if not work.is_known[member]:
            log_peak += _eliminate(system, front, place, laws[member], work, lanes)

    parent = system.fronts[front.parent]
    for place in range(front.pivots, front.width):
        own = work.triangles[_start_of(front, place, lanes) :]
        if own[place]:
            for later in range(place, front.width):
                work.row[system.columns[front.first_column + later].above], own[later] = own[later], 0.0
            for lane in range(lanes):
                work.row[parent.width + lane], own[front.width + lane] = own[front.width + lane], 0.0
            _absorb(parent, work, lanes)
    return log_peak


@inline
def _eliminate(system: System, front: Record, place: int, law: int, work: Workspace, lanes: int) -> float:
    """Take a pivot's row out of the triangle, as its law given the later unknowns. Returns the log of that
    law's deviation, or 0 for a `val`."""
    column, own = system.columns[front.first_column + place], work.triangles[_start_of(front, place, lanes) :]
    member, is_val = column.member, system.numbers[law + DEVIATION] == 0
    if is_val:
        _substitute(system, front, place, law, work, lanes)
    scale = 1 / own[place]
    for later in range(place + 1, front.width):
        work.slopes[column.first_slope + later], own[later] = -own[later] * scale, 0.0
    for lane in range(lanes):
        work.offsets[member * lanes + lane], own[front.width + lane] = own[front.width + lane] * scale, 0.0
    own[place], work.noises[member] = 0.0, 0.0 if is_val else abs(scale)
    return math.log(abs(scale))


@inline
def _substitute(system: System, front: Record, place: int, law: int, work: Workspace, lanes: int) -> None:
    """Put a `val`'s equation in the place of the one row that still holds it, which goes on without it."""
    member = system.columns[front.first_column + place].member
    own = work.triangles[_start_of(front, place, lanes) :]
    weight = own[place]
    _add_equation(system, member, law, 1.0, front.width, work, lanes)
    for index in range(place, front.width + lanes):
        own[index], work.row[index] = work.row[index], own[index] - weight * work.row[index]
    for later in range(place + 1, front.width):
        parent = system.columns[front.first_column + later].member
        work.largest[parent] = max(work.largest[parent], abs(weight * own[later]))
    _absorb(front, work, lanes)


@routine
def _add_equation(
    system: System, member: int, law: int, scale: float, width: int, work: Workspace, lanes: int
) -> None:
    """Write a multiple of a member's equation in `work.row`, with what is known on the right."""
    first, is_gaussian = system.first_terms[member], system.numbers[law + DEVIATION] > 0
    for lane in range(lanes):
        work.row[width + lane] = system.numbers[law + OFFSET]
    for index in range(system.first_terms[member + 1] - first):
        term, coefficient = system.terms[first + index], system.numbers[law + COEFFICIENTS + index]
        if work.is_known[term.member]:
            for lane in range(lanes):
                work.row[width + lane] -= coefficient * work.offsets[term.member * lanes + lane]
        else:
            work.row[term.place] = coefficient * scale
            work.largest[term.member] = max(work.largest[term.member], abs(coefficient * scale) * is_gaussian)
    for lane in range(lanes):
        work.row[width + lane] *= scale


@inline
def _absorb(front: Record, work: Workspace, lanes: int) -> None:
    """Rotate `work.row` into the front's triangle. What is left of it is misfit."""
    _rotate_in(work.triangles[_start_of(front, 0, lanes) :], front.width, work.row[: front.width + lanes])
    for lane in range(lanes):
        work.misfits[lane] += work.row[front.width + lane] * work.row[front.width + lane]
        work.row[front.width + lane] = 0.0


@inline
def _start_of(front: Record, place: int, lanes: int) -> int:
    """Where a row of the front's triangle is in `work.triangles`."""
    return front.first_cell + front.first_row * lanes + place * (front.width + lanes)


@routine
def _rotate_in(triangle: Reals, width: int, row: Reals) -> None:
    """Clear the row's first `width` entries, against a triangle whose rows are as long as it is.

    The angle comes from a ratio of at most 1, so no square overflows, and rows of any size keep their digits.
    """
    for place in range(width):
        if row[place]:
            upper, lower = triangle[place * len(row) + place : (place + 1) * len(row)], row[place:]
            if abs(upper[0]) > abs(lower[0]):
                ratio = lower[0] / upper[0]
                cosine = 1 / math.sqrt(1 + ratio * ratio)
                sine = ratio * cosine
            else:
                ratio = upper[0] / lower[0]
                sine = 1 / math.sqrt(1 + ratio * ratio)
                cosine = ratio * sine
            for index in range(len(lower)):
                above, below = upper[index], lower[index]
                upper[index], lower[index] = cosine * above + sine * below, cosine * below - sine * above
            lower[0] = 0.0


@inline
def _go_down(system: System, front: Record, work: Workspace, lanes: int) -> None:
    """The last unknown of a front loads on its first noise alone, the one before on two, and so on."""
    for cell in range(front.first_cell, front.first_cell + front.width * front.width):
        work.loadings[cell] = 0.0
    _inherit(system, front, work)
    for place in range(front.pivots - 1, -1, -1):
        if not work.is_known[system.columns[front.first_column + place].member]:
            _find_moments(system, front, place, work, lanes)


@inline
def _find_moments(system: System, front: Record, place: int, work: Workspace, lanes: int) -> None:
    """Of a pivot, from those of the later unknowns."""
    column, width = system.columns[front.first_column + place], front.width
    member, own = column.member, front.first_cell + place * width
    for lane in range(lanes):
        work.means[member * lanes + lane] = work.offsets[member * lanes + lane]
    for later in range(place + 1, width):
        slope = work.slopes[column.first_slope + later]
        if slope:
            other = system.columns[front.first_column + later].member
            _add_multiple(work.means, member * lanes, slope, other * lanes, lanes)
            _add_multiple(work.loadings, own, slope, front.first_cell + later * width, width - later)
    work.loadings[own + width - 1 - place] = work.noises[member]
    variance = 0.0
    for cell in range(own, own + width - place):
        variance += work.loadings[cell] * work.loadings[cell]
    work.deviations[member] = math.sqrt(variance)


@inline
def _inherit(system: System, front: Record, work: Workspace) -> None:
    """Take the loadings of the unknowns that the parent has too, rotated onto as few noises as they are."""
    parent, shared = system.fronts[front.parent], front.width - front.pivots
    last = front.first_column + front.width - 1
    for noise in range(parent.width):
        for index in range(shared):
            above = system.columns[last - index].above
            work.row[index] = work.loadings[parent.first_cell + above * parent.width + noise]
        _rotate_in(work.triangles, shared, work.row[:shared])
    for noise in range(shared):
        for index in range(noise, shared):
            cell = front.first_cell + (front.width - 1 - index) * front.width + noise
            work.loadings[cell] = work.triangles[noise * shared + index]
            work.triangles[noise * shared + index] = 0.0


@inline
def _add_multiple(numbers: Reals, target: int, factor: float, source: int, count: int) -> None:
    totals, addends = numbers[target:], numbers[source:]
    for index in range(count):
        totals[index] += factor * addends[index]
