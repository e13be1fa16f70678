"""What context buys: CS-LW against LW at equal error, and whether its stated errors can be believed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from itertools import product
from statistics import fmean, geometric_mean

from bench import errors, plots
from bench.cases import Case, switching_case
from bench.passes import event_problem
from bench.report import Row, Table
from bench.revisions import checked_out, contender
from bench.samplers import BnlearnSamples, Ours
from bench.settings import Settings
from cslw_fast.tasks.explain import read_shares

_SAMPLES = 10**7
_VARIABLES = 5000  # of a switching network
_CHAINS = (1, 3, 10, 30, 100)
_PEER_SHARE = 0.1  # of the time: a peer has no set-up to outgrow


def gain(settings: Settings) -> Iterator[Table]:
    """At equal error: CS-LW against LW and cpdist; auto against CS-LW; each against itself at --revision."""
    seeds, samples, seconds = settings.rounds or 200, settings.samples or _SAMPLES, settings.seconds or 0.4
    pairs = [("cslw", "lw"), ("cslw", "cpdist"), ("auto", "cslw")]
    rows, details = [], []
    with ExitStack() as stack:
        ours, older = stack.enter_context(contender()), {}
        if settings.revision:
            theirs = stack.enter_context(contender(checked_out(settings.revision, settings.output)))
            older = {method: f"{method} at {settings.revision}" for method in ("cslw", "auto")}
        for case in [*settings.cases("paper"), *_switches(settings, _CHAINS[-1:])]:
            estimators = {
                method: errors.in_contender(ours, case, method) for method in ("cslw", "lw", "auto")
            }
            estimators |= {name: errors.in_contender(theirs, case, method) for method, name in older.items()}
            times = dict.fromkeys(estimators, seconds) | {"cpdist": _PEER_SHARE * seconds}
            if isinstance(case.source, str) and BnlearnSamples.installed():
                estimators["cpdist"] = errors.in_this_process(BnlearnSamples(case))
            found = errors.prices(case, estimators, samples, times, seeds)
            compared = [(one, other) for one, other in [*pairs, *older.items()] if other in found]
            gains = {f"{one} ÷ {other}": found[one].gain_over(found[other]) for one, other in compared}
            rows.append({"case": case.name} | gains)
            details += [_detail(case, name, price) for name, price in found.items()]
    if papers := [row for row in rows if row["case"].endswith("paper")]:
        means = {name: geometric_mean(row[name] for row in papers) for name in list(papers[0])[1:]}
        rows.append({"case": "geometric mean of the paper's"} | means)
    yield Table(f"How many times sooner one method reaches an error than another, over {seeds} seeds", rows)
    yield Table("What that is made of", details)


def context(settings: Settings) -> Iterator[Table]:
    """A plot of CS-LW's gain over LW against the share of the network that a simulation reads."""
    seeds, samples, seconds = settings.rounds or 100, settings.samples or _SAMPLES, settings.seconds or 0.15

    def point(case: Case) -> plots.Gain:
        estimators = {method: errors.in_this_process(Ours(case, method)) for method in ("cslw", "lw")}
        found = errors.prices(case, estimators, samples, dict.fromkeys(estimators, seconds), seeds)
        share = fmean(read_shares(event_problem(case), seed=0).values())
        return plots.Gain(
            case.name, share, found["cslw"].gain_over(found["lw"]), found["cslw"].rate / found["lw"].rate
        )

    switches, papers = [*map(point, _switches(settings, _CHAINS))], [*map(point, settings.cases("paper"))]
    headings = "case", "share read", "gain at equal error", "gain in samples a second"
    rows = [dict(zip(headings, found, strict=True)) for found in papers + switches]
    yield Table(f"CS-LW ÷ LW, over {seeds} seeds", rows)
    if rows:
        plots.gains(switches, papers, settings.output / "context.png")


def coverage(settings: Settings) -> Iterator[Table]:
    """How often an estimate by CS-LW or auto is within 1.96 of its standard errors of the exact answer."""
    seeds, rows = settings.rounds or 400, []
    cases = [*settings.cases("paper"), *_switches(settings, _CHAINS[-1:])]
    for method, case in product(("cslw", "auto"), cases):
        row: Row = {"case": case.name, "method": method}
        for samples in [settings.samples] if settings.samples else [10**4, 10**6, _SAMPLES]:
            runs = (
                case.network.probability(
                    case.event,
                    case.evidence,
                    samples=samples,
                    seed=seed,
                    method=method,
                    threads=1,
                    progress=False,
                )
                for seed in range(seeds)
            )
            row[f"{samples:,}"] = 100 * fmean(
                abs(run.value - case.exact) <= 1.96 * run.stderr for run in runs
            )
        rows.append(row)
    yield Table(f"Per cent of {seeds} seeds that cover the truth, by the number of samples", rows)


def _switches(settings: Settings, counts: tuple[int, ...]) -> Iterator[Case]:
    for chains in counts:
        if settings.selects(f"switch-{chains}"):
            yield switching_case(chains, _VARIABLES // chains)


def _detail(case: Case, name: str, price: errors.Price) -> Row:
    return {
        "case": case.name,
        "sampler": name,
        "samples": price.samples,
        "samples a second": price.rate,
        "variance a sample": price.variance * price.samples,
    }
