"""Published statistical models: whether the answers are right, and how long they take beside JAGS."""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from bench import jags_peer
from bench.cases import Case
from bench.report import Row, Table
from bench.settings import Settings
from cslw_fast.measuring import timed
from cslw_fast.runtime.jit import Reals

TARGET = 0.05  # an error, in deviations
RACED = "earnings", "pumps", "dyes", "seeds", "rats"

_SIGMAS = 5  # an estimate is wrong if it is off by more than these standard errors plus the case's slack
_FIRST_ITERATIONS, _LAST_BUDGET = 500, 512_000  # the target takes 400 independent samples
_FIRST_SAMPLES = 16_000  # fewer are no quicker, and may be too few for the mixture


def published(settings: Settings) -> Iterator[Table]:
    """Errors on --data's cases/published.json, at the default budget and after --seconds on two threads."""
    entries, seeds = _entries(settings), range(settings.rounds or 10)
    for seconds in None, settings.seconds or 10:
        options: dict[str, Any] = {"seconds": seconds, "threads": 2, "progress": False}
        counts = {case.name: Counter[str]() for case, _ in entries}
        wrong: list[Row] = []
        for seed in seeds:
            for case, entry in entries:
                wrong += _judge(case, entry, counts[case.name], options | {"seed": seed})
        counts["all"] = sum(counts.values(), Counter())
        budget = f"after {seconds:g} s" if seconds else "at the default budget"
        yield Table(f"{len(seeds)} seeds {budget}", [{"case": name, **own} for name, own in counts.items()])
        if wrong:
            yield Table(f"Reliable but off the reference, {budget}", wrong)


def _judge(case: Case, entry: dict[str, Any], count: Counter[str], options: dict[str, Any]) -> list[Row]:
    """Adds to the counts, and returns the numbers that are wrong."""
    post, slack = case.network.query(case.targets, case.evidence, **options), entry["slack"]
    numbers = [
        (f"{name} {key}", post[name][key], post.stderr[name][key], right, truth.get("std", 1.0))
        for name, truth in case.truth.items()
        for key, right in truth.items()
        if post.reliable and not (key == "std" and entry.get("means_only"))
    ]
    is_near = all(abs(value - right) <= (TARGET + slack) * unit for _, value, _, right, unit in numbers)
    count.update({"asked": 1, "reliable": int(post.reliable), "and near": int(post.reliable and is_near)})
    if not math.isnan(case.log10_evidence):
        log = case.network.log_evidence(case.evidence, **options)
        count.update({"densities asked": 1, "densities reliable": int(log.reliable)})
        numbers += [
            ("log evidence", log.value, log.stderr, case.log10_evidence * math.log(10), 1.0)
        ] * log.reliable
    return [
        {
            "case": case.name,
            "seed": options["seed"],
            "number": name,
            "estimate": f"{value:.5g}",
            "stderr": error,
            "reference": f"{right:.5g}",
        }
        for name, value, error, right, unit in numbers
        if abs(value - right) > _SIGMAS * error + slack * unit
    ]


def jags(settings: Settings) -> Iterator[Table]:
    """Seconds to an error of 0.05 deviations on five of those models, beside JAGS, on one thread."""
    rows = [_race(case, settings.rounds or 10) for case, _ in _entries(settings) if case.name in RACED]
    yield Table(f"Seconds to an error of {TARGET} deviations in every mean", rows)


def _race(case: Case, seeds: int) -> Row:
    """The published answers have errors of about the target, so a long run of ours stands for the truth."""
    ask = partial(case.network.query, case.targets, case.evidence, threads=1, progress=False)
    long = ask(samples=10**6, seed=seeds)
    truth, deviations = np.array([list(long[name].values()) for name in case.targets]).T

    def ours(samples: int, seed: int) -> Reals:
        post = ask(samples=samples, seed=seed)
        return np.array([post[name]["mean"] if post.reliable else math.inf for name in case.targets])

    search = partial(_seconds_to_target, truth=truth, deviations=deviations, seeds=seeds)
    row: Row = {"case": case.name, "JAGS": None, "ours ÷ JAGS": None}
    row["our samples"], row["ours"] = search(ours, _FIRST_SAMPLES)
    if jags_peer.is_installed():
        slowest = math.inf
        for blocks in True, False:
            with TemporaryDirectory() as folder:
                peer = jags_peer.Jags(case, Path(folder), blocks=blocks)
                iterations, seconds = search(peer.means, _FIRST_ITERATIONS, slowest=slowest)
                if seconds < slowest:
                    slowest, compiling = seconds, median(timed(peer.compile)[0] for _ in range(seeds))
                    row |= {"JAGS": seconds - compiling, "its iterations": iterations, "with glm": blocks}
                    row["ours ÷ JAGS"] = row["ours"] / row["JAGS"]
    return row


def _seconds_to_target(
    means: Callable[[int, int], Reals],
    budget: int,
    truth: Reals,
    deviations: Reals,
    seeds: int,
    slowest: float = math.inf,
) -> tuple[int, float]:
    """The budget doubles until each mean's root mean square error over the seeds is within the target. The
    time is infinite if the last budget is not enough, or if a run takes longer than the `slowest` allowed."""
    while budget <= _LAST_BUDGET:
        seconds, found = zip(*(timed(partial(means, budget, seed)) for seed in range(seeds)), strict=True)
        if median(seconds) > slowest:
            break
        if (np.sqrt(np.mean(np.square(found - truth), axis=0)) <= TARGET * deviations).all():
            return budget, median(seconds)
        budget *= 2
    return budget, math.inf


def _entries(settings: Settings) -> list[tuple[Case, dict[str, Any]]]:
    path = (settings.data or Path()) / "cases" / "published.json"
    if not path.exists():
        return []
    entries = {entry["name"]: entry for entry in json.loads(path.read_text("utf-8"))}
    return [(case, entries[case.name]) for case in settings.cases("published")]
