"""The search for rules that take a real variable far, in a probe (`trust.probe`).

It forces each uncommon rule or interval by itself. It also looks for the *combinations* that would matter
most, since six rules that each fire in a tenth of the samples are never seen together either. For that it
tries many at random, and starts from the farthest and from the one that could add most to the variance. Then
it lets one variable after another go back to its usual rules, for as long as that gains more in chance than
it loses in distance.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.program import BITS
from cslw_fast.continuous.slices import LARGEST
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.runtime.jit import Ints, Reals
from cslw_fast.trust.chances import Chances
from cslw_fast.trust.probe import HIGHEST, LOWEST, TRIES, USUAL, Blocks, Lanes, Probe

FAR = 5  # deviations, beyond which a rule is worth sampling on purpose
_UNCOMMON = 1 / FAR**2  # by Chebyshev's inequality, only a smaller share can lie that far out
# The farthest of many lanes is far by chance alone, so a search starts only this many deviations away.
_FAR_TOGETHER = 2 * FAR
_UNKNOWN_VARIANCE = LARGEST**2  # of a law that has no value in the probe
_BLOCK = BITS  # lanes that get the same orders


class FarState(NamedTuple):
    """A state of a discrete variable that a real one hangs on, and where the real one lies in it.

    A combination of states names the one to split on, and has the moments and the chance of all together.
    """

    variable: int
    state: int
    mean: float
    variance: float
    chance: float = 1.0  # about the most that it can have, if that is known

    def reach(self, mean: float, missed: float) -> float:
        """The root mean square distance from a mean, scaled down if it cannot hold all that was missed.

        The scaling is exact for what it adds to a variance, and cautious for a mean.
        """
        distance = math.hypot(self.mean - mean, math.sqrt(self.variance))
        return distance * math.sqrt(self.chance / missed) if self.chance < missed else distance


class _Single(NamedTuple):
    """An uncommon state of a steered variable."""

    variable: int
    state: int
    is_seen: bool
    orders: Ints  # that make it happen


class _Trials(NamedTuple):
    """Of some columns of orders."""

    worth: Reals  # what each could add to the variance unseen
    chances: Reals
    blocks: Blocks


class Search:
    """The probe's runs serve every target. What is read from them is worked out for each when it is asked."""

    def __init__(self, problem: Problem, seen: Evaluation, steered: list[int], seed: int) -> None:
        assert problem.hybrid
        self._problem, self._steered, self._reals = problem, steered, problem.hybrid.variables
        shares = {variable: seen.probabilities[rows, -1] for variable, rows in problem.target_rows().items()}
        self._probe, self._rng = Probe(problem, steered, shares, seed), np.random.default_rng(seed)
        self._chances = Chances(problem, steered, shares, seen.ess, self._probe.usual)
        self._states = [problem.possible_states(number).nonzero()[0] for number in steered]
        self._singles, self._alone = self._run_singles()
        self._unusual = self._run_combinations(
            np.hstack([self._extreme_orders(), self._uncommon_orders(shares)])
        )
        self._found: dict[str, list[FarState]] = {}

    @np.errstate(all="ignore")
    def far_states(self, target: str, above: set[int], mean: float, deviation: float) -> list[FarState]:
        """`above` has the steered variables that the target hangs on. Its moments are the run's."""
        if target not in self._found:
            near = 0.0
            if np.ptp(np.nan_to_num(self._probe.usual.log_likelihoods, neginf=-LARGEST)) > 0:
                # Real evidence tells the run more than the probe, whose values spread wider. So a rule must
                # stand out from the probe's own usual lanes, with `FAR` times their mean square.
                deviation = math.sqrt(self._probe.blocks(self._probe.usual, target, 1).squares(mean)[0])
                near = math.sqrt(FAR) * deviation
            found = self._by_themselves(target, above, mean, near)
            self._found[target] = found + self._combinations(target, above, mean, deviation)
        return self._found[target]

    def _run_singles(self) -> tuple[list[_Single], Lanes]:
        """The uncommon states, and a block of lanes for each."""
        chances, singles = self._chances, []
        for row, number in enumerate(self._steered):
            first = self._problem.forest.trees["first_state"][number]
            for state in self._states[row].tolist():
                is_seen = bool(chances.is_seen[first + state])
                if chances.alone[first + state] < _UNCOMMON or not is_seen:
                    singles.append(_Single(number, state, is_seen, self._orders_for(row, state)))
        columns = np.array([single.orders for single in singles], int).reshape(-1, len(self._steered)).T
        return singles, self._probe.run(columns.repeat(_BLOCK, axis=1))

    def _run_combinations(self, orders: Ints) -> Lanes:
        """What they took is made fit to be ordered again. An interval that came by itself needs no order,
        and where none of a variable's possible rules could fire, it took an impossible one."""
        lanes = self._probe.run(orders)
        for taken, ordered, number, states in zip(
            lanes.taken, orders, self._steered, self._states, strict=True
        ):
            taken[~np.isin(taken, states) | ((ordered == USUAL) & (number in self._reals))] = USUAL
        return lanes

    def _extreme_orders(self) -> Ints:
        """Each variable goes as high or as low as it can: all alike in two blocks, elsewhere at random."""
        directions = self._rng.choice([HIGHEST, LOWEST], (len(self._steered), TRIES))
        directions[:, :_BLOCK], directions[:, -_BLOCK:] = HIGHEST, LOWEST
        return directions

    def _uncommon_orders(self, shares: Mapping[int, Reals]) -> Ints:
        """From lane to lane, ever more variables take any state but their commonest. In every other lane,
        the values are left in the intervals where that puts them."""
        orders = np.full((len(self._steered), TRIES), USUAL)
        for row, number, states in zip(orders, self._steered, self._states, strict=True):
            if len(others := np.delete(states, shares[number][states].argmax())):
                is_ordered = self._rng.random(TRIES) < np.linspace(0, 1, TRIES)
                row[is_ordered] = self._rng.choice(others, is_ordered.sum())
            if number in self._reals:
                row[::2] = USUAL
        return orders

    def _orders_for(self, row: int, state: int) -> Ints:
        """Those that make one state happen. A rule may need the reals that it tests in unusual intervals."""
        orders = np.where(np.arange(len(self._steered)) == row, state, USUAL)
        if not (tested := self._probe.rows_tested_by(self._steered[row])):
            return orders
        tries = orders[:, None].repeat(2 * _BLOCK, axis=1)
        for parent in tested:
            tries[parent, _BLOCK:] = self._rng.choice(self._states[parent], _BLOCK)
        fired = self._probe.run(tries).taken[row] == state
        if fired[:_BLOCK].mean() > 1 / 2:
            return orders
        contexts = tries[:, _BLOCK:][:, fired[_BLOCK:]]
        return contexts[:, self._chances.together(contexts).argmax()] if contexts.size else orders

    def _by_themselves(self, target: str, above: set[int], mean: float, near: float) -> list[FarState]:
        blocks, found = self._probe.blocks(self._alone, target, len(self._singles)), []
        for (variable, state, is_seen, orders), square, *moments, likelihood in zip(
            self._singles, blocks.squares(mean), *blocks, strict=True
        ):
            if variable not in above:
                continue
            if square > near**2 and likelihood > 0:
                chance = self._chances.alone[self._chances.places(orders)].min() * min(likelihood, 1.0)
                found.append(FarState(variable, state, moments[0], moments[1], chance))
            elif math.isnan(likelihood) and not is_seen and variable not in self._reals:
                found.append(FarState(variable, state, mean, _UNKNOWN_VARIANCE))
        return found

    def _combinations(self, target: str, above: set[int], mean: float, deviation: float) -> list[FarState]:
        distances = np.nan_to_num(abs(self._unusual.values[target].clip(-LARGEST, LARGEST) - mean))
        distances *= np.sqrt(self._probe.weights(self._unusual).clip(max=1))
        if not (is_far := distances > _FAR_TOGETHER * deviation).any():
            return []
        starts, distances = self._unusual.taken[:, is_far], distances[is_far]
        starts[~np.isin(self._steered, list(above))] = USUAL
        worth = self._chances.together(starts).clip(max=self._chances.least_seen) * distances**2
        best = [self._pruned(starts[:, at], target, mean) for at in {distances.argmax(), worth.argmax()}]
        return [far for far in best if far and far.reach(mean, 0.0) > FAR * deviation]

    def _pruned(self, orders: Ints, target: str, mean: float) -> FarState | None:
        """Tries freeing each variable by itself, and then ever more of them, the most promising first.
        Returns the combination of most worth that it met."""
        best, most = None, 0.0
        while len(forced := (orders != USUAL).nonzero()[0]):
            each = np.where(np.arange(len(orders))[:, None] == forced, USUAL, orders[:, None])
            promising = forced[np.argsort(-self._tried(each, target, mean).worth, kind="stable")]
            fewer = orders[:, None].repeat(len(forced) + 1, axis=1)
            for place, row in enumerate(promising):
                fewer[row, place + 1 :] = USUAL
            worth, chances, blocks = self._tried(fewer, target, mean)
            if worth[at := worth[:-1].argmax()] > most:  # the last column forces nothing
                variable, state = self._to_split_on(fewer[:, at])
                best = FarState(variable, state, blocks.means[at], blocks.variances[at], chances[at])
                most = worth[at]
            last = (worth >= most / 2).nonzero()[0].max(initial=0)  # half allows for the noise in a block
            if not last:
                break
            orders = fewer[:, last]
        return best

    def _tried(self, orders: Ints, target: str, mean: float) -> _Trials:
        blocks = self._probe.blocks(self._probe.run(orders.repeat(_BLOCK, axis=1)), target, orders.shape[1])
        chances = self._chances.together(orders) * np.nan_to_num(blocks.likelihoods).clip(max=1)
        return _Trials(chances.clip(max=self._chances.least_seen) * blocks.squares(mean), chances, blocks)

    def _to_split_on(self, orders: Ints) -> tuple[int, int]:
        """The rarest state. But an uncommon rule goes before any interval, whose strata take far longer."""
        chances = self._chances.alone[self._chances.places(orders)] + (orders == USUAL)
        is_cheap = (chances < _UNCOMMON) & ~np.isin(self._steered, list(self._reals))
        row = np.lexsort((chances, ~is_cheap))[0]
        return self._steered[row], int(orders[row])
