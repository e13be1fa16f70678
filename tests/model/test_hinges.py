import math
import re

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
        ("max(n, 2)", [(0, 2, 4)]),
        ("max(x, y)", [(0,)]),
        ("max(2, x, y)", [(0,), (2,)]),
        ("abs(x - 3)", [(0,)]),
        ("max(log(x - 1), 4)", [(4,)]),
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


def test_a_hinge_needs_no_value_where_its_rule_does_not_fire():
    net = cf.loads("""x ~ uniform(-1, 1). n ~ poisson(0.1). y ~ val(min(sqrt(x), 0.5)) := x>0.
        y ~ val(0) := x=<0. z ~ val(min(max(log(n), -1), 0)). seen ~ gaussian(y + z, 1e6).""")
    for evidence in None, "seen=0":
        post = net.query(["y", "z"], evidence, seed=0)
        assert abs(post["y"]["mean"] - (1 / 12 + 3 / 8) / 2) < 5 * post.stderr["y"]["mean"]
        assert abs(post["z"]["mean"] + math.exp(-0.1)) < 5 * post.stderr["z"]["mean"]


@pytest.mark.parametrize("law", ["gaussian(0, max(x - 1, 0))", "val(max(sqrt(x), 1))"])
def test_a_fault_names_the_rule_as_it_was_written(law):
    with pytest.raises(cf.CSLWError, match=re.escape(f"the rule y ~ {law} (line 1)")):
        cf.loads(f"x ~ gaussian(0, 1). y ~ {law}.").query("y", seed=0)


@pytest.mark.filterwarnings("ignore::cslw_fast.UnreliableWarning")
def test_a_hinge_costs_no_precision():
    post = cf.loads("x ~ uniform(0, 1). y ~ gaussian(-1e20, 1e30). z ~ val(max(x, y)).").query("z", seed=0)
    assert abs(post["z"]["mean"] - 0.5) < 5 / math.sqrt(12 * post.samples)
