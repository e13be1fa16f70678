"""The probe: a small simulation of a problem's real variables alone, in which we say which rules fire.

Two kinds of discrete variable can be *steered*: one that picks a real variable's law, and one that says which
interval its value is in. Each lane gives each of them an order: to take one state, or the state with the
highest or the lowest value, or to go as usual. A value is put into an interval by moving it just inside.
Other discrete parents are left out, and are taken to be whatever the rule needs. Tests of real parents are
kept, since a rule may count on them, as `val(load - 14) := load>14` does.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.problem import Problem, selector_of
from cslw_fast.continuous.slices import LARGEST
from cslw_fast.model import numpy_laws
from cslw_fast.model.laws import TINY
from cslw_fast.model.variables import Continuous
from cslw_fast.runtime.jit import Flags, Ints, Reals

USUAL, HIGHEST, LOWEST = -1, -2, -3  # the orders that name no state
TRIES = 1024  # lanes with each kind of random orders, the usual ones included
_JUST_BEYOND = 0.1  # of a cut's distance from the usual values: about the mean excess in a normal tail


class Lanes(NamedTuple):
    values: dict[str, Reals]  # NaN where some parameter is outside its domain
    taken: Ints  # [steered variable, lane] the state
    log_likelihoods: Reals  # of the real-valued evidence


class Blocks(NamedTuple):
    """Of a target, in each block of lanes."""

    means: Reals
    variances: Reals
    likelihoods: Reals  # the evidence's, beside that under the usual rules; NaN if no lane has a value

    def squares(self, mean: float) -> Reals:
        return np.nan_to_num((self.means - mean) ** 2 + self.variances)


class _Placing(NamedTuple):
    """How a variable's values are put into its intervals."""

    points: Reals  # [interval] where a value goes that is ordered there
    is_mostly_out: bool  # does the evidence rule out the intervals of most of its usual values?


