"""Laws as flat arrays: the part of a program that works on real-valued lanes.

A step by law has a *case* for each of its laws. A case's instructions compute the law's parameters, which are
kept in the lanes where it applies. Then the cases of one family draw, or weigh, all together.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.compiler.families import kernel_law, only_rounding
from cslw_fast.compiler.forest import WEIGHED
from cslw_fast.compiler.graph import NONE
from cslw_fast.compiler.instructions import INSTRUCTION, Assembler
from cslw_fast.compiler.problem import Problem
from cslw_fast.compiler.program import EVERY_LANE, Program
from cslw_fast.model.laws import WITH_MASSES, Law
from cslw_fast.model.masses import Masses
from cslw_fast.model.variables import Continuous
from cslw_fast.runtime.jit import Ints, Reals, Records, record

# Rows that every step uses. After them come the parameters.
(
    RULE,  # in the lanes of the family in hand, the number of the law that applies, from 1; elsewhere 0
    FAULT,  # the first law whose parameters left its domain, or 0
    NOTES,  # no lanes, but a few numbers that Python reads or writes
    SHARED,  # the sum of the log weights that count in every lane
    BOOSTS,  # the sum of the logs that make up for boosted draws
    RESULT,  # of the family in hand
    STAGED,  # a parameter on its way to its own row
    NOISE,
    FIRST_SCRATCH,
) = range(9)
FIRST_PARAMETER = FIRST_SCRATCH + 4
_MOST_PARAMETERS = 6  # of a continuous law, as the kernels take it

# In `NOTES`: a faulty law met in a lane with any weight; a switch; and a copy of `Laws.jump_chance`.
MET_FAULT, WITH_HISTOGRAMS, JUMP_CHANCE = range(3)

MOMENTS, BINS = 4, 64  # a real target's columns in the totals: its moments, and then its histogram
COLUMNS = MOMENTS + BINS

LAW_STEP = record(
    "first_case",
    "end_case",
    "row",  # of its values; or, if it is weighed, of its log weights
    "state",  # weighed and discrete: the observed one
    "first_cut",  # the state of a value is the number of these cuts below it
    deviation=np.float64,  # of a *plain* step, which draws one Gaussian law of constant variance; else 0
    spacing=np.int64,  # of the lanes that draw its rare values on purpose, or 0; see `kernels.boosts`
    only_watches=np.bool_,  # is it an unchecked `val`, which may be infinite or NaN?
)
CASE = record(
    "plane",  # its lanes; or NONE, and they are those of `head`
    "head",
    "family",
    "first_parameter",  # in `Laws.parameter_ends`
    "parameters",
    "rule",
    ends_family=np.bool_,
    # If this parameter is infinite, or on the very edge of its domain, is that only by rounding?
    rounds_first=np.bool_,
    rounds_second=np.bool_,
)
LOG_WEIGHT = record("row", "gate")  # a row of log weights, and the plane of the lanes that take them


class Laws(NamedTuple):
    steps: Records  # [variable] LAW_STEP
    cases: Records  # CASE
    parameter_ends: Ints  # where the instructions of each parameter end, after a 0
    instructions: Records  # INSTRUCTION
    cuts: Reals
    log_weights: Records  # LOG_WEIGHT, of each product in turn
    product_ends: Ints  # in `log_weights`, after a 0
    targets: Ints  # their rows
    frames: Reals  # [target] the centre and the scale of its moments, and then the inner edges of its bins
    first_row: int  # of the workspace's reals, from which all rows here are counted
    rows: int
    reports_faults: bool  # is a parameter outside its domain an error? In any case its lane is no sample.
    jump_chance: float  # as in `Hybrid`


class LawLayout:
    """Lays out the steps of `by_law`. Each has a row of its own, unless `shared` numbers the rows of those
    that are drawn."""

    def __init__(
        self,
        problem: Problem,
        program: Program,
        by_law: Sequence[int],
        shared: Mapping[int, int] | None = None,
    ) -> None:
        assert problem.hybrid
        self.rules: list[tuple[str, Law]] = []  # by number, from 1: each one's variable
        self._problem, self._program, self._hybrid = problem, program, problem.hybrid
        self._laws = {variable: self._laws_of(variable) for variable in by_law}
        widest = max(len(law.parameters) for laws in self._laws.values() for law in laws)
        first_row, own = FIRST_PARAMETER + max(widest, _MOST_PARAMETERS), shared
        if own is None:
            own = {v: row for row, v in enumerate(v for v in by_law if not self._always_counts(v))}
        self.steps = np.zeros(len(program.steps), LAW_STEP)
        self.steps["spacing"][list(self._hybrid.boosted)] = list(self._hybrid.boosted.values())
        self.steps["row"][by_law] = [first_row + own[v] if v in own else SHARED for v in by_law]

        names = {each.name: int(self.steps["row"][v]) for v, each in self._hybrid.variables.items()}
        self._assembler = Assembler(names, first_row + max(own.values(), default=-1) + 1)
        self._masses = Masses({each.name: each for each in self._hybrid.variables.values()})
        self._cases: list[tuple[int, ...]] = []
        self._parameter_ends, self._cuts = [0], list[float]()
        for variable in by_law:
            self._add_step(variable)

    def laws(self, first_row: int, products: Sequence[Mapping[int, int]]) -> Laws:
        """Each product maps its weighed variables to their gates."""
        rows = self.steps["row"].tolist()
        own_rows = [[(rows[v], gate) for v, gate in gates.items() if rows[v] > SHARED] for gates in products]
        own_rows[0].append((SHARED, EVERY_LANE))
        targets = self.steps["row"][list(self._hybrid.targets) if len(self._program.targets) else []]
        return Laws(
            self.steps,
            np.array(self._cases, CASE),
            np.array(self._parameter_ends),
            np.array(self._assembler.instructions, INSTRUCTION),
            np.array(self._cuts, np.float64),
            np.array([pair for pairs in own_rows for pair in pairs], LOG_WEIGHT),
            np.cumsum([0, *map(len, own_rows)]),
            targets,
            np.ones((len(targets), 1 + BINS)),
            first_row=first_row,
            rows=self._assembler.end_row,
            reports_faults=not self._hybrid.has_leaks,
            jump_chance=self._hybrid.jump_chance,
        )

    def _always_counts(self, variable: int) -> bool:
        step = self._program.steps[variable]
        return bool(step["weighed"] and step["top"] == EVERY_LANE)

    def _laws_of(self, variable: int) -> Sequence[Law]:
        """An ordinary tree has a law for each leaf."""
        if variable in self._hybrid.variables:
            return laws_that_count(self._problem, variable)
        return [Law("discrete", tuple(row)) for row in self._problem.forest.leaf_rows(variable).tolist()]

    def _add_step(self, variable: int) -> None:
        step, laws, own = self.steps[variable], self._laws[variable], self._hybrid.variables.get(variable)
        observed = (
            self._hybrid.values[variable] if self._problem.forest.trees["role"][variable] == WEIGHED else None
        )
        step["first_case"], step["first_cut"] = len(self._cases), len(self._cuts)
        forms = [kernel_law(law, observed) for law in laws]
        order = sorted(range(len(laws)), key=lambda index: forms[index].family)
        for index, following in zip(order, [*order[1:], None], strict=True):
            law, (code, parameters) = laws[index], forms[index]
            plane, head = NONE, int(self._program.steps["first_leaf"][variable]) + index
            if own:
                plane = (
                    EVERY_LANE
                    if len(laws) == 1
                    else int(self._program.steps["first_plane"][self._hybrid.selector(variable)]) + index
                )
            self.rules.append((own.name if own else "", law))
            first, rounds = len(self._parameter_ends) - 1, only_rounding(forms[index], self._masses)
            targets = [
                FIRST_PARAMETER + place if len(laws) == 1 else STAGED for place in range(len(parameters))
            ]
            if len(laws) == 1 and observed is None and _constant_variance(law):
                step["deviation"], targets[0] = parameters.pop(), int(step["row"])
            elif law.only_watches:
                step["only_watches"], parameters, targets = True, parameters[:1], [int(step["row"])]
            for parameter, target in zip(parameters, targets, strict=False):
                self._assembler.compute(parameter, target)
                self._parameter_ends.append(len(self._assembler.instructions))
            ends_family = following is None or forms[following].family != code
            self._cases.append(
                (plane, head, code, first, len(parameters), len(self.rules), ends_family, *rounds)
            )
        step["end_case"] = len(self._cases)

        if observed is not None:
            step["state"] = 0 if isinstance(own, Continuous) else observed
        elif isinstance(own, Continuous):
            self._cuts += own.cuts
        else:
            self._cuts += [state + 0.5 for state in range(self._program.steps["states"][variable] - 1)]


def laws_that_count(problem: Problem, variable: int) -> Sequence[Law]:
    """An observed value's rule that the evidence rules out gives way to one that cannot have a fault. Its
    density may be infinite, as that of a gamma is at a 0 that another rule explains."""
    assert problem.hybrid
    own, value = problem.hybrid.variables[variable], problem.hybrid.values.get(variable)
    if value is None or len(own.laws) == 1 or not isinstance(own, Continuous):
        return own.laws
    pairs = zip(own.laws, problem.possible_states(problem.hybrid.selector(variable)), strict=True)
    return [law if is_possible else Law("val", (value,)) for law, is_possible in pairs]


def log_largest_density(problem: Problem) -> float:
    """A bound on the product of the weights that observed laws give; inf where none is plain."""
    if problem.hybrid is None:
        return 0.0
    observed = (variable for variable in problem.weighed.tolist() if variable in problem.hybrid.variables)
    values = problem.hybrid.values
    return sum(max(_log_peak(law, values[v]) for law in laws_that_count(problem, v)) for v in observed)


def _log_peak(law: Law, observed: float) -> float:
    if law.family == "poisson" and len(law.parameters) == 1 and 1 <= observed < 1e9:
        return observed * math.log(observed) - observed - math.lgamma(observed + 1)  # at its likeliest rate
    if law.family in ("discrete", *WITH_MASSES):
        return 0.0
    variance = _constant_variance(law)
    return -0.5 * math.log(math.tau * variance) if variance else math.inf


def _constant_variance(law: Law) -> float:
    """Of a Gaussian that has a valid one; else 0."""
    variance = law.parameters[-1]
    return (
        variance
        if law.family == "gaussian" and isinstance(variance, float) and 0 < variance < math.inf
        else 0.0
    )
