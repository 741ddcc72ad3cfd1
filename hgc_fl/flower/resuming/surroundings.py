"""The variables of closures and modules, which hold test sets and loaders as well as state.

Copying all that in each round would be slow, and much of it cannot be saved. So a variable that is
more than a few numbers is only watched, and is saved from the round in which it has changed.
"""

import sys
import sysconfig
import types
from collections.abc import Iterable
from typing import Any

import numpy as np

from device_agents.compute.contents import Opaque
from device_agents.compute.snapshot import Snapshot
from hgc_fl.flower.resuming.fields import View

_MOST_ITEMS = 10_000
_LIBRARIES = (sysconfig.get_path("stdlib"), "-packages")


def is_users(module: str) -> bool:
    """Whether a module is the user's own, and not an installed library's."""
    file = getattr(sys.modules.get(module), "__file__", None)
    if module.partition(".")[0] in ("hgc_fl", "device_agents") or not file:
        return module == "__main__"
    return not any(part in file for part in _LIBRARIES)


class Surroundings:
    def __init__(self) -> None:
        self.roots: dict[int, object] = {}
        """What is saved under a name of its own, by its id."""
        self.code: list[types.ModuleType | type] = []
        """The user's modules and classes that have been met."""
        self.learning = False
        """Set while things are taken as they are at the start."""
        self._watched: dict[tuple[int, str], tuple[object, Snapshot | None]] = {}

    def is_as_at_start(self, owner: Any, name: str, item: object) -> bool:
        """Say whether a field can be left out."""
        if not isinstance(owner, View | types.FunctionType):
            return False
        key = id(owner.subject if isinstance(owner, View) else owner), name
        if self.learning and key not in self._watched and not _is_plain(item):
            self._watched[key] = item, self._snapshot_of(item)
        first, snapshot = self._watched.get(key, (None, None))
        return first is item and snapshot is not None and not any(snapshot.changes())

    def meet(self, values: Iterable[Any]) -> None:
        """Note the modules and classes whose variables these values' code may change."""
        for value in values if self.learning else ():
            if isinstance(value, types.ModuleType):
                homes, kinds = [value.__name__], []
            else:
                kind = value if isinstance(value, type) else type(value)
                kinds = [base for base in kind.__mro__ if is_users(base.__module__)]
                homes = [base.__module__ for base in kinds]
                if isinstance(value, types.FunctionType) and is_users(str(value.__module__)):
                    homes += [value.__module__, *value.__code__.co_names]  # It may import some.
            modules = [
                sys.modules[home] for home in homes if is_users(home) and home in sys.modules
            ]
            met: list[Any] = [*kinds, *modules]
            self.code += [code for code in dict.fromkeys(met) if code not in self.code]

    def _snapshot_of(self, item: object) -> Snapshot | None:
        """Modules and classes are not entered, since each is a root."""
        snapshot = Snapshot(lambda _: False, self.roots.values())
        try:
            reached = snapshot.add("", item)
        except Opaque:
            return None
        self.meet([item, *(noted.value for noted in reached)])
        return snapshot


def _is_plain(value: Any, depth: int = 4) -> bool:
    if type(value) in (list, tuple, set, dict):
        items = value.values() if isinstance(value, dict) else value
        short = depth > 0 and len(value) <= _MOST_ITEMS
        return short and all(_is_plain(item, depth - 1) for item in items)
    if isinstance(value, np.ndarray):
        return value.size <= _MOST_ITEMS
    return value is None or isinstance(value, int | float | str | np.generic | np.random.Generator)
