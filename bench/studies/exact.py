"""The methods `exact` and `best` against pyAgrum's `LazyPropagation`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from copy import copy
from functools import partial
from itertools import cycle, islice, permutations
from statistics import geometric_mean, median

import cslw_fast as cf
from bench import timing
from bench.cases import Case, read_cases
from bench.models import AgrumExact
from bench.report import Row, Table
from bench.samplers import AgrumWeighting
from bench.settings import Settings
from bench.studies.backend import PEER_ROWS, ROWS, loop
from bench.studies.peers import new_states, race
from cslw_fast.measuring import timed

_GAIN = "new pyAgrum engine ÷ best"
_PEER_ROUNDS = 5
_TOO_WIDE_FOR_AGRUM = "munin1-leaves", "link-leaves"  # it takes gigabytes; the study `unlikely` has its times


def exact(settings: Settings) -> Iterator[Table]:
    """Exact queries, and tables of them, against pyAgrum."""
    if not AgrumWeighting.installed():
        yield Table("Exact inference", [{"pyAgrum": None}])
        return
    rows, rounds = [], settings.rounds or 15
    for case in settings.cases("paper"):
        ours = partial(case.network.query, case.targets, method="exact", threads=1)
        asks = {"ours": ours, "reused engine": AgrumExact(case).reused}
        rows.append({"case": case.name} | race(asks, new_states(case, rounds), rounds))
    yield Table("Milliseconds for the paper's queries with new states", rows)

    case = next(case for case in read_cases("bnlearn") if case.name == "alarm-leaves").of_first_target()
    patients = case.network.sample(100 * ROWS, seed=0).drop(columns=case.targets)
    table = patients.iloc[:, ::2].drop_duplicates().head(ROWS)
    calls = {
        "query_many": partial(case.network.query_many, case.targets, table, method="exact", threads=1),
        "reused engine": partial(loop, AgrumExact(case).reused, table.head(PEER_ROWS).to_dict("records")),
    }
    rates = timing.times(calls, rounds).as_rates({"query_many": len(table), "reused engine": PEER_ROWS})
    yield Table(
        f"Rows a second on one thread, on {len(table):,} distinct rows of Alarm with every other column",
        [{name: rates.median(name) for name in calls} | {"ratio": rates.ratio(*calls)}],
    )


def best(settings: Settings) -> Iterator[Table]:
    """The first question to a network by the method best, against exact, auto and a new pyAgrum engine."""
    rows: list[Row] = []
    for case in settings.cases("bnlearn"):
        seconds = timing.Rounds({method: [] for method in ("best", "exact", "auto")})
        for methods in islice(cycle(permutations(seconds)), settings.rounds or 12):
            for method in methods:  # in each order, since a long run leaves the processor's caches cold
                seconds[method].append(_first_question(case, method))
        seconds["quicker"] = list(map(min, seconds["exact"], seconds["auto"]))
        row: Row = {"case": case.name, "method": _ask(case.network, case, "best").method}
        row |= {name: 1e3 * median(seconds[name]) for name in ("best", "exact", "auto")}
        rows.append(row | {"best ÷ quicker": seconds.ratio("best", "quicker"), _GAIN: _gain_on_agrum(case)})
    if gains := [row[_GAIN] for row in rows if isinstance(row[_GAIN], float)]:
        rows.append({"case": "geometric mean", _GAIN: geometric_mean(gains)})
    yield Table("Milliseconds for the first question to a network", rows)


def _ask(network: cf.Network, case: Case, method: str) -> cf.Posterior:
    return network.query(case.targets, case.evidence, method=method, seed=0, threads=1, progress=False)


def _first_question(case: Case, method: str) -> float:
    """Seconds on a copy of the network, which has kept no plan. The kernels are loaded."""
    try:
        _ask(case.network, case, method)
    except cf.TooWideError:
        return math.inf
    return timed(partial(_ask, copy(case.network), case, method))[0]


def _gain_on_agrum(case: Case) -> float | str | None:
    if not AgrumWeighting.installed():
        return None
    if case.name in _TOO_WIDE_FOR_AGRUM:
        return "not run"
    anew = partial(AgrumExact(case).anew, case.evidence)
    anew()
    return median(timed(anew)[0] / _first_question(case, "best") for _ in range(_PEER_ROUNDS))
