import numpy as np
import pytest

import cslw_fast as cf
from tools import grid_filter
from tools.sequences import KINDS, sequence

ROBUST_SEEDS = (0, 1, 3, 4)
CASES = [(0, kind) for kind in KINDS if kind != "robust"] + [(seed, "robust") for seed in ROBUST_SEEDS]
OPTIONS = {"method": "lw", "samples": 300_000, "seed": 1, "threads": 1}


def assert_moments_agree(posterior, step, moments):
    for moment, expected in zip(("mean", "std"), moments, strict=True):
        name = f"x({step})"
        assert posterior[name][moment] == pytest.approx(expected, abs=5 * posterior.stderr[name][moment])


@pytest.mark.parametrize(("seed", "kind"), CASES)
def test_the_oracle_agrees_with_likelihood_weighting_of_the_rules(seed, kind):
    case = sequence(seed, kind, 3)
    net = cf.loads(case.rules)
    posterior = net.query(["x(0)", "x(1)", "x(2)"], case.evidence, **OPTIONS)
    for step, moments in enumerate(case.smoothed):
        assert_moments_agree(posterior, step, moments)

    early = dict(list(case.evidence.items())[:2])
    assert_moments_agree(net.query("x(1)", early, **OPTIONS), 1, case.filtered[1])
    estimate = net.log_evidence(case.evidence, **OPTIONS)
    assert estimate.value == pytest.approx(case.log_evidence[2], abs=5 * estimate.stderr)


@pytest.mark.parametrize(("seed", "kind"), CASES)
def test_a_finer_and_wider_grid_changes_nothing(seed, kind):
    case = sequence(seed, kind, 40, disturbed=True)
    better = case.solve(finer=1.5, wider=1.5)
    for ours, theirs in (case.filtered, better.filtered), (case.smoothed, better.smoothed):
        assert np.all(abs(ours - theirs) <= 1e-4 * theirs[:, 1:])
    assert case.log_evidence == pytest.approx(better.log_evidence, abs=1e-4)


def test_the_chances_of_the_regimes_agree_with_likelihood_weighting():
    case = sequence(0, "regimes", 3)
    posterior = cf.loads(case.rules).query(["s(0)", "s(1)", "s(2)"], case.evidence, **OPTIONS)
    for name, chance in zip(posterior, case.regimes.smoothed[:, 0], strict=True):
        assert posterior[name]["1"] == pytest.approx(chance, abs=5 * posterior.stderr[name]["1"])
    assert sequence(0, "growth", 3).regimes is None


def test_the_robust_cases_cover_every_variant():
    texts = [sequence(seed, "robust", 2).rules for seed in ROBUST_SEEDS]
    assert len({("1.0 * x(0)" in text, "x(1) ~ student_t" in text) for text in texts}) == 4


@pytest.mark.parametrize("kind", KINDS)
def test_a_disturbance_changes_the_readings_and_not_the_rules(kind):
    plain, disturbed = sequence(3, kind, 30), sequence(3, kind, 30, disturbed=True)
    assert disturbed.rules == plain.rules
    assert disturbed.readings != plain.readings
    assert disturbed.readings == sequence(3, kind, 30, disturbed=True).readings


def test_rules_and_readings_do_not_run_the_oracle(monkeypatch):
    monkeypatch.delattr(grid_filter, "solve")
    assert list(sequence(0, "growth", 2).evidence) == ["y(0)", "y(1)"]
