"""Real-valued lanes against the paper's algorithms and SciPy, lane by lane, given the same draws."""

import numpy as np
import pytest

import cslw_fast as cf
from cslw_fast.compiler.laws import LawLayout
from cslw_fast.compiler.program import BITS, LANES, WORDS
from cslw_fast.cslw.residual_sets import residual_lanes
from cslw_fast.model.variables import Continuous
from cslw_fast.query.question import Given
from cslw_fast.sampling.budget import Budget
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.plan import Chunk
from cslw_fast.sampling.plans import SummingPlans
from tests.oracles.paper import Simulation, program_with_laws
from tests.oracles.simulation import DISTRIBUTIONS, evaluate, leaves_of

CSLW = Options.checked(None, None, None, 0, "cslw", 1, None, None)


def random_network(rng, size):
    """Each real has two rules, picked by a coin or by a threshold, that read different earlier reals.
    One of those is a root, which is never observed, so that no law becomes a constant weight."""
    rules = [f"c{index} ~ bernoulli(0.5)." for index in range(size)]
    rules += [f"x{index} ~ gamma(2, 1)." for index in range(size // 3)]
    for index in range(size // 3, size):
        coin, real = f"c{index}", f"x{rng.integers(index)}"
        for body in (f"{coin}=0", f"{coin}=1") if rng.random() < 0.7 else (f"{real} > 1", f"{real} =< 1"):
            reads = [rng.integers(size // 3), *rng.choice(index, rng.integers(2))]
            total = " + ".join(["1", *(f"x{read}" for read in reads)])
            law = rng.choice([f"lognormal(log({total}) / 3, 0.5)", f"gamma(sqrt({total}), 0.7)"])
            rules.append(f"x{index} ~ {law} := {body}.")
    return cf.loads("\n".join(rules))


def check_a_batch(seed):
    """Returns the residual sets that occurred."""
    rng = np.random.default_rng(seed)
    net = random_network(rng, 30)
    target, observed = "x29", [f"x{index}" for index in rng.permutation(range(10, 29))[:12]]
    evidence, asked = dict.fromkeys(observed, 1.3), net._engine.find_all(target)
    question = net._engine.question(Given(evidence), (), asked, CSLW)
    problem, model = question.problem([question.target(asked[0])]), question.compiled.model
    plan = SummingPlans(seed, Budget(CSLW)).plan("cslw", problem, contextual=True)
    chunk = Chunk(seed, 0, LANES)
    program, numbers = plan.schedule.program, question.compiled.numbers
    steps = {name: program.steps[numbers[name]] for name in model.order if numbers[name] in program.order}
    weighed = [name for name, step in steps.items() if step["weighed"]]
    rows = LawLayout(problem, program, problem.with_laws).steps["row"]

    with plan.survey(chunk) as (_, work):
        residual = residual_lanes(program, work.planes)
        bits = np.unpackbits(work.planes[: program.planes].view(np.uint8), axis=1, bitorder="little")
        reals = work.reals[plan.laws.first_row :].reshape(-1, BITS, WORDS).swapaxes(1, 2).reshape(-1, LANES)
        log_weights = plan._log_weights(work).T.ravel()
    values, states = {name: np.full(LANES, 1.3) for name in observed}, {}
    for name in steps.keys() - weighed:
        states[name] = bits[steps[name]["first_plane"] :][: steps[name]["states"]].argmax(axis=0)
        is_real = isinstance(model.variables[name], Continuous)
        values[name] = reals[rows[numbers[name]]] if is_real else states[name]
        assert (
            not is_real or (np.searchsorted(model.variables[name].cuts, values[name]) == states[name]).all()
        )

    densities = sum((log_densities(model, name, values) for name in weighed), np.zeros(LANES))
    np.testing.assert_allclose(log_weights, densities, rtol=1e-11, atol=1e-11)
    rules, sets = program_with_laws([model.variables[name] for name in steps], weighed), set()
    for lane in range(0, LANES, 41):
        simulation = Simulation(rules, {name: draws[lane] for name, draws in states.items()})
        _, weights = simulation.simulate_dc([(target, None)])
        assert {name for name, step in steps.items() if bits[step["top"], lane]} == simulation.top
        left = frozenset(name for name in weighed if residual.get(numbers[name], 0) >> lane & 1)
        assert left == set(weighed) - set(weights)
        sets.add(left)
    return sets


def log_densities(model, name, values):
    variable, logs = model.variables[name], np.empty(LANES)
    picks = variable.tree.leaves.argmax(axis=1)[leaves_of(model, variable.tree, values, LANES)]
    for pick, law in enumerate(variable.laws):
        here = np.flatnonzero(picks == pick)
        parameters = [evaluate(parameter, values, here) for parameter in law.parameters]
        logs[here] = DISTRIBUTIONS[law.family](*parameters).logpdf(values[name][here])
    return logs


@pytest.mark.parametrize("first", range(0, 60, 20))
def test_marks_residual_sets_and_weights(first):
    assert max(len(check_a_batch(seed)) for seed in range(first, first + 20)) >= 3
