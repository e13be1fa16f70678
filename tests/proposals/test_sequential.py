"""Sequential Monte Carlo against exact answers, on networks long enough that lanes are resampled."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import cslw_fast as cf
from cslw_fast.compiler.program import BY_LOOKUP, BY_RULES
from tests.networks import every_tree, random_model
from tools.sequences import KINDS, sequence

pytestmark = pytest.mark.usefixtures("untempered")

SMC = {"method": "smc", "seed": 0}


def assert_near(value, error, right, largest_error):
    assert abs(value - right) <= 5 * error + 1e-9
    assert error < largest_error


def assert_as_exact(net, names, evidence, largest_error=0.1, **options):
    post, right = net.query(names, evidence, **options), net.query(names, evidence, method="exact")
    for name in right:
        for key, value in right[name].items():
            assert_near(post[name][key], post.stderr[name][key], value, largest_error)
    found = net.log_evidence(evidence, **options)
    assert_near(found.value, found.stderr, net.log_evidence(evidence, method="exact").value, 0.1)
    return post


def markov_chain(steps, states, seed=0):
    """Each state hangs on the last two, and has a reading."""
    rng, rules = np.random.default_rng(seed), []

    def rule(name, body):
        chances = rng.dirichlet(np.ones(states)) * 0.9 + 0.1 / states
        head = f"{name} ~ discrete([{', '.join(f'{p!r}:s{at}' for at, p in enumerate(chances.tolist()))}])"
        return f"{head} := {', '.join(body)}." if body else f"{head}."

    for step in range(steps):
        parents = [f"h({earlier})" for earlier in range(max(step - 2, 0), step)]
        for values in np.ndindex(*[states] * len(parents)):
            rules.append(rule(f"h({step})", [f"{p}=s{v}" for p, v in zip(parents, values, strict=True)]))
        rules += [rule(f"o({step})", [f"h({step})=s{value}"]) for value in range(states)]
    return cf.loads("\n".join(rules)), {f"o({step})": f"s{rng.integers(states)}" for step in range(steps)}


CHAIN, READINGS = markov_chain(30, 3)


@pytest.mark.parametrize("trees", [BY_RULES, BY_LOOKUP])
@pytest.mark.parametrize(("steps", "states"), [(30, 2), (20, 5), (6, 17)])
def test_every_state_of_a_discrete_chain(steps, states, trees):
    net, evidence = markov_chain(steps, states)
    with every_tree(trees):
        assert_as_exact(net, [f"h({step})" for step in range(steps)], evidence, 0.05, **SMC)


@pytest.mark.parametrize("trees", [BY_RULES, BY_LOOKUP])
@pytest.mark.parametrize("seed", range(6))
def test_a_network_that_is_no_sequence(seed, trees):
    rng = np.random.default_rng(seed)
    net = cf.Network(random_model(rng, rng.choice([1, 2, 2, 3, 5], 36).tolist(), zeros=0.1))
    drawn, names = net.sample(1, seed=0).iloc[0], rng.permutation(net.variables).tolist()
    with every_tree(trees):
        assert_as_exact(net, names[18:], drawn[names[:18]].to_dict(), **SMC)


@pytest.mark.parametrize("count", [2, 7])  # the kernels tally a small table, and a large one is counted
def test_a_joint_table(count):
    names = [f"h({step})" for step in range(1, 29, 4)][:count]
    table, right = (CHAIN.joint(names, READINGS, seed=0, method=method) for method in ("smc", "exact"))
    assert (abs(table["probability"] - right["probability"]) <= 5 * table["stderr"]).all()
    assert table["stderr"].max() < 0.02


def test_an_event_and_the_most_probable_state():
    event = {"h(2)": "s0", "h(15)": "s1", "h(20)": "s2", "h(29)": "s0"}
    found, right = (CHAIN.probability(event, READINGS, seed=0, method=method) for method in ("smc", "exact"))
    assert_near(found.value, found.stderr, right.value, 0.1 * right.value)
    best = CHAIN.most_probable(["h(3)", "h(28)"], READINGS, **SMC)
    assert dict(best) == dict(CHAIN.most_probable(["h(3)", "h(28)"], READINGS, method="exact"))


@pytest.mark.parametrize("weighted", [True, False])
def test_rows_are_whole_paths(weighted):
    """Rows share ancestors, so the spread is that between seeds."""
    shares, totals = [], []
    for seed in range(12):
        frame = CHAIN.sample(5000, READINGS, method="smc", weighted=weighted, seed=seed)
        weights = frame.get("_weight")
        shares.append(np.average((frame["h(4)"] == "s0") & (frame["h(5)"] == "s1"), weights=weights))
        totals.append(weights.mean() if weighted else 0)
    right = CHAIN.probability({"h(4)": "s0", "h(5)": "s1"}, READINGS, method="exact").value
    assert stats.ttest_1samp(shares, right).pvalue > 1e-4
    if weighted:
        total = math.exp(CHAIN.log_evidence(READINGS, method="exact").value)
        assert stats.ttest_1samp(np.divide(totals, total), 1).pvalue > 1e-4


@pytest.mark.filterwarnings("ignore:.*too few ancestors")
@pytest.mark.parametrize("kind", KINDS)
def test_the_ends_of_a_sequence_and_its_density(kind):
    found = sequence(0, kind, 20)
    net = cf.loads(found.rules)
    for step, name in (0, "x(0)"), (19, "x(19)"):
        post, (mean, deviation) = net.query(name, found.evidence, **SMC), found.smoothed[step]
        for key, right in ("mean", mean), ("std", deviation):
            assert_near(post[name][key], post.stderr[name][key], right, 0.2 * deviation)
    assert post.reliable
    density = net.log_evidence(found.evidence, **SMC)
    assert_near(density.value, density.stderr, found.log_evidence[-1], 0.1)


def test_a_sharp_linear_reading_guides_its_parent():
    """Unguided, about one lane in 10,000 would survive each reading."""
    steps = ["x(0) ~ gaussian(0, 4).", *(f"x({t}) ~ gaussian(abs(x({t - 1})), 1)." for t in range(1, 12))]
    rules = "\n".join([*steps, *(f"y({t}) ~ gaussian(2 * x({t}) + 1, 1e-8)." for t in range(12))])
    states = np.random.default_rng(0).normal(size=12)
    evidence = {f"y({t})": 2 * state + 1 for t, state in enumerate(states.tolist())}
    post = cf.loads(rules).query("x(5)", evidence, **SMC)
    assert post.ess > 0.9 * post.samples
    assert_near(post["x(5)"]["std"], post.stderr["x(5)"]["std"], 1e-4 / 2, 1e-6)
    density = cf.loads(rules).log_evidence(evidence, **SMC)
    right = stats.norm.logpdf(states, [0, *abs(states[:-1])], [2] + [1] * 11).sum() - 12 * math.log(2)
    assert_near(density.value, density.stderr, right, 0.01)  # the readings' noise changes that by about 1e-8


@pytest.mark.parametrize("reading", [3.0, 0.9999, 20_001.0])
def test_it_guides_a_uniform_parent_too(reading):
    """The readings point well inside the bounds, just beyond one, and at the other."""
    low, high, noise = -10_000, 0, 1e-4
    rules = f"x ~ uniform({low}, {high}). y ~ gaussian(1 - 2 * x, {noise**2})."
    given = stats.norm((1 - reading) / 2, noise / 2)
    ends = (np.array([low, high]) - given.mean()) / given.std()
    right = stats.truncnorm(*ends, given.mean(), given.std())
    post = cf.loads(rules).query("x", {"y": reading}, **SMC)
    assert post.reliable
    assert_near(post["x"]["mean"], post.stderr["x"]["mean"], right.mean(), 0.01 * noise)
    assert_near(post["x"]["std"], post.stderr["x"]["std"], right.std(), 0.01 * noise)
    density = cf.loads(rules).log_evidence({"y": reading}, **SMC)
    mass = given.cdf(high) - given.cdf(low)
    assert_near(density.value, density.stderr, math.log(mass / 2 / (high - low)), 0.01)


@pytest.mark.parametrize("prior", ["uniform(0, 10)", "truncated_gaussian(2, 0.08, 0, 10)"])
@pytest.mark.filterwarnings("ignore::cslw_fast.UnreliableWarning")
def test_the_tails_of_a_truncated_draw_are_boosted(prior):
    """The first reading puts x near 2, and the second calls for a bump that is far out from there."""
    rules = f"x(0) ~ {prior}. y(0) ~ gaussian(x(0), 0.08). z(0) ~ gaussian(exp(-(4 * (x(0) - 4))^2), 0.005)."
    x = np.arange(0, 10, 1e-4)
    logs = stats.norm.logpdf(2, x, 0.08**0.5) * (1 if "uniform" in prior else 2)
    weights = special.softmax(logs + stats.norm.logpdf(1, np.exp(-((4 * (x - 4)) ** 2)), 0.005**0.5))
    assert weights @ x > 3.5
    row = cf.loads(rules).filter("x", pd.DataFrame({"y": [2], "z": [1]}), stderr=True, **SMC).iloc[0]
    assert not row["reliable"] or abs(row["x_mean"] - weights @ x) <= 5 * row["x_mean_stderr"] + 0.002


def test_guiding_follows_the_rules_of_both_variables():
    """The slope and both variances hang on discrete states, and `abs` keeps it from being solved."""
    rules = ["x(0) ~ gaussian(0, 4)."]
    for t in range(1, 5):
        rules += [
            f"0.3::jump({t}). 0.4::far({t}).",
            f"x({t}) ~ gaussian(MEMORY * x({t - 1}), 0.5) := jump({t})=0.",
            f"x({t}) ~ gaussian(3, 9) := jump({t})=1.",
            f"y({t}) ~ gaussian(2 * x({t}) - x({t - 1}), 0.1) := far({t})=0.",
            f"y({t}) ~ gaussian(1 - x({t}), 2) := far({t})=1.",
        ]
    text, evidence = "\n".join(rules), {"y(1)": 0.5, "y(2)": 6.0, "y(3)": -2.0, "y(4)": 3.5}
    drawn = cf.loads(text.replace("MEMORY", "(0.8 + 1e-12 * abs(x(0)))"))
    names = ["x(0)", "x(2)", "x(4)", "jump(2)", "far(3)"]
    post = drawn.query(names, evidence, **SMC)
    right = cf.loads(text.replace("MEMORY", "0.8")).query(names, evidence, method="exact")
    for name in names:
        for key, value in right[name].items():
            assert_near(post[name][key], post.stderr[name][key], value, 0.05)


# Each gives onset(t) a chance of 1e-8, or within a thousandth of that.
ONSETS = {
    "table": "onset({t}) ~ bernoulli(1e-8).",
    "expression": "rate({t}) ~ uniform(0.999e-8, 1.001e-8). onset({t}) ~ bernoulli(rate({t})).",
    "count": "u({t}) ~ poisson(1e-8 * one). 1::onset({t}) := u({t})>0. 0::onset({t}) := u({t})=<0.",
    "uniform": "u({t}) ~ uniform(0, one). 1::onset({t}) := u({t})<1e-8. 0::onset({t}) := u({t})>=1e-8.",
    "lifetime": "u({t}) ~ exponential(1e-8 * one). 1::onset({t}) := u({t})<1. 0::onset({t}) := u({t})>=1.",
    "gamma": "u({t}) ~ gamma(2, one). 1::onset({t}) := u({t})<1.4142e-4. 0::onset({t}) := u({t})>=1.4142e-4.",
    "lognormal": "u({t}) ~ lognormal(0, one). 1::onset({t}) := u({t})>273.7. 0::onset({t}) := u({t})=<273.7.",
}


def with_a_fault(onset):
    rules = ["one ~ uniform(0.99999, 1.00001). broken(0) ~ bernoulli(0)."]
    for t in range(1, 50):
        rules += [onset.format(t=t), f"1::broken({t}) := broken({t - 1})=1."]
        rules += [f"{state}::broken({t}) := broken({t - 1})=0, onset({t})={state}." for state in (0, 1)]
        rules += [f"y({t}) ~ gaussian({1.5 * state}, 1) := broken({t})={state}." for state in (0, 1)]
    return cf.loads("\n".join(rules))


@pytest.mark.filterwarnings("ignore:.*a few of those carry it")  # where few lanes reach the fault
@pytest.mark.parametrize("form", ONSETS)
def test_a_rare_fault_is_found_however_it_is_written_though_each_reading_says_little(form):
    evidence = {f"y({t})": 1.5 * (t >= 20) for t in range(1, 50)}
    right = with_a_fault(ONSETS["table"]).log_evidence(evidence, method="exact").value
    found = with_a_fault(ONSETS[form]).log_evidence(evidence, **SMC)
    assert_near(found.value, found.stderr, right, 1)
    assert right > stats.norm.logpdf(list(evidence.values())).sum() + 10  # so a miss is ten errors off


def drifting(steps, reading):
    states = (f"x({t}) ~ gaussian(0.5 * x({t - 1}), 0.1)." for t in range(1, steps))
    return ["x(0) ~ gaussian(0, 0.1).", *states, *(reading.format(t=t) for t in range(steps))]


def test_a_state_that_early_readings_deny_is_kept_for_later_ones():
    """Its lanes must go on being a filter of their own. `abs` keeps the model from being solved."""
    reading = (
        "y({t}) ~ gaussian(x({t}), 0.5) := mode=0. "
        "y({t}) ~ gaussian(x({t}) + 1 + 1e-12 * abs(x({t})), 0.5) := mode=1."
    )
    rules = "\n".join(["0.5::mode.", *drifting(130, reading)])
    evidence = {f"y({t})": float(t >= 50) for t in range(130)}
    right = cf.loads(rules.replace("abs", "")).log_evidence(evidence, method="exact").value
    found = cf.loads(rules).log_evidence(evidence, **SMC)
    assert_near(found.value, found.stderr, right, 0.2)


@pytest.mark.parametrize("trees", [BY_RULES, BY_LOOKUP])
def test_so_it_is_however_trees_are_evaluated(trees):
    rules = ["0.5::mode."]
    for t, mode, noise in np.ndindex(60, 2, 2):
        rules += [f"0.5::noise({t})."] if mode == noise == 0 else []
        rules.append(f"{0.02 + 0.7 * mode + 0.2 * noise}::y({t}) := mode={mode}, noise({t})={noise}.")
    evidence = {f"y({t})": int(t >= 25) for t in range(60)}
    with every_tree(trees):
        assert assert_as_exact(cf.loads("\n".join(rules)), ["mode"], evidence, **SMC)["mode"]["1"] > 0.99


@pytest.mark.filterwarnings("ignore::cslw_fast.UnreliableWarning")
def test_a_faint_mode_of_a_real_is_kept_for_a_reading_that_calls_for_it():
    """The readings give |x|, and the drift favours x > 0 until the last reading."""
    rules = ["x(0) ~ gaussian(0, 25).", "z ~ gaussian(x(39) + 1e-12 * abs(x(39)), 1)."]
    rules += [f"x({t}) ~ gaussian(0.98 * x({t - 1}) + 0.15, 0.04)." for t in range(1, 40)]
    rules += [f"y({t}) ~ gaussian(abs(x({t})), 0.25)." for t in range(40)]
    grid = np.linspace(-10, 10, 801)
    moves, belief = stats.norm.pdf(grid, 0.98 * grid[:, None] + 0.15, 0.2), stats.norm.pdf(grid, 0, 5)
    for t in range(40):
        belief = (belief @ moves if t else belief) * stats.norm.pdf(5, abs(grid), 0.5)
    assert belief[grid < 0].sum() < 1e-9 * belief.sum()
    right = np.average(grid, weights=belief * stats.norm.pdf(-4, grid))
    post = cf.loads("\n".join(rules)).query("x(39)", {f"y({t})": 5 for t in range(40)} | {"z": -4}, **SMC)
    assert_near(post["x(39)"]["mean"], post.stderr["x(39)"]["mean"], right, 0.5)
