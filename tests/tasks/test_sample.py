import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import cslw_fast as cf
from cslw_fast.formats import parse_model, read_example
from cslw_fast.query.question import Given
from cslw_fast.sampling.options import Options
from cslw_fast.tasks import sample as sampling
from cslw_fast.tasks.engine import Engine
from tests.networks import METHODS
from tests.oracles import enumeration

pytestmark = pytest.mark.filterwarnings("error::cslw_fast.CSLWWarning")

ASIA = read_example("asia")
WEATHER = """
cold ~ bernoulli(0.25).
t ~ gaussian(0, 1) := cold=1.
t ~ gaussian(20, 1) := cold=0.
"""


def assert_mean(values, expected):
    assert abs(np.mean(values) - expected) <= 5 * np.std(values) / math.sqrt(len(values)) + 1e-12


def many_witnesses(count, if_true, if_false):
    """A cause with `count` children, and the evidence that all of them are true."""
    rules = [
        f"w{i} ~ bernoulli({p}) := c={c}." for i in range(count) for c, p in [(1, if_true), (0, if_false)]
    ]
    return "\n".join(["c ~ bernoulli(0.5).", *rules]), {f"w{i}": 1 for i in range(count)}


def test_forward_samples_follow_the_joint_distribution():
    net, size = cf.Network(ASIA), 200_000
    frame = net.sample(size, seed=0)
    assert tuple(frame.columns) == net.variables
    assert all(tuple(frame[name].cat.categories) == net.states(name) for name in frame)
    counts = frame.apply(lambda column: column.cat.codes).value_counts().to_dict()
    for assignment, p in enumeration.joint(ASIA):
        count = counts.pop(tuple(assignment.values()), 0)
        assert abs(count - size * p) <= 5 * math.sqrt(size * p) + 3  # the 3 is for the rarest's Poisson tail
    assert not counts


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "given",
    [
        {"evidence": {"xray": "yes", "smoke": "no"}},
        {"evidence": {"dysp": "yes"}, "do": {"bronc": "no"}},
        {"evidence": None, "likelihoods": {"xray": [30.0, 2.0]}},
    ],
)
def test_weights_estimate_the_joint_probability_with_the_evidence(given, method):
    frame = cf.Network(ASIA).sample(100_000, seed=1, method=method, **given)
    total = enumeration.evidence_probability(ASIA, **given)
    assert_mean(frame["_weight"], total)
    for name in ASIA.variables:
        expected = total * enumeration.posterior(ASIA, name, **given)["yes"]
        assert_mean(frame["_weight"] * (frame[name] == "yes"), expected)


def test_an_intervention_alone_needs_no_weights():
    frame = cf.Network(ASIA).sample(10, do={"smoke": "no"}, seed=0)
    assert "_weight" not in frame
    assert set(frame["smoke"]) == {"no"}


def test_every_variable_may_be_observed():
    evidence = dict.fromkeys(ASIA.variables, "no")
    frame = cf.Network(ASIA).sample(3, evidence, seed=0)
    assert list(frame["_weight"]) == pytest.approx([enumeration.evidence_probability(ASIA, evidence)] * 3)


def test_continuous_variables_are_floats():
    net = cf.loads(WEATHER)
    frame = net.sample(50_000, seed=0)
    assert_mean(frame["t"], 15)
    assert_mean(frame["t"][frame["cold"] == "1"] ** 2, 1)

    observed = net.sample(50_000, {"t": 0.0}, seed=0)
    assert set(observed["t"]) == {0.0}
    assert_mean(observed["_weight"], 0.25 / math.sqrt(2 * math.pi))

    bounded = net.sample(50_000, "t>20", seed=0)
    assert bounded["t"][bounded["_weight"] > 0].min() > 20
    assert_mean(bounded["_weight"], 0.375)


@pytest.mark.parametrize("evidence", [None, {"cold": 1}])
def test_a_seed_gives_the_same_rows_on_any_threads_and_when_streamed(evidence):
    model, size = parse_model(WEATHER), 300_001
    net = cf.Network(model)
    frame = net.sample(size, evidence, seed=5, threads=1)
    assert frame["t"].is_unique
    assert frame.equals(net.sample(size, evidence, seed=5, threads=3))
    with ThreadPoolExecutor(2) as pool:
        assert frame.equals(net.sample(size, evidence, seed=5, executor=pool))
    assert not frame.equals(net.sample(size, evidence, seed=6))

    parts = list(sampling.sample_frames(Engine(model), Given(evidence), Options.checked(size, seed=5)))
    assert len(parts) > 1
    pd.testing.assert_frame_equal(pd.concat(parts), frame)


def test_tiny_weights_are_true_while_floats_can_hold_them():
    text, evidence = many_witnesses(100, 0.001, 0.001)
    weights = cf.loads(text).sample(10, evidence, seed=0)["_weight"]
    assert list(weights * 1e300) == pytest.approx([1] * 10)


def test_weights_beyond_floats_keep_their_ratios():
    text, evidence = many_witnesses(200, 0.00101, 0.001)
    with pytest.warns(cf.CSLWWarning, match="divided by") as caught:
        frame = cf.loads(text).sample(1000, evidence, seed=0, method="lw")
    assert [warning.filename for warning in caught] == [__file__]
    assert list(frame["_weight"]) == pytest.approx(np.where(frame["c"] == "1", 1, 1.01**-200))


def test_a_few_heavy_weights_warn_once():
    net = cf.loads("a ~ bernoulli(0.00002). b ~ bernoulli(0.9) := a=1. b ~ bernoulli(1e-9) := a=0.")
    with pytest.warns(cf.UnreliableWarning) as caught:
        net.sample(1_000_000, {"b": 1}, seed=0, method="lw")
    assert len(caught) == 1


def test_no_survivor_is_an_error_before_any_row_goes_out():
    model = parse_model("a ~ bernoulli(1e-15). b ~ bernoulli(0.5) := a=1. b ~ bernoulli(0) := a=0.")
    with pytest.raises(cf.NoSurvivorsError):
        cf.Network(model).sample(100, {"b": 1}, seed=0, method="lw")
    with pytest.raises(cf.NoSurvivorsError):
        next(sampling.sample_frames(Engine(model), Given({"b": 1}), Options.checked(100, method="lw")))


@pytest.mark.parametrize(
    ("samples", "message"), [(0, "whole number"), (2.5, "whole number"), (2**62, "do not fit in memory")]
)
def test_a_bad_number_of_samples_is_refused(samples, message):
    with pytest.raises(cf.CSLWError, match=message):
        cf.Network(ASIA).sample(samples)


def test_the_weights_never_overwrite_a_variable():
    net = cf.loads("'_weight' ~ bernoulli(0.5). a ~ bernoulli(0.5).")
    with pytest.raises(cf.CSLWError, match="_weight"):
        net.sample(10, {"a": 1})
