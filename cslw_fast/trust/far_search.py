"""The search for rules that take a real variable far, in a probe (`trust.probe`).

It forces each uncommon rule or interval by itself. It also looks for the *combination* that would matter
most, since six rules that each fire in a tenth of the samples are never seen together either. For that it
starts from the farthest value of all, and lets one variable after another go back to its usual rules for as
long as that gains more in chance than it loses in distance.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.program import BITS, LANES
from cslw_fast.continuous.slices import LARGEST
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.model.tails import tail_chances
from cslw_fast.model.variables import Continuous
from cslw_fast.runtime.jit import Ints, Reals
from cslw_fast.trust.probe import HIGHEST, LOWEST, USUAL, Lanes, Probe
from cslw_fast.trust.verdict import SIGMAS

FAR = 5  # deviations, beyond which a rule is worth sampling on purpose
_UNCOMMON = 1 / FAR**2  # by Chebyshev's inequality, only a smaller share can lie that far out
# The farthest of many lanes is far by chance alone, so a combination must lead this many deviations away.
_FAR_TOGETHER = FAR**2
_FEW_SAMPLES = 2 * SIGMAS  # a state with fewer effective ones may have this many all the same
_UNKNOWN_VARIANCE = LARGEST**2  # of a law that has no value in the probe
_BLOCK = BITS  # lanes that get the same orders


class FarState(NamedTuple):
    """A state of a discrete variable that a real one hangs on, and where the real one lies in it.

    For a combination of states, it names the rarest, and has the moments and the chance of all together.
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


class _Option(NamedTuple):
    """A state that a steered variable can be ordered to take."""

    variable: int
    state: int
    chance: float  # its share of the run, or if it was hardly seen, the most that it may have
    is_seen: bool


class _Blocks(NamedTuple):
    """Of a target, in each block of lanes."""

    means: Reals
    variances: Reals
    likelihoods: Reals  # the evidence's, beside that under the usual rules; NaN if no lane has a value

    def squares(self, mean: float) -> Reals:
        return np.nan_to_num((self.means - mean) ** 2 + self.variances)


