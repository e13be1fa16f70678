"""How many slices a dynamic network unrolls to."""

from __future__ import annotations

from numbers import Integral

from cslw_fast.errors import CSLWError
from cslw_fast.formats import limits


def slice_count(asked: object, default: int, variables_per_slice: int) -> int:
    if asked is None:
        count = default
    elif not isinstance(asked, bool) and isinstance(asked, Integral) and int(asked) >= 1:
        count = int(asked)
    else:
        raise CSLWError(f"slices must be a whole number of at least 1, not {asked!r}")
    limits.VARIABLES.check(count * variables_per_slice)
    return count


def refuse_slices(asked: object) -> None:
    """For a network that is not dynamic."""
    if asked is not None:
        raise CSLWError("the network is not dynamic, or its steps are already written out; leave out slices")
