"""How far the rules that a run seldom fires can take a real variable that is drawn.

Two failures with a chance of 0.002 each may cause a loss of millions. No sample has both, so the samples
cannot show it. A *probe* can: a few batches from a copy of the model's real variables, in which each takes
its uncommon rules on purpose. It ignores the evidence, which can make a far value unlikely but not near.

A rule may count on a threshold in its body, as in `loss ~ val(load - 14) := load>14`. So the probe keeps the
tests of the real variables that it draws, and puts those in each of their intervals on purpose too. It
does the same for the thresholds that `model.hinges` finds within expressions.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.laws import FAULT, LawLayout
from cslw_fast.compiler.lowering import CompiledModel, density_name
from cslw_fast.compiler.problem import Hybrid, Problem, Task, focus
from cslw_fast.compiler.schedule import schedule
from cslw_fast.compiler.specialise import FREE
from cslw_fast.continuous.slices import LARGEST
from cslw_fast.cslw.estimator import Evaluation
from cslw_fast.model.hinges import hinges_of, read_by
from cslw_fast.model.laws import COUNTS, Law
from cslw_fast.model.tree import Tree, TreeBuilder
from cslw_fast.model.variables import Continuous, Model
from cslw_fast.proposals.proposal import SHORTEST_PILOT
from cslw_fast.runtime.jit import Ints, Reals
from cslw_fast.sampling.plan import PILOT, Chunk
from cslw_fast.sampling.real_plan import RealPlan

UNCOMMON = 0.1  # of the weight. Rules with more are met in all of their combinations, up to four at a time.
_AT_ONCE = 4  # variables that a lane of the probe forces, on average, where there are many

_NO_VALUE = Law("val", (math.nan,))  # a lane that takes it is dropped


class Regimes(NamedTuple):
    """States of discrete variables that a real one hangs on, and its mean and variance in each."""

    variables: Ints
    states: Ints
    means: Reals
    variances: Reals

    def reaches(self, mean: float) -> Reals:
        """The root mean square distance from this mean, in each."""
        return np.hypot(self.means - mean, np.sqrt(self.variances))


class _Forced(NamedTuple):
    """A rule or an interval that the probe can force."""

    variable: int  # the one that picks its law, or the one that says which interval it is in
    state: int
    share: float  # of the run's weight


class RareRules:
    """The rules of some drawn variables, and of all that their laws read."""

    def __init__(self, compiled: CompiledModel, targets: Sequence[str], seed: int) -> None:
        self._numbers, self._targets, self._seed = compiled.numbers, targets, seed
        self._above = {target: read_by(compiled.model.variables, [target]) for target in targets}
        names = set().union(*self._above.values())
        self._reals = {
            n: v for n, v in compiled.model.variables.items() if n in names and isinstance(v, Continuous)
        }
        self._tested = names.intersection(parent for v in self._reals.values() for parent in v.tree.parents)
        # By variable, the intervals to force: all that a rule tests, and those in which a hinge acts.
        self._spans = {self._numbers[name]: set(range(self._reals[name].size)) for name in self._tested}
        for hinge in (hinge for variable in self._reals.values() for hinge in hinges_of(variable)):
            spans = enumerate(self._reals[hinge.variable].intervals())
            acting = [state for state, span in spans if hinge.acts_in(*span)]
            self._spans.setdefault(self._numbers[hinge.variable], set()).update(acting)
        pickers = [density_name(name) for name, variable in self._reals.items() if len(variable.laws) > 1]
        self.tallied = sorted([*map(self._numbers.__getitem__, pickers), *self._spans])
        self._probed: dict[tuple[tuple[int, int, bool], ...], dict[str, Regimes]] = {}
        self._last_seen: Evaluation | None = None  # which each target asks about in turn

    def above(self, target: str, problem: Problem, seen: Evaluation) -> Regimes | None:
        """The uncommon regimes above a target. The problem's targets must include all of `tallied`."""
        if self._last_seen is not seen:
            self._last_seen, self._last_regimes = seen, self._regimes(problem, seen)
        return self._last_regimes.get(target)

    def _regimes(self, problem: Problem, seen: Evaluation) -> dict[str, Regimes]:
        shares, rows = seen.probabilities[:, -1], problem.target_rows()
        choices = {
            variable: [
                _Forced(variable, state, float(shares[rows[variable]][state]))
                for state in problem.possible_states(variable).nonzero()[0].tolist()
                if state in self._spans.get(variable, [state])
            ]
            for variable in self.tallied
        }
        key = tuple((v, state, share < UNCOMMON) for own in choices.values() for v, state, share in own)
        if key not in self._probed:
            self._probed[key] = self._probe(choices) if any(is_rare for *_, is_rare in key) else {}
        return self._probed[key]

    def _probe(self, choices: Mapping[int, list[_Forced]]) -> dict[str, Regimes]:
        rate, variables, faces = min(_AT_ONCE / len(choices), 0.5), dict(self._reals), {}
        for name, variable in self._reals.items():
            rules = choices.get(self._numbers[density_name(name)], [_Forced(-1, 0, 1.0)])
            spans = choices.get(self._numbers[name], [])
            faces[name] = [*rules, *spans]
            variables[_coin(name)], variables[name] = _with_coin(variable, rules, spans, rate, self._tested)
        drawn = _draw(Model(variables.values()), [*self._targets, *map(_coin, faces)], self._seed)

        found: dict[str, list[tuple[int, int, float, float]]] = {target: [] for target in self._targets}
        for name, own in faces.items():
            tosses = np.searchsorted(variables[_coin(name)].cuts, drawn[_coin(name)])
            for toss, (variable_number, state, share) in enumerate(own):
                if share < UNCOMMON and (lanes := tosses == toss).any():
                    for target in (target for target in self._targets if name in self._above[target]):
                        values = drawn[target][lanes]
                        found[target].append((variable_number, state, values.mean(), values.var()))
        return {
            name: Regimes(*map(np.array, zip(*rows, strict=True))) for name, rows in found.items() if rows
        }


