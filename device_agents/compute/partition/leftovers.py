"""Shows that a message has left nothing in its process but a cache, or says what it has left.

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

from device_agents.compute.contents import CACHED_FUNCTION, SCALARS, Opaque, digest, package_of
from device_agents.compute.generators import global_generators, state_of
from device_agents.compute.partition.records import view
from device_agents.compute.snapshot import ABSENT, Change, Noted, Snapshot

_MOST_MODULES = 300
"""Comparing a larger library would take longer than starting a process."""


class Leftover(NamedTuple):
    what: str
    spoiled: bool = False


class Leftovers:
    def __init__(self, packages: Callable[[], set[str]], own: Callable[[str], bool]) -> None:
        """`packages` returns the names of those to watch, and `own` tells the app's."""
        self.first_fill, self.fills = "", 0
        self._packages, self._own = packages, own
        self._watched: set[str] = set()
        self._snapshot = Snapshot(self._follows, global_generators())
        self._filled: set[int] = set()
        """The objects that messages have made."""
        self._slots: dict[int, set[object]] = {}
        """The places where they have put them, by the object that has those."""
        self._kinds: set[str] = set()
        self._module_count = 0
        self._unchecked = ""
        try:
            self._add_modules()
        except Opaque as reason:
            self._unchecked = str(reason)

    def after(self, kind: str, arrays: Iterable[Array]) -> Leftover | None:
        """Check a message of this type, in which and in whose reply these arrays were."""
        if self._unchecked:
            return Leftover(self._unchecked)
        repeated = kind in self._kinds
        self._kinds.add(kind)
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
            new = [noted for change in changes for noted in self._add_fill(change)]
            left = _memory_in(new, arrays) if new else None
            self._filled.update(id(noted.value) for noted in (*new, *self._add_modules()))
        except Opaque as reason:
            return Leftover(str(reason))
        return left or self._running_thread()

    def _follows(self, module: str) -> bool:
        return module.partition(".")[0] in self._watched

    def _add_modules(self) -> list[Noted]:
        watched = self._packages()
        if (watched, len(sys.modules)) == (self._watched, self._module_count):
            return []
        self._watched, self._module_count = watched, len(sys.modules)
        modules = {k: m for k, m in list(sys.modules.items()) if self._follows(k)}
        for package in watched:
            count = sum(name.partition(".")[0] == package for name in modules)
            if count > _MOST_MODULES and not self._own(package):
                raise Opaque(f"the library {package} is too large to be checked for changes")
        return [noted for pair in modules.items() for noted in self._snapshot.add(*pair)]

    def _touches_fill(self, change: Change) -> bool:
        owner = id(change.noted.value)
        if owner in self._filled:
            return True
        slots = self._slots.get(owner, set())
        if isinstance(change.noted.value, types.ModuleType):
            return not slots.isdisjoint(change.parts)
        return bool(slots)

    def _add_fill(self, change: Change) -> Iterator[Noted]:
        owner = change.noted.value
        self._snapshot.note(change.noted.path, owner)
        for name, (_, value) in change.parts.items():
            self._slots.setdefault(id(owner), set()).add(name)
            if not isinstance(value, types.ModuleType):
                self.first_fill, self.fills = self.first_fill or change.path, self.fills + 1
                yield from self._snapshot.add(change.path, value)

    def _running_thread(self) -> Leftover | None:
        for thread in threading.enumerate():
            code = getattr(thread, "_target", None) or type(thread)
            if package_of(code) in self._watched:
                return Leftover(f"a message leaves the thread {thread.name} running")
        return None


def _is_declared_cache(change: Change) -> bool:
    """Neither `functools.lru_cache` nor an import is a way to remember."""
    imports = all(isinstance(new, types.ModuleType) for _, new in change.parts.values())
    return isinstance(change.noted.value, CACHED_FUNCTION) or bool(change.parts and imports)


def _is_fill(change: Change) -> bool:
    """A lone number, text or flag is no data, but a count or a note of what has happened."""
    if _is_declared_cache(change):
        return True
    if isinstance(change.noted.value, list) and 0 in change.noted.parts:
        return False
    pairs = change.parts.values()
    if not all((old is None or old is ABSENT) and new is not ABSENT for old, new in pairs):
        return False
    is_data = [not isinstance(new, SCALARS) for _, new in pairs]
    if isinstance(change.noted.value, types.ModuleType):
        return bool(is_data) and all(is_data)
    return any(is_data)


def _memory_in(new: list[Noted], arrays: Iterable[Array]) -> Leftover | None:
    """Find what a message has stored that cannot be a cache of data."""
    exchanged = {digest(n) for n in map(view, arrays) if n is not None and n.size}
    for noted in new:
        value: Any = noted.value
        is_model = isinstance(noted.mark, tuple) and any(noted.mark[0] == d for d in exchanged)
        if is_model or isinstance(value, (Message, Context, Array)):
            return Leftover(f"{noted.path} keeps a part of a message")
        optimises = type(value).__module__.startswith("torch.optim")
        if optimises or hasattr(type(value), "__next__") or state_of(value) is not None:
            return Leftover(f"{noted.path} keeps a {type(value).__name__}, which changes with use")
    return None
