"""The loop of sequential Monte Carlo: take a stage's steps, weigh, and resample if the weights are uneven.

An *island* is one particle filter, of one batch or several. Its mean weight is an unbiased estimate of the
probability of the evidence (Del Moral, 2004), and different islands share nothing. `resampling` has the steps
of the loop, and `sparing` the one way in which it departs from the textbook.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.graph import NONE
from cslw_fast.compiler.laws import (
    BOOSTS,
    FAULT,
    JUMP_CHANCE,
    MET_FAULT,
    NOTES,
    SHARED,
    WITH_HISTOGRAMS,
    Laws,
)
from cslw_fast.compiler.lifetimes import PLANE, Lifetimes
from cslw_fast.compiler.packing import Products
from cslw_fast.compiler.program import BITS, EVERY_LANE, LANES, Program
from cslw_fast.kernels import weights
from cslw_fast.kernels.arithmetic import fill
from cslw_fast.kernels.boosts import mark_very_rare
from cslw_fast.kernels.lanes import load, store
from cslw_fast.kernels.laws import start_batch
from cslw_fast.kernels.linking import boxed
from cslw_fast.kernels.resampling import (
    Island,
    batch_of,
    choose_ancestors,
    find_weights,
    follow,
    moments_of,
    move,
    move_plane,
    power_sum,
    total_of,
    weight_in,
)
from cslw_fast.kernels.residual import multiply_by_pack
from cslw_fast.kernels.simulate import take_steps
from cslw_fast.kernels.sparing import RARE, has_lanes, have_drifted, spare
from cslw_fast.kernels.streams import next_uniform
from cslw_fast.kernels.tally import PEAK, SQUARES, Totals, tally
from cslw_fast.kernels.workspace import Workspace
from cslw_fast.runtime.elementary import checked_log, exp, log
from cslw_fast.runtime.jit import Flags, Ints, Reals, Records, inline, long_kernel, routine

LEAST_EFFECTIVE = 0.5  # with a smaller share of effective lanes, they are resampled
_LOG_2 = float(np.log(2))

LOG_MEAN, EFFECTIVE = range(2)  # of the weights
MEAN, VARIANCE, FOURTH = range(3)  # central moments of a real. A plane has only a mean, which is its share.


class Results(NamedTuple):
    """Of each island of a chunk."""

    log_units: Reals  # [island] of its weights
    sums: Reals  # [island, column of `Totals`] where a family counts as one sample in `SQUARES` and `PEAK`
    rows: Reals  # [island, row of a filter, LOG_MEAN or EFFECTIVE]
    readouts: Reals  # [island, readout, MEAN, VARIANCE or FOURTH]
    drawn: Flags  # [island, plane] is it that of a state that some lane has drawn?
    totals: Totals  # scratch, which all islands share; it must be the last field

    def of(self, island: int) -> Results:
        """A view of one island's."""
        return Results._make([*(array[island : island + 1] for array in self[:-1]), self.totals])

    @classmethod
    def of_all(cls, parts: Sequence[Results]) -> Results:
        fields = zip(*(part[:-1] for part in parts), strict=True)
        return cls._make([*map(np.concatenate, fields), parts[0].totals])


class _Progress(NamedTuple):
    """Of one island, through the lifetimes."""

    born: int  # the moved places that have been listed as live
    live: int  # and those of them that still are
    stretches: int


@long_kernel
def run_islands(
    program: Program,
    products: Products,
    lifetimes: Lifetimes,
    work: Workspace,
    island: Island,
    found: Results,
) -> None:
    """Each stage has two products: its evidence, and its corrections. The last island stays in `work`."""
    for number in range(len(found.log_units)):
        _run_island(program, products, lifetimes, None, work, island, found, number)


@long_kernel
def run_real_islands(
    program: Program,
    products: Products,
    lifetimes: Lifetimes,
    laws: Laws,
    work: Workspace,
    island: Island,
    found: Results,
) -> None:
    """`run_islands`, with real-valued lanes."""
    for number in range(len(found.log_units)):
        _run_island(program, products, lifetimes, laws, work, island, found, number)


