"""The protocol that all proposals share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from cslw_fast.compiler.program import LANES
from cslw_fast.cslw.estimator import Evaluation, standard_errors
from cslw_fast.proposals.setting import Setting
from cslw_fast.runtime.jit import Reals
from cslw_fast.runtime.lazy import cached_property
from cslw_fast.sampling.budget import SIDE_SHARE, CannotBuild
from cslw_fast.sampling.plan import BasePlan
from cslw_fast.trust.verdict import Region

SHORTEST_PILOT, LONGEST_PILOT = 4 * LANES, 32 * LANES
SOUND = 0.02  # with a smaller share of effective samples, a pilot has seen too few heavy weights to judge


class Witness(NamedTuple):
    """Samples of the posterior from tempering, that a fitted proposal is held against."""

    pilot: Evaluation
    log_weights: Reals  # that the proposal would give them
    shares: Reals  # of the posterior, that each stands for
    unseen_share: float = 0.0  # of those, that the pilot lacks


class Proposal(ABC):
    """A way to draw one problem's samples. It costs nothing until `build` is called."""

    # These are known once it is built.
    name: str
    plan: BasePlan
    log_bound = math.inf  # on the weight of any sample, and so on the mean weight
    has_equal_weights = False  # are all weights provably the same?
    seeks_modes = False  # is it built to cover every mode, which a pilot cannot check?
    setup_cycles = 0.0  # that it took, if they may rival those of its run
    witness: Witness | None = None
    unseen_share = 0.0  # of the weight, that is known to lie in states which it does not draw
    far_regions: Sequence[Region] = ()  # that leads have found, which count for any run on the problem

    vouches_for_itself = False  # is a run from it reliable without a second opinion?
    resamples = False  # are its lanes resampled, so that they are not independent?
    shortest_pilot = SHORTEST_PILOT

    def __init__(self, setting: Setting) -> None:
        self.setting = setting

    @abstractmethod
    def build(self) -> None:
        """Set `name`, `plan` and whatever is known of its weights, or raise `CannotBuild`."""

    @property
    def is_expensive(self) -> bool:
        """Before it is built: does it take too long to build for a mere check on another proposal's run?"""
        return False

    @property
    def has_own_checks(self) -> bool:
        """Can a run from it be reliable without the pilot of another proposal?"""
        return self.vouches_for_itself or self.witness is not None

    def best_efficiency(self) -> float:
        """Before it is built: a `Budget.efficiency` that it cannot exceed."""
        return math.inf

    def can_wait(self, built: Sequence[Proposal]) -> bool:
        """Before it is built: should `auto` try all other kinds first?"""
        return self.is_expensive

    def dearer(self) -> Proposal | None:
        """A version that takes longer to build, and may be better."""
        return None

    def instead(self) -> Proposal | None:
        """The version to try if this one cannot be built."""
        return None

    def rival(self) -> Proposal | None:
        """One that overlooks other modes, to check this one if none that is built can."""
        return None

    @property
    def origin(self) -> object:
        """Proposals of the same origin tend to overlook the same modes, so they cannot check each other."""
        return type(self)

    @cached_property
    def pilot(self) -> Evaluation:
        """A short run that shares no random stream with the true one, and counts toward no answer."""
        plan, budget = self.plan, self.setting.budget
        wanted = min(SIDE_SHARE * budget.affordable(plan.cost), budget.for_a_check() / plan.cost)
        wanted = min(max(wanted, self.shortest_pilot), LONGEST_PILOT)
        batches = max(int(min(wanted, budget.setup_left() / plan.cost) / LANES), 1)
        return self.setting.pilot_run(plan, batches * LANES)

    @cached_property
    def bold_scouts(self) -> Evaluation | None:
        """A short run that takes several rare draws at once; see `scouts`."""
        return None

    @cached_property
    def leaky_scouts(self) -> Evaluation | None:
        """One that gives a chance to the states that this proposal does not draw."""
        return None

    @cached_property
    def jumping_scouts(self) -> Evaluation | None:
        """One that lets a real jump to where the readings point."""
        return None

    @property
    def ess_share(self) -> float:
        """Of its samples that are effective. However bad a proposal is, a pilot has a heaviest one or two."""
        return max(self.pilot.ess - 3, 0) / self.pilot.samples

    @cached_property
    def worth(self) -> float:
        """Of one sample, in independent samples of the posterior. Unlike `ess_share` it counts what
        stratifying gains, so it may exceed 1. A long run reads it from the pilot's spread."""
        if not (self.setting.repays_shrinking and self.is_sound) or self.resamples:
            return self.ess_share
        if self.seeks_modes and self.setting.budget.has_only_samples:
            return self.ess_share  # or a far dearer sample could win, and the call take that much longer
        # A pilot may lack one sample's share. So one without any spread is worth its `ess`, and no more.
        pilot, unseen = self.pilot, 1 / self.pilot.ess
        values, spreads = pilot.probabilities[:, -1], standard_errors(pilot.probabilities)
        if not len(values):
            return 1 / (pilot.samples * (pilot.noise**2 + unseen**2))
        variance = math.fsum(values * (1 - values)) + unseen
        return variance / (pilot.samples * (math.fsum(spreads**2) + unseen**2))

    @property
    def is_sound(self) -> bool:
        return self.ess_share >= SOUND


class Ladder:
    """A proposal and its ever dearer versions, which are built one at a time."""

    def __init__(self, first: Proposal) -> None:
        self.built: list[Proposal] = []
        self._untried: Proposal | None = first
        self._has_failed = False

    def next(self) -> Proposal | None:
        return self._untried if self._has_failed or not self.built else self.built[-1].dearer()

    def climb(self, proposal: Proposal) -> None:
        """Build what `next` gave. If that fails, the ladder ends, unless it has another to try instead."""
        try:
            proposal.build()
        except CannotBuild:
            self._has_failed, self._untried = True, proposal.instead()
        else:
            self._has_failed = False
            self.built.append(proposal)
