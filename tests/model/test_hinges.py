import pytest

import cslw_fast as cf
from cslw_fast.model.hinges import with_hinges

GIVEN = "x ~ gamma(2, 1). y ~ gamma(2, 1). n ~ binomial(5, 0.5). other ~ val(max(y, 99))."


@pytest.mark.parametrize(
    ("expression", "cuts"),
    [
        ("max(x - y, 0)", [(0,)]),
        ("3 * max(1, 5 - x / 2)", [(1,)]),
        ("min(max(x, 2), 7)", [(2,), (7,)]),
        ("min(x, 7) + max(x, 1)", [(1, 7)]),
        ("x * n", [(0, 4)]),
        ("max(x, y)", []),
        ("max(log(x - 1), 4)", []),
    ],
)
def test_hinges(expression, cuts):
    variables = cf.loads(f"{GIVEN} z ~ val({expression}).")._engine.model.variables
    added = [variable for name, variable in with_hinges(variables, ["z"]).items() if name not in variables]
    assert [variable.cuts for variable in added] == cuts


def test_a_hinge_leaves_the_tests_of_its_variable_as_they_were():
    net = cf.loads("x ~ uniform(0, 10). y ~ val(max(x, 5)). 1::big := x>8. 0::big := x=<8.")
    post = net.query(["y", "big"], "x>2", seed=0)
    assert abs(post["big"]["1"] - 0.25) < 5 * post.stderr["big"]["1"]
    assert abs(post["y"]["mean"] - (3 * 5 + 5 * 7.5) / 8) < 5 * post.stderr["y"]["mean"]
