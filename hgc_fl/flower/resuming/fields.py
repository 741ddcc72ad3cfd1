"""The named parts of an object, a function, a method, a config, a module or a class."""

import types
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from flwr.app import ConfigRecord, Context

from device_agents.compute.contents import is_pythons

_DEFAULTS = ("__defaults__", "__kwdefaults__")
_OF_A_SERVER = ("clients", "_cv", "parameters", "strategy", "_client_manager", "max_workers")
"""What Flower's own `Server` and `ClientManager` hold. A resumed run makes it anew."""


@dataclass
class View:
    """Shows a config's keys, or the variables of a module, a class or a server, as fields."""

    subject: Any


class Lost(Exception):
    """A tree does not say enough to make its value again."""


def is_method(value: Any) -> bool:
    bound = isinstance(value, types.MethodType | types.BuiltinMethodType | types.MethodWrapperType)
    return bound and not isinstance(value.__self__, types.ModuleType | types.NoneType)


def of(value: Any) -> dict[str, Any]:
    if isinstance(value, types.FunctionType):
        found = {name: getattr(value, name) for name in _DEFAULTS} | vars(value)
        for name, cell in _cells(value).items():
            with suppress(ValueError):  # It has no value yet.
                found[name] = cell.cell_contents
        return found
    if is_method(value):
        return {"self": value.__self__, "function": getattr(value, "__func__", None)}
    if isinstance(value, partial):
        return {"func": value.func, "args": value.args, "keywords": value.keywords}
    if isinstance(value, Context):
        return {"state": value.state}
    if not isinstance(value, View):
        slots = (name for name in _slots(value) if hasattr(value, name))
        return {name: getattr(value, name) for name in slots} | getattr(value, "__dict__", {})
    if isinstance(value.subject, ConfigRecord):
        return dict(value.subject)
    is_code = isinstance(value.subject, types.ModuleType | type)
    return {
        name: item
        for name, item in vars(value.subject).items()
        if not is_pythons(name) and (is_code or name not in _OF_A_SERVER)
    }


def assign(value: Any, name: str, item: Any) -> None:
    if isinstance(value, types.FunctionType) and (cell := _cells(value).get(name)):
        cell.cell_contents = item
    elif is_method(value) or isinstance(value, partial):
        _require_in_place(of(value)[name], item)
    elif isinstance(value, types.FunctionType | Context) or name in _slots(value):
        object.__setattr__(value, name, item)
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
        object.__delattr__(value, name)


def _require_in_place(old: Any, new: Any) -> None:
    """The parts of a method or a partial function cannot be replaced."""
    if type(old) is tuple and type(new) is tuple and len(old) == len(new):
        for pair in zip(old, new, strict=True):
            _require_in_place(*pair)
    elif old is not new and not (isinstance(old, int | float | str) and old == new):
        raise Lost


def _cells(function: types.FunctionType) -> dict[str, types.CellType]:
    return dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))


def _slots(value: Any) -> list[str]:
    members = (item for kind in type(value).__mro__ for item in vars(kind).items())
    return [name for name, member in members if isinstance(member, types.MemberDescriptorType)]
