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


def checked(found: Estimates, scouts: Sequence[Estimates], row_of: Ints, is_real: Flags) -> Estimates:
    """Held against each kind of scout, row by row. What was missed may have mattered before it showed. So
    if they find clearly more weight in a row that seemed sound, no row is reliable. And a row that has missed
    too much takes with it the rows just before it in which they find anything amiss."""
    missed, is_short = found.missed, False
    for scouted in scouts:
        shares, is_behind = _held_against(found, scouted, row_of, is_real)
        missed, is_short = np.maximum(missed, shares), is_short or is_behind
    is_amiss = missed > found.missed
    is_doubted = is_amiss & (missed > MOST_MISSED)
    for row in np.flatnonzero(is_amiss[:-1])[::-1]:
        is_doubted[row] |= is_doubted[row + 1]
    return found._replace(missed=missed, is_reliable=found.is_reliable & ~is_doubted & (not is_short))


def checked_for_lag(found: Estimates, scouted: Estimates) -> Estimates:
    """Held against jumping scouts. They pull ahead before the true posterior moves, so earlier rows are not
    in doubt. The rows after an unreliable one are, since the run may lag for a while with even weights."""
    is_reliable, is_ahead = found.is_reliable.copy(), _is_ahead(scouted, found)
    is_reliable[: len(is_ahead)] &= ~is_ahead
    for row in np.flatnonzero(~is_reliable).tolist():
        is_reliable[row : row + LAG + 1] = False
    return found._replace(is_reliable=is_reliable)


@np.errstate(all="ignore")
def _held_against(found: Estimates, scouted: Estimates, row_of: Ints, is_real: Flags) -> tuple[Reals, bool]:
    """[row] the share that must have been missed; and are the scouts clearly ahead in any reliable row?"""
    row_of, missed = row_of[row_of < min(len(found.ess), len(scouted.ess))], np.zeros(len(found.ess))
    both = slice(len(row_of))  # the readouts that both have
    deviations = np.where(is_real[both], found.deviations[both, -1], np.nan)
    shares = shown_missing(found.means[both], scouted.means[both], deviations, scouted.is_reliable[row_of])
    np.maximum.at(missed, row_of, shares * ~_is_ahead(found, scouted)[row_of])
    is_ahead = _is_ahead(scouted, found)
    return missed, bool(np.any(is_ahead & found.is_reliable[: len(is_ahead)]))


@np.errstate(all="ignore")
def _is_ahead(one: Estimates, other: Estimates) -> Flags:
    """[row that both have] is its log evidence clearly the higher?"""
    count = min(len(one.ess), len(other.ess))
    logs, other_logs = one.log_evidence[:count], other.log_evidence[:count]
    return is_clearly_ahead(
        logs[:, -1] - other_logs[:, -1], standard_errors(logs), standard_errors(other_logs)
    )
