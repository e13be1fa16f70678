"""Networks with continuous parents: speed on pgmpy's Gaussian examples, and errors on known answers."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import cslw_fast as cf
from bench import models, timing
from bench.cases import Case, case_files
from bench.report import Row, Table
from bench.samplers import BnlearnSamples, Ours
from bench.settings import Settings
from cslw_fast.formats import example_names

_OBSERVED, _ASKED = 3, 10


def hybrid(settings: Settings) -> Iterator[Table]:
    """Continuous parents: speed against cpdist, and errors on the cases of --data."""
    cases = [case for case in settings.cases(*case_files(settings.data)) if case.is_continuous]
    given = {case.name: case for case in cases}
    few = [
        given.get(f"{name}-few") or _few(name)
        for name in example_names(gaussian=True)
        if settings.selects(name)
    ]
    yield Table("Samples a second on one thread", [_speed(case, settings) for case in few])
    if cases:
        seconds = settings.seconds or 2
        _errors(cases[0], 0.1)  # loads the kernels
        yield Table(f"Errors after {seconds:g} s", [_errors(case, seconds) for case in cases])


def _few(example: str) -> Case:
    """A few leaves observed at values drawn from the network, and some other variables asked for."""
    network, rng = cf.example(example), np.random.default_rng(0)
    parents = {parent for name in network.variables for parent in network.parents(name)}
    leaves = rng.permutation([name for name in network.variables if name not in parents])[:_OBSERVED].tolist()
    asked = rng.permutation([name for name in network.variables if name not in leaves])[:_ASKED].tolist()
    evidence = network.sample(1, seed=0).iloc[0][leaves].to_dict()
    truth = network.query(asked, evidence, method="exact").to_dict()["posterior"]
    log = network.log_evidence(evidence, method="exact").value
    return Case(f"{example}-few", example, evidence, truth, log / math.log(10))


def _speed(case: Case, settings: Settings) -> Row:
    """Our side tallies moments and histograms, while cpdist only returns its samples."""
    draws: dict[str, Callable[[int], object]] = {Ours.name: Ours(case).draw}
    if BnlearnSamples.installed():
        import pybnlearn

        ask = partial(pybnlearn.cpdist, models.gaussian_for_bnlearn(case.source), case.targets, case.evidence)
        draws["cpdist"] = lambda samples: ask(method="lw", n=samples)
    rates = timing.rates(draws, settings.seconds or 0.2, settings.rounds or 7)
    medians = {name: rates.median(name) for name in (Ours.name, "cpdist")}
    return {"case": case.name, **medians, "ratio": rates.ratio(Ours.name, "cpdist")}


def _errors(case: Case, seconds: float) -> Row:
    """A moment's error is in true deviations."""
    post = case.network.query(case.targets, case.evidence, seconds=seconds, seed=0, progress=False)
    log = case.network.log_evidence(case.evidence, seconds=seconds, seed=0, progress=False)
    errors = [
        abs(post[name][key] - right) / truth.get("std", 1.0)
        for name, truth in case.truth.items()
        for key, right in truth.items()
    ]
    return {
        "case": case.name,
        "method": post.method,
        "largest error": max(errors),
        "log10 density error": abs(log.value / math.log(10) - case.log10_evidence),
        "reliable": post.reliable and log.reliable,
    }
