"""States are drawn at the right rates, however small. Counts must be within five binomial deviations."""

from fractions import Fraction

import numpy as np
import pytest

import cslw_fast as cf
from cslw_fast.compiler.program import BITS, BY_LOOKUP, BY_RULES, CELLS, LANES, WORDS
from cslw_fast.compiler.schedule import schedule
from cslw_fast.cslw.estimator import standard_errors
from cslw_fast.kernels.streams import fill_random, seed_stream
from cslw_fast.kernels.workspace import workspace
from cslw_fast.model.tree import Tree
from cslw_fast.model.variables import Discrete, Model
from cslw_fast.runtime.jit import kernel
from cslw_fast.sampling.plan import Chunk, Plan
from tests.networks import every_tree, example, problem_of

ROWS = {
    "one in a million": [1e-6, 1 - 1e-6],
    "rare on both sides": [1e-6, 0.0, 1 - 4e-6, 0.0, 3e-6],
    "whole cells": [0.5, 0.25, 0.25],
    "around a cell's edge": [1 / CELLS, 0.999 / CELLS, 1.001 / CELLS, 1 - 3 / CELLS],
    "one in a billion": [1e-9, 0.3, 2e-9, 0.7 - 4e-9, 1e-9],
    "certain": [0.0, 1.0, 0.0],
    "thirds": [1 / 3] * 3,
    "300 states": np.arange(300) % 7 / (np.arange(300) % 7).sum(),
}


def plan_of(row, method, latin_seed):
    net = cf.Network(Model([Discrete("x", tuple(map(str, range(len(row)))), Tree(row[None].copy()))]))
    with every_tree(method):
        return Plan("lw", schedule(problem_of(net, "x")[0], contextual=False, latin_seed=latin_seed))


@pytest.mark.parametrize("latin_seed", [None, 0], ids=["independent", "Latin"])
@pytest.mark.parametrize("method", [BY_RULES, BY_LOOKUP], ids=["masks", "alias"])
@pytest.mark.parametrize("name", [name for name in ROWS if "billion" not in name])
def test_frequencies(name, method, latin_seed):
    row = np.array(ROWS[name])
    samples = 2 * 10**8 if row[row > 0].min() < 1e-5 else 10**7  # 200 hits of the rarest
    plan = plan_of(row, method, latin_seed)
    found = plan.read(plan.sum_chunk(Chunk(0, 0, samples))).probabilities[:, -1]
    assert np.all(np.abs(found - row) <= 5 * np.sqrt(row * (1 - row) / samples))


@pytest.mark.parametrize("name", ROWS)
def test_a_latin_lane_has_each_state_with_its_own_chance(name):
    """A turn sends a lane to each bit alike, so a cut's chance can be counted, however small."""
    row = np.array(ROWS[name])
    program = plan_of(row, BY_RULES, latin_seed=1).schedule.program
    cuts, chances = program.rules.cuts[: program.rules.heads["outcomes"][0]].tolist(), [Fraction(0)]
    for _, below, through, _, fraction in cuts[:-1]:
        assert ((through ^ below) % 2**64).bit_count() == 1
        chances.append(((below % 2**64).bit_count() + Fraction(fraction + 2**63, 2**64)) / BITS)
    assert [state for state, *_ in cuts] == row.nonzero()[0].tolist()
    assert np.diff([*chances, 1]).astype(float) == pytest.approx(row[row > 0], rel=1e-9, abs=0)


@pytest.mark.parametrize("name", ROWS)
def test_an_alias_table_has_each_state_with_its_own_chance(name):
    row = np.array(ROWS[name])
    program = plan_of(row, BY_LOOKUP, latin_seed=None).schedule.program
    bits, table = int(program.steps["bits"][0]), program.lookups.aliases.tolist()
    chances = [Fraction(0)] * len(row)
    for word in table:
        chances[word >> bits & (1 << bits) - 1] += Fraction(word, 2**64) / len(table)
        chances[word & (1 << bits) - 1] += (1 - Fraction(word, 2**64)) / len(table)
    assert len(table) == np.count_nonzero(row)
    assert np.array(chances, float) == pytest.approx(row, abs=2**-46)
    assert not np.array(chances, float)[row == 0].any()


def test_a_latin_word_gives_each_state_its_share_to_within_one():
    plan = plan_of(np.array([0.3, 0.7]), BY_RULES, latin_seed=0)
    with plan.survey(Chunk(0, 0, LANES)) as (_, work):
        words = work.planes[plan.schedule.program.steps["first_plane"][0]].copy()
    assert set(np.bitwise_count(words).tolist()) == {19, 20}
    assert len(set(words.tolist())) > WORDS / 2  # each has a turn of its own


@pytest.mark.parametrize("method", [BY_RULES, BY_LOOKUP], ids=["masks", "alias"])
def test_states_that_repeat_with_the_slices_do_not_move_together(method):
    """If all lanes took the same place in their slices, a word would be all odd or all even."""
    plan, samples = plan_of(np.full(128, 1 / 128), method, latin_seed=0), 100 * LANES
    odd = plan.read(plan.sum_chunk(Chunk(0, 0, samples))).probabilities[1::2].sum(axis=0)
    assert standard_errors(odd) < 3 * 0.5 / np.sqrt(samples)  # it would be 8 times


def test_variables_are_drawn_independently():
    net, samples = cf.loads("\n".join(f"x{i} ~ bernoulli(0.3)." for i in range(40))), 200_000
    columns = np.array([column.cat.codes for _, column in net.sample(samples, seed=0).items()])
    # Neighbouring samples too: they are neighbouring lanes of one word.
    correlations = np.corrcoef(np.vstack([columns[:, 1:], columns[:, :-1]])) - np.eye(80)
    assert np.abs(correlations).max() < 5 / np.sqrt(samples)


@kernel
def random_planes(state, planes):
    fill_random(state, planes, len(planes))


def test_each_word_of_a_stream_is_numpys_sfc64():
    with workspace(schedule(problem_of(example("asia"), "asia")[0], contextual=False)) as work:
        seed_stream(work.stream, np.uint64(7), 3)
        state = work.stream.state.copy()
    planes = np.empty((100, WORDS), np.uint64)
    random_planes(state.copy(), planes)
    assert len(np.unique(planes)) == planes.size
    for word in range(WORDS):
        reference = np.random.SFC64()
        reference.state = {**reference.state, "state": {"state": np.append(state[:3, word], state[3, 0])}}
        assert np.array_equal(planes[:, word], reference.random_raw(100))
