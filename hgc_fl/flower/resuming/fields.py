"""Reads and writes the *fields* of any value in one way, so that its state can be restored.

A field is a named part: an object's attribute, a function's default or closure variable, a method's
object, a config's key, or a variable of a module or a class.
"""

import types
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from flwr.app import ConfigRecord, Context

from device_agents.compute.contents import is_python_internal

_DEFAULTS = ("__defaults__", "__kwdefaults__")
_FLOWER_SERVER_ATTRIBUTES = (
    "clients",
    "_cv",
    "parameters",
    "strategy",
    "_client_manager",
    "max_workers",
)
"""What Flower's own `Server` and `ClientManager` hold. A resumed run makes these anew."""


@dataclass
class View:
    """Marks a config, module, class or server whose keys or variables are to be read as fields.

    Checkpoints store this class's name, so it must not be renamed.
    """

    subject: Any


class CannotRestore(Exception):
    """A checkpoint does not hold enough to rebuild a value."""


def is_method(value: Any) -> bool:
    """Return whether `value` is a method that is bound to an object, and not to a module."""
    bound = isinstance(value, types.MethodType | types.BuiltinMethodType | types.MethodWrapperType)
    return bound and not isinstance(value.__self__, types.ModuleType | types.NoneType)


def read_all(value: Any) -> dict[str, Any]:
    """Return the named parts of `value` that hold its state, by name.

    These are an object's attributes, a function's defaults and closure variables, a method's
    object, a partial's arguments, or the keys or variables of what a `View` marks.
    """
    if isinstance(value, types.FunctionType):
        found = {name: getattr(value, name) for name in _DEFAULTS} | vars(value)
        for name, cell in _closure_cells(value).items():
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
        slots = (name for name in _slot_names(value) if hasattr(value, name))
        return {name: getattr(value, name) for name in slots} | getattr(value, "__dict__", {})
    if isinstance(value.subject, ConfigRecord):
        return dict(value.subject)
    is_code = isinstance(value.subject, types.ModuleType | type)
    return {
        name: item
        for name, item in vars(value.subject).items()
        if not is_python_internal(name) and (is_code or name not in _FLOWER_SERVER_ATTRIBUTES)
    }


def assign(value: Any, name: str, item: Any) -> None:
    """Set the attribute, closure variable or config key `name` of `value` to `item`.

    The parts of a method or a partial function cannot be set, so for those raise `CannotRestore`
    unless `item` is there already.
    """
    if isinstance(value, types.FunctionType) and (cell := _closure_cells(value).get(name)):
        cell.cell_contents = item
    elif is_method(value) or isinstance(value, partial):
        _require_unchanged(read_all(value)[name], item)
    elif isinstance(value, types.FunctionType | Context) or name in _slot_names(value):
        object.__setattr__(value, name, item)
    elif not isinstance(value, View):
        vars(value)[name] = item
    elif isinstance(value.subject, ConfigRecord):
        value.subject[name] = item
    else:
        setattr(value.subject, name, item)


def remove(value: Any, name: str) -> None:
    """Delete a config's key or an object's attribute, but no variable of a function or module."""
    if isinstance(value, View) and isinstance(value.subject, ConfigRecord):
        del value.subject[name]
    elif not isinstance(value, View | types.FunctionType):
        object.__delattr__(value, name)


def _require_unchanged(old: Any, new: Any) -> None:
    """Raise `CannotRestore` unless `new` is `old`, or an equal number, string or tuple of such.

    This is for the parts of a method or a partial function, which cannot be replaced.
    """
    if type(old) is tuple and type(new) is tuple and len(old) == len(new):
        for pair in zip(old, new, strict=True):
            _require_unchanged(*pair)
    elif old is not new and not (isinstance(old, int | float | str) and old == new):
        raise CannotRestore


def _closure_cells(function: types.FunctionType) -> dict[str, types.CellType]:
    """Return the cells that hold a function's closure variables, by variable name."""
    return dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))


def _slot_names(value: Any) -> list[str]:
    """Return the names of the `__slots__` of an object's class and its bases."""
    members = (item for kind in type(value).__mro__ for item in vars(kind).items())
    return [name for name, member in members if isinstance(member, types.MemberDescriptorType)]
