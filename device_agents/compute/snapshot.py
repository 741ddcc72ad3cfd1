"""All that can be reached from some objects, so that any later change to it is found."""

from __future__ import annotations

import operator
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from device_agents.compute.contents import PLAIN, SCALARS, Opaque, contents_of

ABSENT: Any = object()


class Noted(NamedTuple):
    """An object as it was."""

    path: str
    """The variable through which it was first reached."""
    value: Any
    parts: dict[Any, Any]
    mark: object


class Change(NamedTuple):
    noted: Noted
    parts: dict[Any, tuple[Any, Any]]
    """Each part that differs, as it was and as it is. Empty if the mark differs."""

    @property
    def path(self) -> str:
        return _path_to(self.noted, next(iter(self.parts))) if self.parts else self.noted.path


class Snapshot:
    """It enters only the modules, and their classes, whose names `follows` accepts."""

    def __init__(self, follows: Callable[[str], bool], ignored: Iterable[object] = ()) -> None:
        self._follows = follows
        self._seen = {id(value): value for value in ignored}
        self._noted: dict[int, Noted] = {}

    def add(self, path: str, root: object) -> list[Noted]:
        """Note what is new from `root` on, and return that. Raise `Opaque` with its path."""
        waiting, new = [(path, root)], []
        while waiting:
            path, value = waiting.pop()
            if id(value) in self._seen or not self._enters(value):
                continue
            self._seen[id(value)] = value
            noted = self.note(path, value)
            new.append(noted)
            inner = ((k, part) for k, part in noted.parts.items() if type(part) not in PLAIN)
            waiting += [(_path_to(noted, name), part) for name, part in inner]
        return new

    def note(self, path: str, value: object) -> Noted:
        """Take one object as it is now."""
        try:
            noted = Noted(path, value, *contents_of(value))
        except Opaque as what:
            raise Opaque(f"{path} holds {what}, which cannot be checked for changes") from None
        if not _is_constant(noted):
            self._noted[id(value)] = noted
        return noted

    def changes(self) -> Iterator[Change]:
        for noted in list(self._noted.values()):
            try:
                parts, mark = contents_of(noted.value)
            except Opaque:
                parts, mark = {}, ABSENT
            old = noted.parts
            if mark != noted.mark:
                yield Change(noted, {})
            elif list(parts) != list(old) or not all(
                map(operator.is_, parts.values(), old.values())
            ):
                pairs = {k: (old.get(k, ABSENT), parts.get(k, ABSENT)) for k in {**old, **parts}}
                if differing := {k: pair for k, pair in pairs.items() if not _same(*pair)}:
                    yield Change(noted, differing)
                elif list(parts) != list(old) and isinstance(noted.value, dict):
                    yield Change(noted, {})

    def _enters(self, value: object) -> bool:
        if isinstance(value, types.ModuleType):
            return self._follows(value.__name__)
        if isinstance(value, type):
            return self._follows(str(value.__module__))
        return not isinstance(value, SCALARS)


def _is_constant(noted: Noted) -> bool:
    """Leaving these out makes `changes` quick. What they hold is noted all the same."""
    return type(noted.value) in (tuple, types.MethodType) or not (
        noted.parts or noted.mark or isinstance(noted.value, (dict, type, types.ModuleType))
    )


def _path_to(noted: Noted, name: object) -> str:
    in_module = isinstance(noted.value, types.ModuleType)
    return f"{noted.value.__name__}.{name}" if in_module else noted.path


def _same(old: Any, new: Any) -> bool:
    return old is new or (type(old) is type(new) and isinstance(old, SCALARS) and bool(old == new))
