"""States that cannot go back to a value once every lane has left it, and readings that call for it again."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import cslw_fast as cf
from cslw_fast.tasks.filtering.checks import checked
from cslw_fast.tasks.filtering.estimates import Estimates
from tests.trust.test_scouts import SMC, is_honest

pytestmark = pytest.mark.filterwarnings("ignore::cslw_fast.UnreliableWarning")

# The rows that point to one state, then to another, and then to the first again.
FIRST, SECOND, THIRD = 10, 45, 65
STEPS = FIRST + SECOND + THIRD
IS_SECOND = np.repeat([0, 1, 0], [FIRST, SECOND, THIRD])
NUMBERS = np.arange(12)
STEADY = 42  # in so many rows, no case's readings have turned back


class Case(NamedTuple):
    """A chain on a few states, of which `x` is a function."""

    rules: list
    readings: pd.DataFrame
    values: np.ndarray
    start: np.ndarray
    transition: np.ndarray
    log_likelihoods: np.ndarray  # [step, state]

    def solve(self):
        """The mean of `x` and the log evidence after each row, by the forward algorithm in logs."""
        with np.errstate(divide="ignore"):
            logs, moves = np.log(self.start), np.log(self.transition)
        rows = [logs + self.log_likelihoods[0]]
        for row in self.log_likelihoods[1:]:
            rows.append(special.logsumexp(rows[-1][:, None] + moves, axis=0) + row)
        return special.softmax(rows, axis=1) @ self.values, special.logsumexp(rows, axis=1)


def counted(step, transition, direction, noise=1.0, unit=1.0):
    """A count that moves only in one direction. The readings go that way by one, and then come back."""
    rules = ["n(0) ~ binomial(6, 0.5).", *(step.format(t=t, n=f"n({t - 1})") for t in range(1, STEPS))]
    rules += [f"x({t}) ~ val({unit} * n({t})). y({t}) ~ gaussian(x({t}), {noise**2})." for t in range(STEPS)]
    readings = unit * (3.0 + direction * IS_SECOND)
    likelihoods = stats.norm.logpdf(readings[:, None], unit * NUMBERS, noise)
    start = stats.binom.pmf(NUMBERS, 6, 0.5)
    return Case(rules, pd.DataFrame({"y": readings}), unit * NUMBERS, start, transition, likelihoods)


def arrivals(**options):
    step = "up({t}) ~ poisson(0.02). n({t}) ~ val({n} + up({t}))."
    return counted(step, stats.poisson.pmf(NUMBERS - NUMBERS[:, None], 0.02), +1, **options)


def arrivals_on_a_real():
    """The count is added into a real, which starts with an offset too small for the readings to show."""
    case = arrivals(noise=0.3)
    start = "whole ~ binomial(6, 0.5). offset ~ uniform(0, 1e-9). n(0) ~ val(whole + offset)."
    return case._replace(rules=[start, *case.rules[1:]])


def deaths(survival=0.995):
    transition = stats.binom.pmf(NUMBERS, NUMBERS[:, None], survival)
    return counted(f"n({{t}}) ~ binomial({{n}}, {survival}).", transition, -1)


def deaths_in_storms():
    """The count is copied in a calm. It is a count all the same, though a storm's rule reads a real."""
    step = """storm({t}) ~ bernoulli(0.5). force({t}) ~ gaussian(0, 1). n({t}) ~ val({n}) := storm({t})=0.
        n({t}) ~ binomial({n}, 0.99 + 0.001 * (logistic(force({t})) - 0.5)) := storm({t})=1."""
    forces, shares = np.polynomial.hermite_e.hermegauss(20)
    survivals = 0.99 + 0.001 * (special.expit(forces) - 0.5)
    in_storm = stats.binom.pmf(NUMBERS[:, None], NUMBERS[:, None, None], survivals) @ shares / shares.sum()
    return counted(step, (np.eye(len(NUMBERS)) + in_storm) / 2, -1, noise=0.3)