class Probe:
    """`steered` has the numbers of the variables that take orders, and `shares` those of their states."""

    def __init__(
        self, problem: Problem, steered: Sequence[int], shares: Mapping[int, Reals], seed: int
    ) -> None:
        assert problem.hybrid
        self._problem, self._hybrid, self._shares = problem, problem.hybrid, shares
        self._rows = {number: row for row, number in enumerate(steered)}
        self._cuts = {v.name: v.cuts for v in self._hybrid.variables.values() if isinstance(v, Continuous)}
        self._rng = np.random.default_rng(seed)
        self._placings: dict[int, _Placing] = {}  # which the first run fills in
        self.usual = self.run(np.full((len(steered), TRIES), USUAL))
        self._power = _tempering(self.usual.log_likelihoods)

    @np.errstate(all="ignore")
    def run(self, orders: Ints) -> Lanes:
        """`orders` is [steered variable, lane]. Each variable overwrites a copy of its row with the states
        that it takes."""
        lanes = Lanes({}, orders.copy(), np.zeros(orders.shape[1]))
        for number in self._problem.with_laws:
            variable, possible = self._hybrid.variables[number], self._possible_rules(number)
            if number in self._hybrid.values:
                observed = self._hybrid.values[number]
                logs = [
                    numpy_laws.log_density(variable.laws[rule], lanes.values, observed) for rule in possible
                ]
                lanes.log_likelihoods[:] += np.max(np.broadcast_arrays(*logs), axis=0)
            elif isinstance(variable, Continuous):
                values = self._draw(number, variable, lanes)
                if variable.cuts:
                    self._place(number, variable, values, lanes)
                lanes.values[variable.name] = values
        return lanes

    def weights(self, lanes: Lanes) -> Reals:
        """Tempered likelihoods, whose mean under the usual rules is 1. They are capped against overflow."""
        usual = self.usual.log_likelihoods
        if not usual.max() > -math.inf:
            return np.ones(len(lanes.log_likelihoods))
        unit = np.exp(self._power * (usual - usual.max())).mean()
        return (
            np.exp((self._power * (lanes.log_likelihoods - usual.max())).clip(max=math.log(2 * TRIES))) / unit
        )

    def blocks(self, lanes: Lanes, target: str, count: int) -> Blocks:
        shape = count, len(lanes.log_likelihoods) // max(count, 1)
        values = lanes.values[target].clip(-LARGEST, LARGEST).reshape(shape)
        weights, has_value = self.weights(lanes).reshape(shape) * ~np.isnan(values), ~np.isnan(values)
        values, shares = np.nan_to_num(values), weights / weights.sum(axis=1, keepdims=True)
        means = (shares * values).sum(axis=1)
        variances = (shares * (values - means[:, None]) ** 2).sum(axis=1)
        return Blocks(means, variances, weights.sum(axis=1) / has_value.sum(axis=1))

    def rows_tested_by(self, number: int) -> list[int]:
        """If a steered variable picks a law, the rows of the intervals that its rules test."""
        variables = self._hybrid.variables
        picked = [variable for own, variable in variables.items() if selector_of(own) == number]
        parents = picked[0].tree.parents if picked else ()
        return [row for own, row in self._rows.items() if own in variables and variables[own].name in parents]

    def _orders(self, number: int, lanes: Lanes) -> Ints:
        """The row in which a variable finds its orders, and leaves the states that it took."""
        row = self._rows.get(number)
        return np.full(len(lanes.log_likelihoods), USUAL) if row is None else lanes.taken[row]

    def _possible_rules(self, number: int) -> list[int]:
        if len(self._hybrid.variables[number].laws) == 1:
            return [0]
        return self._problem.possible_states(selector_of(number)).nonzero()[0].tolist()

    def _draw(self, number: int, variable: Continuous, lanes: Lanes) -> Reals:
        rules, values, count = self._possible_rules(number), lanes.values, len(lanes.log_likelihoods)
        orders = self._orders(selector_of(number), lanes) if len(variable.laws) > 1 else np.zeros(count, int)
        signs = (orders == HIGHEST) * 1.0 - (orders == LOWEST)
        can_fire = self._can_fire(variable, values, count)
        orders[:], found = self._rules_taken(number, rules, can_fire, orders), np.full(count, np.nan)
        for rule in rules:
            own = ((orders == rule) & can_fire[rule]).nonzero()[0]
            found[own] = numpy_laws.draw(variable.laws[rule], values, own, self._rng)
        for rule in rules if signs.any() else []:
            own = (signs * can_fire[rule]).nonzero()[0]
            offers = numpy_laws.draw(variable.laws[rule], values, own, self._rng)
            is_farther = ~(signs[own] * (offers - found[own]) <= 0) & ~np.isnan(offers)
            found[own[is_farther]], orders[own[is_farther]] = offers[is_farther], rule
        return found

    def _rules_taken(self, number: int, rules: list[int], can_fire: Flags, wanted: Ints) -> Ints:
        """The rule that is wanted, or else one by its share, or else the commonest that can fire."""
        if len(rules) == 1:
            return np.full(len(wanted), rules[0])
        shares = np.zeros(len(can_fire))
        shares[rules] = self._shares.get(selector_of(number), np.ones(len(shares)))[rules] + TINY
        taken, is_open = wanted.clip(0), can_fire & (shares > 0)[:, None]
        lanes = ((wanted < 0) | ~is_open[taken, np.arange(len(wanted))]).nonzero()[0]
        ends = shares.cumsum()
        taken[lanes] = ends.searchsorted(ends[-1] * self._rng.random(len(lanes)), "right")
        if len(stuck := lanes[~can_fire[taken[lanes], lanes]]):
            taken[stuck] = (shares[:, None] * can_fire[:, stuck]).argmax(axis=0)
        return taken

    def _can_fire(self, variable: Continuous, values: numpy_laws.Values, count: int) -> Flags:
        """[rule, lane] Do the real parents pass the rule's tests?"""
        tree = variable.tree
        if values.keys().isdisjoint(tree.parents):
            return np.broadcast_to(True, (len(variable.laws), count))
        reached = np.zeros((tree.root + 1, count), bool)
        can_fire = np.zeros((len(variable.laws), count), bool)
        reached[tree.root] = True
        for vertex, (parent, branches) in reversed(list(enumerate(tree.splits, len(tree.leaves)))):
            states = np.searchsorted(self._cuts[parent], values[parent]) if parent in values else None
            for state, below in enumerate(branches):
                reached[below] |= reached[vertex] & (states is None or states == state)
        for leaf, rule in enumerate(tree.leaves.argmax(axis=1).tolist()):
            can_fire[rule] |= reached[leaf]
        return can_fire

    def _place(self, number: int, variable: Continuous, values: Reals, lanes: Lanes) -> None:
        """Moves the values into the intervals that are ordered.

        A value in an interval that the evidence rules out costs the lane its weight. But if that is the
        usual case, no lanes would be left, and the value is moved to a possible interval instead.
        """
        is_possible, orders = self._problem.possible_states(number), self._orders(number, lanes)
        states, possible = np.searchsorted(variable.cuts, values), is_possible.nonzero()[0]
        is_out = ~is_possible[states] & ~np.isnan(values) & (orders == USUAL)
        if number not in self._placings:
            self._placings[number] = _Placing(_points(variable, values), 2 * is_out.sum() > len(values))
        points, is_mostly_out = self._placings[number]
        if is_mostly_out:
            orders[is_out] = possible[0]
        else:
            lanes.log_likelihoods[is_out] = -math.inf
        orders[:] = np.select(
            [orders == USUAL, orders == HIGHEST, orders == LOWEST],
            [states, possible[-1], possible[0]],
            orders,
        )
        np.copyto(values, points[orders], where=orders != states)


def _points(variable: Continuous, usual: Reals) -> Reals:
    """A value in each interval, a little beyond the end that is nearer to the usual values. The step is set
    by those, so that it depends on neither the unit nor the origin. A count's is at least 1."""
    usual = usual[np.isfinite(usual)] if np.isfinite(usual).any() else np.zeros(1)
    centre, width = np.median(usual), np.ptp(usual)
    least = 1.0 if width and (usual % 1 == 0).all() else 0.0

    def step(end: float) -> float:
        return max(_JUST_BEYOND * max(abs(end - centre), width), least) or 1.0

    return np.array(
        [
            min(low + step(low), (low + high) / 2)
            if abs(low - centre) <= abs(high - centre)
            else max(high - step(high), (low + high) / 2)
            for low, high in variable.intervals()
        ]
    )


def _tempering(log_likelihoods: Reals) -> float:
    """A power of the likelihood that leaves a tenth of the lanes, and so some in a block, a fair weight."""
    finite = log_likelihoods[np.isfinite(log_likelihoods)]
    return 1 / max(finite.max() - np.quantile(finite, 0.9), 1.0) if len(finite) else 1.0
