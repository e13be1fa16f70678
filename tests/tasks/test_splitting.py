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
USUAL = "u ~ gamma(10, 1). load ~ gaussian(10, 1). "


def excess(deviations):
    """The mean by which a standard normal value passes a limit."""
    return stats.norm.pdf(deviations) - deviations * stats.norm.sf(deviations)


def chain(layers, chance, loss):
    """The last variable, `x0`, has the loss only if every layer fails."""
    return f"x{layers} ~ gamma(10, {loss / 10}). " + "".join(
        f"{chance}::b{i}. x{i} ~ val(x{i + 1}) := b{i}=1. x{i} ~ val(0) := b{i}=0. " for i in range(layers)
    )


def flags(name, count, rules):
    """Barriers with these rules, and the reals that are 1 where they fail."""
    names = [f"{name}{i}" for i in range(count)]
    text = "".join(f"{rules.format(f'b{n}')} {n} ~ val(0) := b{n}=0. {n} ~ val(1) := b{n}=1. " for n in names)
    return text, names


def all_fail(name, count, rules):
    text, names = flags(name, count, rules)
    return f"{text} all_{name} ~ val({' * '.join(names)}). "


BY_A_CAUSE = "0.01::{0} := cause=0. 0.9::{0} := cause=1."
NOISE = "".join(f"0.3::f{i}. r{i} ~ gamma(4, 1) := f{i}=1. r{i} ~ gamma(2, 1) := f{i}=0. " for i in range(10))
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
    "layers among other rules": (
        f"{chain(4, 0.01, 1e11)} {NOISE} loss ~ val(x0 + {' + '.join(f'r{i}' for i in range(10))}).",
        1000 + 26,
    ),
    "common rules that seldom meet": (
        """0.5::on. 0.999999::shut := on=1. 0.000001::shut := on=0. a ~ val(1) := on=1. a ~ val(0) := on=0.
        b ~ val(0) := shut=1. b ~ gamma(10, 1e8) := shut=0. u ~ gamma(10, 1). loss ~ val(u + a * b).""",
        510,
    ),
    "a law that holds only behind a gate": (
        USUAL + "1::f := load>15. 0::f := load=<15. "
        "loss ~ val(u) := f=0. loss ~ gamma(2, 1e9 * (load - 15)) := f=1.",
        10 * stats.norm.cdf(5) + 2e9 * excess(5),
    ),
    "hinge of two variables": (
        USUAL + "cap ~ gaussian(17, 1). loss ~ val(u + 1e9 * max(load - cap, 0)).",
        10 + 1e9 * math.sqrt(2) * excess(7 / math.sqrt(2)),
    ),
    "a hinge in large units": (
        "load ~ gaussian(0, 1e18). loss ~ gaussian(10 + max(load - 4.8e9, 0), 1).",
        10 + 1e9 * excess(4.8),
    ),
    "a hinge in small units, far from the origin": (
        "load ~ gaussian(1, 1e-12). loss ~ gaussian(10 + 1e15 * max(load - 1.0000048, 0), 1).",
        10 + 1e9 * excess(4.8),
    ),
    "hinge of a power": (
        "x ~ exponential(1). loss ~ gaussian(10 + 1e8 * max(x ** 2 - 196, 0), 1).",
        10 + 1e8 * 30 * math.exp(-14),
    ),
    "hinge of a logarithm": (
        "x ~ lognormal(0, 1). loss ~ gaussian(10 + 1e9 * max(log(x) - 4.8, 0), 1).",
        10 + 1e9 * excess(4.8),
    ),
    "the larger of two variables": (
        USUAL + "cap ~ gaussian(17, 1). loss ~ val(u + 1e9 * (max(load, cap) - cap)).",
        10 + 1e9 * math.sqrt(2) * excess(7 / math.sqrt(2)),
    ),
    "demand that is not served": (
        USUAL + "cap ~ gaussian(17, 1). served ~ val(min(load, cap)). loss ~ val(u + 1e9 * (load - served)).",
        10 + 1e9 * math.sqrt(2) * excess(7 / math.sqrt(2)),
    ),
    "hinge by abs": (USUAL + "loss ~ val(u + 5e8 * (abs(load - 15) + load - 15)).", 10 + 1e9 * excess(5)),
    "retention": (USUAL + "loss ~ val(u + 1e9 * (load - min(load, 15))).", 10 + 1e9 * excess(5)),
    "a threshold and two failures, beside a far safeguard": (
        """load ~ exponential(1). 3e-5::a. 0.08::b. u ~ gaussian(0, 1). loss ~ val(x + y).
        x ~ gamma(2, 40) := a=0. x ~ gamma(2, 40) := a=1, b=0. x ~ gamma(2, 40) := a=1, b=1, load=<5.
        x ~ val(1e9 * (load - 5)) := a=1, b=1, load>5. y ~ val(1e12) := u>1e6. y ~ val(0) := u=<1e6.""",
        80 + (1e9 - 80) * 2.4e-6 * math.exp(-5),
    ),
    "barriers with a rare common cause": (
        f"1e-6::cause. {all_fail('f', 8, BY_A_CAUSE)} {USUAL} loss ~ val(u + 1e8 * all_f).",
        10 + 100 * 0.9**8,
    ),
    "most barriers, by a rare common cause": (
        "1e-6::cause. {} n ~ val({}). loss ~ gamma(10, 1) := n<8. loss ~ val(1e8) := n>=8.".format(
            flags("f", 10, BY_A_CAUSE)[0], " + ".join(flags("f", 10, "")[1])
        ),
        10 + 100 * stats.binom.sf(7, 10, 0.9),
    ),
    "beside a larger loss that is too rare to count": (
        all_fail("f", 3, "0.01::{}.")
        + all_fail("g", 5, "0.001::{}.")
        + f"{USUAL} loss ~ val(u + 1e7 * all_f + 1e8 * all_g).",
        20,
    ),
    "neither the highest nor the lowest values": (
        "".join(
            f"z{i} ~ discrete([0.98:0, 0.01:1, 0.01:2]). "
            + "".join(f"f{i} ~ val({state}) := z{i}={state}. " for state in range(3))
            for i in range(3)
        )
        + f"{USUAL} loss ~ val(u + 1e7 * f0 * (2 - f0) * f1 * (2 - f1) * f2 * (2 - f2)).",
        20,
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


@pytest.mark.parametrize("method", ["cslw", "lw", "tilted", "buckets", "smc"])
@pytest.mark.parametrize("name", LOSSES)
def test_a_named_method_owns_up_to_it(name, method):
    rules, right = LOSSES[name]
    for seed in range(5):
        post = cf.loads(rules).query("loss", seed=seed, method=method)
        assert abs(post["loss"]["mean"] - right) < 5 * post.stderr["loss"]["mean"]


@pytest.mark.parametrize(
    ("rules", "right"),
    [
        ("n ~ poisson(1e-7). loss ~ gaussian(1e9 * n, 1).", 100),
        ("n ~ binomial(3, 0.999999). loss ~ gaussian(1e8 * (3 - n), 1).", 300),
        (
            """3e-6::storm. n ~ poisson(5e-6) := storm=0. n ~ poisson(0.2) := storm=1.
            x ~ val(0) := n<1. x ~ gamma(2 * n, 1e6) := n>=1. loss ~ gaussian(x, 4).""",
            2e6 * (5e-6 + 0.2 * 3e-6),
        ),
    ],
)
def test_a_rare_count_is_found_or_owned_up_to(rules, right):
    post = cf.loads(rules).query("loss", seed=0)
    assert post.reliable == ("n<1" in rules)  # only a count that a rule tests can be made to fire
    assert abs(post["loss"]["mean"] - right) < 5 * post.stderr["loss"]["mean"]


@pytest.mark.parametrize("method", ["auto", "cslw"])
def test_many_layers_that_often_fail_are_counted_together(method):
    net = cf.loads(chain(6, 0.11, 1e9) + "loss ~ gaussian(x0, 1).")
    for seed in range(5):
        post = net.query("loss", seed=seed, method=method)
        assert abs(post["loss"]["mean"] - 1e9 * 0.11**6) < 5 * post.stderr["loss"]["mean"]


@pytest.mark.parametrize(
    ("rules", "evidence"),
    [
        ("0.01::a. x ~ gamma(10, 1) := a=0. x ~ gamma(10, 1e3) := a=1. y ~ gaussian(x, 4).", "y=9"),
        ("n ~ poisson(200). s ~ gamma(20, 10). x ~ val(s / max(n, 1)).", None),
    ],
    ids=["the evidence rules it out", "it is far out in a tail"],
)
def test_a_rule_that_cannot_matter_raises_no_alarm(rules, evidence):
    post = cf.loads(rules).query("x", evidence, seed=0)
    assert post.reliable
    assert post.stderr["x"]["mean"] < 3 * post["x"]["std"] / math.sqrt(post.ess)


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


def test_a_loss_behind_a_threshold_that_a_noisy_alarm_reports():
    net = cf.loads("""a ~ gamma(2, 1). b ~ gamma(7, 1). t ~ val(a + b).
        0.001::alarm := t=<32. 1::alarm := t>32. loss ~ val(10) := t=<32. loss ~ val(1e8) := t>32.""")
    chance = stats.gamma.sf(32, 9)
    right = 10 + (1e8 - 10) * chance / (chance + 0.001 * (1 - chance))
    for seed in range(5):
        post = net.query("loss", "alarm=1", seed=seed)
        assert abs(post["loss"]["mean"] - right) < 5 * post.stderr["loss"]["mean"] < 0.1 * right
