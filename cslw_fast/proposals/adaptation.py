"""Finding a proposal for a problem with laws, by adaptive importance sampling along a tempered path.

The evidence comes in by degrees, as its likelihood to a power that rises from 0 to 1. Each stage raises the
power as far as its samples still have even weights, and fits a mixture to them (Cappé and others, 2008), so
a narrow mode is approached and need not be hit. A light mode far away can carry a mean or a deviation, so
each fit gives light components far more than their weight, and they are not lost on the way.

Two searches take different paths, and the proposal blends what both find. One sees each continuous variable
as it is, and starts wide, with all possible states equally likely, so that it meets rare explanations. The
other sees each variable relative to its own law, which suits a hierarchy that the evidence says little about.
The model itself keeps a share of the draws, which bounds the weights (Hesterberg, 1995).
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from itertools import count

import numpy as np

from cslw_fast.compiler.forest import DRAWN
from cslw_fast.compiler.laws import FAULT, LawLayout, Mixture, log_largest_density
from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.program import LANES
from cslw_fast.model.laws import COUNTS
from cslw_fast.proposals.mixtures import Particles, blended, fit, unfitted
from cslw_fast.proposals.proposal import LONGEST_PILOT, Proposal
from cslw_fast.proposals.rules import LikelihoodWeighting
from cslw_fast.proposals.setting import Setting
from cslw_fast.runtime.jit import Reals
from cslw_fast.sampling.budget import CannotBuild
from cslw_fast.sampling.plan import Chunk
from cslw_fast.sampling.real_plan import RealPlan

MODEL_SHARE = 0.04  # of the draws
FIRST_STREAM = -(1 << 32)  # the stages' streams count down from here, clear of all pilots'

# More would take too long to fit, and too many samples.
MAX_FEATURES = 160
MAX_STATES = 1024
_MAX_FEATURES_OF_A_CHAIN = 64  # as a last resort. A fit to a longer one takes minutes, and is seldom even.
_FEW_VARIABLES = 16  # a mixture over no more takes tenths of a second

_MAX_STAGES = 60
_LAST_STAGES = 2  # at the full power
_KEPT_SHARE = 0.35  # of a stage's effective samples, after the power is raised
_SAMPLES_PER_FEATURE = 400
_REACH = 3  # the first search starts this much wider than the model, as `_WIDENING` counts it
_LEVELLING = 0.7  # a component with a share s of the weight counts in a fit as s ** (1 - this)
_NEGLIGIBLE = 1e-9  # a share of the weight that is not worth a component
_WIDENING, _GREAT_WIDENING = 0.25, 0.7  # of the fitted components, and of one that guards their tails


class AdaptedMixture(Proposal):
    """If `thrifty`, it is not fitted to a long sequence."""

    name = "An adapted mixture"
    seeks_modes = True
    shortest_pilot = LONGEST_PILOT

    def __init__(self, setting: Setting, *, thrifty: bool = False) -> None:
        super().__init__(setting)
        self._most_features = (
            _MAX_FEATURES_OF_A_CHAIN if thrifty and setting.has_real_sequence else MAX_FEATURES
        )
        self._mixed = [each for each in setting.informed.tolist() if _is_mixed(setting.problem, each)]
        self.is_expensive = len(self._mixed) > _FEW_VARIABLES or setting.has_real_sequence

    def best_efficiency(self) -> float:
        """A large one takes seconds, and along a chain its fit overlooks some weight. It is a last resort."""
        return 0.0 if self.is_expensive else math.inf

    def build(self) -> None:
        problem, plans, mixed = self.setting.problem, self.setting.plans, self._mixed
        by_law = sorted({*problem.with_laws, *mixed})
        laid_out = plans.schedule(problem, by_law=by_law)
        layout = LawLayout(problem, laid_out.program, by_law, mixed)
        if len(layout.continuous) > self._most_features or layout.states.sum() > MAX_STATES:
            raise CannotBuild

        def plan_for(*parts: tuple[float, Mixture]) -> RealPlan:
            model = unfitted(len(layout.continuous), layout.states.sum(), follows_rules=True)
            return RealPlan("tilted", laid_out, layout, mixture=blended([(MODEL_SHARE, model), *parts]))

        found, deadline = [], plans.budget.deadline
        if mixed:
            halfway = (time.perf_counter() + deadline) / 2
            found += _Search(plan_for, layout, plans.seed, is_standardised=False).run(halfway)
            found += _Search(plan_for, layout, plans.seed, is_standardised=True).run(deadline)
        plan = plan_for(*((share * (1 - MODEL_SHARE) / 2, mixture) for share, mixture in found))
        self.plan = plans.calibrated(plan, 2 * LANES)
        # No other proposal can sample what it is needed for. But it does not search along counts.
        self.vouches_for_itself = not any(_is_count(problem, v) for v in self.setting.informed.tolist())
        self.log_bound = laid_out.log_scale + log_largest_density(problem) - math.log(MODEL_SHARE)

    def rival(self) -> Proposal:
        return LikelihoodWeighting(self.setting)


def _is_count(problem: Problem, variable: int) -> bool:
    assert problem.hybrid
    laws = problem.hybrid.variables[variable].laws if variable in problem.hybrid.variables else ()
    return problem.forest.trees["role"][variable] == DRAWN and any(law.family in COUNTS for law in laws)


def _is_mixed(problem: Problem, variable: int) -> bool:
    """Counts, and what its parents settle, are left to their own rules."""
    if problem.forest.trees["role"][variable] != DRAWN:
        return False
    if problem.hybrid and variable in problem.hybrid.variables:
        return any(law.family not in ("val", *COUNTS) for law in problem.hybrid.variables[variable].laws)
    return bool((problem.forest.leaf_rows(variable).max(axis=1) < 1).any())


class _Search:
    def __init__(
        self, plan_for: Callable[..., RealPlan], layout: LawLayout, seed: int, *, is_standardised: bool
    ) -> None:
        self._plan_for, self._layout, self._is_standardised = plan_for, layout, is_standardised
        self._features = features = len(layout.continuous)
        self._start = unfitted(features, layout.states.sum(), follows_rules=is_standardised)
        if not is_standardised:
            self._start.deviations[:] = 1 + _REACH / math.sqrt(features + 1)
        self._samples = LANES * max(math.ceil(_SAMPLES_PER_FEATURE * features / LANES), 3)
        self._chunks = (
            Chunk(seed, FIRST_STREAM - 2 * stage - is_standardised, self._samples) for stage in count()
        )
        self._rng = np.random.default_rng([seed, is_standardised])
        self._components = 6 if features <= 24 else 3

    def run(self, deadline: float) -> list[tuple[float, Mixture]]:
        """Parts of a proposal, with shares that add up to 1."""
        power, at_full, last, before = 0.0, 0, self._start, self._start
        wide = self._start
        for stage in range(_MAX_STAGES):
            # Components that are an equal share of the draws are less easily lost than their modes' weights.
            parts = [(0.04, self._start), (0.2, before), (0.72, last)] if stage else [(1.0, self._start)]
            rows, ratios, at_zero, rise = self._draw([(share, _flattened(part)) for share, part in parts])
            if len(rise) > self._features:  # a fit to fewer samples would have no width
                power = _raised(power, at_zero, rise)
                particles = self._resampled(rows, at_zero + power * rise, ratios[-len(last.shares) :])
                before, last = last, self._fit(particles, self._components, _WIDENING)
                at_full += power == 1
                if at_full > _LAST_STAGES or stage == _MAX_STAGES - 1 or time.perf_counter() > deadline:
                    wide = self._fit(particles, 1, _GREAT_WIDENING)
                    break
            elif stage > _MAX_STAGES // 4 or time.perf_counter() > deadline:
                break
        return [(0.85, last._replace(shares=0.7 * last.shares + 0.3 * _flattened(last).shares)), (0.15, wide)]

    def _fit(self, particles: Particles, components: int, widening: float) -> Mixture:
        """Widening costs effective samples in every dimension, so it shrinks with their number."""
        widening = 1 + widening / math.sqrt(self._features + 1)
        return fit(particles, components, self._rng, is_standardised=self._is_standardised, widening=widening)

    def _draw(self, parts: list[tuple[float, Mixture]]) -> tuple[Reals, Reals, Reals, Reals]:
        """The rows of the features, chances and states; each component's log density over the model's; the
        log weights at power 0; and their slope in it."""
        plan = self._plan_for(*parts)
        plan.laws = plan.laws._replace(is_soft=True, reports_faults=False)
        places, shares = plan.laws.rows, plan.laws.mixture.shares
        first = places.features + self._features * self._is_standardised
        wanted = [*range(first, first + self._features), *range(places.chances, places.ratios)]
        wanted += self._layout.steps["row"][self._layout.discrete].tolist()
        rows, log_weights = plan.rows_of(
            next(self._chunks), [*wanted, FAULT, *range(places.ratios, places.component)]
        )
        faults, ratios = rows[len(wanted)], rows[len(wanted) + 1 :]
        is_alive = np.isfinite(log_weights) & (faults == 0)
        rows, ratios, log_weights = rows[: len(wanted), is_alive], ratios[:, is_alive], log_weights[is_alive]
        top = ratios.max(axis=0)
        at_zero = ratios[0 if self._is_standardised else 1] - top - np.log(shares @ np.exp(ratios - top))
        return rows, ratios, at_zero, log_weights - at_zero

    def _resampled(self, rows: Reals, log_weights: Reals, ratios: Reals) -> Particles:
        """The heaviest weights are cut down, so that a fit never rests on a handful."""
        lifts = _lifts(log_weights, ratios)
        log_weights = log_weights + np.log(lifts)
        heaviest = min(50 + 4 * self._features, len(log_weights))
        weights = np.exp(np.minimum(log_weights - np.partition(log_weights, -heaviest)[-heaviest], 0))
        cumulative, size = weights.cumsum(), _SAMPLES_PER_FEATURE * (self._features + 3) // 2
        points = (np.arange(size) + self._rng.random()) * cumulative[-1] / size
        chosen = cumulative.searchsorted(points)
        picked = rows[:, chosen].T
        sizes, discrete = self._layout.states, len(self._layout.states)
        values, chances, drawn = np.split(picked, [self._features, picked.shape[1] - discrete], axis=1)
        states = np.zeros(chances.shape)
        np.put_along_axis(states, drawn.astype(int) + sizes.cumsum() - sizes, 1.0, axis=1)
        distinct = min(_effective_size(np.log(weights + 1e-300)), size)
        return Particles(values, states, chances, sizes, distinct, 1 / lifts[chosen])


def _lifts(log_weights: Reals, ratios: Reals) -> Reals:
    """A factor for each sample's weight, which is the larger the lighter its components are."""
    memberships = np.exp(np.maximum(ratios, -1e300) - np.maximum(ratios, -1e300).max(axis=0))
    memberships /= memberships.sum(axis=0)
    masses = memberships @ np.exp(log_weights - log_weights.max())
    return ((masses / masses.sum()) @ memberships + _NEGLIGIBLE) ** -_LEVELLING


def _flattened(mixture: Mixture) -> Mixture:
    return mixture._replace(shares=np.full(len(mixture.shares), 1 / len(mixture.shares)))


def _raised(power: float, at_zero: Reals, rise: Reals) -> float:
    """The highest power at which enough of the effective samples are left, by bisection in its log."""
    needed = _KEPT_SHARE * _effective_size(at_zero + power * rise)
    if _effective_size(at_zero + rise) >= needed:
        return 1.0
    low, high = math.log(power or 1e-40), 0.0
    while high - low > 0.02:
        middle = (low + high) / 2
        low, high = (
            (middle, high) if _effective_size(at_zero + math.exp(middle) * rise) >= needed else (low, middle)
        )
    return math.exp(low)


def _effective_size(log_weights: Reals) -> float:
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / np.square(weights).sum())
