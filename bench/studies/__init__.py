"""A study takes the settings and yields tables. Its docstring is its help."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from bench.report import Table
from bench.settings import Settings
from bench.studies.accuracy import accuracy
from bench.studies.backend import cluster, many, sample
from bench.studies.drop_in import drop_in
from bench.studies.exact import best, exact
from bench.studies.filtering import filter
from bench.studies.gains import context, coverage, gain
from bench.studies.hard import hard
from bench.studies.hybrid import hybrid
from bench.studies.limit import limit
from bench.studies.logic import logic
from bench.studies.paper import paper
from bench.studies.particles import particles
from bench.studies.peers import peers
from bench.studies.regression import against
from bench.studies.scale import growth, loading, startup
from bench.studies.sequences import sequences
from bench.studies.speed import threads, throughput, trees
from bench.studies.tables import chain, tables
from bench.studies.tempering import jags, published
from bench.studies.trust import rare, trust
from bench.studies.unlikely import unlikely

STUDIES: dict[str, Callable[[Settings], Iterator[Table]]] = {
    study.__name__: study
    for study in (
        *(peers, throughput, threads, trees, limit, exact, best, hybrid, logic),
        *(gain, context, coverage, against),
        *(loading, startup, growth),
        *(sample, many, tables, chain, cluster, drop_in),
        *(paper, unlikely, accuracy, hard, trust, rare),
        *(sequences, particles, filter, published, jags),
    )
}
