"""Copies of Python values as trees of plain data, and back. Nothing is pickled.

A tree is a number, a string, None, bytes, an array, a list of trees, or a dict whose "is" names a
kind of value. An "object" has fields, of which only those that changed need be kept. What is
"fixed", such as a module, is not state, and what is "lost" cannot be saved.
"""

import argparse
import collections
import dataclasses
import enum
import functools
import logging
import sys
import types
from collections.abc import Callable, Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Context, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.server.strategy import Strategy as OlderStrategy
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import Strategy

from device_agents.compute.contents import native_base
from device_agents.compute.generators import set_state, state_of
from hgc_fl.flower.resuming import fields
from hgc_fl.flower.resuming.fields import Lost
from hgc_fl.flower.resuming.surroundings import Surroundings, is_users

Tree = Any

_SEQUENCES = {kind.__name__: kind for kind in (list, tuple, set, frozenset, collections.deque)}
_MAPPINGS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(dict, collections.OrderedDict, collections.Counter, collections.defaultdict),
        *(ArrayRecord, ConfigRecord, MetricRecord, RecordDict),
    )
}
_FACTORIES = {kind.__name__: kind for kind in (list, dict, set, int, float)}
_MACHINERY = (logging.Logger, Grid, ServerApp, ClientApp)
"""These change as they work, and a resumed run makes them anew."""
_FIXED = (
    *(types.ModuleType, types.BuiltinFunctionType, type, property, staticmethod, classmethod),
    *(np.ufunc, np.dtype, range, *_MACHINERY),
)
_WITH_FIELDS = (
    *(fields.View, types.FunctionType, functools.partial, Context),
    *(Strategy, OlderStrategy, types.SimpleNamespace, argparse.Namespace),
)


def capture(value: Any, around: Surroundings | None = None, within: tuple[int, ...] = ()) -> Tree:
    """Return a tree that later changes to `value` do not reach."""
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    around = around or Surroundings()
    around.meet([value])
    elsewhere = id(value) in within or (within and id(value) in around.roots)
    if elsewhere or (isinstance(value, _FIXED) and not fields.is_method(value)):
        return {"is": "fixed", "which": id(value)}
    name, within = type(value).__name__, (*within, id(value))
    inner = functools.partial(capture, around=around, within=within)
    if (found := _capture_numbers(value, inner)) is not None:
        return found
    if type(value) is _SEQUENCES.get(name):
        return {"is": name, "items": [*map(inner, value)], "most": getattr(value, "maxlen", None)}
    if type(value) is _MAPPINGS.get(name):
        pairs = [[inner(key), inner(item)] for key, item in value.items()]
        factory = getattr(getattr(value, "default_factory", None), "__name__", None)
        return {"is": name, "items": pairs, "factory": factory}
    if isinstance(value, PurePath):
        return {"is": "path", "text": str(value)}
    home = type(value).__module__
    if isinstance(value, enum.Enum) or home == "torch":
        return {"is": "fixed", "which": repr(value)}
    if home.startswith("hgc_fl.") and hasattr(value, "__wrapped__"):
        return inner(value.__wrapped__)
    if not _shows_all_as_fields(value):
        return {"is": "lost", "type": name}
    found = {
        key: inner(item)
        for key, item in fields.of(value).items()
        if isinstance(item, _MACHINERY) or not around.is_as_at_start(value, key, item)
    }
    return {"is": "object", "class": [home, name], "code": _code_of(value), "fields": found}


def _shows_all_as_fields(value: Any) -> bool:
    """A class of the user's that is also a dict or a list holds more than its attributes."""
    if isinstance(value, _WITH_FIELDS) or fields.is_method(value):
        return True
    kind: Any = type(value)
    own = dataclasses.is_dataclass(kind) or is_users(kind.__module__)
    return own and native_base(kind) is object


def _code_of(value: Any) -> str | None:
    """Tell one function from another, in a way that lasts from one process to the next."""
    if isinstance(value, types.FunctionType):
        code = value.__code__
        numbers = [c for c in code.co_consts if isinstance(c, int | float)]
        return f"{code.co_qualname}{numbers if code.co_name == '<lambda>' else ''}"
    return str(value.__name__) if fields.is_method(value) else None


