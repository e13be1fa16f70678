import pytest

from cslw_fast.formats import parse_model
from cslw_fast.model.masses import Masses

INPUTS = (
    "x ~ gaussian(0, 1). w ~ gamma(2, 1). k ~ poisson(2). 0.5::s. c ~ val(1) := s=0. c ~ val(2.5) := s=1."
)


def spread(expression):
    return Masses(parse_model(f"{INPUTS} y ~ val({expression}).").variables).of("y")


@pytest.mark.parametrize(
    ("expression", "masses", "others"),
    [
        ("2 * c + 1", [3, 6], [0, 2]),
        ("x + k", [], [0, 1]),
        ("k * x", [0], [1]),
        ("3 * k - 1", [-1, 5], [0.5]),
        ("k / 2", [0, 0.5], []),
        ("min(max(x, 0), c)", [0, 1, 2.5], [2]),
        ("(x + w) - x", [], [0]),
        ("(1 + k) * w", [], [0]),
        ("w + w ** 2", [], [0]),
        ("sqrt(exp(k))", [1], [0]),
        ("x - x", [0], [1]),
        ("abs(x) + x", [0], []),
        ("x / abs(x)", [-1, 1], [0]),
        ("x ** k", [1], [0]),
    ],
)
def test_where_an_expression_has_masses(expression, masses, others):
    assert list(filter(spread(expression).may_be, masses + others)) == masses


def test_only_a_mass_at_a_pole_is_truly_infinite():
    def is_rounding(expression):
        variables = parse_model(f"{INPUTS} y ~ val({expression}).").variables
        return Masses(variables).is_only_rounded_to_infinity(variables["y"].laws[0].parameters[0])

    assert not any(map(is_rounding, ["x + 1 / k", "exp(-log(k))", "k ** -1", "x / (c - 1)"]))
    assert all(map(is_rounding, ["1 / x", "exp(log(w))", "k ** 2", "x / c", "x / (1 + k)"]))


def test_a_long_chain_of_functions():
    rules = "y0 ~ val(1)." + "".join(f" y{i + 1} ~ val(y{i} + 1)." for i in range(2000))
    assert Masses(parse_model(rules).variables).of("y2000").points == {2001}
