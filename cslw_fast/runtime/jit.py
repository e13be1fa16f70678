"""The project's one policy for Numba: which functions `pipeline` compiles, and how. `cache/` keeps them.

No jitted function allocates; Python hands it every array. That lets us turn Numba's reference counting
off, which would otherwise cost more than the work in a helper that takes a tuple of arrays. Nothing uses
`fastmath`, so every CPU computes the same sums. Signed arithmetic must never overflow, as LLVM may then
compute anything: a hash multiplies with `wrapping_product`.
"""

from __future__ import annotations

import os
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, wraps
from typing import Any, NoReturn, TypeVar, cast

import numba
import numpy as np
from numba.core import cgutils, compiler, event, registry
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic
from numpy.typing import NDArray

from cslw_fast.errors import CSLWError
from cslw_fast.runtime.bounds import is_checked
from cslw_fast.runtime.cache.store import KernelCache
from cslw_fast.runtime.collector import collector_paused
from cslw_fast.runtime.pipeline import InterleavingPipeline, Pipeline, UnrollingPipeline

Function = TypeVar("Function", bound=Callable[..., Any])

Ints = NDArray[np.int64]
Reals = NDArray[np.float64]
Flags = NDArray[np.bool_]
Records = Any  # a structured array; inside jitted code, the fields of its elements are attributes
Record = Any

_OPTIONS = {"nopython": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}

# For tests and tools: every kernel, and a switch that has each call compiled for its own types.
dispatchers: list[Any] = []
always_dispatch = False