@inline
def _run_island(
    program: Program,
    products: Products,
    lifetimes: Lifetimes,
    laws: Laws | None,
    work: Workspace,
    island: Island,
    found: Results,
    number: int,
) -> None:
    _start(program, laws, work, island)
    lanes, final = len(island.logs), len(products.ends) // 2 - 1
    progress, log_unit, top = _Progress(0, 0, 0), 0.0, 0.0
    position, row, has_spared = 0, 0, False
    for stage in range(final + 1):
        if stage == final:
            _trace(lifetimes, progress.stretches, work, island)
        start, position = position, _take_stage(program, products, laws, stage, position, top, work, island)
        _note_drawn(program.steps, program.order[start : position - 1], work, island, found.drawn[number])
        top, total, squares = find_weights(island)
        is_uneven = total * total < LEAST_EFFECTIVE * lanes * squares
        if row < len(lifetimes.rows) and lifetimes.rows[row].stage == stage:
            found.rows[number, row, LOG_MEAN] = log_unit + top + checked_log(total / lanes)
            found.rows[number, row, EFFECTIVE] = total * total / squares
            _read_out(lifetimes, row, total, work, island, found.readouts[number])
            row += 1
        if stage == final:
            found.log_units[number] = log_unit + top
        elif is_uneven or (has_spared and total > 0 and have_drifted(island)):
            progress = _list_live(lifetimes, stage, progress, island)
            live = island.live[: progress.live]
            added = spare(lifetimes.moved, live, program.planes, top, total, work, island)
            _resample(program, lifetimes, progress.live, top, total, added, work, island)
            log_unit, has_spared = log_unit + top + log((total + added) / lanes), added > 0
            progress, top = _remember(lifetimes, stage, progress, island), 0.0
    _tally(program, laws, work, island, found.totals, found.sums[number])


@inline
def _start(program: Program, laws: Laws | None, work: Workspace, island: Island) -> None:
    for batch in range(island.batches):
        own = batch_of(work, island, batch)
        store(own.planes, EVERY_LANE, -1)
        store(own.planes, program.planes + RARE, 0)
        if laws is not None:
            start_batch(laws, own)
            fill(own.reals[laws.first_row + BOOSTS], 0.0)
            own.reals[laws.first_row + NOTES, WITH_HISTOGRAMS] = True  # they cost little beside the stages
            own.reals[laws.first_row + NOTES, JUMP_CHANCE] = laws.jump_chance
    for lane in range(len(island.logs)):
        island.logs[lane], island.families[lane] = 0.0, lane


@inline
def _take_stage(
    program: Program,
    products: Products,
    laws: Laws | None,
    stage: int,
    start: int,
    top: float,
    work: Workspace,
    island: Island,
) -> int:
    """Returns where the next stage starts in the program's order. `top` is the largest log weight so far."""
    end = start
    for batch in range(island.batches):
        own, logs = batch_of(work, island, batch), island.logs[batch * LANES :]
        weights.reset(own.weights)
        end = take_steps(program, laws, own, boxed((program, own)), start, False)
        _add_product(products, 2 * stage, own, logs)
        if _add_product(products, 2 * stage + 1, own, logs):
            mark_very_rare(own.weights.values, program.planes + RARE, own)
        if laws is not None:
            _add_densities(own.reals[laws.first_row :], top, own, logs)
    return end + 1


@inline
def _add_densities(rows: Reals, top: float, work: Workspace, logs: Reals) -> None:
    """Boosted draws go where the model hardly does. So a fault is reported with the chance that the model
    would have drawn its lane, and otherwise that lane is no sample."""
    densities, boosts, faults, faulty = rows[SHARED], rows[BOOSTS], rows[FAULT], 0
    for lane in range(LANES):
        faulty += faults[lane] != 0
    if faulty:
        for lane in range(LANES):
            if faults[lane]:
                is_met = next_uniform(work.stream) < exp(logs[lane] + boosts[lane] - top)
                if is_met and densities[lane] > -np.inf and not rows[NOTES, MET_FAULT]:
                    rows[NOTES, MET_FAULT] = faults[lane]
                faults[lane], logs[lane] = 0.0, -np.inf
    for lane in range(LANES):
        logs[lane] += densities[lane] + boosts[lane]
        densities[lane] = boosts[lane] = 0.0


@routine
def _add_product(products: Products, product: int, work: Workspace, logs: Reals) -> bool:
    """Add the log of the product, and of any weights that the steps have left. If there is anything to add,
    it stays in the weights' values."""
    for pack in products.packs[products.ends[product - 1] if product else 0 : products.ends[product]]:
        multiply_by_pack(products, pack, work)
    if work.weights.ledger[0].blank:
        return False
    weights.split_exponents(work.weights)
    values, exponents = work.weights.values.reshape(LANES), work.weights.exponents.reshape(LANES)
    for lane in range(LANES):
        values[lane] = log(values[lane]) + exponents[lane] * _LOG_2
    for lane in range(LANES):
        logs[lane] += values[lane]
    weights.reset(work.weights)
    return True


@inline
def _note_drawn(steps: Records, taken: Ints, work: Workspace, island: Island, drawn: Flags) -> None:
    for variable in taken:
        step = steps[variable]
        if step.first_plane != NONE and not step.weighed:
            for plane in range(step.first_plane, step.first_plane + step.states):
                drawn[plane] = has_lanes(plane, work, island)


