"""Every method and kind of question, on random networks with zeros, one-state and 300-state variables.

Some 30,000 numbers are compared, and the errors have 63 degrees of freedom, so the bound is six of them:
a false alarm then has a chance of 0.3% over the whole module.
"""

import math
from functools import partial

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import cslw_fast as cf
from cslw_fast.compiler.program import BY_LOOKUP, BY_RULES
from cslw_fast.cslw import weighting
from cslw_fast.elimination import factorising
from cslw_fast.elimination.chains import chain
from cslw_fast.proposals import buckets, guides, proposal, rare_part, setting
from cslw_fast.sampling import planner
from tests.networks import METHODS, every_tree, small_questions
from tests.oracles import enumeration

ROUNDING = 1e-7  # a guide's tables are single precision, and its weights follow them exactly
SAMPLES = 100_000


def assert_close(value, error, exact):
    assert abs(value - exact) <= 6 * error + ROUNDING
    assert error < 0.1


def check_posterior(model, target, evidence, method, **givens):
    net, options = cf.Network(model), {"samples": SAMPLES, "seed": 0, "method": method, **givens}
    total = enumeration.evidence_probability(model, evidence, **givens)
    if total == 0:
        with pytest.raises((cf.ImpossibleEvidenceError, cf.NoSurvivorsError)):
            net.log_evidence(evidence, **options)
        return
    bound = math.prod(max(weights) for weights in givens.get("likelihoods", {}).values())
    assume(total / bound > 0.01 or method not in ("lw", "cslw"))
    post, log = net.query(target, evidence, **options), net.log_evidence(evidence, **options)
    assert_close(log.value, log.stderr, math.log(total))
    for state, exact in enumeration.posterior(model, target, evidence, **givens).items():
        assert_close(post[target][state], post.stderr[target][state], exact)
        assert exact > 0 or post[target][state] == 0


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=60)
@given(small_questions(), st.sampled_from([BY_RULES, BY_LOOKUP]))
def test_posterior_and_log_evidence(method, question, trees):
    with every_tree(trees):
        check_posterior(*question, method)


@settings(max_examples=60)
@given(small_questions())
def test_split_buckets(question):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planner, "Buckets", partial(buckets.Buckets, cells=1))
        patch.setattr(buckets, "LARGER_SIZES", ())
        patch.setattr(guides, "PASSES", 0)
        check_posterior(*question, "buckets")


@settings(max_examples=60)
@given(small_questions())
def test_resampled_buckets(question):
    def resampled(setting):
        return buckets.ResampledBuckets(setting, 1, setting.elimination)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planner, "Buckets", resampled)
        patch.setattr(buckets, "LARGER_SIZES", ())
        patch.setattr(guides, "PASSES", 0)
        check_posterior(*question, "buckets")


@pytest.mark.filterwarnings("ignore:.*no bound or second opinion")  # as they have lost a tree
@pytest.mark.parametrize("has_chain", [True, False])
@settings(max_examples=40)
@given(small_questions())
def test_buckets_over_trees_too_wide_for_tables(has_chain, question):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(factorising, "SMALL_TABLE", 3)
        patch.setattr(factorising, "MAX_EXPANSION", 0)
        patch.setattr(factorising, "chain", lambda *arguments: chain(*arguments[:-1], 10**6 * has_chain))
        patch.setattr(setting, "SMALL_GUIDE_CELLS", 3)
        check_posterior(*question, "buckets")


@settings(max_examples=40)
@given(small_questions())
def test_buckets_for_the_rare_part_alone(question):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rare_part, "FEW_ANCESTORS", 1)
        patch.setattr(rare_part, "RARE", 0.15)
        patch.setattr(proposal, "SOUND", 2)
        patch.setattr(planner.Planner, "_best", lambda self: [None, *self.contenders()][-1])
        check_posterior(*question, "buckets")


@settings(max_examples=60)
@given(small_questions())
def test_exact_residual_sums(question):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(weighting, "SIDE_SHARE", 1e9)
        check_posterior(*question, "cslw")


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=30)
@given(small_questions(), st.integers(0, 2**32))
def test_interventions_likelihoods_and_sets_of_states(method, question, seed):
    (model, target, evidence), rng = question, np.random.default_rng(seed)
    acted, soft, vague = (model.variables[name] for name in rng.choice(list(model.variables), 3))
    evidence = {**evidence, vague.name: set(rng.choice(vague.states, 3).tolist())}
    evidence.pop(acted.name, None)
    do, likelihoods = (
        {acted.name: acted.states[-1]},
        {soft.name: (rng.integers(0, 4, soft.size) * 2.5).tolist()},
    )
    check_posterior(model, target, evidence, method, do=do, likelihoods=likelihoods)


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=30)
@given(small_questions(), st.integers(0, 2**32))
def test_events(method, question, seed):
    (model, _, evidence), rng = question, np.random.default_rng(seed)
    assume(enumeration.evidence_probability(model, evidence) > 1e-3)
    event = {
        str(name): set(rng.choice(model.variables[name].states, 2).tolist())
        for name in rng.choice(list(model.variables), 2)
    }
    estimate = cf.Network(model).probability(event, evidence, samples=SAMPLES, seed=0, method=method)
    assert_close(estimate.value, estimate.stderr, enumeration.probability(model, event, evidence))
