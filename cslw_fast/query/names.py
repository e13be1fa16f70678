"""Finding the variable or state that a user means, by the rules of `labels`."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import Any

from cslw_fast.errors import CSLWError
from cslw_fast.model.variables import Discrete, Model, Variable
from cslw_fast.query.labels import Labels, members


class Names:
    """The variables that users may name."""

    def __init__(self, model: Model) -> None:
        self.visible = {name: variable for name, variable in model.variables.items() if not variable.hidden}
        self.labels = Labels(self.visible)
        self.spelt: dict[object, Any] = {}  # the condition for a name and a state, once `resolve` has met it

    def lookup(self, key: object) -> Variable | None:
        """The variable, or None if there is none. An ambiguous name is an error."""
        name = self.labels.lookup(key)
        return None if name is None else self.visible[name]

    def find(self, key: object) -> Variable:
        if isinstance(key, str) and key in self.visible:
            return self.visible[key]
        return self.visible[self.labels.find(key)]

    def find_all(self, keys: object) -> list[Variable]:
        """The variables that one key, several keys, or None for all of them stand for."""
        if keys is None:
            return list(self.visible.values())
        if isinstance(keys, str):
            return [self.find(keys)]
        several = keys if isinstance(keys, list) else several_keys(self.labels, keys)
        found = list(dict.fromkeys(map(self.find, [keys] if several is None else several)))
        if not found:
            raise CSLWError("name at least one variable, or pass None for all of them")
        return found


def several_keys(labels: Labels, value: object) -> list[object] | None:
    """The keys in a collection, or None for a single key. A tuple may be either, and is first taken apart."""
    keys = list(value) if isinstance(value, Mapping) else members(value)
    may_be_one = isinstance(value, Hashable) and keys and any(labels.lookup(key) is None for key in keys)
    return None if may_be_one and (labels.lookup(value) is not None or labels.is_of_a_slice(value)) else keys


def state_labels(variable: Discrete) -> Labels:
    return _state_labels(variable.name, variable.states)


def lookup_state(variable: Discrete, key: object) -> int | None:
    """The state's position, or None if there is no such state. An ambiguous one is an error."""
    name = state_labels(variable).lookup(key)
    return None if name is None else variable.states.index(name)


def find_state(variable: Discrete, key: object) -> int:
    return variable.states.index(state_labels(variable).find(key))


@lru_cache(maxsize=1024)
def _state_labels(name: str, states: tuple[str, ...]) -> Labels:
    return Labels(states, name)
