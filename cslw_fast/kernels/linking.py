"""Calling one kernel from another by its address, so that each is compiled and cached by itself.

A direct call would compile every method of taking a step into the loop over batches, and each query would
wait for them all. Numba would pass a program and a workspace as three hundred words, so they go in a *box*.
"""

from __future__ import annotations

from typing import Any

from numba import types
from numba.core import cgutils

from cslw_fast.kernels.lanes import operation
from cslw_fast.runtime.bounds import is_checked, require

Box = Any  # for annotations: a pointer to a tuple, in jitted code


@operation
def boxed(_: Any, contents: Any) -> Any:
    """`boxed(contents)`: a copy of the tuple, which lasts until the kernel returns."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        box = cgutils.alloca_once(builder, context.get_data_type(contents))
        context.pack_value(builder, contents, values[0], box)
        return box

    return types.CPointer(contents)(contents), emit


@operation
def unboxed(_: Any, box: Any) -> Any:
    return box.dtype(box), lambda context, builder, _, values: context.unpack_value(
        builder, box.dtype, values[0]
    )


@operation
def call_at(_: Any, address: Any, arguments: Any) -> Any:
    """`call_at(address, arguments)`: call a `linked_kernel` that takes these types, and returns an integer.

    No kernel raises but in the checked mode, so only that mode looks.
    """
    kinds = tuple(arguments)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        convention = context.call_conv
        callee = builder.inttoptr(values[0], convention.get_function_type(types.int64, kinds).as_pointer())
        unpacked = cgutils.unpack_tuple(builder, values[1])
        if is_checked():
            require(context, builder, cgutils.is_not_null(builder, callee), "no kernel is linked")
        status, result = convention.call_function(builder, callee, types.int64, kinds, unpacked)
        if is_checked():
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
        return result

    return types.int64(address, arguments), emit