def _coin(name: str) -> str:
    return f"{name}\0coin"


def _with_coin(
    variable: Continuous, rules: list[_Forced], spans: list[_Forced], rate: float, tested: Collection[str]
) -> tuple[Continuous, Continuous]:
    """A uniform coin with a face for each rule and interval, and the variable that does as it says. Common
    rules keep their shares, and all else divides `rate` evenly."""
    natural = np.array([rule.share * (rule.share >= UNCOMMON) for rule in rules] + [0.0] * len(spans))
    chances = np.where(natural > 0, natural * (1 - rate), rate / max(np.sum(natural == 0), 1))
    cuts = tuple((chances.cumsum() / chances.sum())[:-1].tolist())
    coin = Continuous(_coin(variable.name), (Law("uniform", (0.0, 1.0)),), cuts, Tree(np.ones((1, 1))))

    points = [Law("val", (_point_in(variable, span.state),)) for span in spans]
    laws, builder = (*variable.laws, *points, _NO_VALUE), TreeBuilder()
    heads = [builder.leaf(row) for row in np.eye(len(laws))]
    possible = {rule.state for rule in rules}
    faces = [_toward(rule.state, possible, variable.tree, tested, builder, heads) for rule in rules]
    tree = builder.finish(builder.split(coin.name, faces + heads[len(variable.laws) : -1]))
    return coin, replace(variable, densities=laws, tree=tree)


def _toward(
    law: int, possible: set[int], tree: Tree, tested: Collection[str], builder: TreeBuilder, heads: list[int]
) -> int:
    """The tree with only its tests of `tested`. Other tests lead to this law, or else to any possible one."""
    picks = tree.leaves.argmax(axis=1).tolist()
    vertices = [
        ((pick == law) + (pick in possible), heads[pick if pick in possible else -1]) for pick in picks
    ]
    for parent, branches in tree.splits:
        below = [vertices[branch] for branch in branches]
        merit, handle = max(below)
        vertices.append((merit, builder.split(parent, [h for _, h in below]) if parent in tested else handle))
    return vertices[-1][1]


def _point_in(variable: Continuous, interval: int) -> float:
    """The middle of an interval, or a little beyond its one end. For a count, the next whole number."""
    low, high = variable.intervals()[interval]
    if all(law.family in COUNTS for law in variable.laws):
        return float(math.floor(high) if low == -math.inf else math.floor(low) + 1)
    if high == math.inf:
        return low + (abs(low) / 10 or 1.0)
    return high - (abs(high) / 10 or 1.0) if low == -math.inf else (low + high) / 2


def _draw(model: Model, names: Sequence[str], seed: int) -> dict[str, Reals]:
    """Values of these variables, in the lanes where every law has valid parameters."""
    compiled = CompiledModel(model)
    count, targets = len(compiled.numbers), [compiled.numbers[name] for name in names]
    hybrid = Hybrid(compiled.with_laws, {}, targets)
    problem = focus(
        Task(compiled.forest, np.full(count, FREE), np.zeros(count, bool), np.array(targets), True, hybrid)
    )
    assert problem
    laid_out = schedule(problem, contextual=False, by_law=problem.with_laws)
    plan = RealPlan("lw", laid_out, LawLayout(problem, laid_out.program, problem.with_laws))
    plan.laws = plan.laws._replace(is_soft=True)
    (faults, *rows), _ = plan.rows_of(Chunk(seed, PILOT, SHORTEST_PILOT), [FAULT, *plan.laws.targets])
    return {name: row[faults == 0].clip(-LARGEST, LARGEST) for name, row in zip(names, rows, strict=True)}
