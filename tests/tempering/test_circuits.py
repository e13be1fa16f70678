"""Circuits and their tapes, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy import special

from cslw_fast.tempering import circuit
from cslw_fast.tempering.circuit import above, apply, log_logistic, substituted, total, variable
from cslw_fast.tempering.population import Player
from cslw_fast.tempering.tapes import tape_of

X, Y = variable(0), variable(1)
SIZES = [0.0, 1e-300, 1e-20, 0.3, 1.0, 2.5, 40.0, 1e15, np.inf]
NUMBERS = np.array([*SIZES, *np.negative(SIZES[1:]), np.nan])
PAIRS = np.array(np.meshgrid(NUMBERS, NUMBERS)).reshape(2, -1)


def run(outputs, inputs=PAIRS):
    return Player(0, 0).outputs(tape_of(outputs, [X, Y], {}), inputs)


def without_nan(values):
    return np.where(np.isnan(values), -np.inf, values)


OPERATIONS = {
    "MULTIPLY": (2, np.multiply),
    "DIVIDE": (2, np.divide),
    "MINIMUM": (2, np.minimum),
    "MAXIMUM": (2, np.maximum),
    "LOG_ADD": (2, lambda x, y: np.logaddexp(without_nan(x), without_nan(y))),
    "ABS": (1, np.abs),
    "SQRT": (1, np.sqrt),
    "FLOOR": (1, np.floor),
    "EXP": (1, np.exp),
    "LOG": (1, np.log),
    "LOG1P": (1, np.log1p),
    "LOG_ONE_LESS": (1, lambda x: np.where(x < -1, np.log1p(-np.exp(x)), np.log(-np.expm1(x)))),
    "LOG_GAMMA": (1, lambda x: np.where((x > 0) & (x < np.inf), special.gammaln(x), np.nan)),
}


@pytest.mark.parametrize("name", OPERATIONS)
@np.errstate(all="ignore")
def test_an_operation_on_every_kind_of_float(name):
    operands, right = OPERATIONS[name]
    (found,) = run([apply(getattr(circuit, name), *[X, Y][:operands])])
    np.testing.assert_allclose(
        found, right(*PAIRS[:operands]), rtol=1e-12, atol=1e-14 * (name == "LOG_GAMMA")
    )


def test_a_power():
    bases, exponents = points = np.array([[2, -2, -2, 0, 0.5], [10, 3, 0.5, 0, -2.5]])
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(run([apply(circuit.POWER, X, Y)], points)[0], bases**exponents)


def test_the_log_of_a_logistic_is_finite_far_out():
    points = np.array([[-1e10, -800, -1, 0, 30, 800]] * 2)
    np.testing.assert_allclose(run([log_logistic(X)], points)[0], special.log_expit(points[0]), rtol=1e-12)


def test_a_test_of_nan_takes_the_low_branch():
    np.testing.assert_array_equal(run([above(X, 0.3, Y, 7.0)])[0], np.where(PAIRS[0] > 0.3, PAIRS[1], 7))


def test_equal_nodes_are_one_instruction_but_draws_are_not():
    assert len(tape_of([circuit.exp(X + 1.0), circuit.exp(X + 1.0)], [X], {}).computed) == 2
    one, other = run([circuit.Node(circuit.DRAW_NORMAL) for _ in range(2)])
    assert (one != other).all()


def test_a_long_sum_takes_few_rows():
    points = np.random.default_rng(0).normal(size=(2, 5))
    summed = total(abs(X - float(at)) * Y for at in range(2000))
    right = abs(points[0, :, None] - np.arange(2000)).sum(axis=1) * points[1]
    np.testing.assert_allclose(run([summed], points)[0], right)
    assert tape_of([summed], [X, Y], {}).rows < 40


def test_substituting_works_out_what_it_can_and_shares_the_rest():
    shared = circuit.exp(Y)
    value = above(X, 0.5, shared, X + 2.0)
    assert substituted(value, X, 1.0) is shared
    assert substituted(value, X, 0.0) == 2
