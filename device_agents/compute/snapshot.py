"""Records every object that can be reached from some roots, to detect any later change."""

from __future__ import annotations

import operator
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from device_agents.compute.contents import PLAIN, SCALARS, NotInspectable, contents_of

ABSENT: Any = object()
"""Stands for a part that an object does not have, before or after a change."""


class ObjectRecord(NamedTuple):
    """One object as it was: its parts and its mark, as `contents_of` gives them."""

    path: str
    """The variable through which it was first reached."""
    value: Any
    parts: dict[Any, Any]
    mark: object


class Change(NamedTuple):
    """How one object differs from its record."""

    recorded: ObjectRecord
    parts: dict[Any, tuple[Any, Any]]
    """Each part that differs, as it was and as it is. Empty if the mark differs."""

    @property
    def path(self) -> str:
        """The name of the variable that holds what has changed, for messages to the user."""
        return _path_to(self.recorded, next(iter(self.parts))) if self.parts else self.recorded.path


class Snapshot:
    """The state of a graph of objects, against which `changes` compares the present."""

    def __init__(self, follows: Callable[[str], bool], ignored: Iterable[object] = ()) -> None:
        """Start with no objects recorded.

        `follows` says, by a module's name, whether to enter that module and its classes. The
        `ignored` objects are never entered.
        """
        self._follows = follows
        self._seen = {id(value): value for value in ignored}
        self._records: dict[int, ObjectRecord] = {}

    def add(self, path: str, root: object) -> list[ObjectRecord]:
        """Record every new object that can be reached from `root`, and return those records.

        `path` is the root's name. Raise `NotInspectable`, with a path, if an object cannot be read.
        """
        waiting, new = [(path, root)], []
        while waiting:
            path, value = waiting.pop()
            if id(value) in self._seen or not self._should_enter(value):
                continue
            self._seen[id(value)] = value
            recorded = self.record(path, value)
            new.append(recorded)
            inner = ((k, part) for k, part in recorded.parts.items() if type(part) not in PLAIN)
            waiting += [(_path_to(recorded, name), part) for name, part in inner]
        return new

    def record(self, path: str, value: object) -> ObjectRecord:
        """Record one object as it is at present, in place of any earlier record of it.

        `path` names the variable that holds it, for messages.
        """
        try:
            recorded = ObjectRecord(path, value, *contents_of(value))
        except NotInspectable as what:
            raise NotInspectable(
                f"{path} holds {what}, which cannot be checked for changes"
            ) from None
        if not _is_constant(recorded):
            self._records[id(value)] = recorded
        return recorded

    def changes(self) -> Iterator[Change]:
        """Yield a `Change` for each recorded object that differs from its record."""
        for recorded in list(self._records.values()):
            try:
                parts, mark = contents_of(recorded.value)
            except NotInspectable:
                parts, mark = {}, ABSENT
            old = recorded.parts
            if mark != recorded.mark:
                yield Change(recorded, {})
            elif list(parts) != list(old) or not all(
                map(operator.is_, parts.values(), old.values())
            ):
                pairs = {k: (old.get(k, ABSENT), parts.get(k, ABSENT)) for k in {**old, **parts}}
                if differing := {k: pair for k, pair in pairs.items() if not _is_same_part(*pair)}:
                    yield Change(recorded, differing)
                elif list(parts) != list(old) and isinstance(recorded.value, dict):
                    yield Change(recorded, {})

    def _should_enter(self, value: object) -> bool:
        """Return whether to record `value`: not a scalar, nor an unwatched module or class."""
        if isinstance(value, types.ModuleType):
            return self._follows(value.__name__)
        if isinstance(value, type):
            return self._follows(str(value.__module__))
        return not isinstance(value, SCALARS)


def _is_constant(recorded: ObjectRecord) -> bool:
    """Return whether an object itself cannot change, as a tuple cannot, and so needs no checks.

    That makes `changes` quick. The objects that it holds are recorded all the same.
    """
    return type(recorded.value) in (tuple, types.MethodType) or not (
        recorded.parts
        or recorded.mark
        or isinstance(recorded.value, (dict, type, types.ModuleType))
    )


def _path_to(recorded: ObjectRecord, name: object) -> str:
    """Return "module.name" for a variable of a recorded module, or else the object's own path."""
    in_module = isinstance(recorded.value, types.ModuleType)
    return f"{recorded.value.__name__}.{name}" if in_module else recorded.path


def _is_same_part(old: Any, new: Any) -> bool:
    """Return whether two values are the same object, or equal scalars of one type."""
    return old is new or (type(old) is type(new) and isinstance(old, SCALARS) and bool(old == new))
