"""A question in numbers, and the part of the network that it needs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.bayes_ball import bounce
from cslw_fast.compiler.forest import ABSENT, WEIGHED, Forest
from cslw_fast.compiler.graph import Graph, find_edges
from cslw_fast.compiler.lowering import lower
from cslw_fast.compiler.specialise import FREE, specialise
from cslw_fast.compiler.support import possible_states
from cslw_fast.model.tree import Split, Tree
from cslw_fast.model.variables import Variable
from cslw_fast.runtime.jit import Flags, Ints, kernel

_MAX_BLOCKS = 32


class Hybrid(NamedTuple):
    """What the trees do not say of a model's variables with laws."""

    variables: Mapping[int, Variable]  # by number
    values: Mapping[int, float]  # of those that are observed
    targets: Sequence[int]  # the continuous ones whose posteriors are wanted; they are among all targets too
    watched: Sequence[int] = ()  # the targets that nobody asked about, which are counted for `trust/`
    boosted: Mapping[int, int] = {}  # the variables that draw rare values on purpose, in one lane of so many
    selectors: Mapping[int, int] = {}  # of the variables whose laws another than their own selector picks
    has_leaks: bool = False  # may lanes go where the model cannot? Then a bad parameter is no error.
    jump_chance: float = 0.0  # that a boosted draw leaks far beyond its tails; see `proposals.scouts`
    spoilt: Sequence[int] = ()  # the members of linear Gaussian blocks that rounding has kept from a solution

    def selector(self, number: int) -> int:
        return self.selectors.get(number, selector_of(number))


def selector_of(number: int) -> int:
    """The discrete variable whose state picks the law of this one."""
    return number - 1


class Task(NamedTuple):
    """A question without its names."""

    forest: Forest
    fixed: Ints  # [variable] the state that is observed or set by an intervention, or FREE
    observed: Flags  # [variable]
    targets: Ints  # the free variables whose posteriors are wanted
    all_evidence: bool  # must weights cover the evidence that cannot affect the targets, too?
    hybrid: Hybrid | None = None


class Problem(NamedTuple):
    """The requisite variables of a task, specialised to its evidence.

    The weighed variables are the paper's *diagnostic evidence*. Its *predictive evidence* has been folded
    into the children's trees.
    """

    forest: Forest
    graph: Graph  # may hold edges into absent children
    targets: Ints
    possible: Flags  # [state] not ruled out by the evidence
    hybrid: Hybrid | None = None  # if any variable with laws is requisite

    @property
    def weighed(self) -> Ints:
        return (self.forest.trees["role"] == WEIGHED).nonzero()[0]

    @property
    def with_laws(self) -> list[int]:
        """The requisite variables that have laws."""
        trees = self.forest.trees
        return (trees["role"] * trees["has_law"]).nonzero()[0].tolist() if self.hybrid else []

    @property
    def is_spoilt_by_rounding(self) -> bool:
        spoilt = self.hybrid.spoilt if self.hybrid else ()
        return any(self.forest.trees["role"][variable] for variable in spoilt)

    @property
    def has_real_targets(self) -> bool:
        return bool(self.hybrid and self.hybrid.targets)

    @property
    def asked_states(self) -> int:
        """How many states the targets have, but for the last ones, which are only watched."""
        asked = self.targets[: len(self.targets) - (len(self.hybrid.watched) if self.hybrid else 0)]
        return int(self.forest.trees["states"][asked].sum())

    def target_rows(self) -> dict[int, slice]:
        """Where each target's states are, among those of all targets in turn."""
        rows, end = {}, 0
        for target, states in zip(
            self.targets.tolist(), self.forest.trees["states"][self.targets].tolist(), strict=True
        ):
            rows[target] = slice(end, end := end + states)
        return rows

    def possible_states(self, variable: int) -> Flags:
        first = self.forest.trees["first_state"][variable]
        return self.possible[first : first + self.forest.trees["states"][variable]]

    def possible_target_states(self) -> Flags:
        """[state of each target in turn]"""
        return np.concatenate([self.possible[:0], *map(self.possible_states, self.targets.tolist())])

    def open_target_states(self) -> Flags:
        """[state of each target in turn] is it neither ruled out nor certain?"""
        rows = [self.possible_states(target).tolist() for target in self.targets.tolist()]
        return np.array(
            [flag and is_open for row in rows for is_open in [sum(row) > 1] for flag in row], np.bool_
        )


