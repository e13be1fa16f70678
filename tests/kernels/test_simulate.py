"""The kernels against the paper's algorithms, lane by lane, given the same draws."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cslw_fast as cf
from cslw_fast.compiler.links import shortened
from cslw_fast.compiler.program import BY_RULES, LANES
from cslw_fast.compiler.schedule import schedule
from cslw_fast.cslw.residual_sets import commonest_sets, independent_components, residual_lanes, track
from cslw_fast.cslw.reuse import reusing
from cslw_fast.sampling.plan import Chunk, Plan
from tests.networks import case, every_tree, example, problem_of, random_model
from tests.oracles.paper import Simulation, program_of

EITHER_NOISE = pytest.mark.parametrize("latin", [False, True], ids=["independent", "Latin"])


class Batch:
    """One batch of CS-LW, opened up."""

    def __init__(self, problem, seed=0, latin=False):
        with every_tree(BY_RULES):  # a look-up reads all parents, as if the tree were a table
            self.schedule = schedule(problem, contextual=True, latin_seed=seed if latin else None)
        self.problem, self.program, self.chunk = problem, program_of(problem.forest), Chunk(seed, 0, LANES)
        self.read(self.schedule, self.chunk)

    def read(self, laid_out, chunk):
        """Look at the last batch of a chunk."""
        with Plan("cslw", laid_out).survey(chunk) as (_, work):
            self.residual_lanes = residual_lanes(laid_out.program, work.planes)
            planes = work.planes[: self.schedule.program.planes]
            bits = np.unpackbits(planes.view(np.uint8), axis=1, bitorder="little")
        steps = {v: self.schedule.program.steps[v] for v in self.schedule.program.order.tolist()}
        self.on_top = {variable: bits[step["top"]] for variable, step in steps.items()}
        self.draws = {}
        for variable, step in steps.items():
            if not step["weighed"]:
                states = bits[step["first_plane"] : step["first_plane"] + step["states"]]
                assert (states.sum(axis=0) == 1).all()
                self.draws[variable] = states.argmax(axis=0)

    def simulation(self, lane):
        return Simulation(self.program, {variable: draws[lane] for variable, draws in self.draws.items()})

    def check(self, lanes):
        """Returns the residual sets that occurred."""
        sets = set()
        for lane in lanes:
            simulation = self.simulation(lane)
            _, weights = simulation.simulate_dc([(int(self.problem.targets[0]), 0)])
            residual = frozenset(self.program.observed - set(weights))
            assert {variable for variable, marks in self.on_top.items() if marks[lane]} == simulation.top
            assert {
                variable for variable, bits in self.residual_lanes.items() if bits >> lane & 1
            } == residual
            sets.add(residual)
        return sets


def paper_batch(name, latin=False):
    query = case(f"{name}-paper")
    return Batch(problem_of(example(name), list(query["event"]), query["evidence"])[0], latin=latin)


@pytest.mark.parametrize(
    ("name", "fewest_sets"), [("alarm", 3), ("win95pts", 4), ("andes", 4), ("munin1", 1)]
)
@EITHER_NOISE
def test_marks_and_residual_sets_on_the_papers_queries(name, fewest_sets, latin):
    assert len(paper_batch(name, latin).check(range(0, LANES, 7))) >= fewest_sets


@pytest.mark.parametrize("batches", [2, 3, 7, 8])
def test_a_lane_with_reused_draws_is_a_whole_simulation(batches):
    batch = paper_batch("andes", latin=True)
    laid_out = reusing(Plan("cslw", batch.schedule), batch.problem.graph, batch.chunk, 10**8)
    assert laid_out.program.period >= 2
    batch.read(laid_out, Chunk(0, 0, batches * LANES))
    assert len(batch.check(range(0, LANES, 17))) >= 3


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.integers(3, 25), st.booleans())
def test_marks_and_residual_sets_on_random_networks(seed, size, latin):
    rng = np.random.default_rng(seed)
    net = cf.Network(random_model(rng, rng.integers(1, 4, size), zeros=0.2))
    possible = net.sample(1, seed=seed).iloc[0]
    target, *observed = rng.permutation(net.variables)[: 1 + size // 3]
    problem, _ = problem_of(net, str(target), possible[observed])
    batch = Batch(problem, seed, latin)
    batch.check(range(0, LANES, 67))

    # A shorter way for the ball leaves the marks that are wanted as they were.
    program, lanes = batch.schedule.program, batch.residual_lanes
    wanted = [variable for variable in lanes if rng.random() < 0.7]
    short = shortened(program, set(program.steps["top"][wanted].tolist()))
    assert len(short.links) <= len(program.links)
    batch.read(batch.schedule._replace(program=short), batch.chunk)
    assert [batch.residual_lanes[variable] for variable in wanted] == [lanes[variable] for variable in wanted]


@pytest.mark.parametrize("name", ["alarm", "win95pts", "andes", "munin1"])
def test_a_shorter_way_gives_the_same_residual_sets(name):
    batch = paper_batch(name)
    program, lanes = batch.schedule.program, batch.residual_lanes
    short = shortened(program, set(program.steps["top"][list(lanes)].tolist()))
    assert len(short.links) < len(program.links) / 2
    batch.read(batch.schedule._replace(program=short), batch.chunk)
    assert batch.residual_lanes == lanes


@pytest.mark.parametrize("name", ["alarm", "win95pts"])
@EITHER_NOISE
def test_the_estimate_is_the_papers(name, latin):
    """Each expectation is a mean over all lanes, taken for each independent piece of the residual set.
    A lane whose set is too rare to track takes its own weights."""
    batch = paper_batch(name, latin)
    tracking = track(batch.schedule, batch.problem.graph, batch.residual_lanes, exact=None, allowance=0)
    plan = Plan("cslw", batch.schedule, tracking)
    common = [set(s) for s, _ in commonest_sets(batch.residual_lanes, list(batch.residual_lanes)) if s]
    tracked = common[: len(tracking.uses) - 1]
    components = independent_components(batch.problem.graph, list(batch.residual_lanes))
    assert len(tracked) >= 3

    rows = []
    for lane in range(LANES):
        simulation = batch.simulation(lane)
        proved, weights = simulation.simulate_dc([(int(batch.problem.targets[0]), 0)])
        residual = batch.program.observed - set(weights)
        for variable in residual:
            simulation.weigh(variable)
        rows.append((proved, math.prod(weights.values()), residual, simulation.w))

    def expectation(residual):
        pieces = [residual & set(component.evidence) for component in components]
        return math.prod(np.mean([math.prod(row[3][v] for v in piece) for row in rows]) for piece in pieces)

    expectations = [expectation(residual) for residual in tracked]
    weights = [
        weight * (expectations[tracked.index(rest)] if rest in tracked else math.prod(own[v] for v in rest))
        for _, weight, rest, own in rows
    ]
    evaluation = plan.read(plan.sum_chunk(batch.chunk))
    expected = np.average([proved for proved, *_ in rows], weights=weights)
    assert evaluation.probabilities[0, -1] == pytest.approx(expected, rel=1e-12)
    assert evaluation.log_weight[-1] == pytest.approx(math.log(np.mean(weights)), rel=1e-12)