class Search:
    """The probe's runs serve every target. What is read from them is worked out for each when it is asked."""

    def __init__(self, problem: Problem, seen: Evaluation, steered: list[int], seed: int) -> None:
        self._problem, self._steered = problem, steered
        self._least_seen = min(_FEW_SAMPLES / seen.ess, 1.0)  # the least share that the run has measured
        shares = {variable: seen.probabilities[rows, -1] for variable, rows in problem.target_rows().items()}
        self._probe, self._rng = Probe(problem, steered, shares, seed), np.random.default_rng(seed)
        self._usual = self._probe.usual
        self._power = _tempering(self._usual.log_likelihoods)
        self._options = [self._options_of(number, shares[number]) for number in steered]
        self._singles, self._alone = self._run_singles()
        self._extreme = self._run_extremes()
        self._found: dict[str, list[FarState]] = {}

    @np.errstate(all="ignore")
    def far_states(self, target: str, above: set[int], mean: float, deviation: float) -> list[FarState]:
        """`above` has the steered variables that the target hangs on. Its moments are the run's."""
        if target not in self._found:
            near = 0.0
            if np.ptp(np.nan_to_num(self._usual.log_likelihoods, neginf=-LARGEST)) > 0:
                # Real evidence tells the run more than the probe, whose values spread wider. So a rule must
                # stand out from the probe's own usual lanes, with `FAR` times their mean square.
                deviation = math.sqrt(self._blocks(self._usual, target, 1).squares(mean)[0])
                near = math.sqrt(FAR) * deviation
            found = self._by_themselves(target, above, mean, near)
            self._found[target] = found + self._combination(target, above, mean, _FAR_TOGETHER * deviation)
        return self._found[target]

    def _run_singles(self) -> tuple[list[tuple[_Option, Ints]], Lanes]:
        """Each uncommon option with the orders that make it happen, and a block of lanes for each."""
        singles = [
            (option, self._orders_for(row, option.state))
            for row, own in enumerate(self._options)
            for option in own.values()
            if option.chance < _UNCOMMON or not option.is_seen
        ]
        columns = np.array([orders for _, orders in singles], int).reshape(-1, len(self._steered)).T
        return singles, self._probe.run(columns.repeat(_BLOCK, axis=1))

    def _run_extremes(self) -> Lanes:
        """Each variable goes as high or as low as it can: all alike in two blocks, elsewhere at random."""
        directions = self._rng.choice([HIGHEST, LOWEST], self._usual.taken.shape)
        directions[:, :_BLOCK], directions[:, -_BLOCK:] = HIGHEST, LOWEST
        return self._probe.run(directions)

    def _orders_for(self, row: int, state: int) -> Ints:
        """Those that make one option happen. A rule may need the reals that it tests in unusual intervals."""
        orders = np.where(np.arange(len(self._steered)) == row, state, USUAL)
        if not (tested := self._probe.rows_tested_by(self._steered[row])):
            return orders
        tries = orders[:, None].repeat(2 * _BLOCK, axis=1)
        for parent in tested:
            tries[parent, _BLOCK:] = self._rng.choice(list(self._options[parent]), _BLOCK)
        fired = self._probe.run(tries).taken[row] == state
        if fired[:_BLOCK].mean() > 1 / 2:
            return orders
        contexts = tries.T[_BLOCK:][fired[_BLOCK:]]
        return max(contexts, key=lambda context: _chance(self._forced(context)), default=orders)

    def _by_themselves(self, target: str, above: set[int], mean: float, near: float) -> list[FarState]:
        assert self._problem.hybrid
        blocks, found = self._blocks(self._alone, target, len(self._singles)), []
        for (option, orders), square, *moments, likelihood in zip(
            self._singles, blocks.squares(mean), *blocks, strict=True
        ):
            variable, state, _, is_seen = option
            if variable not in above:
                continue
            if square > near**2 and likelihood > 0:
                chance = min(each.chance for each in self._forced(orders)) * min(likelihood, 1.0)
                found.append(FarState(variable, state, moments[0], moments[1], chance))
            elif math.isnan(likelihood) and not is_seen and variable not in self._problem.hybrid.variables:
                found.append(FarState(variable, state, mean, _UNKNOWN_VARIANCE))
        return found

    def _combination(self, target: str, above: set[int], mean: float, near: float) -> list[FarState]:
        distances = _distances(self._extreme.values[target], mean)
        distances *= np.sqrt(self._weights(self._extreme).clip(max=1))
        if not distances.max() > near:
            return []
        # Where none of a variable's possible rules could fire, the state that it took is no option.
        taken = zip(self._steered, self._options, self._extreme.taken[:, distances.argmax()], strict=True)
        start = [state if variable in above and state in own else USUAL for variable, own, state in taken]
        orders = self._pruned(np.array(start), target, mean)
        options = self._forced(orders)
        block = self._blocks(self._probe.run(orders[:, None].repeat(_BLOCK, axis=1)), target, 1)
        if not (options and block.squares(mean)[0] > near**2):
            return []
        rarest = min(options, key=lambda option: option.chance)
        chance = _chance(options) * min(block.likelihoods[0], 1.0)
        return [FarState(rarest.variable, rarest.state, block.means[0], block.variances[0], chance)]

    def _pruned(self, orders: Ints, target: str, mean: float) -> Ints:
        """Tries freeing each variable by itself, and then ever more of them, the most promising first."""
        most = 0.0
        while len(forced := (orders != USUAL).nonzero()[0]):
            each = np.where(np.arange(len(orders))[:, None] == forced, USUAL, orders[:, None])
            fewer = orders[:, None].repeat(len(forced) + 1, axis=1)
            for place, row in enumerate(forced[np.argsort(-self._worth(each, target, mean), kind="stable")]):
                fewer[row, place + 1 :] = USUAL
            worth = self._worth(fewer, target, mean)
            most = max(most, worth.max())
            last = (worth >= most / 2).nonzero()[0].max(initial=0)  # half allows for the noise in a block
            if not last:
                break
            orders = fewer[:, last]
        return orders

    def _worth(self, orders: Ints, target: str, mean: float) -> Reals:
        """What each column of orders could add to the variance unseen. Its distance is one that most lanes
        reach, as a freed variable may fire the same rule in a few lanes by luck."""
        lanes = self._probe.run(orders.repeat(_BLOCK, axis=1))
        chances = np.array([_chance(self._forced(column)) for column in orders.T])
        chances *= np.nan_to_num(self._blocks(lanes, target, len(chances)).likelihoods).clip(max=1)
        distances = _distances(lanes.values[target], mean).reshape(len(chances), _BLOCK)
        return chances.clip(max=self._least_seen) * np.quantile(distances, 1 / 4, axis=1) ** 2

    def _forced(self, orders: Ints) -> list[_Option]:
        pairs = zip(self._options, orders.tolist(), strict=True)
        return [own[order] for own, order in pairs if order != USUAL]

    def _options_of(self, number: int, shares: Reals) -> dict[int, _Option]:
        assert self._problem.hybrid
        real, limits, options = self._problem.hybrid.variables.get(number), np.ones(len(shares)), {}
        if isinstance(real, Continuous):
            limits = tail_chances(self._usual.values[real.name], real.intervals())
        for state in self._problem.possible_states(number).nonzero()[0].tolist():
            is_seen = (share := float(shares[state])) >= self._least_seen
            chance = share if is_seen else max(min(self._least_seen, limits[state]), share)
            options[state] = _Option(number, state, chance, is_seen)
        return options

    def _weights(self, lanes: Lanes) -> Reals:
        """Tempered likelihoods, whose mean under the usual rules is 1. They are capped against overflow."""
        usual = self._usual.log_likelihoods
        if not usual.max() > -math.inf:
            return np.ones(len(lanes.log_likelihoods))
        unit = np.exp(self._power * (usual - usual.max())).mean()
        return np.exp((self._power * (lanes.log_likelihoods - usual.max())).clip(max=math.log(LANES))) / unit

    def _blocks(self, lanes: Lanes, target: str, count: int) -> _Blocks:
        shape = count, len(lanes.log_likelihoods) // max(count, 1)
        values = lanes.values[target].clip(-LARGEST, LARGEST).reshape(shape)
        weights, has_value = self._weights(lanes).reshape(shape) * ~np.isnan(values), ~np.isnan(values)
        values, shares = np.nan_to_num(values), weights / weights.sum(axis=1, keepdims=True)
        means = (shares * values).sum(axis=1)
        variances = (shares * (values - means[:, None]) ** 2).sum(axis=1)
        return _Blocks(means, variances, weights.sum(axis=1) / has_value.sum(axis=1))


def _distances(values: Reals, mean: float) -> Reals:
    return np.nan_to_num(abs(values.clip(-LARGEST, LARGEST) - mean))


def _chance(options: list[_Option]) -> float:
    """Options that were seen count as independent. Those that were not may all have one cause."""
    unseen = min((option.chance for option in options if not option.is_seen), default=1.0)
    return unseen * math.prod(option.chance for option in options if option.is_seen)


def _tempering(log_likelihoods: Reals) -> float:
    """A power of the likelihood that leaves a tenth of the lanes, and so some in a block, a fair weight."""
    finite = log_likelihoods[np.isfinite(log_likelihoods)]
    return 1 / max(finite.max() - np.quantile(finite, 0.9), 1.0) if len(finite) else 1.0
