"""Every kind of question and method on random hybrid programs, against a plain simulation of each.

    make test-checked PROGRAMS=500        # the seeds below 500; or from one seed to another, 500:1000

A hostile program has no known answers. It may be refused, but only with a `CSLWError`, and with no
warning but the library's own.
"""

import math
import os
import warnings
from contextlib import contextmanager
from functools import cache

import numpy as np
import pandas as pd
import pytest

import cslw_fast as cf
from tools.hybrid_program import Condition, Given, Rule, Variable, program_text, simulate, written
from tools.random_hybrids import Case, random_case

PROGRAMS = os.environ.get("CSLW_PROGRAMS")
pytestmark = pytest.mark.skipif(not PROGRAMS, reason="for `make test-checked`")
SEEDS = range(*map(int, (PROGRAMS or "1").split(":")))

METHODS = ("auto", "cslw", "lw", "tilted", "buckets", "exact", "smc")
SAMPLES = (1, 65, 2049, 2049, 5000, 5000, 20_000, 20_000, 20_000, 140_000, 140_000, 300_000)
SIMULATED = 100_000

# A thousand programs give some 100,000 numbers to compare. With the jackknife's 63 degrees of freedom, one
# in ten million is this many standard errors out.
SIGMAS = 6
LEAST_ESS = 100  # below which an error is no guide
ROUNDING = 1e-9


class Weighted:
    """Weighted samples. Each estimate comes with its error, and the spread of what one sample says of it."""

    def __init__(self, values, weights):
        self.values, self.weights, self.shares = values, weights, weights / weights.sum()
        self.ess = 1 / (self.shares @ self.shares)

    def mean(self, quantity):
        """What is too rare to have been drawn has no part in the variance, so one more sample is added."""
        quantity, shares = quantity + 0.0, self.shares
        mean = shares @ quantity
        squares = (quantity - mean) ** 2
        unseen = shares.max() * (np.ptp(quantity) or 1.0)
        return mean, math.hypot(math.sqrt(shares**2 @ squares), unseen), math.sqrt(shares @ squares)

    def std(self, quantity):
        variance, error, spread = self.mean((quantity - self.shares @ quantity) ** 2)
        slope = 1 / (math.sqrt(variance) + math.sqrt(variance + error))
        return math.sqrt(variance), error * slope, spread * slope

    def log_evidence(self):
        mean = self.weights.mean()
        return (
            math.log(mean),
            math.hypot(self.weights.std() / mean / len(self.weights) ** 0.5, self.shares.max()),
            0,
        )

    def marginal(self, variable):
        column = self.values[variable.name]
        if variable.states:
            return {str(state): self.mean(column == state) for state in range(variable.states)}
        return {"mean": self.mean(column), "std": self.std(column)}

    def joint(self, states):
        return self.mean(np.all([self.values[name] == int(state) for name, state in states.items()], axis=0))


class Subject:
    """A program, loaded and simulated."""

    def __init__(self, case, seed):
        self.case, self.seed = case, seed
        self.variables = {variable.name: variable for variable in self.case.variables}
        self.net = cf.loads(program_text(self.case.variables))
        self.simulated = cache(self._simulated)
        self.truth = self.simulated(self.case.given.evidence)

    def _simulated(self, evidence):
        given, rng = self.case.given._replace(evidence=evidence), np.random.default_rng([self.seed, 1])
        return None if self.case.hostile else Weighted(*simulate(self.case.variables, given, SIMULATED, rng))