def parents_in(problem: Problem) -> dict[int, list[int]]:
    """Of each requisite variable."""
    edges, nodes = problem.graph.edges["parent"].tolist(), problem.graph.nodes.tolist()
    present = problem.forest.trees["role"].nonzero()[0].tolist()
    return {variable: edges[nodes[variable][0] : nodes[variable][1]] for variable in present}


def informed_by(problem: Problem, evidence: Ints) -> Ints:
    """The evidence and its basis, in order. No other variable's posterior differs from its own rules."""
    wanted = np.zeros(len(problem.forest.trees), np.bool_)
    wanted[evidence] = True
    _mark_ancestors(problem.graph, wanted)
    return wanted.nonzero()[0]


@kernel
def _mark_ancestors(graph: Graph, wanted: Flags) -> None:
    for index in range(len(graph.edges) - 1, -1, -1):
        wanted[graph.edges[index].parent] |= wanted[graph.edges[index].child]


def focus(task: Task) -> Problem | None:
    """The task's problem, or None if zeros in the trees contradict its evidence."""
    forest = specialise(task.forest, task.fixed, task.observed, task.targets)
    graph = find_edges(forest)
    # This comes before the ball, which would prune a contradiction that is far from the targets.
    possible = possible_states(forest, graph)
    if possible is None:
        return None
    if not task.all_evidence:
        requisite = bounce(forest, graph, task.targets, every_edge=True).on_top
        forest.trees["role"][~requisite] = ABSENT
    has_laws = task.hybrid is not None and (forest.trees["role"] * forest.trees["has_law"]).any()
    return Problem(forest, graph, task.targets, possible, task.hybrid if has_laws else None)


def with_prior_support(problem: Problem) -> Problem:
    """The problem whose possible states are those that the drawn variables' own rules can reach."""
    trees = problem.forest.trees.copy()
    trees["role"][problem.weighed] = ABSENT
    possible = possible_states(problem.forest._replace(trees=trees), problem.graph)
    assert possible is not None
    return problem._replace(possible=possible)


def restricted(problem: Problem, variable: int, allowed: Flags) -> Problem | None:
    """The problem with no weight where a drawn variable is in other states. None if zeros show that it is."""
    weights = Tree(np.array([[0.0], [1.0]]), (Split("", tuple(allowed.astype(int).tolist())),))
    forest = lower([weights], {"": variable}, after=problem.forest)
    observed = np.append(problem.forest.trees["role"] == WEIGHED, True)
    return focus(Task(forest, np.where(observed, 0, FREE), observed, problem.targets, True, problem.hybrid))


def given_only(problem: Problem, evidence: list[int]) -> Problem:
    """The part of the problem that this evidence hangs on, with the rest of its evidence dropped."""
    observed, parents = np.zeros(len(problem.forest.trees), np.bool_), parents_in(problem)
    observed[evidence] = True
    targets = np.unique([parent for variable in evidence for parent in parents[variable]]).astype(np.int64)
    part = focus(Task(problem.forest, np.where(observed, 0, FREE), observed, targets, False, problem.hybrid))
    assert part  # less evidence cannot contradict the trees
    return part


def conflicting_observations(task: Task) -> list[int]:
    """For a contradictory task, observations that still contradict each other without all the rest.

    Observations are dropped in ever smaller blocks while the contradiction lasts, so none in the result
    is needless, unless there are too many to try them all.
    """

    def contradictory(kept: list[int]) -> bool:
        observed = np.zeros_like(task.observed)
        observed[kept] = True
        fixed = np.where(task.observed & ~observed, FREE, task.fixed)
        return focus(Task(task.forest, fixed, observed, task.targets[:0], all_evidence=True)) is None

    kept: list[int] = np.flatnonzero(task.observed).tolist()
    block = len(kept)
    while block > 1 and len(kept) <= _MAX_BLOCKS * block:
        block = (block + 1) // 2
        for start in reversed(range(0, len(kept), block)):
            rest = kept[:start] + kept[start + block :]
            if contradictory(rest):
                kept = rest
    return kept