# A child forked in mid-compilation would inherit a lock that no thread will release. So a fork waits.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, on first use, and keep it on disk where possible.

    It keeps the interpreter lock: for a few microseconds, handing that over would cost more than it saves.
    """
    return _entry_point(function, nogil=False)


def long_kernel(function: Function) -> Function:
    """A `kernel` that lets other threads run meanwhile."""
    return _entry_point(function, nogil=True)


def linked_kernel(function: Function) -> Callable[..., int]:
    """A `kernel` that only others call, by its address; see `kernels.linking`. Its first argument is a box.

    Python calls it with the box's contents in that place, and gets the address for arguments of those types.
    """
    return _linked(function, Pipeline)


def hot_kernel(function: Function) -> Callable[..., int]:
    """A `linked_kernel` that long runs spend their time in and few short ones need. It gets more tuning."""
    return _linked(function, UnrollingPipeline)


def routine(function: Function) -> Function:
    """Compile a function that only jitted code may call."""
    return _helper(function, forceinline=False)


def interleaved(function: Function) -> Function:
    """A `routine` whose loops take several vectors at a time. That keeps the processor busy where a round is
    very short, or where each step waits for the one before, as in `exp`. The results are the same."""
    return _helper(function, forceinline=False, pipeline=InterleavingPipeline)


def inline(function: Function) -> Function:
    """A `routine` on a hot path, which must vanish into its callers."""
    return _helper(function, forceinline=True)


def record(*integers: str, **others: type) -> np.dtype[np.void]:
    """The dtype of a record with these int64 fields, and other fields of the given types."""
    return np.dtype([*((name, np.int64) for name in integers), *others.items()], align=True)


@contextmanager
def on_first_compile(notify: Callable[[], None]) -> Iterator[None]:
    """Call `notify` if anything inside the block has to wait for the compiler, once."""
    once = cache(notify)

    class Listener(event.Listener):
        def on_start(self, _: event.Event) -> None:
            once()

        def on_end(self, _: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


def _dispatcher(function: Callable[..., Any], pipeline: type[Pipeline], **options: bool) -> Any:
    dispatcher = numba.jit(pipeline_class=pipeline, **_OPTIONS, **options)(function)
    dispatcher._cache = KernelCache(function)
    dispatchers.append(dispatcher)
    return dispatcher


def _linked(function: Callable[..., Any], pipeline: type[Pipeline]) -> Callable[..., int]:
    if numba.config.DISABLE_JIT:
        return _refuse
    dispatcher, address = _dispatcher(function, pipeline, no_cpython_wrapper=True), 0

    @wraps(function)
    def address_for(contents: tuple[Any, ...], *others: Any) -> int:
        nonlocal address
        if not address or always_dispatch:
            with _compiling():
                types = numba.types.CPointer(numba.typeof(contents)), *map(numba.typeof, others)
                dispatcher.compile(types)
                compiled = dispatcher.overloads[types]
                address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        return address

    return address_for


def _entry_point(function: Function, *, nogil: bool) -> Function:
    if numba.config.DISABLE_JIT:
        return cast(Function, _refuse)
    dispatcher = _dispatcher(function, Pipeline, nogil=nogil)
    machine_code: Any = None

    # Numba takes longer to work out the types of our arguments than most kernels take to run. So the first
    # call fixes them, and a test makes sure that no later call differs.
    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal machine_code
        if machine_code is None or always_dispatch:
            with _compiling():
                machine_code = dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return machine_code(*arguments)

    @wraps(function)
    def checked_call(*arguments: Any) -> Any:
        _check_types(dispatcher, arguments)
        return call(*arguments)

    return cast(Function, checked_call if is_checked() else call)


def _check_types(dispatcher: Any, arguments: tuple[Any, ...]) -> None:
    """Machine code that takes a strided array for a contiguous one leaves it with every index in bounds."""
    for compiled in dispatcher.signatures[:1]:
        for place, (kind, argument) in enumerate(zip(compiled, arguments, strict=True)):
            if (given := numba.typeof(argument)) != kind:
                raise TypeError(f"argument {place} of {dispatcher.__name__} was {kind}, and is now {given}")


def _refuse(*_: Any) -> NoReturn:
    raise CSLWError(
        "NUMBA_DISABLE_JIT is set, but the kernels are vector code that only runs compiled; "
        "unset it, or set it to 0, before Python starts"
    )


def _helper(function: Function, *, forceinline: bool, pipeline: type[Pipeline] = Pipeline) -> Function:
    """A plain `njit` helper would be optimised and turned into machine code once by itself and again within
    each caller, and anew for each constant argument. This one is only translated, and only once."""

    @cache
    def translate(types: tuple[Any, ...]) -> Any:
        target, flags = registry.cpu_target, compiler.Flags()
        target.options.parse_as_flags(flags, {**_OPTIONS, "forceinline": forceinline})
        flags.no_compile = flags.no_cpython_wrapper = True
        contexts = target.typing_context, target.target_context
        return compiler.compile_extra(*contexts, function, types, None, flags, {}, pipeline_class=pipeline)

    def call(_: Any, *types: Any) -> Any:
        plain = tuple(map(numba.types.unliteral, types))
        callee = translate(plain)

        def emit(context: Any, builder: Any, _: Any, packed: Any) -> Any:
            context.add_linking_libs([callee.library])
            arguments = cgutils.unpack_tuple(builder, packed[0])
            return context.call_internal(builder, callee.fndesc, callee.signature, arguments)

        return callee.signature.return_type(numba.types.StarArgTuple.from_types(plain)), emit

    call.__name__, call.__doc__ = function.__name__, function.__doc__
    return intrinsic(call)


@contextmanager
def _compiling() -> Iterator[None]:
    """Rest the garbage collector, whose rounds would take a tenth of the time, and watch for Ctrl-C, which
    is lost, or turns into another error, if it strikes while LLVM is calling back into Python."""
    struck = []

    def strike(*_: object) -> None:
        struck.append(True)
        raise KeyboardInterrupt

    try:
        with global_compiler_lock, collector_paused(), ExitStack() as afterwards:
            if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                with suppress(ValueError):  # only the main thread may handle signals
                    signal.signal(signal.SIGINT, strike)
                    afterwards.callback(signal.signal, signal.SIGINT, signal.default_int_handler)
            yield
    finally:
        if struck:
            raise KeyboardInterrupt from None


@inline
def wrapping_product(left: int, right: int) -> int:
    """The product modulo 2 ** 64, as a signed word."""
    return np.int64(np.uint64(left) * np.uint64(right))  # type: ignore[return-value]
