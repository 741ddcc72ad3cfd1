"""Decides which variables of the user's closures and modules a checkpoint must save.

They hold test sets and data loaders as well as state. Copying all that in each round would be slow,
and much of it cannot be saved. So a variable that is more than a few numbers is only watched, and
is saved from the round in which it has changed.
"""

import sys
import types
from collections.abc import Iterable
from typing import Any

import numpy as np

from device_agents.compute.contents import NotInspectable
from device_agents.compute.installed import is_in_stdlib, is_installed
from device_agents.compute.snapshot import Snapshot
from hgc_fl.flower.resuming.fields import View

_MAX_COPIED_ITEMS = 10_000
_NEVER_THE_USERS = ("hgc_fl", "device_agents", "flwr")


def is_user_module(module: str) -> bool:
    """Return whether the module of this name is the user's own, and not an installed library's."""
    file = getattr(sys.modules.get(module), "__file__", None)
    if module.partition(".")[0] in _NEVER_THE_USERS or not file:
        return module == "__main__"
    return not (is_installed(file) or is_in_stdlib(file))


class Surroundings:
    """The user's modules and classes around a strategy, and which large variables have changed."""

    def __init__(self) -> None:
        self.roots: dict[int, object] = {}
        """The values that are saved under a name of their own, by their `id`."""
        self.code: list[types.ModuleType | type] = []
        """The user's modules and classes that have been found so far."""
        self.at_start = False
        """Set while values are being captured for the first time, as the baseline."""
        self._watched: dict[tuple[int, str], tuple[object, Snapshot | None]] = {}

    def is_unchanged(self, owner: Any, name: str, item: object) -> bool:
        """Return whether `item`, the variable `name` of `owner`, is unchanged and needs no saving.

        This is true only for large variables of functions, modules, classes, configs and servers.
        While `at_start` is set, the call takes the snapshot that later calls compare with.
        """
        if not isinstance(owner, View | types.FunctionType):
            return False
        key = id(owner.subject if isinstance(owner, View) else owner), name
        if self.at_start and key not in self._watched and not _is_small_data(item):
            self._watched[key] = item, self._snapshot_of(item)
        first, snapshot = self._watched.get(key, (None, None))
        return first is item and snapshot is not None and not any(snapshot.changes())

    def discover_user_code(self, values: Iterable[Any]) -> None:
        """Add to `code` the user's modules and classes whose variables these values could change.

        This does nothing unless `at_start` is set.
        """
        for value in values if self.at_start else ():
            if isinstance(value, types.ModuleType):
                homes, kinds = [value.__name__], []
            else:
                kind = value if isinstance(value, type) else type(value)
                kinds = [base for base in kind.__mro__ if is_user_module(base.__module__)]
                homes = [base.__module__ for base in kinds]
                if isinstance(value, types.FunctionType) and is_user_module(str(value.__module__)):
                    homes += [value.__module__, *value.__code__.co_names]  # It may import some.
            modules = [
                sys.modules[home] for home in homes if is_user_module(home) and home in sys.modules
            ]
            met: list[Any] = [*kinds, *modules]
            self.code += [code for code in dict.fromkeys(met) if code not in self.code]

    def _snapshot_of(self, item: object) -> Snapshot | None:
        """Return a snapshot that detects any change to `item`, or None if it cannot be inspected.

        The snapshot does not enter modules and classes, since each is watched separately.
        """
        snapshot = Snapshot(lambda _: False, self.roots.values())
        try:
            reached = snapshot.add("", item)
        except NotInspectable:
            return None
        self.discover_user_code([item, *(recorded.value for recorded in reached)])
        return snapshot


def _is_small_data(value: Any, depth: int = 4) -> bool:
    """Return whether a value is cheap to copy in each round: scalars, or small containers of them.

    Containers may be nested `depth` deep.
    """
    if type(value) in (list, tuple, set, dict):
        items = value.values() if isinstance(value, dict) else value
        short = depth > 0 and len(value) <= _MAX_COPIED_ITEMS
        return short and all(_is_small_data(item, depth - 1) for item in items)
    if isinstance(value, np.ndarray):
        return value.size <= _MAX_COPIED_ITEMS
    return value is None or isinstance(value, int | float | str | np.generic | np.random.Generator)
