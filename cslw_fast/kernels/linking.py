"""Calling one kernel from another by its address, so that each is compiled and cached by itself.

A direct call would compile every method of taking a step into the loop over batches, and each query would
wait for them all. A call by address costs about a hundred cycles, so it serves a whole run of steps.
"""

from __future__ import annotations

from typing import Any

from numba import types
from numba.core import cgutils

from cslw_fast.kernels.lanes import operation
from cslw_fast.runtime.bounds import is_checked, require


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