@inline
def _list_live(lifetimes: Lifetimes, stage: int, progress: _Progress, island: Island) -> _Progress:
    """List the places that this stage or an earlier one has written, and a later one reads."""
    moved, born, end, live = lifetimes.moved, progress.born, progress.live, 0
    while born < len(moved) and moved[born].born <= stage:
        island.live[end] = born
        born, end = born + 1, end + 1
    for index in island.live[:end]:
        island.live[live] = index
        live += moved[index].last > stage
    return _Progress(born, live, progress.stretches)


@inline
def _resample(
    program: Program,
    lifetimes: Lifetimes,
    live: int,
    top: float,
    total: float,
    added: float,
    work: Workspace,
    island: Island,
) -> None:
    """Leaves the weights in units of their mean, in which what sparing has `added` is counted."""
    logs = island.logs
    choose_ancestors(island.weights, total + added, next_uniform(work.stream), island.ancestors)
    move(lifetimes.moved, island.live[:live], work, island)
    if has_lanes(program.planes + RARE, work, island):
        move_plane(program.planes + RARE, work, island)
    if added:  # a spared lane's copies make up for it by their weights
        for lane in range(len(logs)):
            island.scratch[lane] = logs[lane] - top - checked_log(island.weights[lane])
        for lane in range(len(logs)):
            island.offsets[lane] = logs[lane] = island.scratch[island.ancestors[lane]]
    else:
        for lane in range(len(logs)):
            logs[lane] = 0.0


@inline
def _remember(lifetimes: Lifetimes, stage: int, progress: _Progress, island: Island) -> _Progress:
    """Note the ancestors for the places that are traced. A *stretch* of resamplings needs one entry of the
    history, and lasts until another place is left behind."""
    if stage >= lifetimes.first_asked:
        follow(island.families, island.ancestors, island.scratch_lanes)
    stretches = progress.stretches
    parked = before = island.parked[stretches - 1] if stretches else 0
    while parked < len(lifetimes.traced) and lifetimes.traced[parked].last <= stage:
        parked += 1
    if parked > before:
        island.parked[stretches], own = parked, island.history[stretches]
        for lane in range(len(own)):
            own[lane] = island.ancestors[lane]
    elif stretches:
        follow(island.history[stretches - 1], island.ancestors, island.scratch_lanes)
    return _Progress(progress.born, progress.live, stretches + (parked > before))


@routine
def _trace(lifetimes: Lifetimes, stretches: int, work: Workspace, island: Island) -> None:
    """Bring the places that were left behind up to date, the latest first."""
    for stretch in range(stretches - 1, -1, -1):
        own = island.history[stretch]
        if stretch < stretches - 1:
            follow(own, island.ancestors, island.scratch_lanes)
        for lane in range(len(own)):
            island.ancestors[lane] = own[lane]
        first, end = island.parked[stretch - 1] if stretch else 0, island.parked[stretch]
        for index in range(first, end):
            island.live[index - first] = index
        move(lifetimes.traced, island.live[: end - first], work, island)


@routine
def _read_out(
    lifetimes: Lifetimes, row: int, total: float, work: Workspace, island: Island, found: Reals
) -> None:
    for index in range(lifetimes.rows[row].first_readout, lifetimes.rows[row].end_readout):
        place = lifetimes.readouts[index]
        if place.kind == PLANE:
            mean, variance, fourth = weight_in(place.index, work, island) / total, 0.0, 0.0
        else:
            mean, variance = moments_of(place.index, total, work, island)
            fourth = power_sum(place.index, mean, 4, work, island) / total
        found[index, MEAN], found[index, VARIANCE], found[index, FOURTH] = mean, variance, fourth


@inline
def _tally(
    program: Program, laws: Laws | None, work: Workspace, island: Island, totals: Totals, sums: Reals
) -> None:
    for part in range(2 * len(sums)):
        store(totals.sums, part, 0.0)
    for batch in range(island.batches):
        own = batch_of(work, island, batch)
        weights.reset(own.weights)
        for bit in range(BITS):
            store(own.weights.values, bit, load(island.weights, batch * BITS + bit))
        tally(program, laws, own, load(own.planes, EVERY_LANE), totals, 0, 0)
    for column in range(len(sums)):
        sums[column] = total_of(load(totals.sums, 2 * column), island.vector)

    sums[SQUARES] = sums[PEAK] = family = 0.0
    for lane in range(len(island.weights)):  # the lanes of a family are neighbours
        family += island.weights[lane]
        if lane == len(island.weights) - 1 or island.families[lane + 1] != island.families[lane]:
            sums[SQUARES], sums[PEAK], family = sums[SQUARES] + family * family, max(sums[PEAK], family), 0.0
