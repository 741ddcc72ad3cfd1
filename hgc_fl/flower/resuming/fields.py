"""The named parts of an object, a function's closure, a config, a module or a class."""

import types
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from flwr.app import ConfigRecord

_MOST_ITEMS = 10_000


@dataclass
class View:
    """Shows a config's keys, or the plain variables of a module or class, as fields."""

    subject: ConfigRecord | types.ModuleType | type


class Temporary(partial[Any]):
    """A method that an object has been given for a while, and that is no part of its state."""


def of(value: Any) -> dict[str, Any]:
    if isinstance(value, types.FunctionType):
        found = {}
        for name, cell in _cells(value).items():
            with suppress(ValueError):  # It has no value yet.
                found[name] = cell.cell_contents
    elif not isinstance(value, View):
        return {k: v for k, v in vars(value).items() if not isinstance(v, Temporary)}
    elif isinstance(value.subject, ConfigRecord):
        return dict(value.subject)
    else:
        found = {k: v for k, v in vars(value.subject).items() if not k.startswith("__")}
    # Closures and modules also hold test sets and models, which are not state.
    return {name: item for name, item in found.items() if _plain(item)}


def assign(value: Any, name: str, item: Any) -> None:
    if isinstance(value, types.FunctionType):
        if cell := _cells(value).get(name):
            cell.cell_contents = item
    elif not isinstance(value, View):
        vars(value)[name] = item
    elif isinstance(value.subject, ConfigRecord):
        value.subject[name] = item
    else:
        setattr(value.subject, name, item)


def remove(value: Any, name: str) -> None:
    if isinstance(value, View) and isinstance(value.subject, ConfigRecord):
        del value.subject[name]
    elif not isinstance(value, View | types.FunctionType):
        del vars(value)[name]


def _cells(function: types.FunctionType) -> dict[str, types.CellType]:
    return dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))


def _plain(value: Any, depth: int = 4) -> bool:
    if type(value) in (list, tuple, set, dict):
        items = value.values() if isinstance(value, dict) else value
        return depth > 0 and len(value) <= _MOST_ITEMS and all(_plain(v, depth - 1) for v in items)
    if isinstance(value, np.ndarray):
        return value.size <= _MOST_ITEMS
    return value is None or isinstance(value, int | float | str | np.generic | np.random.Generator)
