"""A cache for Numba that can miss, but can neither fail nor give the wrong code.

Numba's own keeps an index beside numbered files, and the two can disagree: after a failed write, or when two
machines write at once. Here a kernel has one file for each kind of host and list of types, and no index. The
file starts with a hash of its contents and of all that they were made from, and is unpickled only if that is
right. So a file that is cut, damaged or outdated is a miss, and the next write replaces it whole.
"""

from __future__ import annotations

import hashlib
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, config, serialize
from numba.core.runtime import rtsys

from cslw_fast.runtime.cache.sources import source_digest

_SEAL_BYTES = hashlib.sha256().digest_size


class KernelCache(caching.NullCache):
    """One kernel's files, in the folder that Numba would choose."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._sources = source_digest(function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Machine code needs only the symbols of Numba's runtime. Its own cache would also set up all that
        the compiler needs, which takes longer than loading every kernel."""
        rtsys.initialize(context)
        if self._sources is not None:
            with suppress(Exception):  # whatever went wrong, compiling is the cure
                path = self._path(signature, context.codegen())
                content = path.read_bytes()
                seal, payload = content[:_SEAL_BYTES], content[_SEAL_BYTES:]
                if seal == self._seal(path, payload):
                    return self._numba.rebuild(context, pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._sources is not None:
            with suppress(Exception):  # a full disk, or no folder to write in, must not cost the answer
                if self._numba.check_cachable(compiled):
                    path = self._path(signature, compiled.codegen)
                    payload = serialize.dumps(self._numba.reduce(compiled))
                    _write_whole(path, self._seal(path, payload) + payload)

    @cached_property
    def _numba(self) -> Any:
        """Finds a writable folder, or raises; and turns machine code into objects that pickle, and back."""
        return caching.CompileResultCacheImpl(self._function)

    def _path(self, signature: Any, codegen: Any) -> Path:
        """The name tells apart what may be in use side by side."""
        function = self._function
        host = sys.implementation.cache_tag, getattr(sys, "abiflags", ""), codegen.magic_tuple()
        libraries = numba.__version__, llvmlite.__version__, np.__version__
        settings = config.OPT, config.BOUNDSCHECK, config.DEBUGINFO_DEFAULT
        closure = [serialize.dumps(cell.cell_contents) for cell in function.__closure__ or ()]
        variant = repr((host, libraries, settings, closure, [_layout(type_) for type_ in signature]))
        digest = hashlib.sha256(variant.encode()).hexdigest()[:24]
        name = f"{Path(function.__code__.co_filename).stem}.{function.__name__}-{digest}.nbc"
        return Path(self._numba.locator.get_cache_path(), name)

    def _seal(self, path: Path, payload: bytes) -> bytes:
        origin = path.name, self._function.__code__.co_firstlineno, self._sources
        return hashlib.sha256(repr(origin).encode() + payload).digest()


def _layout(type_: Any) -> Any:
    """Numba's name for a named tuple leaves out the fields, and the kernel need not import its class."""
    if isinstance(type_, numba.types.BaseTuple):
        return str(type_), getattr(type_, "fields", None), [_layout(member) for member in type_]
    return str(type_)


def _write_whole(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{uuid.uuid4().hex[:16]}")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
