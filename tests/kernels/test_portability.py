"""The kernels do the same on any CPU, and each is only ever called with one set of types."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import cslw_fast as cf
from cslw_fast.cli.compile import _entangled_rules
from cslw_fast.runtime import jit
from tests.networks import METHODS, case, example, switches

ROOT = Path(__file__).parents[2]


def answers():
    """Between them these use both kinds of noise, masks, alias tables, pooled sets and split exponents."""
    found = []
    for name in "alarm-paper", "munin1-paper", "barley-few", "munin-leaves":
        query = case(name)
        for samples in 20_000, 200_000:
            post = example(query["network"]).query(
                list(query["posterior"])[:2], query["evidence"], samples=samples, seed=5, method="cslw"
            )
            found += [number for variable in post.values() for number in variable.values()]
    plant = cf.load(ROOT / "tests" / "data" / "rules" / "families.dc")
    for method in "cslw", "auto":
        post = plant.query(None, {"gauge": 3.0, "alarm": 1}, samples=20_000, seed=5, method=method)
        found += [number for variable in post.values() for number in variable.values()]
    return found


@pytest.mark.slow
def test_a_generic_cpu_gives_the_same_draws(tmp_path, recwarn):
    script = "from tests.kernels.test_portability import *; print(json.dumps(answers()))"
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    output = subprocess.check_output([sys.executable, "-c", script], env=os.environ | settings, cwd=ROOT)
    assert json.loads(output) == answers()


def test_every_call_of_a_kernel_has_the_same_types(monkeypatch, recwarn):
    monkeypatch.setattr(jit, "always_dispatch", True)
    kiln = cf.load(ROOT / "tests" / "data" / "rules" / "kiln.dc")
    questions = [(kiln, {"crack": 1, "damp": ">3"}), (kiln, {}), (kiln, {"heat": 900.0}), switches(8)[:2]]
    questions += [(cf.load(ROOT / "tests" / "data" / "rules" / "families.dc"), {"gauge": 3.0})]
    questions += [(example(name), case(f"{name}-few")["evidence"]) for name in ("munin1", "barley")]
    for net, evidence in questions:
        for method in METHODS:
            options = {"samples": 300_000, "seed": 2**63, "method": method}
            net.query(net.variables[0], evidence, **options)
            net.log_evidence(evidence, **options)
            net.sample(1000, evidence, method=method, seed=0)
    walk = cf.loads("x(0) ~ gamma(2, 1). y(0) ~ gaussian(x(0), 1).")
    walk.filter("x", pd.DataFrame({"y": [2.0]}), method="smc", seed=0)
    alarm = example("alarm")
    for rows in 1, 30:
        alarm.query_many("BP", alarm.sample(rows, seed=0).iloc[:, :12], samples=2000, seed=0)
    example("link").log_evidence(case("link-leaves")["evidence"], samples=100, seed=0, method="buckets")
    entangled = cf.loads("\n".join(_entangled_rules()))
    findings = {name: "1" for name in entangled.variables if name.startswith("pair")}
    entangled.log_evidence(findings, samples=5000, seed=0, method="lw")
    alarm.most_probable(None)
    alarm.joint(["BP", "CO"], method="exact")
    ours = [dispatcher for dispatcher in jit.dispatchers if dispatcher.__module__.startswith("cslw_fast")]
    assert {dispatcher.__name__: len(dispatcher.signatures) for dispatcher in ours} == {
        dispatcher.__name__: 1 for dispatcher in ours
    }
