"""What a run may have missed reaches every number that is shown."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cslw_fast as cf
from cslw_fast.trust import errors

pytestmark = pytest.mark.filterwarnings("ignore::cslw_fast.UnreliableWarning")

CHANCE = 6.2e-5  # 100,000 samples all miss it once in 500 runs, and it is then 6.2 samples' weight off
RARE = cf.loads(f"{CHANCE}::a. " + "".join(f"0.5::x{bit}. " for bit in range(8)))


def test_the_error_of_a_known_gap_is_enough():
    gaps, spreads = np.array([0.0, 0.1, 0.5, 0.5]), np.array([0.1, 0.1, 0.1, 0.0])
    widened = errors.error(spreads, errors.unexplained(gaps, spreads), 1.0)
    assert widened == pytest.approx([0.1, 0.1, 0.125, 0.125])


def test_even_weights_can_miss_a_rare_state():
    unseen = 0
    for seed in range(2000):
        post = RARE.query("a", seed=seed, threads=1)
        unseen += post["a"]["1"] == 0
        assert abs(post["a"]["1"] - CHANCE) < 5 * post.stderr["a"]["1"]
    assert unseen


def test_an_unseen_state_has_the_same_error_in_every_kind_of_answer():
    net = cf.loads("1e-12::a. " + "".join(f"0.5::x{bit}. " for bit in range(8)))
    options, least = {"seed": 0, "method": "lw"}, pytest.approx(3 / 100_000)
    assert net.query("a", **options).stderr["a"]["1"] == least
    assert net.probability("a=1", **options).stderr == least
    assert net.joint(["a", "x0"], **options)["stderr"].iloc[-1] == least
    assert net.joint(None, **options)["stderr"].iloc[-1] == least
    rows = net.query_many("a", pd.DataFrame({"x0": [1]}), stderr=True, **options)
    assert rows["a_1_stderr"].iloc[0] == least


@pytest.mark.parametrize("method", ["auto", "cslw", "lw"])
def test_shortfalls_add_up_over_the_values_of_a_utility(method):
    sites = range(50)
    net = cf.loads(
        "5e-10::fault. 1::alarm := fault=1. 1e-6::alarm := fault=0. loss ~ val(0) := fault=0."
        f" site ~ discrete([{', '.join(f'0.02:s{site}' for site in sites)}])."
        + "".join(f" loss ~ val({1e6 + site}) := fault=1, site=s{site}." for site in sites)
    )
    right = (1e6 + 24.5) * 5e-10 / (5e-10 + 1e-6 * (1 - 5e-10))
    post = net.query("loss", {"alarm": 1}, seed=0, samples=10**8 if method != "auto" else None, method=method)
    assert abs(post["loss"]["mean"] - right) < 5 * post.stderr["loss"]["mean"] + 1e-6 * right
    assert method != "auto" or (post.certified and post.stderr["loss"]["mean"] < 0.01 * right)


@pytest.mark.parametrize("method", ["auto", "cslw"])
@pytest.mark.parametrize("law", ["gaussian({}, 1)", "gaussian({} + shift, 0.5)"])
def test_a_quantile_in_a_regime_that_may_not_have_been_drawn(law, method):
    rules = f"u ~ {law.format(0)} := fire=0. u ~ {law.format(1000)} := fire=1."
    post = cf.loads(f"1e-6::fire. shift ~ gaussian(0, 0.5). {rules}").query("u", seed=0, method=method)
    found = post.quantiles("u", [0.5, 1 - 1e-7])
    assert (abs(found["value"] - [0, 1000 + stats.norm.ppf(0.9)]) < 5 * found["stderr"]).all()
    assert found["stderr"].iloc[0] < 0.01


def test_a_closed_form_that_nothing_random_touches_has_no_error():
    post = cf.loads("u ~ gaussian(3, 4).").query("u", seed=0)
    assert dict(post.stderr["u"]) == {"mean": 0, "std": 0}
    assert post.quantiles("u", [1e-9]).iloc[0].tolist() == [pytest.approx(stats.norm(3, 2).ppf(1e-9)), 0]


def test_drawings_show_the_error_of_a_mean():
    net = cf.loads("1e-7::fire. u ~ val(0) := fire=0. u ~ val(-1e9) := fire=1.")
    post = net.query("u", seed=0, method="cslw")
    for figure in net.plot(post), post.plot():
        lines = [line for axes in figure.axes for text in axes.texts for line in text.get_text().splitlines()]
        assert "mean 0 ± 30000" in lines


def test_sample_warns_whenever_it_is_unreliable(untempered):
    """Its weights are even, but too many reals are drawn for anything to check them."""
    net = cf.loads("".join(f"x{i} ~ gamma(2, 1). y{i} ~ gamma(400, 1 + 0.01 * x{i}). " for i in range(170)))
    with pytest.warns(cf.UnreliableWarning, match="no bound or second opinion"):
        frame = net.sample(20_000, {f"y{i}": 408.0 for i in range(170)}, seed=0, method="cslw")
    assert not frame.attrs["reliable"]


def test_a_few_rows_are_judged_by_a_pilot():
    net = cf.loads("0.5::a. 0.6::b := a=1. 0.4::b := a=0.")
    assert net.sample(3, "b=1", seed=0).attrs["reliable"]


def test_a_quantile_beyond_the_histogram_is_not_given_a_small_error():
    net = cf.loads("""0.07::a. 0.01::b. x ~ uniform(0, 2) := a=0. x ~ gaussian(1e6, 1e6) := a=1.
        y ~ uniform(0, 2) := b=0. y ~ gaussian(1e6, 1e6) := b=1. loss ~ val(x + y).""")
    for seed in range(12):
        found = net.query("loss", seed=seed, method="cslw").quantiles("loss", [1 - 0.07 * 0.01 / 2])
        assert abs(found["value"].iloc[0] - 2e6) < 5 * found["stderr"].iloc[0]
