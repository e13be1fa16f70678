"""Whether an answer that calls itself reliable or certified is ever wrong."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from json import loads
from pathlib import Path

import cslw_fast as cf
from bench.report import Row, Table
from bench.settings import Settings
from tools.contradictions import contradiction
from tools.hybrid_traps import KINDS, hybrid_trap
from tools.losses import loss_trap
from tools.rare_causes import Trap, trap

METHODS = ("auto", "cslw", "lw", "tilted", "buckets", "smc")
_ALIKE_WITH_LAWS = ("tilted", "buckets")  # both name the mixture that `auto` fits

# An estimate is wrong if it is off by more than these standard errors plus a slack, which for a
# continuous variable is in deviations if those are below 1.
_SIGMAS, _SLACK, _LOG_SLACK = 5, 0.002, 0.005
_SMALL, _WIDE, _HYBRID, _LOSSES, _CONTRADICTIONS = 10_000, 300, 100, 1000, 200
_SEEDS = 5


def trust(settings: Settings) -> Iterator[Table]:
    """Wrong answers on random traps. --rounds sets how many small ones; --only picks a method or family."""
    methods = [method for method in METHODS if settings.selects(method)] or METHODS
    small = settings.rounds or _SMALL
    families: list[tuple[str, int, Callable[[int], Trap]]] = [
        ("small networks with rare causes", _SMALL, trap),
        ("wide networks with rare causes", _WIDE, partial(trap, wide=True)),
        ("networks with contradictory findings", _CONTRADICTIONS, contradiction),
        ("networks with rare losses", _LOSSES, loss_trap),
        *((f"hybrid networks with {kind}", _HYBRID, partial(hybrid_trap, kind=kind)) for kind in KINDS),
    ]
    for title, most, make in [family for family in families if settings.selects(family[0])] or families:
        count = math.ceil(small * most / _SMALL)
        distinct = [method for method in methods if "hybrid" not in title or method not in _ALIKE_WITH_LAWS]
        counts = tally(map(make, range(count)), distinct)
        rows = [{"method": method, "question": asked, **found} for (method, asked), found in counts.items()]
        yield Table(f"{count:,} {title}, at the default budget", rows)


def tally(traps: Iterator[Trap], methods: Sequence[str]) -> dict[tuple[str, str], Counter[str]]:
    headings = ["asked", "reliable", "certified", "reliable but wrong", "certified but wrong"]
    counts = {
        (method, asked): Counter(dict.fromkeys(headings, 0))
        for method in methods
        for asked in ("marginals", "log_evidence")
    }
    for seed, found in enumerate(traps):
        for (method, asked), count in counts.items():
            if asked == "marginals" or found.log_evidence is not None:
                count["asked"] += 1
                with suppress(cf.NoSurvivorsError):
                    result, is_wrong = _ask(found, asked, method, seed)
                    for claim, holds in ("reliable", result.reliable), ("certified", result.certified):
                        count[claim] += holds
                        count[f"{claim} but wrong"] += int(holds and is_wrong)
    return counts


def _ask(found: Trap, asked: str, method: str, seed: int) -> tuple[cf.Posterior | cf.Estimate, bool]:
    if asked == "log_evidence":
        log = found.network.log_evidence(found.evidence, seed=seed, method=method, progress=False)
        return log, abs(log.value - found.log_evidence) > _SIGMAS * log.stderr + _LOG_SLACK
    post = found.network.query(
        list(found.posterior), found.evidence, seed=seed, method=method, progress=False
    )
    return post, any(
        abs(value - right) > _SIGMAS * error + _SLACK * (min(truth[1], 1) if "std" in post[name] else 1)
        for name, truth in found.posterior.items()
        for value, error, right in zip(post[name].values(), post.stderr[name].values(), truth, strict=True)
    )


def rare(settings: Settings) -> Iterator[Table]:
    """The top events of the fault trees in --data's cases/rare.json."""
    path = (settings.data or Path()) / "cases" / "rare.json"
    cases = (
        [case for case in loads(path.read_text("utf-8")) if settings.selects(case["name"])]
        if path.exists()
        else []
    )
    seconds, known, unknown = settings.seconds or 10, list[Row](), list[Row]()
    for case in cases:
        network, right = cf.load(path.parents[1] / case["network"]), case["probability"]
        for seed in range(1 if right else settings.rounds or _SEEDS):
            top = network.probability(case["event"], seconds=seconds, seed=seed, progress=False)
            row = {
                "case": case["name"],
                "estimate": top.value,
                "stderr": top.stderr,
                "reliable": top.reliable,
            }
            row |= {"certified": top.certified, "seconds": top.seconds}
            if right:
                known.append(
                    row | {"relative error": abs(top.value / right - 1)} | _balanced(network, case, seconds)
                )
            else:
                unknown.append(row)
    yield Table(f"Top events in {seconds:g} s", known)
    yield Table("Those with no known answer, by seed", unknown)


def _balanced(network: cf.Network, case: dict, seconds: float) -> Row:
    """A likelihood that makes the top event about as likely as not."""
    (top,), right = case["event"], case["probability"]
    post = network.query(top, likelihoods={top: [right, 1]}, seconds=seconds, seed=0, progress=False)
    return {"balanced: error": abs(post[top]["1"] - 1 / (2 - right)), "balanced: reliable": post.reliable}
