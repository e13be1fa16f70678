"""The checked mode: with `NUMBA_BOUNDSCHECK=1`, an access outside an array raises `IndexError`.

Numba's own checks fall short in three ways. They do not see the vector accesses of `kernels.lanes`. They let
a negative index count from the end, so that a forgotten `NONE` reads the last element. And they cut a slice
down to fit. Here all three are errors, and the message names the line. Only a negative number that is
written out, as in `totals[-1]`, still counts from the end.

The checks are added as a kernel is compiled, so the normal mode's machine code has no trace of them.
"""

from __future__ import annotations

import linecache
from pathlib import Path
from typing import Any

from numba import types
from numba.core import cgutils, config, errors, ir

_OPEN_ENDS = types.intp.minval, types.intp.maxval  # what Numba puts for the ends that a slice leaves out


def is_checked() -> bool:
    """The kernel cache keeps the two modes apart by the same setting."""
    return bool(config.BOUNDSCHECK)


def require(context: Any, builder: Any, condition: Any, fault: str) -> None:
    """Emit code that raises unless the condition holds. `pipeline` tells the builder the line it is at."""
    place = builder.place
    line = linecache.getline(place.filename, place.line).strip()
    message = f"{fault} at {Path(place.filename).name}:{place.line}: {line}"
    with cgutils.if_unlikely(builder, builder.not_(condition)):
        context.call_conv.return_user_exc(builder, IndexError, (message,))


def require_below(context: Any, builder: Any, index: Any, size: Any, what: str) -> None:
    """Taken as unsigned, a negative index is above any size."""
    require(context, builder, builder.icmp_unsigned("<", index, size), f"{what} out of bounds")


def check_subscript(lower: Any, array: ir.Var, index: ir.Var) -> None:
    """Emit the checks of `array[index]`, for the function that `lower` is lowering."""
    array_kind, kind = lower.typeof(array.name), lower.typeof(index.name)
    if not isinstance(array_kind, types.Array):
        return
    context, builder, value = lower.context, lower.builder, lower.loadvar(index.name)
    shape = context.make_array(array_kind)(context, builder, lower.loadvar(array.name)).shape
    is_tuple = isinstance(kind, types.BaseTuple)
    kinds, values = (kind, cgutils.unpack_tuple(builder, value)) if is_tuple else ([kind], [value])
    written = _operands(lower, index) if is_tuple else [index]
    for axis, (part_kind, part) in enumerate(zip(kinds, values, strict=True)):
        size = builder.extract_value(shape, axis)
        from_end = bool(written) and _is_written_negative(lower, written[axis])
        if isinstance(part_kind, types.Integer):
            place = context.cast(builder, part, part_kind, types.intp)
            require_below(context, builder, builder.add(place, size) if from_end else place, size, "index")
        elif isinstance(part_kind, types.SliceType):
            ends = context.make_helper(builder, part_kind, part)
            for end in ends.start, ends.stop:
                _check_end(context, builder, end, size, from_end)
        else:
            raise errors.UnsupportedError(f"the checked mode cannot check an index of type {part_kind}")


def _check_end(context: Any, builder: Any, end: Any, size: Any, from_end: bool) -> None:
    fits = builder.icmp_unsigned("<=", end, size)
    if from_end:
        fits = builder.or_(fits, builder.icmp_unsigned("<=", builder.neg(end), size))
    for open_end in _OPEN_ENDS:
        fits = builder.or_(fits, builder.icmp_signed("==", end, end.type(open_end)))
    require(context, builder, fits, "slice out of bounds")


def _is_written_negative(lower: Any, index: ir.Var) -> bool:
    """Is this a negative constant, or a slice that has one for an end?"""
    is_slice = isinstance(lower.typeof(index.name), types.SliceType)
    kinds = [lower.typeof(part.name) for part in (_operands(lower, index)[:2] if is_slice else [index])]
    return any(isinstance(kind, types.IntegerLiteral) and kind.literal_value < 0 for kind in kinds)


def _operands(lower: Any, variable: ir.Var) -> list[ir.Var]:
    """What a tuple or a slice was built from, or nothing if it came whole from elsewhere."""
    built = lower.func_ir._definitions[variable.name]
    if len(built) == 1 and isinstance(built[0], ir.Expr):
        if built[0].op == "build_tuple":
            return list(built[0].items)
        if built[0].op == "call" and getattr(lower.typeof(built[0].func.name), "typing_key", None) is slice:
            return list(built[0].args)
    return []
