"""An elimination for each target, where one for all is wide."""

import itertools

import numpy as np
import pytest
from hypothesis import assume, given, settings

import cslw_fast as cf
from cslw_fast.elimination import factorising, pruning
from cslw_fast.elimination.exact import whole
from cslw_fast.elimination.solver import MAX_CELLS
from tests.networks import problem_of, small_questions
from tests.oracles import enumeration


def pairs(count):
    """Coins with a chance of 0.3, a child for each pair of them, and a sign of the first."""
    lines = [f"c{i} ~ bernoulli(0.3)." for i in range(count)]
    lines += ["sign ~ bernoulli(0.1) := c0=0.", "sign ~ bernoulli(0.7) := c0=1."]
    for i, j in itertools.combinations(range(count), 2):
        lines += [
            f"p{i}_{j} ~ bernoulli({(a + 2 * b) / 4}) := c{i}={a}, c{j}={b}." for a in (0, 1) for b in (0, 1)
        ]
    return cf.loads("\n".join(lines))


@pytest.mark.parametrize("in_pieces", [False, True])
@settings(max_examples=60)
@given(small_questions())
def test_pruned_marginals_equal_enumeration(in_pieces, question):
    model, _, evidence = question
    assume(enumeration.evidence_probability(model, evidence) > 0)
    free = [name for name in model.variables if name not in evidence][::-1]
    problem, _ = problem_of(cf.Network(model), free, evidence)
    with pytest.MonkeyPatch.context() as patch:
        if in_pieces:
            patch.setattr(factorising, "SMALL_TABLE", 3)
            patch.setattr(factorising, "MAX_EXPANSION", 0)
            patch.setattr(factorising, "_STAR_SAVING", 1e-6)
        together = whole(problem, MAX_CELLS)
    apart = [together.of_only(own) for own in pruning._ancestral_sets(problem, len(free))]
    expected = [p for name in free for p in enumeration.posterior(model, name, evidence).values()]
    assert pruning.marginals(problem, *apart).probabilities[:, 0] == pytest.approx(expected, rel=1e-9, abs=0)


def test_marginals_that_no_single_elimination_could_give():
    post = pairs(32).query(None, "sign=1", method="exact")
    first = 0.3 * 0.7 / (0.3 * 0.7 + 0.7 * 0.1)
    found = [post[name]["1"] for name in ("c0", "c9", "p0_31", "p4_5")]
    assert found == pytest.approx([first, 0.3, (first + 0.6) / 4, 0.9 / 4], rel=1e-12)


def test_one_elimination_stays_where_pruning_would_not_pay():
    def count(net, evidence):
        problem, _ = problem_of(net, [name for name in net.variables if name not in evidence], evidence)
        return len(pruning.narrowest(problem, whole(problem, MAX_CELLS), MAX_CELLS))

    assert count(pairs(8), {}) == 1
    net = pairs(24)
    assert count(net, {}) == 1 + 24 * 23 // 2
    children = np.array([name for name in net.variables if name.startswith("p")])
    assert count(net, dict.fromkeys(children[:-3].tolist(), 0)) == 1
