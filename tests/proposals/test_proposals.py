"""Any proposal gives right answers in the end. These tests check that ours are the good ones they claim."""

import numpy as np
import pytest

from cslw_fast.proposals.buckets import Buckets
from cslw_fast.proposals.rules import LikelihoodWeighting
from cslw_fast.proposals.setting import SMALL_GUIDE_CELLS, Setting
from cslw_fast.proposals.tilt import TiltedRules
from cslw_fast.query.question import Given
from cslw_fast.sampling.budget import Budget
from cslw_fast.sampling.options import Options
from cslw_fast.sampling.plan import Chunk
from cslw_fast.sampling.plans import Plans
from tests.networks import case, example
from tests.oracles import enumeration
from tools.rare_causes import trap


def setting_for(net, evidence):
    problem = net._engine.question(Given(evidence)).problem([], all_evidence=True)
    return Setting(problem, Plans(0, Budget(Options.checked())))


def built(proposal):
    proposal.build()
    return proposal


def test_propagation_is_exact_on_a_polytree():
    net, evidence = example("earthquake"), {"JohnCalls": "True", "MaryCalls": "False"}
    setting, model = setting_for(net, evidence), net._engine.model
    for name in "Burglary", "Earthquake", "Alarm":
        first = setting.problem.forest.trees["first_state"][net._engine.compiled.numbers[name]]
        belief = (setting.beliefs.priors * np.exp(setting.beliefs.log_likelihoods))[first : first + 2]
        assert belief / belief.sum() == pytest.approx(
            list(enumeration.posterior(model, name, evidence).values())
        )


@pytest.mark.parametrize("name", ["pigs", "andes", "pathfinder"])
def test_exact_buckets_give_every_sample_the_same_weight(name):
    query = case(f"{name}-leaves")
    weights = example(name).sample(3000, query["evidence"], seed=0, method="buckets")["_weight"]
    assert np.log10(weights.to_numpy()) == pytest.approx(query["log10_evidence"], abs=2e-5)


def test_no_weight_exceeds_the_bound_of_split_buckets():
    buckets = built(Buckets(setting_for(example("munin1"), case("munin1-leaves")["evidence"]), 2**14))
    log_weights = buckets.plan.draw_chunk(Chunk(0, 0, 50_000)).log_weights
    assert buckets.name.startswith("Mini-buckets")
    assert np.ptp(log_weights[np.isfinite(log_weights)]) > 1
    assert log_weights.max() <= buckets.log_bound + 1e-4  # the tables are single precision


def test_tilting_rescues_pathfinder():
    setting = setting_for(example("pathfinder"), case("pathfinder-leaves")["evidence"])
    assert built(TiltedRules(setting)).ess_share > 0.5 > 100 * built(LikelihoodWeighting(setting)).ess_share


def test_the_rare_part_rescues_a_tangle():
    found = trap(6, wide=True)
    whole = built(Buckets(setting_for(found.network, found.evidence)))
    part = built(whole.dearer())
    assert len(whole.plan.schedule.program.guide.entries) <= SMALL_GUIDE_CELLS
    assert part.ess_share > 0.5 > 25 * whole.ess_share