class Trial:
    """One question to a subject. Its methods are the kinds of question."""

    def __init__(self, subject, method, samples, rng):
        self.subject, self.net, self.truth, self.rng = subject, subject.net, subject.truth, rng
        case = subject.case
        self.evidence, self.samples = written(case.given.evidence), samples
        self.options = {"method": method, "seed": subject.seed, "threads": int(rng.integers(1, 3))}
        self.options |= {"do": case.given.do, "likelihoods": case.given.likelihoods}
        self.targets = [subject.variables[name] for name in case.targets]
        self.events = [case.events[at] for at in rng.permutation(len(case.events))]
        self.discrete = [event.name for event in self.events if event.sign == "="][:2]
        self.compared, self.caught = 0, []

    def query(self):
        names = [target.name for target in self.targets]
        post = self.net.query(names, self.evidence, samples=self.samples, **self.options)
        for target in self.targets:
            quantiles = None if target.states else post.quantiles(target.name, [0.05, 0.5, 0.8])
            if self._is_judged(post.ess):
                for key, right in self.truth.marginal(target).items():
                    found, error = post[target.name][key], post.stderr[target.name][key]
                    self._agree(f"{target.name} {key}", found, error, right, post.ess)
                for chance, (value, error) in () if target.states else quantiles.iterrows():
                    self._is_quantile(target.name, chance, value, error, post.ess)

    def probability(self):
        event = self.events[: self.rng.integers(1, 3)]
        found = self.net.probability(written(event), self.evidence, samples=self.samples, **self.options)
        if self._is_judged(found.ess):
            right = self.truth.mean(np.all([test.holds(self.truth.values) for test in event], axis=0))
            self._agree(written(event), found.value, found.stderr, right, found.ess)

    def log_evidence(self):
        found = self.net.log_evidence(self.evidence, samples=self.samples, **self.options)
        if self._is_judged(found.ess):
            self._agree("log evidence", found.value, found.stderr, self.truth.log_evidence())

    def joint(self):
        table = self.net.joint(self.discrete, self.evidence, samples=self.samples, **self.options)
        if self._is_judged(ess := table.attrs["ess"] or math.inf):
            for _, row in table.iloc[self.rng.permutation(len(table))[:30]].iterrows():
                states = row[self.discrete].to_dict()
                self._agree(states, row["probability"], row["stderr"], self.truth.joint(states), ess)

    def most_probable(self):
        best = self.net.most_probable(self.discrete, self.evidence, samples=self.samples, **self.options)
        if self._is_judged(best.ess):
            sizes = [self.subject.variables[name].states for name in self.discrete]
            cells = np.ravel_multi_index(
                [self.truth.values[name].astype(int) for name in self.discrete], sizes
            )
            chance, error, spread = self.truth.joint(best)
            right = self.truth.mean(cells == np.bincount(cells, self.truth.shares).argmax())
            self._agree(dict(best), chance, math.hypot(error, spread / best.ess**0.5), right, best.ess)

    def query_many(self):
        rows, cases = self._cases()
        names = [target.name for target in self.targets]
        table = self.net.query_many(names, cases, stderr=True, samples=self.samples, **self.options)
        for truth, row in self._answered(rows, table):
            if row["reliable"] and row["ess"] >= LEAST_ESS:
                for target in self.targets:
                    for key, right in truth.marginal(target).items():
                        label = f"{target.name}_{key}"
                        self._agree((row.name, label), row[label], row[f"{label}_stderr"], right, row["ess"])

    def log_evidence_many(self):
        rows, cases = self._cases()
        table = self.net.log_evidence_many(cases, samples=self.samples, **self.options)
        for truth, row in self._answered(rows, table):
            if self._is_judged(self.samples):
                self._agree(row.name, row["log_evidence"], row["stderr"], truth.log_evidence())

    def weighted_sample(self):
        frame = self.net.sample(self.samples, self.evidence, **self.options)
        if self._is_judged(self.samples):
            drawn = self._compare_samples(frame, inflation=1)
            if "_weight" in frame and self._is_judged(drawn.ess):
                self._agree("mean weight", *drawn.log_evidence()[:2], self.truth.log_evidence())

    def unweighted_sample(self):
        rows = min(self.samples, 20_000)
        frame = self.net.sample(rows, self.evidence, weighted=False, **self.options)
        if self._is_judged(rows):  # they have the variance of their pool as well as their own
            self._compare_samples(frame, inflation=2)

    @contextmanager
    def watched(self):
        """Let pass the library's own warnings, and the refusals that are fair."""
        with warnings.catch_warnings(record=True) as self.caught:
            warnings.simplefilter("always")
            try:
                yield
            except cf.CSLWError as error:
                if not self._may_refuse(str(error)):
                    raise
        foreign = [each for each in self.caught if not issubclass(each.category, cf.CSLWWarning)]
        assert not [f"{each.filename}:{each.lineno}: {each.message}" for each in foreign]

    def _may_refuse(self, message):
        is_inexact = self.options["method"] == "exact" and "exact" in message
        return not self.truth or is_inexact or (self.samples < 2000 and "is consistent" in message)

    def _is_judged(self, ess):
        doubted = any(each.category is cf.UnreliableWarning for each in self.caught)
        return self.truth and not doubted and ess >= LEAST_ESS

    def _agree(self, what, found, error, right, ess=math.inf):
        """A run that missed a rare value also understates its error, so the true spread sets a floor."""
        value, own_error, spread = right
        allowed = SIGMAS * math.hypot(own_error, max(error, spread / math.sqrt(ess)))
        assert abs(found - value) <= allowed + ROUNDING * (1 + abs(value)) < math.inf, (
            f"{what}: {found} +- {error}, but simulation gives {value} +- {own_error}"
        )
        self.compared += 1

    def _is_quantile(self, name, chance, value, error, ess):
        """On the scale of chances, where it also makes sense for counts and other values with a mass."""
        column, reach = self.truth.values[name], SIGMAS * error + ROUNDING * (1 + abs(value))
        least, most = self.truth.mean(column < value - reach), self.truth.mean(column <= value + reach)
        nearest = least if chance < least[0] else most if chance > most[0] else (chance, 0, 0)
        self._agree(f"the chance of {name} below {value} +- {error}", chance, 0, nearest, ess)

    def _cases(self):
        """A row with all the evidence that cells can hold, and rows that lack some of it."""
        cells = {seen.name: seen for seen in self.subject.case.given.evidence}
        rows = [tuple(cells.values()), tuple(cells.values())[1:], tuple(cells.values())[:1]]
        written_rows = [
            {seen.name: seen.value if seen.sign == "=" else f"{seen.sign}{seen.value!r}" for seen in row}
            for row in rows
        ]
        return rows, pd.DataFrame(written_rows, range(len(rows)), dtype=object)

    def _answered(self, rows, table):
        for evidence, (_, row) in zip(rows, table.iterrows(), strict=True):
            if isinstance(error := row.get("error"), str) and error:
                assert self._may_refuse(error), error
            elif self.truth and (truth := self.subject.simulated(evidence)).ess >= LEAST_ESS:
                yield truth, row

    def _compare_samples(self, frame, inflation):
        weights = frame["_weight"].to_numpy() if "_weight" in frame else np.ones(len(frame))
        live = frame[weights > 0]
        values = {
            name: frame[name].astype(float).where(weights > 0, 0).to_numpy()
            for name in self.subject.variables
        }
        for seen in self.subject.case.given.evidence:
            assert seen.holds({seen.name: live[seen.name].astype(float)}).all(), f"a row breaks {seen}"
        drawn = Weighted(values, weights)
        if self._is_judged(ess := drawn.ess / inflation):
            for variable in self.subject.variables.values():
                found = drawn.marginal(variable)
                for key, right in self.truth.marginal(variable).items():
                    value, error, _ = found[key]
                    self._agree(f"{variable.name} {key}", value, error * inflation**0.5, right, ess)
        return drawn


