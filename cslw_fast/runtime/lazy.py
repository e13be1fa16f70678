"""`functools.cached_property` without its lock.

Python 3.11 holds one lock for all instances while it computes. Threads then wait for each other, and a child
that is forked meanwhile waits for ever.
"""

from __future__ import annotations

import functools
from typing import Any, TypeVar

Value = TypeVar("Value")


class cached_property(functools.cached_property[Value]):
    """Two threads may both compute the value, and both get the one that was stored first."""

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return self if instance is None else vars(instance).setdefault(self.attrname, self.func(instance))
