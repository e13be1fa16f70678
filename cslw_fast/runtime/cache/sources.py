"""A digest of all the source that can shape a kernel: its module, and what that imports, and so on.

Imports are followed within this package and the kernel's own. A pattern finds them, since parsing every
module would slow each start. It may see an import in a docstring, which at worst costs a compilation.
"""

from __future__ import annotations

import hashlib
import os
import re
import sys
from collections.abc import Callable, Iterator
from functools import cache
from importlib.util import resolve_name
from typing import Any, NamedTuple

_PACKAGE = __name__.partition(".")[0]
_COMMENT_OR_CONTINUATION = re.compile(r"#.*|\\\r?\n")
_IMPORTED = re.compile(r"import\b[ \t]*(\([^)]*\)|[^;\n]*)")
_ORIGIN = re.compile(r"\bfrom\b[ \t]*([\w.]+)[ \t]*$")
_NAME = re.compile(r"[\w.]+|\*")


class _Source(NamedTuple):
    stamp: tuple[int, int]  # the file's time and size when it was read
    digest: bytes
    imports: frozenset[tuple[str, str]]  # the name and the file of each module


def source_digest(function: Callable[..., Any]) -> bytes | None:
    """Ask while the function's module is being imported: later, an upgrade may have replaced the files.

    None if a file is missing, or has changed since it was first read, and so may not be what is running.
    """
    packages = frozenset({_PACKAGE, function.__module__.partition(".")[0]})
    pending = {(function.__module__, function.__code__.co_filename)}
    digests: dict[str, bytes] = {}
    try:
        while pending:
            module, file = pending.pop()
            source = _read(module, file, packages)
            if source.stamp != _stamp(file):
                return None
            digests[module] = source.digest
            pending |= {found for found in source.imports if found[0] not in digests}
    except OSError:
        return None
    return hashlib.sha256(repr(sorted(digests.items())).encode()).digest()


@cache
def _read(module: str, file: str, packages: frozenset[str]) -> _Source:
    stamp = _stamp(file)
    with open(file, "rb") as stream:
        content = stream.read()
    parent = module if os.path.basename(file) == "__init__.py" else module.rpartition(".")[0]
    names = _imports(content.decode(errors="replace"), parent, packages)
    imports = frozenset((name, found) for name in names if (found := _file_of(name)))
    return _Source(stamp, hashlib.sha256(content).digest(), imports)


def _imports(text: str, parent: str, packages: frozenset[str]) -> Iterator[str]:
    text = _COMMENT_OR_CONTINUATION.sub(" ", text)
    for statement in _IMPORTED.finditer(text):
        names = _NAME.findall(statement[1])
        clause = _ORIGIN.search(text, text.rfind("\n", 0, statement.start()) + 1, statement.start())
        if clause is None:  # `import a.b` gives access to `a` as well
            for parts in (name.split(".") for name in names):
                if parts[0] in packages:
                    yield from (".".join(parts[: end + 1]) for end in range(len(parts)))
            continue
        try:
            origin = resolve_name(clause[1], parent)
        except ImportError:  # only prose can point above the package
            continue
        if origin.partition(".")[0] in packages:
            is_package = os.path.basename(_file_of(origin) or "__init__.py") == "__init__.py"
            for name in names:
                yield f"{origin}.{name}" if is_package and _file_of(f"{origin}.{name}") else origin


@cache
def _file_of(module: str) -> str | None:
    package, *rest = module.split(".")
    for folder in getattr(sys.modules.get(package), "__path__", ()):
        stem = os.path.join(folder, *rest)
        for file in os.path.join(stem, "__init__.py"), f"{stem}.py":
            if os.path.isfile(file):
                return file
    return None


def _stamp(file: str) -> tuple[int, int]:
    status = os.stat(file)
    return status.st_mtime_ns, status.st_size