KINDS = [
    Trial.query,
    Trial.probability,
    Trial.log_evidence,
    Trial.joint,
    Trial.most_probable,
    Trial.query_many,
    Trial.log_evidence_many,
    Trial.weighted_sample,
    Trial.unweighted_sample,
]


@pytest.fixture(scope="module", params=SEEDS)
def subject(request):
    return Subject(random_case(request.param), request.param)


def ask(subject, kind, method, record_property):
    rng = np.random.default_rng([subject.seed, KINDS.index(kind), METHODS.index(method)])
    trial = Trial(subject, method, int(rng.choice(SAMPLES)), rng)
    print(program_text(subject.case.variables), trial.evidence, trial.samples, trial.options, sep="\n")
    with trial.watched():
        kind(trial)
    record_property("compared", trial.compared)


@pytest.mark.parametrize("method", METHODS)
def test_marginals_by_every_method(subject, method, record_property):
    ask(subject, Trial.query, method, record_property)


@pytest.mark.parametrize("kind", KINDS[1:], ids=lambda kind: kind.__name__)
def test_other_questions_by_one_method(subject, kind, record_property):
    """The methods take turns in a cycle of seven, which has nothing in common with the generator's."""
    method = METHODS[(subject.seed + KINDS.index(kind)) % 7]
    ask(subject, kind, method, record_property)


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_every_comparison_can_fail(kind):
    off, on, seen = Condition("a", "=", 0), Condition("a", "=", 1), Condition("y", "=", 1.0)
    cause = Variable("a", 2, (Rule("bernoulli", ("0.5",), ()),))
    sign = Variable("y", 0, (Rule("gaussian", ("0", "1"), (off,)), Rule("gamma", ("2", "1"), (on,))))
    subject = Subject(Case((cause, sign), Given((seen,), {}, {}), ("a",), (on,), hostile=False), seed=0)
    kind(Trial(subject, "auto", 20_000, np.random.default_rng(0)))
    subject.net = cf.loads(
        program_text(subject.case.variables).replace("0.5", "0.3")
    )  # which changes the mode too
    with pytest.raises(AssertionError, match="but simulation gives"):
        kind(Trial(subject, "auto", 20_000, np.random.default_rng(0)))
