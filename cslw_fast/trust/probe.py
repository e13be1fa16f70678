"""The probe: a small simulation of a problem's real variables alone, in which we say which rules fire.

A variable's *options* are its rules, and then its intervals, where it takes a value just inside one. Each
lane gives each variable an order: to take one option, or the one with the highest or the lowest value, or a
rule by its usual share. Discrete parents are left out, and are taken to be whatever the rule needs. Tests of
real parents are kept, since a rule may count on them, as `val(load - 14) := load>14` does.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.problem import Problem
from cslw_fast.model import arrays
from cslw_fast.model.variables import Continuous
from cslw_fast.runtime.jit import Flags, Ints, Reals

USUAL, HIGHEST, LOWEST = -1, -2, -3  # the orders that name no option


class Lanes(NamedTuple):
    values: dict[str, Reals]  # NaN where some parameter is outside its domain
    taken: Ints  # [steered variable, lane] the option
    log_likelihoods: Reals  # of the real-valued evidence


class Probe:
    """`steered` has the numbers of the variables that take orders, and `shares` those of their rules."""

    def __init__(
        self, problem: Problem, steered: Sequence[int], shares: Mapping[int, Reals], seed: int
    ) -> None:
        assert problem.hybrid
        self._problem, self._hybrid, self._shares = problem, problem.hybrid, shares
        self._rows = {number: row for row, number in enumerate(steered)}
        self._cuts = {v.name: v.cuts for v in self._hybrid.variables.values() if isinstance(v, Continuous)}
        self._rng = np.random.default_rng(seed)
        self._is_moved: dict[int, bool] = {}  # see `_confine`

    @np.errstate(all="ignore")
    def run(self, orders: Ints) -> Lanes:
        """`orders` is [steered variable, lane]. In the first call, all must be `USUAL`."""
        lanes = Lanes({}, orders.copy(), np.zeros(orders.shape[1]))
        usual = np.full(orders.shape[1], USUAL)
        for number in self._problem.with_laws:
            variable, possible = self._hybrid.variables[number], self._possible_rules(number)
            if number in self._hybrid.values:
                observed = self._hybrid.values[number]
                logs = [arrays.log_density(variable.laws[rule], lanes.values, observed) for rule in possible]
                lanes.log_likelihoods[:] += np.max(np.broadcast_arrays(*logs), axis=0)
            elif isinstance(variable, Continuous):
                own = lanes.taken[self._rows[number]] if number in self._rows else usual.copy()
                lanes.values[variable.name] = self._draw(number, variable, own, lanes.values)
                self._confine(number, variable, lanes)
        return lanes

    def _possible_rules(self, number: int) -> list[int]:
        if len(self._hybrid.variables[number].laws) == 1:
            return [0]
        return self._problem.possible_states(number - 1).nonzero()[0].tolist()

    def _draw(self, number: int, variable: Continuous, orders: Ints, values: arrays.Values) -> Reals:
        """Leaves in `orders` the option that each lane took."""
        wanted, found = orders.copy(), np.full(len(orders), np.nan)
        rules, can_fire = self._possible_rules(number), self._can_fire(variable, values, len(orders))
        orders[:] = self._rules_taken(number, rules, can_fire, wanted)
        for rule in rules:
            lanes = ((orders == rule) & can_fire[rule]).nonzero()[0]
            found[lanes] = arrays.draw(variable.laws[rule], values, lanes, self._rng)

        points = {
            len(variable.laws) + state: point for state, point in self._points(number, variable).items()
        }
        for option, point in points.items():
            found[wanted == option], orders[wanted == option] = point, option

        signs = (wanted == HIGHEST) * 1.0 - (wanted == LOWEST)
        for option in [*rules, *points] if signs.any() and len(rules) + len(points) > 1 else []:
            if option in points:
                lanes, offers = signs.nonzero()[0], np.full(np.count_nonzero(signs), points[option])
            else:
                lanes = (signs * can_fire[option]).nonzero()[0]
                offers = arrays.draw(variable.laws[option], values, lanes, self._rng)
            is_farther = ~(signs[lanes] * (offers - found[lanes]) <= 0) & ~np.isnan(offers)
            found[lanes[is_farther]], orders[lanes[is_farther]] = offers[is_farther], option
        return found

    def _rules_taken(self, number: int, rules: list[int], can_fire: Flags, wanted: Ints) -> Ints:
        """The rule that is wanted, or else one by its share, or else the commonest that can fire."""
        if len(rules) == 1:
            return np.full(len(wanted), rules[0])
        shares, lanes = np.zeros(len(can_fire)), np.arange(len(wanted))
        shares[rules] = self._shares.get(number, np.ones(len(shares)))[rules] + 1e-300
        taken = self._rng.choice(len(shares), len(wanted), p=shares / shares.sum())
        if len(stuck := lanes[~can_fire[taken, lanes]]):
            taken[stuck] = (shares[:, None] * can_fire[:, stuck]).argmax(axis=0)
        is_obeyed = np.isin(wanted, rules) & can_fire[wanted.clip(0, len(shares) - 1), lanes]
        return np.where(is_obeyed, wanted, taken)

    def _can_fire(self, variable: Continuous, values: arrays.Values, count: int) -> Flags:
        """[rule, lane] Do the real parents pass the rule's tests?"""
        tree = variable.tree
        if values.keys().isdisjoint(tree.parents):
            return np.broadcast_to(True, (len(variable.laws), count))
        reached, can_fire = (
            np.zeros((tree.root + 1, count), bool),
            np.zeros((len(variable.laws), count), bool),
        )
        reached[tree.root] = True
        for vertex, (parent, branches) in reversed(list(enumerate(tree.splits, len(tree.leaves)))):
            states = np.searchsorted(self._cuts[parent], values[parent]) if parent in values else None
            for state, below in enumerate(branches):
                reached[below] |= reached[vertex] & (states is None or states == state)
        for leaf, rule in enumerate(tree.leaves.argmax(axis=1).tolist()):
            can_fire[rule] |= reached[leaf]
        return can_fire

    def _points(self, number: int, variable: Continuous) -> dict[int, float]:
        """A value in each possible interval."""
        states = self._problem.possible_states(number).nonzero()[0].tolist() if variable.cuts else []
        return {state: _point_in(*variable.intervals()[state]) for state in states}

    def _confine(self, number: int, variable: Continuous, lanes: Lanes) -> None:
        """A value in an interval that the evidence rules out costs the lane its weight. But if that is the
        usual case, no lanes would be left, and the value is moved to a possible interval instead."""
        values, possible = lanes.values[variable.name], self._problem.possible_states(number)
        if not possible.all():
            is_out = ~possible[np.searchsorted(variable.cuts, values)] & ~np.isnan(values)
            if self._is_moved.setdefault(number, 2 * int(is_out.sum()) > len(values)):
                values[is_out] = next(iter(self._points(number, variable).values()))
            else:
                lanes.log_likelihoods[is_out] = -math.inf


def _point_in(low: float, high: float) -> float:
    """The middle of an interval, or a little beyond its one end."""
    if high == math.inf:
        return low + (abs(low) / 10 or 1.0)
    return high - (abs(high) / 10 or 1.0) if low == -math.inf else (low + high) / 2