def switches():
    """Constant switches. A reading compares two neighbours, so each switch alone is on with even odds.
    The pairs are read in turn. At first they all seem to differ, and then they all seem to agree."""
    count, wrong = 8, 0.01
    turns = np.arange(STEPS) % (count - 1)
    states = np.array(list(itertools.product((0, 1), repeat=count)))
    rules = [f"s{at} ~ bernoulli(0.5)." for at in range(count)]
    readings, likelihoods = {}, np.zeros((STEPS, len(states)))
    for at in range(count - 1):
        readings[f"y{at}"] = np.where(turns == at, np.arange(STEPS) < STEADY, np.nan)
        differ = states[:, at] != states[:, at + 1]
        for t in range(STEPS):
            for own, other in itertools.product((0, 1), repeat=2):
                chance = wrong if own == other else 1 - wrong
                rules.append(f"y{at}({t}) ~ bernoulli({chance}) := s{at}={own}, s{at + 1}={other}.")
            if turns[t] == at:
                likelihoods[t] = np.log(np.where(differ == readings[f"y{at}"][t], 1 - wrong, wrong))
    rules += [f"x({t}) ~ val(1) := s0=1, s1=1. x({t}) ~ val(0) := s0=1, s1=0." for t in range(STEPS)]
    rules += [f"x({t}) ~ val(0) := s0=0." for t in range(STEPS)]
    start = np.full(len(states), 1 / len(states))
    table = pd.DataFrame(readings).astype("Int64")
    return Case(rules, table, states[:, 0] * states[:, 1], start, np.eye(len(states)), likelihoods)


CASES = {
    "arrivals": arrivals,
    "arrivals that a sharp sensor reads": lambda: arrivals(noise=0.3),
    "arrivals in fractions": lambda: arrivals(noise=0.3, unit=0.3),
    "arrivals on a real": arrivals_on_a_real,
    "deaths": deaths,
    "deaths where the lost value only just returns": lambda: deaths(0.9),
    "deaths in storms": deaths_in_storms,
    "switches": switches,
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", CASES)
def test_a_run_is_not_trusted_after_losing_the_value_that_wins(kind):
    case = CASES[kind]()
    net, (means, logs), last = cf.loads("\n".join(case.rules)), case.solve(), f"x({STEPS - 1})"
    found = net.filter("x", case.readings, stderr=True, **SMC)
    assert is_honest(found["reliable"], found["x_mean"], found["x_mean_stderr"], means)
    assert is_honest(found["reliable"], found["log_evidence"], found["log_evidence_stderr"], logs)
    evidence = {f"{name}({t})": y for name in case.readings for t, y in case.readings[name].dropna().items()}
    post = net.query(last, evidence, **SMC)
    assert is_honest(post.reliable, post[last]["mean"], post.stderr[last]["mean"], means[-1])


@pytest.mark.parametrize("kind", CASES)
def test_it_is_trusted_where_the_readings_do_not_turn_back(kind):
    case = CASES[kind]()
    found = cf.loads("\n".join(case.rules)).filter("x", case.readings[:STEADY], stderr=True, **SMC)
    assert found["reliable"].all()
    assert is_honest(True, found["x_mean"], found["x_mean_stderr"], case.solve()[0][:STEADY])


def doubted_rows(deviation, scouted_mean, scouted_deviation):
    """Of 100 noiseless rows with a mean of 0, where scouts disagree in row 50 alone."""
    rows, zeros = np.arange(100), np.zeros((100, 17))
    found = Estimates(zeros, zeros + deviation, np.zeros(100), zeros, np.ones(100), np.zeros(100), rows >= 0)
    means = np.where(rows[:, None] == 50, scouted_mean, zeros)
    scouted = found._replace(means=means, deviations=zeros + scouted_deviation)
    return rows[~checked(found, [scouted], rows, rows >= 0).is_reliable].tolist()


def test_weight_that_scouts_find_in_one_row_is_missed_in_the_32_on_either_side():
    assert doubted_rows(1.0, scouted_mean=1.0, scouted_deviation=2.0) == list(range(18, 83))


def test_a_trace_of_weight_that_moves_a_certain_real_counts_in_its_own_row_alone():
    assert doubted_rows(1e-9, scouted_mean=1e-4, scouted_deviation=1e-2) == [50]
