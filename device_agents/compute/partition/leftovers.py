"""Checks that a message has left nothing in its process but a cache, or says what it has left.

A SuperNode starts a process for each message. Keeping one is the same only if the next message
finds all as the import left it, apart from data that it would have loaded anyway.

So all that the app's modules can reach is compared before and after each message. A *fill* puts
data where nothing was, and counts as a cache until a later message changes it. That message has
then seen what it should not have, and its reply is *spoiled*.
"""

from __future__ import annotations

import sys
import threading
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from flwr.app import Array, Context, Message

from device_agents.compute.contents import (
    CACHED_FUNCTION,
    SCALARS,
    NotInspectable,
    digest,
    package_of,
)
from device_agents.compute.generators import generator_state, global_generators
from device_agents.compute.partition.records import view
from device_agents.compute.snapshot import ABSENT, Change, ObjectRecord, Snapshot

_MAX_LIBRARY_MODULES = 300
"""Comparing a larger library would take longer than starting a process."""


class Leftover(NamedTuple):
    """State that a message has left in its process, so that the process cannot be reused."""

    what: str
    """A description for the user."""
    spoiled: bool = False
    """Whether this message has seen an earlier one's state, so that its reply may be wrong."""


class LeftoverCheck:
    """Compares the app's globals after each message with what they were before."""

    def __init__(
        self, packages: Callable[[], set[str]], is_apps_package: Callable[[str], bool]
    ) -> None:
        """Take the first snapshot, of the app as its import has left it.

        `packages` returns the names of the packages to watch. `is_apps_package` says whether one of
        them is the app's own, and not a library.
        """
        self.first_fill, self.fills = "", 0
        """The first variable that was filled as a cache, and the number of fills so far."""
        self._packages, self._is_apps_package = packages, is_apps_package
        self._watched: set[str] = set()
        self._snapshot = Snapshot(self._is_watched, global_generators())
        self._filled: set[int] = set()
        """The ids of the objects that messages have put into caches."""
        self._filled_parts: dict[int, set[object]] = {}
        """The names of the parts that messages have filled, by the id of the object that has them.
        """
        self._seen_message_types: set[str] = set()
        self._module_count = 0
        self._why_uncheckable = ""
        try:
            self._add_modules()
        except NotInspectable as reason:
            self._why_uncheckable = str(reason)

    def after(self, kind: str, arrays: Iterable[Array]) -> Leftover | None:
        """Return what a message of type `kind` has left behind, or None if it only filled caches.

        `arrays` are those of the message and its reply; keeping one of them is no cache.
        """
        if self._why_uncheckable:
            return Leftover(self._why_uncheckable)
        repeated = kind in self._seen_message_types
        self._seen_message_types.add(kind)
        changes = list(self._snapshot.changes())
        for change in changes:
            # Had it been a cache, the first message of this type would have filled it.
            grows = repeated and _is_fill(change) and not _is_declared_cache(change)
            if grows or (self._touches_fill(change) and not _is_fill(change)):
                return Leftover(f"{change.path} changes from message to message", spoiled=True)
        for change in changes:
            if not _is_fill(change):
                return Leftover(f"a message changes {change.path}")
        try:
            new = [recorded for change in changes for recorded in self._add_fill(change)]
            left = _non_cache_in(new, arrays) if new else None
            self._filled.update(id(recorded.value) for recorded in (*new, *self._add_modules()))
        except NotInspectable as reason:
            return Leftover(str(reason))
        return left or self._running_thread()

    def _is_watched(self, module: str) -> bool:
        """Return whether a module is in one of the watched packages."""
        return module.partition(".")[0] in self._watched

    def _add_modules(self) -> list[ObjectRecord]:
        """Add the watched packages' newly imported modules to the snapshot, and return the records.

        Raise `NotInspectable` if a library is too large to be checked.
        """
        watched = self._packages()
        if (watched, len(sys.modules)) == (self._watched, self._module_count):
            return []
        self._watched, self._module_count = watched, len(sys.modules)
        modules = {k: m for k, m in list(sys.modules.items()) if self._is_watched(k)}
        for package in watched:
            count = sum(name.partition(".")[0] == package for name in modules)
            if count > _MAX_LIBRARY_MODULES and not self._is_apps_package(package):
                raise NotInspectable(
                    f"the library {package} is too large to be checked for changes"
                )
        return [recorded for pair in modules.items() for recorded in self._snapshot.add(*pair)]

    def _touches_fill(self, change: Change) -> bool:
        """Return whether a change is to data that an earlier message cached in a global."""
        owner = id(change.recorded.value)
        if owner in self._filled:
            return True
        slots = self._filled_parts.get(owner, set())
        if isinstance(change.recorded.value, types.ModuleType):
            return not slots.isdisjoint(change.parts)
        return bool(slots)

    def _add_fill(self, change: Change) -> Iterator[ObjectRecord]:
        """Accept a change as the filling of a cache, and yield a record of each object it added."""
        owner = change.recorded.value
        self._snapshot.record(change.recorded.path, owner)
        for name, (_, value) in change.parts.items():
            self._filled_parts.setdefault(id(owner), set()).add(name)
            if not isinstance(value, types.ModuleType):
                self.first_fill, self.fills = self.first_fill or change.path, self.fills + 1
                yield from self._snapshot.add(change.path, value)

    def _running_thread(self) -> Leftover | None:
        """Return a `Leftover` if a thread that runs a watched package's code is still alive."""
        for thread in threading.enumerate():
            code = getattr(thread, "_target", None) or type(thread)
            if package_of(code) in self._watched:
                return Leftover(f"a message leaves the thread {thread.name} running")
        return None


def _is_declared_cache(change: Change) -> bool:
    """Return whether a change is in a `functools.lru_cache`, or is only an import.

    Neither is a way for an app to keep state.
    """
    imports = all(isinstance(new, types.ModuleType) for _, new in change.parts.values())
    return isinstance(change.recorded.value, CACHED_FUNCTION) or bool(change.parts and imports)


def _is_fill(change: Change) -> bool:
    """Return whether a change only puts data where None or nothing was, as filling a cache does.

    A lone number, text or flag is no data, but a counter or a note of what has happened. Nor is
    appending to a list that has items a fill.
    """
    if _is_declared_cache(change):
        return True
    if isinstance(change.recorded.value, list) and 0 in change.recorded.parts:
        return False
    pairs = change.parts.values()
    if not all((old is None or old is ABSENT) and new is not ABSENT for old, new in pairs):
        return False
    is_data = [not isinstance(new, SCALARS) for _, new in pairs]
    if isinstance(change.recorded.value, types.ModuleType):
        return bool(is_data) and all(is_data)
    return any(is_data)


def _non_cache_in(new: list[ObjectRecord], arrays: Iterable[Array]) -> Leftover | None:
    """Return a `Leftover` if any newly stored object cannot be a cache of data, or else None.

    That is a part of a message, such as one of its `arrays`, or something that changes with use: an
    optimiser, an iterator or a random generator.
    """
    exchanged = {digest(n) for n in map(view, arrays) if n is not None and n.size}
    for recorded in new:
        value: Any = recorded.value
        is_model = isinstance(recorded.mark, tuple) and any(
            recorded.mark[0] == d for d in exchanged
        )
        if is_model or isinstance(value, (Message, Context, Array)):
            return Leftover(f"{recorded.path} keeps a part of a message")
        optimises = type(value).__module__.startswith("torch.optim")
        if optimises or hasattr(type(value), "__next__") or generator_state(value) is not None:
            return Leftover(
                f"{recorded.path} keeps a {type(value).__name__}, which changes with use"
            )
    return None