def _capture_numbers(value: Any, inner: Callable[[Any], Tree]) -> Tree:
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return {"is": "scalar" if np.isscalar(value) else "ndarray", "array": np.array(value)}
    if isinstance(value, Array):
        return {"is": "Array", "about": [value.dtype, [*value.shape], value.stype, value.data]}
    if (state := state_of(value)) is not None:
        return {"is": "generator", "state": capture(state)}
    if (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):
        plain = value.detach().cpu()
        array = (plain.float() if plain.dtype == torch.bfloat16 else plain).numpy().copy()
        where = [str(value.dtype).removeprefix("torch."), str(value.device)]
        return {"is": "tensor", "array": array, "where": where}
    if hasattr(type(value), "state_dict") and hasattr(type(value), "load_state_dict"):
        return {"is": "state_dict", "state": inner(dict(value.state_dict()))}
    return None


def restore(tree: Tree, current: Any = None) -> Any:
    """Return the tree's value. `current` is changed to be it where it can, so aliases hold."""
    if not isinstance(tree, dict):
        return tree
    kind = tree["is"]
    if kind in _SEQUENCES:
        return _restore_sequence(tree, current)
    if kind in _MAPPINGS:
        return _restore_mapping(tree, current)
    if kind == "object":
        return _restore_object(tree, current)
    if kind in ("ndarray", "scalar"):
        return _restore_array(tree["array"], current) if kind == "ndarray" else tree["array"][()]
    if kind == "Array":
        dtype, shape, stype, data = tree["about"]
        return Array(dtype, tuple(shape), stype, data)
    if kind == "path":
        return Path(tree["text"])
    if kind == "tensor" and (torch := sys.modules.get("torch")):
        dtype, device = tree["where"]
        tensor = torch.tensor(tree["array"], dtype=getattr(torch, dtype), device=device)
        if isinstance(current, torch.Tensor) and current.shape == tensor.shape:
            current.data = tensor  # An optimiser may hold it.
            return current
        return tensor
    if current is None:
        raise Lost
    if kind == "state_dict":
        current.load_state_dict(restore(tree["state"]))
    elif kind == "generator":
        set_state(current, restore(tree["state"]))
    return current


def _restore_array(array: Any, current: Any) -> Any:
    """An array that is equal already stays, so that whatever else refers to it still does."""
    alike = isinstance(current, np.ndarray) and current.dtype == array.dtype
    return current if alike and np.array_equal(current, array) else array.copy()


def _restore_sequence(tree: Tree, current: Any) -> Any:
    kind: Any = _SEQUENCES[tree["is"]]
    alike = type(current) is kind
    old = dict(enumerate(current)) if alike and kind in (list, tuple) else {}
    items = [restore(item, old.get(index)) for index, item in enumerate(tree["items"])]
    if alike and kind not in (tuple, frozenset):
        current.clear()
        (current.update if kind is set else current.extend)(items)
        return current
    return kind(items, tree["most"]) if kind is collections.deque else kind(items)


def _restore_mapping(tree: Tree, current: Any) -> Any:
    kind = _MAPPINGS[tree["is"]]
    if type(current) is not kind:
        if tree["factory"] and tree["factory"] not in _FACTORIES:
            raise Lost
        current = kind(_FACTORIES[tree["factory"]]) if tree["factory"] else kind()
    old: Mapping[Any, Any] = dict(current)
    items = [(name := restore(key), restore(item, old.get(name))) for key, item in tree["items"]]
    current.clear()
    for key, item in items:
        current[key] = item
    return current


def _restore_object(tree: Tree, current: Any) -> Any:
    home, name = tree["class"]
    if type(current).__name__ != name:
        kind: Any = getattr(sys.modules.get(home), name, None)
        if not (isinstance(kind, type) and (dataclasses.is_dataclass(kind) or is_users(home))):
            raise Lost
        current = object.__new__(kind)
    if tree.get("code") not in (None, _code_of(current)):
        raise Lost
    old = fields.of(current)
    for key, item in tree["fields"].items():
        fields.assign(current, key, restore(item, old.get(key)))
    for key in old.keys() & tree.get("gone", ()):
        fields.remove(current, key)
    return current
