"""The `val`s of a block that are constants, as `total - a - b` is if `total` is `a + b`.

Least squares leaves such a variable a deviation of about 1e-16, and would so give it an even chance of being
above 0. Only algebra can tell that it has none. That may take long, so it is done only where terms cancel.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from cslw_fast.model.laws import Linear
from cslw_fast.runtime.jit import Ints, Reals

_CANCELLED = 1e-12  # a deviation that is this share of its terms' may be nothing but rounding


def constants(
    vals: Mapping[str, Sequence[Linear]], picks: Mapping[str, Ints], deviations: Mapping[str, Reals]
) -> Iterator[tuple[str, int, float]]:
    """Each constant's name, regime and value. The `vals` come parents first, and arrays are over regimes."""
    suspects = set[int]()
    for name, laws in vals.items():
        for place, law in enumerate(laws):
            terms = sum(abs(slope) * deviations[parent] for parent, slope in law.slopes.items())
            cancels = (picks[name] == place) & (deviations[name] < _CANCELLED * terms)
            suspects.update(cancels.nonzero()[0].tolist())
    for regime in suspects:
        expanded: dict[str, Linear] = {}
        for name, laws in vals.items():
            expanded[name] = law = _substituted(laws[picks[name][regime]], expanded)
            if not law.slopes:
                yield name, regime, law.offset


def _substituted(law: Linear, vals: Mapping[str, Linear]) -> Linear:
    offset, slopes = law.offset, defaultdict[str, float](float)
    for parent, slope in law.slopes.items():
        inner = vals.get(parent, Linear(0.0, {parent: 1.0}, 0.0))
        offset += slope * inner.offset
        for name, inner_slope in inner.slopes.items():
            slopes[name] += slope * inner_slope
    return Linear(offset, {name: slope for name, slope in slopes.items() if slope}, 0.0)
