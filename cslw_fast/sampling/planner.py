"""Choosing a proposal: by name, or for `method="auto"` by pilots.

The planner goes through the proposals from the cheapest to build to the dearest. It builds the next only if
the best so far cannot be trusted, or if the next could be clearly more precise for the work. Work is counted
by the cost model, so without `seconds` the choice is the same on any machine.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

from cslw_fast.compiler import costs
from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.program import LANES
from cslw_fast.proposals.candidates import BUCKET_CYCLES_PER_CELL, BUCKET_SIZES, SOUND, Candidate, Candidates
from cslw_fast.proposals.tilt import OWN_SHARES
from cslw_fast.sampling.budget import Budget, OutOfTime
from cslw_fast.sampling.options import Options
from cslw_fast.trust.referee import Referee
from cslw_fast.trust.verdict import Ruling

EASY = 0.05  # with this share of effective samples, CS-LW needs no contest, which would double a short query

CLEARLY_BETTER = 2  # times as precise, in effective samples for the work


class Trial(NamedTuple):
    candidate: Candidate
    ruling: Ruling | None  # what a whole run can expect, if the pilot is sound

    @property
    def is_sound(self) -> bool:
        return self.ruling is not None and not self.ruling.falls_short

    @property
    def is_checked(self) -> bool:
        return self.ruling is not None and not (self.ruling.falls_short or self.ruling.unchecked)

    @property
    def is_safe(self) -> bool:
        """Without a close bound, only a proposal that seeks out the modes is."""
        return self.is_checked and bool(self.candidate.seeks_modes or (self.ruling and self.ruling.certified))

    def __str__(self) -> str:
        name, plan, pilot = self.candidate.name, self.candidate.plan, self.candidate.pilot
        assert pilot
        missed = ", but they missed part of the weight" if self.ruling and self.ruling.falls_short else ""
        return (
            f"{name}: {100 * pilot.share:.3g}% of the pilot's samples were effective{missed}; "
            f"a sample costs about {plan.cost:,.0f} cycles."
        )


class Planner:
    """With `export`, the plans are for `Plan.draw_chunk`."""

    def __init__(self, problem: Problem, options: Options, *, export: bool = False) -> None:
        self.candidates = Candidates(problem, options.seed, Budget.of(options), export=export)
        self.referee = Referee(self.candidates, options.tolerance)
        self.trials: list[Trial] = []
        self._method, self._budget = options.method, self.candidates.budget
        self._dropped: list[Candidate] = []
        self._may_tilt = self._method in ("auto", "tilted")
        self.choice = self._first_choice()

    def change_proposal(self) -> bool:
        """The choice has failed in its run. Returns whether there is a sound one to take its place."""
        self._dropped.append(self.choice)
        best = self._contest()
        if best is None or not best.is_sound:
            return False
        self.choice = best.candidate
        return True

    def reasons(self) -> tuple[list[str], bool]:
        """Why this choice, in sentences; and whether its run can expect to be certified."""
        sentences = [*map(str, self.trials)]
        if self._method != "auto" and len(self.trials) < 2:
            sentences.append("It was asked for by name.")
        elif len(self.trials) == 1 and self.choice.name == "CS-LW":
            sentences.append("That is enough to keep CS-LW without a contest.")
        else:
            sentences.append(f"{self.choice.name} should give the most precision for the work.")
        trial = self.trial_of(self.choice if self.trials else self.candidates.piloted(self.choice))
        if trial.ruling is None:
            return [*sentences, "The answer may be unreliable: few samples are effective."], False
        ruling, certified = trial.ruling, trial.ruling.certified and trial.is_checked
        if ruling.falls_short:
            outlook = "unreliable, as the pilot missed part of the weight"
        elif ruling.unchecked:
            outlook = "unreliable"
        elif certified and trial.candidate.pilot and trial.candidate.pilot.reals:
            outlook, certified = "reliable, though no moment of a drawn real is certified", False
        else:
            outlook = "certified" if certified else "reliable, but not certified"
        return [*sentences, f"The answer should be {outlook}: {ruling.ground}."], certified

    def trial_of(self, candidate: Candidate) -> Trial:
        pilot = candidate.pilot
        if pilot is None or candidate.share < SOUND:
            return Trial(candidate, None)
        growth = self._budget.affordable(candidate.plan.cost, candidate.share) / pilot.samples
        return Trial(candidate, self.referee.ruling(candidate, pilot, growth))

    def _first_choice(self) -> Candidate:
        if self._method in ("lw", "cslw"):
            return self.candidates.lw() if self._method == "lw" else self.candidates.cslw()
        if len(self.candidates.rare_regimes) and self._method == "auto" and self.candidates.mixture:
            self._try(self.candidates.mixture)
            if self.trials[0].is_checked and self.trials[0].candidate.share >= EASY:
                return self.trials[0].candidate
        if self._method == "auto":
            first = self.candidates.cslw(thrifty=True)
            self._try(first if first.share >= 2 * EASY else self.candidates.piloted(first))
            if self.trials[-1].is_safe and self.trials[-1].candidate.share >= EASY:
                return self.trials[-1].candidate
        best = self._contest()
        assert best
        return best.candidate

    def _contest(self) -> Trial | None:
        if self.candidates.has_real_evidence and self._method not in ("lw", "cslw"):
            self.candidates.first_buckets()
            self._take_up_buckets()
        else:
            if self._may_tilt:
                self._may_tilt = False
                self._try_tilts()
            if self._method in ("auto", "buckets"):
                self._try_buckets()
        if not self.trials and self._method not in ("lw", "cslw"):  # the named one could not be built
            self._try(self.candidates.piloted(self.candidates.cslw()))
        return self._best()

    def _try_tilts(self) -> None:
        for name, own_share in zip(("Tilted rules", "Cautiously tilted rules"), OWN_SHARES, strict=True):
            if self.trials and self._budget.setup_left(self.candidates.spent) <= 0:
                return
            self._try(self.candidates.tilted(name, own_share))
            if self.trials[-1].is_sound:
                return

    def _try_buckets(self) -> None:
        candidates = self.candidates
        if not candidates.guided and not self._is_worth_building(BUCKET_SIZES[0]):
            return
        candidates.first_buckets()
        self._take_up_buckets()
        for largest in BUCKET_SIZES[1:]:
            cycles = self._budget.setup_left(candidates.spent, candidates.pace)
            size = int(min(largest, cycles / BUCKET_CYCLES_PER_CELL))  # as large a step as there is time for
            if size > 2 * candidates.size and self._is_worth_building(size):
                with suppress(OutOfTime):
                    self._try(candidates.buckets(size))

    def _take_up_buckets(self) -> None:
        """The referee may have had some built, too."""
        for candidate in self.candidates.guided:
            if not any(candidate is trial.candidate for trial in self.trials):
                self._try(candidate)

    def _is_worth_building(self, size: int) -> bool:
        """Could buckets be clearly better, if every one of their samples were effective?"""
        best, candidates = self._best(), self.candidates
        if best is None or not best.is_checked or not (best.is_safe or size > BUCKET_SIZES[1]):
            return True
        states = candidates.problem.forest.trees["states"][candidates.informed]
        cost = costs.GUIDE_ENTRY * float(states.sum() + len(states) + 1) / LANES
        ideal = self._budget.efficiency(cost, 1.0, candidates.setup_of_buckets(size))
        return ideal > CLEARLY_BETTER * self._merit(best)[-1]

    def _try(self, candidate: Candidate) -> None:
        self.trials.append(self.trial_of(candidate))

    def _best(self) -> Trial | None:
        left = [t for t in self.trials if not any(t.candidate is dropped for dropped in self._dropped)]
        return max(left, key=self._merit, default=None)

    def _merit(self, trial: Trial) -> tuple[int, float]:
        """Safe proposals first, then checked and then sound ones, by their efficiency. Of the rest, one that
        is known to miss weight is the worst, and the evenest weights are the safest."""
        candidate = trial.candidate
        if not trial.is_sound:
            return (0 if trial.ruling else 1), candidate.share
        rank = 2 + trial.is_checked + trial.is_safe
        return rank, self._budget.efficiency(candidate.plan.cost, candidate.share)
