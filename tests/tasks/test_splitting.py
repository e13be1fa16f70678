"""Expected losses that lie behind rules which seldom fire."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest
from scipy import stats

import cslw_fast as cf
from bench.studies.trust import tally
from cslw_fast.cli import main
from tools.losses import loss_trap

pytestmark = pytest.mark.filterwarnings("ignore::cslw_fast.UnreliableWarning")

BARRIERS = """0.002::a. 0.002::b.
    loss ~ gamma(10, 1) := a=0. loss ~ gamma(10, 1) := a=1, b=0. loss ~ gamma(10, 1e7) := a=1, b=1."""
LOSSES = {
    "barriers": (BARRIERS, 10 + 4e-6 * (1e8 - 10)),
    "utility": ("1e-7::fire. loss ~ val(0) := fire=0. loss ~ val(1e9) := fire=1.", 100),
    "threshold": (
        "load ~ exponential(1). loss ~ gamma(2, 5e8) := load>14. loss ~ gamma(2, 1) := load=<14.",
        2 + (1e9 - 2) * math.exp(-14),
    ),
    "excess": (
        "load ~ exponential(1). loss ~ gamma(2, 1e9 * (load - 14)) := load>14. loss ~ val(0) := load=<14.",
        2e9 * math.exp(-14),
    ),
    "hinge": ("load ~ exponential(1). loss ~ gaussian(1e9 * max(load - 14, 0), 1).", 1e9 * math.exp(-14)),
    "layers": (
        """0.01::a. 0.01::b. 0.01::c. x ~ gamma(4, 1e9) := a=1. x ~ val(0) := a=0. y ~ val(x) := b=1.
        y ~ val(0) := b=0. z ~ val(y) := c=1. z ~ val(0) := c=0. loss ~ gaussian(z, 1).""",
        4000,
    ),
    "chance by a law": (
        "x ~ beta(2, 2). f ~ bernoulli(1e-6 * x). loss ~ gamma(2, 1e9) := f=1. loss ~ gamma(2, 1) := f=0.",
        2 + 5e-7 * (2e9 - 2),
    ),
}


@pytest.mark.parametrize("name", LOSSES)
def test_auto_finds_the_loss(name):
    rules, right = LOSSES[name]
    post = cf.loads(rules).query("loss", seed=0)
    assert (post.reliable, post.samples) == (True, 100_000)
    assert abs(post["loss"]["mean"] - right) < 5 * post.stderr["loss"]["mean"] + 1e-6 * right < 0.1 * right


@pytest.mark.parametrize("method", ["cslw", "lw", "tilted", "buckets"])
@pytest.mark.parametrize("name", LOSSES)
def test_a_named_method_owns_up_to_it(name, method):
    rules, right = LOSSES[name]
    for seed in range(5):
        post = cf.loads(rules).query("loss", seed=seed, method=method)
        assert abs(post["loss"]["mean"] - right) < 5 * post.stderr["loss"]["mean"]


def test_a_rare_count_is_owned_up_to():
    post = cf.loads("n ~ poisson(1e-7). loss ~ gaussian(1e9 * n, 1).").query("loss", seed=0)
    assert not post.reliable
    assert abs(post["loss"]["mean"] - 100) < 5 * post.stderr["loss"]["mean"]


@pytest.mark.parametrize("law", ["gaussian(min(x, 1e15), 1)", "gaussian(max(x, -1e9), 1)"])
def test_a_safeguard_costs_nothing(law):
    post = cf.loads(f"x ~ gamma(2, 1). y ~ {law}.").query("y", seed=0, method="cslw")
    assert post.stderr["y"]["mean"] < 2 * math.sqrt(3 / post.samples)


def test_strata_make_one_posterior():
    post = cf.loads(BARRIERS).query(["a", "loss"], seed=0)
    assert abs(post["a"]["1"] - 0.002) < 5 * post.stderr["a"]["1"] < 0.001
    found = post.quantiles("loss", [0.1, 0.5, 0.99])
    assert (abs(found["value"] - stats.gamma(10).ppf(found.index / (1 - 4e-6))) < 5 * found["stderr"]).all()


def test_strata_keep_the_promises_of_a_run():
    net = cf.loads(BARRIERS)
    with ThreadPoolExecutor(3) as pool:
        one, other = (
            net.query("loss", seed=1, samples=10**6 + 1, **k) for k in ({"threads": 1}, {"executor": pool})
        )
    assert (one["loss"], one.samples) == (other["loss"], 10**6 + 1)
    precise = net.query("loss", seed=0, tolerance=100)
    assert (precise.stopped, max(precise.stderr["loss"].values()) < 100) == ("tolerance", True)
    assert net.query("loss", seed=0, seconds=0.05).stopped == "seconds"


def test_explain_tells_of_the_strata(tmp_path, capsys):
    (path := tmp_path / "plant.dc").write_text(BARRIERS)
    assert main(["explain", str(path), "loss"]) == 0
    assert "2 strata are sampled apart" in " ".join(capsys.readouterr().out.split())


def test_random_losses():
    for (method, _), found in tally(map(loss_trap, range(30)), ["auto", "cslw"]).items():
        assert found["reliable but wrong"] == 0
        assert found["reliable"] >= 0.8 * found["asked"] or method != "auto"
