"""Holding each row of a filter against its scouts, by the rules that `trust.scouts` has for a query."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cslw_fast.cslw.estimator import standard_errors
from cslw_fast.runtime.jit import Flags, Ints, Reals
from cslw_fast.tasks.filtering.estimates import Estimates
from cslw_fast.trust.comparison import is_clearly_ahead
from cslw_fast.trust.scouts import MOST_MISSED, shown_missing

LAG = 32  # rows. A run that stays behind its state for longer is far behind its jumping scouts.
_AROUND = 32  # rows on each side. Scouts are too noisy to show a missed share in every row that has it.


def checked(found: Estimates, scouts: Sequence[Estimates], row_of: Ints, is_real: Flags) -> Estimates:
    """Held against each kind of scout, row by row. What was missed may have mattered before it showed. So
    if they find clearly more weight in a row that seemed sound, no row is reliable. And a share that they
    show to be missing in one row counts in the rows around it too."""
    shown, is_short = np.zeros(len(found.ess)), False
    for scouted in scouts:
        own, carried = _shares(found, scouted, row_of, is_real)
        shown = np.maximum(shown, own * (own > found.missed))
        for row in np.flatnonzero(carried > found.missed).tolist():
            around = slice(max(row - _AROUND, 0), row + _AROUND + 1)
            shown[around] = np.maximum(shown[around], carried[row])
        is_ahead = _is_ahead(scouted, found)
        is_short |= bool(np.any(is_ahead & found.is_reliable[: len(is_ahead)]))
    is_reliable = found.is_reliable & (shown <= MOST_MISSED) & (not is_short)
    return found._replace(missed=np.maximum(found.missed, shown), is_reliable=is_reliable)


def checked_for_lag(found: Estimates, scouted: Estimates) -> Estimates:
    """Held against jumping scouts. They pull ahead before the true posterior moves, so earlier rows are not
    in doubt. The rows after an unreliable one are, since the run may lag for a while with even weights."""
    is_reliable, is_ahead = found.is_reliable.copy(), _is_ahead(scouted, found)
    is_reliable[: len(is_ahead)] &= ~is_ahead
    for row in np.flatnonzero(~is_reliable).tolist():
        is_reliable[row : row + LAG + 1] = False
    return found._replace(is_reliable=is_reliable)


@np.errstate(all="ignore")
def _shares(found: Estimates, scouted: Estimates, row_of: Ints, is_real: Flags) -> tuple[Reals, Reals]:
    """[row] the share that must have been missed, and the part of it that says something of other rows. Where
    the run is all but certain of a real, a trace of weight moves it by many of the run's own deviations."""
    row_of = row_of[row_of < min(len(found.ess), len(scouted.ess))]
    both = slice(len(row_of))  # the readouts that both have
    are_even, are_heard = scouted.is_reliable[row_of], ~_is_ahead(found, scouted)[row_of]

    def by_row(deviations: Reals) -> Reals:
        missed, scales = np.zeros(len(found.ess)), np.where(is_real[both], deviations, np.nan)
        shares = shown_missing(found.means[both], scouted.means[both], scales, are_even)
        np.maximum.at(missed, row_of, shares * are_heard)
        return missed

    own = found.deviations[both, -1]
    return by_row(own), by_row(np.fmax(own, scouted.deviations[both, -1]))


@np.errstate(all="ignore")
def _is_ahead(one: Estimates, other: Estimates) -> Flags:
    """[row that both have] is its log evidence clearly the higher?"""
    count = min(len(one.ess), len(other.ess))
    logs, other_logs = one.log_evidence[:count], other.log_evidence[:count]
    return is_clearly_ahead(
        logs[:, -1] - other_logs[:, -1], standard_errors(logs), standard_errors(other_logs)
    )
