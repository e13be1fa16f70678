"""Evidence on continuous variables: values, ranges, and intervals whose masses no float holds."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence

from cslw_fast.compiler.forest import DRAWN
from cslw_fast.compiler.helpers import at_most_tree
from cslw_fast.compiler.lowering import density_name, redrawn
from cslw_fast.compiler.specialise import specialise
from cslw_fast.errors import CSLWError, listed
from cslw_fast.model.densities import LOG_SMALLEST
from cslw_fast.model.masses import RuleWeights
from cslw_fast.model.variables import Continuous
from cslw_fast.query.conditions import Point, Range, bounds
from cslw_fast.query.draft import Draft
from cslw_fast.query.likelihoods import Soft, from_logs


def weigh_range(draft: Draft, variable: Continuous, ranges: Sequence[Range]) -> None:
    """Weigh each density and interval by its mass within the ranges, over its chance of being drawn."""
    logs, chances = variable.log_masses(*bounds(ranges)), variable.chances()
    if variable.name in draft.compiled.far:
        draft.forest, chances = redrawn(draft.forest, draft.compiled.numbers[variable.name], logs)
        draft.redrawn.add(variable.name)
    ratios = [
        log - math.log(chance) if chance else -math.inf
        for rows in zip(logs, chances, strict=True)
        for log, chance in zip(*rows, strict=True)
    ]
    meanings: Sequence[Range | Soft] = ranges or [Soft(variable, "the far intervals")]
    sizes = {density_name(variable.name): len(logs), variable.name: variable.size}
    draft.weigh(sizes, from_logs(ratios, len(meanings)), *meanings)


def needed_far(draft: Draft, names: Collection[str], ties: Collection[Point]) -> list[str]:
    """Those of these variables whose far intervals may explain the evidence.

    No weight is above 1, so an interval adds at most its mass to the total, beside which that may be
    nothing. But the weights of laws have no bound, and a tie may be won by any mass, however small.
    """
    numbers = draft.compiled.numbers
    task = draft.task([numbers[density_name(point.variable.name)] for point in ties], True)
    roles = specialise(task.forest, task.fixed, task.observed, task.targets).trees["role"]
    above = [name for name in names if roles[numbers[name]] == DRAWN]
    is_bounded = above and not ties and not roles[list(draft.compiled.with_laws)].any()
    total = draft.log_total(unless_cheap=-math.inf) if is_bounded else -math.inf
    return [name for name in above if draft.compiled.far[name] > total + LOG_SMALLEST]


def weigh_value(draft: Draft, point: Point, weights: RuleWeights, *, by_mass: bool) -> None:
    name, logs = point.variable.name, weights.masses if by_mass else weights.either
    if not (by_mass or weights.is_computable):
        raise CSLWError(f"{point} cannot be weighed, as {name} has no density of its own; observe a range")
    if draft.compiled.numbers[name] not in draft.observations or -math.inf in logs:
        draft.weigh({density_name(name): len(logs)}, from_logs(logs), point)


def weigh_ties(draft: Draft, ties: Mapping[Point, RuleWeights]) -> bool:
    """A *tie* is a value with a mass in some rules and a density in others.

    Take each value as a range of width w. A density then weighs w times itself, and a mass does not shrink.
    So as w goes to 0, only those explanations of the evidence are left that use the fewest densities.
    Returns whether that is none.
    """
    costs = {point: {density_name(point.variable.name): each.densities_used} for point, each in ties.items()}

    def can_be_masses(*points: Point) -> bool:
        trees = [at_most_tree(costs[point], 0) for point in points]
        return draft.log_total(*trees, unless_cheap=0.0) > -math.inf

    contenders = list(ties) if can_be_masses(*ties) else list(filter(can_be_masses, ties))
    for point in (point for point in ties if point not in contenders):
        weigh_value(draft, point, ties[point], by_mass=False)
    all_win = can_be_masses(*contenders)
    for point in contenders:
        weigh_value(draft, point, ties[point], by_mass=all_win)
    if contenders and not all_win:
        together = {name: used for point in contenders for name, used in costs[point].items()}
        for most in range(1, len(contenders) + 1):
            if draft.log_total(tree := at_most_tree(together, most), unless_cheap=0.0) > -math.inf:
                break
        draft.observe(tree, contenders[0])
    return all_win and len(contenders) == len(ties)


def check_extremes(draft: Draft) -> None:
    """Only a likelihood just as extreme could have made up for a state that another has cut off."""
    cut_off = max(likelihood.cut_off for likelihood in draft.extreme.values())
    least = -sum(likelihood.span for likelihood in draft.extreme.values())
    if cut_off > -math.inf and cut_off > draft.log_total(unless_cheap=least) + LOG_SMALLEST:
        named = listed(list(draft.extreme))
        raise CSLWError(f"{named} are too far out in their distributions to be weighed against each other")
