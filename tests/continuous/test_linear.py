"""Linear Gaussian blocks at the limits of the floats."""

import pytest

import cslw_fast as cf


def amplifier(stages):
    return "x0 ~ gaussian(5, 1). " + " ".join(f"x{i + 1} ~ gaussian(100 * x{i}, 1)." for i in range(stages))


@pytest.mark.parametrize("stages", [4, 8, 20])
def test_a_chain_that_amplifies_keeps_its_digits(stages):
    found = cf.loads(amplifier(stages)).query(f"x{stages}", method="exact")[f"x{stages}"]
    deviation = sum(1e4**power for power in range(stages + 1)) ** 0.5
    assert (found["mean"], found["std"]) == pytest.approx((5 * 100.0**stages, deviation), rel=1e-12)


@pytest.mark.parametrize("stages", [4, 8, 20])
def test_a_block_that_rounding_would_spoil_is_sampled(stages):
    gain = 100.0**stages
    net = cf.loads(f"{amplifier(stages)} y ~ gaussian(x{stages}, {gain**2}).")
    post = net.query("x0", {"y": 6 * gain}, seed=0)
    assert abs(post["x0"]["mean"] - (5 + 1 / (2 + 1 / 9999))) < 5 * post.stderr["x0"]["mean"] + 1e-6
