"""Numbers with as many digits as their errors justify."""

from __future__ import annotations

import math

_MOST_DIGITS = 10  # an error beyond these is the arithmetic's, not the sampling's
_PLAIN = (1e-4, 1e9)  # outside this range, zeros are too many to count by eye


def rounded(value: float, error: float) -> tuple[str, str]:
    """The error to two significant digits, and the value to the same place. An exact value has error ""."""
    if not (math.isfinite(value) and math.isfinite(error)):
        return f"{value:g}", f"{error:g}"
    if error <= abs(value) * 10.0**-_MOST_DIGITS:
        return f"{value:.{_MOST_DIGITS}g}", ""
    last_place = _exponent(f"{error:.1e}") - 1
    if _PLAIN[0] <= (abs(value) or error) < _PLAIN[1]:
        decimals = max(-last_place, 0)
        return f"{round(value, -last_place):z.{decimals}f}", f"{round(error, -last_place):.{decimals}f}"
    # A value far below its error keeps two digits, so that it does not pass for an impossibility.
    decimals = max(_exponent(f"{value:e}") - last_place, 1)
    return f"{value:.{decimals}e}" if value else "0", f"{error:.1e}"


def with_error(value: float, error: float) -> str:
    """Such as "410 ± 12"; an exact value stands alone."""
    return " ± ".join(filter(None, rounded(value, error)))


def _exponent(scientific: str) -> int:
    return int(scientific.partition("e")[2])
