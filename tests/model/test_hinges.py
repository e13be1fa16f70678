import pytest

import cslw_fast as cf
from cslw_fast.model.hinges import Hinge, hinges_of


@pytest.mark.parametrize(
    ("expression", "hinges"),
    [
        ("max(x - 14, 0)", [("x", 14, True)]),
        ("3 * max(1, 5 - 2 * x)", [("x", 2, False)]),
        ("min(max(x, 2), 7)", [("x", 2, True)]),
        ("min(x / 2, 7) + max(y, 1)", [("x", 14, False), ("y", 1, True)]),
        ("max(x, y)", []),
        ("max(x ** 2, 4)", []),
    ],
)
def test_hinges(expression, hinges):
    model = cf.loads(f"x ~ gamma(2, 1). y ~ gamma(2, 1). z ~ val({expression}).")._engine.model
    assert list(hinges_of(model.variables["z"])) == [Hinge(*hinge) for hinge in hinges]


def test_a_hinge_leaves_the_tests_of_its_variable_as_they_were():
    net = cf.loads("x ~ uniform(0, 10). y ~ val(max(x, 5)). 1::big := x>8. 0::big := x=<8.")
    post = net.query(["y", "big"], "x>2", seed=0)
    assert abs(post["big"]["1"] - 0.25) < 5 * post.stderr["big"]["1"]
    assert abs(post["y"]["mean"] - (3 * 5 + 5 * 7.5) / 8) < 5 * post.stderr["y"]["mean"]
