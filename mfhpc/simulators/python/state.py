"""Tracks the parts of live objects that a model's code changes: counters, logs and caches.

They are known by identity, since one name may be a setting here and a scratch list there.
"""

import contextlib
import inspect
import types
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, MutableSequence, Set
from typing import Any

import numpy as np

from mfhpc.simulators.python.bytecode import ANY_KEY, Link, Write


class State:
    """The attributes and items that the code writes to, for each object that owns some."""

    def __init__(self) -> None:
        self._links: dict[int, set[Link]] = defaultdict(set)
        self._owners: list[Any] = []  # holding each object keeps its id its own

    def __len__(self) -> int:
        return sum(map(len, self._links.values()))

    def add(self, owner: Any, link: Link) -> None:
        if id(owner := _namespace(owner)) not in self._links:
            self._owners.append(owner)
        self._links[id(owner)].add(link)

    def add_writes(self, writes: Iterable[Write], variables: Mapping[str, Any]) -> None:
        """Record those of the writes that start from one of these variables."""
        for write in writes:
            if write.root in variables and write.links:
                owners = [variables[write.root]]
                for link in write.links[:-1]:
                    owners = [found for owner in owners for found in _follow(owner, link)]
                for owner in owners:
                    self.add(owner, write.links[-1])

    def is_rebound(self, owner: Any, name: str) -> bool:
        """Return whether the code assigns to this attribute of `owner`."""
        return Link(False, name) in self._links.get(id(_namespace(owner)), ())

    def fixed_part(self, value: Any, named: Collection[str]) -> Any:
        """Return the part of a container that the code does not change, or None if no part is.

        Entries that have a name, and that the code never sets, are settings.
        """
        keys = {link.key for link in self._links.get(id(value), ()) if link.is_item}
        if not keys:
            return value
        if isinstance(value, Mapping):
            return {
                key: item
                for key, item in value.items()
                if key not in keys
                and (ANY_KEY not in keys or key in named or _is_name_in(value, key))
            }
        if isinstance(value, list | np.ndarray) and ANY_KEY not in keys:
            blanked = value.copy()
            with contextlib.suppress(LookupError, TypeError, ValueError):
                for key in keys:
                    blanked[key] = 0
                return blanked
        changing = isinstance(value, MutableSequence | Set | np.ndarray)
        return None if changing or hasattr(value, "qsize") else value


def _is_name_in(mapping: Mapping[Any, Any], key: Any) -> bool:
    return type(mapping) is dict and isinstance(key, str) and key.isidentifier()


def _namespace(owner: Any) -> Any:
    return vars(owner) if isinstance(owner, types.ModuleType) else owner


def _follow(owner: Any, link: Link) -> list[Any]:
    """Return the objects that a link may lead to, without running any of the user's code."""
    if not link.is_item:
        found = inspect.getattr_static(owner, link.key, None)
        is_slot = isinstance(found, types.MemberDescriptorType)
        return [getattr(owner, link.key, None) if is_slot else found]
    if not isinstance(owner, dict | list | tuple):
        return []
    items = owner.items() if isinstance(owner, dict) else enumerate(owner)
    return [item for key, item in items if link.key is ANY_KEY or key == link.key]
