"""All the tapes of one problem. Unlike its circuit, they are plain arrays, and can go to a worker."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cslw_fast.runtime.jit import Ints
from cslw_fast.tempering.circuit import reads_of
from cslw_fast.tempering.density import Density
from cslw_fast.tempering.moves import Form, Terms, form_of
from cslw_fast.tempering.tapes import Tape
from cslw_fast.tempering.translation import Real


class MoveTapes(NamedTuple):
    states: Ints  # [coordinate] 0 for a real
    start: Tape  # draws the standard coordinates
    forms: tuple[Form, Form]

    @property
    def sweep_cost(self) -> float:
        """Cycles for a lane."""
        return sum(form.cost for form in self.forms)


@np.errstate(all="ignore")
def move_tapes_of(density: Density) -> MoveTapes:
    states = [coordinate.states for coordinate in density.coordinates]
    singles = [[place] for place in range(len(states))]
    reals = [place for place, own in enumerate(states) if not own]
    tops = density.tops
    joint = [group for group in ([reals] if tops == reals else [reals, tops]) if len(group) > 1]
    terms = Terms(density.fixed, density.tempered)
    standard = form_of(density.standard, density.plain, density.from_standard, terms, singles + joint, states)

    differing = _differing(density)
    terms = Terms([*density.fixed, *(-log for log in density.log_slopes)], density.tempered)
    groups = [[place] for place in differing] + joint if differing else []
    plain = form_of(
        density.plain,
        density.standard,
        density.from_plain,
        terms if groups else Terms([], []),
        groups,
        states,
    )
    return MoveTapes(np.array(states, np.int64), density.start_tape(), (standard, plain))


def _differing(density: Density) -> list[int]:
    """The coordinates whose moves are not the same in both forms."""
    reals = [own for own in density.model.random.values() if isinstance(own, Real)]
    reads = reads_of(*(field for own in reals if own.standard in density.from_plain for field in own.link))
    plain_of = {own.standard: own.plain for own in reals}
    return [
        place for place, node in enumerate(density.standard) if reads_of(plain_of.get(node, node)) & reads
    ]
